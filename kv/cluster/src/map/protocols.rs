//! The protocols that a cluster is made with. None of them can change later.

use semel_store::keys::Placement;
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

/// Which replicas of a shard that has a primary answer reads. It is chosen when the cluster is made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reads {
    /// Only the primary.
    #[default]
    Primary,
    /// The backups too. A write then waits for all of them, and not only for a majority.
    Any,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// All that `semel cluster init` chooses beside the shape. The default is that of version 0.1.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Protocols {
    /// How a shard's replicas are kept alike.
    #[serde(skip_serializing_if = "is_default")]
    pub replication: Replication,
    /// Which of them answer reads.
    #[serde(skip_serializing_if = "is_default")]
    pub reads: Reads,
    /// Whether keys move to the shard whose nodes use them.
    #[serde(skip_serializing_if = "is_default")]
    pub ownership: bool,
    /// Whether keys that share a `{tag}` have one home.
    #[serde(skip_serializing_if = "is_default")]
    pub hash_tags: bool,
}

impl Protocols {
    /// Whether it has a part of Zeus. Commits are then pipelined, and there are no sharded validators.
    pub fn has_zeus(self) -> bool {
        self.reads == Reads::Any || self.ownership
    }

    /// How a key gives the hash that names its home.
    pub fn placement(self) -> Placement {
        if self.hash_tags { Placement::HashTags } else { Placement::WholeKey }
    }
}

/// The flags of `semel cluster init` that choose them.
impl std::fmt::Display for Protocols {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self.replication {
            Replication::Primary => "--replication primary",
            Replication::Hermes => "--replication hermes",
        })?;
        let options = [
            (self.reads == Reads::Any, " --reads any"),
            (self.ownership, " --ownership"),
            (self.hash_tags, " --hash-tags"),
        ];
        for (_, flag) in options.into_iter().filter(|&(is_on, _)| is_on) {
            f.write_str(flag)?;
        }
        Ok(())
    }
}
