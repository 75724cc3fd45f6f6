//! One partition on its thread. It takes its letters strictly in turn, so it applies writes in the order of their times, and
//! nothing comes between a validation and its write.
//!
//! A letter that must wait, for room or for the votes of other partitions, holds up those behind it. The earliest letter of
//! all waits for no later one, so there is no deadlock.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use semel_ftl::{Batch, Ftl, Lookup, Timestamp};
use semel_nvme_emu::text::format_size;
use semel_runtime::{Handle, Instant, Signal, Task, yield_now};
use semel_txn::{KeyHash, Refusal};
use tokio::sync::oneshot;

use super::hub::Hub;
use super::letter::{BlindWrites, Letter, Part, Vote};
use crate::blind_writes::LazyValidator;
use crate::local::refresh;
use crate::sync::lock;
use crate::timeline::table_in;
use crate::{Error, Result};

/// While there are writes, the figures and the watermark are brought up to date this often.
const UPKEEP: Duration = Duration::from_millis(20);
/// The watermark trails by at least this, so that a command seldom finds its snapshot gone when its letter arrives.
const LEAST_HISTORY: Duration = Duration::from_millis(20);
const FLUSH_RETRY: Duration = Duration::from_millis(100);
const FULL_WARNING_PAUSE: Duration = Duration::from_secs(60);

pub(super) struct Partition {
    index: usize,
    hub: Arc<Hub>,
    handle: Handle,
    pub(super) ftl: Ftl,
    validator: RefCell<LazyValidator>,
    /// Letters that have been collected, and are yet to be dealt with.
    letters: RefCell<VecDeque<Letter>>,
    /// Whether the first of those, or one that came before them, must wait.
    is_held_up: Cell<bool>,
    /// The times of the first and the last write that no flush has been asked for yet.
    unflushed: Cell<Option<(Timestamp, Timestamp)>>,
    has_news: Cell<bool>,
    written: Signal,
    /// Whether it has failed to write its part of a joint commit. Only a recovery can mend that.
    is_halted: Cell<bool>,
    warned_at: Cell<Option<Instant>>,
}

pub(super) async fn look_up(ftl: &Ftl, key: &[u8], at: Timestamp, with_value: bool) -> Result<Lookup> {
    Ok(if with_value { ftl.lookup(key, at).await } else { ftl.probe(key, at).await }?)
}

impl Partition {
    /// It works for as long as the tasks are kept.
    pub(super) fn start(hub: Arc<Hub>, handle: &Handle, index: usize, ftl: Ftl) -> (Rc<Self>, [Task<()>; 3]) {
        let partition = Rc::new(Self {
            index,
            hub,
            handle: handle.clone(),
            validator: LazyValidator::new(ftl.horizon()).into(),
            ftl,
            letters: RefCell::default(),
            is_held_up: Cell::new(false),
            unflushed: Cell::new(None),
            has_news: Cell::new(false),
            written: Signal::default(),
            is_halted: Cell::new(false),
            warned_at: Cell::new(None),
        });
        partition.publish_stats();
        let tasks = [
            handle.spawn(partition.clone().keep_reading_letters()),
            handle.spawn(partition.clone().keep_flushing()),
            handle.spawn(partition.clone().keep_up()),
        ];
        (partition, tasks)
    }

    /// Deals with the letters that have come, up to the first that must wait. Says whether there were any.
    pub(super) fn read_letters(&self) -> bool {
        if self.is_held_up.get() {
            return false;
        }
        let mut letters = self.letters.take();
        if letters.is_empty() {
            self.hub.order.collect(self.index, &mut letters);
        }
        let has_any = !letters.is_empty();
        while let Some(letter) = letters.pop_front() {
            if let Some(waiting) = self.deal_with_now(letter) {
                letters.push_front(waiting);
                self.is_held_up.set(true);
                self.hub.notices[self.index].bell.wake();
                break;
            }
        }
        self.letters.replace(letters);
        has_any
    }

