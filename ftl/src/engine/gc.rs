//! Garbage collection and wear levelling: one task, one segment at a time, a summary's worth at a step.
//!
//! It works ahead while a victim is worth it. For a writer that waits it goes on until there is room, or a
//! whole lap of the device has gained nothing; then the writer gets `Full`, and so does the next one at once
//! unless something has changed.
//!
//! Invariant: a segment is released only after every record in it that is still needed has been copied.

use std::future::poll_fn;
use std::pin::pin;

use futures_util::future::try_join;

use super::gc_state::{GcState, Refusal, Usage};
use super::{Engine, Index};
use crate::Error;
use crate::error::{ReadOnly, Result};
use crate::log::{Kind, Listing, Need, SegmentId, StreamId};

/// After this many collections without gain for a writer that waits, snapshots give way.
const FRUITLESS_BEFORE_DROPPING_HISTORY: u32 = 4;

impl<I: Index> Engine<I> {
    /// Runs until the log takes no more writes.
    pub(super) async fn run_gc(&self) {
        let mut collecting = pin!(self.collect_while_writable());
        let attributed = poll_fn(|cx| {
            self.log.attribute_to_gc(true);
            let poll = collecting.as_mut().poll(cx);
            self.log.attribute_to_gc(false);
            poll
        });
        if let Err(error) = attributed.await {
            self.log.refuse_writes(&error);
        }
    }

    async fn collect_while_writable(&self) -> Result<()> {
        let audit = self.blobs.audit_all(&self.index).await;
        self.audited.set(true);
        self.log.progress.notify();
        audit?;

        let mut gc = GcState::default();
        loop {
            self.log.progress.until(|| self.log.writable().is_err() || self.has_gc_work(&gc)).await;
            if self.log.writable().is_err() {
                return Ok(());
            }
            self.collecting.set(true);
            let outcome = self.step(&mut gc).await;
            self.collecting.set(false);
            self.log.progress.notify();
            let should_go_on = outcome?;
            gc.idle_at = if should_go_on { None } else { Some(self.fresh_quarters()) };
        }
    }

    /// How far the fresh stream has come, in quarters of a segment.
    fn fresh_quarters(&self) -> u64 {
        self.log.tail(StreamId::Fresh) / (self.log.layout.segment_bytes() / 4)
    }

    fn has_gc_work(&self, gc: &GcState) -> bool {
        if self.room.demand.get() > 0 || self.condemned.get().is_some() {
            return true;
        }
        // Too little has been written since nothing was worth collecting.
        if gc.idle_at == Some(self.fresh_quarters()) {
            return false;
        }
        !self.room.has(self.room.comfortable()) || self.log.segment_with_repairs().is_some()
    }

    /// Collects one segment if that is called for, and says whether to go on.
    async fn step(&self, gc: &mut GcState) -> Result<bool> {
        let demand = self.unmet_demand();
        let writer_waits = demand > 0;
        if !writer_waits {
            gc.restart_count();
        }
        self.limit_history(gc, writer_waits);
        let live = self.log.space().total(Need::Live);
        let is_crowded = live > self.room.reserved_capacity() / 3 * 2;
        self.log.tight.set(is_crowded && !self.index.keeps_records_in_one_page());

        let mut victim = self.take_condemned(writer_waits).or_else(|| self.choose_victim(gc, writer_waits));
        if writer_waits && (victim.is_none() || !self.could_free(demand, gc)) {
            victim = self.last_resort(demand, gc).await?;
            if victim.is_none() && !self.room.has(demand) {
                self.refuse_writers(demand, gc);
            }
        }
        let Some(victim) = victim else { return Ok(false) };

        let written = self.collect_and_measure(victim, gc).await?;
        if gc.aborted {
            return Ok(false);
        }
        // With nobody waiting, a collection that gained nothing is the last for now, unless it is part of a lap.
        let has_gained = written < self.log.layout.segment_bytes() / 32 * 31;
        Ok(has_gained || writer_waits || self.room.has_a_loose_segment())
    }

    /// The spare bytes that writers wait for, or 0. It lets them go on if those are there by now.
    fn unmet_demand(&self) -> i64 {
        if self.room.has(self.room.demand.get()) {
            self.room.demand.set(0);
            self.log.progress.notify();
        }
        self.room.demand.get()
    }

    /// Collects `victim`, notes in `gc` what that gained, and returns the bytes that it wrote.
    async fn collect_and_measure(&self, victim: SegmentId, gc: &mut GcState) -> Result<u64> {
        let tail_before = self.log.tail(StreamId::Moved);
        gc.aborted = match self.collect(victim).await {
            Ok(()) => false,
            Err(Error::Full) => true,
            Err(other) => return Err(other),
        };
        let written = self.log.tail(StreamId::Moved) - tail_before;
        gc.stalled = gc.aborted || written > self.log.layout.segment_bytes() / 8 * 7;
        let spare = self.room.spare() + self.log.room_in_open(StreamId::Moved) as i64;
        gc.count_collection(spare, self.room.segments(1) / 4);
        Ok(written)
    }

