//! The figures of one run.

use std::collections::BTreeMap;

use serde::Serialize;

use super::settings::{Variant, Workload};

/// What tells one run from the others.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Parameters {
    /// The application.
    pub workload: Workload,
    /// How rows come to their shards.
    pub variant: Variant,
    /// The share of transactions that take their users from the whole cluster.
    pub remote_percent: f64,
}

/// One run.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// Which it was.
    #[serde(flatten)]
    pub parameters: Parameters,
    /// The transactions a second.
    pub ops_per_sec: f64,
    /// That over static sharding's.
    pub speedup: Option<f64>,
    /// From a user's request to its reply, with every retry.
    pub mean_latency_us: f64,
    /// The 99th percentile of the same.
    pub p99_latency_us: f64,
    /// The share of the commits that wrote which involved one shard.
    pub single_shard_percent: f64,
    /// The keys that changed hands in each second.
    pub moves_per_sec: f64,
    /// The use of the busiest node's CPU. Near 100, that node bounds the rate.
    pub busiest_cpu_percent: f64,
    /// The requests between nodes for each transaction.
    pub messages_per_op: f64,
    /// The same by kind.
    pub messages_by_kind: BTreeMap<&'static str, f64>,
}

/// The rate of the run with these parameters, if it was made.
pub(super) fn rate(rows: &[Row], parameters: Parameters) -> Option<f64> {
    rows.iter().find(|row| row.parameters == parameters).map(|row| row.ops_per_sec)
}
