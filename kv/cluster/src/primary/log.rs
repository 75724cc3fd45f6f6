//! The replication log: the records that some follower still lacks, numbered in the order they were applied.
//!
//! It lives only in the primary's memory. An entry leaves once every follower has it, and never before a quorum does.
//! A set of followers is a mask of their bits.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::rc::Rc;

use semel_ftl::Version;
use semel_replication::Record;
use semel_runtime::Instant;

pub(super) struct Entry {
    pub(super) record: Rc<Record>,
    pub(super) logged_at: Instant,
    /// Whether the transaction holds its keys until a quorum has this.
    pub(super) holds_keys: bool,
    /// Whether a follower may store it only once it has all the records before.
    pub(super) is_ordered: bool,
    /// Whether it stays pending even with a quorum, because a cache may still show what it overwrites.
    is_held: bool,
    /// The followers that have it, or need not.
    stored: u64,
}

/// Whose acknowledgements are needed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Audience {
    /// The followers that count towards a quorum.
    pub(super) members: u64,
    /// Those that may hold a lease on reads. A record is pending until every one of them has it.
    pub(super) readers: u64,
    pub(super) everyone: u64,
    pub(super) quorum: u32,
}

#[derive(Default)]
pub(super) struct Log {
    entries: VecDeque<Entry>,
    /// The number of the first entry.
    first: u64,
    bytes: usize,
    /// For each transaction whose latest record a quorum lacks, the number of that record.
    pending: BTreeMap<Version, u64>,
}

impl Log {
    /// The number that the next record gets.
    pub(super) fn end(&self) -> u64 {
        self.first + self.entries.len() as u64
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn records(&self) -> impl Iterator<Item = &Rc<Record>> {
        self.entries.iter().map(|entry| &entry.record)
    }

    pub(super) fn entries_from(&self, number: u64) -> impl Iterator<Item = &Entry> {
        self.entries.range((number - self.first) as usize..)
    }

    /// Whether a quorum or a reader lacks the latest record of a transaction, or that is held.
    pub(super) fn is_pending(&self, id: Version) -> bool {
        self.pending.contains_key(&id)
    }

    pub(super) fn push(&mut self, record: Rc<Record>, holds_keys: bool, now: Instant) {
        self.pending.insert(record.id, self.end());
        self.bytes += record.weight();
        self.entries.push_back(Entry {
            record,
            logged_at: now,
            holds_keys,
            is_ordered: false,
            is_held: false,
            stored: 0,
        });
    }

    /// Has no follower store the last record before it has all the others.
    pub(super) fn order_last(&mut self) {
        if let Some(entry) = self.entries.back_mut() {
            entry.is_ordered = true;
        }
    }

    /// Keeps the last record pending until [`Log::let_go`], and returns its number.
    pub(super) fn hold_last(&mut self) -> u64 {
        if let Some(entry) = self.entries.back_mut() {
            entry.is_held = true;
        }
        self.end() - 1
    }

    /// The next acknowledgement of record `number` may end its wait. It has left already if a later record replaced it.
    pub(super) fn let_go(&mut self, number: u64) {
        let entry = number.checked_sub(self.first).and_then(|index| self.entries.get_mut(index as usize));
        if let Some(entry) = entry {
            entry.is_held = false;
        }
    }

    /// Notes that a new follower needs none of the records so far.
    pub(super) fn excuse(&mut self, follower: u64) {
        for entry in &mut self.entries {
            entry.stored |= follower;
        }
    }

    /// Notes that `follower` has the records `numbers`, and calls `on_quorum` for each that a quorum now has.
    pub(super) fn acknowledge(
        &mut self,
        follower: u64,
        numbers: Range<u64>,
        audience: Audience,
        mut on_quorum: impl FnMut(&Entry),
    ) {
        for number in numbers.start.max(self.first)..numbers.end {
            let entry = &mut self.entries[(number - self.first) as usize];
            entry.stored |= follower;
            let has_quorum = (entry.stored & audience.members).count_ones() >= audience.quorum;
            let is_with_readers = entry.stored & audience.readers == audience.readers;
            if has_quorum
                && is_with_readers
                && !entry.is_held
                && self.pending.get(&entry.record.id) == Some(&number)
            {
                self.pending.remove(&entry.record.id);
                on_quorum(entry);
            }
        }
        while let Some(entry) = self.entries.front() {
            let is_everywhere = entry.stored & audience.everyone == audience.everyone;
            if !is_everywhere || self.pending.get(&entry.record.id) == Some(&self.first) {
                break;
            }
            self.bytes -= entry.record.weight();
            self.first += 1;
            self.entries.pop_front();
        }
    }

    /// Whether `follower` has every record before number `end`.
    pub(super) fn has_all_before(&self, follower: u64, end: u64) -> bool {
        let count = end.saturating_sub(self.first) as usize;
        self.entries.iter().take(count).all(|entry| entry.stored & follower != 0)
    }

    /// Whether `follower` lacks record `number`.
    pub(super) fn lacks(&self, follower: u64, number: u64) -> bool {
        let entry = number.checked_sub(self.first).and_then(|index| self.entries.get(index as usize));
        entry.is_some_and(|entry| entry.stored & follower == 0)
    }

    pub(super) fn oldest_missing(&self, follower: u64) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.stored & follower == 0)
    }
}
