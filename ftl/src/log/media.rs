//! Segments on chunks: striping over dies, and spares in place of chunks that have gone bad.

use std::cell::Cell;

use futures_util::future::join_all;
use semel_nvme_emu::{Buf, ChunkId, ChunkState, Device, DeviceError, PageAddr};

use super::address::SegmentId;
use super::layout::{Layout, root_chunks};
use super::superblock::{Remap, Superblock};
use crate::Error;
use crate::error::{ReadOnly, Result};

/// A chunk as the layout numbers it, before any spare stands in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Slot(u32);

/// The same error, in a form that the writer does not try to outlast.
fn as_final(error: DeviceError) -> DeviceError {
    if error == DeviceError::HostFull { DeviceError::Host(error.to_string()) } else { error }
}

pub(super) struct Media {
    pub(super) superblock: Superblock,
    /// For the shape of a segment. Their count is the superblock's to say, since it can grow.
    layout: Layout,
    first_chunk: u32,
    /// Held while the superblock changes.
    pub(super) updating: tokio::sync::Mutex<()>,
    pub(super) erases: Cell<u64>,
}

impl Media {
    pub(super) fn new(superblock: Superblock) -> Self {
        let layout = superblock.body.borrow().layout;
        let first_chunk = root_chunks(superblock.device().geometry());
        Self { superblock, layout, first_chunk, updating: tokio::sync::Mutex::new(()), erases: Cell::new(0) }
    }

    /// Whether a chunk is being replaced, or another update is under way. That takes flushes of its own, and a device
    /// reports a failure to only one flush, so no other proves anything until it is over.
    pub(super) fn is_updating(&self) -> bool {
        self.updating.try_lock().is_err()
    }

    pub(super) fn device(&self) -> &dyn Device {
        &**self.superblock.device()
    }

    fn slots(&self, segment: SegmentId) -> impl Iterator<Item = Slot> + use<> {
        let count = self.layout.width * self.layout.rows;
        (self.first_chunk + segment.0 * count..).take(count as usize).map(Slot)
    }

    /// The slot that holds a segment's page, and the page's number there.
    pub(super) fn place(&self, segment: SegmentId, page: u32) -> (Slot, u32) {
        let Layout { width, rows, chunk_pages, .. } = self.layout;
        let row = page / (width * chunk_pages);
        let rest = page % (width * chunk_pages);
        (Slot(self.first_chunk + (segment.0 * rows + row) * width + rest % width), rest / width)
    }

    pub(super) fn chunk(&self, slot: Slot) -> ChunkId {
        let remap = &self.superblock.body.borrow().remap;
        match remap.binary_search_by_key(&slot.0, |entry| entry.bad) {
            Ok(found) => ChunkId(remap[found].spare),
            Err(_) => ChunkId(slot.0),
        }
    }

    pub(super) fn address(&self, segment: SegmentId, page: u32) -> PageAddr {
        let (slot, page) = self.place(segment, page);
        PageAddr::new(self.chunk(slot), page)
    }

    /// How many pages from `page` on follow each other in one chunk.
    pub(super) fn run_length(&self, page: u32) -> u32 {
        if self.layout.width > 1 { 1 } else { self.layout.chunk_pages - page % self.layout.chunk_pages }
    }

    /// One past the last page of the segment that can be read.
    pub(super) fn written_end(&self, segment: SegmentId) -> u32 {
        let Layout { width, chunk_pages, .. } = self.layout;
        let end = |(index, slot): (u32, Slot)| match self.device().report(self.chunk(slot)).written {
            0 => 0,
            written => index / width * width * chunk_pages + (written - 1) * width + index % width + 1,
        };
        (0..).zip(self.slots(segment)).map(end).max().unwrap_or(0)
    }

    /// Whether a page lies in a zone that has gone offline, with whatever it held.
    pub(super) fn is_offline(&self, segment: SegmentId, page: u32) -> bool {
        let device = self.device();
        device.geometry().zoned
            && device.report(self.address(segment, page).chunk).state == ChunkState::Offline
    }

    /// The erase counts of a segment's chunks, where the device keeps them.
    pub(super) fn wear(&self, segment: SegmentId) -> impl Iterator<Item = u32> {
        self.slots(segment).filter_map(|slot| self.device().report(self.chunk(slot)).wear)
    }

    pub(super) fn reserve(&self, segment: SegmentId) -> std::result::Result<(), DeviceError> {
        for slot in self.slots(segment) {
            self.device().reserve(self.chunk(slot))?;
        }
        Ok(())
    }

