//! Adding a spare: in place of a member that is lost or being removed, or to spread the shard over more zones.

use std::collections::BTreeSet;
use std::rc::Rc;

use futures_util::future::join_all;
use semel_ftl::Timestamp;

use super::Primary;
use super::follower::Follower;
use crate::map::{Map, NodeId};
use crate::protocol::{Failure, Response, ToReplica};
use crate::timing::{DEADLINE, RESEND};

/// Spares asked at once.
const CANDIDATES: usize = 32;

/// A spare that has room.
#[derive(Debug, Clone, Copy)]
struct Candidate {
    node: NodeId,
    /// If it is a former member whose history is still here: the time up to which it has every record.
    resumes_from: Option<Timestamp>,
}

impl Primary {
    /// The spares that the shard could use, in a random order.
    fn useful_spares(&self, staying: &[NodeId]) -> Vec<NodeId> {
        let map = self.router.map();
        let is_short = staying.len() < map.replicas;
        let zones: BTreeSet<_> = staying.iter().filter_map(|&node| map.zone_of(node)).collect();
        let is_crowded =
            staying.len() == map.replicas && staying.iter().any(|&node| map.shares_zone(node, staying));
        if !is_short && !is_crowded {
            return Vec::new();
        }
        let adds_zone = |node| map.zone_of(node).is_some_and(|zone| !zones.contains(zone));
        let mut spares: Vec<_> = map.spares().map(|(spare, _)| spare).collect();
        spares.retain(|&spare| {
            (is_short || adds_zone(spare)) && map.protocol_of(spare) >= self.router.protocol()
        });
        spares.sort_by_cached_key(|_| self.router.random());
        if is_short && spares.is_empty() {
            self.router.refresh_soon();
        }
        spares
    }

    async fn interview(&self, node: NodeId) -> Option<Candidate> {
        let live_bytes = self.replica.ftl.stats().live_bytes;
        let born = self.router.map().shard(self.shard).born;
        let resumes_from = match self.try_call(node, ToReplica::CheckRoom { live_bytes, born }, RESEND).await
        {
            Ok(Response::Time(stable)) => {
                Some(stable).filter(|&stable| stable >= self.replica.ftl.watermark())
            }
            Ok(Response::Done) | Err(Failure::Unsupported) => None,
            _ => return None,
        };
        Some(Candidate { node, resumes_from })
    }

    pub(super) async fn recruit_if_short(self: &Rc<Self>) {
        let staying = self.staying_members();
        let spares = self.useful_spares(&staying);
        let map = self.router.map();
        if spares.is_empty() || self.count(|_| true) >= 4 * map.replicas {
            return;
        }
        let candidates =
            join_all(spares.into_iter().take(CANDIDATES).map(|spare| self.interview(spare))).await;
        let rank = |candidate: &Candidate| {
            (map.shares_zone(candidate.node, &staying), candidate.resumes_from.is_none())
        };
        let Some(best) = candidates.into_iter().flatten().min_by_key(rank) else { return };
        let caught_up = match best.resumes_from {
            Some(from) => self.resume(best.node, from).await,
            None => self.copy_to_spare(best.node).await,
        };
        if let Some(follower) = caught_up {
            self.admit_member(&follower).await;
        }
    }

    /// Has a spare take a new name for a catch-up, and returns that.
    pub(super) async fn enlist(&self, spare: NodeId, message: ToReplica) -> Option<NodeId> {
        let Some(Response::Recruited(node)) = self.call(spare, message, DEADLINE).await else { return None };
        (self.router.refresh().await.is_ok() && !self.is_deposed()).then_some(node)
    }

    async fn admit_member(&self, follower: &Follower) {
        let node = follower.node;
        // A node that has been wiped again has another name.
        let add = |map: &mut Map| {
            let is_spare = map.spares().any(|(spare, _)| spare == node);
            if is_spare && map.protocol_of(node) >= map.protocol() {
                map.shard_mut(self.shard).add_member(node);
            }
        };
        self.change_members(add).await;
        if self.router.map().shard_of(node) != Some(self.shard) {
            return self.remove_follower(follower);
        }
        self.announce_to(follower, self.router.map().shard(self.shard)).await;
        if self.announce_members().await {
            tracing::info!("a replica of shard {} has caught up", self.shard.0);
            follower.admit();
            self.count_acknowledgements_again();
        }
    }
}
