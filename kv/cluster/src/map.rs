//! The cluster map: one document that changes only by compare-and-swap.
//!
//! A shard's state has two counters that only rise: its epoch, and the version of its list of members. Two maps can
//! thus be compared shard by shard, whichever etcd they came from.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_replication::{Epoch, ShardId};
use semel_store::{Error, Pending, Result};
use serde::{Deserialize, Serialize};

pub(crate) const MAP_VERSION: u32 = 1;
pub(crate) const MAX_SHARDS: usize = 1024;
pub(crate) const MAX_REPLICAS: usize = 9;

/// Why a map cannot be made or used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum MapError {
    #[error("a cluster has 1 to {MAX_SHARDS} shards, each of an odd number of replicas up to {MAX_REPLICAS}")]
    Shape,
    #[error("etcd already holds a cluster, of {shards} shards with {replicas} replicas each")]
    OtherShape { shards: usize, replicas: usize },
    #[error("what is stored is not a cluster map that this build reads")]
    Unreadable,
    #[error("the cluster map has version {version}, and this build reads {MAP_VERSION}; upgrade Semel")]
    Version { version: u32 },
    #[error(
        "etcd holds no cluster; run `semel cluster init` first, or `semel cluster recover` if it has lost the map"
    )]
    Missing,
    #[error("etcd has lost the cluster's map, so no shard can fail over; {RECOVER}")]
    Lost,
    #[error("etcd now holds another cluster, so no shard can fail over; {RECOVER}")]
    OtherCluster,
    #[error(
        "etcd's map is older than the nodes', as after a restore from a snapshot. Using it could lose writes, so no shard fails over; {RECOVER}"
    )]
    Outdated,
}

const RECOVER: &str =
    "leave the nodes running and run `semel cluster recover --node ADDR` with their --etcd and --prefix";

impl From<MapError> for Error {
    fn from(error: MapError) -> Self {
        match error {
            MapError::Shape | MapError::OtherShape { .. } => Self::Invalid(error.to_string()),
            _ => Self::Io(error.to_string()),
        }
    }
}

/// One life of a node's image, or of a validator's process. An image that is wiped gets a new one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub(crate) u64);

impl NodeId {
    /// An id of 53 random bits, which every reader of JSON keeps exact.
    pub(crate) fn new(random: u64) -> Self {
        Self(random >> 11)
    }
}

/// Where a node is reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addresses {
    /// By other nodes and Rust clients.
    pub peer: SocketAddr,
    /// By Redis clients.
    pub listen: SocketAddr,
}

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
}

/// Orders the lists of members that a shard has had: the epoch in which one was made, and a count of changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct MembersVersion(Epoch, u64);

