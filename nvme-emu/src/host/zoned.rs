//! A host-managed zoned block device. Each sequential zone is a chunk; conventional zones go unused.
//!
//! io_uring may reorder writes, so a zone has one write in flight and the others queue behind it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::rc::Rc;

use nix::sys::stat::{major, minor};

use super::ioctl::{self, SECTOR, Zone};
use super::{HostFile, PAGE_SIZE};
use crate::runtime::{Handle, Signal};
use crate::{Buf, ChunkId, ChunkInfo, ChunkState, Device, DeviceError, Geometry, Io, PageAddr};

const CONVENTIONAL: u8 = 1;
const READ_ONLY: u8 = 0xd;
const FULL: u8 = 0xe;
const OFFLINE: u8 = 0xf;
const PAGE_SECTORS: u64 = PAGE_SIZE as u64 / SECTOR;
/// Zones that are written side by side.
const PARALLEL_ZONES: u32 = 4;

/// The sequential zones of a drive, as it reported them.
pub(crate) struct Zones {
    zones: Vec<Zone>,
    pub(crate) geometry: Geometry,
}

impl Zones {
    pub(crate) fn read(device: &File) -> io::Result<Self> {
        let mut zones = Vec::<Zone>::new();
        loop {
            let more = ioctl::report_zones(
                device,
                zones.last().map_or(0, |zone| zone.start + zone.len),
                usize::MAX,
            )?;
            if more.is_empty() {
                break;
            }
            zones.extend(more);
        }
        // The last zone may be a runt.
        let len = zones.first().map_or(0, |zone| zone.len);
        zones.retain(|zone| zone.kind != CONVENTIONAL && zone.len == len);
        let capacity = zones.iter().map(|zone| zone.capacity).min();
        let capacity = capacity.ok_or_else(|| io::Error::other("it has no sequential zones"))?;
        let id = device.metadata()?.rdev();
        let limit = |name: &str| -> Option<u32> {
            let text =
                std::fs::read_to_string(format!("/sys/dev/block/{}:{}/queue/{name}", major(id), minor(id)))
                    .ok()?;
            text.trim().parse().ok().filter(|&limit| limit > 0)
        };
        let geometry = Geometry {
            dies: PARALLEL_ZONES,
            max_active: limit("max_open_zones").into_iter().chain(limit("max_active_zones")).min(),
            write_pointers: true,
            ..Geometry::flat(PAGE_SIZE, (capacity / PAGE_SECTORS) as u32, zones.len() as u32)
        };
        Ok(Self { zones, geometry })
    }

    pub(crate) fn hold_data(&self) -> bool {
        self.zones.iter().any(|zone| self.info(zone).written > 0)
    }

    pub(crate) fn reset_all(&self, device: &File) -> io::Result<()> {
        let mut used =
            self.zones.iter().filter(|zone| self.info(zone).written > 0 && zone.condition != READ_ONLY);
        used.try_for_each(|zone| ioctl::reset_zone(device, zone))
    }

    fn info(&self, zone: &Zone) -> ChunkInfo {
        let pages = self.geometry.chunk_pages;
        let written = match zone.condition {
            OFFLINE => return ChunkInfo { state: ChunkState::Offline, written: 0, wear: None },
            FULL | READ_ONLY => pages,
            _ => zone.write_pointer.saturating_sub(zone.start).div_ceil(PAGE_SECTORS).min(u64::from(pages))
                as u32,
        };
        self.written(written)
    }

    fn written(&self, written: u32) -> ChunkInfo {
        let state = match written {
            0 => ChunkState::Free,
            _ if written == self.geometry.chunk_pages => ChunkState::Closed,
            _ => ChunkState::Open,
        };
        ChunkInfo { state, written, wear: None }
    }
}

/// Writes that wait or are in flight, by the order in which they were submitted.
#[derive(Default)]
struct Queue(RefCell<BTreeSet<u64>>);

impl Queue {
    fn join(&self, ticket: u64) {
        self.0.borrow_mut().insert(ticket);
    }

    fn leave(&self, ticket: u64) {
        self.0.borrow_mut().remove(&ticket);
    }

    fn is_led_by(&self, ticket: u64) -> bool {
        self.0.borrow().first() == Some(&ticket)
    }
}

/// A zone's state, counting queued writes, and those writes.
struct Lane {
    info: Cell<ChunkInfo>,
    queue: Queue,
}

struct Drive {
    host: HostFile,
    zones: Zones,
    lanes: Vec<Lane>,
    active: Cell<u32>,
    issued: Cell<u64>,
    unfinished: Queue,
    /// The writes that are yet to open their zones.
    openers: Queue,
    progress: Signal,
}

pub(crate) struct ZonedDevice {
    handle: Handle,
    drive: Rc<Drive>,
}

impl ZonedDevice {
    pub(crate) fn new(handle: &Handle, host: HostFile, zones: Zones) -> Self {
        let lane = |zone| Lane { info: zones.info(zone).into(), queue: Queue::default() };
        let lanes: Vec<_> = zones.zones.iter().map(lane).collect();
        let active = lanes.iter().filter(|lane| lane.info.get().state == ChunkState::Open).count() as u32;
        let drive = Drive {
            host,
            zones,
            lanes,
            active: active.into(),
            issued: 0.into(),
            unfinished: Queue::default(),
            openers: Queue::default(),
            progress: Signal::default(),
        };
        Self { handle: handle.clone(), drive: Rc::new(drive) }
    }

