//! The choice of how a cluster's shards are replicated.

use serde::{Deserialize, Serialize};

/// How a shard's replicas are kept alike. It is chosen when the cluster is made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Replication {
    /// A primary serves, and a write waits for a majority. It has transactions and time travel.
    #[default]
    Primary,
    /// Every replica serves, and a write waits for all of them. It orders single keys only.
    Hermes,
}

impl Replication {
    pub(super) fn is_default(&self) -> bool {
        *self == Self::default()
    }
}
