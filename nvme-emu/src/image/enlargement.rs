//! Growing an emulated or file image: first the room, then the label.
//!
//! Invariant: until the label changes, only bytes past the image's end are touched.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileTypeExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::sys::statvfs::fstatvfs;

use super::label::Label;
use super::relabel::{self, Step};
use crate::emu::Places;
use crate::geometry::LABEL_BYTES;
use crate::host::{FileDevice, HostFile};
use crate::{Buf, DeviceError, Emulator, Geometry, GrowError, Growth, GrowthStep};

/// The zeros in one write. Other writes to the same disk wait behind at most this much.
const ZEROS_BYTES: u64 = 1 << 20;

/// A device in a file of the host, which can take more chunks at its end.
pub(super) trait Extensible {
    fn host(&self) -> Option<&HostFile>;
    /// Takes the chunks, once the file has room for them and holds zeros there.
    fn extend(&self, geometry: Geometry);
}

impl Extensible for Emulator {
    fn host(&self) -> Option<&HostFile> {
        self.host.as_ref()
    }

    fn extend(&self, geometry: Geometry) {
        self.add_chunks(geometry);
    }
}

impl Extensible for FileDevice {
    fn host(&self) -> Option<&HostFile> {
        Some(&self.host)
    }

    fn extend(&self, geometry: Geometry) {
        self.geometry.replace(geometry);
    }
}

/// What an open image knows of its size. The threads that have its shares know it together.
#[derive(Clone)]
pub(super) struct Size(Arc<Mutex<SizeState>>);

struct SizeState {
    label: Label,
    /// Whether an [`Enlargement`] is under way, or one has ended with its outcome unknown.
    is_changing: bool,
}

impl Size {
    pub(super) fn new(label: Label) -> Self {
        Self(Arc::new(Mutex::new(SizeState { label, is_changing: false })))
    }

    fn lock(&self) -> MutexGuard<'_, SizeState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn label(&self) -> Label {
        self.lock().label.clone()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Planned,
    Prepared,
    /// A write is in flight, or has left the label in doubt.
    Writing,
    Committed,
}

pub(super) struct Enlargement<'a> {
    device: &'a dyn Extensible,
    host: &'a HostFile,
    size: &'a Size,
    old: Label,
    new: Label,
    geometry: Geometry,
    /// The length of the block device, if it is one.
    device_bytes: Option<u64>,
    stage: Stage,
}

fn other(error: impl ToString) -> GrowError {
    GrowError::Other(error.to_string())
}

fn block_device_bytes(mut file: &File) -> io::Result<Option<u64>> {
    if !file.metadata()?.file_type().is_block_device() {
        return Ok(None);
    }
    file.seek(SeekFrom::End(0)).map(Some)
}

/// The room on a file's disk, if its file system keeps count.
fn free_bytes(file: &File) -> Option<u64> {
    let disk = fstatvfs(file).ok().filter(|disk| disk.blocks() > 0)?;
    Some(disk.blocks_available() * disk.fragment_size())
}

impl<'a> Enlargement<'a> {
    pub(super) fn plan(device: &'a dyn Extensible, current: &'a Size, size: u64) -> Result<Self, GrowError> {
        let host = device.host().ok_or(GrowError::Unsupported)?;
        let mut state = current.lock();
        let old = state.label.clone();
        if size < old.size {
            return Err(GrowError::Smaller { size, current: old.size });
        }
        let (new, geometry) = old.resized(size).map_err(other)?;
        let device_bytes = block_device_bytes(&host.file).map_err(other)?;
        if let Some(available) = device_bytes.filter(|&available| available < size) {
            return Err(GrowError::DeviceTooSmall { size, available });
        }
        if std::mem::replace(&mut state.is_changing, true) {
            return Err(GrowError::Busy);
        }
        Ok(Self { device, host, size: current, old, new, geometry, device_bytes, stage: Stage::Planned })
    }

