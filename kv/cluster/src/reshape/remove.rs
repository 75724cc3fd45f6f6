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
    if staying.count() < map.replicas && running_spares(router, map).await == 0 {
        return Err(ReshapeError::NoSpare { node: listen, shard: shard.0 }.into());
    }
    Ok(())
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
            map.mark_leaving(node);
        }
        !leaving.is_empty()
    };
    if !router.update(mark).await? {
        return Err(ReshapeError::NoSuchNode { node: listen }.into());
    }
    let strike_off = |map: &mut Map| {
        let is_done = leaving.iter().all(|&node| map.is_removed(node));
        for &node in &leaving {
            map.unlist(node);
        }
        is_done
    };
    // The nodes carry on while etcd is away, and so does this.
    while router.update(strike_off).await != Ok(true) {
        if let Some(problem) = router.problem() {
            return Err(problem.into());
        }
        router.handle.sleep(2 * HEARTBEAT).await;
    }
    Ok(())
}
