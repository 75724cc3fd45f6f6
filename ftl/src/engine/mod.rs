//! An FTL made of the log and an index: admitting writes, answering reads, and GC.
//!
//! | Files | Job |
//! |---|---|
//! | `index` | What each FTL implements |
//! | `mount`, `store` | Starting an engine, and the calls that it takes |
//! | `checkpoint` | Saving its memory at a clean stop, so that the next mount need not rebuild it |
//! | `write`, `read` | Admitting batches, and answering reads |
//! | `room` | Free space, and waiting for more |
//! | `gc`, `victim`, `gc_state` | When to collect, which segment, and what is remembered in between |
//! | `scrub`, `growth` | Which damaged records matter, and taking more segments |
//! | `history`, `blobs` | Versions that only snapshots need, and large values |

mod blobs;
mod checkpoint;
mod gc;
mod gc_state;
mod growth;
mod history;
mod index;
mod mount;
mod read;
mod room;
mod scrub;
mod store;
mod victim;
mod write;

pub(crate) use history::{History, HistoryId, Residents};
pub(crate) use index::{Index, MAX_HISTORY_BYTES, WARM_KEYS};
pub(crate) use mount::Engine;
pub(crate) use room::{Credit, Room, capacity};
