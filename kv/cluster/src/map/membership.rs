//! What the map says of its nodes: which shard has each, which are spares or leaving, and their zones and versions.

use std::net::SocketAddr;

use semel_replication::ShardId;

use super::Map;
use super::node::{Addresses, Listing, NodeId, PROTOCOL_VERSION};

/// The map remembers this many removed nodes, to keep them from listing themselves again.
const REMEMBERED_LEAVERS: usize = 256;

impl Map {
    /// The shard that a node is a member of.
    pub fn shard_of(&self, node: NodeId) -> Option<ShardId> {
        self.shard_ids().find(|&id| self.shard(id).members.contains(&node))
    }

    pub(crate) fn peer(&self, node: NodeId) -> Option<SocketAddr> {
        self.nodes.get(&node).map(|addresses| addresses.peer)
    }

    /// The nodes that are no shard's members, and are not being removed.
    pub(crate) fn spares(&self) -> impl Iterator<Item = (NodeId, Addresses)> {
        let is_spare = |node| self.shard_of(node).is_none() && !self.is_leaving(node);
        self.nodes
            .iter()
            .map(|(&node, &addresses)| (node, addresses))
            .filter(move |&(node, _)| is_spare(node))
    }

    /// Lists a node, in place of any spare at its address.
    pub(crate) fn register(&mut self, node: NodeId, listing: &Listing) {
        let stale: Vec<_> = self.spares().filter(|(_, other)| other.peer == listing.addresses.peer).collect();
        for (other, _) in stale {
            self.unlist(other);
        }
        self.nodes.insert(node, listing.addresses);
        self.profiles.insert(node, listing.profile.clone());
    }

    pub(crate) fn unlist(&mut self, node: NodeId) {
        self.nodes.remove(&node);
        self.profiles.remove(&node);
    }

    pub(crate) fn lists(&self, node: NodeId, listing: &Listing) -> bool {
        self.nodes.get(&node) == Some(&listing.addresses)
            && self.profiles.get(&node) == Some(&listing.profile)
    }

    /// Whether an operator has asked for the node to be removed.
    pub fn is_leaving(&self, node: NodeId) -> bool {
        self.leaving.contains(&node)
    }

    /// Whether that is done.
    pub fn is_removed(&self, node: NodeId) -> bool {
        self.is_leaving(node) && self.shard_of(node).is_none()
    }

    pub(crate) fn mark_leaving(&mut self, node: NodeId) {
        if !self.is_leaving(node) {
            self.leaving.push(node);
        }
        self.leaving.drain(..self.leaving.len().saturating_sub(REMEMBERED_LEAVERS));
    }

    pub(crate) fn protocol_of(&self, node: NodeId) -> u32 {
        self.profiles.get(&node).map_or(1, |profile| profile.protocol)
    }

    /// The members of all shards.
    pub(crate) fn members(&self) -> impl Iterator<Item = NodeId> {
        self.shards.iter().flat_map(|shard| shard.members.iter().copied())
    }

    /// The latest version of the peer protocol that every member speaks. What a version adds is off until then.
    pub(crate) fn protocol(&self) -> u32 {
        self.members().map(|member| self.protocol_of(member)).min().unwrap_or(PROTOCOL_VERSION)
    }

    pub(crate) fn zone_of(&self, node: NodeId) -> Option<&str> {
        self.profiles.get(&node)?.zone.as_deref()
    }

    /// Whether one of `others` is in the zone of `node`. A node without a zone shares none.
    pub(crate) fn shares_zone(&self, node: NodeId, others: &[NodeId]) -> bool {
        let zone = self.zone_of(node);
        zone.is_some() && others.iter().any(|&other| other != node && self.zone_of(other) == zone)
    }

    /// The new shard that a node should join: one with a free place, and if possible with nobody of the node's zone.
    pub(crate) fn vacancy_for(&self, node: NodeId) -> Option<ShardId> {
        let has_vacancy =
            |&id: &ShardId| self.shard(id).is_new() && self.shard(id).members.len() < self.replicas;
        self.live_shards()
            .filter(has_vacancy)
            .min_by_key(|&id| self.shares_zone(node, &self.shard(id).members))
    }
}
