//! Packing records into pages, and pages into segments. Nothing here waits.
//!
//! An open segment always has room for the summary of what it holds, so its last page is never data.

use semel_nvme_emu::Buf;
use semel_nvme_emu::runtime::Instant;

use super::address::{ALIGN, Loc, SegmentId};
use super::layout::Layout;
use super::page::{HEADER_BYTES, Header, NO_PAGE, Salt, Serial, StreamId, TRAILER};
use super::record::{Draft, Kind, MIN_ROOM, Meta};
use super::stream::{Marks, OpenPage, Sealed, Stream};
use super::summary::{Entries, MAX_ENTRY_BYTES, State, Summary};
use super::{Log, Status};
use crate::error::Result;
use crate::{Error, Version};

/// After this many pages a summary is due as soon as it would nearly fill its last page.
const SUMMARY_PAGES: u32 = 128;
/// It is due in any case after this many pages, or once it has this many bytes.
const MAX_SUMMARY_PAGES: u32 = 512;
const SUMMARY_BYTES: usize = 48 << 10;

impl Log {
    /// Moves to where `draft` will go, and says where that is and whether it will span pages.
    pub(crate) fn make_room(&self, stream: StreamId, draft: &Draft<'_>) -> Result<(Loc, bool)> {
        let (segment, offset) = self.find_room(&mut self.streams[stream as usize].borrow_mut(), draft)?;
        let spans_pages = self.layout.end_of(offset, draft.len()) > offset + draft.len() as u64;
        Ok((self.layout.loc(segment, offset), spans_pages))
    }

    /// Adds a record. The caller has seen that there is space, and appends a whole group without waiting.
    pub(crate) fn append(&self, id: StreamId, draft: &Draft<'_>) -> Result<Loc> {
        let stream = &mut *self.streams[id as usize].borrow_mut();
        let (segment, offset) = self.find_room(stream, draft)?;
        stream.entries.push(offset, &draft.meta, draft.key, draft.value.len());
        self.write_record(stream, draft, offset);
        self.observe(segment, &draft.meta, draft.footprint());
        match id {
            StreamId::Fresh if draft.meta.kind == Kind::Value && !draft.meta.damaged => {
                let place = self.place(self.serial(stream), offset);
                self.cache.borrow_mut().insert_version(place, draft.key, &stream.scratch);
            }
            StreamId::Fresh => {}
            StreamId::Moved => {
                self.count(|totals| totals.moved_bytes += draft.len() as u64);
                self.count_written(|written| {
                    written.moved_bytes += (draft.key.len() + draft.value.len()) as u64
                });
            }
        }
        if id == StreamId::Fresh {
            stream.wanted = stream.boundary;
        }
        self.wake_writer();
        Ok(self.layout.loc(segment, offset))
    }

    /// Sends the fresh stream's page on its way if a record of `len` bytes would not fit in the rest of it.
    pub(crate) fn seal_unless_room_for(&self, len: usize) {
        let stream = &mut *self.streams[StreamId::Fresh as usize].borrow_mut();
        if stream.open.as_ref().is_some_and(|page| page.used + len > page.bytes.len()) {
            self.seal(stream);
        }
    }

    /// Writes a summary now, which also records the log's state. Returns the position after it.
    pub(crate) fn summarize(&self, id: StreamId) -> Result<u64> {
        let stream = &mut *self.streams[id as usize].borrow_mut();
        self.open_segment(stream)?;
        self.write_summary(stream);
        if self.is_nearly_full(stream) {
            self.close_segment(stream);
        }
        stream.wanted = stream.boundary;
        self.wake_writer();
        Ok(stream.boundary)
    }

    /// Summarizes what each stream has not, so that damage to it cannot pass for a torn write.
    pub(crate) fn summarize_tails(&self) -> Result<()> {
        for id in StreamId::BOTH {
            if self.has_unsummarized(id) {
                self.summarize(id)?;
            }
        }
        Ok(())
    }

    /// Closes a stream's segment if it lacks room for its summary under a `grown` layout, whose state is longer.
    pub(super) fn close_unless_room_under(&self, id: StreamId, grown: &Layout) {
        let stream = &mut *self.streams[id as usize].borrow_mut();
        let summary_bytes = State::max_bytes(grown) + stream.entries.bytes.len();
        let summary_pages = summary_bytes.div_ceil(grown.payload()) as u32;
        if stream.segment.is_none() || stream.page + 2 + summary_pages <= grown.segment_pages() {
            return;
        }
        self.write_summary(stream);
        self.close_segment(stream);
        stream.wanted = stream.boundary;
        self.wake_writer();
    }

