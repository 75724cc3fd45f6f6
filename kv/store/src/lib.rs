//! Milana's transactions over a store, which is either this process's own shard or a cluster.
//!
//! This is a part of `semel-kv`, which is the crate to depend on. Only what that re-exports is stable.
//!
//! | Module | Job |
//! |---|---|
//! | `interface` | The five roles of a [`Store`] |
//! | `local` | The store of an image with one log: its validator and its FTL |
//! | `partitioned` | The store of an image with several, on as many threads |
//! | `timeline`, `ticks`, `blind_writes`, `sync` | What those two have in common |
//! | [`logs`] | Work on each log of an image |
//! | `transaction`, `retry`, `hold` | Snapshots with buffered writes, running one until it commits, and keeping its time readable |
//! | `latest` | Reads of one key without a transaction |
//! | [`keys`], `databases`, [`value`] | The classes of key, the numbered databases, and the bytes of a value |
//! | `era`, [`time`] | The store's time, the wall clock and Redis's milliseconds |
//! | `image` | Opening an image as a store |
//! | `error`, [`limits`] | What can go wrong |
//!
//! ```
//! use std::rc::Rc;
//! use std::time::Duration;
//! use semel_store::{Local, Scope, Store, Value};
//!
//! let runtime = semel_runtime::Runtime::simulated();
//! runtime.block_on(async {
//!     let ftl = semel_ftl::Ftl::in_memory();
//!     let store: Rc<dyn Store> = Local::open(&runtime.handle(), ftl, Duration::ZERO).await;
//!     let key = bytes::Bytes::from("colour");
//!     let scope = Scope { keys: None, writes: true };
//!     let red = Value::String("red".into());
//!     let (outcome, receipt) = semel_store::run(&store, &scope, async |txn| txn.put(&key, &red, None)).await;
//!     outcome?;
//!     store.durable(receipt.ticket).await?;
//!     assert_eq!(store.read_latest(&key).await?.into_item()?.unwrap().value, red);
//!     Ok::<_, semel_store::Error>(())
//! })?;
//! # Ok::<_, semel_store::Error>(())
//! ```

mod blind_writes;
mod databases;
mod era;
mod error;
mod found;
mod hold;
mod image;
mod interface;
pub mod keys;
mod latest;
pub mod limits;
mod local;
pub mod logs;
mod partitioned;
mod retry;
mod sync;
mod ticks;
pub mod time;
mod timeline;
mod transaction;
pub mod value;

pub use databases::{Database, Databases, KeyName};
pub use era::Era;
pub use error::{Error, Result};
pub use found::{Found, Item, KeyCount, Listing, Want};
pub use hold::Hold;
pub use image::ImageSettings;
pub use interface::{
    Admin, Committer, Counters, Durability, FtlJob, Job, Partitions, Pending, Reader, Receipt, Scope, Store,
    Timekeeper, Turn, bump,
};
pub use latest::{history, read_latest, read_latest_all};
pub use local::{Local, refresh};
pub use partitioned::{Partitioned, PlantedFault, Routing};
pub use retry::{back_off, run};
pub use timeline::ALONE;
pub use transaction::{Change, Journal, Lookups, Transaction};
pub use value::Value;
