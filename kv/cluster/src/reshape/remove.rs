//! Removing a node. It is marked as leaving, its shard's primary replaces it, and then it is struck off.

use std::net::SocketAddr;

use semel_store::Result;

use super::{ReshapeError, check_upgraded, running_spares};
use crate::map::{Map, NodeId};
use crate::router::Router;
use crate::timing::HEARTBEAT;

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
    while router.update(strike_off).await.is_err() || !is_struck_off(&router.map()) {
        if let Some(problem) = router.problem() {
            return Err(problem.into());
        }
        router.handle.sleep(2 * HEARTBEAT).await;
    }
    Ok(())
}
