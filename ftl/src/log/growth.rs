//! Giving a log more segments: first the device grows, then the superblock says so.
//!
//! Segments keep their size and their place, so no record moves and neither GC nor the watermark has a part in it. A
//! crash in between leaves the old log on a larger device, which is as good as one with more spares.

use std::ops::Range;

use semel_nvme_emu::{ChunkId, ChunkState, DeviceError, Growth};

use super::address::SegmentId;
use super::layout::Layout;
use super::media::Media;
use super::superblock::Superblock;
use super::{Log, StreamId};
use crate::error::{Result, Unusable};

/// A growth that has been checked. Nothing has changed yet.
pub(crate) struct Plan<'a> {
    pub(crate) device: Box<dyn Growth + 'a>,
    pub(crate) layout: Layout,
}

impl Plan<'_> {
    /// Refuses a growth to `size` that would leave a log with the `current` layout as it is.
    fn check_gain(&self, current: &Layout, size: u64) -> Result<()> {
        if self.layout.segments > current.segments {
            return Ok(());
        }
        if size == self.device.old_size() {
            return Err(Unusable::SameSize { size }.into());
        }
        Err(Unusable::NoGain { size, segment_bytes: current.segment_bytes() }.into())
    }
}

impl Media {
    fn plan_growth(&self, size: u64) -> Result<Plan<'_>> {
        let device = self.device().plan_growth(size).map_err(Unusable::Growth)?;
        let layout = self.superblock.body.borrow().layout.grown(device.geometry(), self.unusable_chunks());
        if layout.segments > layout.most_segments() {
            let most = u128::from(size) * u128::from(layout.most_segments()) / u128::from(layout.segments);
            return Err(Unusable::GrowthLimit { most: most as u64 }.into());
        }
        Ok(Plan { device, layout })
    }

    /// The chunks that are offline, or have been replaced.
    fn unusable_chunks(&self) -> u32 {
        let is_offline = |chunk: &u32| self.device().report(ChunkId(*chunk)).state == ChunkState::Offline;
        let offline = (0..self.device().geometry().chunks).filter(is_offline).count();
        let bad = self.superblock.body.borrow().bad_chunks();
        (offline + bad.into_iter().filter(|chunk| !is_offline(chunk)).count()) as u32
    }

    /// Erases the spares that hold something and stand in for nothing, as after a crash during a replacement.
    async fn erase_idle_spares(&self, chunks: Range<u32>) -> Result<()> {
        let device = self.device();
        if !device.geometry().write_pointers {
            return Ok(());
        }
        let taken = self.superblock.body.borrow().taken_spares();
        for chunk in chunks.filter(|chunk| !taken.contains(chunk)).map(ChunkId) {
            if matches!(device.report(chunk).state, ChunkState::Open | ChunkState::Closed) {
                match device.reset(chunk).await {
                    Ok(()) | Err(DeviceError::BadChunk(_)) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(device.flush().await?)
    }

    /// Carries out a plan that has been prepared. No other update may run meanwhile.
    async fn grow(&self, plan: &mut Plan<'_>) -> Result<()> {
        plan.device.commit().await?;
        let geometry = self.device().geometry();
        let old = self.superblock.body.borrow().layout;
        self.erase_idle_spares(old.spare_chunks(geometry).start..plan.layout.spare_chunks(geometry).start)
            .await?;

        let before = self.superblock.body.borrow().clone();
        self.superblock.body.borrow_mut().layout = plan.layout;
        let added = (old.segments..plan.layout.segments).map(SegmentId);
        if let Err(worn_out) = self.map_out_bad_chunks(added) {
            self.superblock.body.replace(before);
            return Err(worn_out);
        }
        self.superblock.write().await
    }
}

impl Superblock {
    /// Says whether [`Superblock::grow`] would refuse, as far as that can be told without a write.
    pub(crate) fn check_growth(self, size: u64) -> Result<()> {
        let current = self.body.borrow().layout;
        Media::new(self).plan_growth(size)?.check_gain(&current, size)
    }

    /// Grows a log that is not mounted.
    pub(crate) async fn grow(self, size: u64) -> Result<()> {
        let current = self.body.borrow().layout;
        let media = Media::new(self);
        let mut plan = media.plan_growth(size)?;
        plan.check_gain(&current, size)?;
        plan.device.prepare().await.map_err(Unusable::Growth)?;
        media.grow(&mut plan).await
    }
}

impl Log {
    /// The plan may add no segment.
    pub(crate) fn plan_growth(&self, size: u64) -> Result<Plan<'_>> {
        self.media.plan_growth(size)
    }

    /// Plans a growth that adds segments, and does the long part of it. Writes go on meanwhile.
    pub(crate) async fn prepare_growth(&self, size: u64) -> Result<Plan<'_>> {
        self.writable()?;
        let mut plan = self.plan_growth(size)?;
        plan.check_gain(&self.layout, size)?;
        plan.device.prepare().await.map_err(Unusable::Growth)?;
        Ok(plan)
    }

    /// Carries out a plan that has been prepared. It waits for nothing once the new segments can be used.
    pub(crate) async fn grow(&self, plan: &mut Plan<'_>) -> Result<()> {
        self.update(self.media.grow(plan)).await?;
        for id in StreamId::BOTH {
            self.close_unless_room_under(id, &plan.layout);
        }
        self.layout.replace(plan.layout);
        self.space.borrow_mut().extend(plan.layout.segments);
        self.tight.set(false);
        self.progress.notify();
        Ok(())
    }
}
