//! The cluster's protocols as logic. Time and messages go in and decisions come out; nothing here waits.
//!
//! This is a part of `semel-kv`, and its interface is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `two_phase` | Two-phase commit: its records, and the outcome that follows from them |
//! | `table` | A replica's transaction table, and the merge at a failover |
//! | `routes`, `spans` | Which shard has which keys, and which of them should move |
//! | [`hermes`] | Hermes's logical timestamps, and the states of a key |
//! | `sharded` | Kairos's validation away from the primaries |
//! | [`hot`] | The symmetric hot cache |
//! | `commit_mark`, `horizons` | What lets a backup, or a cache, answer a read |
//! | [`ownership`] | Zeus's ownership of single keys |
//!
//! ```
//! use semel_replication::{Status, outcome};
//!
//! assert_eq!(outcome([Some(Status::Prepared), Some(Status::Prepared)]), Some(true));
//! // A participant that is silent leaves the outcome in doubt.
//! assert_eq!(outcome([Some(Status::Prepared), None]), None);
//! ```

mod commit_mark;
pub mod hermes;
mod horizons;
pub mod hot;
pub mod ownership;
mod routes;
mod sharded;
mod spans;
mod table;
mod two_phase;

pub use commit_mark::CommitMark;
pub use horizons::Horizons;
pub use routes::{MAX_SHARDS, Move, Routes, Tenure};
pub use sharded::{Grant, ShardedValidator};
pub use spans::{ALL_HASHES, Spans};
pub use table::Table;
pub use two_phase::{Epoch, Record, ShardId, Status, outcome, weight};
