//! Inconsistent replication: records go to every follower, followers store them in any order, and each
//! record counts as soon as a quorum of members has it.
//!
//! Only a pipelined record has an order. It leaves for a follower once that has all the records before, or along with them.
//! So no replica has it without the one that it read, and a failover keeps or loses them together.

use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use futures_util::stream::{FuturesUnordered, StreamExt};
use semel_ftl::Timestamp;
use semel_replication::{Record, Status, weight};
use semel_runtime::Instant;
use semel_store::Error;

use super::Primary;
use super::follower::Follower;
use super::log::Audience;
use crate::map::NodeId;
use crate::protocol::{Failure, Request, Response, ToReplica};
use crate::timing::{HEARTBEAT, PATIENCE, RESEND, SUSPICION, allowance};

const BATCH_BYTES: usize = 1 << 20;
const BATCHES_IN_FLIGHT: usize = 64;

/// Consecutive records of the log that travel together.
struct Shipment {
    records: Vec<Rc<Record>>,
    numbers: Range<u64>,
    bytes: usize,
    is_ordered: bool,
}

impl Primary {
    /// The number that the next record gets.
    pub(super) fn end(&self) -> u64 {
        self.log.borrow().end()
    }

    pub(super) fn mask(&self, is_chosen: impl Fn(&Follower) -> bool) -> u64 {
        let mut mask = 0;
        for follower in self.followers.borrow().iter().filter(|follower| is_chosen(follower)) {
            mask |= follower.bit;
        }
        mask
    }

    pub(super) fn count(&self, is_chosen: impl Fn(&Follower) -> bool) -> usize {
        self.mask(is_chosen).count_ones() as usize
    }

    /// The followers that count towards a quorum, this node among them.
    pub(super) fn members(&self) -> Vec<Rc<Follower>> {
        self.followers.borrow().iter().filter(|follower| follower.counts.get()).cloned().collect()
    }

    pub(super) fn backups(&self) -> Vec<Rc<Follower>> {
        self.members().into_iter().filter(|member| !self.is_own(member)).collect()
    }

    pub(super) fn is_own(&self, follower: &Follower) -> bool {
        follower.node == self.replica.identity().node
    }

    /// Starts sending a node every record from now on.
    pub(super) fn add_follower(self: &Rc<Self>, node: NodeId) -> Rc<Follower> {
        let handle = &self.router.handle;
        let free_bit = 1 << self.mask(|_| true).trailing_ones();
        let last_rank = self.followers.borrow().iter().map(|follower| follower.rank.get()).max();
        let rank = last_rank.map_or(0, |last| last + 1);
        let follower = Rc::new(Follower::new(node, free_bit, rank, handle.now()));
        self.log.borrow_mut().excuse(follower.bit);
        self.followers.borrow_mut().push(follower.clone());
        follower.tasks.replace(vec![
            handle.spawn(self.clone().send_records(follower.clone(), self.end())),
            handle.spawn(self.clone().send_heartbeats(follower.clone())),
        ]);
        follower
    }

    pub(super) fn remove_follower(&self, follower: &Follower) {
        follower.stop();
        self.followers.borrow_mut().retain(|other| other.bit != follower.bit);
        self.count_acknowledgements_again();
    }

    /// Logs a record that has just been applied here. It leaves with the next [`Self::send_log`].
    pub(super) fn replicate(&self, record: Rc<Record>, holds_keys: bool) {
        self.log.borrow_mut().push(record, holds_keys, self.router.handle.now());
    }

    /// Has every record logged so far sent to the followers.
    pub(super) fn send_log(&self) {
        let end = self.end();
        if self.awaited.replace(end) < end {
            self.logged.notify();
        }
    }

    /// Notes that the follower with `bit` has the records `numbers`, and acts on those that a quorum now has.
    fn acknowledge(&self, bit: u64, numbers: Range<u64>) {
        if self.is_deposed() {
            return;
        }
        let audience = Audience {
            readers: self.readers(),
            members: self.mask(|follower| follower.counts.get()),
            everyone: self.mask(|_| true),
            quorum: self.router.map().quorum() as u32,
        };
        self.log.borrow_mut().acknowledge(bit, numbers, audience, |entry| {
            if entry.holds_keys {
                self.release(&entry.record, entry.record.status == Status::Committed);
            }
        });
        self.progress.notify();
    }

    /// Ends the hold on record `number`, and acts on it if a quorum has it.
    pub(super) fn let_go(&self, number: u64) {
        self.log.borrow_mut().let_go(number);
        self.acknowledge(0, number..number + 1);
    }

    /// After a change of who counts, a record may have its quorum with no new acknowledgement.
    pub(super) fn count_acknowledgements_again(&self) {
        self.acknowledge(0, 0..self.end());
    }

    /// Whether a follower has every record before number `end`.
    pub(super) fn has_all_before(&self, follower: &Follower, end: u64) -> bool {
        self.log.borrow().has_all_before(follower.bit, end)
    }

    /// How long a follower has been silent, or has lacked a record, beyond what the record's size explains.
    pub(super) fn lag(&self, follower: &Follower) -> Duration {
        let now = self.router.handle.now();
        let silence = now - follower.heard_at.get();
        match self.log.borrow().oldest_missing(follower.bit) {
            Some(entry) => {
                let excused = allowance(weight(&entry.record.writes));
                silence.max((now - entry.logged_at).saturating_sub(excused))
            }
            None => silence,
        }
    }

