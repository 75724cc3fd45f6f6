//! Edits to a log, and the checksums that make those pass, by `docs/format.md`.
//!
//! The log's segments must be one chunk each.

use semel_ftl::fuzzing::{checksum, record_len};

pub(super) const IMAGE_ID: u64 = 7;
const SUPERBLOCK_CHUNKS: usize = 2;
const SUPERBLOCK_HEAD_BYTES: usize = 20;
const PAGE_HEADER_BYTES: usize = 40;

/// Bytes to put into a page, or into a checkpoint.
pub(super) struct Edit<'a> {
    piece: usize,
    offset: usize,
    /// Whether they push aside what is there, as a longer varint does.
    is_insertion: bool,
    bytes: &'a [u8],
}

impl<'a> Edit<'a> {
    /// Each edit is two bytes of piece, two of offset, one with the length and the kind, and its bytes.
    pub(super) fn all(mut input: &'a [u8]) -> Vec<Self> {
        let mut edits = Vec::new();
        while let Some((&[a, b, c, d, form], rest)) = input.split_first_chunk() {
            let (bytes, rest) = rest.split_at(rest.len().min(usize::from(form & 15)));
            let piece = u16::from_le_bytes([a, b]).into();
            let offset = u16::from_le_bytes([c, d]).into();
            edits.push(Self { piece, offset, is_insertion: form >= 0xc0, bytes });
            input = rest;
        }
        edits
    }

    pub(super) fn apply(&self, piece: &mut [u8]) {
        let start = self.offset % piece.len();
        let rest = &mut piece[start..];
        let len = self.bytes.len().min(rest.len());
        if self.is_insertion {
            rest.rotate_right(len);
        }
        rest[..len].copy_from_slice(&self.bytes[..len]);
    }
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap())
}

fn seal_superblock(page: &mut [u8], has_grown: bool) {
    if has_grown {
        let len = (page.len() - SUPERBLOCK_HEAD_BYTES) as u32;
        page[16..20].copy_from_slice(&len.to_le_bytes());
    }
    let end = page.len().min(SUPERBLOCK_HEAD_BYTES + word(page, 16) as usize);
    let sum = crc32fast::hash(&page[12..end]);
    page[8..12].copy_from_slice(&sum.to_le_bytes());
}

/// The shape of a log.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) page_bytes: usize,
    pub(super) segment_bytes: u64,
}

impl Shape {
    /// The record that starts at `start`, without the headers of the pages that it runs into.
    fn record(self, segment: &[u8], start: usize) -> Option<Vec<u8>> {
        let mut end = (start + 1).next_multiple_of(self.page_bytes);
        let mut record = segment[start..end].to_vec();
        let len = record_len(&record)?;
        while record.len() < len {
            record.extend(segment.get(end + PAGE_HEADER_BYTES..end + self.page_bytes)?);
            end += self.page_bytes;
        }
        record.truncate(len);
        Some(record)
    }

    /// Seals the records that start in the page at `base`.
    fn seal_records(self, segment: &mut [u8], base: usize) {
        let serial = u64::from(word(segment, base + 8));
        let first = word(segment, base + 4) as usize & 0xffff;
        let used = word(segment, base + 4) as usize >> 16;
        let mut at = first.max(PAGE_HEADER_BYTES);
        while first != 0 && at < used.min(self.page_bytes) {
            let start = base + at;
            let Some(record) = self.record(segment, start) else { return };
            let position = (serial >> 1) * self.segment_bytes + start as u64;
            let sum = checksum(IMAGE_ID, (position << 1) | (serial & 1), &record[4..]);
            segment[start..start + 4].copy_from_slice(&sum.to_le_bytes());
            at = (at + record.len()).next_multiple_of(8);
        }
    }

    fn seal_segment(self, segment: &mut [u8], id: u64) {
        for base in (0..segment.len()).step_by(self.page_bytes) {
            self.seal_records(segment, base);
        }
        for (number, page) in (0..).zip(segment.chunks_mut(self.page_bytes)) {
            let sum = checksum(IMAGE_ID, (id << 32) | number, &page[4..]);
            page[..4].copy_from_slice(&sum.to_le_bytes());
        }
    }

    /// An edit's piece counts the written pages. One to the superblock goes to every copy, as a sound one would win.
    pub(super) fn edit_log(self, chunks: &mut [Vec<u8>], edit: &Edit<'_>, seals: bool) {
        let mut pages = Vec::new();
        for (chunk, bytes) in chunks.iter().enumerate().skip(SUPERBLOCK_CHUNKS) {
            pages.extend((0..bytes.len()).step_by(self.page_bytes).map(|start| (chunk, start)));
        }
        let Some(index) = (edit.piece % (pages.len() + 1)).checked_sub(1) else {
            return self.edit_superblocks(&mut chunks[..SUPERBLOCK_CHUNKS], edit, seals);
        };
        let (chunk, start) = pages[index];
        edit.apply(&mut chunks[chunk][start..start + self.page_bytes]);
        if seals {
            self.seal_segment(&mut chunks[chunk], (chunk - SUPERBLOCK_CHUNKS) as u64);
        }
    }

    fn edit_superblocks(self, chunks: &mut [Vec<u8>], edit: &Edit<'_>, seals: bool) {
        for page in chunks.iter_mut().flat_map(|chunk| chunk.chunks_mut(self.page_bytes)) {
            edit.apply(page);
            if seals {
                seal_superblock(page, edit.is_insertion);
            }
        }
    }
}
