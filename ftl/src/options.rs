//! What is chosen when formatting, and what when mounting.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{FtlKind, GcPolicy, PlantedBug};

/// The most logs that a device can be divided into.
pub const MAX_PARTITIONS: u32 = 64;
pub(crate) const DEFAULT_SPARE_PERCENT: u8 = 10;

/// SkimpyFTL's trade of memory against flash reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SkimpyOptions {
    /// The mean number of keys in a bucket, from 1 to 16. Default 5.
    pub keys_per_bucket: u8,
    /// The share of keys whose location is cached, in percent. Default 10.
    pub cache_percent: u8,
    /// Whether to spend about a byte a key on a filter for absent keys. Default true.
    pub filter: bool,
    /// The thesis's design alone, with a fixed table sized for this many keys: no packing outside GC, no
    /// bound on chains, no filter and no growth.
    pub thesis_keys: Option<u64>,
}

impl Default for SkimpyOptions {
    fn default() -> Self {
        Self { keys_per_bucket: 5, cache_percent: 10, filter: true, thesis_keys: None }
    }
}

/// How to format a device. It is stored there.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Format {
    /// The FTL.
    pub kind: FtlKind,
    /// Used if that is SkimpyFTL. The size of the cache is also that of DFTL's.
    pub skimpy: SkimpyOptions,
    /// The image's id, which salts its checksums and seeds its hash. Random unless set.
    pub id: Option<u64>,
    /// The share of its segments that each layer keeps free of live data, from 0 to 50 percent. Default 10. A
    /// few segments stay spare whatever this says.
    #[serde(skip, default = "default_spare_percent")]
    pub spare_percent: u8,
    /// Makes stripes as wide as leaves this many segments, and at least 16. Few segments reach more dies of a
    /// small device, and hold less. By default capacity comes first. Only the resulting layout is stored.
    #[serde(skip)]
    pub least_segments: Option<u32>,
    /// Into how many independent logs a key-value device is divided, up to [`MAX_PARTITIONS`]. Default 1. Each is
    /// mounted on one of the device's [`shares`](crate::shares).
    #[serde(skip, default = "one_partition")]
    pub partitions: u32,
}

fn one_partition() -> u32 {
    1
}

fn default_spare_percent() -> u8 {
    DEFAULT_SPARE_PERCENT
}

impl Default for Format {
    fn default() -> Self {
        Self {
            kind: FtlKind::default(),
            skimpy: SkimpyOptions::default(),
            id: None,
            spare_percent: DEFAULT_SPARE_PERCENT,
            least_segments: None,
            partitions: 1,
        }
    }
}

impl Format {
    /// The defaults for `kind`.
    pub fn new(kind: FtlKind) -> Self {
        Self { kind, ..Self::default() }
    }

    /// Fixes the image's id, so that a simulation repeats.
    #[must_use]
    pub fn seeded(self, seed: u64) -> Self {
        Self { id: Some(seed), ..self }
    }
}

/// How to mount a device.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// Memory for cached records. Default 64 MiB.
    pub cache_bytes: u64,
    /// How long a partly filled page waits for more records. Default zero: it goes as soon as the device
    /// has finished the last commit.
    pub pack_delay: Duration,
    /// How GC chooses its victims. Default: greedily.
    pub gc: GcPolicy,
    /// Changes nothing on the device.
    pub read_only: bool,
    /// Answers reads from what is left even if records of unknown keys were lost, so an answer may be stale.
    /// With `read_only`, a page that the host fails to read counts as damaged, and is no error.
    pub salvage: bool,
    /// Sorts keys into groups for counting, and leaves some out of every count. Default: all are in the first group.
    pub key_group: Option<crate::KeyGroup>,
    /// A file of the host in which a clean close of a key-value FTL saves the index, so that the next mount for writing
    /// need not rebuild it. That mount must have the same `key_group`. It removes the file, and does without one that
    /// is missing, damaged or out of date. Default: none.
    pub checkpoint: Option<PathBuf>,
    /// With fewer keys than this a mount is quick anyway, and no checkpoint is saved. Default 100,000.
    pub checkpoint_min_keys: u64,
    /// A bug to plant, for testing a checker. Never set it on data that matters.
    pub planted: Option<PlantedBug>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_bytes: 64 << 20,
            pack_delay: Duration::ZERO,
            gc: GcPolicy::GREEDY,
            read_only: false,
            salvage: false,
            key_group: None,
            checkpoint: None,
            checkpoint_min_keys: 100_000,
            planted: None,
        }
    }
}

impl Options {
    /// The same options with another size of cache.
    #[must_use]
    pub fn with_cache(self, cache_bytes: u64) -> Self {
        Self { cache_bytes, ..self }
    }

    /// Options for looking at a device: read-only, with no cache.
    pub fn inspect() -> Self {
        Self { read_only: true, cache_bytes: 0, ..Self::default() }
    }
}
