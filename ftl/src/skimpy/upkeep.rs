//! When buckets are packed: for their length, to grow the table, when idle, to find room, and for GC.

use std::time::Duration;

use super::buckets::{BucketId, Buckets};
use super::chain::{self, Link};
use super::links::Links;
use super::pack::Purpose;
use super::{Skimpy, Sweep};
use crate::error::Result;
use crate::log::{Entry, Kind, Meta, SegmentId, StreamId};
use crate::{Error, Timestamp};

/// Buckets packed at once.
const BATCH: usize = 64;
/// After this long without a write, loose records are packed.
const IDLE: Duration = Duration::from_secs(1);

impl Skimpy {
    /// About how many keys there are.
    pub(super) fn estimate(&self) -> u64 {
        let space = self.log.space();
        space.live_in(StreamId::Moved).1
            + (space.live_in(StreamId::Fresh).1 as f64 * self.novelty.get()) as u64
    }

    /// Updates the share of fresh records that turn out to be new keys.
    pub(super) fn learn_from(&self, chain: &[Link]) {
        for records in chain::by_key(chain) {
            let is_packed = |index: usize| Links::of(&records[index].meta).hops == 0;
            for index in (0..records.len()).filter(|&index| !is_packed(index)) {
                let new = f64::from(u8::from(index + 1 == records.len()));
                self.novelty.set(self.novelty.get() + (new - self.novelty.get()) / 1024.0);
            }
        }
    }

    /// How many buckets the table lacks.
    pub(super) fn shortfall(&self) -> u64 {
        let wanted = (self.estimate() + self.incoming.get()) / u64::from(self.options.keys_per_bucket);
        if self.is_plain() {
            0
        } else {
            wanted.min(self.max_buckets()).saturating_sub(u64::from(self.buckets.borrow().len()))
        }
    }

    /// Remembers when a record can be dropped without another write to its key.
    pub(super) fn note_end(&self, meta: &Meta) {
        let end = if meta.kind == Kind::Tombstone { Some(Timestamp::ZERO) } else { meta.expires };
        end.inspect(|&end| self.next_end.set(self.next_end.get().min(end.max(meta.version.time))));
    }

    pub(super) fn force_watermark(&self, to: Timestamp) -> Result<()> {
        if to > self.room.ceiling() {
            return Err(Error::Full);
        }
        self.log.raise_watermark(to);
        Ok(())
    }

    fn is_free(&self, id: BucketId) -> bool {
        !self.packing.borrow().contains_key(&id)
    }

    /// Waits for room, then packs the buckets that `choose` picks. False if it picked none.
    async fn pack_chosen(&self, choose: impl FnOnce() -> Vec<(BucketId, Purpose)>) -> Result<bool> {
        let floor = self.room.wanted_for(0, true);
        self.room.wait(|| floor).await?;
        self.room.pace().await?;
        let jobs = choose();
        match self.pack(&jobs, floor).await {
            Err(Error::Full) => self
                .room
                .wait(|| floor + self.room.segments(1) + self.lacked.get() as i64)
                .await
                .map(|()| true),
            other => other.map(|()| !jobs.is_empty()),
        }
    }

    fn due(&self) -> Vec<(BucketId, Purpose)> {
        let len = self.buckets.borrow().len();
        let splits = (len..)
            .take(self.shortfall().min(BATCH as u64).min(u64::from(len / 2)) as usize)
            .map(Buckets::parent);
        let mut jobs: Vec<_> =
            splits.take_while(|&id| self.is_free(id)).map(|id| (id, Purpose::Split)).collect();
        let mut long = self.long.borrow_mut();
        while jobs.len() < 2 * BATCH
            && let Some(id) = long.pop_first()
        {
            if self.is_free(id)
                && self.buckets.borrow().get(id).hops >= super::PACK_HOPS
                && jobs.iter().all(|job| job.0 != id)
            {
                jobs.push((id, Purpose::Shorten));
            }
        }
        jobs
    }

    /// Packs what is due.
    async fn catch_up(&self) -> Result<()> {
        let next_split = || Buckets::parent(self.buckets.borrow().len());
        while !self.long.borrow().is_empty() || self.shortfall() > 0 {
            if !self.pack_chosen(|| self.due()).await? {
                self.log.progress.until(|| self.is_free(next_split())).await;
            }
            self.fit_cache();
        }
        Ok(())
    }

    /// Passes over the table until `stop`, packing every bucket that has loose records, or purging them all.
    pub(super) async fn pass(&self, purpose: Purpose, stop: &dyn Fn() -> bool) -> Result<bool> {
        let mut left = self.buckets.borrow().len();
        while left > 0 && !stop() {
            let (start, mut looked) = (self.pass_cursor.get(), 0);
            let mut jobs = Vec::new();
            let choose = || {
                let buckets = self.buckets.borrow();
                while jobs.len() < BATCH && looked < left.min(1 << 16) {
                    let id = BucketId((start + looked) % buckets.len());
                    if self.is_free(id) && (purpose == Purpose::Purge || buckets.get(id).hops > 0) {
                        jobs.push((id, purpose));
                    }
                    looked += 1;
                }
                jobs.clone()
            };
            self.pack_chosen(choose).await?;
            // A batch that ran out of room is looked at again.
            if purpose == Purpose::Purge
                || jobs.iter().all(|&(id, _)| self.buckets.borrow().get(id).hops == 0)
                || self.room.has(self.room.wanted_for(0, false))
            {
                self.pass_cursor.set((start + looked) % self.buckets.borrow().len());
                left -= looked;
            }
        }
        Ok(left == 0)
    }

