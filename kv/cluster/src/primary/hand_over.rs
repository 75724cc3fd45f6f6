//! Handing the shard to a backup: at a clean stop, when this node is being removed, and when this node's device has hung or is damaged.
//!
//! A primary makes way for a fault only if a backup is keeping up. Otherwise it serves what it can.

use std::rc::Rc;

use super::follower::Follower;
use super::{Fault, Primary};
use crate::protocol::{Request, Response, ToReplica};
use crate::timing::{HEARTBEAT, RESEND, STALL, SUSPICION};

impl Primary {
    /// Says whether the primary will make way for a fault that a request has met.
    pub(crate) fn note_fault(&self, fault: Fault) -> bool {
        if fault == Fault::Damaged {
            self.replica.is_damaged.set(true);
        }
        // If every replica has the fault, the shard must not pass round and round.
        if self.replica.has_just_made_way() || self.successors().next().is_none() {
            return false;
        }
        self.fault.set(Some(fault));
        true
    }

    pub(crate) fn fault_to_make_way_for(&self) -> Option<Fault> {
        let own = self.followers.borrow().first().cloned()?;
        let noted = self.fault.take();
        if !self.serving.get() || self.successors().next().is_none() {
            return None;
        }
        let fault = if self.lag(&own) >= STALL { Fault::Hung } else { noted? };
        self.replica.made_way_at.set(Some(self.router.handle.now()));
        Some(fault)
    }

    /// Whether this node is being removed, and the shard has all its replicas without it.
    pub(crate) fn is_replaced(&self) -> bool {
        let map = self.router.map();
        let is_leaving = map.is_leaving(self.replica.identity().node);
        is_leaving && self.serving.get() && self.staying_members().len() >= map.replicas
    }

    /// The backups that are keeping up, those that have damage or are being removed last.
    fn successors(&self) -> impl Iterator<Item = Rc<Follower>> {
        let mut backups = self.backups();
        backups.sort_by_key(|backup| (backup.is_damaged.get(), self.router.map().is_leaving(backup.node)));
        backups.into_iter().filter(|backup| self.lag(backup) < SUSPICION)
    }

    /// Stops serving, lets the backups catch up, and asks one to take over.
    pub(crate) async fn hand_over(&self) {
        self.serving.set(false);
        let end = self.end();
        let find_successor = || self.successors().find(|successor| self.has_all_before(successor, end));
        self.wait(RESEND, || find_successor().is_some()).await;
        let Some(successor) = find_successor() else { return };
        self.depose();
        if self.call(successor.node, ToReplica::TakeOver, RESEND).await.is_none() {
            return;
        }
        // Staying until it has been fenced keeps this node a member, so that a quick restart needs no copy.
        for _ in 0..20 {
            self.router.refresh_soon();
            self.router.handle.sleep(HEARTBEAT).await;
            if self.router.map().shard(self.shard).epoch == self.epoch {
                continue;
            }
            let answer = self.router.call_node(successor.node, Request::Probe, RESEND).await;
            if matches!(answer, Ok(Response::Health(health)) if health.healthy > 0) {
                return;
            }
        }
    }
}
