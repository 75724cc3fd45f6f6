//! SFTL's index: one location for each block, and no old versions.
//!
//! A record's key is its block's number and its timestamp a count of writes. A trim is a tombstone that stays
//! until the block is written again, so it needs no knowledge of what older records remain.
//!
//! DFTL and the registered FTLs answer reads through a [`Mapping`] of their own. For them this table is only the
//! account of valid records that GC needs, which a controller keeps as a bit for each page.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::engine::{Index, Room, capacity};
use crate::error::Result;
use crate::log::{
    Draft, Entry, Kind, LOC_BITS, Layout, Loc, Log, Meta, Need, Reader, Record, SegmentId, StreamId,
    footprint,
};
use crate::mapping::designs::design;
use crate::mapping::pages::page_count;
use crate::mapping::{Cause, Disk, MapPages, Mapping, Place};
use crate::{Error, FtlKind, PlantedBug, Timestamp, Version};

const KEY_BYTES: usize = 4;

/// What a record spends beside its block, padding included.
const RECORD_OVERHEAD_BYTES: usize = 32;
/// Set beside a location whose record is a trim.
const TRIMMED: u64 = 1 << LOC_BITS;

pub(crate) struct Sftl {
    log: Rc<Log>,
    block_size: usize,
    /// Five bytes a block.
    map: RefCell<Vec<[u8; 5]>>,
    mapped: Cell<u64>,
    pub(crate) mapping: Option<Box<dyn Mapping>>,
    map_pages: MapPages,
}

/// The size and the number of an image's blocks.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) block_size: usize,
    pub(crate) blocks: u32,
    /// The further blocks that are kept for a [`Mapping`].
    pub(crate) map_pages: u32,
}

/// What a page spends on its own header and on one block's.
const OVERHEAD_BYTES: usize = 72;

pub(crate) fn shape(kind: FtlKind, layout: &Layout) -> Shape {
    let size = match kind {
        // VFTL's pages can be any size, so each gets exactly one page beneath.
        FtlKind::Vftl => (layout.data_page_bytes() as usize)
            .min(layout.page_size as usize - OVERHEAD_BYTES)
            .min(layout.max_field()),
        _ => (layout.data_page_bytes() as usize).min(4096),
    };
    let mut taken = block_footprint(size);
    if fits_one_page(size, layout) {
        // A block that is never split also takes its share of what its page leaves over.
        let per_page = layout.payload() / (size + RECORD_OVERHEAD_BYTES);
        taken = taken.max((layout.payload() / per_page) as u64 + 14);
    }
    let blocks = (capacity(Sftl::SPACE, layout) / taken).min(u64::from(u32::MAX)) as u32;
    let map_pages = if matches!(kind, FtlKind::Sftl | FtlKind::Vftl) { 0 } else { page_count(blocks, size) };
    Shape { block_size: size, blocks: blocks - map_pages, map_pages }
}

fn fits_one_page(block_size: usize, layout: &Layout) -> bool {
    block_size + RECORD_OVERHEAD_BYTES <= layout.payload()
}

/// The footprint of a record with a value of `bytes`.
pub(crate) fn block_footprint(bytes: usize) -> u64 {
    footprint(Meta::default().record_len(KEY_BYTES, bytes), KEY_BYTES, false)
}

impl Sftl {
    fn block(&self, key: &[u8]) -> Option<usize> {
        let block = u32::from_le_bytes(key.try_into().ok()?) as usize;
        (block < self.map.borrow().len()).then_some(block)
    }

    pub(crate) fn block_size(&self) -> usize {
        self.block_size
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.map.borrow().len() as u64
    }

    fn entry(&self, block: usize) -> u64 {
        let mut word = [0; 8];
        word[..5].copy_from_slice(&self.map.borrow()[block]);
        u64::from_le_bytes(word)
    }

    /// Where a block's data lies, unless it is trimmed or was never written.
    pub(crate) fn locate(&self, block: usize) -> Option<Loc> {
        let entry = self.entry(block);
        if entry == 0 || entry & TRIMMED != 0 {
            return None;
        }
        Some(Loc(entry))
    }

