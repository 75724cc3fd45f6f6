//! `semel torture`.

use anyhow::bail;
use clap::ValueEnum;
use semel_ftl::{FtlKind, GcPolicy, PlantedBug};
use semel_lab::torture::{self, BufferKind, Coverage, Failure, PlantedFault, Results, Settings};
use serde_json::{Value, json};

use crate::misuse::Misuse;
use crate::output;

/// Cut the power and inject flash faults, and check every FTL against a model
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  semel torture --seconds 60\n  semel torture --ftl skimpy --seed 1234 --seeds 1"
)]
pub(crate) struct Args {
    /// The FTLs, which take turns [default: mftl,skimpy,vftl, and without partitions sftl]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    ftl: Vec<FtlKind>,
    /// How GC chooses its victims: greedy, cost-benefit or fifo
    #[arg(long, value_name = "POLICY", default_value_t)]
    gc: GcPolicy,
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
    /// Give the drives a write buffer, with planes, read-first scheduling and suspension
    #[arg(long, value_name = "KIND")]
    write_buffer: Option<Buffer>,
    /// Run transactions on collections, and the reaper, on the key-value FTLs
    #[arg(long)]
    collections: bool,
    /// Divide each drive into this many partitions, and run transactions across them
    #[arg(long, value_name = "N", default_value_t = 1)]
    partitions: u32,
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
    SkipFlush,
    KeepTornCommit,
    IgnoreDependency,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Buffer {
    Volatile,
    Protected,
}

impl Buffer {
    fn kind(self) -> BufferKind {
        match self {
            Self::Volatile => BufferKind::Volatile,
            Self::Protected => BufferKind::Protected,
        }
    }
}

impl Plant {
    fn plant(self, settings: &mut Settings) {
        match self {
            Self::AckBeforeFlush => settings.planted = Some(PlantedBug::AckBeforeFlush),
            Self::EraseBeforeDurable => settings.planted = Some(PlantedBug::EraseBeforeMoveIsDurable),
            Self::DropTombstoneEarly => settings.planted = Some(PlantedBug::DropTombstoneEarly),
            Self::SkipFlush => settings.planted = Some(PlantedBug::SkipFlush),
            Self::KeepTornCommit => settings.planted_fault = Some(PlantedFault::KeepTornCommit),
            Self::IgnoreDependency => settings.planted_fault = Some(PlantedFault::IgnoreDependency),
        }
    }
}

impl Args {
    fn ftls(&self) -> Vec<FtlKind> {
        if !self.ftl.is_empty() {
            return self.ftl.clone();
        }
        let mut all = Settings::default().ftls;
        all.retain(|ftl| self.partitions == 1 || !ftl.stores_blocks());
        all
    }
}

fn replay_command(args: &Args, failure: &Failure) -> String {
    let mut command = format!("semel torture --ftl {} --seed {} --seeds 1", failure.ftl, failure.seed);
    if args.gc != GcPolicy::GREEDY {
        command += &format!(" --gc {}", args.gc);
    }
    if let Some(kind) = args.write_buffer.and_then(|buffer| buffer.to_possible_value()) {
        command += &format!(" --write-buffer {}", kind.get_name());
    }
    if args.collections {
        command += " --collections";
    }
    if args.partitions > 1 {
        command += &format!(" --partitions {}", args.partitions);
    }
    if let Some(bug) = args.plant.and_then(|plant| plant.to_possible_value()) {
        command += &format!(" --plant {}", bug.get_name());
    }
    command
}

fn to_json(args: &Args, results: &Results) -> Value {
    let mut failures = Vec::new();
    for failure in &results.failures {
        let mut object = json!(failure);
        object["replay"] = replay_command(args, failure).into();
        failures.push(object);
    }
    json!({
        "cuts": results.coverage.cuts,
        "violations": failures.len(),
        "seconds": results.seconds,
        "seed": args.seed,
        "ftl": args.ftls(),
        "coverage": results.coverage,
        "failures": failures,
    })
}

fn to_text(args: &Args, results: &Results) -> String {
    let mut text = String::new();
    for failure in &results.failures {
        text += &format!("violation on {}: {}\n", failure.ftl, failure.message);
        text += &format!("  replay: {}\n", replay_command(args, failure));
    }
    let Coverage { seeds, cuts, cuts_in_recovery, .. } = results.coverage;
    let seconds = results.seconds;
    let rate = cuts as f64 / seconds;
    let violations = results.failures.len();
    text += &format!(
        "{cuts} cuts ({cuts_in_recovery} during recovery) over {seeds} seeds in {seconds:.1} s, \
         {rate:.0} a second: {violations} violations\n"
    );
    let Coverage { writes, reads, collections, bad_chunks, corrupt_reads, full_writes, worn_out, .. } =
        results.coverage;
    text += &format!(
        "{writes} writes, {reads} reads, {collections} collections, {bad_chunks} bad chunks, \
         {corrupt_reads} reads refused as corrupt, {full_writes} writes refused as full, \
         {worn_out} drives worn out\n"
    );
    if args.partitions > 1 {
        text += &format!("{} cuts tore a transaction between partitions\n", results.coverage.torn_commits);
    }
    text
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let mut settings = Settings::default();
    settings.ftls = args.ftls();
    settings.seed = args.seed;
    settings.seconds = args.seconds;
    settings.seeds = args.seeds;
    settings.cuts = args.cuts;
    settings.threads = args.threads;
    settings.gc = args.gc;
    settings.partitions = args.partitions;
    if let Some(plant) = args.plant {
        plant.plant(&mut settings);
    }
    if settings.planted_fault.is_some() && args.partitions == 1 {
        bail!(Misuse("that bug is in a store of several partitions; add --partitions".into()));
    }
    settings.write_buffer = args.write_buffer.map(Buffer::kind);
    settings.collections = args.collections;
    let results = torture::run(&settings, &output::Bar::default())?;
    if args.json {
        output::print_json(&to_json(args, &results))?;
    } else {
        output::print(&to_text(args, &results))?;
    }
    if let Some(failure) = results.failures.first() {
        bail!("seed {} breaks {}", failure.seed, failure.ftl);
    }
    Ok(())
}
