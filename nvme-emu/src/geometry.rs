//! The shape of a device, and the state of its chunks.

use crate::{DeviceError, PageAddr};

/// An image keeps this much at each end for its label.
pub(crate) const LABEL_BYTES: u64 = 4096;

/// The shape of a device.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Geometry {
    /// Bytes in a page, which is the least that can be written. An out-of-band area counts.
    pub page_size: usize,
    /// Writable pages in a chunk.
    pub chunk_pages: u32,
    /// Chunks on the device, bad ones included.
    pub chunks: u32,
    /// How many consecutive chunks work at the same time. Each plane of a die counts.
    pub dies: u32,
    /// How many chunks may be partly written at once, if there is a limit.
    pub max_active: Option<u32>,
    /// Whether the device tracks write pointers. If not, a reset leaves the old bytes readable.
    pub write_pointers: bool,
    /// Whether chunks go bad in use, so that an FTL must hold spares.
    pub wears_out: bool,
    /// Whether the chunks are the zones of a real drive, which can go offline with data in them.
    pub zoned: bool,
    /// If it is a [`Share`](crate::Share) of a larger device, how many shares that has. Otherwise 1.
    pub shares: u32,
}

impl Geometry {
    /// A device like a file: one die, no write pointers and no wear.
    pub fn flat(page_size: usize, chunk_pages: u32, chunks: u32) -> Self {
        Self {
            page_size,
            chunk_pages,
            chunks,
            dies: 1,
            max_active: None,
            write_pointers: false,
            wears_out: false,
            zoned: false,
            shares: 1,
        }
    }

    /// Bytes in a chunk.
    pub fn chunk_bytes(&self) -> u64 {
        self.page_size as u64 * u64::from(self.chunk_pages)
    }

    /// Checks that `len` bytes, `skip` bytes into `at`, lie within one chunk of the device.
    pub fn check(&self, at: PageAddr, skip: usize, len: usize) -> Result<(), DeviceError> {
        let end = u64::from(at.page) * self.page_size as u64 + skip as u64 + len as u64;
        if at.chunk.0 >= self.chunks || len == 0 || end > self.chunk_bytes() {
            return Err(DeviceError::OutOfRange(at));
        }
        Ok(())
    }

    /// Checks a write of `len` bytes at `at`, and counts its pages.
    pub fn check_write(&self, at: PageAddr, len: usize) -> Result<u32, DeviceError> {
        self.check(at, 0, len)?;
        if !len.is_multiple_of(self.page_size) {
            return Err(DeviceError::PartialPage { len, page_size: self.page_size });
        }
        Ok((len / self.page_size) as u32)
    }
}

/// The Open-Channel 2.0 states of a chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChunkState {
    /// Erased.
    Free,
    /// Partly written.
    Open,
    /// Takes no more writes until it is reset.
    Closed,
    /// Bad for good.
    Offline,
}

/// What a device knows of a chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChunkInfo {
    /// Its state.
    pub state: ChunkState,
    /// The write pointer: pages before it can be read.
    pub written: u32,
    /// How often it was erased, where the device counts.
    pub wear: Option<u32>,
}

impl ChunkInfo {
    /// The report of a device without write pointers, on which every page can be read.
    pub fn untracked(geometry: &Geometry) -> Self {
        Self { state: ChunkState::Closed, written: geometry.chunk_pages, wear: None }
    }
}
