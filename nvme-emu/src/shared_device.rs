//! A share of a device as a device of its own.

use std::rc::Rc;

use crate::{
    Buf, ChunkId, ChunkInfo, DetachedRead, Device, DeviceError, Geometry, GrowError, Growth, GrowthStep, Io,
    Latest, PageAddr, Share,
};

impl Share {
    /// This share of `whole`.
    pub fn of(self, whole: Rc<dyn Device>) -> Rc<dyn Device> {
        let geometry = Latest::new(self.geometry(whole.geometry()));
        Rc::new(SharedDevice { whole, share: self, geometry })
    }
}

struct SharedDevice {
    whole: Rc<dyn Device>,
    share: Share,
    geometry: Latest<Geometry>,
}

impl SharedDevice {
    fn place(&self, at: PageAddr) -> PageAddr {
        PageAddr::new(self.share.on_device(at.chunk), at.page)
    }
}

impl Device for SharedDevice {
    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        self.whole.read(self.place(at), skip, len)
    }

    fn detach_read(&self, at: PageAddr, skip: usize, len: usize) -> Option<DetachedRead> {
        self.whole.detach_read(self.place(at), skip, len)
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        self.whole.append(self.place(at), data)
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        self.whole.reset(self.share.on_device(chunk))
    }

    fn flush(&self) -> Io<()> {
        self.whole.flush()
    }

    fn report(&self, chunk: ChunkId) -> ChunkInfo {
        self.whole.report(self.share.on_device(chunk))
    }

    fn reserve(&self, chunk: ChunkId) -> Result<(), DeviceError> {
        self.whole.reserve(self.share.on_device(chunk))
    }

    fn attribute_to_gc(&self, for_gc: bool) {
        self.whole.attribute_to_gc(for_gc);
    }

    fn plan_growth(&self, size: u64) -> Result<Box<dyn Growth + '_>, GrowError> {
        let whole = self.whole.plan_growth(size)?;
        let geometry = self.share.geometry(whole.geometry());
        Ok(Box::new(ShareGrowth { device: self, whole, geometry }))
    }
}

/// The first share to grow enlarges the device. The others then only take their new chunks.
struct ShareGrowth<'a> {
    device: &'a SharedDevice,
    whole: Box<dyn Growth + 'a>,
    geometry: Geometry,
}

impl Growth for ShareGrowth<'_> {
    fn old_size(&self) -> u64 {
        self.whole.old_size()
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn prepare(&mut self) -> GrowthStep<'_, GrowError> {
        self.whole.prepare()
    }

    fn commit(&mut self) -> GrowthStep<'_, DeviceError> {
        Box::pin(async move {
            self.whole.commit().await?;
            self.device.geometry.replace(self.geometry.clone());
            Ok(())
        })
    }
}
