//! Group commit: the one task that hands sealed pages to the device and flushes them.
//!
//! A full page goes out at once. A partly filled one goes when the stream's earlier writes and the last
//! flush are done, so it gathers records for exactly as long as the device is busy.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use semel_nvme_emu::runtime::Sleep;
use semel_nvme_emu::{Buf, DeviceError, Io, PageAddr};
use smallvec::SmallVec;

use super::stream::{Marks, Sealed, Stream};
use super::{Log, StreamId};
use crate::error::Result;
use crate::{Error, PlantedBug};

/// A log that has been idle this long summarizes its tail.
const IDLE: Duration = Duration::from_millis(20);
/// The most pages handed to the device in one go.
const ROUND_PAGES: usize = 256;

/// Pages that were submitted together.
struct Round {
    writes: Vec<Io<()>>,
    pages: usize,
}

/// A stream's writes in flight.
#[derive(Default)]
struct Pipeline {
    rounds: VecDeque<Round>,
    /// How many of the stream's sealed pages those cover.
    submitted: usize,
    written: Marks,
    pack_timer: Option<Sleep>,
}

struct Writer<'a> {
    log: &'a Log,
    pipelines: [Pipeline; 2],
    flush: Option<Flush>,
    idle_timer: Option<IdleTimer>,
}

struct Flush {
    io: Io<()>,
    /// What holds for each stream once it has ended.
    marks: [Marks; 2],
}

struct IdleTimer {
    sleep: Sleep,
    /// The log's stamp when it was set.
    stamp: u64,
}

impl Log {
    /// Runs until the device fails.
    pub(crate) async fn run_writer(&self) {
        let mut writer = Writer { log: self, pipelines: Default::default(), flush: None, idle_timer: None };
        loop {
            let failure = poll_fn(|cx| writer.step(cx).err().map_or(Poll::Pending, Poll::Ready)).await;
            if let Err(error) = writer.retry(failure).await {
                return self.halt(&error);
            }
        }
    }
}

enum Failure {
    Write { stream: StreamId, error: DeviceError },
    Flush { error: DeviceError },
}

