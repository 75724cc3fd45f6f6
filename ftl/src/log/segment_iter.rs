//! Listing a segment's records, newest stretch first: by its chain of summaries where that holds, and by
//! its pages where it does not.

use super::Log;
use super::address::SegmentId;
use super::page::{HEADER_BYTES, Header, NO_PAGE, Serial, TRAILER};
use super::record::{Draft, Kind};
use super::scan::{DeadRanges, Found, Splitter};
use super::summary::{Entries, Listing, State, Summary};
use crate::Timestamp;
use crate::error::Result;

enum Step {
    /// Records in memory, which follow the summary on this page.
    Pending {
        entries: Vec<u8>,
        summary: u32,
    },
    /// Whatever lies before this page.
    Before(u32),
    /// The summary on this page.
    Summary(u32),
    Done,
}

pub(crate) struct SegmentIter<'a> {
    log: &'a Log,
    segment: SegmentId,
    serial: Serial,
    dead_ranges: DeadRanges,
    step: Step,
    /// The state in the last summary read.
    pub(super) state: Option<State>,
    /// A page that no summary covers is damaged. Its records were no later than this.
    pub(crate) lost: Option<Timestamp>,
}

impl Log {
    pub(crate) fn iter_segment(&self, segment: SegmentId) -> SegmentIter<'_> {
        let serial = self.space().get(segment).serial;
        let end_page = self.space().get(segment).end_page;
        let stream = self.streams[serial.stream() as usize].borrow();
        let step = if stream.segment == Some(segment) {
            Step::Pending { entries: stream.entries.bytes.clone(), summary: stream.last_summary }
        } else {
            Step::Before(end_page)
        };
        SegmentIter { step, ..self.iter_segment_before(segment, serial, 0) }
    }

    pub(super) fn iter_segment_before(
        &self,
        segment: SegmentId,
        serial: Serial,
        end_page: u32,
    ) -> SegmentIter<'_> {
        SegmentIter {
            log: self,
            segment,
            serial,
            dead_ranges: self.dead_ranges(segment, serial),
            step: Step::Before(end_page),
            state: None,
            lost: None,
        }
    }
}

impl SegmentIter<'_> {
    pub(crate) async fn next(&mut self) -> Result<Option<Listing>> {
        loop {
            let bytes = match std::mem::replace(&mut self.step, Step::Done) {
                Step::Done | Step::Summary(NO_PAGE) => return Ok(None),
                Step::Pending { entries, summary } => {
                    self.step = Step::Summary(summary);
                    entries
                }
                Step::Before(end) => {
                    let (entries, summary) = self.unsummarized(end).await?;
                    self.step = Step::Summary(summary);
                    entries.bytes
                }
                Step::Summary(page) => match self.read_summary(page).await? {
                    Some(summary) => {
                        self.step = Step::Summary(summary.previous);
                        self.state = Some(summary.state);
                        summary.entries
                    }
                    None => {
                        self.step = Step::Before(page);
                        continue;
                    }
                },
            };
            return Ok(Some(Listing {
                layout: *self.log.layout,
                segment: self.segment,
                stream: self.serial.stream(),
                bytes,
            }));
        }
    }

    fn is_dead(&self, page: u32) -> bool {
        self.dead_ranges.covers(u64::from(page) * self.log.layout.page_bytes())
    }

    async fn read_summary(&self, page: u32) -> Result<Option<Summary>> {
        let log = self.log;
        let size = self.log.layout.page_bytes();
        let start = u64::from(page) * size;
        let offset = u64::from(page) * size + HEADER_BYTES as u64;
        let mut span = log.read_span(self.segment, start..start + size, &mut 0).await?;
        let Some(len) = Draft::claimed_len(&span.bytes[HEADER_BYTES..]) else { return Ok(None) };
        let end = log.layout.end_of(offset, len).min(log.layout.segment_bytes());
        if end > start + size {
            let rest = log.read_span(self.segment, start + size..end, &mut 0).await?;
            span.bytes = [&span.bytes[..], &rest.bytes].concat().into();
        }
        let bytes = span.record(offset, len, size).unwrap_or_default();
        let Some(draft) = Draft::verify(log.image, log.place(self.serial, offset), &bytes) else {
            return Ok(None);
        };
        if draft.meta.kind != Kind::Summary {
            return Ok(None);
        }
        // A summary can only name an earlier one, so the chain cannot loop.
        Ok(Summary::decode(draft.value)
            .filter(|summary| summary.previous < page || summary.previous == NO_PAGE))
    }

    /// The last page before `end` that is whole and counts, and its header.
    async fn last_whole_page(&self, end: u32) -> Result<Option<(u32, Header)>> {
        for page in (0..end).rev().filter(|&page| !self.is_dead(page)) {
            if let Some(header) = self.log.read_header(self.segment, page).await?
                && header.serial() == self.serial
            {
                return Ok(Some((page, header)));
            }
        }
        Ok(None)
    }

    /// The records between the last summary before page `end` and that page, and where the summary starts.
    pub(super) async fn unsummarized(&mut self, end: u32) -> Result<(Entries, u32)> {
        let log = self.log;
        let serial = self.serial;
        let top = self.last_whole_page(end).await?;
        let summary = match top {
            Some((page, header)) if header.last_summary.get() <= page => header.last_summary.get(),
            _ => NO_PAGE,
        };
        let first = match top {
            Some((page, header)) if header.first == TRAILER => page + 1,
            _ if summary == NO_PAGE => 0,
            _ => summary,
        };
        let mut entries = Entries::new(&log.layout);
        let mut splitter = Splitter::default();
        let mut lost = false;
        let mut stamp = 0;
        // A segment's last page is never data.
        let pages = first..end.min(log.layout.segment_pages() - 1);
        let mut add = |found: Found<'_>| {
            if found.draft.meta.kind == Kind::Summary || self.dead_ranges.covers(found.bytes.start) {
                return;
            }
            if found.stamp != stamp {
                entries.end_page(stamp);
                stamp = found.stamp;
            }
            entries.push(found.bytes.start, &found.draft.meta, found.draft.key, found.draft.value.len());
        };
        log.visit_pages(self.segment, pages, |number, page| {
            if self.is_dead(number) {
                splitter.interrupt();
            } else if let Some(page) = page
                && page.header.serial() == serial
            {
                splitter.feed(number, &page, &mut add);
            } else {
                lost |= number != summary;
                splitter.interrupt();
            }
            // A record that a dead range cut short does not go on in the next page.
            if self.dead_ranges.covers(u64::from(number + 1) * log.layout.page_bytes() - 1) {
                splitter.interrupt();
            }
            true
        })
        .await?;
        entries.end_page(stamp);
        if lost {
            let bound = self.state.as_ref().map_or(Timestamp::LATEST, |state| state.horizon);
            self.lost = self.lost.max(Some(bound));
        }
        Ok((entries, summary))
    }
}
