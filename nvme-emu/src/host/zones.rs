//! What a zoned drive reports of its zones, and the geometry that follows from it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use nix::sys::stat::{major, minor};

use super::PAGE_SIZE;
use super::ioctl::{self, SECTOR, Zone};
use crate::{ChunkId, ChunkInfo, ChunkState, Geometry, Share};

const CONVENTIONAL: u8 = 1;
const READ_ONLY: u8 = 0xd;
const FULL: u8 = 0xe;
pub(super) const OFFLINE: u8 = 0xf;
const PAGE_SECTORS: u64 = PAGE_SIZE as u64 / SECTOR;
/// Zones that are written side by side.
pub(super) const PARALLEL_ZONES: u32 = 4;

pub(super) const OFFLINE_INFO: ChunkInfo = ChunkInfo { state: ChunkState::Offline, written: 0, wear: None };

pub(super) fn is_bad(zone: &Zone) -> bool {
    matches!(zone.condition, READ_ONLY | OFFLINE)
}

/// What the drive says of a zone now.
pub(super) fn report_again(device: &File, zone: &Zone) -> Option<Zone> {
    ioctl::report_zones(device, zone.start, 1).ok()?.pop()
}

/// The zones of a drive, as it reported them.
pub(crate) struct Zones {
    /// Those that are chunks.
    pub(super) zones: Vec<Zone>,
    /// The conventional ones, and a runt.
    unused: Vec<Zone>,
    pub(crate) geometry: Geometry,
}

impl Zones {
    pub(crate) fn read(device: &File) -> io::Result<Self> {
        let mut zones = Vec::<Zone>::new();
        loop {
            let next_sector = zones.last().map_or(0, |zone| zone.start + zone.len);
            let more = ioctl::report_zones(device, next_sector, usize::MAX)?;
            if more.is_empty() {
                break;
            }
            zones.extend(more);
        }
        // The last zone may be a runt.
        let len = zones.first().map_or(0, |zone| zone.len);
        let (zones, unused): (Vec<_>, Vec<_>) =
            zones.into_iter().partition(|zone| zone.kind != CONVENTIONAL && zone.len == len);
        // An offline zone may report no capacity.
        let capacity = zones.iter().map(|zone| zone.capacity).filter(|&capacity| capacity > 0).min();
        let capacity = capacity.ok_or_else(|| io::Error::other("it has no sequential zones"))?;
        let id = device.metadata()?.rdev();
        let limit = |name: &str| -> Option<u32> {
            let path = format!("/sys/dev/block/{}:{}/queue/{name}", major(id), minor(id));
            let text = std::fs::read_to_string(path).ok()?;
            text.trim().parse().ok().filter(|&limit| limit > 0)
        };
        let geometry = Geometry {
            dies: PARALLEL_ZONES,
            max_active: limit("max_open_zones").into_iter().chain(limit("max_active_zones")).min(),
            write_pointers: true,
            wears_out: true,
            zoned: true,
            ..Geometry::flat(PAGE_SIZE, (capacity / PAGE_SECTORS) as u32, zones.len() as u32)
        };
        Ok(Self { zones, unused, geometry })
    }

    /// Only the zones of `share`, with its part of the limit on active ones.
    pub(crate) fn of_share(self, share: Share) -> Self {
        let geometry = share.geometry(&self.geometry);
        let own = (0..geometry.chunks).map(|chunk| self.zones[share.on_device(ChunkId(chunk)).0 as usize]);
        Self { zones: own.collect(), unused: Vec::new(), geometry }
    }

    pub(crate) fn hold_data(&self) -> bool {
        self.zones.iter().any(|zone| self.info(zone).written > 0)
    }

    /// Empties every sequential zone that has not gone bad.
    pub(crate) fn reset_all(&self, device: &File) -> io::Result<()> {
        for zone in self.zones.iter().chain(&self.unused) {
            if zone.kind == CONVENTIONAL || is_bad(zone) || self.info(zone).written == 0 {
                continue;
            }
            let outcome = ioctl::reset_zone(device, zone);
            if outcome.is_err() && !report_again(device, zone).is_some_and(|zone| is_bad(&zone)) {
                return outcome;
            }
        }
        Ok(())
    }

    /// The bytes of each conventional zone that can be written. No reset empties those.
    pub(crate) fn conventional(&self) -> impl Iterator<Item = Range<u64>> {
        let zones = self.unused.iter().filter(|zone| zone.kind == CONVENTIONAL && !is_bad(zone));
        zones.map(|zone| zone.start * SECTOR..(zone.start + zone.len) * SECTOR)
    }

    pub(super) fn info(&self, zone: &Zone) -> ChunkInfo {
        let pages = self.geometry.chunk_pages;
        let written = match zone.condition {
            OFFLINE => return OFFLINE_INFO,
            FULL | READ_ONLY => pages,
            _ => zone.write_pointer.saturating_sub(zone.start).div_ceil(PAGE_SECTORS).min(u64::from(pages))
                as u32,
        };
        self.written(written)
    }

    pub(super) fn written(&self, written: u32) -> ChunkInfo {
        let state = match written {
            0 => ChunkState::Free,
            _ if written == self.geometry.chunk_pages => ChunkState::Closed,
            _ => ChunkState::Open,
        };
        ChunkInfo { state, written, wear: None }
    }
}
