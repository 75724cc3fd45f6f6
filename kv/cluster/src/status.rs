//! Who holds what, and what would stand in the way of a failover.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use futures_util::future::join_all;
use semel_replication::ShardId;
use serde::Serialize;

use crate::map::{Map, MapError, NodeId, PROTOCOL_VERSION, Reads, Replication};
use crate::protocol::{Failure, Request, Response};
use crate::router::Router;
use crate::timing::LEASE;

/// Who holds what. Addresses are those at which the nodes serve Redis clients.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Whether every shard is serving with all its replicas caught up, and there is no problem.
    pub ready: bool,
    /// The replicas that each shard should have.
    pub replicas: usize,
    /// How they are kept alike.
    pub replication: Replication,
    /// Which of them answer reads, if they have a primary.
    pub reads: Reads,
    /// Whether keys move to the shard whose nodes use them.
    pub ownership: bool,
    /// Whether keys that share a `{tag}` start on one shard.
    pub hash_tags: bool,
    /// The shards.
    pub shards: Vec<ShardStatus>,
    /// Nodes that hold no shard, or are catching up. One that is down may be among them.
    pub spares: Vec<SocketAddr>,
    /// The validators' own addresses.
    pub validators: Vec<SocketAddr>,
    /// The alarms that etcd has raised, such as `NOSPACE`.
    pub alarms: Vec<String>,
    /// What would keep a shard from failing over, each with its remedy.
    pub problems: Vec<String>,
    /// What leaves the cluster less safe or less able than it could be, each with its remedy. It is ready all the same.
    pub warnings: Vec<String>,
    /// Whether keys are still to be moved between shards.
    pub resharding: bool,
    /// The shards that a reshard is emptying, or that still answer for the time before it.
    pub retiring: Vec<ShardStatus>,
    /// The nodes that are being removed, and still hold a replica.
    pub leaving: Vec<SocketAddr>,
    /// The zone of each node that has one.
    pub zones: BTreeMap<SocketAddr, String>,
    /// The latest version of the peer protocol that every member speaks.
    pub protocol: u32,
}

/// Who holds one shard.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ShardStatus {
    /// Its number.
    pub id: u16,
    /// How many primaries it has had.
    pub epoch: u64,
    /// Whether it is serving with all its replicas caught up.
    pub ready: bool,
    /// Its primary, once it has had one.
    pub primary: Option<SocketAddr>,
    /// Its other members.
    pub backups: Vec<SocketAddr>,
}

/// Whether a shard's primary hears from all its members. One that refuses the password is taken on trust.
async fn is_healthy(router: &Router, map: &Map, id: ShardId) -> bool {
    let shard = map.shard(id);
    let Some(primary) = shard.primary else { return false };
    match router.call_node(primary, Request::Probe, LEASE).await {
        Ok(Response::Health(health)) => health.node == primary && health.healthy >= shard.members.len(),
        Err(Failure::Rejected(_)) => true,
        _ => false,
    }
}

async fn shard_status(router: &Router, map: &Map, id: ShardId) -> ShardStatus {
    let shard = map.shard(id);
    let listen = |node: NodeId| map.nodes.get(&node).map(|addresses| addresses.listen);
    ShardStatus {
        id: id.0,
        epoch: shard.epoch.0,
        ready: shard.members.len() >= map.replicas && is_healthy(router, map, id).await,
        primary: shard.primary.and_then(listen),
        backups: shard.backups().filter_map(listen).collect(),
    }
}

/// What the first of a shard's members that answers has against etcd's map.
async fn objection(router: &Router, map: &Map, id: ShardId) -> Option<String> {
    let shard = map.shard(id);
    for member in shard.primary.into_iter().chain(shard.backups()).take(2) {
        match router.call_node(member, Request::CheckMap, LEASE).await {
            Ok(Response::Failed(error)) => return Some(error.to_string()),
            Ok(_) => return None,
            Err(_) => {}
        }
    }
    None
}

fn remedy(alarm: &str) -> String {
    let steps = match alarm {
        "NOSPACE" => "compact and defragment it, or raise its quota",
        _ => "repair it",
    };
    format!(
        "etcd has raised {alarm} and takes no writes, so no shard can fail over; {steps}, then run `etcdctl alarm disarm`"
    )
}

fn warnings(map: &Map) -> Vec<String> {
    let mut warnings = Vec::new();
    for id in map.live_shards() {
        let members = &map.shard(id).members;
        let crowded = members.iter().find(|&&member| map.shares_zone(member, members));
        if let Some(zone) = crowded.and_then(|&member| map.zone_of(member)) {
            let shard = id.0;
            warnings.push(format!(
                "shard {shard} has several replicas in zone {zone}; start a spare in another zone"
            ));
        }
    }
    for member in map.members().filter(|&member| map.protocol_of(member) < PROTOCOL_VERSION) {
        if let Some(addresses) = map.nodes.get(&member) {
            let node = addresses.listen;
            warnings
                .push(format!("{node} runs an older version, which keeps newer features off; upgrade it"));
        }
    }
    warnings
}

pub(crate) async fn survey(router: &Router, alarms: Vec<String>) -> ClusterStatus {
    let map = router.map();
    let shards = join_all(map.live_shards().map(|id| shard_status(router, &map, id)));
    let objections = join_all(map.live_shards().map(|id| objection(router, &map, id)));
    let (shards, objections) = futures_util::future::join(shards, objections).await;
    let mut problems: Vec<_> = objections.into_iter().flatten().collect();
    if map.outdated {
        problems.push(MapError::Outdated.to_string());
    }
    problems.extend(alarms.iter().map(|alarm| remedy(alarm)));
    problems.sort();
    problems.dedup();
    let (retiring, shards): (Vec<_>, Vec<_>) =
        shards.into_iter().partition(|shard| map.is_surplus(ShardId(shard.id)));
    let is_serving = shards.iter().chain(&retiring).all(|shard| shard.ready);
    let listen = |node: NodeId| map.nodes.get(&node).map(|addresses| addresses.listen);
    let zone = |&node: &NodeId| Some((listen(node)?, map.zone_of(node)?.to_owned()));
    ClusterStatus {
        ready: problems.is_empty() && is_serving,
        warnings: warnings(&map),
        resharding: map.routes().surplus(map.shard_count()) > 0,
        retiring,
        leaving: map.members().filter(|&member| map.is_leaving(member)).filter_map(listen).collect(),
        zones: map.nodes.keys().filter_map(zone).collect(),
        protocol: map.protocol(),
        replicas: map.replicas,
        replication: map.protocols.replication,
        reads: map.protocols.reads,
        ownership: map.protocols.ownership,
        hash_tags: map.protocols.hash_tags,
        shards,
        spares: map.spares().map(|(_, addresses)| addresses.listen).collect(),
        validators: map.validators.list.iter().map(|&(_, address)| address).collect(),
        alarms,
        problems,
    }
}
