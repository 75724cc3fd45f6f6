//! Free space: how much there is, who may use it, and waiting for GC to make more.
//!
//! The last free segments are GC's alone, so that it can always finish a victim. The next are for deletes, so
//! that a full device can be emptied.

use std::cell::Cell;
use std::rc::Rc;

use crate::error::Result;
use crate::log::{Layout, Log, Need, StreamId};
use crate::{Error, Timestamp};

/// A write is taken to need at least this much.
const SMALLEST_FOOTPRINT: u64 = 64;

/// What an index means for free space.
#[derive(Clone, Copy)]
pub(crate) struct SpacePolicy {
    /// Whether records name each other, so that moving one means moving others.
    pub(crate) linked: bool,
    /// Segments kept for deletes, beyond those kept for GC.
    pub(crate) delete_reserve: u32,
}

/// The free segments that a write must leave.
#[derive(Clone, Copy)]
struct Reserves {
    urgent: u32,
    ordinary: u32,
}

/// How much of the linked fresh records is known to need no new room when it is copied.
#[derive(Clone, Copy, Default)]
pub(crate) struct Credit {
    pub(crate) bytes: u64,
    /// What one more record can take off that, beside its own size.
    pub(crate) per_record: u64,
}

pub(crate) struct Room {
    log: Rc<Log>,
    policy: SpacePolicy,
    reserves: Cell<Reserves>,
    credit: Cell<Credit>,
    /// The most spare bytes that anyone waits for, or 0.
    pub(super) demand: Cell<i64>,
    /// Counts the times that GC has given up.
    refusals: Cell<u64>,
    pub(super) ceiling: Cell<Option<Timestamp>>,
}

fn reserves(policy: SpacePolicy, layout: &Layout) -> Reserves {
    // Linked records may need a whole lap before anything is freed, and every step of it costs some pages.
    let for_gc = if policy.linked { 3 + (3 * layout.segments).div_ceil(layout.segment_pages()) } else { 2 };
    Reserves { urgent: for_gc, ordinary: for_gc + policy.delete_reserve }
}

fn limit(layout: &Layout, segments: u32, reserve: u32) -> u64 {
    let capacity = layout.segment_capacity();
    let per_collection = layout.collection_overhead();
    // The rounding decides how many blocks a released image has.
    let unspared = u64::from(segments) * capacity / 10 * u64::from(100 - layout.spare_percent) / 10;
    // Beside the reserve, two segments are open and GC needs some garbage to find.
    let usable_segments = u64::from(segments.saturating_sub(reserve + 4));
    unspared.min(usable_segments * (capacity - per_collection))
}

/// The most live bytes that a device with this layout takes.
pub(crate) fn capacity(policy: SpacePolicy, layout: &Layout) -> u64 {
    limit(layout, layout.segments, reserves(policy, layout).ordinary)
}

impl Room {
    pub(super) fn new(policy: SpacePolicy, log: Rc<Log>) -> Self {
        Self {
            reserves: reserves(policy, &log.layout).into(),
            log,
            policy,
            credit: Cell::default(),
            demand: Cell::new(0),
            refusals: Cell::new(0),
            ceiling: Cell::new(None),
        }
    }

    /// Takes note that the log has grown.
    pub(super) fn resize(&self) {
        self.reserves.set(reserves(self.policy, &self.log.layout));
    }

    /// How far the watermark may be raised to make room.
    pub(crate) fn ceiling(&self) -> Timestamp {
        self.ceiling.get().unwrap_or(self.log.horizon())
    }

    pub(crate) fn segments(&self, count: u32) -> i64 {
        i64::from(count) * self.log.layout.segment_capacity() as i64
    }

    /// The most live bytes that the segments with host storage take.
    pub(super) fn reserved_capacity(&self) -> u64 {
        limit(&self.log.layout, self.log.reserved_segments(), self.reserves.get().ordinary)
    }

    /// Whether the device takes `live` bytes, after claiming host storage if need be.
    pub(super) fn holds(&self, live: u64) -> bool {
        while live > self.reserved_capacity() {
            let free = self.log.space().free();
            if live <= limit(&self.log.layout, self.log.layout.segments, self.reserves.get().ordinary) {
                self.log.reserve_segments(free + 1);
            }
            if self.log.space().free() == free {
                return false;
            }
        }
        true
    }

