//! The segment table: which segments are in use, and how much of each is still needed.

use bitvec::prelude::{BitVec, Lsb0};
use serde::{Deserialize, Serialize};

use super::address::SegmentId;
use super::layout::Layout;
use super::page::{Serial, StreamId};
use crate::Timestamp;

/// Why a record is still needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// It is a key's current value, or lies on the way to one.
    Live = 0,
    /// Snapshots can read it until the watermark passes.
    History = 1,
    /// It hides older records that a recovery would find.
    Tombstone = 2,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    /// Free, though the host may have no blocks for it.
    Unreserved,
    Free,
    Open,
    Closed,
    /// Its records have been moved, and it waits to be erased.
    Released,
}

/// All the tombstones in a segment, needed or not.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Tombstones {
    pub(crate) bytes: u64,
    pub(crate) newest: Timestamp,
}

#[derive(Debug, Clone)]
pub(crate) struct Segment {
    pub(crate) status: Status,
    pub(crate) serial: Serial,
    /// The stamp of its first page, or thereabouts.
    pub(crate) born: u64,
    pub(crate) wear: u32,
    pub(crate) tombstones: Tombstones,
    bytes: [u64; 3],
    /// The records counted as live.
    records: u64,
    /// One past its last page that counts.
    pub(super) end_page: u32,
}

/// What has been counted in a segment.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Account {
    tombstones: Tombstones,
    bytes: [u64; 3],
    records: u64,
}

impl Segment {
    pub(super) fn account(&self) -> Account {
        Account { tombstones: self.tombstones, bytes: self.bytes, records: self.records }
    }

    pub(crate) fn bytes(&self, need: Need) -> u64 {
        self.bytes[need as usize]
    }

    pub(super) fn in_use(&self) -> bool {
        matches!(self.status, Status::Open | Status::Closed)
    }
}

pub(crate) struct Space {
    segments: Vec<Segment>,
    /// By stream, then by need.
    bytes: [[u64; 3]; 2],
    records: [u64; 2],
    free: u32,
    unreserved: u32,
}

impl Space {
    pub(super) fn new(layout: &Layout) -> Self {
        let mut space =
            Self { segments: Vec::new(), bytes: [[0; 3]; 2], records: [0; 2], free: 0, unreserved: 0 };
        space.extend(layout.segments);
        space
    }

    /// Adds unused segments until there are `count`.
    pub(super) fn extend(&mut self, count: u32) {
        let blank = Segment {
            status: Status::Unreserved,
            serial: Serial(0),
            born: 0,
            wear: 0,
            tombstones: Tombstones::default(),
            bytes: [0; 3],
            records: 0,
            end_page: 0,
        };
        self.unreserved += count - self.segments.len() as u32;
        self.segments.resize(count as usize, blank);
    }

    pub(crate) fn get(&self, id: SegmentId) -> &Segment {
        &self.segments[id.index()]
    }

    pub(super) fn get_mut(&mut self, id: SegmentId) -> &mut Segment {
        &mut self.segments[id.index()]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (SegmentId, &Segment)> + Clone {
        (0..).map(SegmentId).zip(&self.segments)
    }

    /// Whether a segment is in use under `serial`.
    pub(super) fn holds(&self, id: SegmentId, serial: Serial) -> bool {
        self.segments.get(id.index()).is_some_and(|segment| segment.in_use() && segment.serial == serial)
    }

    pub(crate) fn free(&self) -> u32 {
        self.free
    }

    pub(super) fn unreserved(&self) -> u32 {
        self.unreserved
    }

    pub(crate) fn total(&self, need: Need) -> u64 {
        self.bytes[0][need as usize] + self.bytes[1][need as usize]
    }

    pub(crate) fn live_bytes(&self, stream: StreamId) -> u64 {
        self.bytes[stream as usize][Need::Live as usize]
    }

    pub(crate) fn live_records(&self, stream: StreamId) -> u64 {
        self.records[stream as usize]
    }

    pub(crate) fn add(&mut self, id: SegmentId, need: Need, bytes: u64) {
        let segment = &mut self.segments[id.index()];
        let stream = segment.serial.stream() as usize;
        let records = u64::from(need == Need::Live);
        segment.bytes[need as usize] += bytes;
        segment.records += records;
        self.bytes[stream][need as usize] += bytes;
        self.records[stream] += records;
    }

    /// Counts steer GC but never decide what is dropped, so an index may keep them loosely.
    pub(crate) fn remove(&mut self, id: SegmentId, need: Need, bytes: u64) {
        let segment = &mut self.segments[id.index()];
        let stream = segment.serial.stream() as usize;
        let bytes = bytes.min(segment.bytes[need as usize]);
        let records = u64::from(need == Need::Live).min(segment.records);
        segment.bytes[need as usize] -= bytes;
        segment.records -= records;
        self.bytes[stream][need as usize] -= bytes;
        self.records[stream] -= records;
    }

    pub(super) fn set_account(&mut self, id: SegmentId, account: Account) {
        let segment = &mut self.segments[id.index()];
        let stream = segment.serial.stream() as usize;
        self.records[stream] = self.records[stream] - segment.records + account.records;
        for (need, total) in self.bytes[stream].iter_mut().enumerate() {
            *total = *total - segment.bytes[need] + account.bytes[need];
        }
        segment.tombstones = account.tombstones;
        segment.bytes = account.bytes;
        segment.records = account.records;
    }

    pub(super) fn set_status(&mut self, id: SegmentId, status: Status) {
        let segment = &mut self.segments[id.index()];
        self.free = self.free + u32::from(status == Status::Free) - u32::from(segment.status == Status::Free);
        self.unreserved = self.unreserved + u32::from(status == Status::Unreserved)
            - u32::from(segment.status == Status::Unreserved);
        segment.status = status;
        if !segment.in_use() {
            self.set_account(id, Account::default());
        }
    }

    /// Opens a free segment. Fresh data is soon overwritten, so it gets the least worn; moved data tends to
    /// stay, so it gets the most worn.
    pub(super) fn allocate(&mut self, serial: Serial, born: u64) -> Option<SegmentId> {
        let free = self.iter().filter(|(_, segment)| segment.status == Status::Free);
        let (id, _) = match serial.stream() {
            StreamId::Fresh => free.min_by_key(|(_, segment)| segment.wear),
            StreamId::Moved => free.max_by_key(|(_, segment)| segment.wear),
        }?;
        self.adopt(id, Status::Open, serial, born, 0);
        Some(id)
    }

    pub(super) fn adopt(&mut self, id: SegmentId, status: Status, serial: Serial, born: u64, end_page: u32) {
        self.set_status(id, status);
        let segment = self.get_mut(id);
        segment.serial = serial;
        segment.born = born;
        segment.end_page = end_page;
        segment.tombstones = Tombstones::default();
    }

    /// A bit for each segment that is in use and passes `counts`.
    pub(super) fn bitmap(&self, counts: impl Fn(&Segment) -> bool) -> Vec<u8> {
        let mut bits: BitVec<u8, Lsb0> =
            self.segments.iter().map(|segment| segment.in_use() && counts(segment)).collect();
        bits.set_uninitialized(false);
        bits.into_vec()
    }
}
