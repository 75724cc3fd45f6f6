//! Membership leases. A replica reads locally only under one, and a write waits for every replica that may hold one.
//!
//! A member's lease lies within the primary's own, which a majority has granted and a successor waits out. So leases
//! need no etcd. A node leaves the view only when it has left the map and its lease has run out. A restart makes a new
//! view too, since a node that has restarted may have lost an update that it had sent.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use semel_replication::Epoch;
use semel_replication::hermes::Generation;
use semel_runtime::Instant;

use super::follower::Follower;
use crate::hermes::messages::{Membership, Renewal, View, ViewId};
use crate::map::NodeId;

/// The generation rises at most this often.
const GENERATION: Duration = Duration::from_millis(500);
/// Clocks may run at slightly different rates.
const DRIFT: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Seat {
    incarnation: Option<u64>,
    leased_until: Instant,
    /// Its generation and its oldest open one, as it reported them in this view.
    report: Option<(Generation, Generation)>,
}

pub(super) struct Views {
    view: Rc<View>,
    seats: BTreeMap<NodeId, Seat>,
    generation: Generation,
    generation_began: Instant,
    floor: Generation,
}

impl Views {
    pub(super) fn new(epoch: Epoch, now: Instant) -> Self {
        Self {
            view: Rc::new(View { id: ViewId { epoch, serial: 0 }, nodes: Vec::new() }),
            seats: BTreeMap::new(),
            generation: Generation { epoch, count: 0 },
            generation_began: now,
            floor: Generation::default(),
        }
    }

    fn begin_view(&mut self) {
        let id = ViewId { serial: self.view.id.serial + 1, ..self.view.id };
        self.view = Rc::new(View { id, nodes: self.seats.keys().copied().collect() });
        for seat in self.seats.values_mut() {
            seat.report = None;
        }
    }

    /// Makes the view that of `followers`, and of those whose leases may not have run out.
    pub(super) fn follow(&mut self, followers: &[Rc<Follower>], now: Instant) {
        let is_follower = |node: NodeId| followers.iter().any(|follower| follower.node == node);
        self.seats.retain(|&node, seat| is_follower(node) || now < seat.leased_until + DRIFT);
        for follower in followers {
            self.seats.entry(follower.node).or_default();
        }
        if !self.seats.keys().eq(&self.view.nodes) {
            self.begin_view();
        }
    }

    /// Whether every replica is in a view that has `node`.
    pub(super) fn is_known_to_all(&self, node: NodeId) -> bool {
        self.seats.contains_key(&node) && self.seats.values().all(|seat| seat.report.is_some())
    }

    pub(super) fn is_current(&self, view: ViewId) -> bool {
        view == self.view.id
    }

    /// Raises the floor and the generation as far as the reports of all allow.
    fn advance(&mut self, now: Instant) {
        let Some(reports) = self.seats.values().map(|seat| seat.report).collect::<Option<Vec<_>>>() else {
            return;
        };
        self.floor =
            self.floor.max(reports.iter().map(|&(_, oldest_open)| oldest_open).min().unwrap_or_default());
        let all_have_it = reports.iter().all(|&(generation, _)| generation == self.generation);
        if all_have_it && now - self.generation_began >= GENERATION {
            self.generation = self.generation.next();
            self.generation_began = now;
        }
    }

    /// Answers a node of the view, and leases it until `until` if that is given.
    pub(super) fn renew(
        &mut self,
        renewal: &Renewal,
        until: Option<Instant>,
        now: Instant,
    ) -> Option<Membership> {
        let seat = self.seats.get_mut(&renewal.node)?;
        seat.leased_until = seat.leased_until.max(until.unwrap_or_default());
        if seat.incarnation.replace(renewal.incarnation).is_some_and(|last| last != renewal.incarnation) {
            self.begin_view();
        } else if renewal.view == self.view.id {
            seat.report = seat.report.max(Some((renewal.generation, renewal.oldest_open)));
        }
        self.floor = self.floor.max(renewal.floor);
        self.advance(now);
        let lease = until.map_or(Duration::ZERO, |until| until - now);
        Some(Membership { view: self.view.clone(), lease, generation: self.generation, floor: self.floor })
    }
}
