//! Reading a segment page by page, for where no summary can be used.
//!
//! Records are found only by following lengths from a checked page header, so a value that looks like a
//! header or a record is never taken for one.

use std::ops::Range;

use super::Log;
use super::address::{ALIGN, SegmentId};
use super::page::{HEADER_BYTES, Header, Salt, Serial, TRAILER};
use super::record::{Draft, MIN_ROOM};
use crate::error::Result;

const PAGES_PER_READ: u32 = 256;

/// A page that passed its checksum.
pub(super) struct Page<'a> {
    pub(super) header: Header,
    pub(super) bytes: &'a [u8],
    /// The byte in which a bit had to be flipped for that.
    pub(super) corrected: Option<usize>,
}

impl Log {
    /// Shows `visit` each page of `pages` in order, `None` for a bad one, until it returns false.
    pub(super) async fn visit_pages(
        &self,
        segment: SegmentId,
        pages: Range<u32>,
        mut visit: impl FnMut(u32, Option<Page<'_>>) -> bool,
    ) -> Result<()> {
        let size = self.layout.page_bytes();
        for first in pages.clone().step_by(PAGES_PER_READ as usize) {
            let end = pages.end.min(first + PAGES_PER_READ);
            let mut span =
                self.read_span(segment, u64::from(first) * size..u64::from(end) * size, &mut 0).await?;
            for (page, bytes) in (first..).zip(span.bytes.chunks_mut(size as usize)) {
                let header = Header::verify_or_correct(Salt { image: self.image, segment, page }, bytes);
                if !visit(page, header.map(|(header, corrected)| Page { header, bytes, corrected })) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    pub(super) async fn read_header(&self, segment: SegmentId, page: u32) -> Result<Option<Header>> {
        let mut header = None;
        self.visit_pages(segment, page..page + 1, |_, page| {
            header = page.map(|page| page.header);
            true
        })
        .await?;
        Ok(header)
    }

    /// Counts the pages in use that fail their checksum, and says whether a copy of the superblock does
    /// and whether records of unknown keys are gone.
    pub(crate) async fn verify_pages(&self) -> Result<crate::Report> {
        let size = self.layout.page_bytes();
        let mut report = crate::Report {
            superblock_damaged: self.media.superblock.damaged,
            records_lost: self.lost_until.get().is_some(),
            ..Default::default()
        };
        for segment in self.layout.all_segments() {
            if !self.space().get(segment).in_use() {
                continue;
            }
            let serial = self.space().get(segment).serial;
            let end = self.space().get(segment).end_page;
            let dead_ranges = self.dead_ranges(segment, serial);
            for first in (0..end).step_by(PAGES_PER_READ as usize) {
                let after = end.min(first + PAGES_PER_READ);
                let span =
                    self.read_span(segment, u64::from(first) * size..u64::from(after) * size, &mut 0).await?;
                for (page, bytes) in (first..).zip(span.bytes.chunks(size as usize)) {
                    if dead_ranges.covers(u64::from(page) * size) {
                        continue;
                    }
                    let whole = Header::verify(Salt { image: self.image, segment, page }, bytes)
                        .is_some_and(|header| header.serial() == serial);
                    report.pages_checked += 1;
                    report.damaged_pages += u64::from(!whole);
                }
            }
        }
        // An unreadable page that is not in use can stop a mount too.
        report.damaged_pages = report.damaged_pages.max(self.unreadable.borrow().len() as u64);
        Ok(report)
    }

    pub(super) fn dead_ranges(&self, segment: SegmentId, serial: Serial) -> DeadRanges {
        let body = self.media.superblock.body.borrow();
        let own = body
            .dead_ranges
            .iter()
            .filter(|dead_range| dead_range.segment == segment && dead_range.serial == serial);
        DeadRanges(own.map(|dead_range| dead_range.from..dead_range.to).collect())
    }
}

/// The byte ranges of one segment that do not count.
pub(super) struct DeadRanges(Vec<Range<u64>>);

impl DeadRanges {
    pub(super) fn covers(&self, offset: u64) -> bool {
        self.0.iter().any(|dead_range| dead_range.contains(&offset))
    }
}

/// A whole record that a [`Splitter`] found.
pub(super) struct Found<'a> {
    pub(super) draft: Draft<'a>,
    /// As it is stored, with its checksum, which has not been checked.
    pub(super) encoded: &'a [u8],
    /// Its first byte and the byte after its padding, as offsets in the segment.
    pub(super) bytes: Range<u64>,
    /// The stamp of the page on which it starts.
    pub(super) stamp: u64,
    /// Whether nothing follows it in its last page.
    pub(super) ends_page: bool,
}

struct Partial {
    offset: u64,
    stamp: u64,
    len: usize,
    bytes: Vec<u8>,
}

/// Cuts consecutive pages into records.
#[derive(Default)]
pub(super) struct Splitter {
    /// A record that goes on in the next page.
    partial: Option<Partial>,
}

impl Splitter {
    /// Drops a record whose next page is missing.
    pub(super) fn interrupt(&mut self) {
        self.partial = None;
    }

    /// Whether the last page ended in the middle of a record.
    pub(super) fn is_within_record(&self) -> bool {
        self.partial.is_some()
    }

    /// How much of that record is still to come.
    pub(super) fn missing_bytes(&self) -> usize {
        self.partial.as_ref().map_or(0, |partial| partial.len - partial.bytes.len())
    }

    /// Takes page `number`. A trailer page is parsed only if it starts or continues a summary. False if
    /// something else stands where a record should.
    pub(super) fn feed(&mut self, number: u32, page: &Page<'_>, mut found: impl FnMut(Found<'_>)) -> bool {
        let base = u64::from(number) * page.bytes.len() as u64;
        let used = usize::from(page.header.used.get());
        let mut emit = |bytes: &[u8], offset, stamp, end: usize| {
            let end = end.next_multiple_of(ALIGN);
            if let Some(draft) = Draft::parse(bytes) {
                found(Found {
                    draft,
                    encoded: bytes,
                    bytes: offset..base + end as u64,
                    stamp,
                    ends_page: end >= used,
                });
            }
        };
        if let Some(mut partial) = self.partial.take() {
            let end = used.min(HEADER_BYTES + partial.len - partial.bytes.len());
            partial.bytes.extend_from_slice(&page.bytes[HEADER_BYTES..end]);
            if partial.bytes.len() < partial.len {
                self.partial = Some(partial);
                return true;
            }
            emit(&partial.bytes, partial.offset, partial.stamp, end);
        }
        let mut at = match page.header.first.get() {
            TRAILER if page.header.last_summary == number => HEADER_BYTES,
            first if usize::from(first) >= HEADER_BYTES && usize::from(first).is_multiple_of(ALIGN) => {
                usize::from(first)
            }
            _ => return true,
        };
        let stamp = page.header.stamp.get();
        while let Some(rest) = page.bytes.get(at..used).filter(|rest| rest.len() >= MIN_ROOM) {
            let Some(len) = Draft::claimed_len(rest) else { return false };
            if at + len > used {
                self.partial = Some(Partial {
                    offset: base + at as u64,
                    stamp,
                    len,
                    bytes: page.bytes[at..used].to_vec(),
                });
                return true;
            }
            emit(&page.bytes[at..at + len], base + at as u64, stamp, at + len);
            at = (at + len).next_multiple_of(ALIGN);
        }
        true
    }
}
