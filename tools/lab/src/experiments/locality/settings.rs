//! What to run.

use serde::Serialize;

use crate::error::{Result, check_seconds, check_setting};

pub(super) const REPLICAS: usize = 3;
pub(super) const VALUE_BYTES: usize = 100;

/// The transactions for each user before a run is measured: with ownership, and where nothing moves.
pub(super) const LEARNING: u64 = 60;
pub(super) const WARM_UP: u64 = 2;

/// An application of section 5.8 of Katsarakis's thesis.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Workload {
    /// Payments between customers; 85% of its transactions write.
    Smallbank,
    /// A register of subscribers; 20% write.
    Tatp,
    /// Phones that use a base station, and move on to another.
    Handover,
    /// Votes for a few contestants.
    Voter,
}

impl Workload {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Smallbank => "Smallbank",
            Self::Tatp => "TATP",
            Self::Handover => "Handover",
            Self::Voter => "Voter",
        }
    }
}

/// How rows come to their shards.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Variant {
    /// Each stays where its hash puts it.
    Static,
    /// Each stays where a hash tag puts it, which is where its user starts.
    HashTags,
    /// Each starts where its hash puts it, and moves to where it is used.
    Ownership,
    /// As `HashTags`, with no remote transaction and with pipelined commits.
    Ideal,
}

/// What to run. Every workload runs at every share of remote transactions.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Settings {
    /// The applications.
    pub workloads: Vec<Workload>,
    /// The share of transactions that take their users from the whole cluster, and not from the node that runs them.
    pub remote_percent: Vec<f64>,
    /// From 2 to 16, each of three replicas.
    pub shards: usize,
    /// The users at each shard, from 10 to 100,000.
    pub users: usize,
    /// The transactions in flight at each shard.
    pub depth: usize,
    /// The length of each measured run.
    pub seconds: f64,
    /// Default 1.
    #[serde(skip)]
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            workloads: vec![Workload::Smallbank, Workload::Tatp, Workload::Handover, Workload::Voter],
            remote_percent: vec![0.0, 1.0, 5.0, 20.0, 50.0, 100.0],
            shards: 6,
            users: 500,
            depth: 64,
            seconds: 0.1,
            seed: 1,
        }
    }
}

impl Settings {
    pub(super) fn check(&self) -> Result<()> {
        let are_percents = self.remote_percent.iter().all(|percent| (0.0..=100.0).contains(percent));
        check_setting(are_percents && !self.remote_percent.is_empty(), "remote-percent", "from 0 to 100")?;
        check_setting(!self.workloads.is_empty(), "workload", "at least one")?;
        check_setting((2..=16).contains(&self.shards), "shards", "from 2 to 16")?;
        check_setting((10..=100_000).contains(&self.users), "users", "from 10 to 100000")?;
        check_setting((1..=4096).contains(&self.depth), "depth", "from 1 to 4096")?;
        check_seconds(self.seconds)
    }
}
