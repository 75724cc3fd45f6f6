//! One shard's entry in the map.
//!
//! A shard is *new* until its first election, and *retired* once it has given all its keys away and let its members go.
//! A later reshard may start it anew under the same number. Its epoch rises through all of that.

use semel_replication::Epoch;
use serde::{Deserialize, Serialize};

use super::node::NodeId;

/// Who holds one shard.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    /// Counts its primaries.
    pub epoch: Epoch,
    /// Who claimed the epoch. It may not be serving yet.
    pub(crate) primary: Option<NodeId>,
    /// The replicas that are caught up. Every acknowledged write is on a quorum of them.
    pub members: Vec<NodeId>,
    #[serde(default)]
    members_version: MembersVersion,
    /// Its epoch when it was last new.
    #[serde(default)]
    pub(crate) born: Epoch,
}

/// Orders the lists of members that a shard has had: the epoch in which one was made, and a count of changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct MembersVersion(Epoch, u64);

impl Shard {
    /// One that no node has joined yet.
    pub(super) const EMPTY: Self = Self {
        epoch: Epoch(0),
        primary: None,
        members: Vec::new(),
        members_version: MembersVersion(Epoch(0), 0),
        born: Epoch(0),
    };

    /// Whether it has had no primary yet, and so has no data.
    pub fn is_new(&self) -> bool {
        self.epoch == self.born
    }

    /// Whether it has given its keys away and let its members go.
    pub fn is_retired(&self) -> bool {
        self.members.is_empty() && !self.is_new()
    }

    /// The epochs after its first.
    pub fn failovers(&self) -> u64 {
        self.epoch.0.saturating_sub(self.born.0 + 1)
    }

    pub(crate) fn retire(&mut self) {
        self.epoch = Epoch(self.epoch.0 + 1);
        self.primary = None;
        self.set_members(Vec::new());
    }

    /// Makes a retired shard new again.
    pub(super) fn revive(&mut self) {
        self.retire();
        self.born = self.epoch;
    }

    /// Version 0.1 of Semel writes no versions of members. The map's revision is at least any count that it dropped.
    pub(super) fn supply_version(&mut self, revision: u64) {
        if self.members_version == MembersVersion::default() {
            self.members_version = MembersVersion(self.epoch, revision);
        }
    }

    pub(crate) fn backups(&self) -> impl Iterator<Item = NodeId> {
        self.members.iter().copied().filter(|&member| Some(member) != self.primary)
    }

    pub(crate) fn set_members(&mut self, members: Vec<NodeId>) {
        self.members = members;
        self.members_version = MembersVersion(self.epoch, self.members_version.1 + 1);
    }

    pub(crate) fn add_member(&mut self, node: NodeId) {
        self.set_members([&self.members[..], &[node]].concat());
    }

    pub(crate) fn remove_member(&mut self, node: NodeId) {
        self.set_members(self.members.iter().copied().filter(|&member| member != node).collect());
    }

    /// Whether it lacks a change that `known` has, or contradicts one.
    pub(crate) fn is_behind(&self, known: &Self) -> bool {
        if self.epoch < known.epoch || self.born < known.born {
            return true;
        }
        if self.epoch == known.epoch && known.primary.is_some() && self.primary != known.primary {
            return true;
        }
        self.members_version <= known.members_version && self.members != known.members
    }

    /// Keeps the version from falling where the members are the same, as in a map without versions that was copied
    /// to a new etcd.
    pub(crate) fn keep_version_of(&mut self, known: &Self) {
        if self.members == known.members {
            self.members_version = self.members_version.max(known.members_version);
        }
    }

    /// Becomes a state that is behind neither itself nor `other`.
    pub(super) fn merge(&mut self, other: &Self) {
        self.born = self.born.max(other.born);
        if other.epoch > self.epoch || (other.epoch == self.epoch && self.primary.is_none()) {
            self.epoch = other.epoch;
            self.primary = other.primary;
        } else if other.epoch == self.epoch && other.primary.is_some() && other.primary != self.primary {
            // Two nodes have claimed the epoch. Both must stand again.
            self.epoch = Epoch(self.epoch.0 + 1);
            self.primary = None;
        }
        if other.members_version > self.members_version {
            self.members.clone_from(&other.members);
            self.members_version = other.members_version;
        } else if other.members_version == self.members_version && other.members != self.members {
            // Only before a shard's first epoch do different nodes change its members, and then it has no data.
            self.members_version.1 += 1;
        }
    }
}
