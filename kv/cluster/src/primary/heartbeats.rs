//! Heartbeats, which ask for the primary's lease and carry its watermarks.
//!
//! The primary holds a lease as far as a quorum of members has granted one. It counts each grant from when it sent
//! the heartbeat, so its lease ends before any grantor's promise does.

use std::cmp::Reverse;
use std::rc::Rc;

use futures_util::stream::{FuturesUnordered, StreamExt};
use semel_ftl::Timestamp;
use smallvec::SmallVec;

use super::Primary;
use super::follower::{Follower, Lease};
use crate::protocol::{Heartbeat, Response, ToReplica};
use crate::timing::{HEARTBEAT, HOLD_RENEWAL, LATENESS, LEASE, SUSPICION};

const HEARTBEATS_IN_FLIGHT: usize = 16;

impl Primary {
    /// The lease that a quorum has granted.
    pub(super) fn lease(&self) -> Lease {
        let followers = self.followers.borrow();
        let members = followers.iter().filter(|follower| follower.counts.get());
        let mut grants: SmallVec<[Lease; 8]> = members.map(|member| member.lease.get()).collect();
        grants.sort_unstable_by_key(|grant| Reverse(grant.until));
        let Some(longest) = grants.get(..self.router.map().quorum()) else { return Lease::default() };
        Lease {
            timestamp: longest.iter().map(|grant| grant.timestamp).min().unwrap_or_default(),
            until: longest[longest.len() - 1].until,
        }
    }

    /// The largest offset of another replica's clock at its last heartbeat.
    pub(crate) fn skew_ns(&self) -> u64 {
        self.followers.borrow().iter().map(|follower| follower.skew_ns.get()).max().unwrap_or(0)
    }

    /// The time up to which every member has every record, and no new transaction can land.
    fn stable_time(&self, wall: Timestamp) -> Timestamp {
        // What is refused as too early from memory must be within the lease, as any vote is.
        let closed = (wall - LATENESS).min(self.lease().timestamp);
        // A prepared transaction may yet be applied under later versions, whose tombstones must stay until then.
        self.before_open_records(closed)
    }

    /// Moves this node's own watermarks up as far as the log and the clients allow.
    fn advance_watermarks(&self) {
        let wall = self.router.wall();
        let stable = self.stable_time(wall);
        // Clients need a moment to tell a new primary of their snapshots.
        let has_heard_holds = self.router.handle.now() - self.since > 4 * HOLD_RENEWAL;
        let watermark = if has_heard_holds { self.watermark.borrow_mut().at(wall) } else { Timestamp::ZERO };
        self.replica.advance(watermark, stable);
        let mut refusals = self.refusals.borrow_mut();
        while refusals.first_key_value().is_some_and(|(id, _)| id.time <= stable) {
            refusals.pop_first();
        }
    }

    fn lease_to_ask(&self, follower: &Follower) -> Timestamp {
        let wanted = (self.router.wall() + LEASE).max(self.floor + LEASE / 50);
        if !self.is_own(follower) || self.router.map().quorum() == 1 {
            return wanted;
        }
        // Only the others can tell if this clock has jumped ahead, and a successor must wait out any grant.
        let mut vetted = self.floor;
        for other in self.followers.borrow().iter().skip(1) {
            vetted = vetted.max(other.lease.get().timestamp);
        }
        wanted.min(vetted + LEASE)
    }

    fn heartbeat(&self, follower: &Follower) -> Heartbeat {
        let lease = self.lease_to_ask(follower);
        let hears_you = self.router.handle.now() - follower.heard_at.get() < SUSPICION;
        if !follower.is_whole.get() {
            return Heartbeat { lease, hears_you, ..Heartbeat::default() };
        }
        Heartbeat {
            lease,
            hears_you,
            watermark: self.replica.ftl.watermark(),
            stable: self.replica.table().stable(),
            forget: self.forget.borrow().clone(),
        }
    }

    /// If a quorum finds the lease too far ahead, this node's clock is the odd one.
    fn make_way_if_refused(&self) {
        let refusals = self.count(|follower| follower.counts.get() && follower.refuses.get());
        if refusals >= self.router.map().quorum() && !self.deposed.get() {
            tracing::error!(
                "giving up shard {}: this node's clock is far ahead of the others'",
                self.shard.0
            );
            self.step_down();
        }
    }

    /// Has this node's own replica take a heartbeat. True if it grants the lease.
    async fn beat_own(&self, heartbeat: Heartbeat) -> bool {
        if self.is_deposed() || self.check_storage(self.replica.grant(heartbeat.lease).await).is_err() {
            return false;
        }
        let replica = self.replica.clone();
        self.router.handle.spawn(async move { replica.forget(&heartbeat.forget).await }).detach();
        true
    }

    /// Sends a heartbeat to another node. True if it grants the lease.
    async fn beat_other(&self, follower: &Follower, heartbeat: Heartbeat) -> bool {
        let handle = &self.router.handle;
        let sent_ns = handle.wall_ns();
        let answer = self.call(follower.node, ToReplica::Heartbeat(heartbeat), LEASE).await;
        follower.refuses.set(matches!(answer, Some(Response::Declined(_))));
        let Some(Response::Time(Timestamp(their_ns))) = answer else {
            self.make_way_if_refused();
            return false;
        };
        // They read their clock at some moment of the round trip, so the offset is at least this.
        let ahead_ns = their_ns.saturating_sub(handle.wall_ns());
        let behind_ns = sent_ns.saturating_sub(their_ns);
        follower.skew_ns.set(ahead_ns.max(behind_ns));
        true
    }

    async fn beat(&self, follower: &Follower) {
        let is_own = self.is_own(follower);
        if is_own && self.serving.get() {
            self.advance_watermarks();
            self.subscribers.borrow_mut().expire(self.router.uptime());
            self.expire_read_leases();
        }
        let heartbeat = self.heartbeat(follower);
        let asked = Lease { timestamp: heartbeat.lease, until: self.router.handle.now() + LEASE };
        let is_granted =
            if is_own { self.beat_own(heartbeat).await } else { self.beat_other(follower, heartbeat).await };
        if is_granted {
            follower.lease.set(follower.lease.get().extended_by(asked));
            follower.heard_at.set(self.router.handle.now());
            self.progress.notify();
        }
    }

    pub(super) async fn send_heartbeats(self: Rc<Self>, follower: Rc<Follower>) {
        let handle = &self.router.handle;
        // A slow answer must not hold up the next heartbeat.
        let mut in_flight = FuturesUnordered::new();
        while !self.is_deposed() {
            self.send_log();
            if in_flight.len() < HEARTBEATS_IN_FLIGHT {
                in_flight.push(self.beat(&follower));
            }
            let next = handle.sleep(HEARTBEAT);
            handle.timeout(HEARTBEAT, async { while in_flight.next().await.is_some() {} }).await;
            next.await;
        }
    }
}
