//! The superblock, kept twice. Each copy is a log of its own in one of the device's first chunks, or in
//! one of a zoned drive's last if those have gone bad.
//!
//! A copy is 8 bytes of magic, a CRC-32 of the rest, the format version, the body's length and the body.
//! An update makes one copy durable before it touches the other, and takes effect only after both.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use semel_nvme_emu::{Buf, ChunkId, ChunkState, Device, DeviceError, PageAddr};
use serde::{Deserialize, Serialize};

use super::address::SegmentId;
use super::layout::{
    FORMAT_VERSION, GROWN_VERSION, Layout, PARTITION_VERSION, last_root_chunks, root_chunks,
};
use super::page::Serial;
use super::summary::State;
use crate::Format;
use crate::error::{ReadOnly, Result, Unusable};
use crate::options::{DEFAULT_SPARE_PERCENT, MAX_PARTITIONS};

const MAGIC: &[u8; 8] = b"SEMELFTL";
const HEAD_BYTES: usize = 20;
/// A copy starts within this many pages of its chunk's start.
const START_PAGES: u32 = 32;
const MAX_BYTES: u64 = 1 << 20;

/// Bytes of a segment that a crash left unfinished. Whatever they hold never happened.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct DeadRange {
    pub(super) segment: SegmentId,
    pub(super) serial: Serial,
    pub(super) from: u64,
    pub(super) to: u64,
}

/// A byte that a recovery put right, in a page that it then kept. A write that a crash tore can differ from the
/// whole one by just a bit, so this is no damage, and every read must see what the recovery saw.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Correction {
    pub(super) segment: SegmentId,
    pub(super) serial: Serial,
    pub(super) offset: u64,
    pub(super) byte: u8,
}

/// A bad chunk, and the spare that stands in for it. A spare in use that growing has put inside a segment has a
/// stand-in too.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Remap {
    pub(super) bad: u32,
    pub(super) spare: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Body {
    /// Counts updates.
    pub(super) revision: u64,
    pub(super) format: Format,
    pub(super) layout: Layout,
    /// Sorted by bad chunk.
    pub(super) remap: Vec<Remap>,
    pub(super) dead_ranges: Vec<DeadRange>,
    pub(super) corrections: Vec<Correction>,
    /// As of the last mount, whose number is the high part of the stamp.
    pub(super) state: State,
}

pub(crate) struct Superblock {
    device: Rc<dyn Device>,
    pub(super) body: RefCell<Body>,
    /// A chunk that holds the newest revision, and so must be the second to be written.
    newest: Cell<ChunkId>,
    /// Whether fewer than two whole copies were found.
    pub(super) damaged: bool,
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn parse(bytes: &[u8]) -> Result<Option<Body>> {
    let Some(rest) = bytes.get(12..HEAD_BYTES + word(bytes, 16) as usize) else { return Ok(None) };
    if crc32fast::hash(rest) != word(bytes, 8) {
        return Ok(None);
    }
    let version = word(rest, 0);
    if !(1..=PARTITION_VERSION).contains(&version) {
        return Err(Unusable::NewerFormat { found: version, known: PARTITION_VERSION }.into());
    }
    let Ok((mut body, trailer)) = postcard::take_from_bytes::<Body>(&rest[8..]) else { return Ok(None) };
    let (spare_percent, has_short_entries) = match (version, trailer) {
        (1, _) => (DEFAULT_SPARE_PERCENT, None),
        (FORMAT_VERSION, &[spare_percent, ..]) => (spare_percent, None),
        (GROWN_VERSION, &[spare_percent, short, ..]) => (spare_percent, Some(short != 0)),
        (PARTITION_VERSION, &[spare_percent, short, partitions, ..]) => {
            body.format.partitions = partitions.into();
            (spare_percent, Some(short != 0))
        }
        _ => return Ok(None),
    };
    body.format.spare_percent = spare_percent;
    body.layout.complete(version, &body.format);
    if let Some(has_short_entries) = has_short_entries {
        body.layout.has_short_entries = has_short_entries;
    }
    Ok(Some(body))
}

impl Superblock {
    pub(super) fn new(device: Rc<dyn Device>, body: Body) -> Self {
        Self { device, body: body.into(), newest: Cell::new(ChunkId(u32::MAX)), damaged: false }
    }

