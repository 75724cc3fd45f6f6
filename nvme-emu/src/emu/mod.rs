//! The emulated open-channel SSD.
//!
//! An operation changes the stored state when it is called. Its result is held back until the timing
//! model says that it has ended. A plain profile's model is `timing`, which knows that end at the call. A profile
//! with a scheduler, planes or any other detail runs on `queues`, where later calls can change it.

mod cells;
mod costs;
mod deferred_read;
mod emulator;
mod ending;
mod model;
mod operation;
mod places;
mod power;
mod queues;
mod read;
mod rules;
mod state;
mod timing;
mod usage;

pub(crate) use cells::Cells;
pub(crate) use deferred_read::DeferredRead;
pub use emulator::Emulator;
pub(crate) use places::Places;
pub(crate) use queues::QueuedOp;
pub use state::Counters;
pub use usage::{TimeSpent, Usage};