    /// History may take half of the space that live data leaves, and less each time GC stalls while a writer waits.
    fn limit_history(&self, gc: &GcState, writer_waits: bool) {
        let history = || self.log.space().total(Need::History);
        let live = self.log.space().total(Need::Live);
        let mut allowed = self.room.reserved_capacity().saturating_sub(live) / 2;
        let is_stuck = gc.stalled && writer_waits;
        if is_stuck {
            allowed = allowed.min(history() / 2);
        }
        self.index.expire();
        while let Some(next) = self.trim() {
            if history() <= allowed || next > self.room.ceiling() {
                break;
            }
            self.log.raise_watermark(next);
        }
        // Tombstones and expired keys wait for the watermark too.
        let halving_cannot_help = I::LINKED || history() == 0;
        if is_stuck && gc.fruitless > FRUITLESS_BEFORE_DROPPING_HISTORY && halving_cannot_help {
            self.give_up_history();
        }
    }

    fn give_up_history(&self) {
        self.log.raise_watermark(self.room.ceiling());
        self.trim();
        self.index.expire();
    }

    /// Whether going on might yet make `demand` bytes spare.
    fn could_free(&self, demand: i64, gc: &GcState) -> bool {
        if gc.fruitless >= 2 * self.log.reserved_segments() {
            return false;
        }
        if gc.last_refusal.as_ref().is_some_and(|refusal| self.would_repeat(refusal, demand)) {
            return false;
        }
        let within_reach = self.room.spare() + 2 * self.room.loose_bytes() + self.garbage_bytes();
        within_reach >= demand || self.index.may_overcount()
    }

    /// The bytes of the collectable segments that are neither live nor history.
    fn garbage_bytes(&self) -> i64 {
        let mut garbage = 0;
        for (_, segment) in self.log.space().iter() {
            if self.log.is_collectable(segment) {
                let needed = segment.bytes(Need::Live) + segment.bytes(Need::History);
                garbage += (self.room.segments(1) - needed as i64).max(0);
            }
        }
        garbage
    }

    /// Whether nothing has changed since `refusal` that could give `demand` a better answer.
    fn would_repeat(&self, refusal: &Refusal, demand: i64) -> bool {
        // Where records are linked, an expired one counts as live until it is moved.
        let may_have_expired =
            I::LINKED && self.has_expiries.get() && refusal.watermark != self.log.watermark();
        refusal.demand <= demand && !may_have_expired && refusal.usage == self.usage()
    }

    fn usage(&self) -> Usage {
        let space = self.log.space();
        let collectable = space.iter().filter(|(_, segment)| self.log.is_collectable(segment));
        Usage {
            user_bytes: self.log.stats().user_bytes,
            history_bytes: space.total(Need::History),
            collection_cost: collectable.map(|(_, segment)| self.cost(segment)).sum(),
        }
    }

    /// Before a writer is refused: makes the newest segments collectable, and then gives up all history.
    async fn last_resort(&self, demand: i64, gc: &mut GcState) -> Result<Option<SegmentId>> {
        self.log.confirm_closed_segments().await?;
        if let Some(victim) = self.useful_victim(demand, gc) {
            return Ok(Some(victim));
        }
        self.give_up_history();
        Ok(self.useful_victim(demand, gc))
    }

    fn useful_victim(&self, demand: i64, gc: &mut GcState) -> Option<SegmentId> {
        let victim = self.choose_victim(gc, true)?;
        self.could_free(demand, gc).then_some(victim)
    }

    fn refuse_writers(&self, demand: i64, gc: &mut GcState) {
        gc.last_refusal = Some(Refusal { usage: self.usage(), watermark: self.log.watermark(), demand });
        gc.restart_count();
        self.room.refuse();
    }

    /// Moves what is needed out of `victim`, and frees it.
    async fn collect(&self, victim: SegmentId) -> Result<()> {
        let mut iter = self.log.iter_segment(victim);
        let mut sweep = I::Sweep::default();
        let mut next = iter.next().await?;
        while let Some(listing) = next {
            // The next summary is read while the records of this one move.
            (next, ()) = try_join(iter.next(), self.evacuate(victim, &mut sweep, &listing)).await?;
        }
        if iter.lost.is_some() {
            return Err(ReadOnly::SummaryLost.into());
        }
        self.index.finish_sweep(victim, sweep);
        self.is_releasing.set(true);
        match self.log.release(victim).await {
            // The index has let go of the victim, so it must never be collected again.
            Err(Error::Full) => return Err(ReadOnly::NoRoomForGc.into()),
            outcome => outcome?,
        }
        self.is_releasing.set(false);
        Ok(())
    }

    async fn evacuate(&self, victim: SegmentId, sweep: &mut I::Sweep, listing: &Listing) -> Result<()> {
        let (parts, others): (Vec<_>, Vec<_>) =
            listing.entries().partition(|entry| entry.meta.kind == Kind::Part);
        self.index.evacuate(victim, sweep, &others).await?;
        self.blobs.evacuate(&self.index, parts).await?;
        self.room.pace().await
    }
}
