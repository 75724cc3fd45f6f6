//! A file or a plain block device, cut into chunks. It has no write pointers, and a reset does nothing.

use std::io::ErrorKind;

use super::{DetachedRead, HostFile, PAGE_SIZE, claim};
use crate::geometry::LABEL_BYTES;
use crate::{Buf, ChunkId, ChunkInfo, ChunkState, Device, DeviceError, Geometry, Io, Latest, PageAddr};

pub(crate) struct FileDevice {
    pub(crate) host: HostFile,
    pub(crate) geometry: Latest<Geometry>,
    /// A file can lack blocks, as a sparse or reflinked copy does. A block device has them all.
    is_file: bool,
}

impl FileDevice {
    /// Cuts what lies between the two labels into about 256 chunks, each of 256 KiB to 4 MiB.
    pub(crate) fn geometry_for(size: u64) -> Geometry {
        Self::grown_geometry(size, size)
    }

    /// An image keeps the size of chunk that it was formatted with.
    pub(crate) fn grown_geometry(formatted_size: u64, size: u64) -> Geometry {
        let chunk = (1 << (formatted_size / 256).max(1).ilog2()).clamp(256 << 10, 4 << 20);
        let chunks = (size.saturating_sub(2 * LABEL_BYTES) / chunk).min(u64::from(u32::MAX));
        Geometry::flat(PAGE_SIZE, (chunk / PAGE_SIZE as u64) as u32, chunks as u32)
    }

    pub(crate) fn new(host: HostFile, geometry: Geometry) -> Self {
        let is_file = host.file.metadata().is_ok_and(|metadata| metadata.is_file());
        Self { host, geometry: Latest::new(geometry), is_file }
    }

    fn offset(&self, at: PageAddr) -> u64 {
        LABEL_BYTES
            + u64::from(at.chunk.0) * self.geometry.chunk_bytes()
            + u64::from(at.page) * PAGE_SIZE as u64
    }
}

impl Device for FileDevice {
    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        match self.geometry.check(at, skip, len) {
            Ok(()) => self.host.read(self.offset(at) + skip as u64, len),
            Err(error) => Io::ready(Err(error)),
        }
    }

    fn detach_read(&self, at: PageAddr, skip: usize, len: usize) -> Option<DetachedRead> {
        self.geometry.check(at, skip, len).ok()?;
        self.host.detach_read(self.offset(at) + skip as u64, len)
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        match self.geometry.check_write(at, data.len()) {
            Ok(_) => self.host.write(self.offset(at), data).done(),
            Err(error) => Io::ready(Err(error)).done(),
        }
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        Io::ready(self.geometry.check(PageAddr::new(chunk, 0), 0, 1).map(|()| Buf::default())).done()
    }

    fn flush(&self) -> Io<()> {
        self.host.sync().done()
    }

    fn report(&self, chunk: ChunkId) -> ChunkInfo {
        if chunk.0 >= self.geometry.chunks {
            return ChunkInfo { state: ChunkState::Offline, written: 0, wear: None };
        }
        ChunkInfo::untracked(&self.geometry)
    }

    fn reserve(&self, chunk: ChunkId) -> Result<(), DeviceError> {
        let first = PageAddr::new(chunk, 0);
        self.geometry.check(first, 0, 1)?;
        if !self.is_file {
            return Ok(());
        }
        let start = self.offset(first);
        match claim(&self.host.file, start..start + self.geometry.chunk_bytes()) {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
            outcome => Ok(outcome?),
        }
    }
}
