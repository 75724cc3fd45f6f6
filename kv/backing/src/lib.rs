//! A store in front of a database: write-back caching, and TARDIS's buffering of writes while the database is away.
//!
//! This is a part of `semel-kv`, which is the crate to depend on. Only what that re-exports is stable.
//!
//! Every read sees every acknowledged write. The database holds a prefix of the committed transactions, each once.
//!
//! | Modules | Job |
//! |---|---|
//! | `config`, `pattern`, `error` | The config file |
//! | `schema`, `column_type`, `bound`, `mapping`, `shape` | Which row a key stands for, and what that row can hold |
//! | `database` | What is asked of the database. `semel-postgres` answers |
//! | `stored`, `entry`, `record`, `manifest` | What is stored: cached rows, the journal's records, the store's id |
//! | `backing`, `start` | The state that all the rest shares, and setting it up |
//! | `store` | The [`Store`](semel_store::Store) whose keys stand for rows |
//! | `fill`, `misses`, `sequences` | Reads, filling a miss, and reading ahead of new rows |
//! | `commit`, `journal`, `commands`, `intent` | Writes, their records, and what a server checks for each command |
//! | `applier`, `taints`, `settle` | Taking the journal to the database, and bringing the cache into line with that |
//! | `waits`, `upkeep` | Waiting for the applier; watching the database and the other nodes |
//! | `eviction`, `recency` | Making room |
//! | `queries`, `query_cache` | Cached SQL queries |
//! | `status`, `verify`, `rejected` | What an operator sees and does |
//!
//! ```no_run
//! use std::rc::Rc;
//! use semel_backing::{Backing, Config, Database, Link};
//! use semel_store::{Store, Transaction};
//!
//! async fn balance(store: Rc<dyn Store>, database: Rc<dyn Database>) -> semel_store::Result<()> {
//!     let link = Link::new(Config::read("shop.toml".as_ref())?, database).await?;
//!     let backing = Backing::open(store, link).await?;
//!     let _tasks = backing.start();
//!     let mut txn = Transaction::begin(backing.store()).await?;
//!     println!("{:?}", txn.get(&"account:7".into()).await?);
//!     Ok(())
//! }
//! ```

mod applier;
mod backing;
mod bound;
mod column_type;
mod commands;
mod commit;
mod config;
mod database;
mod entry;
mod error;
mod eviction;
mod fill;
mod intent;
mod journal;
mod manifest;
mod mapping;
mod misses;
mod pattern;
mod queries;
mod query_cache;
mod recency;
mod record;
mod rejected;
mod schema;
mod sequences;
mod settle;
mod shape;
mod start;
mod status;
mod store;
mod stored;
mod taints;
mod upkeep;
mod verify;
mod waits;

pub use backing::Backing;
pub use bound::{Bound, Comparison};
pub use column_type::{ColumnType, Digits};
pub use config::{Config, Login, Policy, TableConfig};
pub use database::{
    Call, Database, DatabaseError, Fetched, QueryRows, Rejection, Rejections, Standing, Step, StoreId, Taint,
    Work,
};
pub use error::SetupError;
pub use mapping::{Row, check};
pub use pattern::Pattern;
pub use record::{Action, Change, Place, Position, RowId, Values};
pub use schema::{Column, ColumnDefault, Table};
pub use start::{Link, check_drained};
pub use status::{Counts, Status};
pub use verify::{Difference, Verified};
