//! A simulated drive that shows only its first chunks, and grows into the rest.

use std::cell::Cell;
use std::rc::Rc;

use semel_nvme_emu::{
    Buf, ChunkId, ChunkInfo, Device, DeviceError, Emulator, Geometry, GrowError, Growth, GrowthStep, Io,
    Latest, PageAddr, Profile,
};

pub(crate) struct Stretchy {
    pub(crate) ssd: Emulator,
    profile: Profile,
    size: Cell<u64>,
    geometry: Latest<Geometry>,
}

struct Stretch<'a> {
    drive: &'a Stretchy,
    size: u64,
    geometry: Geometry,
}

impl Stretchy {
    /// Shows `size` bytes of `ssd`, which has this profile.
    pub(crate) fn new(ssd: Emulator, profile: Profile, size: u64) -> Rc<Self> {
        let geometry = Latest::new(profile.geometry(size).unwrap());
        Rc::new(Self { ssd, profile, size: size.into(), geometry })
    }
}

impl Device for Stretchy {
    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        assert!(at.chunk.0 < self.geometry.chunks);
        self.ssd.read(at, skip, len)
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        assert!(at.chunk.0 < self.geometry.chunks);
        self.ssd.append(at, data)
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        self.ssd.reset(chunk)
    }

    fn flush(&self) -> Io<()> {
        self.ssd.flush()
    }

    fn report(&self, chunk: ChunkId) -> ChunkInfo {
        self.ssd.report(chunk)
    }

    fn plan_growth(&self, size: u64) -> Result<Box<dyn Growth + '_>, GrowError> {
        Ok(Box::new(Stretch { drive: self, size, geometry: self.profile.geometry(size).unwrap() }))
    }
}

impl Growth for Stretch<'_> {
    fn old_size(&self) -> u64 {
        self.drive.size.get()
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn prepare(&mut self) -> GrowthStep<'_, GrowError> {
        Box::pin(async { Ok(()) })
    }

    /// A flush on either side lets the power fail just before the change, and just after it.
    fn commit(&mut self) -> GrowthStep<'_, DeviceError> {
        Box::pin(async {
            self.drive.flush().await?;
            self.drive.size.set(self.size);
            self.drive.geometry.replace(self.geometry.clone());
            self.drive.flush().await
        })
    }
}
