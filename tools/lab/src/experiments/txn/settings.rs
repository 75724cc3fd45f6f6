//! Which experiment to run.

use crate::experiments::simulated::Costs;

/// Assumed, and not fitted: a fast datacentre network, and a few microseconds a message.
pub(crate) const COSTS: Costs = Costs { one_way_us: 50.0, message_us: 8.0, key_us: 1.0 };

/// An experiment on transactions. The figures and tables named are the thesis's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Experiment {
    /// One version against many (figure 3.5).
    Versions,
    /// NTP's skew against PTP's (figure 3.6).
    Skew,
    /// Remote against local validation (figure 3.7).
    Local,
    /// Centiman's local validation against Milana's (figure 3.8).
    Centiman,
    /// Single gets and puts on three replicated shards (table 3.2).
    Distributed,
    /// Transactions on each FTL (figure 5.7).
    Ftls,
    /// From 1 shard to 32, on uniform keys.
    Scale,
}

/// Which experiment to run, and at what size.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Default [`Experiment::Versions`].
    pub experiment: Experiment,
    /// From 100 to 20 million. Default 100,000.
    pub keys: u64,
    /// The length of each measured run. Default 0.3.
    pub seconds: f64,
    /// Default 1.
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { experiment: Experiment::Versions, keys: 100_000, seconds: 0.3, seed: 1 }
    }
}
