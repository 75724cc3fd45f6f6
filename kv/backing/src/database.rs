//! What a store needs of the database behind it. No call blocks the store's thread, and each ends in bounded time.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use semel_store::value::Fields;
use serde::{Deserialize, Serialize};

use crate::record::{Change, Place, Position, Queued, RowId};
use crate::schema::{Column, Table};

/// Why the database did not do something.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DatabaseError {
    /// It cannot be reached. A commit that was under way may have happened.
    #[error("the database is away: {0}")]
    Away(String),
    /// It is there, but will have no connection on these terms.
    #[error("cannot log in to the database: {0}")]
    Denied(String),
    /// The cause lies outside the request, such as a lock or a missing privilege.
    #[error("the database is held up: {0}")]
    HeldUp(String),
    /// The cause lies in the request.
    #[error("the database refuses it: {0}")]
    Refused(String),
    /// The progress row was not as a [`Step`] expected.
    #[error("another applier has moved the progress row")]
    Overtaken,
}

impl From<DatabaseError> for semel_store::Error {
    fn from(error: DatabaseError) -> Self {
        match error {
            DatabaseError::Refused(_) => Self::Invalid(error.to_string()),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

/// A call to the database.
pub type Call<T> = LocalBoxFuture<'static, Result<T, DatabaseError>>;

/// Tells one store from the others that use the same database.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreId(pub String);

/// Columns whose cached values came from a rejected transaction. A write that may rest on those is rejected too.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Taint {
    pub(crate) row: RowId,
    pub(crate) columns: Vec<String>,
    /// The [id](Rejection::id) of the transaction.
    pub(crate) source: u64,
}

/// A store's progress row. It changes only together with the writes that it counts.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Standing {
    /// Every record before this has been applied or rejected, and no other.
    pub position: Position,
    /// For the lanes that it has a word on, the stamp of the last of those records. Another copy of the image has others.
    pub stamps: BTreeMap<u8, u64>,
    /// How many have ever been rejected.
    pub rejections: u64,
    /// The rows that have yet to be read again after those.
    pub taints: Vec<Taint>,
}

impl Standing {
    /// The same once some more records have been dealt with.
    pub(crate) fn after(&self, records: &[Queued]) -> Self {
        let mut standing = self.clone();
        for Queued { place, bytes, record } in records {
            standing.position.lanes[usize::from(place.lane)] = place.number;
            standing.position.bytes += bytes;
            standing.stamps.insert(place.lane, record.stamp.0);
        }
        standing
    }
}

/// A transaction that was set aside.
#[derive(Debug, Clone)]
pub struct Rejection {
    /// Its number among the store's rejections, from 1.
    pub id: u64,
    /// Where it was in the journal.
    pub place: Place,
    /// When it was made, in nanoseconds since 1970.
    pub made_ns: u64,
    /// Why it was refused.
    pub reason: String,
    /// Its writes.
    pub changes: Vec<Change>,
}

/// Which of the rejected transactions to list.
#[derive(Debug, Clone, Copy)]
pub enum Rejections {
    /// The first few after this id.
    After(u64),
    /// The one that was here.
    At(Place),
}

/// What a [`Step`] does beside moving the progress row.
pub enum Work {
    /// Applies the writes of one transaction, in their order.
    ApplyInOrder(Vec<Change>),
    /// Applies the writes of several. It may merge and reorder them.
    ApplyMerged(Vec<Change>),
    /// Keeps a transaction among the rejected.
    Reject(Rejection),
    /// Nothing.
    None,
}

/// One SQL transaction, which happens only if the progress row is `from`.
pub struct Step {
    /// The progress row before.
    pub from: Standing,
    /// And after.
    pub to: Standing,
    /// The rest.
    pub work: Work,
}

/// What the database has under one key.
#[derive(Debug)]
pub struct Fetched {
    /// The key as the database spells it.
    pub key: Vec<String>,
    /// The columns that are not NULL, in the table's order, if there is such a row.
    pub fields: Option<Fields>,
    /// The [count](Position::count) of the store's progress row in the same snapshot, or 0 if there is none.
    pub applied: u64,
}

/// A query's rows, as text or NULL.
pub type QueryRows = Vec<Vec<Option<String>>>;

/// The database behind a store.
pub trait Database {
    /// Where it is, without any password.
    fn address(&self) -> String;

    /// Whether it answers.
    fn ping(&self) -> Call<()>;

    /// The table with a name from a config, if there is one. It fails if the table may not be read.
    fn describe(&self, name: &str) -> Call<Option<Table>>;

    /// Whether a query makes sense, without running it.
    fn check_query(&self, sql: &str) -> Call<()>;

    /// Makes the tables of progress and of rejected transactions, if they are missing.
    fn prepare(&self) -> Call<()>;

    /// The rows with these keys, in the same order.
    fn fetch(&self, store: &StoreId, table: &Arc<Table>, keys: Vec<Vec<String>>) -> Call<Vec<Fetched>>;

    /// What a column would give back for some text.
    fn normalize(&self, column: &Column, text: String) -> Call<String>;

    /// Runs a query that only reads, unless the store's progress row counts fewer than `applied` records.
    fn query(&self, store: &StoreId, applied: u64, sql: &str, arguments: Vec<String>) -> Call<QueryRows>;

    /// A store's progress row. A missing one is made, at the journal's start.
    fn standing(&self, store: &StoreId) -> Call<Standing>;

    /// Takes a step, durably.
    fn advance(&self, store: &StoreId, step: Step) -> Call<()>;

    /// Some of a store's rejected transactions, oldest first.
    fn rejected(&self, store: &StoreId, which: Rejections) -> Call<Vec<Rejection>>;

    /// How many of those are kept.
    fn count_rejected(&self, store: &StoreId) -> Call<u64>;

    /// Drops one, and says whether it was there.
    fn drop_rejected(&self, store: &StoreId, id: u64) -> Call<bool>;
}
