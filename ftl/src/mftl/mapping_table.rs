//! The mapping table: a row of 24 bytes for each key, found through tables of row numbers.
//!
//! A row never moves, so a row number is a scan cursor. What few rows need lies beside them: long counts of copies,
//! and client ids.

use std::io;

use hashbrown::HashMap;
use semel_nvme_emu::{prefer_huge_pages, prefetch};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::prefixes::{Prefixes, StoredKey};
use super::row_table::{Displaced, RowTable, TABLES};
use super::slot::{SLOT_BITS, Slot};
use crate::checkpoint::{Loader, Saver};
use crate::engine::WARM_KEYS;
use crate::log::Key;
use crate::{ClientId, Timestamp, Version};

/// A table of fewer rows stays in the processor's cache.
const CACHED_ROWS: usize = 16_384;
const SLOT_MASK: u64 = (1 << SLOT_BITS) - 1;
/// In a row's count of copies: the true count is in `many_copies`.
const MANY: u64 = u64::MAX >> SLOT_BITS;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct RowId(pub(super) u32);

impl RowId {
    fn index(self) -> usize {
        self.0 as usize
    }
}

/// A key and its newest version.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Row {
    time: u64,
    /// The word of its slot, and above that its count of copies, which is 0 in a vacant row.
    word: u64,
    key: StoredKey,
}

const _: () = assert!(size_of::<Row>() == 24);

impl Row {
    fn copies(&self) -> u64 {
        self.word >> SLOT_BITS
    }
}

/// A key's hash, which a caller may use more than once.
#[derive(Clone, Copy)]
pub(super) struct KeyHash(u64);

impl KeyHash {
    /// A table uses a hash's lowest and highest bits, so the table is chosen by others.
    fn table(self) -> usize {
        (self.0 >> 40) as usize % TABLES
    }
}

/// About what a map takes. What it has allocated depends on its random seed, and a simulated run must repeat.
pub(super) fn map_memory<V>(map: &HashMap<RowId, V>) -> usize {
    2 * map.len() * size_of::<(RowId, V)>()
}

pub(super) struct MappingTable {
    seed: u64,
    tables: Vec<RowTable>,
    rows: Vec<Row>,
    prefixes: Prefixes,
    /// The client of each row's newest version, and 0 beyond its end. A single node's are all 0.
    clients: Vec<u32>,
    many_copies: HashMap<RowId, u64>,
    vacant: Vec<u32>,
    /// The low bits of each row's hash, while a recovery fills the table. It moves each row several times, and these
    /// spare it putting the key together and hashing that.
    recovery_hashes: Option<Vec<u32>>,
}

