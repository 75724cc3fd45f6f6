//! The emulator as its users see it: its operations, its switches and its power.
//!
//! Invariant: an operation that is refused changes nothing, and takes no time.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;
use semel_runtime::{Handle, Instant, Signal};

use super::cells::{Cells, OFFLINE};
use super::ending::Ending;
use super::model::Model;
use super::operation::Operation;
use super::power::Volatile;
use super::state::{Counters, State, strikes};
use super::usage::{Kind, Usage};
use crate::host::HostFile;
use crate::{
    Buf, ChunkId, ChunkInfo, ChunkState, Device, DeviceError, Geometry, Io, Latest, PageAddr, Profile,
};

/// An SSD that follows Open-Channel 2.0, holds real data and takes as long as its [`Profile`] says.
pub struct Emulator {
    pub(super) handle: Handle,
    pub(super) profile: Profile,
    pub(super) geometry: Latest<Geometry>,
    pub(super) state: Rc<RefCell<State>>,
    pub(crate) host: Option<HostFile>,
    power: Signal,
    made_at: Instant,
}

/// An operation that the drive has accepted: when it ends, and how.
pub(super) struct Completion {
    pub(super) ending: Ending,
    pub(super) result: Result<Buf, DeviceError>,
}

impl Emulator {
    pub(crate) fn new(
        handle: &Handle,
        profile: &Profile,
        geometry: Geometry,
        cells: Cells,
        host: Option<HostFile>,
    ) -> Self {
        // A reopened image must not replay the faults of its first life.
        let mut age = 0u64;
        for chunk in 0..geometry.chunks {
            let row = cells.row(ChunkId(chunk));
            age += u64::from(row.wear.get()) + u64::from(row.written.get());
        }
        let state = State {
            cells,
            model: Model::new(handle, profile),
            timed: true,
            for_gc: false,
            rng: Pcg64Mcg::seed_from_u64(u64::from(profile.faults.seed) ^ age << 32),
            counters: Counters::default(),
            active: 0,
            volatile: None,
            operations_until_cut: None,
            powered: true,
            host_full: false,
            syncs_host: true,
        };
        let emulator = Self {
            handle: handle.clone(),
            profile: profile.clone(),
            geometry: Latest::new(geometry),
            state: Rc::new(state.into()),
            host,
            power: Signal::default(),
            made_at: handle.now(),
        };
        emulator.power_on();
        emulator
    }

    pub(crate) fn mark_factory_bad(&self) -> io::Result<()> {
        let state = &mut *self.state.borrow_mut();
        for chunk in 0..self.geometry.chunks {
            if strikes(&mut state.rng, self.profile.faults.factory_bad) {
                state.cells.update_row(ChunkId(chunk), |row| row.health = OFFLINE.into())?;
            }
        }
        Ok(())
    }

    /// Takes a shape with more chunks, all of them new and good.
    pub(crate) fn add_chunks(&self, geometry: Geometry) {
        self.state.borrow_mut().cells.extend(geometry.chunks);
        self.geometry.replace(geometry);
    }

    /// Turns the timing model on or off. Off, every operation ends at once.
    pub fn set_timed(&self, timed: bool) {
        self.state.borrow_mut().timed = timed;
    }

    /// Stops a flush from syncing the image to the host, for an image that is only scratch.
    pub fn skip_host_syncs(&self) {
        self.state.borrow_mut().syncs_host = false;
    }

    /// The work done so far.
    pub fn counters(&self) -> Counters {
        self.state.borrow().counters
    }

    /// What the drive's time has gone to since it was made or opened.
    pub fn usage(&self) -> Usage {
        Usage { elapsed: self.handle.now() - self.made_at, ..self.state.borrow().model.usage() }
    }

    /// An append of which only the first `sent` bytes have to travel to the die, as when a request covers part
    /// of a page. All of `data` is stored. Without [`Bus::partial_pages`](crate::Bus::partial_pages) the channel
    /// carries whole pages all the same.
    pub fn append_partial(&self, at: PageAddr, data: &[u8], sent: usize) -> Io<()> {
        self.operate(|state, now| {
            let pages = self.geometry.check_write(at, data.len())?;
            if self.geometry.write_pointers {
                self.check_order(state, at)?;
            }
            let bytes = 0..sent.min(data.len());
            let operation = Operation { kind: Kind::Program, at, pages, bytes, for_gc: state.for_gc };
            let ending = state.start(now, operation, 0);
            let result = self.tracking_open(state, at.chunk, |state| self.program(state, at, data, &ending));
            Ok(Completion { ending, result })
        })
        .done()
    }

    /// Takes as long as `bytes` need between the host and the controller's memory, and stores nothing. It lets an
    /// FTL model a cache of its own there.
    pub fn touch_buffer(&self, bytes: usize) -> Io<()> {
        self.operate(|state, now| {
            let ending = if state.timed { state.model.copy(now, bytes) } else { Ending::At(now) };
            Ok(Completion { ending, result: Ok(Buf::default()) })
        })
        .done()
    }

    /// Cuts the power just after the start of the `operations`-th operation from now.
    ///
    /// Any write made since the first call to this, and not covered by a flush, may be lost or torn, and
    /// any such erase may be left half done. A protected write buffer saves whatever has completed. Operations
    /// in flight must be abandoned at the cut.
    pub fn cut_power_after(&self, operations: u64) {
        let mut state = self.state.borrow_mut();
        state.volatile.get_or_insert_with(|| Volatile::new(self.profile.write_buffer.protected));
        state.operations_until_cut = Some(operations);
    }