impl Shard {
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
        if self.epoch < known.epoch {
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
    fn merge(&mut self, other: &Self) {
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

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Validators {
    /// Changes with the list, since that changes who has which key.
    pub(crate) generation: u64,
    pub(crate) list: Vec<(NodeId, SocketAddr)>,
}

impl Validators {
    /// Starts a generation. Its number comes from the clock, so that an etcd that has lost changes does not give one
    /// number to two lists.
    pub(crate) fn advance(&mut self, now: Timestamp) {
        self.generation = (self.generation + 1).max(now.0 / 1000);
    }
}

/// Who holds what.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Map {
    pub(crate) version: u32,
    pub(crate) cluster: u64,
    /// How many replicas each shard should have.
    pub replicas: usize,
    /// By id.
    pub shards: Vec<Shard>,
    /// Every node that has joined. One that is no shard's member is a spare.
    pub(crate) nodes: BTreeMap<NodeId, Addresses>,
    pub(crate) validators: Validators,
    /// Set by a node that knows a later map. Nobody uses this one until it has been recovered.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) outdated: bool,
    /// The directory's count of changes.
    #[serde(skip)]
    pub revision: u64,
}

impl Map {
    /// The map of a cluster that no node has joined yet.
    pub fn new(cluster: u64, shards: usize, replicas: usize) -> Result<Self> {
        let map = Self {
            version: MAP_VERSION,
            cluster,
            replicas,
            shards: vec![Shard::default(); shards.min(MAX_SHARDS + 1)],
            ..Self::default()
        };
        map.check()?;
        Ok(map)
    }

    fn check(&self) -> Result<(), MapError> {
        if self.version != MAP_VERSION {
            return Err(MapError::Version { version: self.version });
        }
        let has_valid_shards = (1..=MAX_SHARDS).contains(&self.shards.len());
        let has_valid_replicas = self.replicas <= MAX_REPLICAS && !self.replicas.is_multiple_of(2);
        if has_valid_shards && has_valid_replicas { Ok(()) } else { Err(MapError::Shape) }
    }

    /// Its JSON.
    pub fn encode(&self) -> Bytes {
        serde_json::to_vec(self).expect("every field has a form in JSON").into()
    }

    /// The map that the directory holds at `revision`.
    pub fn decode(json: &[u8], revision: u64) -> Result<Self, MapError> {
        let mut map: Self = serde_json::from_slice(json).map_err(|_| MapError::Unreadable)?;
        map.check()?;
        map.revision = revision;
        // Version 0.1 of Semel writes no versions of members. The revision is at least any count that it dropped.
        for shard in &mut map.shards {
            if shard.members_version == MembersVersion::default() {
                shard.members_version = MembersVersion(shard.epoch, revision);
            }
        }
        Ok(map)
    }

    pub(crate) fn is_same_cluster(&self, other: &Self) -> bool {
        self.cluster == other.cluster && self.shards.len() == other.shards.len()
    }

    /// Whether any shard is behind its state in `known`.
    pub fn is_behind(&self, known: &Self) -> bool {
        self.shards.iter().zip(&known.shards).any(|(shard, known)| shard.is_behind(known))
    }

    pub(crate) fn keep_versions_of(&mut self, known: &Self) {
        for (shard, known) in self.shards.iter_mut().zip(&known.shards) {
            shard.keep_version_of(known);
        }
    }

    /// Takes in whatever `other`, a map of the same cluster, knows that this one does not.
    pub(crate) fn merge(&mut self, other: &Self) {
        for (shard, theirs) in self.shards.iter_mut().zip(&other.shards) {
            shard.merge(theirs);
        }
        for (&node, &addresses) in &other.nodes {
            self.nodes.entry(node).or_insert(addresses);
        }
        if other.validators.generation > self.validators.generation {
            self.validators.clone_from(&other.validators);
        }
    }

    /// The replicas that must have a write.
    pub(crate) fn quorum(&self) -> usize {
        self.replicas / 2 + 1
    }

    /// The state of a shard.
    pub fn shard(&self, id: ShardId) -> &Shard {
        &self.shards[usize::from(id.0)]
    }

    pub(crate) fn shard_mut(&mut self, id: ShardId) -> &mut Shard {
        &mut self.shards[usize::from(id.0)]
    }

    pub(crate) fn shard_ids(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.shards.len() as u16).map(ShardId)
    }

    /// The shard that a node is a member of.
    pub fn shard_of(&self, node: NodeId) -> Option<ShardId> {
        self.shard_ids().find(|&id| self.shard(id).members.contains(&node))
    }

    pub(crate) fn peer(&self, node: NodeId) -> Option<SocketAddr> {
        self.nodes.get(&node).map(|addresses| addresses.peer)
    }

    pub(crate) fn spares(&self) -> impl Iterator<Item = (NodeId, Addresses)> {
        self.nodes
            .iter()
            .filter(|(id, _)| self.shard_of(**id).is_none())
            .map(|(id, addresses)| (*id, *addresses))
    }

    /// Lists a node, in place of any spare at its address.
    pub(crate) fn register(&mut self, node: NodeId, addresses: Addresses) {
        let stale: Vec<_> = self.spares().filter(|(_, other)| other.peer == addresses.peer).collect();
        self.nodes.retain(|id, _| stale.iter().all(|(other, _)| other != id));
        self.nodes.insert(node, addresses);
    }
}

/// Where the map is kept.
pub trait Directory {
    /// A linearizable read of the map, if there is one.
    fn load(&self) -> Pending<'_, Option<Map>>;
    /// Stores `map` if the stored one still has its revision, or there is none and that is 0. Returns the new
    /// revision. After an error it may or may not have been stored, or may yet be.
    fn swap<'a>(&'a self, map: &'a Map) -> Pending<'a, Option<u64>>;
}
