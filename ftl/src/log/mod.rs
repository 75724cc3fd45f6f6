//! The log that every FTL stands on.
//!
//! Records are appended to one of two streams, each a sequence of segments. A position is a byte offset in
//! a stream. The invariants:
//!
//! - After a crash a stream holds a prefix of its atomic groups, and at least those that were committed.
//! - A record names only records that are committed, or earlier in its own stream.
//! - A segment is erased only after a durable summary has declared it free, and that is written only once
//!   everything appended before it is committed. A recovery never reads a segment declared free.
//! - After a failed flush, or a failed write that cannot be made again, nothing more is committed.
//!
//! | Files | Job |
//! |---|---|
//! | `address`, `layout`, `media` | Segments and locations, how they lie on chunks, and spares for bad chunks |
//! | `page`, `record`, `summary`, `superblock` | The bytes on flash |
//! | `shared`, `stream`, `space` | What is in memory: the log, each stream's unwritten pages, the segment table |
//! | `append`, `writer`, `commit` | A write: into a page, to the device, and the wait until it is durable |
//! | `cache`, `direct`, `detached`, `neighbours`, `read` | A read: from the cache, by one device read, on another thread, shared, or the general way |
//! | `segment_iter`, `scan` | A segment's records, by its summaries or by its pages |
//! | `format`, `stream_end`, `recovery` | A new log, and mounting one after any kind of stop |
//! | `contents` | What ties a checkpoint to the log, and the log's own part of it |
//! | `release` | Freeing a segment for GC |
//! | `scrub`, `growth`, `update` | Verifying pages, adding segments and changing the superblock, while the log is in use |
//! | `host_space`, `read_only` | A full disk on the host, and refusing writes |

mod address;
mod append;
mod cache;
mod commit;
mod contents;
mod detached;
mod direct;
mod format;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod growth;
mod host_space;
mod layout;
mod media;
mod neighbours;
mod page;
mod read;
mod read_only;
mod record;
mod recovery;
mod release;
mod scan;
mod scrub;
mod segment_iter;
mod shared;
mod space;
mod stream;
mod stream_end;
mod summary;
mod superblock;
mod update;
mod writer;

pub use address::MAX_IMAGE_BYTES;
pub(crate) use address::{LOC_BITS, Loc, SegmentId};
pub use commit::Ticket;
pub(crate) use contents::{Accounts, Fingerprint};
pub use detached::{DetachedLookup, DetachedRecord};
pub(crate) use direct::{DirectRead, FoundValue};
pub(crate) use growth::Plan;
pub use layout::{FORMAT_VERSION, shares};
pub(crate) use layout::{Layout, MAX_SPARE_PERCENT};
pub(crate) use page::StreamId;
pub(crate) use read::{Reader, Window};
pub(crate) use record::{Draft, Key, Kind, LinkBytes, Meta, Record, footprint};
pub(crate) use scrub::{SegmentUse, Suspect, Verdict};
pub(crate) use shared::Log;
pub(crate) use space::{Need, Segment, Status};
pub(crate) use summary::{Entry, Listing};
pub(crate) use superblock::Superblock;