    pub(crate) fn record_len(&self) -> usize {
        Meta::default().record_len(KEY_BYTES, self.block_size)
    }

    fn set(&self, block: usize, loc: Loc, kind: Kind) {
        let size = |entry: u64| block_footprint(if entry & TRIMMED == 0 { self.block_size } else { 0 });
        let old = self.entry(block);
        let new = loc.0 | if kind == Kind::Tombstone { TRIMMED } else { 0 };
        if old != 0 {
            self.log.discard(Loc::from_low_bits(old), Need::Live, size(old));
        }
        self.log.retain(loc, Need::Live, size(new));
        let was_mapped = self.locate(block).is_some();
        let is_mapped = kind != Kind::Tombstone;
        self.mapped.set(self.mapped.get() + u64::from(is_mapped) - u64::from(was_mapped));
        self.map.borrow_mut()[block].copy_from_slice(&new.to_le_bytes()[..5]);
    }

    /// Appends a block's record, and points both the table and any mapping to it.
    fn append(&self, block: usize, draft: &Draft<'_>, cause: Cause) -> Result<()> {
        let stream = if cause == Cause::Moved { StreamId::Moved } else { StreamId::Fresh };
        self.set(block, self.log.append(stream, draft)?, draft.meta.kind);
        let is_moved_trim = cause == Cause::Moved && draft.meta.kind == Kind::Tombstone;
        if !is_moved_trim {
            self.tell_mapping(block, cause);
        }
        Ok(())
    }

    fn tell_mapping(&self, block: usize, cause: Cause) {
        if let Some(mapping) = &self.mapping {
            mapping.update(block as u32, self.locate(block).map(|loc| Place(loc.0)), cause);
        }
    }

    /// Where a read should look for a block. The translation pages read for it are added to `reads`.
    async fn translate(&self, block: usize, reads: &mut u32) -> Result<Option<Loc>> {
        let Some(mapping) = &self.mapping else { return Ok(self.locate(block)) };
        let place = self.log.counting_reads(reads, mapping.locate(block as u32)).await?;
        Ok(place.map(|place| Loc::from_low_bits(place.0)))
    }

    fn is_needed(&self, entry: &Entry<'_>) -> bool {
        match entry.meta.kind {
            Kind::Marker => self.map_pages.holder(entry.key, entry.loc).is_some(),
            _ => self.holder(entry.key, entry.loc).is_some(),
        }
    }

    fn holder(&self, key: &[u8], loc: Loc) -> Option<usize> {
        self.block(key).filter(|&block| Loc::from_low_bits(self.entry(block)) == loc)
    }
}

impl Index for Sftl {
    const DELETE_RESERVE: u32 = 0;
    /// The timestamp of each block's newest record so far.
    type Replay = Vec<Timestamp>;
    type Sweep = ();

    fn new(log: Rc<Log>, room: Rc<Room>) -> Self {
        let format = log.chosen_format();
        let Shape { block_size, blocks, map_pages } = shape(format.kind, &log.layout);
        let map_pages = MapPages::new(log.clone(), room, block_size, map_pages);
        let disk = Disk { blocks, cache_percent: format.skimpy.cache_percent, pages: map_pages.clone() };
        // A mount has refused an FTL that is not registered by now.
        let mapping = design(format.kind).ok().flatten().map(|design| design(disk));
        let map = vec![[0; 5]; blocks as usize].into();
        Self { log, block_size, map, mapped: Cell::new(0), mapping, map_pages }
    }

    /// Only VFTL's lower layer grows while it is mounted, and that has no [`Mapping`].
    fn resize(&self) {
        let blocks = shape(self.log.chosen_format().kind, &self.log.layout).blocks;
        self.map.borrow_mut().resize(blocks as usize, [0; 5]);
    }

    fn keeps_records_in_one_page(&self) -> bool {
        fits_one_page(self.block_size, &self.log.layout)
    }

