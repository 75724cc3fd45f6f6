//! How a device is divided.
//!
//! The first chunks hold the superblock and the last ones are spares. Between them lie equal segments. A
//! segment is `rows` stripes of `width` chunks, its pages dealt round a stripe's dies in turn. It is the
//! unit of allocation and of GC.

use std::ops::Range;

use semel_nvme_emu::{Geometry, Share};
use serde::{Deserialize, Serialize};

use super::address::{ALIGN, Loc, MAX_IMAGE_BYTES, SegmentId};
use super::page::HEADER_BYTES;
use crate::Format;
use crate::error::Result;
use crate::error::Unusable;

/// The version of everything that the log writes to a new image. An older log of blocks keeps its own.
pub const FORMAT_VERSION: u32 = 2;
/// The version of a log that has grown past [`MAX_SEGMENTS`].
pub(super) const GROWN_VERSION: u32 = 3;
/// The version of a log that is one of several on its device, and the newest that this build reads.
pub(super) const PARTITION_VERSION: u32 = 4;
pub(crate) const MAX_SPARE_PERCENT: u8 = 50;
/// The most segments of a new log.
pub(super) const MAX_SEGMENTS: u32 = 2048;
/// The most of a grown one. A bit for each must fit in a summary's record, beside its entries.
const MAX_GROWN_SEGMENTS: u32 = 1 << 16;
const MIN_SEGMENTS: u32 = 20;
/// The least for a format that asks for wide stripes.
const MIN_WIDE_SEGMENTS: u32 = 16;
/// Stripes cover every die if that leaves this many, with which an image still holds 70% of its size.
const ENOUGH_SEGMENTS: u32 = 64;
/// With this many, the segments held in reserve fit in the spare tenth.
const WANTED_SEGMENTS: u32 = 120;
const MIN_SEGMENT_PAGES: u32 = 16;
/// The last zones of a zoned drive, which take over the superblock if the first ones go bad.
const SPARE_ROOTS: u32 = 2;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub(crate) page_size: u32,
    pub(super) chunk_pages: u32,
    pub(super) width: u32,
    pub(super) rows: u32,
    pub(crate) segments: u32,
    /// This and the rest follow from other parts of the superblock.
    #[serde(skip)]
    pub(super) version: u32,
    #[serde(skip)]
    pub(crate) spare_percent: u8,
    /// Whether summaries leave out what repeats, which with equal blocks is most of an entry.
    #[serde(skip)]
    pub(super) has_short_entries: bool,
}

/// The first chunks, which are set aside for the two copies of the superblock.
pub(super) fn root_chunks(geometry: &Geometry) -> u32 {
    if geometry.wears_out && !geometry.zoned { 8 } else { 2 }
}

/// The shares that the logs of a device with so many `partitions` lie on. The first log's superblock is where that of an
/// undivided device would be.
pub fn shares(geometry: &Geometry, partitions: u32) -> Vec<Share> {
    Share::all(partitions, root_chunks(geometry)).collect()
}

/// The last chunks, where the superblock of a zoned drive may lie as well.
pub(super) fn last_root_chunks(geometry: &Geometry) -> Range<u32> {
    let count = if geometry.zoned { SPARE_ROOTS } else { 0 };
    geometry.chunks.saturating_sub(count).max(root_chunks(geometry))..geometry.chunks
}

/// The chunks to hold back for those that will go bad, on a device that has `bad` ones already.
fn wanted_spares(geometry: &Geometry, bad: u32) -> u32 {
    let wanted = if geometry.wears_out { (geometry.chunks / 50).max(4) } else { 0 };
    if !geometry.zoned {
        return wanted;
    }
    // A drive with very few zones is still of use, with fewer spares.
    let least = MIN_SEGMENTS * MIN_SEGMENT_PAGES.div_ceil(geometry.chunk_pages.max(1));
    (wanted + SPARE_ROOTS).min(geometry.chunks.saturating_sub(root_chunks(geometry) + least + bad))
}

