//! The Redis protocol over a store.
//!
//! This is a part of `semel-kv`, which is the crate to depend on. Only what that re-exports is stable.
//!
//! | Module | Job |
//! |---|---|
//! | `resp` | Requests out of bytes, and replies into bytes |
//! | `commands` | The table of commands, and one file for each data type |
//! | `server` | Connections, their sessions, and the commands that concern those |
//! | [`client`] | A blocking client, for the tools, the benchmarks and the tests |
//!
//! ```
//! use semel_redis::{Parser, Request, client};
//!
//! let mut sent = Vec::new();
//! client::encode(&["GET", "colour"], &mut sent);
//! let request = Parser::default().next(&mut sent[..].into());
//! assert_eq!(request, Some(Request::Command(vec!["GET".into(), "colour".into()])));
//! ```

pub mod client;
mod commands;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod resp;
mod server;

pub use resp::{Parser, ProtocolError, Request};
pub use server::{Config, serve};
