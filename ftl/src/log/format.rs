//! Making an empty log.

use std::rc::Rc;

use semel_nvme_emu::{ChunkId, ChunkState, Device, DeviceError};

use super::Log;
use super::layout::{Layout, root_chunks};
use super::media::Media;
use super::summary::State;
use super::superblock::{Body, Superblock};
use crate::Format;
use crate::error::Result;

impl Log {
    /// Writes the superblock of an empty log. On a device without write pointers the first chunks must not
    /// hold an older one.
    pub(crate) async fn format(device: Rc<dyn Device>, format: &Format) -> Result<()> {
        let geometry = device.geometry().clone();
        let mut revision = 0;
        if geometry.zoned {
            // A read-only zone keeps its superblock, which must lose to the new one.
            revision = Superblock::find(device.clone()).await.map_or(0, |old| old.body.borrow().revision);
        }
        // Only a reset shows that a zone is read-only.
        let to_reset = if geometry.zoned { geometry.chunks } else { root_chunks(&geometry) };
        for chunk in (0..to_reset).map(ChunkId) {
            if geometry.write_pointers && device.report(chunk).written > 0 {
                match device.reset(chunk).await {
                    Ok(()) | Err(DeviceError::BadChunk(_)) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
        let bad = (0..geometry.chunks)
            .filter(|&chunk| device.report(ChunkId(chunk)).state == ChunkState::Offline)
            .count();
        let layout = Layout::plan(&geometry, bad as u32, format)?;
        let id = format.id.unwrap_or_else(rand::random);
        let format = Format { id: Some(id), partitions: geometry.shares, ..format.clone() };
        let body = Body {
            revision,
            format,
            layout,
            remap: Vec::new(),
            dead_ranges: Vec::new(),
            corrections: Vec::new(),
            state: State::default(),
        };
        let media = Media::new(Superblock::new(device, body));
        media.map_out_bad_chunks(layout.all_segments())?;
        media.superblock.write().await
    }
}
