//! Large values. Each is a head record in the index and a run of parts, which a table here finds and which
//! GC moves one at a time.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Bound::{Excluded, Unbounded};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use super::Index;
use crate::checkpoint::{Loader, Saver};
use crate::error::Result;
use crate::log::{Draft, Entry, Key, Kind, Loc, Log, Meta, Need, Record, StreamId, footprint};
use crate::{Error, MAX_VALUE_BYTES, Timestamp, Version};

/// Which blob a part belongs to. A key's blobs sort together, oldest first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    key: Key,
    version: Version,
}

impl Name {
    fn new(key: &[u8], version: Version) -> Self {
        Self { key: key.into(), version }
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Part {
    loc: Loc,
    len: u32,
}

#[derive(Default, Serialize, Deserialize)]
struct Blob {
    parts: Vec<Part>,
    superseded: bool,
    /// When it was superseded, or expires.
    until: Option<Timestamp>,
}

impl Blob {
    fn need(&self) -> Need {
        if self.superseded { Need::History } else { Need::Live }
    }

    fn account(&self, log: &Log, key: &[u8], change: fn(&Log, Loc, Need, u64)) {
        for part in self.parts.iter().filter(|part| part.loc != Loc::NONE) {
            change(log, part.loc, self.need(), footprint(part.len as usize, key.len(), false));
        }
    }
}

#[derive(Default)]
struct Table {
    blobs: BTreeMap<Name, Blob>,
    by_until: BTreeSet<(Timestamp, Name)>,
}

pub(super) struct Blobs {
    log: Rc<Log>,
    table: RefCell<Table>,
    /// Whether a blob has come that may have been superseded already.
    pub(super) disordered: Cell<bool>,
}

impl Blobs {
    pub(super) fn new(log: Rc<Log>) -> Self {
        Self { log, table: RefCell::default(), disordered: Cell::new(false) }
    }

    /// Makes the record at `loc` part `number` of its blob.
    fn set_part(&self, name: Name, number: u32, part: Part) {
        let mut table = self.table.borrow_mut();
        let key_len = name.key.len();
        let blob = table.blobs.entry(name).or_default();
        if blob.parts.len() <= number as usize {
            blob.parts.resize(number as usize + 1, Part::default());
        }
        let old = std::mem::replace(&mut blob.parts[number as usize], part);
        if old.loc != Loc::NONE {
            self.log.discard(old.loc, blob.need(), footprint(old.len as usize, key_len, false));
        }
        self.log.retain(part.loc, blob.need(), footprint(part.len as usize, key_len, false));
    }

    fn append(&self, stream: StreamId, draft: &Draft<'_>) -> Result<()> {
        let part = Part { loc: self.log.append(stream, draft)?, len: draft.len() as u32 };
        self.set_part(Name::new(draft.key, draft.meta.version), draft.meta.number, part);
        Ok(())
    }

    pub(super) fn replay(&self, entry: &Entry<'_>) {
        if entry.meta.number as usize <= MAX_VALUE_BYTES / self.log.layout.max_field() {
            self.set_part(
                Name::new(entry.key, entry.meta.version),
                entry.meta.number,
                Part { loc: entry.loc, len: entry.len() as u32 },
            );
        }
    }

    /// Appends the parts of a value. Its head must follow in the same group.
    pub(super) fn write(&self, key: &[u8], value: &[u8], head: &Meta) -> Result<()> {
        self.disordered.set(self.disordered.get() || head.version.time < self.log.horizon());
        for (number, value) in (0..).zip(value.chunks(self.log.layout.max_field())) {
            let meta = Meta { number, ..Meta::new(Kind::Part, head.version) };
            self.append(StreamId::Fresh, &Draft { meta, key, value, ends_group: false })?;
        }
        if let Some(expires) = head.expires {
            self.limit(&Name::new(key, head.version), expires.max(head.version.time), false);
        }
        Ok(())
    }

    /// Notes that `key` has a new version, which ends the blob before it.
    pub(super) fn supersede(&self, key: &[u8], version: Version) {
        let table = self.table.borrow();
        if table.blobs.is_empty() {
            return;
        }
        let before = table.blobs.range(..Name::new(key, version)).next_back().map(|(name, _)| name.clone());
        drop(table);
        if let Some(name) = before
            && name.key[..] == *key
        {
            self.limit(&name, version.time, true);
        }
    }

    /// Notes that no read at or after `until` needs a blob.
    fn limit(&self, name: &Name, until: Timestamp, superseded: bool) {
        let Table { blobs, by_until } = &mut *self.table.borrow_mut();
        let Some(blob) = blobs.get_mut(name) else { return };
        if superseded && !blob.superseded {
            blob.account(&self.log, &name.key, Log::discard);
            blob.superseded = true;
            blob.account(&self.log, &name.key, Log::retain);
        }
        if blob.until.is_none_or(|earlier| until < earlier) {
            if let Some(later) = blob.until.replace(until) {
                by_until.remove(&(later, name.clone()));
            }
            by_until.insert((until, name.clone()));
        }
    }

    /// Drops the blobs that the watermark has passed, and says when the next will go.
    pub(super) fn trim(&self) -> Option<Timestamp> {
        let Table { blobs, by_until } = &mut *self.table.borrow_mut();
        while by_until.first()?.0 <= self.log.watermark() {
            let (_, name) = by_until.pop_first()?;
            if let Some(blob) = blobs.remove(&name) {
                blob.account(&self.log, &name.key, Log::discard);
            }
        }
        Some(by_until.first()?.0)
    }

    /// The value that `head` stands for, and the flash pages read. `None` if its parts have been dropped.
    pub(super) async fn read(&self, head: &Record) -> Result<Option<(Bytes, u32)>> {
        let _pin = self.log.pin();
        let name = Name::new(&head.key, head.meta.version);
        let parts = match self.table.borrow().blobs.get(&name) {
            Some(blob) => blob.parts.clone(),
            None => return Ok(None),
        };
        let read = async |part: Part| {
            let mut reader = self.log.reader();
            Ok::<_, Error>((reader.read(part.loc, Some(part.len as usize)).await?, reader.reads))
        };
        let mut value = Vec::with_capacity((head.meta.number as usize).min(MAX_VALUE_BYTES));
        let mut reads = 0;
        let mut records = stream::iter(parts).map(read).buffered(32);
        while let Some(outcome) = records.next().await {
            let (record, pages) = outcome?;
            if record.meta.damaged || record.meta.version != head.meta.version {
                return Err(Error::Corrupt);
            }
            value.extend_from_slice(&record.value);
            reads += pages;
        }
        if value.len() != head.meta.number as usize {
            return Err(Error::Corrupt);
        }
        Ok(Some((value.into(), reads)))
    }

    /// Asks the index how long a blob is needed. The table alone does not know after a mount, or when
    /// versions came out of order.
    async fn audit(&self, index: &impl Index, name: &Name) -> Result<()> {
        let mut reader = self.log.reader();
        let Name { key, version } = name;
        let Some(newest) = index.find(&mut reader, key, Timestamp::LATEST, false).await? else {
            self.limit(name, Timestamp::ZERO, true);
            return Ok(());
        };
        if newest.meta.version == *version {
            if let Some(expires) = newest.meta.expires {
                self.limit(name, expires.max(version.time), false);
            } else if newest.meta.kind == Kind::Tombstone {
                self.limit(name, version.time, false);
            }
        } else if newest.meta.version > *version {
            self.limit(name, newest.meta.version.time, true);
            let watermark = self.log.watermark();
            let in_force = index.find(&mut reader, key, watermark, false).await?;
            if in_force.is_some_and(|record| record.meta.version > *version) {
                self.limit(name, watermark, true);
            }
        } else {
            self.limit(name, version.time, true);
        }
        Ok(())
    }

    pub(super) async fn audit_all(&self, index: &impl Index) -> Result<()> {
        let mut after = Unbounded;
        loop {
            let names: Vec<Name> = self
                .table
                .borrow()
                .blobs
                .range((after, Unbounded))
                .take(64)
                .map(|(name, _)| name.clone())
                .collect();
            futures_util::future::try_join_all(names.iter().map(|name| self.audit(index, name))).await?;
            self.trim();
            let Some(last) = names.last() else { return Ok(()) };
            after = Excluded(last.clone());
        }
    }

    /// Whether the record at `loc` is a part of a blob that is still kept.
    pub(super) fn has_part(&self, key: &[u8], meta: &Meta, loc: Loc) -> bool {
        let table = self.table.borrow();
        let Some(blob) = table.blobs.get(&Name::new(key, meta.version)) else { return false };
        blob.parts.get(meta.number as usize).is_some_and(|part| part.loc == loc)
    }

    /// Moves those of `entries`, all of them parts, that are still needed.
    pub(super) async fn evacuate(&self, index: &impl Index, mut entries: Vec<Entry<'_>>) -> Result<()> {
        entries.retain(|entry| self.has_part(entry.key, &entry.meta, entry.loc));
        let names: BTreeSet<Name> =
            entries.iter().map(|entry| Name::new(entry.key, entry.meta.version)).collect();
        futures_util::future::try_join_all(names.iter().map(|name| self.audit(index, name))).await?;
        self.trim();
        entries.retain(|entry| self.has_part(entry.key, &entry.meta, entry.loc));
        for record in self.log.fetch(&entries).await? {
            if self.has_part(&record.key, &record.meta, record.loc) {
                self.append(StreamId::Moved, &record.draft())?;
            }
        }
        Ok(())
    }

    pub(super) fn save(&self, saver: &mut Saver) -> io::Result<()> {
        let table = self.table.borrow();
        saver.put(&Vec::from_iter(table.blobs.iter().map(|(name, blob)| (&name.key[..], name.version, blob))))
    }

    pub(super) fn load(&self, loader: &mut Loader) -> io::Result<()> {
        let table = &mut *self.table.borrow_mut();
        for (key, version, blob) in loader.take::<Vec<(Vec<u8>, Version, Blob)>>()? {
            let name = Name::new(&key, version);
            table.by_until.extend(blob.until.map(|until| (until, name.clone())));
            table.blobs.insert(name, blob);
        }
        Ok(())
    }

    /// Undoes [`Blobs::load`].
    pub(super) fn clear(&self) {
        self.table.take();
    }

    pub(super) fn memory(&self) -> u64 {
        let table = self.table.borrow();
        (table.blobs.len() * (size_of::<(Name, Blob)>() + size_of::<Part>())
            + table.by_until.len() * size_of::<(Timestamp, Name)>()) as u64
    }
}
