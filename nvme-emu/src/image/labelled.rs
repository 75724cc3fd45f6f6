//! A device together with the label that describes it, which is what lets it grow.

use std::rc::Rc;

use super::enlargement::{Enlargement, Extensible, Size};
use crate::{
    Buf, ChunkId, ChunkInfo, DetachedRead, Device, DeviceError, Geometry, GrowError, Growth, Io, PageAddr,
};

pub(super) struct Labelled<D> {
    device: Rc<D>,
    size: Size,
}

impl<D> Labelled<D> {
    pub(super) fn new(device: Rc<D>, size: Size) -> Self {
        Self { device, size }
    }
}

impl<D: Device + Extensible> Device for Labelled<D> {
    fn geometry(&self) -> &Geometry {
        self.device.geometry()
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        self.device.read(at, skip, len)
    }

    fn detach_read(&self, at: PageAddr, skip: usize, len: usize) -> Option<DetachedRead> {
        self.device.detach_read(at, skip, len)
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        self.device.append(at, data)
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        self.device.reset(chunk)
    }

    fn flush(&self) -> Io<()> {
        self.device.flush()
    }

    fn report(&self, chunk: ChunkId) -> ChunkInfo {
        self.device.report(chunk)
    }

    fn reserve(&self, chunk: ChunkId) -> Result<(), DeviceError> {
        self.device.reserve(chunk)
    }

    fn attribute_to_gc(&self, for_gc: bool) {
        self.device.attribute_to_gc(for_gc);
    }

    fn plan_growth(&self, size: u64) -> Result<Box<dyn Growth + '_>, GrowError> {
        Ok(Box::new(Enlargement::plan(&*self.device, &self.size, size)?))
    }
}