    pub(super) fn has_unsummarized(&self, id: StreamId) -> bool {
        !self.streams[id as usize].borrow().entries.bytes.is_empty()
    }

    /// The footprint that still fits in a stream's open segment.
    pub(crate) fn room_in_open(&self, id: StreamId) -> u64 {
        let stream = self.streams[id as usize].borrow();
        let used = u64::from(stream.page) * self.layout.payload() as u64 + stream.entries.bytes.len() as u64;
        stream.segment.map_or(0, |_| self.layout.segment_capacity().saturating_sub(used))
    }

    /// The bytes that wait in memory for the device.
    pub(crate) fn backlog(&self, id: StreamId) -> u64 {
        self.streams[id as usize].borrow().sealed.len() as u64 * self.layout.page_bytes()
    }

    pub(super) fn summary_pages(&self, entry_bytes: usize) -> u32 {
        (State::max_bytes(&self.layout) + entry_bytes).div_ceil(self.layout.payload()) as u32
    }

    /// Whether a stream's segment has too few pages left for data and another summary.
    fn is_nearly_full(&self, stream: &Stream) -> bool {
        stream.page + 2 + self.summary_pages(0) > self.layout.segment_pages()
    }

    fn is_summary_due(&self, stream: &Stream) -> bool {
        if stream.pages_since_summary < SUMMARY_PAGES {
            return false;
        }
        let bytes = stream.entries.bytes.len();
        let is_nearly_whole =
            self.summary_pages(bytes) < self.summary_pages(bytes + self.layout.payload() / 12);
        is_nearly_whole || stream.pages_since_summary >= MAX_SUMMARY_PAGES
    }

    fn serial(&self, stream: &Stream) -> Serial {
        stream.segment.map_or(Serial(0), |segment| self.space().get(segment).serial)
    }

    fn open_segment(&self, stream: &mut Stream) -> Result<SegmentId> {
        if let Some(segment) = stream.segment {
            return Ok(segment);
        }
        self.reserve_segments(1);
        let serial = Serial::new(stream.id, stream.position / self.layout.segment_bytes());
        let Some(segment) = self.space.borrow_mut().allocate(serial, self.stamp.get()) else {
            // Half a group may be in the stream, and must never be completed by another.
            if stream.in_group {
                self.halt(&Error::Full);
            }
            return Err(Error::Full);
        };
        stream.segment = Some(segment);
        stream.page = 0;
        stream.last_summary = NO_PAGE;
        self.progress.notify();
        Ok(segment)
    }

    fn find_room(&self, stream: &mut Stream, draft: &Draft<'_>) -> Result<(SegmentId, u64)> {
        let len = draft.len();
        let page_size = self.layout.page_size as usize;
        let payload = self.layout.payload();
        loop {
            let segment = self.open_segment(stream)?;
            let used = stream.open.as_ref().map_or(HEADER_BYTES, |page| page.used);
            let room = page_size - used;
            // A record that spans pages costs two reads, so while space is plentiful a little is given up.
            let fits_next_page = len > room && len <= payload;
            let should_skip_rest = fits_next_page && room <= payload / 7 && !self.tight.get();
            if room < MIN_ROOM || should_skip_rest {
                self.seal(stream);
                continue;
            }
            let summary_is_due = (len > room || stream.open.is_none()) && self.is_summary_due(stream);
            let entry_bytes = stream.entries.bytes.len() + MAX_ENTRY_BYTES + draft.key.len();
            let last_page = stream.page + len.saturating_sub(room).div_ceil(payload) as u32;
            let fits = last_page + 1 + self.summary_pages(entry_bytes) <= self.layout.segment_pages();
            if fits && !summary_is_due && entry_bytes <= SUMMARY_BYTES {
                return Ok((segment, u64::from(stream.page) * page_size as u64 + used as u64));
            }
            if !fits && stream.page == 0 && stream.open.is_none() {
                return Err(Error::TooLarge { what: "a record", limit: self.layout.max_field() as u64 });
            }
            self.write_summary(stream);
            if !fits || self.is_nearly_full(stream) {
                self.close_segment(stream);
            }
        }
    }

