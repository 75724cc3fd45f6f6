//! Setting a store up in front of its database.

use std::rc::Rc;
use std::time::Duration;

use semel_runtime::Task;
use semel_store::{Result, Store};

use crate::applier::keep_applying;
use crate::backing::Backing;
use crate::config::Config;
use crate::database::{Database, DatabaseError};
use crate::error::SetupError;
use crate::journal;
use crate::manifest::Manifest;
use crate::mapping::{self, Mapping};
use crate::schema::Table;
use crate::store::Backed;

/// A node of a cluster tries this often to read the manifest.
const RETRY: Duration = Duration::from_millis(250);
/// A clean stop gives the applier this long to empty the journal.
const LAST_DRAIN: Duration = Duration::from_secs(2);

/// Refuses a store that is to be served without its database, if its image holds writes which that has yet to get.
pub async fn check_drained(store: &dyn Store) -> Result<()> {
    match journal::has_records(store).await {
        Ok(false) => Ok(()),
        Ok(true) => Err(SetupError::Undrained.into()),
        // What can still be read of a damaged image must be served.
        Err(semel_store::Error::Corrupt) => {
            tracing::warn!(
                "damage hides whether this image has writes that a backing database has yet to get"
            );
            Ok(())
        }
        Err(error) => Err(error),
    }
}

async fn describe(config: &Config, database: &dyn Database) -> Result<Vec<Table>, SetupError> {
    let tables = mapping::check(config, database).await?;
    database.prepare().await?;
    for caveat in tables.iter().filter_map(Table::caveat) {
        tracing::warn!("{caveat}");
    }
    Ok(tables)
}

/// A config that fits its database, or whose database is away.
pub struct Link {
    config: Config,
    database: Rc<dyn Database>,
    described: Result<Vec<Table>, DatabaseError>,
}

impl Link {
    /// Checks the one against the other. It needs no store, so a wrong config leaves the image alone.
    pub async fn new(config: Config, database: Rc<dyn Database>) -> Result<Self, SetupError> {
        let described = match describe(&config, &*database).await {
            Err(SetupError::Database(away @ DatabaseError::Away(_))) => Err(away),
            outcome => Ok(outcome?),
        };
        Ok(Self { config, database, described })
    }
}

impl Backing {
    /// Puts `store` in front of a database. That may be away, if the store has seen the config's tables before.
    pub async fn open(store: Rc<dyn Store>, Link { config, database, described }: Link) -> Result<Rc<Self>> {
        if store.orders_single_keys() || store.is_pipelined() {
            return Err(SetupError::OtherProtocols.into());
        }
        let backing = Rc::new(Self::new(store, config, database, described));
        // A cluster may not answer until more nodes have started.
        if backing.inner.is_sole_writer() {
            backing.load().await?;
        }
        Ok(backing)
    }

    /// The store in which keys stand for rows. All reads and writes must go through it.
    pub fn store(self: &Rc<Self>) -> Rc<dyn Store> {
        Rc::new(Backed(self.clone()))
    }

    /// The store beneath that, in which no key stands for a row.
    pub fn inner_store(&self) -> &Rc<dyn Store> {
        &self.inner
    }

    /// Starts the background work, which goes on for as long as the task is kept.
    pub fn start(self: &Rc<Self>) -> Task<()> {
        let backing = self.clone();
        self.handle().spawn(async move {
            backing.keep_loading().await;
            let handle = backing.handle();
            let _applier = handle.spawn(keep_applying(backing.clone()));
            let _evictor = handle.spawn(backing.clone().keep_evicting());
            let _watcher = handle.spawn(backing.clone().keep_watching_cluster());
            backing.keep_watching_database().await;
        })
    }

    /// Gives the applier a moment before a stop. What it leaves stays in the journal.
    pub async fn finish(&self) {
        if self.hindrance().is_none() && self.inner.is_sole_writer() {
            self.handle().timeout(LAST_DRAIN, self.sync()).await;
        }
    }

    async fn keep_loading(&self) {
        let mut last_complaint = String::new();
        while self.mapping.get().is_none() {
            let Err(error) = self.load().await else { return };
            if error.to_string() != last_complaint {
                last_complaint = error.to_string();
                tracing::warn!("rows cannot be served yet: {error}");
            }
            self.handle().sleep(RETRY).await;
        }
    }

    /// Notes the tables in the manifest. If those or the database are not what they were, no clean row is trusted.
    async fn remember(&self, schemas: &[Table]) -> Result<Manifest> {
        let names = self.config.tables.iter().map(|table| table.name.clone());
        let tables: Vec<_> = names.zip(schemas.iter().cloned()).collect();
        let address = self.database.address();
        let update = |manifest: &mut Manifest| {
            if manifest.tables != tables || manifest.address != address {
                manifest.tables.clone_from(&tables);
                manifest.address.clone_from(&address);
                manifest.flushed_at = self.inner.now();
            }
        };
        Manifest::update(&*self.inner, update).await
    }

    /// The manifest and the schemas from that, or else from the database if it has come back.
    async fn recall(&self) -> Result<(Manifest, Vec<Table>), SetupError> {
        if let Some(manifest) = Manifest::load(&*self.inner).await? {
            let recall =
                |name: &str| Some(manifest.tables.iter().find(|(known, _)| known == name)?.1.clone());
            let schemas = self.config.tables.iter().map(|table| recall(&table.name)).collect();
            if let Some(schemas) = schemas {
                return Ok((manifest, schemas));
            }
        }
        let schemas = describe(&self.config, &*self.database).await?;
        Ok((self.remember(&schemas).await?, schemas))
    }

    async fn load(&self) -> Result<(), SetupError> {
        let (manifest, schemas) = match &self.described {
            Ok(schemas) => (self.remember(schemas).await?, schemas.clone()),
            Err(_) => self.recall().await?,
        };
        self.flushed_at.set(manifest.flushed_at);
        self.journal.load_progress().await?;
        self.journal.load_heads().await?;
        self.journal.find_oldest().await?;
        let mapping = Mapping::new(manifest.store_id, &self.config, schemas)?;
        self.mapping.get_or_init(|| mapping);
        self.changed.notify();
        let waiting = self.journal.backlog().records;
        tracing::info!("in front of {}; {waiting} transactions wait for it", self.database.address());
        Ok(())
    }
}
