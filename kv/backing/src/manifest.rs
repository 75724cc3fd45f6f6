//! What a store remembers of its database.

use semel_ftl::{Timestamp, Write};
use semel_store::{Error, Result, Store};
use semel_txn::Proposal;
use serde::{Deserialize, Serialize};

use crate::database::StoreId;
use crate::schema::Table;
use crate::stored::{self, MANIFEST_KEY, commit_own, read_current, unchanged};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) store_id: StoreId,
    /// Where the database was when it was last reached.
    pub(crate) address: String,
    /// The tables as they were then, by their names in the config.
    pub(crate) tables: Vec<(String, Table)>,
    /// Rows that were loaded before this are read again.
    pub(crate) flushed_at: Timestamp,
}

impl Manifest {
    /// That of a store which has had no database.
    fn new() -> Self {
        Self {
            store_id: StoreId(format!("{:032x}", rand::random::<u128>())),
            address: String::new(),
            tables: Vec::new(),
            flushed_at: Timestamp::ZERO,
        }
    }

    pub(crate) async fn load(store: &dyn Store) -> Result<Option<Self>> {
        stored::decode(&store.read_latest(&MANIFEST_KEY).await?)
    }

    /// Changes it, or a new one, durably.
    pub(crate) async fn update(store: &dyn Store, update: impl Fn(&mut Self)) -> Result<Self> {
        loop {
            let found = read_current(store, &MANIFEST_KEY).await?;
            let old: Option<Self> = stored::decode(&found)?;
            let mut new = old.clone().unwrap_or_else(Self::new);
            update(&mut new);
            if old.as_ref() == Some(&new) {
                return Ok(new);
            }
            let write = Write::put(MANIFEST_KEY, stored::encode(&new));
            let mut proposal = Proposal::new(vec![unchanged(&MANIFEST_KEY, &found)], vec![write]);
            proposal.frees_space = true;
            match commit_own(store, proposal).await {
                Err(Error::Conflict) => {}
                outcome => return store.durable(outcome?.ticket).await.map(|()| new),
            }
        }
    }
}
