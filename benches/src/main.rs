//! Semel beside its peers. Every side gets the same requests, makes each write durable before its reply, and has
//! each value that it returns checked. The sides take turns, and a ratio is always taken within one round.
//!
//! | Module | Job |
//! |---|---|
//! | `engines`, `servers`, `growth` | The three parts: what runs, and what is compared |
//! | `sides` | Semel and each peer, behind one interface |
//! | `work`, `ledger` | The requests, and what a read may return |
//! | `scores`, `plot` | Ratios with their spread, as tables and as a chart |

mod engines;
mod growth;
mod ledger;
mod plot;
mod scores;
mod servers;
mod sides;
mod work;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::Parser;

use scores::Scores;

/// The memory that each side gets for cached data.
const CACHE_BYTES: u64 = 32 << 20;

/// Run Semel beside fio, RocksDB, fjall, redb and Redis
#[derive(Parser)]
#[command(after_help = "Examples:\n  benches/run\n  benches/run --only servers --keys 200000")]
struct Args {
    /// The parts to run
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "engines,servers,growth")]
    only: Vec<Part>,
    /// Keys of 16 bytes with values of 480. Semel's image has 1.5 GiB for each 2 M
    #[arg(long, value_name = "N", default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(200_000..=100_000_000))]
    keys: u64,
    /// How often the sides take turns
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    rounds: u64,
    /// The length of each turn
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = semel_nvme_emu::text::parse_duration)]
    turn: Duration,
    /// A folder on the disk to measure. It needs 5 times the size of the data, or 17 for `growth`
    #[arg(long, default_value = "target")]
    dir: PathBuf,
    /// More options for RocksDB, such as `max_background_jobs=4;enable_pipelined_write=true`
    #[arg(long, value_name = "OPTIONS", default_value = "")]
    rocksdb: String,
    /// Also draw the ratios as an SVG chart
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    /// The FTLs and the library, beside fio, RocksDB, fjall and redb
    Engines,
    /// The server beside Redis
    Servers,
    /// Ten times the keys, and restarts after a kill
    Growth,
}

fn image_bytes(keys: u64) -> u64 {
    keys * (1536 << 20) / 2_000_000
}

fn main() -> anyhow::Result<()> {
    let (args, mut scores, mut outcome) = (Args::parse(), Scores::default(), Ok(()));
    ledger::Ledger::prove()?;
    for part in &args.only {
        let folder = tempfile::TempDir::with_prefix_in("peers-", &args.dir)
            .with_context(|| format!("cannot make a folder in {}", args.dir.display()))?;
        let run = match part {
            Part::Engines => engines::run,
            Part::Servers => servers::run,
            Part::Growth => growth::run,
        };
        outcome = outcome.and_then(|()| run(&args, folder.path(), &mut scores));
    }
    // What was measured before a failure is still worth having.
    print!("{}", scores.report());
    outcome.and_then(|()| args.plot.as_deref().map_or(Ok(()), |path| plot::draw(&scores, path)))
}
