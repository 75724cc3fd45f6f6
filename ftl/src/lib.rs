//! Multi-version flash translation layers on one crash-safe log.
//!
//! | Module | Job |
//! |---|---|
//! | `ftl`, `block`, `check`, `scrub`, `growth` | The calls that users make |
//! | `registry` | Formatting and mounting: the one place that knows every FTL |
//! | `log` | Pages, records, summaries, group commit, bad chunks and recovery |
//! | `engine` | Admission, GC, wear levelling and large values, for any index |
//! | `checkpoint` | The file in which a clean stop saves the index |
//! | `mftl` | MFTL's mapping table |
//! | `skimpy` | SkimpyFTL's hash chains and translation cache |
//! | `sftl`, `vftl` | The block FTL, and MFTL's log stacked on it |
//! | [`mapping`] | DFTL, and block FTLs from other crates |
//! | `gc_policy` | Rules for choosing GC's victim, ours and those of other crates |
//! | `dram` | The baseline that keeps everything in memory |
//!
//! [`Ftl`] is the way in for keys and values, and [`BlockFtl`] for blocks. Both belong to one thread, and
//! take any number of requests at once.
//!
//! ```
//! use std::rc::Rc;
//! use semel_ftl::{Format, Ftl, FtlKind, Options, Timestamp};
//! use semel_nvme_emu::{Emulator, Profile, runtime::Runtime};
//!
//! let runtime = Runtime::simulated();
//! let handle = runtime.handle();
//! let ssd = Rc::new(Emulator::scratch(&handle, &Profile::paper(), 64 << 20)?);
//! runtime.block_on(async {
//!     semel_ftl::format(&handle, ssd.clone(), &Format::new(FtlKind::Mftl)).await?;
//!     let ftl = Ftl::mount(&handle, ssd, &Options::default()).await?;
//!     ftl.put("colour", "red", Timestamp(10).into()).await?;
//!     ftl.put("colour", "blue", Timestamp(20).into()).await?;
//!     assert_eq!(ftl.get(b"colour", Timestamp(15)).await?.unwrap(), "red");
//!     assert_eq!(ftl.get(b"colour", Timestamp::LATEST).await?.unwrap(), "blue");
//!     ftl.close().await
//! })?;
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

mod batch;
mod block;
mod census;
mod check;
mod checkpoint;
mod dram;
mod engine;
mod error;
mod ftl;
mod gc_policy;
mod growth;
pub mod internals;
mod kind;
mod log;
mod lookup;
pub mod mapping;
mod mftl;
mod options;
mod planted;
mod registry;
mod scrub;
mod sftl;
mod skimpy;
mod stats;
mod store;
mod version;
mod vftl;

pub use batch::{Batch, MAX_KEY_BYTES, MAX_VALUE_BYTES, Write};
pub use block::BlockFtl;
pub use census::{Census, GroupCensus, KEY_GROUPS, KeyGroup, Tally};
pub use error::Error;
pub use ftl::Ftl;
pub use gc_policy::{Candidate, GcPolicy, register_gc};
pub use growth::grow;
pub use kind::FtlKind;
pub use log::MAX_IMAGE_BYTES;
#[cfg(feature = "fuzzing")]
pub use log::fuzzing;
pub use log::{DetachedLookup, DetachedRecord, FORMAT_VERSION, Ticket, shares};
pub use lookup::Lookup;
pub use mapping::designs::register_ftl;
pub use options::{Format, MAX_PARTITIONS, Options, SkimpyOptions};
pub use planted::PlantedBug;
pub use registry::{format, read_format};
pub use registry::{format_image, wipe};
pub use scrub::{Damage, ScrubCursor, ScrubStep};
pub use stats::{Report, Stats, Written};
pub use store::{Listed, ScanStep};
pub use version::{ClientId, Timestamp, Version};