    pub(super) async fn run_upkeep(&self) {
        let is_due = || !self.long.borrow().is_empty() || self.shortfall() > 0;
        let is_loose = || {
            self.log.space().live_in(StreamId::Fresh).1 > u64::from(self.buckets.borrow().len() / 4).max(1024)
        };
        let mut rested_at = None;
        while self.log.writable().is_ok() && !self.is_plain() {
            self.wake.until(|| rested_at != Some(self.activity.get()) && (is_due() || is_loose())).await;
            let activity = self.activity.get();
            let outcome = match self.log.handle.timeout(IDLE, self.wake.until(is_due)).await {
                Some(()) => self.catch_up().await.map(|()| false),
                None => self.pass(Purpose::Shorten, &|| self.activity.get() != activity).await,
            };
            match outcome {
                Ok(false) => {}
                Ok(true) | Err(Error::Full) => rested_at = Some(self.activity.get()),
                Err(error) => self.log.refuse_writes(&error),
            }
        }
    }

    pub(super) async fn find_room(&self, ceiling: Timestamp, enough: &dyn Fn() -> bool) -> Result<()> {
        self.pass(Purpose::Shorten, enough).await?;
        self.log.progress.until(|| self.packing.borrow().is_empty() || enough()).await;
        if !enough() && self.next_end.get() <= ceiling {
            self.log.raise_watermark(ceiling);
            let before = self.next_end.replace(Timestamp::LATEST);
            if self.pass(Purpose::Purge, enough).await != Ok(true) {
                self.next_end.set(before.min(self.next_end.get()));
            }
        }
        Ok(())
    }

    /// Why a record in a victim makes its bucket move, if it does.
    fn stake(&self, victim: SegmentId, sweep: &Sweep, entry: &Entry<'_>) -> Option<(BucketId, Purpose)> {
        let (buckets, history) = (self.buckets.borrow(), self.history.borrow());
        let (links, hash) = (Links::of(&entry.meta), self.hash(entry.key));
        let is_marker = entry.meta.kind == Kind::Marker;
        let written_in =
            if is_marker { BucketId(entry.meta.version.time.0 as u32) } else { hash.bucket_at(links.level) };
        // Which records from before the mount are history is not known, only that none is needed for long.
        let queued = sweep.residents.at(entry.loc).and_then(|id| history.get(id)).map(|old| old.until);
        let until = queued.max(self.log.predates_mount(victim).then_some(self.mounted_at.get()));
        if let Some(until) = until.filter(|&until| until > self.log.watermark()) {
            // The way to an old version may lead through any record of the chain that it was in, and that
            // bucket may have been split since.
            let mut heirs = (written_in.0..buckets.len()).step_by(1 << links.level.min(32)).map(BucketId);
            if let Some(id) = heirs.find(|id| {
                buckets.get(*id).has_history && sweep.vacated.get(id).is_none_or(|&done| done < until)
            }) {
                return Some((id, Purpose::Vacate(victim, until)));
            }
        }
        let id = Some(written_in).filter(|id| id.0 < buckets.len() && !sweep.vacated.contains_key(id))?;
        (links.generation == buckets.get(id).generation)
            .then_some((id, Purpose::Vacate(victim, Timestamp::ZERO)))
    }

    pub(super) async fn move_buckets(
        &self,
        victim: SegmentId,
        sweep: &mut Sweep,
        entries: &[Entry<'_>],
    ) -> Result<()> {
        // Moving a packed chain frees as much as it writes. Anything else must leave room for that.
        let packed = entries.first().is_some_and(|entry| entry.stream == StreamId::Moved);
        let mut left: Vec<_> = entries.iter().collect();
        loop {
            self.history.borrow().find_residents(&self.log, victim, &mut sweep.residents);
            let (mut jobs, mut busy) = (Vec::<(BucketId, Purpose)>::new(), None);
            left.retain(|entry| {
                if jobs.len() >= BATCH {
                    return true;
                }
                let Some((id, purpose)) = self.stake(victim, sweep, entry) else { return false };
                if !self.is_free(id) {
                    busy = Some(id);
                } else if jobs.iter().all(|job| job.0 != id) {
                    jobs.push((id, purpose));
                }
                true
            });
            if left.is_empty() {
                return Ok(());
            }
            let is_known = !self.log.predates_mount(victim) || self.mounted_at.get() <= self.log.watermark();
            let certain = packed && is_known && self.log.space().total(crate::log::Need::History) == 0;
            self.pack(&jobs, if certain { i64::MIN / 2 } else { self.room.segments(3) / 2 }).await?;
            sweep.vacated.extend(jobs.iter().map(|&(id, purpose)| {
                (id, if let Purpose::Vacate(_, until) = purpose { until } else { Timestamp::ZERO })
            }));
            self.room.pace().await?;
            self.log.progress.until(|| !jobs.is_empty() || busy.is_none_or(|id| self.is_free(id))).await;
        }
    }
}
