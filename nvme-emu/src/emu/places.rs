//! Where an emulated drive's rows and chunks lie in its image.
//!
//! An image starts with a label, the table of the chunks that it was formatted with, those chunks, and a second label.
//! Growing appends *extensions*, all alike: a page of table, a few chunks, and room for the second label.
//!
//! Invariant: growing moves nothing, and no label ever lies where a row or a chunk will.

use std::ops::Range;

use crate::geometry::LABEL_BYTES;
use crate::{ChunkId, Geometry};

pub(super) const ROW_BYTES: u64 = 16;
const BLOCK_BYTES: u64 = 4096;
/// An extension has about this much in chunks, if its page of table has rows for that.
const EXTENSION_BYTES: u64 = 16 << 20;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Places {
    formatted_chunks: u32,
    chunk_bytes: u64,
    /// Where the first chunk starts.
    data_start: u64,
    extension_chunks: u32,
}

/// Rows that lie together.
pub(crate) struct Table {
    pub(super) chunks: Range<u32>,
    /// With their padding.
    pub(crate) bytes: Range<u64>,
}

impl Places {
    /// For a drive that was formatted with this shape.
    pub(crate) fn new(formatted: &Geometry) -> Self {
        let chunk_bytes = formatted.chunk_bytes();
        Self {
            formatted_chunks: formatted.chunks,
            chunk_bytes,
            data_start: (LABEL_BYTES + u64::from(formatted.chunks) * ROW_BYTES).next_multiple_of(BLOCK_BYTES),
            extension_chunks: (EXTENSION_BYTES / chunk_bytes).clamp(1, BLOCK_BYTES / ROW_BYTES) as u32,
        }
    }

    /// The bytes from the first of so many chunks to the end of the label after them.
    fn labelled_bytes(&self, chunks: u32) -> u64 {
        (u64::from(chunks) * self.chunk_bytes).next_multiple_of(BLOCK_BYTES) + LABEL_BYTES
    }

    fn extension_start(&self, number: u32) -> u64 {
        let first = self.data_start + self.labelled_bytes(self.formatted_chunks);
        first + u64::from(number) * (BLOCK_BYTES + self.labelled_bytes(self.extension_chunks))
    }

    fn extensions(&self, chunks: u32) -> u32 {
        chunks.saturating_sub(self.formatted_chunks).div_ceil(self.extension_chunks)
    }

    /// For a chunk that growing has added: where its extension starts, and its number within that.
    fn in_extension(&self, chunk: ChunkId) -> Option<(u64, u64)> {
        let added = chunk.0.checked_sub(self.formatted_chunks)?;
        Some((self.extension_start(added / self.extension_chunks), u64::from(added % self.extension_chunks)))
    }

    /// The length of an image with so many chunks, with its second label.
    pub(crate) fn image_bytes(&self, chunks: u32) -> u64 {
        self.extension_start(self.extensions(chunks))
    }

    pub(super) fn row(&self, chunk: ChunkId) -> u64 {
        let (table, index) = self.in_extension(chunk).unwrap_or((LABEL_BYTES, chunk.0.into()));
        table + index * ROW_BYTES
    }

    pub(super) fn chunk(&self, chunk: ChunkId) -> u64 {
        match self.in_extension(chunk) {
            Some((start, index)) => start + BLOCK_BYTES + index * self.chunk_bytes,
            None => self.data_start + u64::from(chunk.0) * self.chunk_bytes,
        }
    }

    /// The tables of an image with so many chunks.
    pub(crate) fn tables(self, chunks: u32) -> impl Iterator<Item = Table> {
        let formatted = Table { chunks: 0..self.formatted_chunks, bytes: LABEL_BYTES..self.data_start };
        let added = (0..self.extensions(chunks)).map(move |number| {
            let first = self.formatted_chunks + number * self.extension_chunks;
            let start = self.extension_start(number);
            Table {
                chunks: first..chunks.min(first + self.extension_chunks),
                bytes: start..start + BLOCK_BYTES,
            }
        });
        std::iter::once(formatted).chain(added)
    }
}
