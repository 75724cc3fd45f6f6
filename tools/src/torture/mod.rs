//! `semel torture`: the real FTLs on small emulated drives, under power cuts and flash faults, against a
//! model. Each seed is the life of one drive, and replays exactly.

mod drive;
mod life;
mod model;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use semel_ftl::{FtlKind, PlantedBug};
use serde_json::json;

use crate::output;

/// Cut the power and inject flash faults, and check every FTL against a model
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  semel torture --seconds 60\n  semel torture --ftl skimpy --seed 1234 --seeds 1"
)]
pub(crate) struct Args {
    /// The FTLs, which take turns
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "mftl,skimpy,vftl,sftl")]
    ftl: Vec<FtlKind>,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Stop after this long [default: 10, without another limit]
    #[arg(long, value_name = "N")]
    seconds: Option<f64>,
    /// Stop after this many seeds
    #[arg(long, value_name = "N")]
    seeds: Option<u64>,
    /// Stop after this many power cuts
    #[arg(long, value_name = "N")]
    cuts: Option<u64>,
    /// Seeds to run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<std::num::NonZeroUsize>,
    /// Plant a bug, to see it caught
    #[arg(long, value_name = "BUG")]
    plant: Option<Plant>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Plant {
    AckBeforeFlush,
    EraseBeforeDurable,
    DropTombstoneEarly,
}

/// What the lives so far have been through.
#[derive(Debug, Clone, Copy, Default, serde::Serialize)]
struct Tally {
    seeds: u64,
    cuts: u64,
    cuts_in_recovery: u64,
    writes: u64,
    reads: u64,
    collections: u64,
    bad_chunks: u64,
    corrupt_reads: u64,
    full_writes: u64,
    worn_out: u64,
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.seeds += other.seeds;
        self.cuts += other.cuts;
        self.cuts_in_recovery += other.cuts_in_recovery;
        self.writes += other.writes;
        self.reads += other.reads;
        self.collections += other.collections;
        self.bad_chunks += other.bad_chunks;
        self.corrupt_reads += other.corrupt_reads;
        self.full_writes += other.full_writes;
        self.worn_out += other.worn_out;
    }
}

#[derive(serde::Serialize)]
struct Failure {
    ftl: FtlKind,
    seed: u64,
    message: String,
    replay: String,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let seconds =
        args.seconds.unwrap_or(if args.seeds.or(args.cuts).is_some() { f64::INFINITY } else { 10.0 });
    let planted = args.plant.map(|plant| match plant {
        Plant::AckBeforeFlush => PlantedBug::AckBeforeFlush,
        Plant::EraseBeforeDurable => PlantedBug::EraseBeforeMoveIsDurable,
        Plant::DropTombstoneEarly => PlantedBug::DropTombstoneEarly,
    });
    let plant_flag = args
        .plant
        .as_ref()
        .and_then(clap::ValueEnum::to_possible_value)
        .map(|bug| format!(" --plant {}", bug.get_name()))
        .unwrap_or_default();
    let (start, next, bar) =
        (Instant::now(), AtomicU64::new(0), output::progress(args.cuts).with_message("cuts"));
    let results = Mutex::new((Tally::default(), Vec::new()));
    let work = || {
        loop {
            let turn = next.fetch_add(1, Relaxed);
            let (seed, ftl) = (args.seed.wrapping_add(turn), args.ftl[turn as usize % args.ftl.len()]);
            if args.seeds.is_some_and(|seeds| turn >= seeds)
                || (turn > 0 && start.elapsed().as_secs_f64() >= seconds)
            {
                return;
            }
            let outcome = std::panic::catch_unwind(|| life::run(ftl, seed, planted));
            let (tally, violation) =
                outcome.unwrap_or_else(|_| (Tally::default(), Some("the code panicked".into())));
            let Ok(mut results) = results.lock() else { return };
            results.0.add(&tally);
            results.1.extend(violation.map(|message| Failure {
                ftl,
                seed,
                message,
                replay: format!("semel torture --ftl {ftl} --seed {seed} --seeds 1{plant_flag}"),
            }));
            bar.set_position(results.0.cuts);
            if !results.1.is_empty() || args.cuts.is_some_and(|cuts| results.0.cuts >= cuts) {
                return;
            }
        }
    };
    let threads = args.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    drop(bar);
    let ((tally, failures), seconds) = (
        results.into_inner().map_err(|_| anyhow::anyhow!("a thread panicked"))?,
        start.elapsed().as_secs_f64(),
    );
    if args.json {
        output::print_json(
            &json!({ "cuts": tally.cuts, "violations": failures.len(), "seconds": seconds, "seed": args.seed, "ftl": args.ftl, "coverage": tally, "failures": failures }),
        )?;
    } else {
        let lines: String = failures
            .iter()
            .map(|failure| {
                format!("violation on {}: {}\n  replay: {}\n", failure.ftl, failure.message, failure.replay)
            })
            .collect();
        let Tally {
            seeds,
            cuts,
            cuts_in_recovery,
            writes,
            reads,
            collections,
            bad_chunks,
            corrupt_reads,
            full_writes,
            worn_out,
        } = tally;
        output::print(&format!(
            "{lines}{cuts} cuts ({cuts_in_recovery} during recovery) over {seeds} seeds in {seconds:.1} s, {:.0} a second: {} violations\n\
             {writes} writes, {reads} reads, {collections} collections, {bad_chunks} bad chunks, {corrupt_reads} reads refused as corrupt, \
             {full_writes} writes refused as full, {worn_out} drives worn out\n",
            cuts as f64 / seconds,
            failures.len(),
        ))?;
    }
    failures
        .first()
        .map_or(Ok(()), |failure| Err(anyhow::anyhow!("seed {} breaks {}", failure.seed, failure.ftl)))
}
