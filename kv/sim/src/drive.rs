//! A node's drive, which outlives its process, and can lose power, hang or be damaged.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use semel_cluster::replica::Disk;
use semel_ftl::{Ftl, Options};
use semel_nvme_emu::{Buf, ChunkId, ChunkInfo, Device, DeviceError, Emulator, Geometry, Io, PageAddr};
use semel_runtime::{Handle, Signal};
use semel_store::Pending;

#[derive(Default)]
struct Hang {
    is_on: Cell<bool>,
    ended: Signal,
}

/// An emulated SSD whose answers can be held back.
pub(crate) struct Ssd {
    pub(crate) emulator: Emulator,
    hang: Rc<Hang>,
}

impl Ssd {
    pub(crate) fn new(emulator: Emulator) -> Self {
        Self { emulator, hang: Rc::default() }
    }

    /// While it hangs, an operation takes effect but does not complete.
    pub(crate) fn set_hung(&self, is_hung: bool) {
        self.hang.is_on.set(is_hung);
        self.hang.ended.notify();
    }

    fn hold(&self, io: impl Future<Output = Result<Buf, DeviceError>> + 'static) -> Io<Buf> {
        let hang = self.hang.clone();
        Io::from_future(async move {
            hang.ended.until(|| !hang.is_on.get()).await;
            io.await
        })
    }

    fn hold_write(&self, io: Io<()>) -> Io<()> {
        if !self.hang.is_on.get() {
            return io;
        }
        self.hold(async { io.await.map(|()| Buf::default()) }).done()
    }

    /// Inverts every copy of `bytes` that lies within one page, and counts them.
    pub(crate) fn damage(&self, bytes: &[u8]) -> usize {
        let mut count = 0;
        let mut invert = |page: &mut [u8]| {
            while let Some(start) = page.windows(bytes.len()).position(|window| window == bytes) {
                for byte in &mut page[start..start + bytes.len()] {
                    *byte = !*byte;
                }
                count += 1;
            }
        };
        for chunk in (0..self.geometry().chunks).map(ChunkId) {
            for page in 0..self.report(chunk).written {
                self.emulator.damage(PageAddr::new(chunk, page), &mut invert);
            }
        }
        count
    }
}

impl Device for Ssd {
    fn geometry(&self) -> &Geometry {
        self.emulator.geometry()
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        let io = self.emulator.read(at, skip, len);
        if self.hang.is_on.get() { self.hold(io) } else { io }
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        self.hold_write(self.emulator.append(at, data))
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        self.hold_write(self.emulator.reset(chunk))
    }

    fn flush(&self) -> Io<()> {
        self.hold_write(self.emulator.flush())
    }

    fn report(&self, chunk: ChunkId) -> ChunkInfo {
        self.emulator.report(chunk)
    }
}

pub(crate) enum Drive {
    /// The DRAM baseline, which loses nothing.
    Memory(RefCell<Ftl>),
    Flash(Rc<Ssd>),
}

/// A drive as one process sees it.
pub(crate) struct Attached {
    pub(crate) process: Handle,
    pub(crate) drive: Rc<Drive>,
    /// The size of the FTL's read cache.
    pub(crate) cache_bytes: u64,
}

impl Disk for Attached {
    fn mount(&self, read_only: bool) -> Pending<'_, Ftl> {
        Box::pin(async move {
            match &*self.drive {
                Drive::Memory(ftl) => Ok(ftl.borrow().clone()),
                Drive::Flash(ssd) => {
                    let mut options = Options::inspect().with_cache(self.cache_bytes);
                    options.read_only = read_only;
                    Ok(Ftl::mount(&self.process, ssd.clone(), &options).await?)
                }
            }
        })
    }

    fn wipe(&self) -> Pending<'_, ()> {
        Box::pin(async {
            match &*self.drive {
                Drive::Memory(ftl) => drop(ftl.replace(Ftl::in_memory())),
                Drive::Flash(ssd) => semel_ftl::wipe(&self.process, ssd.clone()).await?,
            }
            Ok(())
        })
    }
}
