//! The flags, and the sizes that every side shares.

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;

/// The memory that each side gets for cached data.
pub(crate) const CACHE_BYTES: u64 = 32 << 20;

/// Run Semel beside fio, RocksDB, fjall, redb, Redis and etcd
#[derive(Parser)]
#[command(after_help = "Examples:\n  benches/run\n  benches/run --only servers --keys 200000")]
pub(crate) struct Args {
    /// The parts to run
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "engines,ranges,servers,growth,cluster"
    )]
    pub(crate) only: Vec<Part>,
    /// Keys of 16 bytes with values of 480. Semel's image has 1.5 GiB for each 2 M
    #[arg(long, value_name = "N", default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(200_000..=100_000_000))]
    pub(crate) keys: u64,
    /// How often the sides take turns
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=100))]
    pub(crate) rounds: u64,
    /// The length of each turn
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = semel_nvme_emu::text::parse_duration)]
    pub(crate) turn: Duration,
    /// The elements of each collection in `large`
    #[arg(long, value_name = "N", default_value_t = 10_000_000, value_parser = clap::value_parser!(u64).range(10_000..=100_000_000))]
    pub(crate) elements: u64,
    /// How long `queue` runs
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = semel_nvme_emu::text::parse_duration)]
    pub(crate) soak: Duration,
    /// The jobs of each turn in `bullmq`
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(100..=1_000_000))]
    pub(crate) jobs: u64,
    /// A folder on the disk to measure. It needs 5 times the size of the data, or 17 for `growth`
    #[arg(long, default_value = "target")]
    pub(crate) dir: PathBuf,
    /// More options for RocksDB, such as `max_background_jobs=4;enable_pipelined_write=true`
    #[arg(long, value_name = "OPTIONS", default_value = "")]
    pub(crate) rocksdb: String,
    /// Also draw the ratios as an SVG chart
    #[arg(long, value_name = "FILE")]
    pub(crate) plot: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Part {
    /// The FTLs and the library, beside fio, RocksDB, fjall and redb
    Engines,
    /// Ranges of a tree (YCSB E), beside RocksDB, fjall and redb
    Ranges,
    /// The server beside Redis
    Servers,
    /// Collections beside Redis, with every client on one key
    HotKey,
    /// Uncached reads of large collections beside small ones
    Large,
    /// A queue over a long time
    Queue,
    /// BullMQ's jobs a second, beside Redis
    Bullmq,
    /// Ten times the keys, and restarts after a kill
    Growth,
    /// A replicated shard beside etcd, and transactions across shards beside the release
    Cluster,
    /// A shard with the hot cache beside one without
    HotCache,
    /// Two partitions and two threads beside one
    Cores,
}

/// The size of Semel's image for so many keys.
pub(crate) fn image_bytes(keys: u64) -> u64 {
    keys * (1536 << 20) / 2_000_000
}
