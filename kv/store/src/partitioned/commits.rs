//! The commits of a partitioned store: any thread divides a transaction, gives it its time and posts the parts.

use std::collections::VecDeque;
use std::future::ready;

use futures_util::future::LocalBoxFuture;
use semel_ftl::internals::ticket_of;
use semel_ftl::{Batch, Ticket, Timestamp, Write};
use semel_txn::Proposal;
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::hub::PlantedFault;
use super::letter::{Ballot, BlindWrites, Letter, Part};
use super::marker::Marker;
use super::order::Slot;
use super::routing::{PLACEMENT, Set};
use super::view::Partitioned;
use crate::keys::Placement;
use crate::timeline::table_in;
use crate::{ALONE, Committer, Databases, Error, Pending, Receipt, Result, Scope, Turn, bump};

type Slots<'a> = SmallVec<[Slot<'a, Letter>; 2]>;

/// A transaction by partition, in rising order.
struct Parts(SmallVec<[(usize, Proposal); 1]>);

impl Parts {
    fn of(&mut self, partition: usize) -> &mut Proposal {
        let place = self.0.binary_search_by_key(&partition, |(own, _)| *own).unwrap_or_else(|place| {
            self.0.insert(place, (partition, Proposal::default()));
            place
        });
        &mut self.0[place].1
    }

    fn partitions(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|(partition, _)| *partition)
    }

    fn writes(&self) -> impl Iterator<Item = &Write> {
        self.0.iter().flat_map(|(_, part)| &part.writes)
    }
}

/// How the outcome of a commit comes back.
enum Outcome {
    Single(oneshot::Receiver<Result<()>>),
    Joint(Ballot),
}

impl Outcome {
    async fn wait(self) -> Result<()> {
        match self {
            Self::Single(reply) => reply.await.map_err(|_| Error::Closed)?,
            Self::Joint(ballot) => ballot.outcome().await,
        }
    }
}

fn part_at(time: Timestamp, proposal: Proposal, marker: Option<Marker>) -> Box<Part> {
    let mut batch: Batch = proposal.writes.iter().cloned().collect();
    if proposal.frees_space || proposal.writes.iter().all(|write| write.value.is_none()) {
        batch = batch.urgent();
    }
    if let Some(marker) = marker {
        batch.push(marker.to_write());
    }
    Box::new(Part { proposal, batch, time })
}

impl Partitioned {
    fn divide(&self, whole: Proposal) -> Parts {
        let routing = self.hub.routing;
        let mut parts = Parts(SmallVec::new());
        for read in whole.reads {
            parts.of(routing.partition_of(&read.key)).reads.push(read);
        }
        for write in whole.writes {
            parts.of(routing.partition_of(&write.key)).writes.push(write);
        }
        if whole.scanned_at.is_some() {
            for partition in 0..routing.partitions {
                parts.of(partition).scanned_at = whole.scanned_at;
            }
        }
        if parts.0.is_empty() {
            parts.of(0);
        }
        for (_, part) in &mut parts.0 {
            part.scan_expires = whole.scan_expires;
            part.frees_space = whole.frees_space;
        }
        parts
    }

    /// Unlocks the mailboxes, and has their partitions look.
    fn deliver(&self, slots: Slots<'_>) {
        let partitions: Set = slots.into_iter().map(|slot| slot.partition).collect();
        for partition in partitions.iter() {
            self.ring(partition);
        }
    }

    fn call_off(&self, mut slots: Slots<'_>, time: Timestamp) {
        for slot in &mut slots {
            slot.post(time, time, Letter::Nothing(time));
        }
        self.deliver(slots);
    }

    /// The marker that a transaction needs, if any. It also stands or falls with what it has read, unless that is durable.
    fn marker_for(&self, parts: &Parts, slots: &Slots<'_>) -> Option<Marker> {
        parts.writes().next()?;
        let heeds_reads = self.hub.planted != Some(PlantedFault::IgnoreDependency);
        let mut members = Set::default();
        for ((partition, part), slot) in parts.0.iter().zip(slots) {
            if !part.writes.is_empty() || (heeds_reads && !slot.was_settled) {
                members.insert(*partition);
            }
        }
        (members.len() > 1).then(|| Marker { members, settled: self.hub.order.settled() })
    }

    fn post(&self, mut parts: Parts, slots: &mut Slots<'_>, time: Timestamp) -> Outcome {
        if let [only] = &mut slots[..] {
            let (reply, outcome) = oneshot::channel();
            let part = part_at(time, std::mem::take(parts.of(only.partition)), None);
            only.post(time, time, Letter::Commit(part, reply));
            return Outcome::Single(outcome);
        }
        let marker = self.marker_for(&parts, slots);
        let ballot = Ballot::new(slots.len());
        for ((partition, part), slot) in parts.0.into_iter().zip(slots) {
            let marker = marker.filter(|marker| marker.members.contains(partition));
            slot.post(time, time, Letter::Joint(part_at(time, part, marker), ballot.vote()));
        }
        Outcome::Joint(ballot)
    }