    fn replay(&self, newest: &mut Vec<Timestamp>, entry: &Entry<'_>) {
        if entry.meta.kind == Kind::Marker {
            return;
        }
        newest.resize(self.map.borrow().len(), Timestamp::ZERO);
        if let Some(block) = self.block(entry.key).filter(|&block| newest[block] < entry.meta.version.time) {
            newest[block] = entry.meta.version.time;
            self.set(block, entry.loc, entry.meta.kind);
        }
    }

    fn finish_replay(&self, newest: Vec<Timestamp>) {
        for block in (0..newest.len()).filter(|&block| self.locate(block).is_some()) {
            self.tell_mapping(block, Cause::Recovered);
        }
    }

    fn insert(&self, draft: Draft<'_>) -> Result<()> {
        let Some(block) = self.block(draft.key) else { return Ok(()) };
        self.append(block, &draft, Cause::Written)?;
        if draft.meta.kind == Kind::Value && self.keeps_records_in_one_page() {
            self.log.seal_unless_room_for(self.record_len());
        }
        Ok(())
    }

    async fn find(
        &self,
        reader: &mut Reader<'_>,
        key: &[u8],
        _at: Timestamp,
        _with_value: bool,
    ) -> Result<Option<Record>> {
        let Some(block) = self.block(key) else { return Ok(None) };
        let Some(loc) = self.translate(block, &mut reader.reads).await? else { return Ok(None) };
        reader.shares_pages = 2 * self.record_len() <= self.log.layout.payload();
        let record = reader.read(loc, Some(self.record_len())).await?;
        if record.key[..] != *key || record.meta.kind != Kind::Value {
            return Err(Error::Corrupt);
        }
        Ok(Some(record))
    }

    async fn versions(
        &self,
        reader: &mut Reader<'_>,
        key: &[u8],
        limit: usize,
        with_values: bool,
    ) -> Result<Vec<Record>> {
        Ok(self.find(reader, key, Timestamp::LATEST, with_values).await?.into_iter().take(limit).collect())
    }

    async fn scan(&self, cursor: u64, effort: usize, _at: Timestamp) -> Result<(Vec<Record>, u64)> {
        let end = cursor as usize + effort;
        let blocks = self.map.borrow().len();
        let mapped = (cursor as usize..end.min(blocks)).filter(|&block| self.locate(block).is_some());
        let record = |block: usize| Record {
            meta: Meta::new(Kind::Value, Version::default()),
            key: (block as u32).to_le_bytes()[..].into(),
            ..Record::default()
        };
        Ok((mapped.map(record).collect(), if end < blocks { end as u64 } else { 0 }))
    }

    async fn evacuate(&self, _victim: SegmentId, _sweep: &mut (), entries: &[Entry<'_>]) -> Result<()> {
        let mut wanted: Vec<_> = entries.iter().filter(|entry| self.is_needed(entry)).copied().collect();
        if self.log.planted(PlantedBug::DropTombstoneEarly) {
            wanted.retain(|entry| entry.meta.kind != Kind::Tombstone);
        }
        for record in self.log.fetch(&wanted).await? {
            if record.meta.kind == Kind::Marker {
                self.map_pages.relocate(&record)?;
            } else if let Some(block) = self.holder(&record.key, record.loc) {
                self.append(block, &record.draft(), Cause::Moved)?;
            }
        }
        Ok(())
    }

    fn finish_sweep(&self, _victim: SegmentId, _sweep: ()) {
        if let Some(mapping) = &self.mapping {
            mapping.end_collection();
        }
    }

    async fn maintain(&self) {
        if let Some(mapping) = &self.mapping
            && let Err(error) = mapping.maintain().await
        {
            self.log.refuse_writes(&error);
        }
    }

    fn keys(&self) -> u64 {
        self.mapped.get()
    }

    fn memory(&self) -> u64 {
        let blocks = self.map.borrow().len() as u64;
        self.mapping.as_ref().map_or(5 * blocks, |mapping| mapping.memory_bytes() + blocks / 8)
    }
}