    async fn keep_reading_letters(self: Rc<Self>) {
        loop {
            poll_fn(|context| {
                self.hub.notices[self.index].bell.register(context.waker());
                if self.is_held_up.get() || self.read_letters() { Poll::Ready(()) } else { Poll::Pending }
            })
            .await;
            if !self.is_held_up.get() {
                yield_now().await;
                continue;
            }
            let first = self.letters.borrow_mut().pop_front();
            if let Some(letter) = first {
                self.deal_with(letter).await;
            }
            self.is_held_up.set(false);
        }
    }

    /// Gives back a letter that must wait.
    fn deal_with_now(&self, letter: Letter) -> Option<Letter> {
        match letter {
            Letter::Read { key, at, with_value, reply } => self.read(key, at, with_value, reply),
            Letter::ReadEach { keys, reply } => self.read_each(keys, reply),
            Letter::Job(job) => {
                self.advance_watermark();
                self.publish_stats();
                self.handle.spawn(job(self.ftl.clone())).detach();
            }
            Letter::Commit(part, reply) => {
                let is_ready = self.is_ready(&part.batch);
                match is_ready
                    .then(|| self.validator.borrow_mut().current().validate(&part.proposal, part.time))
                {
                    None | Some(Err(Refusal::Unsure(_))) => return Some(Letter::Commit(part, reply)),
                    Some(verdict) => {
                        let outcome = verdict.map_err(|_| Error::Conflict).and_then(|()| self.apply(&part));
                        self.conclude(&part, &outcome);
                        drop(reply.send(outcome));
                    }
                }
            }
            Letter::Blind(mut writes) => {
                self.write_while_ready(&mut writes);
                if !writes.left.is_empty() {
                    return Some(Letter::Blind(writes));
                }
                self.hub.order.finish(self.index);
                drop(writes.reply.send(writes.outcomes));
            }
            Letter::Nothing(time) => self.finish(time),
            Letter::Joint(..) => return Some(letter),
        }
        None
    }

    async fn deal_with(&self, letter: Letter) {
        match letter {
            Letter::Commit(mut part, reply) => {
                let outcome = self.prepare(&mut part).await.and_then(|()| self.apply(&part));
                self.conclude(&part, &outcome);
                drop(reply.send(outcome));
            }
            Letter::Joint(part, vote) => self.take_part(*part, vote).await,
            Letter::Blind(mut writes) => {
                while let Some((write, time)) = writes.left.pop_front() {
                    let batch = Batch::from(write);
                    let room = self.wait_for_room(&batch, time).await;
                    writes.outcomes.push(room.and_then(|()| self.write_blindly(&batch, time)));
                    self.note_done(time);
                }
                self.deal_with_now(Letter::Blind(writes));
            }
            other => drop(self.deal_with_now(other)),
        }
    }

    fn read(&self, key: Bytes, at: Timestamp, with_value: bool, reply: oneshot::Sender<Result<Lookup>>) {
        if let Some(found) = with_value.then(|| self.ftl.lookup_cached(&key, at)).flatten() {
            return drop(reply.send(Ok(found)));
        }
        let ftl = self.ftl.clone();
        self.handle
            .spawn(async move { drop(reply.send(look_up(&ftl, &key, at, with_value).await)) })
            .detach();
    }

    fn read_each(&self, keys: Vec<Bytes>, reply: oneshot::Sender<Vec<Result<Lookup>>>) {
        let at = self.hub.time_for(Timestamp::LATEST);
        self.ftl.warm_values(&mut keys.iter().map(|key| &key[..]));
        let mut all = Vec::with_capacity(keys.len());
        all.extend(keys.iter().map_while(|key| self.ftl.lookup_cached(key, at)).map(Ok));
        if all.len() == keys.len() {
            return drop(reply.send(all));
        }
        let ftl = self.ftl.clone();
        let read_the_rest = async move {
            let rest = join_all(keys[all.len()..].iter().map(|key| look_up(&ftl, key, at, true))).await;
            all.extend(rest);
            drop(reply.send(all));
        };
        self.handle.spawn(read_the_rest).detach();
    }

    pub(super) fn is_ready(&self, batch: &Batch) -> bool {
        batch.writes().is_empty() || (!self.is_halted.get() && self.ftl.is_ready(batch))
    }

