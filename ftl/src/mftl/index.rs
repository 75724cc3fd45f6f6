//! MFTL as the engine's index: lookups, recovery, and which records GC must move.
//!
//! Invariant: a tombstone stays until the watermark has passed it and no other record of its key is on flash.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use semel_nvme_emu::runtime::yield_now;
use smallvec::SmallVec;

use super::mapping_table::RowId;
use super::slot::Mapping;
use super::versions::Versions;
use crate::checkpoint::{Loader, Saver};
use crate::engine::{HistoryId, Index, Residents, Room, WARM_KEYS};
use crate::error::Result;
use crate::log::{Draft, Entry, Kind, Loc, Log, Meta, Reader, Record, SegmentId, StreamId};
use crate::store::expiry_clock;
use crate::{Error, GroupCensus, PlantedBug, Timestamp};

/// GC lets requests and the writer run after this many records, so that it works while they wait for the device.
const GC_SLICE: usize = 96;

pub(crate) struct Mftl {
    log: Rc<Log>,
    versions: RefCell<Versions>,
    /// The watermark at the last pass over the expiry times.
    expired_at: Cell<Timestamp>,
}

/// The versions that lost to newer ones during a recovery.
#[derive(Default)]
pub(crate) struct Superseded(Vec<(RowId, Mapping)>);

#[derive(Default)]
pub(crate) struct Sweep {
    residents: Residents,
    /// The row of each record in the victim.
    rows: Vec<RowId>,
}

/// Why a record in a victim must be moved.
enum Liveness {
    Newest,
    Old(HistoryId),
}

impl Mftl {
    fn in_force(&self, key: &[u8], at: Timestamp) -> Option<Mapping> {
        let versions = self.versions.borrow();
        versions.list(versions.table.find(key)?, at).find(|mapping| mapping.slot.version.time <= at)
    }

    async fn read_record(
        &self,
        reader: &mut Reader<'_>,
        key: &[u8],
        mapping: Mapping,
        with_value: bool,
    ) -> Result<Record> {
        let slot = mapping.slot;
        if !with_value || slot.kind() == Kind::Tombstone {
            return Ok(Record {
                loc: slot.loc(),
                meta: mapping.meta(),
                key: key.into(),
                ..Record::default()
            });
        }
        let record = reader.read(slot.loc(), Some(slot.len())).await?;
        if record.key[..] == *key && record.meta.version == slot.version {
            Ok(record)
        } else {
            Err(Error::Corrupt)
        }
    }

    fn liveness(
        &self,
        versions: &Versions,
        residents: &Residents,
        id: RowId,
        entry: &Entry<'_>,
    ) -> Option<Liveness> {
        let newest = versions.table.newest(id);
        let watermark = self.log.watermark();
        if newest.loc() != entry.loc {
            let old = residents.at(entry.loc)?;
            let is_needed = versions.history.get(old)?.until > watermark;
            return is_needed.then_some(Liveness::Old(old));
        }
        let hides_nothing =
            !versions.table.has_other_copies(id) || self.log.planted(PlantedBug::DropTombstoneEarly);
        let is_old_tombstone = newest.kind() == Kind::Tombstone && newest.version.time <= watermark;
        if is_old_tombstone && hides_nothing {
            return None;
        }
        Some(Liveness::Newest)
    }

    /// Shows `keep` those of a victim's entries that are needed just now, as they are to be read.
    fn choose<'a>(
        &self,
        victim: SegmentId,
        sweep: &mut Sweep,
        entries: &[Entry<'a>],
        mut keep: impl FnMut(Entry<'a>, RowId),
    ) {
        let versions = self.versions.borrow();
        versions.history.find_residents(&self.log, victim, &mut sweep.residents);
        for (index, entry) in entries.iter().enumerate() {
            if index % WARM_KEYS == 0 {
                self.warm(entries[index..].iter().take(WARM_KEYS).map(|entry| entry.key));
            }
            let Some(id) = versions.table.find(entry.key) else { continue };
            sweep.rows.push(id);
            let kind = match self.liveness(&versions, &sweep.residents, id, entry) {
                Some(Liveness::Newest) => Some(versions.table.newest(id).kind()),
                Some(Liveness::Old(old)) => versions.history.get(old).map(|old| old.detail.slot.kind()),
                None => continue,
            };
            // A value that has expired moves as a tombstone, and need not be read.
            let tombstone =
                || Entry { meta: Meta::new(Kind::Tombstone, entry.meta.version), value_len: 0, ..*entry };
            keep(if kind == Some(Kind::Tombstone) { tombstone() } else { *entry }, id);
        }
    }

    /// Copies a record to the moved stream, and points to the copy.
    fn relocate(
        &self,
        versions: &mut Versions,
        id: RowId,
        liveness: Liveness,
        record: &Record,
    ) -> Result<()> {
        let log = &*self.log;
        let loc = self.log.append(StreamId::Moved, &record.draft())?;
        versions.count_copy(log, id, 1);
        match liveness {
            Liveness::Newest => versions.move_newest(log, id, record.key.len(), loc),
            Liveness::Old(old) => {
                if let Some(old) = versions.history.get_mut(old) {
                    old.move_to(log, loc);
                }
            }
        }
        Ok(())
    }
}

impl Index for Mftl {
    const HAS_CHECKPOINT: bool = true;
    type Replay = Superseded;
    type Sweep = Sweep;

