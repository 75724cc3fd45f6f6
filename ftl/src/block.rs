//! A mounted block FTL.

use std::rc::Rc;

use bytes::Bytes;
use semel_nvme_emu::Device;
use semel_nvme_emu::runtime::{Handle, Task};

use crate::engine::{Engine, Index};
use crate::error::{Result, Unusable};
use crate::log::{Layout, Plan, Record, Superblock};
use crate::mapping::designs::design;
use crate::sftl::Sftl;
use crate::store::{Pending, Store};
use crate::{Batch, Error, Options, Report, Stats, Timestamp, Write};

/// Blocks trimmed in one group.
const TRIM_BATCH: u64 = 256;

/// SFTL, DFTL or a registered FTL: a disk of equal blocks. Clones share it.
///
/// A write or a trim is durable after the next [`BlockFtl::flush`]. A crash keeps a prefix of the others, and
/// never part of a block.
#[derive(Clone)]
pub struct BlockFtl {
    engine: Rc<Engine<Sftl>>,
    _tasks: Rc<[Task<()>]>,
}

impl BlockFtl {
    /// Recovers a device that was formatted for an FTL that [stores blocks](crate::FtlKind::stores_blocks).
    pub async fn mount(handle: &Handle, device: Rc<dyn Device>, options: &Options) -> Result<Self> {
        let superblock = Superblock::read(device).await?;
        if !superblock.format().kind.stores_blocks() {
            return Err(Unusable::NotBlocks.into());
        }
        design(superblock.format().kind)?;
        Self::recover(handle, superblock, options).await
    }

    #[inline(never)]
    pub(crate) fn recover<'a>(
        handle: &'a Handle,
        superblock: Superblock,
        options: &'a Options,
    ) -> Pending<'a, Self> {
        Box::pin(async move {
            let (engine, tasks) = Engine::mount(handle, superblock, options).await?;
            Ok(Self { engine, _tasks: tasks.into() })
        })
    }

    /// The bytes in a block: 4096, unless pages are smaller.
    pub fn block_size(&self) -> usize {
        self.engine.index.block_size()
    }

    /// The number of blocks.
    pub fn blocks(&self) -> u64 {
        self.engine.index.blocks()
    }

    fn key(&self, block: u64) -> Result<[u8; 4]> {
        if block >= self.blocks() {
            return Err(Error::TooLarge {
                what: "an offset",
                limit: self.blocks() * self.block_size() as u64,
            });
        }
        Ok((block as u32).to_le_bytes())
    }

    /// A block's record, damaged or not, and the flash pages read for it.
    pub(crate) async fn read_record(&self, block: u64) -> Result<(Option<Record>, u32)> {
        let log = &self.engine.log;
        let mut reader = self.engine.log.reader();
        let found = self.engine.index.find(&mut reader, &self.key(block)?, Timestamp::LATEST, true).await?;
        if log.may_be_stale(found.as_ref().map_or(Timestamp::ZERO, |record| record.meta.version.time)) {
            return Err(Error::Corrupt);
        }
        Ok((found, reader.reads))
    }

    /// A block's bytes: zeros if it is trimmed or was never written.
    pub async fn read(&self, block: u64) -> Result<Bytes> {
        Ok(self.read_counted(block).await?.0)
    }

    /// The same, with the number of flash pages read. Blocks of one page that are asked for together share a read.
    pub async fn read_counted(&self, block: u64) -> Result<(Bytes, u32)> {
        match self.read_record(block).await? {
            (Some(record), _) if record.meta.damaged || record.value.len() != self.block_size() => {
                Err(Error::Corrupt)
            }
            (Some(record), reads) => Ok((record.value, reads)),
            (None, reads) => Ok((vec![0; self.block_size()].into(), reads)),
        }
    }

    async fn apply(&self, batch: &Batch) -> Result<()> {
        if !self.engine.is_ready(batch) {
            self.wait_until_ready(batch).await?;
        }
        let time = self.engine.horizon().max(self.engine.watermark()).next();
        self.engine.apply(batch, time.into())?;
        Ok(())
    }

    /// Writes one whole block.
    pub async fn write(&self, block: u64, data: Bytes) -> Result<()> {
        if data.len() != self.block_size() {
            return Err(Unusable::BlockSize { expected: self.block_size(), found: data.len() }.into());
        }
        let key = self.key(block)?;
        if let Some(mapping) = &self.engine.index.mapping {
            self.engine.log.writable()?;
            mapping.prepare_write(block as u32).await?;
        }
        self.apply(&Write::put(key.to_vec(), data).into()).await
    }

    /// Makes `blocks` read as zeros, and lets GC reclaim them.
    pub async fn trim(&self, blocks: std::ops::Range<u64>) -> Result<()> {
        self.key(blocks.end.saturating_sub(1))?;
        for first in blocks.clone().step_by(TRIM_BATCH as usize) {
            let mapped = (first..blocks.end.min(first + TRIM_BATCH)).filter(|&block| self.is_mapped(block));
            let batch: Batch =
                mapped.map(|block| Write::delete((block as u32).to_le_bytes().to_vec())).collect();
            if !batch.writes().is_empty() {
                self.apply(&batch).await?;
            }
        }
        Ok(())
    }

    /// Makes durable every write and trim that has returned.
    pub async fn flush(&self) -> Result<()> {
        self.engine.commit(self.engine.applied_ticket()).await
    }

    /// Refuses further writes, and makes everything durable and summarized.
    pub async fn close(&self) -> Result<()> {
        self.start_closing().await
    }

    #[inline(never)]
    fn wait_until_ready<'a>(&'a self, batch: &'a Batch) -> Pending<'a, ()> {
        self.engine.ready(batch)
    }

    /// The blocks as a store of keys, each a block's number.
    #[inline(never)]
    pub(crate) fn as_store(&self) -> Rc<dyn Store> {
        self.engine.clone()
    }

    #[inline(never)]
    fn start_closing(&self) -> Pending<'_, ()> {
        self.engine.close()
    }

    #[inline(never)]
    pub(crate) fn verify_pages(&self) -> Pending<'_, Report> {
        self.engine.verify_pages()
    }

    pub(crate) fn layout(&self) -> Layout {
        *self.engine.log.layout
    }

    pub(crate) fn plan_growth(&self, size: u64) -> Result<Plan<'_>> {
        self.engine.log.plan_growth(size)
    }

    /// Carries out a plan that has been prepared.
    pub(crate) async fn grow(&self, plan: &mut Plan<'_>) -> Result<()> {
        self.engine.grow_as_planned(plan).await
    }

    /// Whether a block has been written and not trimmed since.
    pub(crate) fn is_mapped(&self, block: u64) -> bool {
        self.engine.index.locate(block as usize).is_some()
    }

    /// Claims enough of the host's storage to hold `blocks` blocks however they are rewritten.
    pub(crate) fn reserve(&self, blocks: u64) -> bool {
        let log = &self.engine.log;
        let segments = self.layout().segments;
        let wanted = ((u64::from(segments) * blocks).div_ceil(self.blocks()) as u32 + 6).min(segments);
        let free = log.space().free();
        log.reserve_segments(free + wanted.saturating_sub(log.reserved_segments()));
        log.reserved_segments() >= wanted
    }

    /// Use and work.
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// The erase count of each chunk. Empty where the device does not count.
    pub fn wear(&self) -> Vec<u32> {
        self.engine.wear()
    }
}

impl std::fmt::Debug for BlockFtl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("BlockFtl").field("blocks", &self.blocks()).finish_non_exhaustive()
    }
}
