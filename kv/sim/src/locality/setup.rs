//! What to run, and what comes of it.

use std::collections::BTreeMap;
use std::time::Duration;

use rand_pcg::Pcg64Mcg;

use crate::network::Costs;

/// One row of an application, which is one key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row {
    /// The shard at which it is used, at first.
    pub shard: usize,
    /// The name of its table.
    pub table: &'static str,
    /// Its number among that shard's rows of the table.
    pub number: usize,
}

/// A transaction. It names no row twice.
#[derive(Debug, Clone, Default)]
pub struct Txn {
    /// The rows that it only reads.
    pub reads: Vec<Row>,
    /// Those that it reads and writes.
    pub updates: Vec<Row>,
}

/// A source of transactions.
pub trait Application {
    /// All that there are.
    fn rows(&self) -> Vec<Row>;

    /// The next transaction that arrives at a shard.
    fn next(&mut self, shard: usize, rng: &mut Pcg64Mcg) -> Txn;
}

/// A cluster of MFTL nodes on the `paper` drive, and its load.
#[derive(Debug, Clone, Copy)]
pub struct Setup {
    /// How many shards there are.
    pub shards: usize,
    /// The replicas of each.
    pub replicas: usize,
    /// Whether a hash tag starts each row on the shard at which it is used. Otherwise its hash places it.
    pub is_placed: bool,
    /// Whether keys move to where they are used.
    pub ownership: bool,
    /// What the network and the CPUs cost.
    pub costs: Costs,
    /// The bytes in a row, at least 8.
    pub value_bytes: usize,
    /// The transactions in flight at each shard.
    pub depth: usize,
    /// How many transactions to run before measuring.
    pub warm_up: u64,
    /// How long to measure.
    pub duration: Duration,
}

/// What happened while a run was measured.
#[derive(Debug, Clone, Default)]
pub struct Outcome {
    /// The latency of each transaction, as its user saw it.
    pub latencies: Vec<Duration>,
    /// The commits that wrote, and that involved one shard.
    pub single_shard_commits: u64,
    /// Those that involved several.
    pub multi_shard_commits: u64,
    /// The keys that changed hands.
    pub keys_moved: u64,
    /// The CPU time of the busiest node.
    pub busiest_cpu: Duration,
    /// The requests between nodes, by kind.
    pub messages: BTreeMap<&'static str, u64>,
}
