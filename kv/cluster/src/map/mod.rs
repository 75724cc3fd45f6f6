//! The cluster map: one document that changes only by compare-and-swap.
//!
//! A shard's state has two counters that only rise: its epoch, and the version of its list of members. Two maps can
//! thus be compared shard by shard, whichever etcd they came from.
//!
//! | Module | Job |
//! |---|---|
//! | `shard` | One shard's epoch and members |
//! | `node`, `membership` | The nodes, their zones and their versions |
//! | `protocols` | The choice of protocols |
//! | `plan`, `resharding` | The number of shards asked for, and the routes |

mod membership;
mod node;
mod plan;
mod protocols;
mod resharding;
mod shard;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_replication::{MAX_SHARDS, ShardId};
use semel_store::{Error, Pending, Result};
use serde::{Deserialize, Serialize};

pub use node::{Addresses, NodeId};
pub(crate) use node::{Listing, PROTOCOL_VERSION, Profile};
pub(crate) use plan::DEFAULT_BYTES_PER_SEC;
pub use plan::Plan;
use plan::Resharding;
pub use protocols::{Protocols, Reads, Replication};
pub use shard::Shard;

/// A map keeps this version, which every release reads, until it has something that 0.1 would misread.
const FIRST_MAP_VERSION: u32 = 1;
const LATEST_MAP_VERSION: u32 = 2;
pub(crate) const MAX_REPLICAS: usize = 9;

/// Why a map cannot be made or used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum MapError {
    #[error("a cluster has 1 to {MAX_SHARDS} shards, each of an odd number of replicas up to {MAX_REPLICAS}")]
    Shape,
    #[error("etcd already holds a cluster, of {shards} shards with {replicas} replicas each")]
    OtherShape { shards: usize, replicas: usize },
    #[error("etcd already holds a cluster, which was made with {0}")]
    OtherProtocols(Protocols),
    #[error(
        "--reads any and --ownership need --replication primary; with Hermes every replica reads already, and there are no transactions"
    )]
    ZeusWithHermes,
    #[error("what is stored is not a cluster map that this build reads")]
    Unreadable,
    #[error(
        "the cluster map has version {version}, and this build reads up to {LATEST_MAP_VERSION}; upgrade Semel"
    )]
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
            MapError::Shape
            | MapError::ZeusWithHermes
            | MapError::OtherProtocols(_)
            | MapError::OtherShape { .. } => Self::Invalid(error.to_string()),
            _ => Self::Io(error.to_string()),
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
    /// What it was made with.
    #[serde(flatten)]
    pub protocols: Protocols,
    /// By id. A retired shard keeps its place.
    pub shards: Vec<Shard>,
    /// Every node that has joined. One that is no shard's member is a spare.
    pub(crate) nodes: BTreeMap<NodeId, Addresses>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) profiles: BTreeMap<NodeId, Profile>,
    /// The nodes that are being removed, and the latest that have been.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub leaving: Vec<NodeId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    resharding: Option<Resharding>,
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
            version: FIRST_MAP_VERSION,
            cluster,
            replicas,
            shards: vec![Shard::default(); shards.min(MAX_SHARDS + 1)],
            ..Self::default()
        };
        map.check()?;
        Ok(map)
    }

    /// The same with other protocols.
    pub fn with_protocols(self, protocols: Protocols) -> Result<Self> {
        let version = if protocols == Protocols::default() { self.version } else { LATEST_MAP_VERSION };
        let map = Self { version, protocols, ..self };
        map.check()?;
        Ok(map)
    }

    fn check(&self) -> Result<(), MapError> {
        if !(FIRST_MAP_VERSION..=LATEST_MAP_VERSION).contains(&self.version) {
            return Err(MapError::Version { version: self.version });
        }
        if self.protocols.has_zeus() && self.protocols.replication == Replication::Hermes {
            return Err(MapError::ZeusWithHermes);
        }
        let has_valid_shards = (1..=MAX_SHARDS).contains(&self.shards.len())
            && (1..=self.shards.len()).contains(&self.shard_count())
            && self.first_shards() <= self.shards.len();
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
        for shard in &mut map.shards {
            shard.supply_version(revision);
        }
        Ok(map)
    }

    pub(crate) fn is_same_cluster(&self, other: &Self) -> bool {
        self.cluster == other.cluster && self.first_shards() == other.first_shards()
    }

    /// Whether its plan, or any shard, is behind that of `known`.
    pub fn is_behind(&self, known: &Self) -> bool {
        let lacks_shards = self.plan() < known.plan() || self.shards.len() < known.shards.len();
        lacks_shards || self.shards.iter().zip(&known.shards).any(|(shard, known)| shard.is_behind(known))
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
        self.shards.extend(other.shards.iter().skip(self.shards.len()).cloned());
        self.merge_resharding(other);
        for (&node, &addresses) in &other.nodes {
            self.nodes.entry(node).or_insert(addresses);
        }
        for (&node, profile) in &other.profiles {
            self.profiles.entry(node).or_insert_with(|| profile.clone());
        }
        for &node in &other.leaving {
            self.mark_leaving(node);
        }
        if other.validators.generation > self.validators.generation {
            self.validators.clone_from(&other.validators);
        }
    }

    /// The replicas that must have a write.
    pub(crate) fn quorum(&self) -> usize {
        self.replicas / 2 + 1
    }

    /// The state of a shard. One that this map is too old to have counts as new.
    pub fn shard(&self, id: ShardId) -> &Shard {
        static UNKNOWN: Shard = Shard::EMPTY;
        self.shards.get(usize::from(id.0)).unwrap_or(&UNKNOWN)
    }

    pub(crate) fn shard_mut(&mut self, id: ShardId) -> &mut Shard {
        let index = usize::from(id.0);
        self.shards.resize(self.shards.len().max(index + 1), Shard::EMPTY);
        &mut self.shards[index]
    }

    /// Whether a shard has retired, or was given up before it had a primary.
    pub(crate) fn is_gone(&self, id: ShardId) -> bool {
        usize::from(id.0) < self.shards.len() && (self.shard(id).is_retired() || self.is_unwanted(id))
    }

    /// Whether it has a shard under this number that is not gone.
    pub(crate) fn has_shard(&self, id: ShardId) -> bool {
        usize::from(id.0) < self.shards.len() && !self.is_gone(id)
    }

    pub(crate) fn shard_ids(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.shards.len() as u16).map(ShardId)
    }

    /// The shards that are not gone.
    pub fn live_shards(&self) -> impl Iterator<Item = ShardId> {
        self.shard_ids().filter(|&id| self.has_shard(id))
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
