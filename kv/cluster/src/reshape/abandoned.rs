//! Retiring a shard that cannot do so itself, since the images of all its members are gone.
//!
//! That is how a shard looks when a restore of etcd has undone its retirement, and its nodes have been put to other use.

use futures_util::future::join_all;
use semel_replication::ShardId;

use crate::map::{Map, NodeId};
use crate::protocol::{Request, Response};
use crate::router::Router;
use crate::timing::LEASE;

/// Whether another node answers at a member's address.
async fn is_replaced(router: &Router, map: &Map, member: NodeId) -> bool {
    let Some(peer) = map.peer(member) else { return false };
    let answer = router.call(peer, Request::Map, LEASE).await;
    matches!(answer, Ok(Response::Map { node, .. }) if node != member && node != NodeId::default())
}

/// Retires `shard` if all its members have been replaced. The other shards must have said that they hold every key.
pub(super) async fn retire_if_abandoned(router: &Router, map: &Map, shard: ShardId) {
    let seen = map.shard(shard);
    let replaced = join_all(seen.members.iter().map(|&member| is_replaced(router, map, member))).await;
    if seen.is_new() || replaced.contains(&false) {
        return;
    }
    let retire = |latest: &mut Map| {
        if latest.plan() != map.plan() || latest.shard(shard) != seen {
            return false;
        }
        latest.shard_mut(shard).retire();
        for &member in &seen.members {
            latest.unlist(member);
        }
        true
    };
    // The next survey tries again.
    router.update(retire).await.ok();
}
