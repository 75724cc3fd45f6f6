//! Runs of the real cluster code in simulation. Only this file and `replication::runs` name the simulator.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use semel_ftl::{FtlKind, Timestamp};
use semel_sim::{Behaviour, Experiment, Measured, Style};
pub(super) use semel_sim::{Costs, Policy};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::parallel::parallel_map;
use crate::progress::Progress;
use crate::workload::transactions::{TxnGenerator, TxnMix};

/// How a transaction that only reads is validated.
#[derive(Debug, Clone, Copy)]
pub(super) enum Validation {
    /// Milana's way, at the client.
    Local,
    Remote,
    /// The store keeps one version of each key.
    SingleVersion,
    Centiman,
}

/// A cluster and its load. It is plain data, so the cluster can be built on the thread that runs it.
#[derive(Clone, Copy)]
pub(super) struct Simulation {
    pub(super) shards: usize,
    pub(super) replicas: usize,
    /// `None` is DRAM.
    pub(super) ftl: Option<FtlKind>,
    /// Kairos's sharded validators.
    pub(super) validators: usize,
    pub(super) costs: Costs,
    /// Each client has its own clock and cache.
    pub(super) clients: usize,
    pub(super) in_flight_per_client: usize,
    /// Transactions a second that arrive at random. Without it, each starts when another ends.
    pub(super) offered_per_sec: Option<f64>,
    /// The mean difference between two clients' clocks.
    pub(super) skew: Duration,
    pub(super) validation: Validation,
    pub(super) abort_if_early: bool,
    pub(super) cache: Option<Policy>,
    pub(super) cache_bytes: usize,
    /// Clients cache only this many of the most popular keys. Without it, they find the hot keys themselves.
    pub(super) known_hot_keys: Option<u64>,
    /// How old a snapshot a read-only transaction may use.
    pub(super) staleness: Option<Duration>,
    pub(super) mix: TxnMix,
    /// The keys that transactions choose among, and how many of the most popular hold a value at the start.
    pub(super) keys: u64,
    pub(super) loaded_keys: u64,
    pub(super) value_bytes: usize,
    pub(super) warm_up: Duration,
    pub(super) duration: Duration,
}

/// The figures of one run of a simulated cluster.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct TxnFigures {
    /// Commits a second.
    pub txn_per_sec: f64,
    /// The share of attempts that aborted.
    pub abort_percent: f64,
    /// The share that committed.
    pub commit_percent: f64,
    /// From a transaction's first attempt to its commit.
    pub mean_latency_us: f64,
    /// The same for those that only read.
    pub read_latency_us: f64,
    /// The same for those that write.
    pub write_latency_us: f64,
    /// The share of read-only attempts that sent no validation.
    pub local_percent: f64,
    /// The share of reads that a cache answered with the latest acknowledged value.
    pub fresh_hit_percent: f64,
    /// The share that it answered with an older one.
    pub stale_hit_percent: f64,
    /// The use of the busiest server's CPU. Near 100, that server bounds the rate.
    pub busiest_cpu_percent: f64,
    /// Requests of each kind for each commit.
    pub messages_per_txn: BTreeMap<&'static str, f64>,
    /// The store, its data and the length of the run, in words.
    pub setup: String,
}

impl TxnFigures {
    fn new(measured: Measured, setup: String) -> Self {
        Self {
            setup,
            busiest_cpu_percent: measured.busiest_cpu_percent,
            txn_per_sec: measured.txn_per_sec,
            abort_percent: measured.abort_percent,
            commit_percent: 100.0 - measured.abort_percent,
            mean_latency_us: measured.mean_latency_us,
            read_latency_us: measured.read_latency_us,
            write_latency_us: measured.write_latency_us,
            local_percent: measured.local_percent,
            fresh_hit_percent: measured.fresh_hit_percent,
            stale_hit_percent: measured.stale_hit_percent,
            messages_per_txn: measured.messages_per_txn,
        }
    }
}

impl Simulation {
    /// The conditions that a reader needs beside the figures.
    fn setup(&self) -> String {
        let store = self.ftl.map_or("DRAM".into(), |ftl| format!("{ftl} on the paper drive"));
        let loaded = match self.loaded_keys {
            all if all == self.keys => format!("{all} keys, all loaded"),
            some => format!("{} keys, of which only the {some} most popular are loaded", self.keys),
        };
        format!(
            "{store}; {loaded}, with values of {} bytes; {} ms measured after {} ms of warm-up",
            self.value_bytes,
            self.duration.as_millis(),
            self.warm_up.as_millis()
        )
    }

    fn experiment(&self, generator: &TxnGenerator) -> Experiment {
        let validation = match self.validation {
            Validation::Local => semel_sim::Validation::Local,
            Validation::Remote => semel_sim::Validation::Remote,
            Validation::SingleVersion => semel_sim::Validation::SingleVersion,
            Validation::Centiman => semel_sim::Validation::Centiman(Rc::new(Timestamp(1).into())),
        };
        let cache = self.cache.map(|policy| (policy, self.cache_bytes));
        Experiment {
            shards: self.shards,
            replicas: self.replicas,
            ftl: self.ftl,
            validators: self.validators,
            clients: self.clients,
            depth: self.in_flight_per_client,
            offered: self.offered_per_sec,
            skew: self.skew,
            behaviour: Behaviour { cache, validation, abort_if_early: self.abort_if_early, hot_keys: None },
            style: self.staleness.map_or(Style::Fresh, Style::Within),
            loaded_keys: generator.most_popular(self.loaded_keys).collect(),
            hot_keys: self.known_hot_keys.map(|count| generator.most_popular(count).collect()),
            value_bytes: self.value_bytes,
            warm_up: self.warm_up,
            duration: self.duration,
            ..Experiment::new(self.costs)
        }
    }

    fn run(&self, seed: u64) -> Result<TxnFigures> {
        let generator = TxnGenerator::new(self.mix, self.keys)?;
        let measured = self.experiment(&generator).run(seed, move |rng| {
            let keys = generator.draw(rng);
            semel_sim::Shape { reads: keys.reads, writes: keys.writes }
        });
        let measured = measured.map_err(|error| Error::Simulation(error.into()))?;
        Ok(TxnFigures::new(measured, self.setup()))
    }
}

/// Runs the simulations on every core, and returns their figures in order.
pub(super) fn run_all(
    simulations: &[Simulation],
    seed: u64,
    progress: &dyn Progress,
) -> Result<Vec<TxnFigures>> {
    parallel_map(simulations, progress, |simulation| simulation.run(seed)).into_iter().collect()
}

/// What a reader must know of figures simulated with these costs.
pub(super) fn cost_note(Costs { one_way_us, message_us, key_us }: Costs) -> String {
    format!(
        "Simulated: the real cluster code on a virtual clock. A message takes {one_way_us} µs one way. \
         Each server has one CPU, and spends {message_us} µs on a request that it answers or sends, \
         and {key_us} µs on each key that it is sent. Clients' CPUs are free."
    )
}

/// The set-ups of some runs, each once.
pub(super) fn setup_note<'a>(runs: impl Iterator<Item = &'a TxnFigures>) -> String {
    let mut setups: Vec<&str> = Vec::new();
    for run in runs {
        if !setups.contains(&run.setup.as_str()) {
            setups.push(&run.setup);
        }
    }
    format!("Set-up: {}.", setups.join(". Or: "))
}

/// To four decimals, and 0 if `whole` is.
pub(crate) fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { (1e4 * part / whole).round() / 1e4 } else { 0.0 }
}
