//! The engine as a [`Store`]: where each call of [`crate::Ftl`] arrives.

use futures_util::FutureExt;

use super::Engine;
use super::index::{Index, WARM_KEYS};
use super::room::capacity;
use crate::error::Result;
use crate::log::{DetachedLookup, DetachedRecord, FoundValue, StreamId};
use crate::store::{Pending, Reach, Shortcut, Store, expiry_clock};
use crate::{
    Batch, Error, GroupCensus, Lookup, Report, ScanStep, ScrubCursor, ScrubStep, Stats, Ticket, Timestamp,
    Version,
};

impl<I: Index> Store for Engine<I> {
    fn is_ready(&self, batch: &Batch) -> bool {
        if self.is_turn_taken() || self.check(batch).is_err() {
            return false;
        }
        self.has_room(batch, self.footprint(batch)) && self.can_take(batch)
    }

    fn ready<'a>(&'a self, batch: &'a Batch) -> Pending<'a, ()> {
        self.wait_until_ready(batch).boxed_local()
    }

    fn apply(&self, batch: &Batch, version: Version) -> Result<Ticket> {
        self.check(batch)?;
        batch.check_version(version, self.log.watermark())?;
        if !self.has_room(batch, self.footprint(batch)) || !self.index.is_ready(batch) {
            return Err(Error::Busy);
        }
        let writes = batch.distinct();
        for (index, write) in writes.iter().enumerate() {
            if index % WARM_KEYS == 0 && writes.len() > 1 {
                self.index.warm(writes[index..].iter().take(WARM_KEYS).map(|write| &write.key[..]));
            }
            self.append(write, version, index + 1 == writes.len())?;
        }
        Ok(self.applied_ticket())
    }

    fn durable_ticket(&self) -> Ticket {
        Ticket(self.log.committed(StreamId::Fresh))
    }

    fn applied_ticket(&self) -> Ticket {
        Ticket(self.log.tail(StreamId::Fresh))
    }

    fn commit(&self, ticket: Ticket) -> Pending<'_, ()> {
        self.log.commit_for_client(ticket.min(self.applied_ticket()).0).boxed_local()
    }

    fn lookup<'a>(&'a self, key: &'a [u8], at: Timestamp, with_value: bool) -> Pending<'a, Lookup> {
        self.find(key, at, with_value).boxed_local()
    }

    fn warm(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.index.warm(keys.take(WARM_KEYS));
    }

    fn warm_values(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.index.warm_values(keys.take(WARM_KEYS));
    }

    fn lookup_cached(&self, key: &[u8], at: Timestamp) -> Option<Lookup> {
        self.check_time(at).ok()?;
        let (loc, _) = self.index.guess(key, at)?;
        self.accept(self.log.cached(loc, key)?, at)
    }

    fn detach_lookup(&self, key: &[u8]) -> Option<DetachedLookup> {
        if self.log.may_be_stale(Timestamp::ZERO) {
            return None;
        }
        let (loc, len) = self.index.guess(key, Timestamp::LATEST)?;
        self.log.detach(loc, len?)
    }

    fn cache_detached(&self, record: &DetachedRecord) {
        self.log.cache_detached(record);
    }

    fn shortcut(&self, key: &[u8], at: Timestamp) -> Option<Shortcut<'_>> {
        self.check_time(at).ok()?;
        let (loc, len) = self.index.guess(key, at)?;
        if self.log.has_cache()
            && let Some(value) = self.log.cached(loc, key)
        {
            return Some(Shortcut::Cached(value));
        }
        self.log.read_directly(loc, len?).map(Shortcut::Reading)
    }

    fn accept(&self, FoundValue { meta, value, ticket }: FoundValue, at: Timestamp) -> Option<Lookup> {
        // One that has expired may have been renewed during the read.
        let is_current =
            meta.version.time <= at && !meta.is_absent_at(expiry_clock(at, self.log.watermark()));
        if !is_current || self.log.may_be_stale(meta.version.time) {
            return None;
        }
        Some(Lookup {
            version: Some(meta.version),
            value: Some(value),
            expires: meta.expires,
            ticket,
            flash_reads: 0,
        })
    }

    fn history<'a>(&'a self, key: &'a [u8], limit: usize, with_values: bool) -> Pending<'a, Vec<Lookup>> {
        self.list_versions(key, limit, with_values).boxed_local()
    }

    fn scan(&self, cursor: u64, effort: usize, at: Timestamp, reach: Reach) -> Pending<'_, ScanStep> {
        self.list_keys(cursor, effort, at, reach).boxed_local()
    }

    fn census(&self, at: Timestamp) -> Option<GroupCensus> {
        if at < self.log.watermark() || self.log.may_be_stale(Timestamp::ZERO) {
            return None;
        }
        self.index.census(at)
    }

    fn watermark(&self) -> Timestamp {
        self.log.watermark()
    }

    fn advance_watermark(&self, to: Timestamp) {
        self.log.raise_watermark(to);
        self.trim();
    }

    fn limit_watermark(&self, ceiling: Timestamp) {
        self.room.ceiling.set(Some(ceiling));
    }

    fn horizon(&self) -> Timestamp {
        self.log.horizon()
    }

    fn promise(&self, horizon: Timestamp) -> Pending<'_, ()> {
        Box::pin(async move {
            self.room.wait(|| self.room.wanted_for(1, true)).await?;
            self.log.check_host_space()?;
            self.log.raise_horizon(horizon);
            self.log.commit_for_client(self.log.summarize(StreamId::Fresh)?).await
        })
    }

    fn compact(&self) -> Pending<'_, ()> {
        Box::pin(async {
            self.index.compact().await?;
            self.log.commit_all().await
        })
    }

    fn close(&self) -> Pending<'_, ()> {
        Box::pin(async {
            let was_writable = self.log.stop_writes();
            self.log.finish_updates().await;
            if was_writable {
                self.log.progress.until(|| !self.collecting.get()).await;
                // The summaries must confirm everything before them.
                self.log.commit_all().await?;
                self.log.summarize_tails()?;
                self.log.commit_all().await?;
                self.save_checkpoint();
            }
            Ok(())
        })
    }

    fn verify_pages(&self) -> Pending<'_, Report> {
        self.log.verify_pages().boxed_local()
    }

    fn scrub(&self, cursor: ScrubCursor) -> Pending<'_, ScrubStep> {
        self.scrub_step(cursor).boxed_local()
    }

    fn grow(&self, size: u64) -> Pending<'_, ()> {
        Box::pin(async move { self.grow_as_planned(&mut self.log.prepare_growth(size).await?).await })
    }

    fn stats(&self) -> Stats {
        Stats {
            keys: self.index.keys(),
            index_bytes: self.index.memory() + self.blobs.memory(),
            capacity_bytes: capacity(I::SPACE, &self.log.layout),
            ..self.log.stats()
        }
    }

    fn wear(&self) -> Vec<u32> {
        self.log.wear()
    }
}