    /// Commits, unless `is_stale` says so of the time that it gets.
    async fn commit_parts(
        &self,
        parts: Parts,
        has_turn: bool,
        is_stale: impl Fn(Timestamp) -> bool,
    ) -> Result<Timestamp> {
        let timeline = &self.hub.timeline;
        let is_held_off = || !has_turn && timeline.priority.blocks(parts.writes());
        loop {
            if is_held_off() {
                timeline.priority.until(|| !is_held_off()).await;
            }
            let mut slots = self.hub.order.reserve(parts.partitions(), self.hub.ticks());
            let time = timeline.next(&self.handle, 1);
            // These come after the time, so that a claim, a swap or a close which they miss is later than it.
            let writable = if parts.writes().next().is_some() { self.hub.check_writable() } else { Ok(()) };
            let must_wait = is_held_off();
            let has_lost = is_stale(time);
            if writable.is_ok() && !must_wait && !has_lost {
                let outcome = self.post(parts, &mut slots, time);
                self.deliver(slots);
                return self.await_outcome(outcome, time).await;
            }
            self.call_off(slots, time);
            writable?;
            if has_lost {
                return Err(Error::Conflict);
            }
        }
    }

    async fn await_outcome(&self, outcome: Outcome, time: Timestamp) -> Result<Timestamp> {
        let place = self.turnstile.join(time);
        outcome.wait().await?;
        place.pass().await;
        Ok(time)
    }

    async fn commit_now(&self, mut proposal: Proposal, has_turn: bool) -> Result<Receipt> {
        let timeline = &self.hub.timeline;
        let has_writes = !proposal.writes.is_empty();
        if proposal.writes.iter().any(|write| write.expires.is_some()) {
            Box::pin(self.save_eras(has_turn)).await?;
        }
        if let Some(stored) = table_in(&proposal.writes) {
            let table = Databases::decode(stored, Ticket::default())?;
            return Box::pin(self.commit_swap(proposal, table, has_turn)).await;
        }
        // Its keys were spelled by the table of databases in its snapshot.
        let snapshot = proposal.snapshot.take();
        let is_stale = |_| snapshot.is_some_and(|at| timeline.swaps.has_any_after(at));
        let time = self.commit_parts(self.divide(proposal), has_turn, is_stale).await?;
        Ok(Receipt { time, ticket: if has_writes { ticket_of(time) } else { Ticket::default() } })
    }

    /// An expiry time means nothing without its era, which therefore becomes durable first.
    async fn save_eras(&self, has_turn: bool) -> Result<()> {
        let clock = &self.hub.timeline.clock;
        let Some(eras) = clock.unsaved() else { return Ok(()) };
        let parts = self.divide(Proposal::new(Vec::new(), vec![eras.write.clone()]));
        // The record must not replace that of an era which has begun since.
        let time = self.commit_parts(parts, has_turn, |time| clock.era(time) != eras.era).await?;
        self.hub.settled(time).await?;
        clock.mark_saved(&eras);
        Ok(())
    }

    /// Every read needs the table of databases at its time, and cannot wait for votes. So a commit that changes the table
    /// holds off all other writers and makes sure that it will pass. It is in force from the moment that it has its time.
    async fn commit_swap(&self, proposal: Proposal, mut table: Databases, has_turn: bool) -> Result<Receipt> {
        let hub = &self.hub;
        let timeline = &hub.timeline;
        let mut _turn = None;
        if !has_turn {
            _turn = timeline.take_turn(&self.handle, &Scope::empty(), ALONE, &Proposal::default()).await;
        } else if !timeline.priority.is_everything_claimed() {
            return Err(Error::Conflict);
        }
        timeline.stop_clock(&self.handle);
        let mut reads = proposal.clone();
        let mut writes = Proposal::new(Vec::new(), std::mem::take(&mut reads.writes));
        writes.frees_space = proposal.frees_space;
        let is_stale = |_| proposal.snapshot.is_some_and(|at| timeline.swaps.has_any_after(at));
        let checked_at = self.commit_parts(self.divide(reads), true, is_stale).await?;
        hub.settled(checked_at).await?;
        let mut parts = self.divide(writes);
        for (partition, part) in &mut parts.0 {
            let batch = part_at(checked_at, part.clone(), None).batch;
            self.with_ftl(*partition, async move |ftl| Ok(ftl.ready(&batch).await?)).await?;
            part.frees_space = true;
        }
        hub.check_writable()?;

        let mut slots = hub.order.reserve(parts.partitions(), hub.ticks());
        let swapping = timeline.swaps.begin();
        let time = timeline.next(&self.handle, 1);
        table.ticket = ticket_of(time);
        swapping.finish(table, time, hub.watermark.last());
        let outcome = self.post(parts, &mut slots, time);
        self.deliver(slots);
        if let Err(refusal) = outcome.wait().await {
            // Transactions that wait for the turn have spelled their keys by the new table.
            let why = format!("a swap of databases could not be written: {refusal}; restart to recover");
            hub.refusal.get_or_init(|| Error::ReadOnly(why));
            timeline.swaps.withdraw(time);
            return Err(refusal);
        }
        // No write by the new table may outlive a crash that the table does not.
        hub.settled(time).await?;
        Ok(Receipt { time, ticket: table.ticket })
    }
}

