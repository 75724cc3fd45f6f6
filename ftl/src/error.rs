//! What can go wrong.

use semel_nvme_emu::text::format_size;
use semel_nvme_emu::{ChunkId, DeviceError, GrowError};

use crate::Timestamp;

/// Why an FTL refused or failed. Only [`Error::InDoubt`] leaves open whether anything changed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("the device is full; delete keys, or make it larger with `semel grow`")]
    Full,
    #[error("that time is behind the watermark, {watermark}")]
    TooOld { watermark: Timestamp },
    #[error("stored bytes failed their checksum; run `semel check`")]
    Corrupt,
    #[error("the store is read-only: {0}")]
    ReadOnly(String),
    #[error("the write may or may not be durable: {0}; restart to recover")]
    InDoubt(String),
    #[error("{what} is over the limit of {limit} bytes")]
    TooLarge { what: &'static str, limit: u64 },
    #[error("the batch cannot be applied just now; wait until it is ready")]
    Busy,
    /// The device cannot be formatted, mounted or grown as asked.
    #[error("{0}")]
    Unusable(String),
    /// A growth would add no segment.
    #[error("{0}")]
    NoGain(String),
    #[error(transparent)]
    Device(#[from] DeviceError),
}

impl Error {
    /// Its text, without the words that wrapping it again would repeat.
    pub(crate) fn reason(&self) -> String {
        match self {
            Self::ReadOnly(why) | Self::InDoubt(why) => why.clone(),
            other => other.to_string(),
        }
    }
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Why a commit is in doubt while the host's disk is full.
pub(crate) const WAITS_FOR_HOST: &str = "the host's disk is full, and the write waits for room";

/// The causes of [`Error::ReadOnly`], besides a failure of the device.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadOnly {
    #[error("it was opened that way")]
    Requested,
    #[error("it has been closed")]
    Closed,
    #[error("the log has filled a billion segments, the limit; dump the image and load another")]
    SegmentLimit,
    #[error("the image has been opened for writing {limit} times, the limit; dump it and load another")]
    MountLimit { limit: u64 },
    #[error("damage has destroyed records whose keys are unknown; see `semel check`")]
    RecordsLost,
    #[error("damage has destroyed a page and its summary; see `semel check`")]
    SummaryLost,
    #[error("chunk {} has gone offline with data in it; see `semel check`", chunk.0)]
    ChunkOffline { chunk: ChunkId },
    #[error("the device is worn out, with no spare chunks left; dump it and load another")]
    WornOut,
    #[error("the table of bad chunks has outgrown the superblock")]
    SuperblockFull,
    #[error("GC has no room left")]
    NoRoomForGc,
    #[error("an update of the superblock was abandoned halfway; restart to recover")]
    UpdateAbandoned,
}

impl From<ReadOnly> for Error {
    fn from(cause: ReadOnly) -> Self {
        Self::ReadOnly(cause.to_string())
    }
}

/// The causes of [`Error::Unusable`].
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unusable {
    #[error("impossible geometry: the log needs 4 active chunks")]
    TooFewActiveChunks,
    #[error("impossible geometry: the device has {have} erase blocks of {} and the log needs {needed}, each at most 4 GiB", format_size(*block_bytes))]
    BlockCount { have: u32, needed: u32, block_bytes: u64 },
    #[error("that size is too small: an image takes at least 64 MiB")]
    TooSmall,
    #[error("that size is too large: an image takes at most 4 TiB")]
    TooLarge,
    #[error("SkimpyFTL takes 1 to 16 keys a bucket, and a cache for 0 to 100% of the keys")]
    SkimpyOptions,
    #[error("the spare share is from 0 to 50 percent")]
    SparePercent,
    #[error("an image has 1 to 64 partitions")]
    PartitionCount,
    #[error("a block image has one log, and cannot be divided into partitions")]
    PartitionedBlocks,
    #[error(
        "the device cannot be divided into {partitions} partitions; take fewer. For each of them, {cause}"
    )]
    SmallPartitions { partitions: u32, cause: String },
    #[error("the image has {partitions} partitions, so it cannot be mounted as one log")]
    Partitioned { partitions: u32 },
    #[error("{name:?} cannot name an FTL: use 1 to 15 lower-case letters, digits and hyphens")]
    BadName { name: String },
    #[error("the name {name:?} is taken")]
    NameTaken { name: String },
    #[error("the image was made for the FTL {name:?}, which this program has not registered")]
    NotRegistered { name: String },
    #[error("a program can register at most 8 FTLs")]
    TooManyRegistered,
    #[error(
        "the image has format version {found}, newer than the {known} that this build reads; upgrade Semel"
    )]
    NewerFormat { found: u32, known: u32 },
    #[error("both copies of the superblock are damaged")]
    DamagedSuperblock,
    #[error("not a Semel image, or its format did not finish")]
    NoSuperblock,
    #[error("this is a key-value image, not a block image")]
    NotBlocks,
    #[error("this is a block image (sftl or the like), which holds no keys; use `semel mount`")]
    NotKeys,
    #[error("a block takes {expected} bytes, not {found}")]
    BlockSize { expected: usize, found: usize },
    #[error("the image has {} already", format_size(*size))]
    SameSize { size: u64 },
    #[error("{} is too little more to be of use: this image grows by segments of {}", format_size(*size), format_size(*segment_bytes))]
    NoGain { size: u64, segment_bytes: u64 },
    #[error("this image can grow to about {} at most; for more, dump it and load a larger one", format_size(*most))]
    GrowthLimit { most: u64 },
    #[error(transparent)]
    Growth(GrowError),
    #[error(transparent)]
    Image(semel_nvme_emu::image::ImageError),
}

impl From<Unusable> for Error {
    fn from(cause: Unusable) -> Self {
        match cause {
            Unusable::SameSize { .. } | Unusable::NoGain { .. } => Self::NoGain(cause.to_string()),
            _ => Self::Unusable(cause.to_string()),
        }
    }
}