    /// Cuts the power now, with the effects that [`Emulator::cut_power_after`] describes.
    pub fn cut_power(&self) {
        let state = &mut *self.state.borrow_mut();
        state.powered = false;
        state.operations_until_cut = None;
        if let Some(volatile) = &mut state.volatile
            && let Err(error) =
                volatile.cut(self.handle.now(), &self.geometry, &mut state.cells, &mut state.rng)
        {
            tracing::warn!("the power cut spared some writes, because the host failed: {error}");
        }
        self.power.notify();
    }

    /// Waits for a power cut.
    pub async fn power_lost(&self) {
        self.power.until(|| !self.state.borrow().powered).await;
    }

    /// Restores the power.
    pub fn power_on(&self) {
        let open = (0..self.geometry.chunks)
            .filter(|&chunk| self.report(ChunkId(chunk)).state == ChunkState::Open)
            .count();
        let mut state = self.state.borrow_mut();
        state.powered = true;
        state.active = open as u32;
    }

    /// Acts as if the host's disk were full, or no longer: no further chunk can be reserved.
    pub fn set_host_full(&self, full: bool) {
        self.state.borrow_mut().host_full = full;
    }

    /// Hands a stored page to `damage`, to change as a fault would. Panics outside the device, and if the
    /// host cannot read or write the page.
    pub fn damage(&self, at: PageAddr, damage: impl FnOnce(&mut [u8])) {
        self.geometry.check(at, 0, 1).expect("the page lies on the device");
        self.state.borrow_mut().cells.update_page(at, damage).expect("the host reads and writes the image");
    }

    /// Runs one operation. An error from `operation` is a refusal, which takes no time.
    pub(super) fn operate(
        &self,
        operation: impl FnOnce(&mut State, Instant) -> Result<Completion, DeviceError>,
    ) -> Io<Buf> {
        let mut state = self.state.borrow_mut();
        if !state.powered {
            return Io::ready(Err(DeviceError::PowerLost));
        }
        let outcome = operation(&mut state, self.handle.now());
        if let Some(left) = &mut state.operations_until_cut {
            *left = left.saturating_sub(1);
            if *left == 0 {
                drop(state);
                self.cut_power();
                return Io::ready(Err(DeviceError::PowerLost));
            }
        }
        let Completion { ending, result } = match outcome {
            Ok(completion) => completion,
            Err(refusal) => return Io::ready(Err(refusal)),
        };
        match (ending, &state.model) {
            (Ending::Queued(progress), Model::Queued(queues)) => Io::queued(queues.watch(progress), result),
            (Ending::At(at), _) if state.timed => Io::after(Some(self.handle.sleep_precisely(at)), result),
            _ => Io::ready(result),
        }
    }
}

impl Device for Emulator {
    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        self.start_read(at, skip, len)
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        self.append_partial(at, &data, data.len())
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        self.operate(|state, now| {
            self.geometry.check(PageAddr::new(chunk, 0), 0, 1)?;
            match self.info(&state.cells, chunk).state {
                ChunkState::Free => Err(DeviceError::InvalidReset(chunk)),
                ChunkState::Offline => Err(DeviceError::BadChunk(chunk)),
                _ if !self.geometry.write_pointers => {
                    Ok(Completion { ending: Ending::At(now), result: Ok(Buf::default()) })
                }
                _ => {
                    let at = PageAddr::new(chunk, 0);
                    let operation = Operation { kind: Kind::Erase, at, pages: 1, bytes: 0..0, for_gc: true };
                    let ending = state.start(now, operation, 0);
                    let result = self.tracking_open(state, chunk, |state| self.erase(state, chunk, &ending));
                    Ok(Completion { ending, result })
                }
            }
        })
        .done()
    }

    fn flush(&self) -> Io<()> {
        let modelled = self.operate(|state, now| {
            let ending = if state.timed { state.model.flush(now, &self.profile) } else { Ending::At(now) };
            let failed = strikes(&mut state.rng, self.profile.faults.flush_failure);
            if let Some(volatile) = &mut state.volatile {
                volatile.flush(now, (!failed).then_some(&ending));
            }
            let result =
                if failed { Err(DeviceError::Host("the flush failed".into())) } else { Ok(Buf::default()) };
            Ok(Completion { ending, result })
        });
        let Some(host) = self.host.as_ref().filter(|_| self.state.borrow().syncs_host) else {
            return modelled.done();
        };
        let synced = host.sync();
        let state = Rc::downgrade(&self.state);
        let covered = self.state.borrow_mut().cells.begin_sync();
        let flush = async move {
            synced.await?;
            if let Some(state) = state.upgrade() {
                state.borrow_mut().cells.end_sync(covered);
            }
            modelled.await
        };
        Io::from_future(flush).done()
    }

    fn report(&self, chunk: ChunkId) -> ChunkInfo {
        self.info(&self.state.borrow().cells, chunk)
    }

    fn reserve(&self, chunk: ChunkId) -> Result<(), DeviceError> {
        self.geometry.check(PageAddr::new(chunk, 0), 0, 1)?;
        let state = &mut *self.state.borrow_mut();
        if state.host_full && !state.cells.is_backed(chunk) {
            return Err(DeviceError::HostFull);
        }
        Ok(state.cells.reserve(chunk)?)
    }

    fn attribute_to_gc(&self, for_gc: bool) {
        self.state.borrow_mut().for_gc = for_gc;
    }
}

impl std::fmt::Debug for Emulator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Emulator").field("geometry", self.geometry()).finish_non_exhaustive()
    }
}
