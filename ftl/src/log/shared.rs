//! The state that all parts of the log share, and its bookkeeping.

use std::cell::{Cell, Ref, RefCell};
use std::task::Waker;

use semel_nvme_emu::runtime::{Handle, Signal};
use semel_nvme_emu::{Buf, Latest};

use super::address::{Loc, SegmentId};
use super::cache::Cache;
use super::layout::Layout;
use super::media::Media;
use super::neighbours::Neighbours;
use super::page::{Serial, StreamId};
use super::record::{Kind, Meta};
use super::space::{Need, Segment, Space};
use super::stream::Stream;
use super::summary::{State, Totals};
use super::superblock::Superblock;
use crate::error::ReadOnly;
use crate::{Format, Options, PlantedBug, Stats, Timestamp, Written};

/// One mounted log. Its methods are spread over the files beside this one, by job.
pub(crate) struct Log {
    pub(crate) handle: Handle,
    pub(crate) layout: Latest<Layout>,
    pub(crate) options: Options,
    pub(crate) image: u64,
    pub(super) media: Media,
    pub(super) streams: [RefCell<Stream>; 2],
    /// The position up to which each stream is durable. It is always the end of a group.
    pub(super) committed: [Cell<u64>; 2],
    /// The highest committed position that a durable page states.
    pub(super) confirmed: [Cell<u64>; 2],
    pub(super) space: RefCell<Space>,
    pub(super) cache: RefCell<Cache>,
    pub(super) stamp: Cell<u64>,
    watermark: Cell<Timestamp>,
    horizon: Cell<Timestamp>,
    pub(super) totals: Cell<Totals>,
    written: Cell<Written>,
    pub(super) pages_read: Cell<u64>,
    pub(super) neighbours: Neighbours,
    /// A stretch of GC's victim, which readers find here.
    pub(super) read_ahead: RefCell<Option<Stretch>>,
    /// Whether records span pages rather than leave even a little of one unused.
    pub(crate) tight: Cell<bool>,
    /// Why no new write is taken.
    pub(super) refusal: RefCell<Option<String>>,
    /// Whether its owner has closed it.
    pub(super) closed: Cell<bool>,
    /// Why nothing more will be committed.
    pub(super) halted: RefCell<Option<String>>,
    /// Records were lost whose keys are unknown. None was later than this.
    pub(super) lost_until: Cell<Option<Timestamp>>,
    /// The pages that the host could not read for a salvage.
    pub(super) unreadable: RefCell<hashbrown::HashSet<(SegmentId, u32)>>,
    pub(super) readers: Readers,
    pub(super) host_space: HostSpace,
    pub(super) writer: Cell<Option<Waker>>,
    pub(super) commits: Signal,
    /// Notified whenever a writer or GC that waits might be able to go on.
    pub(crate) progress: Signal,
}

/// Bytes of a closed segment, from `start` on.
pub(super) struct Stretch {
    pub(super) segment: SegmentId,
    pub(super) start: u64,
    pub(super) bytes: Buf,
}

/// Readers, counted by the phase in which they began. GC flips the phase and waits out the old one.
#[derive(Default)]
pub(super) struct Readers {
    pub(super) phase: Cell<usize>,
    pub(super) counts: [Cell<usize>; 2],
}

/// What is known of the room on the host's disk.
#[derive(Default)]
pub(super) struct HostSpace {
    pub(super) stalled: Cell<bool>,
    /// Whether GC waits for the host to have room.
    pub(super) gc_waits: Cell<bool>,
    /// Segments that were open at the mount, and whose storage the host has refused so far.
    pub(super) unclaimed: RefCell<Vec<SegmentId>>,
}

impl Log {
    /// A log that knows nothing yet; [`Log::find_contents`] comes next.
    pub(crate) fn new(handle: &Handle, superblock: Superblock, options: &Options) -> Self {
        let layout = superblock.body.borrow().layout;
        let image = superblock.format().id.unwrap_or(0);
        let device_bytes = layout.segment_bytes() * u64::from(layout.segments);
        Self {
            handle: handle.clone(),
            layout: Latest::new(layout),
            options: options.clone(),
            image,
            media: Media::new(superblock),
            streams: StreamId::BOTH.map(|id| Stream::new(id, &layout).into()),
            committed: Default::default(),
            confirmed: Default::default(),
            space: Space::new(&layout).into(),
            cache: Cache::new(options.cache_bytes.min(device_bytes)).into(),
            stamp: Cell::default(),
            watermark: Cell::default(),
            horizon: Cell::default(),
            totals: Cell::default(),
            written: Cell::default(),
            pages_read: Cell::default(),
            neighbours: Neighbours::default(),
            read_ahead: RefCell::default(),
            tight: Cell::default(),
            refusal: options.read_only.then(|| ReadOnly::Requested.to_string()).into(),
            closed: Cell::default(),
            halted: RefCell::default(),
            lost_until: Cell::default(),
            unreadable: RefCell::default(),
            readers: Readers::default(),
            host_space: HostSpace::default(),
            writer: Cell::default(),
            commits: Signal::default(),
            progress: Signal::default(),
        }
    }