    /// While it serves, the members that are keeping up, itself included.
    pub fn healthy_members(&self) -> usize {
        if !self.may_serve(Timestamp::ZERO) {
            return 0;
        }
        self.count(|follower| follower.counts.get() && self.lag(follower) < SUSPICION)
    }

    /// Waits for the followers to have the merged records and take over the old lease's bound, and returns those
    /// that have. If they make a quorum, it goes on without the rest.
    pub(crate) async fn await_followers(&self) -> Option<Vec<NodeId>> {
        let end = self.end();
        let limit = PATIENCE / 2 + allowance(self.log.borrow().bytes());
        let is_ready = |follower: &Rc<Follower>| {
            self.has_all_before(follower, end) && follower.lease.get().timestamp > self.floor
        };
        self.wait(limit, || self.followers.borrow().iter().all(is_ready)).await;
        let (ready, late): (Vec<_>, Vec<_>) = self.followers.borrow().iter().cloned().partition(is_ready);
        let has_quorum = ready.len() >= self.router.map().quorum() && self.is_own(&ready[0]);
        let may_go_on = late.is_empty() || has_quorum;
        if self.is_deposed() || !may_go_on {
            return None;
        }
        for follower in &late {
            self.remove_follower(follower);
        }
        Some(ready.iter().map(|follower| follower.node).collect())
    }

    pub(super) async fn try_call(
        &self,
        to: NodeId,
        message: ToReplica,
        limit: Duration,
    ) -> Result<Response, Failure> {
        let request = Request::Replica { to, shard: self.shard, epoch: self.epoch, message };
        let response = self.router.call_node(to, request, limit).await;
        if matches!(response, Ok(Response::Elsewhere)) {
            self.router.refresh_soon();
        }
        response
    }

    pub(super) async fn call(&self, to: NodeId, message: ToReplica, limit: Duration) -> Option<Response> {
        self.try_call(to, message, limit).await.ok()
    }

    /// Sends a message until the node has taken it.
    pub(super) async fn deliver(&self, to: NodeId, message: ToReplica, bytes: usize) {
        let mut limit = RESEND / 2 + allowance(bytes);
        while !matches!(self.call(to, message.clone(), limit).await, Some(Response::Done)) {
            self.router.handle.sleep(HEARTBEAT / 2).await;
            limit += RESEND / 4;
        }
    }

    fn shipment_from(&self, first: u64) -> Shipment {
        let mut records = Vec::new();
        let mut bytes = 0;
        let mut is_ordered = false;
        for entry in self.log.borrow().entries_from(first) {
            records.push(entry.record.clone());
            bytes += entry.record.weight();
            is_ordered |= entry.is_ordered;
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        Shipment { numbers: first..first + records.len() as u64, records, bytes, is_ordered }
    }

    /// Gets records onto a follower's flash. This node has applied them already, and only waits for its flush.
    async fn ship(&self, follower: &Follower, shipment: Shipment) {
        if self.is_own(follower) {
            let ftl = &self.replica.ftl;
            let flushed = ftl.durable(ftl.ticket()).await.map_err(Error::from);
            if self.check_storage(flushed).is_err() {
                return;
            }
        } else {
            self.deliver(follower.node, ToReplica::Append(shipment.records), shipment.bytes).await;
        }
        self.promote_if_ahead(follower, shipment.numbers.end - 1);
        self.acknowledge(follower.bit, shipment.numbers);
    }

    /// Waits until someone awaits record `first` or a later one, and the follower's pause is over. With no record to
    /// ask about, it waits for ever.
    async fn await_shipment(&self, follower: &Follower, first: Option<u64>, caught_up_at: Option<Instant>) {
        self.logged.until(|| first.is_some_and(|first| first < self.awaited.get())).await;
        if let Some(caught_up_at) = caught_up_at {
            self.router.handle.sleep_until(caught_up_at + self.pause_between_shipments(follower)).await;
        }
    }

    /// Sends a follower every record from number `next` on, many shipments at once.
    async fn send_records(self: Rc<Self>, follower: Rc<Follower>, mut next: u64) {
        let handle = &self.router.handle;
        let mut in_flight = FuturesUnordered::new();
        // When the last shipment left, unless it was too small for the records that were waiting.
        let mut caught_up_at = None;
        loop {
            let has_room = in_flight.len() < BATCHES_IN_FLIGHT;
            let first = next;
            let is_due = pin!(self.await_shipment(&follower, has_room.then_some(first), caught_up_at));
            if in_flight.is_empty() {
                is_due.await;
            } else if let Either::Right(_) = select(is_due, in_flight.next()).await {
                continue;
            }
            let mut shipment = self.shipment_from(first);
            if shipment.is_ordered && !in_flight.is_empty() {
                // The follower must have all the earlier ones first. More records gather meanwhile.
                while in_flight.next().await.is_some() {}
                shipment = self.shipment_from(first);
            }
            next = shipment.numbers.end;
            caught_up_at = (next == self.end()).then(|| handle.now());
            in_flight.push(self.ship(&follower, shipment));
        }
    }
}
