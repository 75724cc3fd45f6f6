//! The one interface to storage.

use crate::{Buf, ChunkId, ChunkInfo, DetachedRead, DeviceError, Geometry, GrowError, Growth, Io, PageAddr};

/// Append-only chunks of pages.
///
/// An operation starts when it is called, not when its [`Io`] is first polled, and goes on if that is
/// dropped. Appends to one chunk take effect in the order of the calls.
pub trait Device {
    /// The device's shape. Only a [`Growth`] changes it.
    fn geometry(&self) -> &Geometry;

    /// Reads `len` bytes that begin `skip` bytes into `at`. They may run on into later pages of the chunk,
    /// and every page that they touch costs a page read.
    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf>;

    /// The same read, for another thread to make. Only a file or a plain block device gives one.
    fn detach_read(&self, _at: PageAddr, _skip: usize, _len: usize) -> Option<DetachedRead> {
        None
    }

    /// Writes whole pages at the write pointer. `data` must come from [`Buf::aligned`] or [`Buf::copy_of`].
    fn append(&self, at: PageAddr, data: Buf) -> Io<()>;

    /// Erases a chunk that holds data.
    fn reset(&self, chunk: ChunkId) -> Io<()>;

    /// Makes durable every append and reset that had completed when it was called.
    fn flush(&self) -> Io<()>;

    /// The state of a chunk. One outside the device is offline.
    fn report(&self, chunk: ChunkId) -> ChunkInfo;

    /// Claims the host's storage for a chunk, so that writing it does not meet a full disk. Where the host
    /// cannot promise that, an append may fail with [`DeviceError::HostFull`], and may then be tried again.
    fn reserve(&self, _chunk: ChunkId) -> Result<(), DeviceError> {
        Ok(())
    }

    /// Says whether the reads and appends called from now on are the work of GC. Only the emulator heeds it, to
    /// tell what requests waited for.
    fn attribute_to_gc(&self, _for_gc: bool) {}

    /// Checks that the device can have `size` bytes, and changes nothing yet. It may have that size already.
    fn plan_growth(&self, _size: u64) -> Result<Box<dyn Growth + '_>, GrowError> {
        Err(if self.geometry().zoned { GrowError::Zoned } else { GrowError::Unsupported })
    }
}
