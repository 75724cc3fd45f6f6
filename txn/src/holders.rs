//! The transactions that hold each key, by their timestamps.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;
use semel_ftl::Timestamp;

use crate::KeyHash;

#[derive(Debug, Default)]
pub(crate) struct Holders {
    by_key: HashMap<KeyHash, BTreeSet<Timestamp>>,
    /// How many keys each transaction holds.
    by_time: BTreeMap<Timestamp, usize>,
}

impl Holders {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    pub(crate) fn hold(&mut self, key: KeyHash, at: Timestamp) {
        if self.by_key.entry(key).or_default().insert(at) {
            *self.by_time.entry(at).or_default() += 1;
        }
    }

    pub(crate) fn release(&mut self, key: KeyHash, at: Timestamp) {
        let Some(holders) = self.by_key.get_mut(&key) else { return };
        if !holders.remove(&at) {
            return;
        }
        if holders.is_empty() {
            self.by_key.remove(&key);
        }
        match self.by_time.get_mut(&at) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.by_time.remove(&at)),
        }
    }

    pub(crate) fn first_of(&self, key: KeyHash) -> Option<Timestamp> {
        if self.is_empty() { None } else { self.by_key.get(&key)?.first().copied() }
    }

    pub(crate) fn last_of(&self, key: KeyHash) -> Option<Timestamp> {
        self.by_key.get(&key)?.last().copied()
    }

    pub(crate) fn first(&self) -> Option<Timestamp> {
        self.by_time.keys().next().copied()
    }

    pub(crate) fn last(&self) -> Option<Timestamp> {
        self.by_time.keys().next_back().copied()
    }
}