    pub(crate) fn chosen_format(&self) -> Format {
        self.media.superblock.format()
    }

    pub(crate) fn planted(&self, bug: PlantedBug) -> bool {
        self.options.planted == Some(bug)
    }

    /// Tells the device whether the operations that follow are the work of GC.
    pub(crate) fn attribute_to_gc(&self, for_gc: bool) {
        self.media.device().attribute_to_gc(for_gc);
    }

    pub(crate) fn space(&self) -> Ref<'_, Space> {
        self.space.borrow()
    }

    /// Counts a record as needed.
    pub(crate) fn retain(&self, loc: Loc, need: Need, bytes: u64) {
        self.space.borrow_mut().add(self.layout.segment_of(loc), need, bytes);
    }

    /// Undoes [`Log::retain`].
    pub(crate) fn discard(&self, loc: Loc, need: Need, bytes: u64) {
        self.space.borrow_mut().remove(self.layout.segment_of(loc), need, bytes);
    }

    /// Takes note of a record that has been appended or recovered.
    pub(super) fn observe(&self, segment: SegmentId, meta: &Meta, footprint: u64) {
        if meta.kind != Kind::Marker {
            self.raise_horizon(meta.version.time);
        }
        if meta.kind == Kind::Tombstone {
            let mut space = self.space.borrow_mut();
            let tombstones = &mut space.get_mut(segment).tombstones;
            tombstones.bytes += footprint;
            tombstones.newest = tombstones.newest.max(meta.version.time);
        }
    }

    pub(crate) fn watermark(&self) -> Timestamp {
        self.watermark.get()
    }

    pub(crate) fn raise_watermark(&self, to: Timestamp) {
        self.watermark.set(self.watermark.get().max(to));
    }

    pub(crate) fn horizon(&self) -> Timestamp {
        self.horizon.get()
    }

    pub(crate) fn raise_horizon(&self, to: Timestamp) {
        self.horizon.set(self.horizon.get().max(to));
    }

    /// Whether a lost record might be a newer answer than the version at `found`.
    pub(crate) fn may_be_stale(&self, found: Timestamp) -> bool {
        self.lost_until.get().is_some_and(|lost_until| found <= lost_until) && !self.options.salvage
    }

    pub(crate) fn count(&self, change: impl FnOnce(&mut Totals)) {
        let mut totals = self.totals.get();
        change(&mut totals);
        self.totals.set(totals);
    }

    pub(crate) fn count_written(&self, change: impl FnOnce(&mut Written)) {
        let mut written = self.written.get();
        change(&mut written);
        self.written.set(written);
    }

    /// The pages sealed since a segment was opened.
    pub(crate) fn age(&self, segment: &Segment) -> u64 {
        self.stamp.get().saturating_sub(segment.born)
    }

    fn totals(&self) -> Totals {
        Totals { erases: self.totals.get().erases + self.media.erases.get(), ..self.totals.get() }
    }

    /// The position of byte `offset` of a segment.
    pub(super) fn position(&self, serial: Serial, offset: u64) -> u64 {
        serial.number() * self.layout.segment_bytes() + offset
    }

    /// A number for byte `offset` of a segment that no other byte of the log ever has.
    pub(super) fn place(&self, serial: Serial, offset: u64) -> u64 {
        self.position(serial, offset) << 1 | serial.stream() as u64
    }

    pub(super) fn state(&self) -> State {
        let committed = StreamId::BOTH.map(|stream| self.committed(stream));
        let has_committed_data = |segment: &Segment| {
            self.position(segment.serial, 0) < committed[segment.serial.stream() as usize]
        };
        let in_use = self.space().bitmap(has_committed_data);
        State {
            stamp: self.stamp.get(),
            committed,
            watermark: self.watermark(),
            horizon: self.horizon(),
            totals: self.totals(),
            in_use,
        }
    }

    /// The figures that do not depend on the index.
    pub(crate) fn stats(&self) -> Stats {
        let space = self.space();
        let totals = self.totals();
        let cache = self.cache.borrow();
        Stats {
            live_bytes: space.total(Need::Live),
            history_bytes: space.total(Need::History),
            page_size: self.layout.data_page_bytes(),
            segments: self.layout.segments,
            segment_bytes: self.layout.segment_bytes(),
            free_segments: space.free() + space.unreserved(),
            user_bytes: totals.user_bytes,
            pages_read: self.pages_read.get(),
            pages_written: totals.pages_written,
            erases: totals.erases,
            collections: totals.collections,
            moved_bytes: totals.moved_bytes,
            cache_hits: cache.hits,
            cache_misses: cache.misses,
            bad_chunks: self.media.superblock.body.borrow().bad_chunks().len() as u32,
            watermark: self.watermark(),
            read_only: self.refusal.borrow().clone(),
            records_lost: self.lost_until.get().is_some(),
            format_version: self.layout.version,
            stripe_dies: self.layout.width,
            written: self.written.get(),
            ..Stats::default()
        }
    }

    /// The erase count of each chunk that holds data, if the device keeps them.
    pub(crate) fn wear(&self) -> Vec<u32> {
        self.layout.all_segments().flat_map(|segment| self.media.wear(segment)).collect()
    }
}
