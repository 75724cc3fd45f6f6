//! What the store must hold.
//!
//! Batches are numbered as they are applied. After a cut the store must hold exactly the first so many of
//! them, and no fewer than have been acknowledged or shown to a reader.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use semel_ftl::{Timestamp, Version};

/// One version of a key. Its bytes follow from the batch's number, the key and the length.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Stored {
    pub(super) batch: u64,
    /// `None` for a delete.
    pub(super) len: Option<usize>,
    pub(super) expires: Option<Timestamp>,
}

impl Stored {
    pub(super) fn value(&self, key: usize) -> Option<Bytes> {
        let word = (self.batch << 20 | key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes();
        self.len.map(|len| Bytes::from(word.repeat(len.div_ceil(8))).slice(..len))
    }

    pub(super) fn is_present_at(&self, at: Timestamp) -> bool {
        self.len.is_some() && self.expires.is_none_or(|expires| expires > at)
    }
}

pub(super) struct Model {
    keys: Vec<BTreeMap<Version, Stored>>,
    /// The number of the last batch applied, and of the last that must survive.
    pub(super) applied: u64,
    pub(super) durable: u64,
    /// The keys of each batch after that.
    undecided: VecDeque<(u64, Vec<usize>)>,
}

impl Model {
    pub(super) fn new(keys: usize) -> Self {
        Self { keys: vec![BTreeMap::new(); keys], applied: 0, durable: 0, undecided: VecDeque::new() }
    }

    pub(super) fn keys(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn apply(&mut self, version: Version, writes: &[(usize, Stored)]) {
        self.applied += 1;
        for &(key, stored) in writes {
            self.keys[key].insert(version, stored);
        }
        self.undecided.push_back((self.applied, writes.iter().map(|write| write.0).collect()));
    }

    pub(super) fn acknowledge(&mut self, batch: u64) {
        self.durable = self.durable.max(batch);
        self.undecided.retain(|(number, _)| *number > batch);
    }

    /// The keys that a cut now could leave in more than one state.
    pub(super) fn uncertain_keys(&self) -> Vec<usize> {
        let mut keys: Vec<_> = self.undecided.iter().flat_map(|(_, keys)| keys).copied().collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// A key's versions, newest first, if only the first `batches` count.
    fn versions(&self, key: usize, batches: u64) -> impl Iterator<Item = (Version, Stored)> {
        self.keys[key]
            .iter()
            .rev()
            .filter(move |(_, stored)| stored.batch <= batches)
            .map(|(version, stored)| (*version, *stored))
    }

    pub(super) fn in_force(&self, key: usize, at: Timestamp, batches: u64) -> Option<(Version, Stored)> {
        self.versions(key, batches).find(|(version, _)| version.time <= at)
    }

    /// What a listing of a key's versions must give: each with whether it has a value.
    pub(super) fn history(&self, key: usize, watermark: Timestamp, batches: u64) -> Vec<(Version, bool)> {
        let recent = self.versions(key, batches).take_while(|(version, _)| version.time > watermark);
        let base =
            self.in_force(key, watermark, batches).filter(|(_, stored)| stored.is_present_at(watermark));
        recent.chain(base).map(|(version, stored)| (version, stored.len.is_some())).collect()
    }

    /// After a recovery that kept the first `batches`: forgets the others, and what the watermark has passed.
    pub(super) fn settle(&mut self, batches: u64, watermark: Timestamp) {
        for versions in &mut self.keys {
            versions.retain(|_, stored| stored.batch <= batches);
            while versions.keys().nth(1).is_some_and(|second| second.time <= watermark) {
                versions.pop_first();
            }
        }
        self.acknowledge(self.applied);
    }

    /// The bytes of current values, with a generous allowance for their headers.
    pub(super) fn live_bytes(&self) -> u64 {
        self.keys
            .iter()
            .filter_map(|versions| versions.values().next_back())
            .map(|stored| stored.len.unwrap_or(0) as u64 + 100)
            .sum()
    }
}
