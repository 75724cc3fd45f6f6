//! The real FTLs on small emulated drives, under power cuts and flash faults, against a model. Each seed is one
//! trial: a drive that is mounted, verified, used and cut off a hundred times. A trial replays exactly.
//!
//! | Module | Job |
//! |---|---|
//! | `runner`, `coverage` | Many trials on every core, and what they went through |
//! | `trial` | One drive's cycles of mount, verify, work and cut |
//! | `drive`, `harness` | The drive that a seed stands for, and the state that a trial's clients share |
//! | `writes`, `checks` | The clients' writes; their reads, and the check after recovery |
//! | `collections` | Transactions on collections, in the place of those |
//! | `partitions`, `ledger` | The same cycles on a store of several partitions, and transactions across those |
//! | `model`, `violation` | What the store must hold, and the ways in which it can fail to |

mod checks;
mod collections;
mod coverage;
mod drive;
mod harness;
mod ledger;
mod model;
mod partitions;
mod runner;
mod shared_drive;
mod trial;
mod violation;
mod writes;

pub use coverage::Coverage;
pub use drive::BufferKind;
pub use runner::{Failure, Results, Settings, run};
pub use semel_store::PlantedFault;
