//! Removing a node. It is marked as leaving, its shard's primary replaces it, and then it is struck off.

use std::net::SocketAddr;

use futures_util::future::join_all;
use semel_store::Result;

use super::{ReshapeError, check_upgraded, running_spares};
use crate::map::{Map, NodeId};
use crate::protocol::{Request, Response};
use crate::router::Router;
use crate::timing::{DEADLINE, HEARTBEAT};

/// The names that are listed at an address. A node that was given a new image has two for a while.
fn names_at(map: &Map, listen: SocketAddr) -> Vec<NodeId> {
    map.nodes.iter().filter(|(_, addresses)| addresses.listen == listen).map(|(&node, _)| node).collect()
}

async fn check_replaceable(router: &Router, map: &Map, node: NodeId, listen: SocketAddr) -> Result<()> {
    let Some(shard) = map.shard_of(node).filter(|_| !map.is_leaving(node)) else { return Ok(()) };
    let staying =
        map.shard(shard).members.iter().filter(|&&member| member != node && !map.is_leaving(member));
    let needs_spare = staying.count() < map.replicas && !map.shard(shard).is_new();
    if needs_spare && running_spares(router, map).await == 0 {
        return Err(ReshapeError::NoSpare { node: listen, shard: shard.0 }.into());
    }
    Ok(())
}

/// Marks a node as leaving. A new shard has no primary to drop it, and no data to keep it for.
fn let_go(map: &mut Map, node: NodeId) {
    map.mark_leaving(node);
    if let Some(shard) = map.shard_of(node).filter(|&shard| map.shard(shard).is_new()) {
        map.shard_mut(shard).remove_member(node);
    }
}

/// Whether a quorum of some shard has the removal of `nodes` on flash. Until then those may have the only copy of a
/// shard's retirement, apart from etcd's.
async fn is_remembered(router: &Router, nodes: &[NodeId]) -> bool {
    let remembers = async |&member: &NodeId| {
        let answer = router.call_node(member, Request::SaveMap, DEADLINE).await;
        let Ok(Response::Map { json, .. }) = answer else { return false };
        Map::decode(&json, 0).is_ok_and(|saved| nodes.iter().all(|&node| saved.shard_of(node).is_none()))
    };
    let map = router.map();
    let serving: Vec<_> = map.live_shards().map(|id| map.shard(id)).filter(|shard| !shard.is_new()).collect();
    for shard in &serving {
        let answers = join_all(shard.members.iter().map(remembers)).await;
        if answers.into_iter().filter(|&is_saved| is_saved).count() >= map.quorum() {
            return true;
        }
    }
    serving.is_empty()
}

/// Removes the node that serves Redis clients at `listen`, and returns once no shard needs it.
pub async fn remove(router: &Router, listen: SocketAddr) -> Result<()> {
    let map = router.refresh().await?;
    check_upgraded(&map)?;
    for node in names_at(&map, listen) {
        check_replaceable(router, &map, node, listen).await?;
    }
    let mut leaving = Vec::new();
    let mark = |map: &mut Map| {
        leaving = names_at(map, listen);
        for &node in &leaving {
            let_go(map, node);
        }
        !leaving.is_empty()
    };
    if !router.update(mark).await? {
        return Err(ReshapeError::NoSuchNode { node: listen }.into());
    }
    let is_struck_off = |map: &Map| leaving.iter().all(|node| !map.nodes.contains_key(node));
    let strike_off = |map: &mut Map| {
        let before = map.clone();
        for &node in &leaving {
            // A spare of protocol version 1 drops the mark when it writes the map.
            map.mark_leaving(node);
            if map.is_removed(node) {
                map.unlist(node);
            }
        }
        *map != before
    };
    // The nodes carry on while etcd is away, and so does this.
    loop {
        let is_done = router.update(strike_off).await.is_ok() && is_struck_off(&router.map());
        if is_done && is_remembered(router, &leaving).await {
            return Ok(());
        }
        if let Some(problem) = router.problem() {
            return Err(problem.into());
        }
        router.handle.sleep(2 * HEARTBEAT).await;
    }
}
