//! The emulator's persistent state: the chunk table and the pages.
//!
//! A scratch drive keeps its pages in one anonymous mapping. An image file is never mapped, because a fault that
//! the host cannot serve is a SIGBUS: its pages are read and written by system calls, and its table is kept in
//! memory and written through.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use memmap2::{Advice, MmapMut, MmapOptions};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::places::{Places, ROW_BYTES};
use crate::host;
use crate::{ChunkId, Geometry, PageAddr, Share};

/// A chunk that failed a program: it can be read, and goes offline at its next reset.
pub(super) const FAILING: u32 = 1;
pub(super) const OFFLINE: u32 = 2;

/// A row of the chunk table. All zeros is a new, free chunk.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
pub(super) struct Row {
    pub(super) written: U32,
    pub(super) wear: U32,
    pub(super) health: U32,
    /// In the first row of the drive, or of each share, alone: not zero while the page cache may differ from the disk for good.
    dirty: U32,
}

const _: () = assert!(size_of::<Row>() as u64 == ROW_BYTES);

/// Where the pages are.
enum Backing {
    Memory,
    File(Rc<File>),
    /// The file must not change, so the pages at the `changed` offsets are in memory.
    ReadOnlyFile {
        file: Rc<File>,
        changed: HashSet<usize>,
    },
}

pub(crate) struct Cells {
    /// Laid out like the image. It holds the pages that are not in a file.
    memory: MmapMut,
    rows: Vec<Row>,
    backing: Backing,
    /// Chunks known to have blocks on the host.
    backed: Vec<bool>,
    /// The stores so far, and how many of them a sync has covered.
    stores: u64,
    synced_stores: u64,
    /// Syncs that have failed, or are not known to have ended.
    unconfirmed_syncs: u32,
    /// The chunk whose row says whether the file is dirty.
    first: ChunkId,
    places: Places,
    page_size: usize,
    chunk_bytes: usize,
}

impl Cells {
    pub(crate) fn in_memory(geometry: &Geometry) -> io::Result<Self> {
        let cells = Self::new(Backing::Memory, geometry, Places::new(geometry))?;
        // Huge pages only save TLB misses, so a refusal is of no account.
        let _ = cells.memory.advise(Advice::HugePage);
        Ok(cells)
    }

