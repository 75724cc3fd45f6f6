//! I/O on one of the host's files: through io_uring, threads or blocking calls.

use std::cell::OnceCell;
use std::fs::File;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, Once};

use semel_runtime::Handle;

use super::detached::DetachedRead;
use super::pool::Pool;
use super::request::Request;
use super::ring::Ring;
use crate::{Buf, Io};

/// The threads that stand in for io_uring.
const THREADS: usize = 16;

/// The page size on every host device.
pub(crate) const PAGE_SIZE: usize = 4096;

enum Engine {
    Ring(Rc<Ring>),
    Threads(Pool),
    /// The virtual clock cannot wait for the kernel, so calls block.
    Inline,
}

/// An open file, and the best way that this machine allows to do I/O on it.
pub(crate) struct HostFile {
    engine: Engine,
    pub(crate) file: Rc<File>,
    /// The same file for other threads, once one has asked. `None` if the process had no descriptor left.
    shared: OnceCell<Option<Arc<File>>>,
    /// Reads start and end on multiples of this.
    sector: usize,
}

impl HostFile {
    pub(crate) fn new(handle: &Handle, file: Rc<File>, sector: usize) -> io::Result<Self> {
        let engine = if handle.is_simulated() {
            Engine::Inline
        } else {
            match Ring::new(handle, file.clone()) {
                Ok(ring) => Engine::Ring(ring),
                Err(error) => {
                    static WARNED: Once = Once::new();
                    WARNED.call_once(|| {
                        tracing::warn!("io_uring is not available ({error}); using threads for I/O")
                    });
                    Engine::Threads(Pool::new(&file, THREADS)?)
                }
            }
        };
        Ok(Self { engine, file, shared: OnceCell::new(), sector })
    }

    fn start(&self, request: Request) -> Io<Buf> {
        match &self.engine {
            Engine::Ring(ring) => Io::on_ring(ring.start(request)),
            Engine::Threads(pool) => pool.start(|file| request.run_blocking(file)),
            Engine::Inline => Io::ready(request.run_blocking(&self.file)),
        }
    }

    pub(super) fn read(&self, offset: u64, len: usize) -> Io<Buf> {
        self.start(Request::read(offset, len, self.sector))
    }

    pub(super) fn detach_read(&self, offset: u64, len: usize) -> Option<DetachedRead> {
        let file = self.shared.get_or_init(|| self.file.try_clone().ok().map(Arc::new)).as_ref()?;
        Some(DetachedRead { file: Arc::downgrade(file), offset, len, sector: self.sector })
    }

    pub(crate) fn write(&self, offset: u64, buf: Buf) -> Io<Buf> {
        self.start(Request::Write { offset, buf })
    }

    pub(crate) fn sync(&self) -> Io<Buf> {
        self.start(Request::Sync)
    }
}
