//! One drive under several partitions, all of which hear of a failed flush.
//!
//! A failed flush can drop any partition's writes. Linux reports it to each opening of the file, and each partition has
//! its own. The emulator reports it only to whoever asked.

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared, ready};
use semel_nvme_emu::{Buf, ChunkId, ChunkInfo, Device, DeviceError, Geometry, Io, PageAddr};

type Flushes = Shared<LocalBoxFuture<'static, Result<(), DeviceError>>>;

/// A drive whose flush fails if an earlier one has.
pub(super) struct SharedDrive {
    drive: Rc<dyn Device>,
    /// Ends when all flushes so far have, or at the first failure.
    flushes: RefCell<Flushes>,
}

impl SharedDrive {
    pub(super) fn over(drive: Rc<dyn Device>) -> Rc<dyn Device> {
        Rc::new(Self { drive, flushes: RefCell::new(ready(Ok(())).boxed_local().shared()) })
    }
}

impl Device for SharedDrive {
    fn geometry(&self) -> &Geometry {
        self.drive.geometry()
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        self.drive.read(at, skip, len)
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        self.drive.append(at, data)
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        self.drive.reset(chunk)
    }

    fn flush(&self) -> Io<()> {
        let earlier = self.flushes.borrow().clone();
        let this_one = self.drive.flush();
        let all = async move {
            earlier.await?;
            this_one.await
        };
        let all = all.boxed_local().shared();
        *self.flushes.borrow_mut() = all.clone();
        Io::from_future(all.map(|outcome| outcome.map(|()| Buf::default()))).done()
    }

    fn report(&self, chunk: ChunkId) -> ChunkInfo {
        self.drive.report(chunk)
    }

    fn reserve(&self, chunk: ChunkId) -> Result<(), DeviceError> {
        self.drive.reserve(chunk)
    }

    fn attribute_to_gc(&self, for_gc: bool) {
        self.drive.attribute_to_gc(for_gc);
    }
}
