//! A tiny drive in memory, whose bytes are cheap to copy and to change.

use std::cell::RefCell;

use semel_nvme_emu::{Buf, ChunkId, ChunkInfo, ChunkState, Device, DeviceError, Geometry, Io, PageAddr};

pub(super) struct Drive {
    pub(super) geometry: Geometry,
    /// What has been written to each chunk.
    pub(super) chunks: RefCell<Vec<Vec<u8>>>,
}

impl Drive {
    fn try_read(&self, at: PageAddr, skip: usize, len: usize) -> Result<Buf, DeviceError> {
        self.geometry.check(at, skip, len)?;
        let chunk = &self.chunks.borrow()[at.chunk.0 as usize];
        let start = at.page as usize * self.geometry.page_size + skip;
        if self.geometry.write_pointers && start + len > chunk.len() {
            return Err(DeviceError::Unwritten(at));
        }
        let mut bytes = chunk[start.min(chunk.len())..(start + len).min(chunk.len())].to_vec();
        bytes.resize(len, 0);
        Ok(bytes.into())
    }

    fn try_append(&self, at: PageAddr, data: &[u8]) -> Result<Buf, DeviceError> {
        self.geometry.check_write(at, data.len())?;
        let chunk = &mut self.chunks.borrow_mut()[at.chunk.0 as usize];
        let start = at.page as usize * self.geometry.page_size;
        if self.geometry.write_pointers && start != chunk.len() {
            return Err(DeviceError::OutOfRange(at));
        }
        chunk.resize(chunk.len().max(start + data.len()), 0);
        chunk[start..start + data.len()].copy_from_slice(data);
        Ok(Buf::default())
    }

    fn try_reset(&self, chunk: ChunkId) -> Result<Buf, DeviceError> {
        self.geometry.check(PageAddr::new(chunk, 0), 0, 1)?;
        if self.geometry.write_pointers {
            self.chunks.borrow_mut()[chunk.0 as usize].clear();
        }
        Ok(Buf::default())
    }
}

impl Device for Drive {
    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        Io::ready(self.try_read(at, skip, len))
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        Io::ready(self.try_append(at, &data)).done()
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        Io::ready(self.try_reset(chunk)).done()
    }

    fn flush(&self) -> Io<()> {
        Io::ready(Ok(Buf::default())).done()
    }

    fn report(&self, chunk: ChunkId) -> ChunkInfo {
        let mut info = ChunkInfo::untracked(&self.geometry);
        match self.chunks.borrow().get(chunk.0 as usize) {
            None => {
                info.state = ChunkState::Offline;
                info.written = 0;
            }
            Some(bytes) if self.geometry.write_pointers => {
                info.state = if bytes.is_empty() { ChunkState::Free } else { ChunkState::Open };
                info.written = (bytes.len() / self.geometry.page_size) as u32;
            }
            Some(_) => {}
        }
        info
    }
}