impl MappingTable {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            seed,
            tables: (0..TABLES).map(RowTable::new).collect(),
            rows: Vec::new(),
            prefixes: Prefixes::new(seed),
            clients: Vec::new(),
            many_copies: HashMap::new(),
            vacant: Vec::new(),
            recovery_hashes: Some(Vec::new()),
        }
    }

    pub(super) fn finish_recovery(&mut self) {
        self.recovery_hashes = None;
    }

    pub(super) fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash(xxh3_64_with_seed(key, self.seed))
    }

    pub(super) fn find(&self, key: &[u8]) -> Option<RowId> {
        self.find_hashed(key, self.hash(key))
    }

    pub(super) fn find_hashed(&self, key: &[u8], hash: KeyHash) -> Option<RowId> {
        let has_key = |id: u32| self.prefixes.is(self.rows[id as usize].key, key);
        self.tables[hash.table()].find(hash.0, has_key).map(RowId)
    }

    /// Whether it stays in the processor's cache.
    pub(super) fn is_small(&self) -> bool {
        self.rows.len() < CACHED_ROWS
    }

    /// Starts loading the rows of a few keys. Finding one takes two or three cache misses in a row, and here those of
    /// different keys overlap.
    pub(super) fn warm<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        if self.is_small() {
            return;
        }
        let mut hashes = SmallVec::<[KeyHash; WARM_KEYS]>::new();
        for key in keys {
            let hash = self.hash(key);
            self.tables[hash.table()].warm(hash.0);
            hashes.push(hash);
        }
        let mut candidates = SmallVec::<[RowId; WARM_KEYS]>::new();
        for hash in hashes {
            if let Some(id) = self.tables[hash.table()].find(hash.0, |_| true).map(RowId) {
                self.warm_row(id);
                candidates.push(id);
            }
        }
        if !self.prefixes.are_few() {
            for id in candidates {
                self.prefixes.warm(self.rows[id.index()].key);
            }
        }
    }

    pub(super) fn warm_row(&self, id: RowId) {
        prefetch(&self.rows[id.index()]);
        if let Some(client) = self.clients.get(id.index()) {
            prefetch(client);
        }
    }

    /// Adds a row, with one copy, for a key that has none. The caller sets its newest version.
    pub(super) fn insert(&mut self, key: &[u8], hash: KeyHash) -> RowId {
        let row = Row { time: 0, word: 1 << SLOT_BITS, key: self.prefixes.insert(key) };
        let id = self.occupy(row);
        if let Some(hashes) = &mut self.recovery_hashes {
            hashes.resize(self.rows.len(), 0);
            hashes[id.index()] = hash.0 as u32;
        }
        if self.tables[hash.table()].is_full() {
            self.grow(hash.table());
        }
        self.tables[hash.table()].insert(hash.0, id.0);
        id
    }

    /// Puts `row` in a vacant place, or at the end.
    fn occupy(&mut self, row: Row) -> RowId {
        if let Some(id) = self.vacant.pop() {
            self.rows[id as usize] = row;
            return RowId(id);
        }
        if self.rows.len() == self.rows.capacity() {
            self.rows.reserve(1);
            prefer_huge_pages(&mut self.rows);
        }
        self.rows.push(row);
        RowId(self.rows.len() as u32 - 1)
    }

    fn grow(&mut self, table: usize) {
        let moved = self.tables[table].grow();
        let Some(hashes) = &self.recovery_hashes else { return self.insert_again(table, &moved) };
        for (index, displaced) in moved.iter().enumerate() {
            if let Some(ahead) = moved.get(index + WARM_KEYS) {
                prefetch(&hashes[ahead.row as usize]);
            }
            self.tables[table].insert(displaced.hash(hashes[displaced.row as usize]), displaced.row);
        }
    }

    fn insert_again(&mut self, table: usize, moved: &[Displaced]) {
        let warms_prefixes = !self.prefixes.are_few();
        for (index, displaced) in moved.iter().enumerate() {
            if let Some(ahead) = moved.get(index + WARM_KEYS) {
                prefetch(&self.rows[ahead.row as usize]);
            }
            if warms_prefixes && let Some(ahead) = moved.get(index + WARM_KEYS / 2) {
                self.prefixes.warm(self.rows[ahead.row as usize].key);
            }
            let hash = self.hash(&self.key(RowId(displaced.row)));
            self.tables[table].insert(hash.0, displaced.row);
        }
    }

    /// Removes a row whose last copy has gone.
    pub(super) fn remove(&mut self, id: RowId) {
        let hash = self.hash(&self.key(id));
        self.tables[hash.table()].remove(hash.0, id.0);
        self.prefixes.remove(self.rows[id.index()].key);
        self.vacant.push(id.0);
    }

    pub(super) fn key(&self, id: RowId) -> Key {
        self.prefixes.key(self.rows[id.index()].key)
    }

    pub(super) fn key_len(&self, id: RowId) -> usize {
        self.prefixes.len(self.rows[id.index()].key)
    }

    pub(super) fn newest(&self, id: RowId) -> Slot {
        let row = &self.rows[id.index()];
        let client = ClientId(self.clients.get(id.index()).copied().unwrap_or(0));
        Slot { version: Version::new(Timestamp(row.time), client), word: row.word & SLOT_MASK }
    }

    pub(super) fn set_newest(&mut self, id: RowId, slot: Slot) {
        let row = &mut self.rows[id.index()];
        row.time = slot.version.time.0;
        row.word = row.word & !SLOT_MASK | slot.word;
        if slot.version.client != ClientId(0) && self.clients.len() <= id.index() {
            self.clients.resize(id.index() + 1, 0);
        }
        if let Some(client) = self.clients.get_mut(id.index()) {
            *client = slot.version.client.0;
        }
    }

    /// Whether segments that a recovery would read hold another record of a row's key than its newest, dead ones
    /// included. A tombstone must stay while they do.
    pub(super) fn has_other_copies(&self, id: RowId) -> bool {
        self.rows[id.index()].copies() > 1
    }

    /// Counts one more or one fewer of a key's records, and gives their number.
    pub(super) fn count_copy(&mut self, id: RowId, step: i64) -> u64 {
        let row = &mut self.rows[id.index()];
        let before = match row.copies() {
            MANY => self.many_copies.remove(&id).unwrap_or(MANY),
            few => few,
        };
        let copies = before.saturating_add_signed(step);
        row.word = row.word & SLOT_MASK | copies.min(MANY) << SLOT_BITS;
        if copies > MANY {
            self.many_copies.insert(id, copies);
        }
        copies
    }

    /// The rows in use among `count` from `first` on, and the number after them or 0 at the end.
    pub(super) fn range(&self, first: u64, count: usize) -> (impl Iterator<Item = RowId>, u64) {
        let len = self.rows.len() as u64;
        let end = first.saturating_add(count as u64).min(len);
        let first = first.min(len);
        let ids = (first as u32..end as u32).filter(|&id| self.rows[id as usize].copies() > 0);
        (ids.map(RowId), if end == len { 0 } else { end })
    }

    pub(super) fn memory(&self) -> usize {
        let tables: usize = self.tables.iter().map(RowTable::memory).sum();
        let beside = size_of_val(&self.clients[..]) + map_memory(&self.many_copies);
        tables + size_of_val(&self.rows[..]) + self.prefixes.memory() + beside + size_of_val(&self.vacant[..])
    }

    pub(super) fn save(&self, saver: &mut Saver) -> io::Result<()> {
        for table in &self.tables {
            table.save(saver)?;
        }
        saver.put_table(&self.rows)?;
        self.prefixes.save(saver)?;
        saver.put_table(&self.clients)?;
        saver.put(&Vec::from_iter(&self.many_copies))?;
        saver.put_table(&self.vacant)
    }

    pub(super) fn load(seed: u64, loader: &mut Loader) -> io::Result<Self> {
        Ok(Self {
            seed,
            tables: (0..TABLES).map(|_| RowTable::load(loader)).collect::<io::Result<_>>()?,
            rows: loader.take_table()?,
            prefixes: Prefixes::load(seed, loader)?,
            clients: loader.take_table()?,
            many_copies: loader.take::<Vec<_>>()?.into_iter().collect(),
            vacant: loader.take_table()?,
            recovery_hashes: None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table_of(keys: impl Iterator<Item = Vec<u8>>) -> MappingTable {
        let mut table = MappingTable::new(1);
        for (number, key) in keys.enumerate() {
            // So the tables grow in both ways.
            if number == 100_000 {
                table.finish_recovery();
            }
            table.insert(&key, table.hash(&key));
        }
        table
    }

    #[test]
    fn a_count_of_copies_stays_exact_beyond_what_a_row_holds() {
        let mut table = table_of([b"key".to_vec()].into_iter());
        for copies in 2..=1000 {
            assert_eq!(table.count_copy(RowId(0), 1), copies);
        }
        for copies in (1..1000).rev() {
            assert!(table.has_other_copies(RowId(0)));
            assert_eq!(table.count_copy(RowId(0), -1), copies);
        }
        assert!(!table.has_other_copies(RowId(0)) && table.many_copies.is_empty());
    }

    #[test]
    fn a_key_of_16_bytes_takes_32_if_it_is_numbered_and_under_54_if_it_is_random() {
        const KEYS: u64 = 500_000;
        let numbered = table_of((0..KEYS).map(|number| format!("user:{:011}", number * 7919 % KEYS).into()));
        assert!(numbered.memory() as u64 <= 32 * KEYS, "{}", numbered.memory());
        let scattered =
            |number: u64| xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()).to_le_bytes().to_vec();
        let random = table_of((0..KEYS).map(scattered));
        assert!(random.memory() as u64 <= 54 * KEYS, "{}", random.memory());
        assert!((0..KEYS).all(|number| random.find(&scattered(number)) == Some(RowId(number as u32))));
    }
}
