//! What a node does in the background, whatever its role: it keeps its entry in the map, a copy of the map on its
//! image, and its clock in step with the others'.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use semel_store::limits::MAX_SKEW;

use super::{Node, REMOVED};
use crate::clock::Reading;
use crate::map::{Map, MapError, NodeId};
use crate::protocol::{Request, Response, ToPrimary};
use crate::timing::{DEADLINE, HEARTBEAT, LEASE, POLL};

/// A node without fellow members reads the clocks of this many others.
const WITNESSES: usize = 8;
/// A node that has been a member for this long has shown that it can be one.
const PROBATION: Duration = Duration::from_secs(30);

impl Node {
    pub(super) async fn keep_listed(self: Rc<Self>) {
        let handle = &self.router.handle;
        let mut last_spare_at = handle.now();
        let mut knows_of_removal = false;
        while !self.is_leaving.get() {
            handle.sleep(2 * HEARTBEAT).await;
            let Some(id) = self.id() else { continue };
            match self.router.map().shard_of(id) {
                None if self.router.map().is_removed(id) => {
                    if !std::mem::replace(&mut knows_of_removal, true) {
                        tracing::warn!("{REMOVED}");
                    }
                    continue;
                }
                None => last_spare_at = handle.now(),
                Some(shard) if self.replica().is_some_and(|replica| replica.is_damaged.get()) => {
                    self.router.tell(shard, ToPrimary::Replace(id));
                }
                Some(_) if handle.now() - last_spare_at > PROBATION => drop(self.enlistments.take()),
                Some(_) => {}
            }
            let map = self.router.map();
            let is_member = map.shard_of(id).is_some();
            if is_member {
                self.resumptions.set(0);
            }
            // Each of these is tried again for as long as it is needed.
            match self.router.problem() {
                Some(MapError::Outdated) => drop(self.router.mark_outdated(id, self.listing.addresses).await),
                None if !map.lists(id, &self.listing) => self.list_again(id).await,
                None if !is_member && map.vacancy_for(id).is_some() => self.join_new_shard().await,
                _ => continue,
            }
            handle.sleep(POLL).await;
        }
    }

    /// The map loses a node when a wipe is cut short, or when it is rebuilt while the node is down.
    pub(super) async fn list_again(&self, id: NodeId) {
        let join = |map: &mut Map| match self.replica() {
            Some(replica) if replica.identity().node == id => {
                super::join(map, &replica.identity(), &self.listing)
            }
            _ => false,
        };
        let was_member = self.router.map().shard_of(id).is_some();
        self.router.update(join).await.ok();
        // A new shard gives its last replicas time to join, from now.
        if !was_member && self.router.map().shard_of(id).is_some() {
            self.heard_at.set(self.router.handle.now());
        }
    }

    /// Saves the map whenever it has changed, and a large one less often.
    pub(super) async fn keep_map(self: Rc<Self>) {
        while !self.is_leaving.get() {
            let map = self.router.map();
            if let Some(replica) = self.replica() {
                let is_saved = replica.saved_map().is_some_and(|saved| saved == map);
                // The write also shows when a device that hung is back. If it fails, so do the heartbeats.
                if (!is_saved || self.is_hung.get()) && replica.save_map(|| self.router.map()).await.is_ok() {
                    self.is_hung.set(false);
                }
            }
            self.router.handle.sleep(POLL + HEARTBEAT / 10 * map.nodes.len() as u32).await;
        }
    }

    pub(super) async fn save_latest_map(&self) -> semel_store::Result<Response> {
        self.check_map().await?;
        let Some(replica) = self.replica() else { return Ok(Response::Busy) };
        replica.save_map(|| self.router.map()).await?;
        let json = replica.saved_map().map(|map| map.encode()).unwrap_or_default();
        Ok(Response::Map { node: replica.identity().node, json })
    }

    pub(super) async fn keep_time(self: Rc<Self>) {
        while !self.is_leaving.get() {
            let witnesses = self.witnesses();
            let majority = (witnesses.len().div_ceil(2) + 1).max(2);
            let readings = self.read_clocks(&witnesses).await;
            let own_time = self.router.clock.uncorrected();
            let latest_lease = self.replica().map(|replica| replica.identity().lease).unwrap_or_default();
            let has_been_later = latest_lease > own_time + 2 * LEASE + 2 * MAX_SKEW;
            self.router.clock.compare(readings, majority, has_been_later);
            self.router.handle.sleep(DEADLINE / 4).await;
        }
    }

    /// Whose clocks to read: the shard's other members, or else one node on each of a few machines. A member that is
    /// silent is not replaced, since its stand-in might share a wrong clock with another member.
    fn witnesses(&self) -> Vec<NodeId> {
        let map = self.router.map();
        let Some(own) = self.id() else { return Vec::new() };
        let mut witnesses =
            map.shard_of(own).map(|shard| map.shard(shard).members.clone()).unwrap_or_default();
        witnesses.retain(|&member| member != own);
        if !witnesses.is_empty() {
            return witnesses;
        }
        let mut machines = BTreeSet::new();
        for (&node, addresses) in map.nodes.iter().filter(|(node, _)| **node != own) {
            let machine = addresses.peer.ip();
            let is_member = map.shard_of(node).is_some();
            if is_member && (machine.is_loopback() || machines.insert(machine)) {
                witnesses.push(node);
            }
            if witnesses.len() == WITNESSES {
                break;
            }
        }
        witnesses
    }

    async fn read_clocks(&self, nodes: &[NodeId]) -> Vec<Reading> {
        let read =
            async |&node: &NodeId| match self.router.call_node(node, Request::Clock, 2 * HEARTBEAT).await {
                Ok(Response::Time(time)) => Some(Reading { time, at: self.router.handle.now() }),
                _ => None,
            };
        join_all(nodes.iter().map(read)).await.into_iter().flatten().collect()
    }
}