    /// Where records are linked, the fresh ones that a lap of the device would copy.
    pub(super) fn loose_bytes(&self) -> i64 {
        if self.policy.linked { self.log.space().live_bytes(StreamId::Fresh) as i64 } else { 0 }
    }

    pub(super) fn has_a_loose_segment(&self) -> bool {
        self.loose_bytes() > self.segments(1)
    }

    pub(crate) fn set_credit(&self, credit: Credit) {
        self.credit.set(credit);
    }

    /// A loose record may be copied long before its own segment can be freed. Room for that copy is owed, unless it takes
    /// the place of another record.
    fn debt(&self) -> i64 {
        (self.loose_bytes() - self.credit.get().bytes as i64).max(0)
    }

    /// The most that writing `footprint` bytes can add to that.
    fn new_debt(&self, footprint: u64) -> i64 {
        if !self.policy.linked {
            return 0;
        }
        let credit = self.credit.get();
        let records = footprint / SMALLEST_FOOTPRINT;
        (footprint + credit.bytes.min(footprint + records * credit.per_record)) as i64
    }

    /// The bytes in free segments that are not owed.
    pub(crate) fn spare(&self) -> i64 {
        self.segments(self.log.space().free()) - self.debt()
    }

    /// Whether `wanted` bytes are spare, after claiming host storage if need be.
    pub(crate) fn has(&self, wanted: i64) -> bool {
        if self.spare() >= wanted {
            return true;
        }
        let segments = (wanted + self.debt()) / self.segments(1) + 1;
        self.log.reserve_segments(segments.min(i64::from(u32::MAX)) as u32);
        self.spare() >= wanted
    }

    /// The spare bytes that writing `footprint` bytes calls for.
    pub(crate) fn wanted_for(&self, footprint: u64, urgent: bool) -> i64 {
        let overflow = (footprint + footprint / 4).saturating_sub(self.log.room_in_open(StreamId::Fresh));
        let reserve = if urgent { self.reserves.get().urgent } else { self.reserves.get().ordinary };
        let new_segments = overflow.next_multiple_of(self.log.layout.segment_capacity()) as i64;
        self.segments(reserve) + new_segments + self.new_debt(footprint)
    }

    /// Below this GC works ahead, so that writers seldom wait for it. A free segment is one in which garbage cannot
    /// gather, so the fuller the device, the less far ahead it works.
    pub(super) fn comfortable(&self) -> i64 {
        let space = self.log.space();
        let needed = space.total(Need::Live) + space.total(Need::History);
        let segments = self.log.layout.segments;
        let unneeded = segments.saturating_sub((needed / self.log.layout.segment_capacity()) as u32);
        self.segments(self.reserves.get().ordinary + 2 + unneeded / 128)
    }

    /// Waits until `wanted` bytes are spare, or GC gives up.
    pub(crate) async fn wait(&self, wanted: impl Fn() -> i64) -> Result<()> {
        let refusals = self.refusals.get();
        let outcome = || {
            if let Err(read_only) = self.log.writable() {
                return Some(Err(read_only));
            }
            if self.has(wanted()) {
                return Some(Ok(()));
            }
            let host_is_full = self.log.gc_waits_for_host() || self.log.check_host_space().is_err();
            let gc_gave_up = self.refusals.get() != refusals;
            if host_is_full || gc_gave_up {
                return Some(Err(Error::Full));
            }
            if self.demand.get() < wanted() {
                self.demand.set(wanted());
                self.log.progress.notify();
            }
            None
        };
        self.log.progress.until_some(outcome).await
    }

    /// Fails everyone who waits.
    pub(super) fn refuse(&self) {
        self.demand.set(0);
        self.refusals.set(self.refusals.get() + 1);
        self.log.progress.notify();
    }

    /// Waits until the device has caught up with the moved stream.
    pub(crate) async fn pace(&self) -> Result<()> {
        let has_caught_up = || self.log.backlog(StreamId::Moved) <= 1 << 20;
        self.log.progress.until(|| has_caught_up() || self.log.writable().is_err()).await;
        self.log.writable()
    }
}
