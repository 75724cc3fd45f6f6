//! The state that reads, commits and the background tasks share.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::Shared;
use hashbrown::HashMap;
use semel_ftl::Timestamp;
use semel_runtime::{Handle, Instant, Signal, Task};
use semel_store::keys::{Keyspace, user_key};
use semel_store::{Error, Found, Result, Store};
use tokio::sync::oneshot;

use crate::config::Config;
use crate::database::{Call, Database, DatabaseError, Fetched};
use crate::journal::{Journal, Trouble};
use crate::mapping::{Mapping, Row};
use crate::query_cache::QueryCache;
use crate::recency::Recency;
use crate::record::Place;
use crate::schema::Table;
use crate::status::{Counts, Status};
use crate::stored::PROGRESS_KEY;

/// How long a request waits for a node of a cluster to read the manifest.
const START_WAIT: Duration = Duration::from_secs(3);
const STARTING: &str = "this node has yet to read its backing state from the cluster";

/// A commit whose policy has it wait for the database.
#[derive(Clone, Copy)]
pub(crate) struct Awaited {
    pub(crate) place: Place,
    /// How many records had been rejected before it.
    pub(crate) rejections: u64,
}

/// Where the evictor is in its lap of the image.
#[derive(Default)]
pub(crate) struct Hand {
    /// Where it stands in each of the image's logs.
    pub(crate) cursors: HashMap<usize, u64>,
    /// When a whole lap last found nothing to evict, and how many records had been applied by then.
    pub(crate) barren: Option<(Instant, u64)>,
}

/// A row that a fill waits for.
pub(crate) struct Miss {
    pub(crate) row: Row,
    pub(crate) answer: oneshot::Sender<Result<Fetched>>,
}

/// The misses of one table, and how many tasks are fetching for it.
#[derive(Default)]
pub(crate) struct MissQueue {
    pub(crate) waiting: VecDeque<Miss>,
    pub(crate) fetchers: usize,
}