impl Writer<'_> {
    fn step(&mut self, cx: &mut Context<'_>) -> std::result::Result<(), Failure> {
        let log = self.log;
        if log.halted.borrow().is_some() {
            return Ok(());
        }
        loop {
            for id in StreamId::BOTH {
                self.reap(id, cx)?;
            }
            if let Some(Flush { io, marks }) = &mut self.flush
                && !log.media.is_updating()
                && let Poll::Ready(outcome) = Pin::new(io).poll(cx)
            {
                outcome.map_err(|error| Failure::Flush { error })?;
                let marks = *marks;
                self.flush = None;
                self.publish(marks);
                // Those just woken get a turn to add their next writes to the coming round.
                cx.waker().wake_by_ref();
                return Ok(());
            }
            let mut started = self.summarize_when_idle(cx);
            for id in StreamId::BOTH {
                started |= self.submit(id, cx);
            }
            if !(self.start_flush() || started) {
                log.writer.set(Some(cx.waker().clone()));
                return Ok(());
            }
        }
    }

    fn reap(&mut self, id: StreamId, cx: &mut Context<'_>) -> std::result::Result<(), Failure> {
        while let Some(round) = self.pipelines[id as usize].rounds.front_mut() {
            while let Some(write) = round.writes.last_mut() {
                let Poll::Ready(outcome) = Pin::new(write).poll(cx) else { return Ok(()) };
                round.writes.pop();
                outcome.map_err(|error| Failure::Write { stream: id, error })?;
            }
            self.retire_round(id);
        }
        Ok(())
    }

    fn retire_round(&mut self, id: StreamId) {
        let pipeline = &mut self.pipelines[id as usize];
        let pages = pipeline.rounds.pop_front().map_or(0, |round| round.pages);
        pipeline.submitted -= pages;
        for page in self.log.streams[id as usize].borrow_mut().sealed.drain(..pages) {
            pipeline.written = page.marks;
        }
        self.log.progress.notify();
    }

    fn publish(&self, marks: [Marks; 2]) {
        for (index, marks) in marks.into_iter().enumerate() {
            let committed = &self.log.committed[index];
            let confirmed = &self.log.confirmed[index];
            committed.set(committed.get().max(marks.committed));
            confirmed.set(confirmed.get().max(marks.confirmed));
        }
        self.log.check_serials();
        self.log.commits.notify();
        self.log.progress.notify();
    }

    fn start_flush(&mut self) -> bool {
        let log = self.log;
        let worthwhile = |id: StreamId| {
            let committed = log.committed(id);
            self.pipelines[id as usize].written.committed > committed
                && log.streams[id as usize].borrow().wanted > committed
        };
        if self.flush.is_some() || !StreamId::BOTH.into_iter().any(worthwhile) {
            return false;
        }
        let marks = [self.pipelines[0].written, self.pipelines[1].written];
        if log.planted(PlantedBug::AckBeforeFlush) {
            self.publish(marks);
        }
        let skips = log.planted(PlantedBug::SkipFlush);
        let io = if skips { Io::ready(Ok(Buf::default())).done() } else { log.media.device().flush() };
        self.flush = Some(Flush { io, marks });
        true
    }

    fn is_time_to_seal(&mut self, id: StreamId, stream: &Stream, cx: &mut Context<'_>) -> bool {
        let pipeline = &mut self.pipelines[id as usize];
        let delay = self.log.options.pack_delay;
        pipeline.pack_timer = None;
        let Some(page) = &stream.open else { return false };
        if stream.wanted <= stream.position {
            return false;
        }
        if delay.is_zero() || id == StreamId::Moved {
            return pipeline.rounds.is_empty() && self.flush.is_none();
        }
        let timer = pipeline.pack_timer.insert(self.log.handle.sleep_until(page.since + delay));
        Pin::new(timer).poll(cx).is_ready()
    }

    /// Hands the device what is ready, as one write for each chunk.
    fn submit(&mut self, id: StreamId, cx: &mut Context<'_>) -> bool {
        let log = self.log;
        let stream = &mut *log.streams[id as usize].borrow_mut();
        if self.is_time_to_seal(id, stream, cx) {
            log.seal(stream);
        }
        let pipeline = &mut self.pipelines[id as usize];
        let end = stream.sealed.len().min(pipeline.submitted + ROUND_PAGES);
        if end == pipeline.submitted {
            return false;
        }
        let mut groups: Vec<(PageAddr, SmallVec<[&[u8]; 4]>)> = Vec::new();
        for page in stream.sealed.range(pipeline.submitted..end) {
            let at = log.media.address(page.segment, page.page);
            match groups.iter_mut().rev().find(|(first, _)| first.chunk == at.chunk) {
                Some((_, pages)) => pages.push(&page.bytes),
                None => groups.push((at, smallvec::smallvec![&page.bytes[..]])),
            }
        }
        let size = log.layout.page_size as usize;
        let mut writes = Vec::with_capacity(groups.len());
        log.attribute_to_gc(id == StreamId::Moved);
        for (at, pages) in groups {
            let mut data = Buf::aligned(pages.len() * size);
            for (to, from) in data.chunks_mut(size).zip(pages) {
                to.copy_from_slice(from);
            }
            writes.push(log.media.device().append(at, data));
        }
        log.attribute_to_gc(false);
        pipeline.rounds.push_back(Round { writes, pages: end - pipeline.submitted });
        pipeline.submitted = end;
        true
    }

    fn summarize_when_idle(&mut self, cx: &mut Context<'_>) -> bool {
        let log = self.log;
        while StreamId::BOTH.into_iter().any(|id| log.has_unsummarized(id)) {
            let timer = self.idle_timer.get_or_insert_with(|| IdleTimer {
                sleep: log.handle.sleep(IDLE + log.options.pack_delay),
                stamp: log.stamp.get(),
            });
            if Pin::new(&mut timer.sleep).poll(cx).is_pending() {
                return false;
            }
            let idle =
                timer.stamp == log.stamp.get() && log.tail(StreamId::Fresh) <= log.committed(StreamId::Fresh);
            self.idle_timer = None;
            if idle {
                return log.summarize_tails().is_ok();
            }
        }
        self.idle_timer = None;
        false
    }

    /// Gets past a bad chunk or a full host by writing again, page by page, whatever was in flight.
    async fn retry(&mut self, failure: Failure) -> Result<()> {
        let log = self.log;
        match failure {
            Failure::Write { stream, error } if can_write_again(&error) => self.write_again(stream).await?,
            Failure::Write { error, .. } | Failure::Flush { error } => return Err(Error::Device(error)),
        }
        log.end_stall();
        Ok(())
    }

    async fn write_again(&mut self, id: StreamId) -> Result<()> {
        let log = self.log;
        let pipeline = &mut self.pipelines[id as usize];
        for write in pipeline.rounds.iter_mut().flat_map(|round| round.writes.drain(..)) {
            match write.await {
                Ok(()) | Err(DeviceError::TooManyActive(_)) => {}
                Err(error) if can_write_again(&error) => {}
                Err(other) => return Err(other.into()),
            }
        }
        for index in 0..pipeline.submitted {
            let copy = |page: &Sealed| (page.segment, page.page, page.bytes.to_vec());
            let (segment, page, bytes) = copy(&log.streams[id as usize].borrow().sealed[index]);
            log.outlast_full_host(async || log.media.write_or_replace(segment, page, &bytes).await).await?;
        }
        while !self.pipelines[id as usize].rounds.is_empty() {
            self.retire_round(id);
        }
        Ok(())
    }
}

/// Whether a write failed for a cause that can be got past, or only because an earlier one to its chunk failed.
fn can_write_again(error: &DeviceError) -> bool {
    matches!(error, DeviceError::BadChunk(_) | DeviceError::HostFull | DeviceError::OutOfOrder { .. })
}
