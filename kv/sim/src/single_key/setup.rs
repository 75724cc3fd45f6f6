//! What to run, and what comes of it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::network::Costs;

/// The length of each step of [`Outcome::timeline`].
pub const TIMELINE_STEP: Duration = Duration::from_millis(50);

/// How a shard's replicas are kept alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// The cluster's primary-backup.
    Primary,
    /// The same with reads on the backups too.
    ReadsAny,
    /// Chain replication with apportioned queries. It has one shard, and does not survive a death.
    Craq,
    /// The cluster's Hermes.
    Hermes,
}

/// A request, with the number of its key.
#[derive(Debug, Clone, Copy)]
pub enum Operation {
    /// A linearizable read.
    Get(u64),
    /// A blind write, which is durable before its reply.
    Put(u64),
}

/// The death of the first shard's primary, or of its first node if it has none.
#[derive(Debug, Clone, Copy)]
pub struct Death {
    /// How far into the measured run it comes.
    pub after: Duration,
}

/// A cluster of MFTL nodes on the `paper` drive, and its load.
#[derive(Debug, Clone, Copy)]
pub struct Setup {
    /// Its replication.
    pub protocol: Protocol,
    /// How many shards there are.
    pub shards: usize,
    /// The replicas of each.
    pub replicas: usize,
    /// The size of each node's hot cache, or 0 for none.
    pub hot_cache_bytes: usize,
    /// What the network and the CPUs cost.
    pub costs: Costs,
    /// The keys from 0 up to this are loaded, and no others may be asked for.
    pub keys: u64,
    /// The bytes in a value, at least 16.
    pub value_bytes: usize,
    /// The requests in flight, over all nodes.
    pub in_flight: usize,
    /// How long to run with one request in flight for each node, for a hot cache to find its keys.
    pub learning: Duration,
    /// How long to run at the full load after that, before measuring.
    pub warm_up: Duration,
    /// How long to measure.
    pub duration: Duration,
    /// Without one, a request that fails ends the run with its error.
    pub death: Option<Death>,
}

/// What happened while a run was measured.
#[derive(Debug, Clone, Default)]
pub struct Outcome {
    /// The latency of each get, as its client saw it.
    pub gets: Vec<Duration>,
    /// The same for the puts.
    pub puts: Vec<Duration>,
    /// The requests that got an error, or were at a node when it died.
    pub failed: u64,
    /// The gets that a hot cache answered.
    pub hot_hits: u64,
    /// The requests that ended well in each whole [`TIMELINE_STEP`].
    pub timeline: Vec<u64>,
    /// The longest time in which no request ended well.
    pub longest_stall: Duration,
    /// The CPU time of the busiest node.
    pub busiest_cpu: Duration,
    /// The requests between nodes, by kind.
    pub messages: BTreeMap<&'static str, u64>,
}