    /// Finds the newest whole copy of the log that takes up `device`.
    pub(crate) async fn read(device: Rc<dyn Device>) -> Result<Self> {
        let shares = device.geometry().shares;
        let found = Self::find(device).await?;
        let partitions = found.body.borrow().format.partitions;
        if partitions != shares {
            return Err(Unusable::Partitioned { partitions }.into());
        }
        Ok(found)
    }

    /// The same, but on a divided device it finds that of a partition.
    pub(crate) async fn find(device: Rc<dyn Device>) -> Result<Self> {
        let geometry = device.geometry().clone();
        let mut copies = Vec::new();
        let mut seen = false;
        let mut failed: Option<(ChunkId, DeviceError)> = None;
        // The last chunks may belong to the log, but none of its pages can start with the magic.
        for chunk in (0..root_chunks(&geometry)).chain(last_root_chunks(&geometry)).map(ChunkId) {
            let written = device.report(chunk).written;
            // Without a write pointer a copy is always at the chunk's start.
            for page in 0..written.min(if geometry.write_pointers { START_PAGES } else { 1 }) {
                let mut read = async |len| match device.read(PageAddr::new(chunk, page), 0, len).await {
                    Err(
                        DeviceError::Unreadable(_) | DeviceError::Unwritten(_) | DeviceError::OutOfRange(_),
                    ) => Ok(None),
                    // Errors in two chunks could hide both copies of the newest revision, and leave an older.
                    Err(error @ DeviceError::Host(_))
                        if failed.as_ref().is_none_or(|(first, _)| *first == chunk) =>
                    {
                        failed = Some((chunk, error));
                        Ok(None)
                    }
                    other => other.map(Some),
                };
                let Some(mut bytes) = read(geometry.page_size).await? else { continue };
                if !bytes.starts_with(MAGIC) {
                    continue;
                }
                seen = true;
                let len = (HEAD_BYTES as u64 + u64::from(word(&bytes, 16))).min(MAX_BYTES) as usize;
                if len > bytes.len() {
                    bytes = read(len).await?.unwrap_or(bytes);
                }
                if let Some(body) = parse(&bytes)?
                    && body.is_sane(&geometry)
                {
                    copies.push((chunk, body));
                }
            }
        }
        let revision = copies.iter().map(|(_, body)| body.revision).max();
        copies.retain(|(_, body)| Some(body.revision) == revision);
        let damaged = copies.len() < 2;
        let Some((chunk, body)) = copies.pop() else {
            return Err(match failed {
                Some((_, error)) => error.into(),
                None if seen => Unusable::DamagedSuperblock.into(),
                None => Unusable::NoSuperblock.into(),
            });
        };
        Ok(Self { device, body: body.into(), newest: Cell::new(chunk), damaged })
    }

    /// Has the next update give a log of keys the present version. Its pages mean the same in both, but its values may now
    /// be collections, which a build that knows only version 1 would spoil.
    pub(crate) fn upgrade_key_log(&self) {
        let body = &mut *self.body.borrow_mut();
        if !body.format.kind.maps_pages() {
            body.layout.complete(body.layout.version.max(FORMAT_VERSION), &body.format);
        }
    }

    pub(crate) fn format(&self) -> Format {
        self.body.borrow().format.clone()
    }

    pub(super) fn device(&self) -> &Rc<dyn Device> {
        &self.device
    }

    /// How many dead ranges and corrections it lists before GC is asked to remove some.
    pub(super) fn comfortable_repairs(&self) -> usize {
        self.device.geometry().chunk_bytes().min(64 << 10) as usize / 128
    }

    /// Takes a new id, under which no page of the log passes its checksum.
    pub(crate) async fn wipe(self) -> Result<()> {
        {
            let body = &mut *self.body.borrow_mut();
            body.format.id = body
                .format
                .id
                .map(|id| xxhash_rust::xxh3::xxh3_64_with_seed(&id.to_le_bytes(), body.revision));
            body.dead_ranges.clear();
            body.corrections.clear();
            body.state = State::default();
        }
        self.write().await
    }

    /// Has the next update keep the whole copy of `found` until another is durable.
    pub(super) fn write_last_where(&self, found: &Self) {
        self.newest.set(found.newest.get());
    }

