//! The `semel` command: arguments and output. To embed the store, use `semel-kv`; to run the experiments from
//! Rust, use `semel-lab`.
//!
//! | Module | Job |
//! |---|---|
//! | `cli`, `flags`, `tls`, `misuse`, `man` | The list of commands, the flags that they share, wrong calls, and the man pages |
//! | `format`, `grow`, `inspect`, `serve` | Making, enlarging, looking at and serving an image |
//! | `mount`, `dump`, `cluster` | FUSE, backups, and running a cluster |
//! | `backing` | The PostgreSQL database behind a server |
//! | `torture` | Power cuts and flash faults against a model |
//! | `bench` | The flags of the lab's experiments, and those against real processes |
//! | `output`, `signals` | Tables, JSON and progress; clean stops |
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     semel::main()
//! }
//! ```

mod backing;
mod bench;
mod cli;
mod cluster;
mod dump;
mod flags;
mod format;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod grow;
mod inspect;
mod man;
mod misuse;
mod mount;
mod output;
mod serve;
mod signals;
mod tls;
mod torture;

pub use cli::main;
