//! The figures of one run.

use std::collections::BTreeMap;

use serde::Serialize;

use super::settings::{Settings, Variant};

/// What tells one run of an experiment from the others.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Parameters {
    /// The design that ran.
    pub variant: Variant,
    /// The share of requests that are puts.
    pub write_percent: f64,
    /// The skew of the keys.
    pub zipf: f64,
    /// The replicas of a shard.
    pub replicas: usize,
    /// The requests in flight for each node.
    pub depth: usize,
    /// The size of each node's hot cache, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hot_cache_bytes: Option<u64>,
    /// Whether a node dies during the run.
    pub node_dies: bool,
}

impl Parameters {
    /// The run that has the first value of every list.
    pub(super) fn centre(settings: &Settings, variant: Variant) -> Self {
        let centre = Self {
            variant,
            write_percent: settings.write_percent[0],
            zipf: settings.zipf[0],
            replicas: settings.replicas[0],
            depth: settings.depth[0],
            hot_cache_bytes: None,
            node_dies: false,
        };
        centre.with_hot_cache(settings.hot_cache_bytes.first().copied())
    }

    /// The same with another size of hot cache, if the variant has one.
    pub(super) fn with_hot_cache(self, bytes: Option<u64>) -> Self {
        Self { hot_cache_bytes: bytes.filter(|_| self.variant == Variant::HotCache), ..self }
    }
}

/// What a node's death did.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// How far into the run the node died.
    pub at_seconds: f64,
    /// The longest time in which no request succeeded.
    pub stall_ms: f64,
    /// The requests that got an error, or were at the node when it died.
    pub failed_requests: u64,
    /// The length of each step of the timeline.
    pub step_seconds: f64,
    /// The requests a second in each step.
    pub timeline: Vec<f64>,
}

/// One run.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// Which it was.
    #[serde(flatten)]
    pub parameters: Parameters,
    /// The number of shards.
    pub shards: usize,
    /// The requests a second that succeeded.
    pub ops_per_sec: f64,
    /// That over the baseline's, which is `primary` or `none`.
    pub speedup: Option<f64>,
    /// From a client's request to its reply.
    pub mean_latency_us: f64,
    /// The 99th percentile of the same.
    pub p99_latency_us: f64,
    /// The mean for gets, if there were any.
    pub get_mean_us: Option<f64>,
    /// The mean for puts, if there were any.
    pub put_mean_us: Option<f64>,
    /// The share of gets that a hot cache answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hit_percent: Option<f64>,
    /// The use of the busiest node's CPU. Near 100, that node bounds the rate.
    pub busiest_cpu_percent: f64,
    /// The requests between nodes for each request of a client.
    pub messages_per_op: f64,
    /// The same by kind.
    pub messages_by_kind: BTreeMap<&'static str, f64>,
    /// In a run through a node's death, what that did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Failure>,
}
