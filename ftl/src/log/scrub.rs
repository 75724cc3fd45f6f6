//! The log's part of a scrub: verifying a few pages of a log that is in use, and listing the records that are damaged.
//!
//! Invariant: only pages that are durable are judged, and only while their segment is in use under the same serial.
//! GC is held off for one read at a time.

use std::ops::Range;

use semel_nvme_emu::DeviceError;

use super::address::{Loc, SegmentId};
use super::page::{Header, Salt, Serial};
use super::record::{Key, Meta};
use super::scan::{Page, Splitter};
use super::summary::Entry;
use super::superblock::Superblock;
use super::{Log, Status};
use crate::error::Result;
use crate::{Error, ScrubCursor};

/// About how much one step reads.
const STEP_BYTES: u64 = 256 << 10;

/// A segment, from when it is opened until GC frees it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SegmentUse {
    pub(crate) segment: SegmentId,
    serial: Serial,
}

/// Consecutive durable pages of a segment.
pub(crate) struct Pages {
    segment: SegmentId,
    serial: Serial,
    numbers: Range<u32>,
}

impl Pages {
    /// One past the last.
    pub(crate) fn end(&self) -> u32 {
        self.numbers.end
    }
}

/// A record whose value is damaged. Only the index knows whether it is still needed.
pub(crate) struct Suspect {
    pub(crate) loc: Loc,
    pub(crate) meta: Meta,
    pub(crate) key: Key,
}

/// What some pages have turned out to hold.
#[derive(Default)]
pub(crate) struct Verdict {
    pub(crate) bytes: u64,
    pub(crate) bad_pages: Vec<u32>,
    /// Those of the bad pages whose records no summary lists.
    pub(crate) hidden_pages: u64,
    pub(crate) suspects: Vec<Suspect>,
    /// Whether the host cannot read a page, or the segment's records cannot all be listed.
    pub(crate) would_stop_gc: bool,
}

fn is_host_error(error: &Error) -> bool {
    matches!(error, Error::Device(DeviceError::Host(_)))
}

impl Log {
    /// Moves `cursor` past the next pages that are in use, and returns those. `None` at the end of the pass.
    pub(crate) fn next_to_scrub(&self, cursor: &mut ScrubCursor) -> Option<Pages> {
        if !self.knows(cursor) {
            let start = ScrubCursor::new(cursor.seed);
            *cursor = ScrubCursor { segments: self.layout.segments, layer: cursor.layer, ..start };
        }
        while cursor.done < cursor.segments {
            if let Some(pages) = self.pages_from(self.segment_at(cursor), cursor.page) {
                cursor.page = pages.end();
                return Some(pages);
            }
            cursor.leave_segment();
        }
        None
    }

    /// If `cursor` is at the end of a segment in which it has met damage, moves it on and returns that segment.
    pub(crate) fn damaged_segment_behind(&self, cursor: &mut ScrubCursor) -> Option<SegmentUse> {
        if !cursor.has_met_damage || !self.knows(cursor) {
            return None;
        }
        let damaged = self.segment_at(cursor);
        if self.pages_from(damaged, cursor.page).is_some() {
            return None;
        }
        cursor.leave_segment();
        self.has(damaged).then_some(damaged)
    }

    /// Whether `cursor` has taken a step, and on a log of which this one has every segment.
    fn knows(&self, cursor: &ScrubCursor) -> bool {
        (1..=self.layout.segments).contains(&cursor.segments)
    }

    fn segment_at(&self, cursor: &ScrubCursor) -> SegmentUse {
        let segment = SegmentId((cursor.seed % cursor.segments + cursor.done) % cursor.segments);
        SegmentUse { segment, serial: self.space().get(segment).serial }
    }

    /// Whether the segment is still in that use.
    pub(crate) fn has(&self, SegmentUse { segment, serial }: SegmentUse) -> bool {
        self.space().holds(segment, serial)
    }

    /// A step's worth of a segment's durable pages, unless it has none from `first` on.
    pub(crate) fn pages_from(&self, found: SegmentUse, first: u32) -> Option<Pages> {
        let step = (STEP_BYTES / self.layout.page_bytes()) as u32;
        let numbers = first..self.durable_pages(found.segment).min(first + step);
        let is_there = self.has(found) && !numbers.is_empty();
        is_there.then_some(Pages { segment: found.segment, serial: found.serial, numbers })
    }