    async fn wait_for_room(&self, batch: &Batch, time: Timestamp) -> Result<()> {
        if self.is_ready(batch) {
            return Ok(());
        }
        if self.is_halted.get() {
            // The trouble that it has reported names the cause.
            return self.hub.check_writable().and(Err(Error::Closed));
        }
        self.settle_before(time);
        let may_forget_all = self.advance_watermark() >= time.previous();
        let mut outcome = self.ftl.ready(batch).await;
        if outcome == Err(semel_ftl::Error::Full) && !may_forget_all {
            // History yields to live data, but only once no recovery can need it.
            self.hub.settled(time.previous()).await.map_err(|_| Error::Full)?;
            self.advance_watermark();
            outcome = self.ftl.ready(batch).await;
        }
        if outcome == Err(semel_ftl::Error::Full) {
            self.warn_of_fullness();
        }
        Ok(outcome?)
    }

    /// Waits until a part can be applied at once, or says why it cannot.
    async fn prepare(&self, part: &mut Part) -> Result<()> {
        loop {
            self.wait_for_room(&part.batch, part.time).await?;
            let verdict = self.validator.borrow_mut().current().validate(&part.proposal, part.time);
            match verdict {
                Ok(()) => return Ok(()),
                Err(Refusal::Unsure(unsure)) => {
                    Box::pin(refresh(&self.ftl, &mut part.proposal.reads, unsure, part.time)).await?;
                }
                Err(_) => return Err(Error::Conflict),
            }
        }
    }

    fn apply(&self, part: &Part) -> Result<()> {
        if !part.batch.writes().is_empty() {
            self.ftl.apply(&part.batch, part.time.into())?;
        }
        self.validator.borrow_mut().current().commit(&part.proposal, part.time);
        Ok(())
    }

    async fn take_part(&self, mut part: Part, vote: Vote) {
        self.settle_before(part.time);
        let verdict = self.prepare(&mut part).await;
        let outcome = vote.cast(verdict).await;
        if outcome.is_ok() {
            // GC may have taken the room meanwhile, and the others have gone ahead.
            part.batch = part.batch.urgent();
            let room = self.wait_for_room(&part.batch, part.time).await;
            if let Err(error) = room.and_then(|()| self.apply(&part)) {
                self.halt(&error);
            }
        }
        self.conclude(&part, &outcome);
    }

    /// A swap of databases is in force before it is written. If it is refused, no reply that rests on it may be sent.
    fn conclude(&self, part: &Part, outcome: &Result<()>) {
        if let Err(refusal) = outcome
            && table_in(part.batch.writes()).is_some()
        {
            self.halt(refusal);
        }
        self.finish(part.time);
    }

    pub(super) fn write_blindly(&self, batch: &Batch, time: Timestamp) -> Result<()> {
        self.ftl.apply(batch, time.into())?;
        for write in batch.writes() {
            self.validator.borrow_mut().note_blind_write(KeyHash::of(&write.key), time);
        }
        Ok(())
    }

    fn write_while_ready(&self, writes: &mut BlindWrites) {
        if writes.left.len() > 1 {
            self.ftl.warm(&mut writes.left.iter().map(|(write, _)| &write.key[..]));
        }
        while let Some((write, time)) = writes.left.pop_front() {
            let batch = Batch::from(write);
            if !self.is_ready(&batch) {
                return writes.left.push_front((batch.writes()[0].clone(), time));
            }
            writes.outcomes.push(self.write_blindly(&batch, time));
            self.note_done(time);
        }
    }

    /// Notes that the write at `time` has been applied or refused.
    fn note_done(&self, time: Timestamp) {
        match self.unflushed.get() {
            Some((first, _)) => self.unflushed.set(Some((first, time))),
            None => {
                self.unflushed.set(Some((time, time)));
                self.has_news.set(true);
                self.written.notify();
            }
        }
    }

