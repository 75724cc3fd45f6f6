//! A hash table of row numbers, each of whose buckets is one cache line.
//!
//! A general table keeps its tags apart from its values. That costs a second cache miss, which cannot be started
//! until the first has ended. Here the hash alone says which line to prefetch.

use std::io;

use semel_nvme_emu::prefetch;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::checkpoint::{Loader, Saver};

/// Growing one of many small tables is a short pause.
pub(super) const TABLES: usize = 256;
const SLOTS: usize = 12;
/// The mean number of rows in a bucket, at most.
const MAX_LOAD: usize = 10;

#[derive(Clone, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C, align(64))]
struct Bucket {
    /// A byte of each row's hash, or 0 in a free slot.
    tags: [u8; SLOTS],
    /// How many rows found this bucket full, and lie further on.
    passed: u32,
    rows: [u32; SLOTS],
}

const _: () = assert!(size_of::<Bucket>() == 64);

impl Bucket {
    fn slots_tagged(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        const LOW_BITS: u128 = u128::from_ne_bytes([0x7f; 16]);
        let mut tags = [!tag; 16];
        tags[..SLOTS].copy_from_slice(&self.tags);
        let differences = u128::from_le_bytes(tags) ^ u128::from_ne_bytes([tag; 16]);
        // The top bit of each byte that is zero.
        let mut matches = !(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS);
        std::iter::from_fn(move || {
            let slot = (matches != 0).then(|| matches.trailing_zeros() as usize / 8)?;
            matches &= matches - 1;
            Some(slot)
        })
    }
}

/// The top byte of a hash is its tag, and its lowest 32 bits choose the bucket.
fn tag_of(hash: u64) -> u8 {
    ((hash >> 56) as u8).max(1)
}

/// A row that a table held before it grew.
#[derive(Clone, Copy)]
pub(super) struct Displaced {
    pub(super) row: u32,
    tag: u8,
}

impl Displaced {
    /// All of its hash that a table uses, given the lowest 32 bits.
    pub(super) fn hash(self, low_bits: u32) -> u64 {
        u64::from(self.tag) << 56 | u64::from(low_bits)
    }
}

pub(super) struct RowTable {
    buckets: Box<[Bucket]>,
    len: usize,
    /// The number of its buckets before rounding, in parts of which [`TABLES`] make one.
    size: usize,
}

impl RowTable {
    /// A table grows by two fifths, and each `number` is at another point between two such steps. So the tables grow one
    /// after another, and together always take about 7.6 bytes a row.
    pub(super) fn new(number: usize) -> Self {
        Self { buckets: Box::default(), len: 0, size: TABLES + number * 2 / 5 }
    }

    /// Every bucket, in the order in which `hash` tries them.
    fn path(&self, hash: u64) -> impl Iterator<Item = usize> + use<> {
        let count = self.buckets.len();
        let first = ((u64::from(hash as u32) * count as u64) >> 32) as usize;
        (first..first + count).map(move |index| if index < count { index } else { index - count })
    }

    fn locate(&self, hash: u64, mut is_wanted: impl FnMut(u32) -> bool) -> Option<(usize, usize)> {
        for index in self.path(hash) {
            let bucket = &self.buckets[index];
            if let Some(slot) = bucket.slots_tagged(tag_of(hash)).find(|&slot| is_wanted(bucket.rows[slot])) {
                return Some((index, slot));
            }
            if bucket.passed == 0 {
                break;
            }
        }
        None
    }

    /// The first row that may have this hash and is wanted.
    pub(super) fn find(&self, hash: u64, is_wanted: impl FnMut(u32) -> bool) -> Option<u32> {
        self.locate(hash, is_wanted).map(|(index, slot)| self.buckets[index].rows[slot])
    }

    /// Starts loading the buckets in which a search nearly always ends.
    pub(super) fn warm(&self, hash: u64) {
        for index in self.path(hash).take(2) {
            prefetch(&self.buckets[index]);
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.len >= self.buckets.len() * MAX_LOAD
    }

    /// Enlarges and empties the table, and gives the rows to insert again.
    pub(super) fn grow(&mut self) -> Vec<Displaced> {
        let mut rows = Vec::with_capacity(self.len);
        for bucket in &self.buckets {
            let slots = bucket.tags.into_iter().zip(bucket.rows);
            rows.extend(slots.filter(|&(tag, _)| tag != 0).map(|(tag, row)| Displaced { row, tag }));
        }
        while self.size / TABLES <= self.buckets.len() {
            self.size = self.size * 7 / 5;
        }
        self.buckets = vec![Bucket::default(); self.size / TABLES].into();
        self.len = 0;
        rows
    }

    /// Adds a row to a table that is not full.
    pub(super) fn insert(&mut self, hash: u64, row: u32) {
        self.len += 1;
        for index in self.path(hash) {
            let bucket = &mut self.buckets[index];
            if let Some(slot) = bucket.slots_tagged(0).next() {
                bucket.tags[slot] = tag_of(hash);
                bucket.rows[slot] = row;
                return;
            }
            bucket.passed += 1;
        }
        unreachable!("no room was made for the row");
    }

    pub(super) fn remove(&mut self, hash: u64, row: u32) {
        let Some((holder, slot)) = self.locate(hash, |found| found == row) else { return };
        self.buckets[holder].tags[slot] = 0;
        self.len -= 1;
        for index in self.path(hash).take_while(|&index| index != holder) {
            self.buckets[index].passed -= 1;
        }
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&*self.buckets)
    }

    pub(super) fn save(&self, saver: &mut Saver) -> io::Result<()> {
        saver.put_table(&self.buckets)?;
        saver.put(&[self.len, self.size])
    }

    pub(super) fn load(loader: &mut Loader) -> io::Result<Self> {
        let buckets = loader.take_table()?.into();
        let [len, size] = loader.take()?;
        Ok(Self { buckets, len, size })
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn every_row_is_found_through_collisions_growth_and_removals() {
        // Hashes that share nothing, their bucket, their tag, and both.
        for (seed, mask) in (0..).zip([u64::MAX, u64::MAX << 32, u64::MAX >> 8, 0]) {
            let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
            let hashes: Vec<u64> = (0..1000).map(|_| rng.random::<u64>() & mask).collect();
            let mut table = RowTable::new(seed as usize * 80);
            let mut held = vec![false; hashes.len()];
            for _ in 0..20_000 {
                let row = rng.random_range(0..hashes.len() as u32);
                let hash = hashes[row as usize];
                let is_held = &mut held[row as usize];
                assert_eq!(table.find(hash, |found| found == row), is_held.then_some(row));
                if std::mem::replace(is_held, !*is_held) {
                    table.remove(hash, row);
                } else {
                    let moved = if table.is_full() { table.grow() } else { Vec::new() };
                    for displaced in moved {
                        table.insert(displaced.hash(hashes[displaced.row as usize] as u32), displaced.row);
                    }
                    table.insert(hash, row);
                }
            }
            for (row, &hash) in (0..).zip(&hashes) {
                table.remove(hash, row);
            }
            assert_eq!(table.len, 0);
            assert!(table.buckets.iter().all(|bucket| bucket.tags == [0; SLOTS] && bucket.passed == 0));
        }
    }
}