type Listener = Box<dyn Fn(&'static str, Bytes)>;

/// A store's link to the database behind it.
pub struct Backing {
    /// The store in which rows and the journal are ordinary keys.
    pub(crate) inner: Rc<dyn Store>,
    pub(crate) database: Rc<dyn Database>,
    pub(crate) config: Config,
    /// The config's tables as the database described them at the start, or why it could not.
    pub(crate) described: Result<Vec<Table>, DatabaseError>,
    /// That of database 0, the only one with rows.
    keyspace: Keyspace,
    pub(crate) mapping: OnceCell<Mapping>,
    pub(crate) journal: Journal,
    /// Why the database cannot be reached, while that is so.
    away: RefCell<Option<DatabaseError>>,
    /// See [`Manifest::flushed_at`](crate::manifest::Manifest::flushed_at).
    pub(crate) flushed_at: Cell<Timestamp>,
    /// Notified when the mapping, the progress or the database's reach has changed.
    pub(crate) changed: Signal,
    /// Notified when there may be work for the applier or the watcher.
    pub(crate) work: Signal,
    /// Whether someone waits for the applier, so that it should not gather a batch.
    pub(crate) is_hurried: Cell<bool>,
    /// Whether another node has said that the progress or the manifest has changed.
    pub(crate) has_news: Cell<bool>,
    /// By their commit times.
    pub(crate) awaited: RefCell<HashMap<Timestamp, Awaited>>,
    /// The fills under way, by their entries' keys.
    pub(crate) fills: RefCell<HashMap<Bytes, Shared<Task<Result<Found>>>>>,
    /// By their tables.
    pub(crate) misses: RefCell<HashMap<String, MissQueue>>,
    pub(crate) recency: Recency,
    pub(crate) hand: tokio::sync::Mutex<Hand>,
    pub(crate) query_cache: RefCell<QueryCache>,
    pub(crate) counts: RefCell<Counts>,
    listener: OnceCell<Listener>,
}

impl Backing {
    pub(crate) fn new(
        inner: Rc<dyn Store>,
        config: Config,
        database: Rc<dyn Database>,
        described: Result<Vec<Table>, DatabaseError>,
    ) -> Self {
        Self {
            keyspace: inner.databases(Timestamp::LATEST).keyspace(Default::default()),
            journal: Journal::new(inner.clone()),
            inner,
            database,
            config,
            described,
            mapping: OnceCell::new(),
            away: RefCell::default(),
            flushed_at: Cell::default(),
            changed: Signal::default(),
            work: Signal::default(),
            is_hurried: Cell::new(false),
            has_news: Cell::new(false),
            awaited: RefCell::default(),
            fills: RefCell::default(),
            misses: RefCell::default(),
            recency: Recency::default(),
            hand: tokio::sync::Mutex::default(),
            query_cache: RefCell::default(),
            counts: RefCell::default(),
            listener: OnceCell::new(),
        }
    }

    pub(crate) fn handle(&self) -> &Handle {
        self.inner.handle()
    }

    pub(crate) async fn mapping(&self) -> Result<&Mapping> {
        let mapping = self.handle().timeout(START_WAIT, self.changed.until_some(|| self.mapping.get())).await;
        mapping.ok_or_else(|| Error::Unavailable(STARTING.into()))
    }

    /// Whether a stored key matches a pattern.
    pub fn is_row(&self, stored_key: &[u8]) -> bool {
        // No pattern starts with the byte that is escaped, so a key's prefix is as long as the empty key's.
        let prefix_bytes = self.keyspace.stored_key(&Bytes::new()).map_or(0, |prefix| prefix.len());
        Keyspace::of(stored_key) == Some(self.keyspace)
            && self.config.tables.iter().any(|table| table.key.matches(&stored_key[prefix_bytes..]))
    }

    /// The row that a stored key stands for, if it matches a pattern. It is an error if no row can have that key.
    pub async fn row(&self, stored_key: &Bytes) -> Result<Option<Row>> {
        let Some(key) = user_key(stored_key.clone()).filter(|_| self.is_row(stored_key)) else {
            return Ok(None);
        };
        self.mapping().await?.row_of_key(&key)
    }

    pub(crate) fn stored_key(&self, row: &Row) -> Result<Bytes> {
        self.keyspace.stored_key(&row.key().into())
    }

    /// Whether the last call to the database found it out of reach.
    pub fn is_away(&self) -> bool {
        self.away.borrow().is_some()
    }

    /// Waits for a call, and notes whether the database was there.
    pub(crate) async fn call<T>(&self, call: Call<T>) -> Result<T, DatabaseError> {
        let outcome = call.await;
        let away = outcome
            .as_ref()
            .err()
            .filter(|error| matches!(error, DatabaseError::Away(_) | DatabaseError::Denied(_)));
        let was_away = self.away.replace(away.cloned()).is_some();
        match away {
            Some(error) if !was_away => {
                tracing::warn!("{error}; every policy buffers its writes until it is back")
            }
            None if was_away => {
                tracing::info!("the database is back; {} transactions wait", self.journal.backlog().records)
            }
            _ => return outcome,
        }
        self.changed.notify();
        self.work.notify();
        outcome
    }

    /// Fails at once if nothing can be read from the database.
    pub(crate) fn check_readable(&self) -> Result<()> {
        self.check_not_halted()?;
        self.away.borrow().clone().map_or(Ok(()), |error| Err(error.into()))
    }

    pub(crate) fn check_not_halted(&self) -> Result<()> {
        match &self.journal.progress().trouble {
            Some(Trouble::Halted(why)) => Err(Error::Io(why.clone())),
            _ => Ok(()),
        }
    }

    /// The state and its reason, unless the journal is being applied.
    pub(crate) fn hindrance(&self) -> Option<(&'static str, String)> {
        match (&self.journal.progress().trouble, &*self.away.borrow()) {
            _ if self.mapping.get().is_none() => Some(("starting", STARTING.into())),
            (Some(Trouble::Halted(why)), _) => Some(("halted", why.clone())),
            (_, Some(error)) => Some(("away", error.to_string())),
            (Some(Trouble::Stalled { why, .. }), None) => Some(("stalled", why.clone())),
            (None, None) => None,
        }
    }

    pub(crate) fn is_applier(&self) -> bool {
        self.inner.looks_after(&PROGRESS_KEY)
    }

    /// Has `listener` called with an event and a user's key, whenever a row changes in a way that no transaction shows.
    pub fn on_change(&self, listener: impl Fn(&'static str, Bytes) + 'static) {
        self.listener.get_or_init(|| Box::new(listener));
    }

    pub(crate) fn announce(&self, event: &'static str, row: &Row) {
        if let Some(listener) = self.listener.get() {
            listener(event, row.key().into());
        }
    }

    /// How it stands. What a node of a cluster knows of the other nodes is up to a second old.
    pub fn status(&self) -> Status {
        let backlog = self.journal.backlog();
        let age_ns = self.inner.now().0.saturating_sub(self.journal.oldest.get().0);
        let (state, reason) = self.hindrance().map_or(("up", None), |(state, reason)| (state, Some(reason)));
        Status {
            address: self.database.address(),
            store_id: self.mapping.get().map(|mapping| mapping.store_id.0.clone()).unwrap_or_default(),
            state,
            reason,
            is_applier: self.is_applier(),
            backlog: backlog.records,
            backlog_bytes: backlog.bytes,
            max_backlog_bytes: self.config.max_backlog_bytes,
            lag: Duration::from_nanos(if backlog.records > 0 { age_ns } else { 0 }),
            rejected: self.journal.progress().rejected,
            counts: *self.counts.borrow(),
        }
    }
}
