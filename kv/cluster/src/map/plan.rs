//! The map's entry for resharding.

use semel_replication::Routes;
use serde::{Deserialize, Serialize};

pub(crate) const DEFAULT_BYTES_PER_SEC: u64 = 64 << 20;

/// What the operator last asked for. Plans are ordered by their serial numbers first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Plan {
    /// Counts the plans.
    pub(crate) serial: u64,
    pub(crate) shards: usize,
    /// The most that one shard sends to another.
    pub(crate) bytes_per_sec: u64,
}

/// In the map of a cluster that has ever been resharded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Resharding {
    pub(super) plan: Plan,
    /// The moves that primaries have published. The shards themselves may know later ones.
    pub(super) routes: Routes,
}