    /// Gives a file its new length, with nothing of an earlier attempt in it.
    fn lengthen_file(&self) -> Result<(), GrowError> {
        let file = &self.host.file;
        file.set_len(self.old.length).map_err(other)?;
        let needed = self.new.length - self.old.length;
        if let Some(available) = free_bytes(file).filter(|&available| available < needed) {
            return Err(GrowError::HostFull { needed, available });
        }
        file.set_len(self.new.length).map_err(|error| other(format!("cannot lengthen the file: {error}")))
    }

    /// What must be written before the label. An emulated drive stays sparse, but for its tables and that label. A block
    /// device may hold pages of this very image, from before it was restored from a smaller copy.
    fn ranges_to_clear(&self) -> Result<Vec<Range<u64>>, GrowError> {
        let Some(formatted) = self.new.formatted_drive().map_err(other)? else {
            return Ok(std::iter::once(self.old.length..self.new.length).collect());
        };
        let tables = Places::new(&formatted).tables(self.geometry.chunks).map(|table| table.bytes);
        let label = self.new.length - LABEL_BYTES..self.new.length;
        Ok(tables.chain([label]).filter(|range| range.start >= self.old.length).collect())
    }

    async fn clear(&self, range: Range<u64>) -> Result<(), DeviceError> {
        for offset in range.clone().step_by(ZEROS_BYTES as usize) {
            let mut zeros = Buf::aligned(ZEROS_BYTES.min(range.end - offset) as usize);
            zeros.fill(0);
            self.host.write(offset, zeros).await?;
        }
        Ok(())
    }

    async fn make_room(&self) -> Result<(), GrowError> {
        if self.device_bytes.is_none() {
            self.lengthen_file()?;
        }
        for range in self.ranges_to_clear()? {
            self.clear(range).await.map_err(other)?;
        }
        Ok(())
    }

    async fn relabel(&self) -> Result<(), DeviceError> {
        let length = self.device_bytes.unwrap_or(self.new.length);
        for step in relabel::steps(&self.old, &self.new, length)? {
            match step {
                Step::Write { offset, page } => self.host.write(offset, page).await?,
                Step::Sync => self.host.sync().await?,
            };
        }
        Ok(())
    }

    fn changes_nothing(&self) -> bool {
        self.new.size == self.old.size
    }

    /// Gives a file's new room back.
    fn undo(&mut self) {
        if self.device_bytes.is_none() {
            // A file that stays too long opens all the same.
            let _ = self.host.file.set_len(self.old.length);
        }
        self.stage = Stage::Planned;
    }
}

impl Growth for Enlargement<'_> {
    fn old_size(&self) -> u64 {
        self.old.size
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn prepare(&mut self) -> GrowthStep<'_, GrowError> {
        Box::pin(async move {
            if self.changes_nothing() || self.stage != Stage::Planned {
                return Ok(());
            }
            self.stage = Stage::Writing;
            let outcome = self.make_room().await;
            match outcome {
                Ok(()) => self.stage = Stage::Prepared,
                Err(_) => self.undo(),
            }
            outcome
        })
    }

    fn commit(&mut self) -> GrowthStep<'_, DeviceError> {
        Box::pin(async move {
            if self.changes_nothing() {
                // Another thread may have enlarged the image.
                self.device.extend(self.geometry.clone());
                return Ok(());
            }
            if self.stage != Stage::Prepared {
                return Err(DeviceError::Host("the image has not been prepared for growing".into()));
            }
            self.stage = Stage::Writing;
            self.relabel().await?;
            self.size.lock().label = self.new.clone();
            self.device.extend(self.geometry.clone());
            self.stage = Stage::Committed;
            Ok(())
        })
    }
}

impl Drop for Enlargement<'_> {
    fn drop(&mut self) {
        if self.stage == Stage::Prepared {
            self.undo();
        }
        self.size.lock().is_changing = self.stage == Stage::Writing;
    }
}