impl Committer for Partitioned {
    fn is_sole_writer(&self) -> bool {
        true
    }

    fn placement(&self) -> Placement {
        PLACEMENT
    }

    fn take_turn<'a>(
        &'a self,
        scope: &'a Scope,
        attempt: u32,
        last: &'a Proposal,
    ) -> Pending<'a, Option<Turn>> {
        Box::pin(async move { Ok(self.hub.timeline.take_turn(&self.handle, scope, attempt, last).await) })
    }

    fn confirm(&self, _reads: Proposal, _at: Timestamp) -> Pending<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    fn commit(&self, proposal: Proposal, has_turn: bool) -> Pending<'_, Receipt> {
        Box::pin(self.commit_now(proposal, has_turn))
    }

    fn write_now(&self, write: &Write) -> Option<Receipt> {
        let hub = &self.hub;
        let timeline = &hub.timeline;
        let index = hub.routing.partition_of(&write.key);
        let partition = self.own_partition(index)?;
        let batch = Batch::from(write.clone());
        // Another thread can swap databases after the caller has spelled the key, which `write_each` would notice.
        let is_hindered =
            || timeline.priority.blocks([write]) || timeline.swaps.has_any_after(Timestamp::ZERO);
        if !partition.is_ready(&batch) || is_hindered() {
            return None;
        }
        let mut slot = hub.order.reserve_if_caught_up(index, hub.ticks())?;
        let time = timeline.next(&self.handle, 1);
        slot.keep(time, time);
        drop(slot);
        let may_write = !is_hindered() && hub.check_writable().is_ok();
        let is_written = may_write && partition.write_blindly(&batch, time).is_ok();
        partition.finish(time);
        if is_written {
            bump(&self.counters.commits);
        }
        is_written.then_some(Receipt { time, ticket: ticket_of(time) })
    }

    /// All the mailboxes are locked at once, so nobody sees one of the writes without those before it.
    fn write_each<'a>(
        &'a self,
        writes: Vec<Write>,
        databases: &Databases,
    ) -> Option<LocalBoxFuture<'a, Vec<Result<Receipt>>>> {
        let hub = &self.hub;
        let timeline = &hub.timeline;
        if writes.is_empty() || timeline.priority.blocks(&writes) {
            return None;
        }
        let homes: SmallVec<[u8; 16]> =
            writes.iter().map(|write| hub.routing.partition_of(&write.key) as u8).collect();
        let partitions: Set = homes.iter().map(|&home| usize::from(home)).collect();
        let mut slots = hub.order.reserve(partitions.iter(), hub.ticks());
        let first = timeline.next(&self.handle, writes.len() as u64);
        let has_swapped = timeline.swaps.at(Timestamp::LATEST).ticket != databases.ticket;
        if has_swapped || timeline.priority.blocks(&writes) || hub.check_writable().is_err() {
            self.call_off(slots, first);
            return None;
        }
        let time_of = move |place: usize| Timestamp(first.0 + place as u64);
        let mut shares: SmallVec<[VecDeque<_>; 2]> = slots.iter().map(|_| VecDeque::new()).collect();
        for (place, write) in writes.into_iter().enumerate() {
            shares[partitions.rank(homes[place].into())].push_back((write, time_of(place)));
        }
        let mut replies = SmallVec::<[_; 2]>::new();
        for (slot, left) in slots.iter_mut().zip(shares) {
            let (reply, outcomes) = oneshot::channel();
            let (_, earliest) = left[0];
            let (_, latest) = left[left.len() - 1];
            let letter = BlindWrites { outcomes: Vec::with_capacity(left.len()), left, reply };
            slot.post(earliest, latest, Letter::Blind(letter));
            replies.push(outcomes);
        }
        self.deliver(slots);
        Some(Box::pin(async move {
            let mut outcomes = SmallVec::<[_; 2]>::new();
            for reply in replies {
                outcomes.push(reply.await.unwrap_or_default().into_iter());
            }
            let mut receipts = Vec::with_capacity(homes.len());
            for (place, &home) in homes.iter().enumerate() {
                let outcome = outcomes[partitions.rank(home.into())].next().unwrap_or(Err(Error::Closed));
                if outcome.is_ok() {
                    bump(&self.counters.commits);
                }
                let time = time_of(place);
                receipts.push(outcome.map(|()| Receipt { time, ticket: ticket_of(time) }));
            }
            receipts
        }))
    }
}