    /// Says that it has no write left before `time`. What the write at that time waits for may need those times to settle.
    fn settle_before(&self, time: Timestamp) {
        if self.hub.order.unsettled_from(self.index) < time {
            self.note_done(time.previous());
        } else {
            // Until the write had its time, its mailbox held back earlier ones too.
            self.hub.order.advance(self.hub.ticks());
        }
    }

    /// Notes a write as done, and as the last of its letter.
    pub(super) fn finish(&self, time: Timestamp) {
        self.note_done(time);
        self.hub.order.finish(self.index);
    }

    /// Keeps the time from settling any further, so that nothing from here on is acknowledged.
    fn halt(&self, cause: &Error) {
        let why = format!("partition {} could not write its part of a transaction: {cause}", self.index);
        tracing::error!("{why}; restart to recover");
        self.is_halted.set(true);
        self.hub.set_trouble(self.index, Some(Error::InDoubt(why)));
    }

    async fn keep_flushing(self: Rc<Self>) {
        let hub = &self.hub;
        loop {
            let (_, last) = self.written.until_some(|| self.unflushed.take()).await;
            let ticket = self.ftl.ticket();
            let mut has_failed = false;
            // A full disk of the host may get room again.
            while let Err(error) = self.ftl.durable(ticket).await {
                hub.set_trouble(self.index, Some(error.into()));
                has_failed = true;
                self.handle.sleep(FLUSH_RETRY).await;
            }
            if self.is_halted.get() {
                return;
            }
            if has_failed {
                hub.set_trouble(self.index, None);
            }
            let next = self.unflushed.get().map_or(last.next(), |(first, _)| first);
            hub.order.settle(self.index, next, hub.ticks());
        }
    }

    async fn keep_up(self: Rc<Self>) {
        loop {
            self.written.until(|| self.has_news.take()).await;
            self.handle.sleep(UPKEEP).await;
            self.advance_watermark();
            self.publish_stats();
        }
    }

    /// Returns how far the FTL may move it by itself. A recovery may have to go back to any time that is not settled.
    fn advance_watermark(&self) -> Timestamp {
        let hub = &self.hub;
        if hub.voids.get().is_none_or(|voids| voids.open().is_some()) {
            return Timestamp::ZERO;
        }
        let now = hub.timeline.now(&self.handle);
        let settled = hub.order.advance(hub.ticks());
        let lately = hub.timeline.clock.era(now).before(now, LEAST_HISTORY);
        let needed = hub.timeline.retained_from(now).min(lately).min(hub.oldest_pin());
        self.ftl.advance_watermark(needed.min(settled));
        self.ftl.limit_watermark(settled);
        settled
    }

    pub(super) fn publish_stats(&self) {
        let stats = self.ftl.stats();
        self.hub.watermark.observe(stats.watermark);
        *lock(&self.hub.notices[self.index].stats) = stats;
    }

    fn warn_of_fullness(&self) {
        let now = self.handle.now();
        if self.warned_at.get().is_some_and(|at| now - at < FULL_WARNING_PAUSE) {
            return;
        }
        self.warned_at.set(Some(now));
        self.publish_stats();
        let mut free_elsewhere = 0;
        for (_, notices) in self.hub.notices.iter().enumerate().filter(|(index, _)| *index != self.index) {
            let stats = lock(&notices.stats);
            free_elsewhere += stats.capacity_bytes.saturating_sub(stats.live_bytes);
        }
        let stats = self.ftl.stats();
        tracing::warn!(
            "partition {} has no room for a write: it holds {} of {}, and cannot use the {} that the others have free. \
             A collection, and all keys with one hash tag, lie in one partition. Grow the image, or dump it and load \
             one with fewer partitions",
            self.index,
            format_size(stats.live_bytes),
            format_size(stats.capacity_bytes),
            format_size(free_elsewhere),
        );
    }
}

impl Drop for Partition {
    /// Nobody may wait for it any longer, even if its thread has panicked.
    fn drop(&mut self) {
        self.hub.refusal.get_or_init(|| Error::Closed);
        drop(self.hub.order.shut(self.index));
        self.hub.set_trouble(self.index, Some(Error::InDoubt("the store was closed meanwhile".into())));
    }
}
