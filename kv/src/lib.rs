//! A durable key-value store with serializable transactions and time travel.
//!
//! | Item | Job |
//! |---|---|
//! | [`Db`], [`AsyncDb`] | The store as a library |
//! | [`Tree`] | An ordered map in it |
//! | [`server`] | The same store behind the Redis protocol, and with the cargo feature `postgres` in front of PostgreSQL |
//! | [`cluster`] | The same store across replicated shards |
//! | [`Tls`] | Certificates for both of those, with the cargo feature `tls` |
//!
//! This is the one crate to depend on. It puts together `semel-store`, `semel-cluster` and `semel-redis`, whose own
//! interfaces are not stable.
//!
//! ```
//! use semel_kv::{Db, Options};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("bank.img");
//! let db = Db::open(&path, Options::new().create(true))?;
//! db.put("alice", "100")?;
//! let before = db.snapshot()?;
//! db.transaction(|txn| {
//!     let balance = txn.get("alice")?.unwrap_or_default();
//!     txn.put("bob", balance);
//!     txn.delete("alice");
//!     Ok::<_, semel_kv::Error>(())
//! })?;
//! assert_eq!(db.get("bob")?.unwrap(), "100");
//! assert_eq!(before.get("bob")?, None);
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

pub mod cluster;
mod db;
mod nodes;
mod options;
pub mod server;

pub use bytes::Bytes;
pub use db::{AsyncDb, AsyncSnapshot, AsyncTransaction, Batch, Change, Db, Snapshot, Transaction};
pub use db::{AsyncIter, AsyncSnapshotTree, AsyncTransactionTree, AsyncTree};
pub use db::{Iter, SnapshotTree, TransactionTree, Tree, TreeBatch};
pub use options::Options;
pub use semel_ftl::{FtlKind, Stats, Timestamp};
pub use semel_net::tls::{Tls, TlsBuilder};
pub use semel_nvme_emu::image::DeviceKind;
pub use semel_store::time::parse_time;
pub use semel_store::value::{Entry, Fields, Value};
pub use semel_store::{Error, Result};
