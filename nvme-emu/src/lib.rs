//! The device interface that Semel's FTLs are written to, its three forms, and the clocks they run on.
//!
//! | Item | Job |
//! |---|---|
//! | [`Device`] | What open-channel chunks and NVMe zones have in common |
//! | [`Geometry`], [`PageAddr`], [`Buf`], [`Io`] | A device's shape, a place on it, bytes on their way, and an operation in flight |
//! | [`Growth`], [`Latest`] | Making a device larger while it is in use |
//! | [`Share`] | A part of a device's chunks, as a device of its own |
//! | [`Emulator`], [`Profile`] | An open-channel SSD with real data, contention and seeded faults |
//! | [`Usage`] | How busy its dies and channels were, and where its operations' time went |
//! | [`image`] | Makes and opens the emulated, file and zoned devices that live at a path |
//! | `host` | Files, block devices and zoned drives, through io_uring or threads |
//! | [`runtime`] | One thread of tasks on the real or the virtual clock: the crate `semel-runtime` |
//! | [`text`] | Sizes, durations and text files as people write them |
//!
//! ```
//! use semel_nvme_emu::{Buf, ChunkId, Device, Emulator, PageAddr, Profile, runtime::Runtime};
//!
//! let runtime = Runtime::simulated();
//! let clock = runtime.handle();
//! let ssd = Emulator::scratch(&clock, &Profile::paper(), 64 << 20)?;
//! let first = PageAddr::new(ChunkId(0), 0);
//! runtime.block_on(async {
//!     ssd.append(first, Buf::copy_of(&[7; 4096])).await?;
//!     assert_eq!(ssd.read(first, 0, 4096).await?[0], 7);
//!     Ok::<_, semel_nvme_emu::DeviceError>(())
//! })?;
//! assert_eq!((ssd.counters().programs, ssd.counters().reads), (1, 1));
//! assert_eq!(clock.now().as_nanos(), 150_000); // one program, one read
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

mod address;
mod buffer;
mod device;
mod emu;
mod error;
mod geometry;
mod growth;
mod host;
pub mod image;
mod io;
mod memory;
mod profile;
mod share;
mod shared_device;
pub mod text;

pub use address::{ChunkId, PageAddr};
pub use buffer::Buf;
pub use device::Device;
pub use emu::{Counters, Emulator, TimeSpent, Usage};
pub use error::DeviceError;
pub use geometry::{ChunkInfo, ChunkState, Geometry};
pub use growth::{GrowError, Growth, GrowthStep, Latest};
pub use host::DetachedRead;
pub use io::Io;
pub use memory::{prefer_huge_pages, prefetch};
pub use profile::{
    Bus, CellKind, Faults, Firmware, PageTypes, Planes, Profile, ProfileError, ReadRetry, Scheduler,
    Suspension, WriteBuffer, Zoned,
};
pub use semel_runtime as runtime;
pub use share::Share;