    fn open_page<'a>(&self, stream: &'a mut Stream) -> &'a mut OpenPage {
        stream.open.get_or_insert_with(|| {
            let since =
                if self.options.pack_delay.is_zero() { Instant::default() } else { self.handle.now() };
            OpenPage {
                bytes: Buf::aligned(self.layout.page_size as usize),
                used: HEADER_BYTES,
                first: 0,
                since,
            }
        })
    }

    /// Copies a record to `offset`, which is where the stream stands. Its last page stays open.
    fn write_record(&self, stream: &mut Stream, draft: &Draft<'_>, offset: u64) {
        let mut encoded = std::mem::take(&mut stream.scratch);
        draft.encode(self.image, self.place(self.serial(stream), offset), &mut encoded);
        let mut rest = &encoded[..];
        let mut starts = true;
        stream.in_group = true;
        loop {
            let page = self.open_page(stream);
            if draft.meta.kind == Kind::Summary {
                page.first = TRAILER;
            } else if std::mem::take(&mut starts) && page.first == 0 {
                page.first = page.used as u16;
            }
            let (piece, later) = rest.split_at(rest.len().min(page.bytes.len() - page.used));
            let end = page.used + piece.len();
            let padded = end.next_multiple_of(ALIGN);
            page.bytes[page.used..end].copy_from_slice(piece);
            page.bytes[end..padded].fill(0);
            page.used = padded;
            if later.is_empty() {
                if draft.ends_group {
                    stream.boundary = stream.position + padded as u64;
                    stream.in_group = false;
                }
                break;
            }
            rest = later;
            self.seal(stream);
        }
        stream.scratch = encoded;
    }

    fn write_summary(&self, stream: &mut Stream) {
        self.seal(stream);
        let summary = Summary {
            previous: stream.last_summary,
            state: self.state(),
            entries: std::mem::replace(&mut stream.entries, Entries::new(&self.layout)).bytes,
        }
        .encode();
        let draft = Draft {
            meta: Meta::new(Kind::Summary, Version::default()),
            key: &[],
            value: &summary,
            ends_group: !stream.in_group,
        };
        stream.last_summary = stream.page;
        let offset = u64::from(stream.page) * self.layout.page_bytes() + HEADER_BYTES as u64;
        self.write_record(stream, &draft, offset);
        self.seal(stream);
        stream.pages_since_summary = 0;
    }

    /// Pads a segment whose last summary has been written.
    fn close_segment(&self, stream: &mut Stream) {
        while stream.page < self.layout.segment_pages() {
            self.open_page(stream).first = TRAILER;
            self.seal(stream);
        }
        if let Some(segment) = stream.segment.take() {
            let mut space = self.space.borrow_mut();
            space.set_status(segment, Status::Closed);
            space.get_mut(segment).end_page = stream.page;
        }
    }

    /// Finishes the open page, if there is one, and queues it for the device.
    pub(super) fn seal(&self, stream: &mut Stream) {
        let Some(OpenPage { mut bytes, used, first, .. }) = stream.open.take() else { return };
        let Some(segment) = stream.segment else { return };
        let stamp = self.stamp.get() + 1;
        let confirmed = self.committed(stream.id);
        self.stamp.set(stamp);
        stream.entries.end_page(stamp);
        bytes[used..].fill(0);
        let header = Header {
            checksum: 0.into(),
            first: first.into(),
            used: (used as u16).into(),
            serial: self.serial(stream).0.into(),
            last_summary: stream.last_summary.into(),
            stamp: stamp.into(),
            committed: confirmed.into(),
            watermark: self.watermark().0.into(),
        };
        header.seal(Salt { image: self.image, segment, page: stream.page }, &mut bytes);
        stream.position += self.layout.page_bytes();
        if !stream.in_group {
            stream.boundary = stream.position;
        }
        stream.sealed.push_back(Sealed {
            segment,
            page: stream.page,
            bytes,
            marks: Marks { committed: stream.boundary, confirmed },
        });
        stream.page += 1;
        stream.pages_since_summary += 1;
        self.count(|totals| totals.pages_written += 1);
        let data_bytes = self.layout.data_page_bytes();
        self.count_written(|written| match first {
            TRAILER => written.summary_bytes += data_bytes,
            _ => written.padding_bytes += data_bytes.saturating_sub(used as u64),
        });
    }
}