/// The chunks in a stripe, of which the device can work on `parallel` at once.
fn stripe_width(geometry: &Geometry, chunks: u32, parallel: u32, format: &Format) -> u32 {
    let segments = match format.least_segments {
        Some(least) => least.max(MIN_WIDE_SEGMENTS),
        None if !geometry.zoned && chunks / parallel.max(1) >= ENOUGH_SEGMENTS => ENOUGH_SEGMENTS,
        None => WANTED_SEGMENTS,
    };
    parallel.min(chunks / segments).max(1)
}

impl Layout {
    /// Divides a device that has `bad` unusable chunks.
    pub(crate) fn plan(geometry: &Geometry, bad: u32, format: &Format) -> Result<Self> {
        let spares = bad + wanted_spares(geometry, bad);
        let addressable = MAX_IMAGE_BYTES / geometry.chunk_bytes().max(1);
        let chunks =
            u64::from(geometry.chunks.saturating_sub(root_chunks(geometry) + spares)).min(addressable) as u32;
        // Both copies of the superblock stay active, and so does a stripe of each stream.
        let active = geometry.max_active.map_or(u32::MAX, |limit| limit.saturating_sub(2) / 2);
        if active == 0 {
            return Err(Unusable::TooFewActiveChunks.into());
        }
        // A spare is opened while a bad zone's place may have gone to the next stripe, so one place stays free.
        let active = match geometry.max_active {
            Some(limit) if geometry.zoned => (limit - 3) / 2,
            _ => active,
        };
        let width = stripe_width(geometry, chunks, geometry.dies.min(active), format);
        let rows = (chunks / width)
            .div_ceil(MAX_SEGMENTS)
            .max(MIN_SEGMENT_PAGES.div_ceil(width * geometry.chunk_pages.max(1)));
        let mut layout = Self {
            page_size: geometry.page_size as u32,
            chunk_pages: geometry.chunk_pages,
            width,
            rows,
            segments: chunks / (width * rows),
            ..Self::default()
        };
        layout.complete(if geometry.shares > 1 { PARTITION_VERSION } else { FORMAT_VERSION }, format);
        let least = if format.least_segments.is_some() { MIN_WIDE_SEGMENTS } else { MIN_SEGMENTS };
        if layout.segments < least || !layout.fits(geometry) {
            let needed = least * rows + root_chunks(geometry) + spares;
            return Err(Unusable::BlockCount {
                have: geometry.chunks,
                needed,
                block_bytes: geometry.chunk_bytes(),
            }
            .into());
        }
        Ok(layout)
    }

    /// The same segments, and as many more as fit a device of this shape with `bad` unusable chunks. That may be more
    /// than [`Layout::most_segments`].
    pub(super) fn grown(&self, geometry: &Geometry, bad: u32) -> Self {
        let chunks =
            geometry.chunks.saturating_sub(root_chunks(geometry) + bad + wanted_spares(geometry, bad));
        let segments = self.segments.max(chunks / (self.width * self.rows));
        let version = if segments > MAX_SEGMENTS { self.version.max(GROWN_VERSION) } else { self.version };
        Self { segments, version, ..*self }
    }

    /// How far it can grow. Every summary has a bit for each segment, and those may take half a page.
    pub(super) fn most_segments(&self) -> u32 {
        let addressable = (MAX_IMAGE_BYTES / self.segment_bytes()).min(MAX_GROWN_SEGMENTS.into()) as u32;
        (4 * self.page_size).max(MAX_SEGMENTS).min(addressable)
    }