    fn new(log: Rc<Log>, _room: Rc<Room>) -> Self {
        Self {
            versions: Versions::new(log.image, log.options.key_group).into(),
            log,
            expired_at: Cell::default(),
        }
    }

    fn warm<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        self.versions.borrow().table.warm(keys);
    }

    fn warm_values<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        if self.versions.borrow().table.is_small() {
            return;
        }
        let keys: SmallVec<[&[u8]; WARM_KEYS]> = keys.collect();
        self.warm(keys.iter().copied());
        let records = keys.iter().filter_map(|key| self.guess(key, Timestamp::LATEST));
        self.log.warm_cache(records.map(|(loc, len)| (loc, len.unwrap_or(0))));
    }

    fn replay(&self, superseded: &mut Superseded, entry: &Entry<'_>) {
        let versions = &mut *self.versions.borrow_mut();
        let older = versions.offer(&self.log, entry.key, Mapping::new(&entry.meta, entry.loc, entry.len()));
        if let Some((id, mapping)) = older
            && versions.table.newest(id).version.time > self.log.watermark()
        {
            superseded.0.push((id, mapping));
        }
    }

    fn finish_replay(&self, Superseded(mut superseded): Superseded) {
        let versions = &mut *self.versions.borrow_mut();
        versions.table.finish_recovery();
        superseded.sort_unstable_by_key(|(id, mapping)| (*id, mapping.slot.version));
        superseded.dedup_by_key(|(id, mapping)| (*id, mapping.slot.version));
        let successor = |index: usize| match superseded.get(index + 1) {
            Some((id, next)) if *id == superseded[index].0 => next.slot.version,
            _ => versions.table.newest(superseded[index].0).version,
        };
        let mut needed: Vec<_> = (0..superseded.len())
            .map(|index| (successor(index), index))
            .filter(|(until, _)| until.time > self.log.watermark())
            .collect();
        needed.sort_unstable();
        for (until, index) in needed {
            let (id, mapping) = superseded[index];
            versions.link_first(&self.log, id, mapping, until.time);
        }
    }

    fn save(&self, saver: &mut Saver) -> io::Result<()> {
        self.versions.borrow().save(saver)
    }

    fn load(&self, loader: &mut Loader) -> io::Result<()> {
        self.versions.replace(Versions::load(self.log.image, self.log.options.key_group, loader)?);
        Ok(())
    }

    fn insert(&self, draft: Draft<'_>) -> Result<()> {
        let loc = self.log.append(StreamId::Fresh, &draft)?;
        let versions = &mut *self.versions.borrow_mut();
        if let Some((id, older)) =
            versions.offer(&self.log, draft.key, Mapping::new(&draft.meta, loc, draft.len()))
        {
            versions.keep(&self.log, id, older, older.slot.loc() != loc);
        }
        Ok(())
    }

    async fn find(
        &self,
        reader: &mut Reader<'_>,
        key: &[u8],
        at: Timestamp,
        with_value: bool,
    ) -> Result<Option<Record>> {
        match self.in_force(key, at) {
            Some(mapping) => self.read_record(reader, key, mapping, with_value).await.map(Some),
            None => Ok(None),
        }
    }

    fn guess(&self, key: &[u8], at: Timestamp) -> Option<(Loc, Option<usize>)> {
        let slot = self.in_force(key, at)?.slot;
        (slot.kind() == Kind::Value).then(|| (slot.loc(), Some(slot.len())))
    }

    async fn versions(
        &self,
        reader: &mut Reader<'_>,
        key: &[u8],
        limit: usize,
        with_values: bool,
    ) -> Result<Vec<Record>> {
        let mappings: Vec<_> = {
            let versions = self.versions.borrow();
            let Some(id) = versions.table.find(key) else { return Ok(Vec::new()) };
            versions.list(id, self.log.watermark()).take(limit).collect()
        };
        let mut records = Vec::with_capacity(mappings.len());
        let mut bytes = 0;
        for mapping in mappings {
            if with_values && bytes >= crate::engine::MAX_HISTORY_BYTES {
                break;
            }
            bytes += mapping.slot.len();
            reader.refresh();
            records.push(self.read_record(reader, key, mapping, with_values).await?);
        }
        Ok(records)
    }

    async fn scan(&self, cursor: u64, effort: usize, at: Timestamp) -> Result<(Vec<Record>, u64)> {
        let versions = self.versions.borrow();
        let (ids, next) = versions.table.range(cursor, effort);
        let in_force = |id| {
            let mapping = versions.list(id, at).find(|mapping| mapping.slot.version.time <= at)?;
            Some(Record { meta: mapping.meta(), key: versions.table.key(id), ..Record::default() })
        };
        Ok((ids.filter_map(in_force).collect(), next))
    }

    async fn evacuate(&self, victim: SegmentId, sweep: &mut Sweep, entries: &[Entry<'_>]) -> Result<()> {
        let mut wanted = Vec::new();
        let mut ids = Vec::new();
        for some in entries.chunks(GC_SLICE) {
            self.choose(victim, sweep, some, |entry, id| {
                wanted.push(entry);
                ids.push(id);
            });
            yield_now().await;
        }
        let records = self.log.fetch(&wanted).await?;
        for (records, (entries, ids)) in
            records.chunks(GC_SLICE).zip(wanted.chunks(GC_SLICE).zip(ids.chunks(GC_SLICE)))
        {
            yield_now().await;
            let versions = &mut *self.versions.borrow_mut();
            versions.history.find_residents(&self.log, victim, &mut sweep.residents);
            for &id in ids.iter() {
                versions.table.warm_row(id);
            }
            for ((record, entry), &id) in records.iter().zip(entries).zip(ids) {
                if let Some(liveness) = self.liveness(versions, &sweep.residents, id, entry) {
                    self.relocate(versions, id, liveness, record)?;
                }
            }
        }
        Ok(())
    }

    fn finish_sweep(&self, victim: SegmentId, sweep: Sweep) {
        let versions = &mut *self.versions.borrow_mut();
        versions.history.evict(&self.log, victim, sweep.residents);
        for some in sweep.rows.chunks(WARM_KEYS) {
            for &id in some.iter() {
                versions.table.warm_row(id);
            }
            for &id in some.iter() {
                versions.count_copy(&self.log, id, -1);
            }
        }
    }

    fn trim_history(&self) -> Option<Timestamp> {
        self.versions.borrow_mut().trim(&self.log)
    }

    async fn reclaim(&self, ceiling: Timestamp, enough: &dyn Fn() -> bool) -> Result<()> {
        let versions = &mut *self.versions.borrow_mut();
        for watermark in [self.log.watermark(), ceiling] {
            if versions.next_expiry <= watermark && !enough() {
                self.log.raise_watermark(watermark);
                versions.expire(&self.log);
            }
        }
        Ok(())
    }

    fn expire(&self) {
        let versions = &mut *self.versions.borrow_mut();
        let watermark = self.log.watermark();
        // A pass costs some nanoseconds for each key that expires, and should take a small share of the time.
        let pause = Duration::from_micros(versions.expiries.len() as u64 / 4);
        let is_affordable = versions.expiries.len() < 10_000 || self.expired_at.get() + pause <= watermark;
        if versions.next_expiry <= watermark && is_affordable {
            self.expired_at.set(watermark);
            versions.expire(&self.log);
        }
    }

    fn census(&self, at: Timestamp) -> Option<GroupCensus> {
        let versions = self.versions.borrow();
        (at >= versions.latest).then(|| versions.census(expiry_clock(at, self.log.watermark())))
    }

    fn keys(&self) -> u64 {
        self.versions.borrow().present.iter().map(|tally| tally.keys).sum()
    }

    fn memory(&self) -> u64 {
        self.versions.borrow().memory() as u64
    }
}
