//! Single gets and puts that are spread evenly over a cluster's nodes. Each runs at the node that it arrives at.
//!
//! | Module | Job |
//! |---|---|
//! | `setup` | What to run, and what comes of it |
//! | `run` | Loading the keys, sending the requests and killing a node |
//! | `server` | A node as its clients see it |
//! | `ledger` | The values, and the check on each one that is read |
//! | `craq` | The baseline that exists only here |

mod craq;
mod ledger;
mod run;
mod server;
mod setup;

pub use run::run;
pub use setup::{Death, Operation, Outcome, Protocol, Setup, TIMELINE_STEP};
