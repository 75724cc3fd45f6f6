//! An application's transactions, each run on the primary of the shard that its user is at.
//!
//! | Module | Job |
//! |---|---|
//! | `setup` | What to run, and what comes of it |
//! | `rows` | The rows' keys and values, and the check on each one that is read |
//! | `run` | Loading the rows and sending the transactions |

mod rows;
mod run;
mod setup;

pub use run::run;
pub use setup::{Application, Outcome, Row, Setup, Txn};
