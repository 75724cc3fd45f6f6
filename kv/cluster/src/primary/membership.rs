//! A primary's work in a shard that Hermes replicates: it leases the members, and brings in new ones.

use std::time::Duration;

use semel_ftl::Timestamp;
use semel_store::Result;

use super::{Fault, Primary};
use crate::hermes::Hermes;
use crate::hermes::messages::Renewal;
use crate::map::NodeId;
use crate::protocol::Response;
use crate::timing::{HEARTBEAT, HERMES_PATIENCE, PATIENCE};

impl Primary {
    /// How long a follower may be silent or behind.
    pub(super) fn patience(&self) -> Duration {
        if self.hermes.is_some() { HERMES_PATIENCE } else { PATIENCE }
    }

    /// Two replicas that cannot reach each other hold up every write of one, so the other is dropped.
    fn note_unreachable(&self, renewal: &Renewal) {
        let own = self.replica.identity().node;
        let followers = self.followers.borrow();
        let Some(&accused) = renewal.unreachable.first() else { return };
        if followers.iter().any(|follower| follower.is_cut_off.get()) {
            return;
        }
        let loser = if accused == own { renewal.node } else { accused };
        for follower in followers.iter().filter(|follower| follower.node == loser) {
            follower.is_cut_off.set(true);
        }
    }

    fn note_damaged(&self, node: NodeId) {
        if node == self.replica.identity().node {
            self.note_fault(Fault::Damaged);
            return;
        }
        for follower in self.followers.borrow().iter().filter(|follower| follower.node == node) {
            follower.is_damaged.set(true);
        }
    }

    pub(super) fn renew(&self, renewal: &Renewal) -> Response {
        if self.hermes.is_none() || !self.serving.get() {
            return Response::Busy;
        }
        if renewal.is_damaged {
            self.note_damaged(renewal.node);
        }
        let now = self.router.handle.now();
        let mut views = self.views.borrow_mut();
        views.follow(&self.followers.borrow(), now);
        if views.is_current(renewal.view) {
            self.note_unreachable(renewal);
        }
        let is_member = self.count(|follower| follower.node == renewal.node && follower.counts.get()) > 0;
        let until = (is_member && self.may_serve(Timestamp::ZERO)).then(|| self.lease().until);
        views.renew(renewal, until, now).map_or(Response::Elsewhere, Response::Membership)
    }

    /// Copies the shard to a follower, once every write goes to it too.
    pub(super) async fn copy_by_hermes(&self, hermes: &Hermes, node: NodeId) -> Result<Timestamp> {
        while !self.views.borrow().is_known_to_all(node) {
            self.router.handle.sleep(HEARTBEAT / 5).await;
        }
        hermes.copy_to(node).await?;
        Ok(self.replica.table().stable())
    }
}
