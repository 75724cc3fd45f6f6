//! Figures about a mounted FTL.

use bytes::Bytes;
use serde::Serialize;

use crate::Timestamp;

/// Use and work. Counts of writes run over the image's life, and counts of reads from the mount.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Keys that hold a value, or mapped blocks. Expired keys count until they are reclaimed, and SkimpyFTL
    /// gives an estimate.
    pub keys: u64,
    /// Flash taken by current values, with their headers and summaries.
    pub live_bytes: u64,
    /// Flash taken by versions that only snapshots can read.
    pub history_bytes: u64,
    /// The most that `live_bytes` can be.
    pub capacity_bytes: u64,
    /// Memory taken by the index.
    pub index_bytes: u64,
    /// Bytes in a flash page, without any out-of-band area.
    pub page_size: u64,
    /// The units of allocation and GC.
    pub segments: u32,
    /// The size of each, with any out-of-band areas.
    pub segment_bytes: u64,
    /// Those that hold nothing.
    pub free_segments: u32,
    /// Bytes of keys and values written.
    pub user_bytes: u64,
    /// Flash pages read.
    pub pages_read: u64,
    /// Flash pages programmed.
    pub pages_written: u64,
    /// Chunks erased.
    pub erases: u64,
    /// Segments that GC has freed.
    pub collections: u64,
    /// Bytes of records that GC and packing have copied.
    pub moved_bytes: u64,
    /// Records found in the read cache.
    pub cache_hits: u64,
    /// Records not found there.
    pub cache_misses: u64,
    /// Chunks that spares have replaced.
    pub bad_chunks: u32,
    /// Reads before this time are refused.
    pub watermark: Timestamp,
    /// Why writes are refused, if they are.
    pub read_only: Option<String>,
    /// Whether damage has destroyed records whose keys are unknown.
    pub records_lost: bool,
    /// The version of the image's format.
    pub format_version: u32,
    /// The dies that a stripe covers, and so that writes go to at once.
    pub stripe_dies: u32,
    /// What flash has been written for since the mount, besides the user's bytes and headers.
    pub written: Written,
}

/// Bytes programmed, by cause.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct Written {
    /// Keys and values that GC and packing have copied.
    pub moved_bytes: u64,
    /// The unused ends of pages of records.
    pub padding_bytes: u64,
    /// Pages of summaries, and those that fill up a segment after its last.
    pub summary_bytes: u64,
    /// Translation pages, not counting GC's copies.
    pub mapping_bytes: u64,
    /// All that the block FTL beneath VFTL has added.
    pub lower_layer_bytes: u64,
}

impl Written {
    pub(crate) fn total(&self) -> u64 {
        self.moved_bytes
            + self.padding_bytes
            + self.summary_bytes
            + self.mapping_bytes
            + self.lower_layer_bytes
    }
}

impl Stats {
    /// Adds the figures of another partition.
    pub fn merge(&mut self, other: &Self) {
        self.keys += other.keys;
        self.live_bytes += other.live_bytes;
        self.history_bytes += other.history_bytes;
        self.capacity_bytes += other.capacity_bytes;
        self.index_bytes += other.index_bytes;
        self.segments += other.segments;
        self.free_segments += other.free_segments;
        self.user_bytes += other.user_bytes;
        self.pages_read += other.pages_read;
        self.pages_written += other.pages_written;
        self.erases += other.erases;
        self.collections += other.collections;
        self.moved_bytes += other.moved_bytes;
        self.cache_hits += other.cache_hits;
        self.cache_misses += other.cache_misses;
        self.bad_chunks += other.bad_chunks;
        self.watermark = self.watermark.max(other.watermark);
        self.records_lost |= other.records_lost;
        self.read_only = self.read_only.take().or_else(|| other.read_only.clone());
        self.written.moved_bytes += other.written.moved_bytes;
        self.written.padding_bytes += other.written.padding_bytes;
        self.written.summary_bytes += other.written.summary_bytes;
        self.written.mapping_bytes += other.written.mapping_bytes;
        self.written.lower_layer_bytes += other.written.lower_layer_bytes;
    }

    /// Flash bytes programmed for each byte of key and value since `earlier`, or 0 if nothing was written.
    pub fn write_amplification_since(&self, earlier: &Stats) -> f64 {
        match self.user_bytes - earlier.user_bytes {
            0 => 0.0,
            user => ((self.pages_written - earlier.pages_written) * self.page_size) as f64 / user as f64,
        }
    }

    /// The same over the image's life.
    pub fn write_amplification(&self) -> f64 {
        self.write_amplification_since(&Stats::default())
    }
}

/// What a check of every page and key found.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Report {
    /// Pages in use.
    pub pages_checked: u64,
    /// Those that fail their checksum, whether or not they hold anything still needed.
    pub damaged_pages: u64,
    /// Keys, or blocks, whose current value was read.
    pub keys_checked: u64,
    /// Those that answer [`crate::Error::Corrupt`]. A block's key is its number in decimal.
    pub damaged_keys: Vec<Bytes>,
    /// Whether only one copy of the superblock is whole.
    pub superblock_damaged: bool,
    /// Whether records are gone together with their summary, so that any key may be stale.
    pub records_lost: bool,
}

impl Report {
    /// Adds what was found in another partition.
    pub fn merge(&mut self, other: Self) {
        self.pages_checked += other.pages_checked;
        self.damaged_pages += other.damaged_pages;
        self.keys_checked += other.keys_checked;
        self.damaged_keys.extend(other.damaged_keys);
        self.superblock_damaged |= other.superblock_damaged;
        self.records_lost |= other.records_lost;
    }

    /// Whether nothing is damaged.
    pub fn is_clean(&self) -> bool {
        self.damaged_pages == 0
            && self.damaged_keys.is_empty()
            && !self.superblock_damaged
            && !self.records_lost
    }
}