    /// Opens `file`, which is locked and has the right length. Unless `writable`, changes stay in memory.
    ///
    /// Several may be open on one file if each keeps to a `share`, after one without has given the tables their blocks.
    pub(crate) fn in_file(
        file: Rc<File>,
        geometry: &Geometry,
        places: Places,
        share: Option<Share>,
        writable: bool,
    ) -> io::Result<Self> {
        let first = share.map_or(ChunkId(0), |share| share.on_device(ChunkId(0)));
        // After a clean stop the cache stays, since a miss would hold up the timing model.
        let mut first_row = Row::new_zeroed();
        file.read_exact_at(first_row.as_mut_bytes(), places.row(first))?;
        if first_row.dirty != 0 {
            host::empty_cache(&file);
        }
        let backing = if writable {
            Backing::File(file.clone())
        } else {
            Backing::ReadOnlyFile { file: file.clone(), changed: HashSet::new() }
        };
        let mut cells = Self::new(backing, geometry, places)?;
        cells.first = first;
        // Without this, each miss would read ahead into other chunks.
        let _ = posix_fadvise(&*file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
        for table in places.tables(geometry.chunks) {
            let rows = &mut cells.rows[table.chunks.start as usize..table.chunks.end as usize];
            file.read_exact_at(rows.as_mut_bytes(), table.bytes.start)?;
        }
        if share.is_none() {
            for table in places.tables(geometry.chunks) {
                cells.allocate(table.bytes.start as usize..table.bytes.end as usize)?;
            }
            cells.allocate(0..places.row(ChunkId(0)) as usize)?;
        }
        Ok(cells)
    }

    fn new(backing: Backing, geometry: &Geometry, places: Places) -> io::Result<Self> {
        let memory_bytes = match backing {
            Backing::File(_) => 0,
            Backing::Memory | Backing::ReadOnlyFile { .. } => places.image_bytes(geometry.chunks),
        };
        Ok(Self {
            memory: MmapOptions::new().len(memory_bytes as usize).no_reserve_swap().map_anon()?,
            rows: vec![Row::new_zeroed(); geometry.chunks as usize],
            backing,
            backed: vec![false; geometry.chunks as usize],
            stores: 0,
            synced_stores: 0,
            unconfirmed_syncs: 0,
            first: ChunkId(0),
            places,
            page_size: geometry.page_size,
            chunk_bytes: geometry.chunk_bytes() as usize,
        })
    }

    /// Adds free chunks to a writable file that has room for them.
    pub(super) fn extend(&mut self, chunks: u32) {
        self.rows.resize(chunks as usize, Row::new_zeroed());
        self.backed.resize(chunks as usize, false);
    }

    fn allocate(&self, range: Range<usize>) -> io::Result<()> {
        let Backing::File(file) = &self.backing else { return Ok(()) };
        match host::claim(file, range.start as u64..range.end as u64) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                let mut bytes = vec![0; range.len()];
                file.read_exact_at(&mut bytes, range.start as u64)?;
                file.write_all_at(&bytes, range.start as u64)
            }
            outcome => outcome,
        }
    }

    /// Notes that the file is being synced, and returns what [`Cells::end_sync`] takes if that succeeds.
    pub(super) fn begin_sync(&mut self) -> u64 {
        self.unconfirmed_syncs += 1;
        self.stores
    }

    pub(super) fn end_sync(&mut self, stores: u64) {
        self.unconfirmed_syncs -= 1;
        self.synced_stores = self.synced_stores.max(stores);
    }

    pub(super) fn is_backed(&self, chunk: ChunkId) -> bool {
        self.backed[chunk.0 as usize]
    }

    pub(super) fn reserve(&mut self, chunk: ChunkId) -> io::Result<()> {
        if !self.is_backed(chunk) {
            let start = self.offset(PageAddr::new(chunk, 0));
            self.allocate(start..start + self.chunk_bytes)?;
            self.backed[chunk.0 as usize] = true;
        }
        Ok(())
    }

    pub(super) fn row(&self, chunk: ChunkId) -> Row {
        self.rows[chunk.0 as usize]
    }

    /// Changes a row, unless the host refuses the write.
    pub(super) fn update_row(&mut self, chunk: ChunkId, change: impl FnOnce(&mut Row)) -> io::Result<()> {
        let mut row = self.row(chunk);
        change(&mut row);
        if let Backing::File(file) = &self.backing {
            file.write_all_at(row.as_bytes(), self.places.row(chunk))?;
        }
        self.rows[chunk.0 as usize] = row;
        Ok(())
    }

    fn offset(&self, at: PageAddr) -> usize {
        self.places.chunk(at.chunk) as usize + at.page as usize * self.page_size
    }

    pub(super) fn is_in_memory(&self) -> bool {
        matches!(self.backing, Backing::Memory)
    }

    /// Bytes of a drive that [is in memory](Cells::is_in_memory).
    pub(super) fn resident(&self, at: PageAddr, skip: usize, len: usize) -> &[u8] {
        let start = self.offset(at) + skip;
        &self.memory[start..start + len]
    }

    pub(super) fn read(&self, at: PageAddr, skip: usize, len: usize) -> io::Result<Vec<u8>> {
        let (Backing::File(file) | Backing::ReadOnlyFile { file, .. }) = &self.backing else {
            return Ok(self.resident(at, skip, len).to_vec());
        };
        let start = self.offset(at) + skip;
        let mut bytes = vec![0; len];
        host::read_exactly(file, &mut bytes, start as u64)?;
        if let Backing::ReadOnlyFile { changed, .. } = &self.backing {
            for page in (start - skip % self.page_size..start + len).step_by(self.page_size) {
                if changed.contains(&page) {
                    let from = page.max(start);
                    let to = (page + self.page_size).min(start + len);
                    bytes[from - start..to - start].copy_from_slice(&self.memory[from..to]);
                }
            }
        }
        Ok(bytes)
    }

    /// Stores whole pages.
    pub(super) fn store(&mut self, at: PageAddr, data: &[u8]) -> io::Result<()> {
        self.reserve(at.chunk)?;
        if self.stores == 0 {
            self.update_row(self.first, |row| row.dirty = 1.into())?;
        }
        self.stores += 1;
        self.write(at, data)
    }

    fn write(&mut self, at: PageAddr, pages: &[u8]) -> io::Result<()> {
        let range = self.offset(at)..self.offset(at) + pages.len();
        match &mut self.backing {
            Backing::File(file) => return file.write_all_at(pages, range.start as u64),
            Backing::ReadOnlyFile { changed, .. } => changed.extend(range.clone().step_by(self.page_size)),
            Backing::Memory => {}
        }
        self.memory[range].copy_from_slice(pages);
        Ok(())
    }

    /// Changes a page in place, as a fault does.
    pub(super) fn update_page(&mut self, at: PageAddr, change: impl FnOnce(&mut [u8])) -> io::Result<()> {
        let mut page = self.read(at, 0, self.page_size)?;
        change(&mut page);
        self.write(at, &page)
    }
}

impl Drop for Cells {
    fn drop(&mut self) {
        if self.stores > 0 && self.unconfirmed_syncs == 0 && self.synced_stores == self.stores {
            // If this fails, the next open only empties the cache without need.
            let _ = self.update_row(self.first, |row| row.dirty = 0.into());
        }
    }
}
