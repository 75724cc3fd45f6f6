//! Sets of key hashes, as ranges.

use semel_txn::KeyHash;
use serde::{Deserialize, Serialize};

/// How many hashes there are.
pub const ALL_HASHES: u128 = 1 << 64;

/// A set of key hashes: ranges from a first hash to a last one, in order and apart.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Spans(Vec<(u64, u64)>);

fn width(&(first, last): &(u64, u64)) -> u128 {
    u128::from(last - first) + 1
}

impl Spans {
    /// Adds a range that lies above all the others.
    pub(crate) fn push(&mut self, first: u64, last: u64) {
        match self.0.last_mut() {
            Some((_, end)) if *end + 1 == first => *end = last,
            _ => self.0.push((first, last)),
        }
    }

    pub(crate) fn ranges(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0.iter().copied()
    }

    /// Whether ranges that came from outside are in order and apart.
    pub(crate) fn is_sound(&self) -> bool {
        let are_apart = self.0.windows(2).all(|pair| pair[0].1 < pair[1].0);
        are_apart && self.0.iter().all(|(first, last)| first <= last)
    }

    /// Whether it has `hash`.
    pub fn contains(&self, hash: KeyHash) -> bool {
        let index = self.0.partition_point(|&(_, last)| last < hash.0);
        self.0.get(index).is_some_and(|&(first, _)| first <= hash.0)
    }

    /// How many hashes it has.
    pub fn width(&self) -> u128 {
        self.0.iter().map(width).sum()
    }

    /// Its highest `wanted` hashes.
    pub(crate) fn highest(&self, mut wanted: u128) -> Self {
        let mut ranges = Vec::new();
        for range in self.0.iter().rev() {
            if wanted == 0 {
                break;
            }
            let taken = wanted.min(width(range));
            ranges.push((range.1 - (taken - 1) as u64, range.1));
            wanted -= taken;
        }
        ranges.reverse();
        Self(ranges)
    }
}
