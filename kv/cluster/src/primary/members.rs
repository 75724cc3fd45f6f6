//! Changing members while the shard serves: dropping one that is silent, damaged or one too many.
//!
//! A change takes effect only once a quorum of the members has saved it. Every election hears from one of those, so
//! none can succeed on the list from before the change, even if etcd goes back to that.

use std::pin::pin;
use std::rc::Rc;

use futures_util::future::select;
use futures_util::stream::{FuturesUnordered, StreamExt};

use super::follower::Follower;
use super::{Fault, Primary};
use crate::map::{Map, NodeId, Shard};
use crate::protocol::{Failure, Response, ToReplica};
use crate::timing::{HEARTBEAT, PATIENCE, RESEND, SUSPICION};

impl Primary {
    pub(super) async fn keep_members(self: Rc<Self>) {
        let recruit = async {
            loop {
                self.recruit_if_short().await;
                self.router.handle.sleep(2 * HEARTBEAT).await;
            }
        };
        let prune = async {
            loop {
                if let Some(follower) = self.member_to_drop()
                    && self.can_replace(&follower).await
                {
                    self.drop_member(&follower).await;
                    // If it could not be dropped, it may have been reached again since.
                    follower.is_cut_off.set(false);
                }
                self.router.handle.sleep(self.patience() / 20).await;
            }
        };
        let watch = async {
            while self.router.map().shard(self.shard).epoch == self.epoch {
                self.check_validators().await;
                self.router.handle.sleep(HEARTBEAT).await;
            }
        };
        select(pin!(recruit), select(pin!(prune), pin!(watch))).await;
        self.step_down();
    }

    pub(super) fn is_live(&self, follower: &Follower) -> bool {
        self.lag(follower) < self.patience() && !follower.is_damaged.get() && !follower.is_cut_off.get()
    }

    /// The members that are keeping up and are not being removed.
    pub(super) fn staying_members(&self) -> Vec<NodeId> {
        let map = self.router.map();
        let members = self.members().into_iter().filter(|member| self.is_live(member));
        members.map(|member| member.node).filter(|&node| !map.is_leaving(node)).collect()
    }

    fn member_to_drop(&self) -> Option<Rc<Follower>> {
        let map = self.router.map();
        let staying = self.staying_members();
        // One that is being removed goes when it has been replaced. One that comes back while its replacement is copied
        // leaves one too many, and another shard may be short of a node.
        let is_needed = |backup: &Follower| {
            let others = staying.iter().filter(|&&node| node != backup.node).count();
            self.is_live(backup) && others < map.replicas
        };
        let candidates = self.backups().into_iter().filter(|backup| !is_needed(backup));
        candidates.max_by_key(|backup| {
            let is_crowded = map.shares_zone(backup.node, &staying);
            (!self.is_live(backup), map.is_leaving(backup.node), is_crowded, self.lag(backup))
        })
    }

    /// A member that is only damaged is dropped to be copied afresh, so this node must be able to make that copy.
    async fn can_replace(&self, follower: &Follower) -> bool {
        if !follower.is_damaged.get() || self.lag(follower) >= self.patience() {
            return true;
        }
        if !self.replica.is_damaged.get() && !self.can_list_every_key().await {
            self.note_fault(Fault::Damaged);
        }
        !self.replica.is_damaged.get()
    }

    /// Changes this epoch's members, trying until etcd has answered. The map's revision changes even if the
    /// members do not, so that no earlier attempt can still succeed.
    pub(super) async fn change_members(&self, change: impl Fn(&mut Map)) {
        let _one_at_a_time = self.changing_members.lock().await;
        let own = self.replica.identity().node;
        let apply = |map: &mut Map| {
            change(map);
            let state = map.shard(self.shard);
            state.epoch == self.epoch && state.primary == Some(own)
        };
        loop {
            match self.router.update(apply).await {
                Ok(true) => return,
                Ok(false) => self.step_down(),
                Err(_) => {}
            }
            self.router.handle.sleep(RESEND).await;
        }
    }

    /// Has a follower save the shard's state. False if it falls silent first.
    pub(super) async fn announce_to(&self, follower: &Follower, state: &Shard) -> bool {
        while !self.is_deposed() && self.lag(follower) < PATIENCE {
            match self.try_call(follower.node, ToReplica::Configure(state.clone()), SUSPICION).await {
                // A node of protocol version 1 saves no map.
                Ok(Response::Done) | Err(Failure::Unsupported) => return true,
                // It knows of a later epoch, or of a later change by this primary.
                Ok(Response::Elsewhere) if self.router.map().shard(self.shard) != state => {
                    let later = self.router.map().shard(self.shard).clone();
                    return later.epoch == self.epoch && Box::pin(self.announce_to(follower, &later)).await;
                }
                Ok(Response::Elsewhere) => return false,
                _ => self.router.handle.sleep(HEARTBEAT / 2).await,
            }
        }
        false
    }

    /// Waits until a quorum of the members have saved the shard's state, or all of them that answer.
    /// False if this is no longer the primary.
    pub(crate) async fn announce_members(&self) -> bool {
        let map = self.router.map();
        let state = map.shard(self.shard);

        let members = self.members();
        let mut answers: FuturesUnordered<_> =
            members.iter().map(|member| self.announce_to(member, state)).collect();
        let mut saved = 0;
        while saved < map.quorum()
            && let Some(has_saved) = answers.next().await
        {
            saved += usize::from(has_saved);
        }
        !self.is_deposed() && self.router.map().shard(self.shard).epoch == self.epoch
    }

    /// A smaller membership is met by fewer nodes at a failover, so first a quorum of the others must have all
    /// that this one helped to acknowledge or grant.
    async fn drop_member(&self, leaving: &Follower) {
        let quorum = self.router.map().quorum();
        let stays = |other: &Follower| other.counts.get() && other.node != leaving.node;
        if self.count(|other| stays(other) && self.lag(other) < SUSPICION) < quorum {
            return;
        }
        let end = self.end();
        let granted = leaving.lease.get();
        let covers = |other: &Follower| other.lease.get().covers(granted) && self.has_all_before(other, end);
        leaving.counts.set(false);
        let is_covered =
            self.wait(RESEND, || self.count(|other| stays(other) && covers(other)) >= quorum).await;
        // Without etcd it stays a member, and must count as one if it comes back.
        if !is_covered || self.router.refresh().await.is_err() {
            leaving.counts.set(true);
            return self.count_acknowledgements_again();
        }
        tracing::warn!("dropping a silent, damaged, leaving or surplus replica from shard {}", self.shard.0);
        self.change_members(|map| map.shard_mut(self.shard).remove_member(leaving.node)).await;
        if self.announce_members().await {
            // Writes wait for it for as long as it may read.
            self.router.handle.sleep_until(leaving.reads_until.get()).await;
            self.remove_follower(leaving);
        }
    }
}