    fn start_append(&self, at: PageAddr, data: Buf) -> Result<Io<Buf>, DeviceError> {
        let pages = self.geometry().check_write(at, data.len())?;
        let drive = self.drive.clone();
        let lane = &drive.lanes[at.chunk.0 as usize];
        let expected = lane.info.get().written;
        if at.page != expected {
            return Err(DeviceError::OutOfOrder { at, expected });
        }
        lane.info.set(drive.zones.written(at.page + pages));
        let ticket = drive.issued.replace(drive.issued.get() + 1);
        lane.queue.join(ticket);
        drive.unfinished.join(ticket);
        if at.page == 0 {
            drive.openers.join(ticket);
        }
        let (reply, outcome) = tokio::sync::oneshot::channel();
        self.handle.spawn(async move { drop(reply.send(drive.write(at, data, ticket).await)) }).detach();
        Ok(Io::from_future(async { outcome.await.unwrap_or(Err(DeviceError::PowerLost)) }))
    }
}

impl Drive {
    fn offset(&self, at: PageAddr) -> u64 {
        self.zones.zones[at.chunk.0 as usize].start * SECTOR + u64::from(at.page) * PAGE_SIZE as u64
    }

    async fn write(&self, at: PageAddr, data: Buf, ticket: u64) -> Result<Buf, DeviceError> {
        let lane = &self.lanes[at.chunk.0 as usize];
        let geometry = &self.zones.geometry;
        // Zones open in the order asked for, each once a filling one has given back its place. A later one that
        // went first might keep the place. With nothing left to wait for, the drive gives its own verdict.
        let has_place = || geometry.max_active.is_none_or(|limit| self.active.get() < limit);
        let may_open =
            || self.openers.is_led_by(ticket) && (has_place() || self.unfinished.is_led_by(ticket));
        self.progress.until(|| lane.queue.is_led_by(ticket) && (at.page > 0 || may_open())).await;
        if at.page == 0 {
            self.openers.leave(ticket);
            self.progress.notify();
        }
        let fills = at.page + (data.len() / PAGE_SIZE) as u32 == geometry.chunk_pages;
        self.active.set(self.active.get() + u32::from(at.page == 0));
        let outcome = self.host.write(self.offset(at), data).await;
        self.active.set(self.active.get().saturating_sub(u32::from(fills)));
        if outcome.is_err() {
            self.refresh(at.chunk);
        }
        lane.queue.leave(ticket);
        self.unfinished.leave(ticket);
        self.progress.notify();
        outcome
    }

    /// After an error only the drive knows where the write pointer is.
    fn refresh(&self, chunk: ChunkId) {
        let report = ioctl::report_zones(&self.host.file, self.zones.zones[chunk.0 as usize].start, 1);
        if let Some(zone) = report.unwrap_or_default().first() {
            self.lanes[chunk.0 as usize].info.set(self.zones.info(zone));
        }
    }

    fn reset(&self, chunk: ChunkId) -> Result<Buf, DeviceError> {
        self.zones.geometry.check(PageAddr::new(chunk, 0), 0, 1)?;
        let lane = &self.lanes[chunk.0 as usize];
        match lane.info.get().state {
            ChunkState::Free => return Err(DeviceError::InvalidReset(chunk)),
            ChunkState::Offline => return Err(DeviceError::BadChunk(chunk)),
            ChunkState::Open => self.active.set(self.active.get().saturating_sub(1)),
            ChunkState::Closed => {}
        }
        let outcome = ioctl::reset_zone(&self.host.file, &self.zones.zones[chunk.0 as usize]);
        self.refresh(chunk);
        Ok(outcome.map(|()| Buf::default())?)
    }
}

impl Device for ZonedDevice {
    fn geometry(&self) -> &Geometry {
        &self.drive.zones.geometry
    }

    fn read(&self, at: PageAddr, skip: usize, len: usize) -> Io<Buf> {
        if let Err(error) = self.geometry().check(at, skip, len) {
            return Io::ready(Err(error));
        }
        if at.page + (skip + len).div_ceil(PAGE_SIZE) as u32 > self.report(at.chunk).written {
            return Io::ready(Err(DeviceError::Unwritten(at)));
        }
        self.drive.host.read(self.drive.offset(at) + skip as u64, len)
    }

    fn append(&self, at: PageAddr, data: Buf) -> Io<()> {
        self.start_append(at, data).unwrap_or_else(|error| Io::ready(Err(error))).done()
    }

    fn reset(&self, chunk: ChunkId) -> Io<()> {
        Io::ready(self.drive.reset(chunk)).done()
    }

    fn flush(&self) -> Io<()> {
        self.drive.host.sync().done()
    }

    fn report(&self, chunk: ChunkId) -> ChunkInfo {
        let offline = ChunkInfo { state: ChunkState::Offline, written: 0, wear: None };
        self.drive.lanes.get(chunk.0 as usize).map_or(offline, |lane| lane.info.get())
    }
}
