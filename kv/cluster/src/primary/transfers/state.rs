//! What a primary remembers of transfers. None of it outlives its epoch.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use semel_ftl::{Timestamp, Version};
use semel_replication::ownership::Streaks;
use semel_replication::{Record, ShardId};
use semel_runtime::{Instant, Signal};

use crate::transfer::{Parties, titled_key};

/// With this many keys waiting, another is passed over. Its next streak will bring it back.
const MAX_WAITING: usize = 16_384;

#[derive(Default)]
pub(in crate::primary) struct Transfers {
    /// How many open transfers have each key. There are several only while its owner proposes one and has prepared it
    /// too, and after a failover.
    in_transit: RefCell<BTreeMap<Bytes, usize>>,
    /// The times of the transfers that it has proposed, and has yet to vote on itself.
    pub(super) proposed: RefCell<BTreeSet<Timestamp>>,
    pub(super) streaks: RefCell<Streaks>,
    /// The user and the keys of each recent transaction of another shard. They count as used only if it commits, so that
    /// its retries make no streak.
    attempts: RefCell<BTreeMap<Version, (ShardId, Vec<Bytes>)>>,
    waiting: RefCell<BTreeMap<Parties, BTreeSet<Bytes>>>,
    waiting_count: Cell<usize>,
    last_served: Cell<Option<Parties>>,
    pub(super) nominated: Signal,
    /// The shards that have declined a transfer, or have been silent, and until when they are left alone.
    pub(super) shunned: RefCell<BTreeMap<ShardId, Instant>>,
}

fn transferred_keys(record: &Record) -> impl Iterator<Item = &[u8]> {
    record.writes.iter().filter_map(|write| titled_key(&write.key))
}

impl Transfers {
    pub(in crate::primary) fn is_in_transit(&self, key: &[u8]) -> bool {
        self.in_transit.borrow().contains_key(key)
    }

    /// Nothing may be closed to writes from this time on, however long the other parties take.
    pub(in crate::primary) fn earliest_proposed(&self) -> Option<Timestamp> {
        self.proposed.borrow().first().copied()
    }

    pub(super) fn has_any_in_transit(&self) -> bool {
        !self.in_transit.borrow().is_empty()
    }

    pub(super) fn begin_transit(&self, key: &[u8]) {
        *self.in_transit.borrow_mut().entry(Bytes::copy_from_slice(key)).or_default() += 1;
    }

    pub(super) fn end_transit(&self, key: &[u8]) {
        let mut in_transit = self.in_transit.borrow_mut();
        match in_transit.get_mut(key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(in_transit.remove(key)),
        }
    }

    /// Takes note of a record that has passed, and is not decided yet.
    pub(in crate::primary) fn note_passed(&self, record: &Record) {
        for key in transferred_keys(record) {
            self.begin_transit(key);
        }
    }

    pub(in crate::primary) fn note_decided(&self, record: &Record) {
        for key in transferred_keys(record) {
            self.end_transit(key);
        }
    }

    /// Remembers a transaction's keys, and forgets those of the ones from before `oldest`, which never committed.
    pub(super) fn note_attempt(&self, id: Version, user: ShardId, keys: Vec<Bytes>, oldest: Timestamp) {
        let mut attempts = self.attempts.borrow_mut();
        attempts.insert(id, (user, keys));
        while attempts.first_key_value().is_some_and(|(first, _)| first.time < oldest) {
            attempts.pop_first();
        }
    }

    pub(super) fn take_attempt(&self, id: Version) -> Option<(ShardId, Vec<Bytes>)> {
        self.attempts.borrow_mut().remove(&id)
    }

    pub(super) fn waiting_count(&self) -> usize {
        self.waiting_count.get()
    }

    /// Has a key wait for a transfer.
    pub(super) fn nominate(&self, key: &[u8], parties: Parties) {
        if self.waiting_count() >= MAX_WAITING {
            return;
        }
        // A key may be a slice of a large message, which must not be kept alive.
        if self.waiting.borrow_mut().entry(parties).or_default().insert(Bytes::copy_from_slice(key)) {
            self.waiting_count.set(self.waiting_count() + 1);
            self.nominated.notify();
        }
    }

    /// Takes up to `most` keys that wait for the same parties. Those take turns.
    pub(super) fn next_batch(&self, most: usize) -> Option<(Parties, Vec<Bytes>)> {
        let mut waiting = self.waiting.borrow_mut();
        let next = waiting.keys().find(|&&parties| Some(parties) > self.last_served.get());
        let parties = *next.or_else(|| waiting.keys().next())?;
        self.last_served.set(Some(parties));
        let queue = waiting.get_mut(&parties)?;
        let keys: Vec<_> = std::iter::from_fn(|| queue.pop_first()).take(most).collect();
        if queue.is_empty() {
            waiting.remove(&parties);
        }
        self.waiting_count.set(self.waiting_count() - keys.len());
        Some((parties, keys))
    }
}
