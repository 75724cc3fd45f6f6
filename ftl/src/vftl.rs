//! VFTL: MFTL's log on top of SFTL, which it sees as a device like a file.
//!
//! Each layer has its own map, its own spare tenth and its own GC. The upper one writes whole pages in order
//! and trims what it frees, as a well-made store on a conventional SSD would.
//!
//! Invariant: a write or a trim completes only once it is durable beneath. So any number are on their way to the
//! dies at once, as MFTL's are, and a flush has nothing left to wait for.

use std::cell::RefCell;
use std::rc::Rc;

use bitvec::vec::BitVec;
use bytes::Bytes;
use futures_util::future::try_join_all;
use semel_nvme_emu::runtime::Handle;
use semel_nvme_emu::{
    Buf, ChunkId, ChunkInfo, Device, DeviceError, Geometry, GrowError, Growth, GrowthStep, Io, Latest,
    PageAddr,
};

use crate::error::WAITS_FOR_HOST;
use crate::log::{Layout, Plan};
use crate::sftl::{Shape, shape};
use crate::{BlockFtl, Error, Format, FtlKind};

/// Wider segments bring the upper layer no more dies, so it never gives up capacity for them.
const LEAST_UPPER_SEGMENTS: u32 = 120;

struct Blocks {
    handle: Handle,
    lower: BlockFtl,
    geometry: Latest<Geometry>,
    reserved: RefCell<BitVec>,
}

/// The upper layer's device grows when the lower layer does.
struct MoreBlocks<'a> {
    blocks: &'a Blocks,
    lower: Plan<'a>,
    geometry: Geometry,
}

/// The device that the upper layer sees on a lower one with this layout.
pub(crate) fn geometry(lower: &Layout) -> Geometry {
    let Shape { block_size, blocks, .. } = shape(FtlKind::Vftl, lower);
    let chunk_pages = (lower.segment_pages() / 2).max(8);
    let mut geometry = Geometry::flat(block_size, chunk_pages, blocks / chunk_pages);
    geometry.dies = 2;
    geometry
}

/// How to format the upper layer of a VFTL with this format.
pub(crate) fn upper_format(lower: &Format) -> Format {
    Format {
        id: lower.id.map(|id| !id),
        spare_percent: lower.spare_percent,
        least_segments: lower.least_segments.map(|least| least.max(LEAST_UPPER_SEGMENTS)),
        ..Format::new(FtlKind::Mftl)
    }
}

pub(crate) fn device(handle: &Handle, lower: &BlockFtl) -> Rc<dyn Device> {
    let geometry = geometry(&lower.layout());
    // What earlier mounts wrote takes room beneath too.
    let pages = u64::from(geometry.chunk_pages);
    let holds_data = |chunk| (chunk * pages..(chunk + 1) * pages).any(|block| lower.is_mapped(block));
    let reserved = RefCell::new((0..u64::from(geometry.chunks)).map(holds_data).collect());
    Rc::new(Blocks {
        handle: handle.clone(),
        lower: lower.clone(),
        geometry: Latest::new(geometry),
        reserved,
    })
}

fn as_device_error(error: Error) -> DeviceError {
    match error {
        Error::Device(error) => error,
        Error::Full => DeviceError::HostFull,
        Error::InDoubt(why) if why == WAITS_FOR_HOST => DeviceError::HostFull,
        other => DeviceError::Host(other.reason()),
    }
}

impl Blocks {
    fn block(&self, at: PageAddr) -> u64 {
        u64::from(at.chunk.0) * u64::from(self.geometry.chunk_pages) + u64::from(at.page)
    }

    /// Starts `work` on the lower layer. It ends early if the caller, and with it the whole upper layer, goes.
    fn start<F>(&self, check: Result<(), DeviceError>, work: impl FnOnce(BlockFtl) -> F) -> Io<Buf>
    where
        F: Future<Output = Result<Buf, Error>> + 'static,
    {
        if let Err(refusal) = check {
            return Io::ready(Err(refusal));
        }
        let task = self.handle.spawn(work(self.lower.clone()));
        Io::from_future(async { task.await.map_err(as_device_error) })
    }
}

impl Device for Blocks {
    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        let first = self.block(at);
        let size = self.geometry.page_size;
        self.start(self.geometry.check(at, skip, len), |lower| async move {
            let blocks = first + (skip / size) as u64..first + (skip + len).div_ceil(size) as u64;
            let mut bytes = Vec::with_capacity(len);
            let records = try_join_all(blocks.map(|block| lower.read_record(block))).await?;
            // Damaged bytes pass up as they are: the upper layer's own checksums tell which records they spoil.
            for (index, (record, _)) in records.into_iter().enumerate() {
                let from = if index == 0 { skip % size } else { 0 };
                let take = (size - from).min(len - bytes.len());
                match record.as_ref().and_then(|record| record.value.get(from..from + take)) {
                    Some(part) => bytes.extend_from_slice(part),
                    None => bytes.resize(bytes.len() + take, 0),
                }
            }
            Ok(bytes.into())
        })
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        let first = self.block(at);
        let size = self.geometry.page_size;
        let check = self.geometry.check_write(at, data.len()).map(drop);
        let write = |lower: BlockFtl| async move {
            for (block, page) in (first..).zip(data.chunks(size)) {
                lower.write(block, Bytes::copy_from_slice(page)).await?;
            }
            lower.flush().await?;
            Ok(Buf::default())
        };
        self.start(check, write).done()
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        let at = PageAddr::new(chunk, 0);
        let blocks = self.block(at)..self.block(at) + u64::from(self.geometry.chunk_pages);
        self.start(self.geometry.check(at, 0, 1), |lower| async move {
            lower.trim(blocks).await?;
            lower.flush().await.map(|()| Buf::default())
        })
        .done()
    }

    fn flush(&self) -> Io<()> {
        Io::ready(Ok(Buf::default())).done()
    }

    fn report(&self, _chunk: ChunkId) -> ChunkInfo {
        ChunkInfo::untracked(&self.geometry)
    }

    fn reserve(&self, chunk: ChunkId) -> Result<(), DeviceError> {
        self.geometry.check(PageAddr::new(chunk, 0), 0, 1)?;
        let mut reserved = self.reserved.borrow_mut();
        let is_new = !reserved[chunk.0 as usize];
        let chunks = reserved.count_ones() + usize::from(is_new);
        if !self.lower.reserve(chunks as u64 * u64::from(self.geometry.chunk_pages)) && is_new {
            return Err(DeviceError::HostFull);
        }
        reserved.set(chunk.0 as usize, true);
        Ok(())
    }

    fn plan_growth(&self, size: u64) -> Result<Box<dyn Growth + '_>, GrowError> {
        let lower = self.lower.plan_growth(size).map_err(|error| GrowError::Other(error.reason()))?;
        Ok(Box::new(MoreBlocks { blocks: self, geometry: geometry(&lower.layout), lower }))
    }
}

impl Growth for MoreBlocks<'_> {
    fn old_size(&self) -> u64 {
        self.lower.device.old_size()
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn prepare(&mut self) -> GrowthStep<'_, GrowError> {
        self.lower.device.prepare()
    }

    fn commit(&mut self) -> GrowthStep<'_, DeviceError> {
        Box::pin(async {
            self.blocks.lower.grow(&mut self.lower).await.map_err(as_device_error)?;
            self.blocks.reserved.borrow_mut().resize(self.geometry.chunks as usize, false);
            self.blocks.geometry.replace(self.geometry.clone());
            Ok(())
        })
    }
}
