//! `semel cluster simulate`.

use semel_sim::{self as sim, Verdict};

use super::shape::ReadsArg;
use crate::misuse::Misuse;
use crate::output;

/// The text names only this many failures.
const FAILURES_SHOWN: usize = 20;

/// Run the cluster's code through simulated faults, and check the histories
#[derive(clap::Args)]
#[command(after_help = "Example:\n  semel cluster simulate --seeds 1000 --kairos")]
pub(crate) struct Args {
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How many seeds to run
    #[arg(long, value_name = "N", default_value_t = 100)]
    seeds: u32,
    /// Give the clients caches, and add validators that die and return
    #[arg(long)]
    kairos: bool,
    /// Work on collections instead of plain keys, with the reaper running
    #[arg(long)]
    collections: bool,
    /// Meanwhile change the number of shards and remove nodes, and keep history for replicas that return
    #[arg(long)]
    reshape: bool,
    /// Which replicas answer reads; with any, each node runs a client too
    #[arg(long, value_name = "WHERE", default_value = "primary", conflicts_with = "protocol")]
    reads: ReadsArg,
    /// Run a client on each node too, and move keys to the shards that use them
    #[arg(long)]
    ownership: bool,
    /// Try single keys under this protocol instead, with clients on the nodes, and check that each is linearizable
    #[arg(long, value_name = "NAME", conflicts_with_all = ["kairos", "collections"])]
    protocol: Option<Protocol>,
    /// Plant a bug, to see it caught
    #[arg(long, value_name = "BUG")]
    plant: Option<Plant>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Protocol {
    /// Every replica reads and coordinates writes
    Hermes,
    /// Primaries and backups, with the hottest keys cached on every node
    HotCache,
    /// Primaries and backups, all of which answer reads
    ReadsAny,
}

impl Protocol {
    fn simulated(self) -> sim::Protocol {
        match self {
            Self::Hermes => sim::Protocol::Hermes,
            Self::HotCache => sim::Protocol::HotCache,
            Self::ReadsAny => sim::Protocol::ReadsAny,
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Plant {
    /// Passing validation does not count as a read
    ForgetReads,
    /// A coordinator that times out aborts, and a participant does not remember a refusal
    GuessOutcomes,
    /// A new primary neither spreads the merged records nor respects the old lease
    SkipMerge,
    /// Reads from the cache are not validated
    TrustCache,
    /// Nodes use whatever map etcd holds, even one older than their own
    TrustEtcd,
    /// A shard serves keys that it has given away (with --reshape)
    StaleRoute,
    /// A copy of a key is read though it has been invalidated (with --protocol)
    ReadInvalid,
    /// A copy of a key is read though its node's lease has run out (with --protocol)
    ReadWithoutLease,
    /// A write does not invalidate one of the copies (with --protocol)
    SkipInvalidation,
    /// A shard that has given a key away still takes it for its own (with --ownership)
    StaleOwner,
}

impl Plant {
    fn bug(self) -> sim::Plant {
        match self {
            Self::ForgetReads => sim::Plant::ForgetReadsAtValidation,
            Self::GuessOutcomes => sim::Plant::GuessOutcomes,
            Self::SkipMerge => sim::Plant::SkipMerge,
            Self::TrustCache => sim::Plant::TrustCache,
            Self::TrustEtcd => sim::Plant::TrustEtcd,
            Self::StaleRoute => sim::Plant::StaleRoute,
            Self::ReadInvalid => sim::Plant::ReadInvalid,
            Self::ReadWithoutLease => sim::Plant::ReadWithoutLease,
            Self::SkipInvalidation => sim::Plant::SkipInvalidation,
            Self::StaleOwner => sim::Plant::StaleOwner,
        }
    }
}

/// What all the runs went through.
#[derive(Default, serde::Serialize)]
struct Coverage {
    committed: u64,
    in_doubt: u64,
    failovers: u64,
    cache_hits: u64,
    local_reads: u64,
    scans: u64,
    recoveries: u64,
    repairs: u64,
    moves: u64,
    keys_moved: u64,
    removals: u64,
    resumptions: u64,
}

impl Coverage {
    fn add(&mut self, verdict: &Verdict) {
        self.committed += verdict.committed;
        self.in_doubt += verdict.in_doubt;
        self.failovers += verdict.failovers;
        self.cache_hits += verdict.cache_hits;
        self.local_reads += verdict.local_reads;
        self.scans += verdict.scans;
        self.recoveries += verdict.recoveries;
        self.repairs += verdict.repairs;
        self.moves += verdict.moves;
        self.keys_moved += verdict.keys_moved;
        self.removals += verdict.removals;
        self.resumptions += verdict.resumptions;
    }
}

#[derive(Default, serde::Serialize)]
struct Summary {
    seeds: usize,
    violations: usize,
    seconds: f64,
    coverage: Coverage,
    failures: Vec<String>,
}

impl Summary {
    fn text(&self) -> String {
        let mut text = String::new();
        for failure in self.failures.iter().take(FAILURES_SHOWN) {
            text += &format!("{failure}\n");
        }
        text += &format!("{} seeds in {:.1} s: {} violations\n", self.seeds, self.seconds, self.violations);
        let Coverage { committed, in_doubt, failovers, cache_hits, .. } = self.coverage;
        text += &format!(
            "{committed} commits, {in_doubt} in doubt, {failovers} failovers, {cache_hits} cache hits\n"
        );
        if self.coverage.local_reads > 0 {
            text += &format!("{} reads with no message\n", self.coverage.local_reads);
        }
        let Coverage { moves, removals, resumptions, .. } = self.coverage;
        if moves + removals > 0 {
            text += &format!("{moves} moves, {removals} removals, {resumptions} catch-ups without a wipe\n");
        }
        if self.coverage.keys_moved > 0 {
            text += &format!("{} keys moved\n", self.coverage.keys_moved);
        }
        text
    }
}

fn simulate(args: &Args, seed: u64) -> Verdict {
    let plant = args.plant.map(Plant::bug);
    let Args { kairos, collections, reshape, ownership, .. } = *args;
    let reads = args.reads.into();
    let outcome = std::panic::catch_unwind(|| match args.protocol.map(Protocol::simulated) {
        Some(protocol) => sim::RegisterTrial { protocol, ownership, reshape, plant }.run(seed),
        None => sim::Trial { kairos, collections, reshape, reads, ownership, plant }.run(seed),
    });
    outcome.unwrap_or_else(|_| Verdict { violation: Some("the code panicked".into()), ..Verdict::default() })
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    if args.ownership && matches!(args.protocol, Some(Protocol::Hermes)) {
        return Err(Misuse("--ownership does not go with Hermes".into()).into());
    }
    let start = std::time::Instant::now();
    let seeds: Vec<_> = (0..args.seeds).map(|step| args.seed.wrapping_add(step.into())).collect();
    let verdicts = semel_lab::parallel_map(&seeds, &output::Bar::default(), |&seed| simulate(args, seed));

    let mut summary =
        Summary { seeds: seeds.len(), seconds: start.elapsed().as_secs_f64(), ..Summary::default() };
    for (seed, verdict) in seeds.iter().zip(&verdicts) {
        summary.coverage.add(verdict);
        if let Some(violation) = &verdict.violation {
            summary.violations += 1;
            summary.failures.push(format!("seed {seed}: {violation}"));
        }
    }
    if args.json {
        output::print_json(&summary)?;
    } else {
        output::print(&summary.text())?;
    }
    if let Some(failure) = summary.failures.first() {
        anyhow::bail!("{failure}; replay it with --seed and --seeds 1");
    }
    Ok(())
}
