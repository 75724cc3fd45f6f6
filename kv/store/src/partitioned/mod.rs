//! The store of an image that is divided into partitions, each with a log, an index and a validator of its own, and each
//! owned by one thread. `docs/partitions.md` has the design.
//!
//! | Module | Job |
//! |---|---|
//! | `routing` | Which partition has a key |
//! | `hub`, `order`, `letter` | What the threads share: one clock, a mailbox for each partition, and how far all is durable |
//! | `partition` | One partition, which takes its letters in turn |
//! | `view`, `reads`, `commits`, `turnstile` | The five roles of a store, on any of its threads |
//! | `loans` | Reading the cache of a thread that is idle |
//! | `marker`, `recovery`, `voids` | Finding a commit that a crash has torn, undoing it, and hiding it from reads of the past |
//! | `start` | Starting the threads |

mod commits;
mod hub;
mod letter;
mod loans;
mod marker;
mod order;
mod partition;
mod reads;
mod recovery;
mod routing;
mod start;
mod turnstile;
mod view;
mod voids;

pub use hub::PlantedFault;
pub use routing::Routing;
pub(crate) use start::Mount;
pub use view::Partitioned;