    /// Whether this is a sane division of the device. A superblock is not trusted to hold one.
    pub(super) fn fits(&self, geometry: &Geometry) -> bool {
        let page_is_sane =
            (512..65_000).contains(&self.page_size) && self.page_size.is_multiple_of(ALIGN as u32);
        let matches_device =
            self.page_size as usize == geometry.page_size && self.chunk_pages == geometry.chunk_pages;
        let most_segments = if self.version < GROWN_VERSION { MAX_SEGMENTS } else { MAX_GROWN_SEGMENTS };
        let counts_are_sane = (MIN_WIDE_SEGMENTS..=most_segments).contains(&self.segments)
            && self.spare_percent <= MAX_SPARE_PERCENT;
        if !page_is_sane || !matches_device || !counts_are_sane {
            return false;
        }
        let segment_chunks = u128::from(self.width) * u128::from(self.rows);
        let segment_pages = segment_chunks * u128::from(self.chunk_pages);
        let segment_bytes = segment_pages * u128::from(self.page_size);
        if segment_pages < u128::from(MIN_SEGMENT_PAGES) || segment_bytes > 1 << 33 {
            return false;
        }
        let bytes = segment_bytes * u128::from(self.segments);
        let chunks = segment_chunks * u128::from(self.segments) + u128::from(root_chunks(geometry));
        bytes <= u128::from(MAX_IMAGE_BYTES) && chunks <= u128::from(geometry.chunks)
    }

    /// The chunks that can stand in for those of a segment. Any after them are the superblock's.
    pub(super) fn spare_chunks(&self, geometry: &Geometry) -> Range<u32> {
        let first = root_chunks(geometry) + self.segments * self.width * self.rows;
        let has_spare_roots = geometry.chunks - first >= 2 * SPARE_ROOTS;
        first..if has_spare_roots { last_root_chunks(geometry).start } else { geometry.chunks }
    }

    /// Takes what the superblock holds apart from the rest.
    pub(super) fn complete(&mut self, version: u32, format: &Format) {
        self.version = version;
        self.spare_percent = format.spare_percent;
        self.has_short_entries = version >= 2 && format.kind.maps_pages();
    }

    pub(crate) fn page_bytes(&self) -> u64 {
        u64::from(self.page_size)
    }

    /// A page without its out-of-band area.
    pub(crate) fn data_page_bytes(&self) -> u64 {
        1 << self.page_size.ilog2()
    }

    /// The bytes of a page that can hold records.
    pub(crate) fn payload(&self) -> usize {
        self.page_size as usize - HEADER_BYTES
    }

    pub(crate) fn segment_pages(&self) -> u32 {
        self.width * self.rows * self.chunk_pages
    }

    pub(crate) fn segment_bytes(&self) -> u64 {
        u64::from(self.segment_pages()) * self.page_bytes()
    }

    /// The footprint of the records that a segment holds when they are packed tight.
    pub(crate) fn segment_capacity(&self) -> u64 {
        let pages = u64::from(self.segment_pages());
        (pages - 2 - pages / 100) * (self.payload() as u64 - 9)
    }

    /// What a collection writes beside records: the rest of a page, and the summaries that free its victim.
    pub(crate) fn collection_overhead(&self) -> u64 {
        2 * self.payload() as u64
    }

    /// The most bytes of key, and of value, in one record.
    pub(crate) fn max_field(&self) -> usize {
        (self.segment_bytes() / 12).min(16 << 10) as usize
    }

    pub(crate) fn loc(&self, segment: SegmentId, offset: u64) -> Loc {
        Loc((u64::from(segment.0) * self.segment_bytes() + offset) / ALIGN as u64)
    }

    /// A location's segment, and its byte offset there.
    pub(crate) fn split(&self, loc: Loc) -> (SegmentId, u64) {
        let address = loc.0 * ALIGN as u64;
        let size = self.segment_bytes();
        (SegmentId((address / size) as u32), address % size)
    }

    pub(crate) fn segment_of(&self, loc: Loc) -> SegmentId {
        self.split(loc).0
    }

    /// A number that two locations share if they start on the same page.
    pub(crate) fn page_of(&self, loc: Loc) -> u64 {
        loc.0 * ALIGN as u64 / self.page_bytes()
    }

    /// The offset just past `len` bytes of record that start at `offset`, skipping page headers.
    pub(crate) fn end_of(&self, offset: u64, len: usize) -> u64 {
        let room = (self.page_bytes() - offset % self.page_bytes()) as usize;
        offset + (len + len.saturating_sub(room).div_ceil(self.payload()) * HEADER_BYTES) as u64
    }

    pub(crate) fn all_segments(&self) -> impl Iterator<Item = SegmentId> + use<> {
        (0..self.segments).map(SegmentId)
    }
}