    /// Leaves every chunk of the segment free, replacing those that fail.
    pub(super) async fn erase(&self, segment: SegmentId) -> Result<()> {
        let used = self
            .slots(segment)
            .filter(|&slot| self.device().report(self.chunk(slot)).state != ChunkState::Free);
        let resets = used.map(async |slot| (slot, self.device().reset(self.chunk(slot)).await));
        for (slot, outcome) in join_all(resets).await {
            match outcome {
                Ok(()) => self.erases.set(self.erases.get() + 1),
                Err(DeviceError::BadChunk(_)) => self.replace(slot, 0).await?,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Gives spares to the chunks of new segments that are bad, or stand in for others. The caller writes the
    /// superblock.
    pub(super) fn map_out_bad_chunks(&self, segments: impl Iterator<Item = SegmentId>) -> Result<()> {
        let taken = self.superblock.body.borrow().taken_spares();
        for segment in segments {
            for slot in self.slots(segment) {
                if taken.contains(&slot.0)
                    || self.device().report(ChunkId(slot.0)).state == ChunkState::Offline
                {
                    self.remap(slot, self.spare()?);
                }
            }
        }
        Ok(())
    }

    fn spare(&self) -> Result<ChunkId> {
        let body = self.superblock.body.borrow();
        let taken = body.taken_spares();
        let mut spares = body
            .layout
            .spare_chunks(self.device().geometry())
            .filter(|chunk| !taken.contains(chunk))
            .map(ChunkId);
        spares
            .find(|&chunk| self.device().report(chunk).state != ChunkState::Offline)
            .ok_or_else(|| ReadOnly::WornOut.into())
    }

    fn remap(&self, slot: Slot, spare: ChunkId) {
        let remap = &mut self.superblock.body.borrow_mut().remap;
        match remap.binary_search_by_key(&slot.0, |entry| entry.bad) {
            Ok(found) => remap[found].spare = spare.0,
            Err(place) => remap.insert(place, Remap { bad: slot.0, spare: spare.0 }),
        }
    }

    /// Retires a slot's chunk, and moves its first `pages` pages to a spare.
    async fn replace(&self, slot: Slot, pages: u32) -> Result<()> {
        let _updating = self.updating.lock().await;
        let device = self.device();
        let bad = self.chunk(slot);
        let copy_to = async |spare: ChunkId| {
            device.reserve(spare)?;
            if device.report(spare).state != ChunkState::Free {
                device.reset(spare).await?;
            }
            for page in 0..pages {
                let bytes = device.read(PageAddr::new(bad, page), 0, self.layout.page_size as usize).await?;
                device.append(PageAddr::new(spare, page), Buf::copy_of(&bytes)).await?;
            }
            // A failed flush may have lost any write.
            device.flush().await.map_err(as_final)
        };
        // A spare that fails goes offline at its next reset, so each is tried at most twice.
        for _ in 0..2 * device.geometry().chunks {
            let spare = self.spare()?;
            match copy_to(spare).await {
                Ok(()) => {
                    tracing::info!("chunk {} has gone bad; chunk {} replaces it", bad.0, spare.0);
                    self.remap(slot, spare);
                    // The remap is in force, so nothing may be tried again unless it is durable.
                    return self.superblock.write().await.map_err(|error| match error {
                        Error::Device(error) => as_final(error).into(),
                        other => other,
                    });
                }
                Err(DeviceError::BadChunk(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(ReadOnly::WornOut.into())
    }

    /// Writes zeros to whatever is unwritten before the given page of each segment.
    pub(super) async fn pad(&self, ends: &[(SegmentId, u32)]) -> Result<()> {
        let mut missing = std::collections::BTreeMap::<u32, Vec<(SegmentId, u32)>>::new();
        for &(segment, end) in ends {
            for page in 0..end {
                let (slot, number) = self.place(segment, page);
                if self.device().report(self.chunk(slot)).written <= number {
                    missing.entry(slot.0).or_default().push((segment, page));
                }
            }
        }
        // Chunks that will be full go first, the open ones before the free, to stay within a limit on active ones.
        let mut chunks: Vec<_> = missing.into_values().collect();
        let number = |&(segment, page): &(SegmentId, u32)| self.place(segment, page).1;
        chunks.sort_by_key(|pages| {
            let stays_open = pages.iter().map(number).max() < Some(self.layout.chunk_pages - 1);
            let is_free = pages.first().map(number) == Some(0);
            (stays_open, is_free)
        });
        let zeros = vec![0; self.layout.page_size as usize];
        for (segment, page) in chunks.into_iter().flatten() {
            self.write_or_replace(segment, page, &zeros).await?;
        }
        Ok(())
    }

    /// Writes one page unless the device has it already, replacing its chunk as often as that fails.
    pub(super) async fn write_or_replace(&self, segment: SegmentId, page: u32, bytes: &[u8]) -> Result<()> {
        let (slot, page) = self.place(segment, page);
        loop {
            let chunk = self.chunk(slot);
            let written = self.device().report(chunk).written;
            if written > page && self.device().geometry().write_pointers {
                return Ok(());
            }
            match self.device().append(PageAddr::new(chunk, page), Buf::copy_of(bytes)).await {
                Err(DeviceError::BadChunk(_)) if self.device().report(chunk).written < page => {
                    return Err(ReadOnly::ChunkOffline { chunk }.into());
                }
                Err(DeviceError::BadChunk(_)) => self.replace(slot, written).await?,
                other => return Ok(other?),
            }
        }
    }
}