    /// Fills a segment with summaries if it is open, and has a later page confirm it, so that GC may take it.
    pub(crate) async fn make_collectable(&self, found: SegmentUse) -> Result<()> {
        let stream = found.serial.stream();
        let is_open = || self.has(found) && self.space().get(found.segment).status == Status::Open;
        while is_open() {
            self.writable()?;
            let position = self.summarize(stream)?;
            if self.backlog(stream) >= STEP_BYTES {
                self.commit(stream, position).await?;
            }
        }
        self.writable()?;
        self.confirm_closed_segments().await.map(drop)
    }

    /// The share of a pass that lies behind `cursor`.
    pub(crate) fn scrub_progress(&self, cursor: &ScrubCursor) -> f64 {
        let within = f64::from(cursor.page) / f64::from(self.layout.segment_pages());
        (f64::from(cursor.done) + within) / f64::from(cursor.segments)
    }

    /// How many of a segment's pages count, and are on the device for good.
    fn durable_pages(&self, id: SegmentId) -> u32 {
        let space = self.space();
        let segment = space.get(id);
        let end = match segment.status {
            Status::Open => self.layout.segment_pages(),
            Status::Closed => segment.end_page,
            Status::Unreserved | Status::Free | Status::Released => return 0,
        };
        let bytes = self.committed(segment.serial.stream()).saturating_sub(self.position(segment.serial, 0));
        bytes.div_ceil(self.layout.page_bytes()).min(end.into()) as u32
    }

    /// Reads `pages` from the device, past the cache. Nothing is found in a segment that GC frees meanwhile.
    pub(crate) async fn scrub_pages(&self, pages: &Pages) -> Result<Verdict> {
        let mut verdict = Verdict::default();
        let mut splitter = Splitter::default();
        self.verify(pages, &mut splitter, &mut verdict).await?;
        verdict.bytes = pages.numbers.len() as u64 * self.layout.page_bytes();
        self.finish_record(pages, &mut splitter, &mut verdict).await?;
        if !verdict.bad_pages.is_empty() {
            self.list_damaged_records(pages, &mut verdict).await?;
        }
        Ok(if self.is_still_there(pages) { verdict } else { Verdict::default() })
    }

    fn is_still_there(&self, pages: &Pages) -> bool {
        self.space().holds(pages.segment, pages.serial)
    }

    /// The bytes of `pages`, with zeros for each that the host cannot read.
    async fn read_or_zeros(&self, pages: &Pages, verdict: &mut Verdict) -> Result<Vec<u8>> {
        let size = self.layout.page_bytes();
        let read = async |numbers: Range<u32>| {
            let _pin = self.pin();
            let range = u64::from(numbers.start) * size..u64::from(numbers.end) * size;
            if !self.is_still_there(pages) {
                return Ok(None);
            }
            match self.read_span(pages.segment, range, &mut 0).await {
                Err(error) if is_host_error(&error) => Ok(None),
                outcome => outcome.map(|span| Some(span.bytes)),
            }
        };
        if let Some(bytes) = read(pages.numbers.clone()).await? {
            return Ok(bytes.into());
        }
        let mut bytes = vec![0; pages.numbers.len() * size as usize];
        for (number, page) in pages.numbers.clone().zip(bytes.chunks_mut(size as usize)) {
            match read(number..number + 1).await? {
                Some(found) => page.copy_from_slice(&found),
                None => verdict.would_stop_gc = true,
            }
        }
        Ok(bytes)
    }