    /// Makes the body durable twice. Calls must not overlap.
    pub(super) async fn write(&self) -> Result<()> {
        let geometry = self.device.geometry();
        self.body.borrow_mut().revision += 1;
        let Layout { version, spare_percent, has_short_entries, .. } = self.body.borrow().layout;
        let mut body = postcard::to_stdvec(&*self.body.borrow()).expect("a vector takes any length");
        if version > 1 {
            body.push(spare_percent);
        }
        if version >= GROWN_VERSION {
            body.push(has_short_entries.into());
        }
        if version >= PARTITION_VERSION {
            body.push(self.body.borrow().format.partitions as u8);
        }
        let rest = [&version.to_le_bytes(), &(body.len() as u32).to_le_bytes(), &body[..]].concat();
        let mut bytes = [&MAGIC[..], &crc32fast::hash(&rest).to_le_bytes(), &rest].concat();
        bytes.resize(bytes.len().next_multiple_of(geometry.page_size), 0);
        if bytes.len() as u64 > geometry.chunk_bytes().min(MAX_BYTES) {
            return Err(ReadOnly::SuperblockFull.into());
        }
        let usable = |chunk: &ChunkId| self.device.report(*chunk).state != ChunkState::Offline;
        let last = self.body.borrow().layout.spare_chunks(geometry).end..geometry.chunks;
        let chunks: Vec<_> = (0..root_chunks(geometry)).chain(last).map(ChunkId).filter(usable).collect();
        let first = self.write_copy(&chunks, self.newest.get(), &bytes).await?;
        let second = self.write_copy(&chunks, first, &bytes).await?;
        self.newest.set(second);
        Ok(())
    }

    /// Makes one copy durable in the first of `chunks` that takes it, other than `keep`.
    async fn write_copy(&self, chunks: &[ChunkId], keep: ChunkId, bytes: &[u8]) -> Result<ChunkId> {
        for &chunk in chunks.iter().filter(|&&chunk| chunk != keep) {
            match self.append(chunk, bytes).await {
                Ok(()) => return Ok(chunk),
                Err(DeviceError::BadChunk(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(ReadOnly::WornOut.into())
    }

    async fn append(&self, chunk: ChunkId, bytes: &[u8]) -> std::result::Result<(), DeviceError> {
        let geometry = self.device.geometry();
        let mut page = self.device.report(chunk).written;
        match self.device.reserve(chunk) {
            // A sparse copy has the few blocks that a superblock takes, though not its whole chunk.
            Err(DeviceError::HostFull) if !geometry.write_pointers => {}
            outcome => outcome?,
        }
        if page >= START_PAGES || page + (bytes.len() / geometry.page_size) as u32 > geometry.chunk_pages {
            if geometry.write_pointers {
                self.device.reset(chunk).await?;
            }
            page = 0;
        }
        self.device.append(PageAddr::new(chunk, page), Buf::copy_of(bytes)).await?;
        self.device.flush().await
    }
}

impl Body {
    /// The spares that stand in for another chunk.
    pub(super) fn taken_spares(&self) -> hashbrown::HashSet<u32> {
        self.remap.iter().map(|entry| entry.spare).collect()
    }

    /// The chunks that have been replaced because they failed.
    pub(super) fn bad_chunks(&self) -> Vec<u32> {
        let taken = self.taken_spares();
        self.remap.iter().map(|entry| entry.bad).filter(|chunk| !taken.contains(chunk)).collect()
    }

    fn is_sane(&self, geometry: &semel_nvme_emu::Geometry) -> bool {
        if !self.layout.fits(geometry) {
            return false;
        }
        let segment_bytes = self.layout.segment_bytes();
        let format_is_sane = self.format.id.is_some()
            && (1..=16).contains(&self.format.skimpy.keys_per_bucket)
            && (1..=MAX_PARTITIONS).contains(&self.format.partitions);
        let spares_exist = self.remap.iter().all(|entry| entry.spare < geometry.chunks);
        let ranges_fit = self
            .dead_ranges
            .iter()
            .all(|dead_range| dead_range.from <= dead_range.to && dead_range.to <= segment_bytes);
        let positions_fit = self.state.committed.iter().all(|&position| position / segment_bytes < 1 << 30);
        let counters_fit = self.state.stamp < 1 << 63 && self.revision < u64::MAX;
        format_is_sane && spares_exist && ranges_fit && positions_fit && counters_fit
    }
}
