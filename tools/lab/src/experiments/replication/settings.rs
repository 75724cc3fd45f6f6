//! Which experiment to run, and over what.

use serde::Serialize;

use crate::error::{Result, check_seconds, check_setting};

/// The nodes of the experiment on the hot cache, as in the thesis.
pub(super) const HOT_CACHE_NODES: usize = 9;
pub(super) const VALUE_BYTES: usize = 480;

/// An experiment of Katsarakis's thesis.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Experiment {
    /// Hermes against primary-backup and CRAQ, on one shard (section 4.5).
    Hermes,
    /// Nine nodes with the hot cache and without (section 3.8).
    HotCache,
    /// One shard with reads on its backups and without (section 5.5).
    Reads,
}

/// A design that runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Variant {
    /// Primary-backup.
    Primary,
    /// CRAQ, which exists only in the simulator.
    Craq,
    /// Hermes.
    Hermes,
    /// Primary-backup, as the hot cache's baseline.
    None,
    /// Primary-backup with the hot cache.
    HotCache,
    /// Primary-backup whose backups read too.
    ReadsAny,
}

impl Experiment {
    /// Its baseline comes first.
    pub(super) fn variants(self) -> &'static [Variant] {
        match self {
            Self::Hermes => &[Variant::Primary, Variant::Hermes, Variant::Craq],
            Self::HotCache => &[Variant::None, Variant::HotCache],
            Self::Reads => &[Variant::Primary, Variant::ReadsAny],
        }
    }
}

/// Which experiment to run, and over what. Each list is swept with the others at their first values.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Settings {
    /// The experiment.
    pub experiment: Experiment,
    /// The share of requests that are puts.
    pub write_percent: Vec<f64>,
    /// The skew of the keys. 0 is uniform.
    pub zipf: Vec<f64>,
    /// The replicas of a shard: odd and up to 9. With the hot cache they divide the nine nodes into shards.
    pub replicas: Vec<usize>,
    /// The requests in flight for each node.
    pub depth: Vec<usize>,
    /// The size of each node's hot cache. Only [`Experiment::HotCache`] has any.
    pub hot_cache_bytes: Vec<u64>,
    /// From 100 to a million.
    pub keys: u64,
    /// The length of each measured run.
    pub seconds: f64,
    /// Whether to add runs through a node's death.
    pub failure: bool,
    /// Default 1.
    #[serde(skip)]
    pub seed: u64,
}

fn all<T: Copy>(values: &[T], is_valid: impl Fn(T) -> bool) -> bool {
    !values.is_empty() && values.iter().all(|&value| is_valid(value))
}

impl Settings {
    /// An experiment's defaults.
    pub fn new(experiment: Experiment) -> Self {
        let hermes = Self {
            experiment,
            write_percent: vec![5.0, 0.0, 1.0, 20.0, 50.0, 100.0],
            zipf: vec![0.0, 0.9, 0.99],
            replicas: vec![5, 3, 7],
            depth: vec![128],
            hot_cache_bytes: Vec::new(),
            keys: 20_000,
            seconds: 0.1,
            failure: true,
            seed: 1,
        };
        match experiment {
            Experiment::Hermes => hermes,
            Experiment::Reads => Self {
                write_percent: vec![0.0, 1.0, 5.0, 20.0, 50.0, 100.0],
                replicas: vec![3, 5, 7],
                ..hermes
            },
            Experiment::HotCache => Self {
                write_percent: vec![1.0, 0.0, 5.0],
                zipf: vec![0.99, 0.0, 0.9],
                replicas: vec![1, 3],
                // The first saturates both variants. The second shows what longer queues do to the cache.
                depth: vec![16, 128],
                hot_cache_bytes: vec![1 << 20, 8 << 20],
                keys: 100_000,
                // This covers an epoch of the hot set, and so the cost of choosing that.
                seconds: 0.5,
                ..hermes
            },
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        let is_percent = |percent| (0.0..=100.0).contains(&percent);
        check_setting(all(&self.write_percent, is_percent), "write-percent", "from 0 to 100")?;
        check_setting(all(&self.zipf, |zipf| (0.0..=4.0).contains(&zipf)), "zipf", "from 0 to 4")?;
        check_setting(all(&self.depth, |depth| (1..=4096).contains(&depth)), "depth", "from 1 to 4096")?;
        check_setting((100..=1_000_000).contains(&self.keys), "keys", "from 100 to a million")?;
        check_seconds(self.seconds)?;
        let sizes = &self.hot_cache_bytes;
        match self.experiment {
            Experiment::Hermes | Experiment::Reads => {
                let is_valid = |replicas| replicas % 2 == 1 && replicas <= 9;
                check_setting(all(&self.replicas, is_valid), "replicas", "1, 3, 5, 7 or 9")?;
                check_setting(sizes.is_empty(), "hot-cache", "left out, except in the experiment hot-cache")
            }
            Experiment::HotCache => {
                let divides = |replicas| HOT_CACHE_NODES.is_multiple_of(replicas);
                check_setting(all(&self.replicas, divides), "replicas", "1, 3 or 9, to divide nine nodes")?;
                check_setting(all(sizes, |bytes| bytes > 0), "hot-cache", "above 0")
            }
        }
    }
}