    /// Notes the pages that fail their checksum, and in the others the records that GC has copied in a damaged state.
    async fn verify(&self, pages: &Pages, splitter: &mut Splitter, verdict: &mut Verdict) -> Result<()> {
        let Pages { segment, serial, .. } = *pages;
        let size = self.layout.page_bytes();
        let all = self.read_or_zeros(pages, verdict).await?;
        let dead_ranges = self.dead_ranges(segment, serial);
        for (number, bytes) in pages.numbers.clone().zip(all.chunks(size as usize)) {
            if dead_ranges.covers(u64::from(number) * size) {
                splitter.interrupt();
                continue;
            }
            let header = Header::verify(Salt { image: self.image, segment, page: number }, bytes);
            let Some(header) = header.filter(|header| header.serial() == serial) else {
                verdict.bad_pages.push(number);
                splitter.interrupt();
                continue;
            };
            splitter.feed(number, &Page { header, bytes, corrected: None }, |found| {
                if found.draft.meta.damaged {
                    let loc = self.layout.loc(segment, found.bytes.start);
                    verdict.suspects.push(Suspect {
                        loc,
                        meta: found.draft.meta,
                        key: found.draft.key.into(),
                    });
                }
            });
        }
        Ok(())
    }

    /// Follows a record that runs on past `pages` to its end. The pages that this takes are the next step's to judge.
    async fn finish_record(
        &self,
        pages: &Pages,
        splitter: &mut Splitter,
        verdict: &mut Verdict,
    ) -> Result<()> {
        let first = pages.numbers.end;
        let last = first + splitter.missing_bytes().div_ceil(self.layout.payload()) as u32;
        let numbers = first..last.min(self.durable_pages(pages.segment));
        if numbers.is_empty() {
            return Ok(());
        }
        let mut beyond = Verdict::default();
        self.verify(&Pages { numbers, ..*pages }, splitter, &mut beyond).await?;
        let start = self.layout.loc(pages.segment, u64::from(first) * self.layout.page_bytes());
        verdict.suspects.extend(beyond.suspects.into_iter().filter(|suspect| suspect.loc < start));
        Ok(())
    }

    /// The pages of its segment that a record lies on.
    fn pages_of(&self, entry: &Entry<'_>) -> Range<u32> {
        let size = self.layout.page_bytes();
        let start = self.layout.split(entry.loc).1;
        (start / size) as u32..self.layout.end_of(start, entry.len()).div_ceil(size) as u32
    }

    /// Asks the segment's summaries what the bad pages held, and notes the records that fail their own checksums.
    async fn list_damaged_records(&self, pages: &Pages, verdict: &mut Verdict) -> Result<()> {
        let mut unlisted = verdict.bad_pages.clone();
        let mut iter = self.iter_segment(pages.segment);
        let is_incomplete = loop {
            let _pin = self.pin();
            if !self.is_still_there(pages) {
                return Ok(());
            }
            let listing = match iter.next().await {
                Ok(Some(listing)) => listing,
                Ok(None) => break iter.lost.is_some(),
                Err(error) if is_host_error(&error) => break true,
                Err(error) => return Err(error),
            };
            for entry in listing.entries() {
                let own = self.pages_of(&entry);
                if !verdict.bad_pages.iter().any(|page| own.contains(page)) {
                    continue;
                }
                unlisted.retain(|page| !own.contains(page));
                if self.is_damaged(entry).await? {
                    verdict.suspects.push(Suspect {
                        loc: entry.loc,
                        meta: entry.meta,
                        key: entry.key.into(),
                    });
                }
            }
        };
        if is_incomplete {
            verdict.would_stop_gc = true;
            verdict.hidden_pages = unlisted.len() as u64;
        }
        Ok(())
    }

    async fn is_damaged(&self, entry: Entry<'_>) -> Result<bool> {
        match self.fetch(&[entry]).await {
            Ok(records) => Ok(records.iter().any(|record| record.meta.damaged)),
            Err(error) if is_host_error(&error) => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// Writes the superblock again if a copy of it is damaged, and says whether it did.
    pub(crate) async fn scrub_superblock(&self) -> Result<bool> {
        let superblock = &self.media.superblock;
        let read = async || Superblock::read(superblock.device().clone()).await;
        if self.writable().is_err() || read().await.is_ok_and(|found| !found.damaged) {
            return Ok(false);
        }
        let rewrite = async {
            // What was seen a moment ago may have been an update under way.
            match read().await {
                Ok(found) if !found.damaged => return Ok(false),
                Ok(found) => superblock.write_last_where(&found),
                Err(_) => {}
            }
            superblock.write().await.map(|()| true)
        };
        self.update(rewrite).await
    }
}
