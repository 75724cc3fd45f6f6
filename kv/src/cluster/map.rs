//! The cluster map: one document that changes only by compare-and-swap.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use semel_txn::{Epoch, ShardId};
use serde::{Deserialize, Serialize};

use crate::store::Pending;
use crate::{Error, Result};

pub(super) const MAP_VERSION: u32 = 1;
pub(super) const MAX_SHARDS: usize = 1024;
pub(super) const MAX_REPLICAS: usize = 9;

/// One life of a node's image, or of a validator's process. An image that is wiped gets a new one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct NodeId(pub(super) u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Addresses {
    pub(super) peer: SocketAddr,
    pub(super) listen: SocketAddr,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Shard {
    pub(super) epoch: Epoch,
    /// Who claimed the epoch. It may not be serving yet.
    pub(super) primary: Option<NodeId>,
    /// The replicas that are caught up. Every acknowledged write is on a quorum of them.
    pub(super) members: Vec<NodeId>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Validators {
    /// Changes with the list, since that changes who has which key.
    pub(super) generation: u64,
    pub(super) list: Vec<(NodeId, SocketAddr)>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Map {
    pub(super) version: u32,
    pub(super) cluster: u64,
    pub(super) replicas: usize,
    pub(super) shards: Vec<Shard>,
    /// Every node that has joined. One that is no shard's member is a spare.
    pub(super) nodes: BTreeMap<NodeId, Addresses>,
    pub(super) validators: Validators,
    /// The directory's count of changes.
    #[serde(skip)]
    pub(super) revision: u64,
}

impl Map {
    pub(super) fn new(cluster: u64, shards: usize, replicas: usize) -> Result<Self> {
        let map = Self {
            version: MAP_VERSION,
            cluster,
            replicas,
            shards: vec![Shard::default(); shards.min(MAX_SHARDS + 1)],
            ..Self::default()
        };
        map.check().map(|()| map)
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.version != MAP_VERSION {
            return Err(Error::Io(format!(
                "the cluster map has version {}, and this build reads {MAP_VERSION}; upgrade Semel",
                self.version
            )));
        }
        if !(1..=MAX_SHARDS).contains(&self.shards.len())
            || self.replicas > MAX_REPLICAS
            || self.replicas.is_multiple_of(2)
        {
            return Err(Error::invalid(format!(
                "a cluster has 1 to {MAX_SHARDS} shards, each of an odd number of replicas up to {MAX_REPLICAS}"
            )));
        }
        Ok(())
    }

    /// The replicas that must have a write.
    pub(super) fn quorum(&self) -> usize {
        self.replicas / 2 + 1
    }

    pub(super) fn shard(&self, id: ShardId) -> &Shard {
        &self.shards[usize::from(id.0)]
    }

    pub(super) fn shard_mut(&mut self, id: ShardId) -> &mut Shard {
        &mut self.shards[usize::from(id.0)]
    }

    pub(super) fn shard_ids(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.shards.len() as u16).map(ShardId)
    }

    pub(super) fn shard_of(&self, node: NodeId) -> Option<ShardId> {
        self.shard_ids().find(|&id| self.shard(id).members.contains(&node))
    }

    pub(super) fn peer(&self, node: NodeId) -> Option<SocketAddr> {
        self.nodes.get(&node).map(|addresses| addresses.peer)
    }

    pub(super) fn spares(&self) -> impl Iterator<Item = (NodeId, Addresses)> {
        self.nodes
            .iter()
            .filter(|(id, _)| self.shard_of(**id).is_none())
            .map(|(id, addresses)| (*id, *addresses))
    }

    /// Lists a node, in place of any spare at its address.
    pub(super) fn register(&mut self, node: NodeId, addresses: Addresses) {
        let stale: Vec<_> = self.spares().filter(|(_, other)| other.peer == addresses.peer).collect();
        self.nodes.retain(|id, _| stale.iter().all(|(other, _)| other != id));
        self.nodes.insert(node, addresses);
    }
}

/// Where the map is kept.
pub(super) trait Directory {
    fn load(&self) -> Pending<'_, Option<Map>>;
    /// Stores `map` if the stored one still has its revision, or there is none and that is 0. Returns the new
    /// revision. After an error it may or may not have been stored, or may yet be.
    fn swap<'a>(&'a self, map: &'a Map) -> Pending<'a, Option<u64>>;
}
