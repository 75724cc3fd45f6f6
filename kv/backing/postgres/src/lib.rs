//! PostgreSQL as the [`Database`](semel_backing::Database) behind a store. Its client runs on a thread of its own.
//!
//! This is a part of `semel-kv`, which is the crate to depend on. Only what that re-exports is stable.
//!
//! Keys and values reach SQL only as bound parameters, and names only as quoted identifiers.
//!
//! | Modules | Job |
//! |---|---|
//! | `postgres` | The calls, each on a pool and with a deadline |
//! | `target`, `worker`, `connection`, `pool`, `errors` | Reaching the server, and what its errors mean |
//! | `catalog`, `checks` | What a table's schema says |
//! | `sql`, `reads`, `queries` | Reading rows, and the config's queries |
//! | `plan`, `writes` | Merging a batch into a few statements, and running those |
//! | `ledger` | The tables `semel_progress` and `semel_rejected` |
//! | `scratch`, `session` | A server to throw away and a blocking client, for benchmarks and tests |
//!
//! ```no_run
//! use semel_backing::{Database, Login};
//! use semel_postgres::Postgres;
//!
//! async fn has_accounts() -> Result<bool, Box<dyn std::error::Error>> {
//!     let database = Postgres::new(&Login::new("postgresql://app@127.0.0.1/shop", None, None)?)?;
//!     Ok(database.describe("accounts").await?.is_some())
//! }
//! ```

mod catalog;
mod checks;
mod connection;
mod errors;
mod ledger;
mod plan;
mod pool;
mod postgres;
mod queries;
mod reads;
mod scratch;
mod session;
mod sql;
mod target;
mod worker;
mod writes;

pub use postgres::Postgres;
pub use scratch::Scratch;
pub use session::Session;
