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
//!
//! ```
//! use semel_replication::{Status, outcome};
//!
//! assert_eq!(outcome([Some(Status::Prepared), Some(Status::Prepared)]), Some(true));
//! // A participant that is silent leaves the outcome in doubt.
//! assert_eq!(outcome([Some(Status::Prepared), None]), None);
//! ```

pub mod hermes;
pub mod hot;
mod routes;
mod sharded;
mod spans;
mod table;
mod two_phase;

pub use routes::{MAX_SHARDS, Move, Routes, Tenure};
pub use sharded::{Grant, ShardedValidator};
pub use spans::{ALL_HASHES, Spans};
pub use table::Table;
pub use two_phase::{Epoch, Record, ShardId, Status, outcome, weight};
