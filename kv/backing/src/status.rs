//! What an operator sees.

use std::time::Duration;

/// What this process has done since it started.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    /// Rows taken from the database.
    pub fills: u64,
    /// Clean rows dropped for room.
    pub evictions: u64,
    /// Transactions applied to the database.
    pub applied: u64,
    /// The SQL transactions that those took.
    pub batches: u64,
    /// Cached rows that were changed to what the database made of them.
    pub corrections: u64,
    /// Writes of rows that were not cached, while the database was away.
    pub blind_writes: u64,
    /// Write-through commits that were acknowledged before the database had them.
    pub fallbacks: u64,
    /// Commits that had to wait for room in the backlog.
    pub throttled: u64,
    /// Queries answered from their cache.
    pub query_hits: u64,
    /// Queries that went to the database.
    pub query_misses: u64,
}

/// How the store stands with its database.
#[derive(Debug, Clone)]
pub struct Status {
    /// Where that is.
    pub address: String,
    /// The store's key in `semel_progress`.
    pub store_id: String,
    /// `up`, `starting`, `away`, `stalled` or `halted`. In all but the first, every policy buffers or refuses.
    pub state: &'static str,
    /// Why, unless it is up.
    pub reason: Option<String>,
    /// Whether this process is the applier.
    pub is_applier: bool,
    /// The transactions that the database has yet to get.
    pub backlog: u64,
    /// Their size in the journal.
    pub backlog_bytes: u64,
    /// The size at which writes wait.
    pub max_backlog_bytes: u64,
    /// The age of the oldest.
    pub lag: Duration,
    /// The rejected transactions that are kept.
    pub rejected: u64,
    /// The rest.
    pub counts: Counts,
}
