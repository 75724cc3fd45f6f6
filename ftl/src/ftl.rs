//! A mounted key-value FTL.

use std::rc::Rc;

use bytes::Bytes;
use semel_nvme_emu::runtime::{Task, yield_now};

use crate::block::BlockFtl;
use crate::census::group_of;
use crate::error::Result;
use crate::log::{DetachedLookup, DetachedRecord};
use crate::scrub::Layer;
use crate::store::{Reach, Shortcut, Store};
use crate::{
    Batch, Census, GroupCensus, KeyGroup, Lookup, ScanStep, ScrubCursor, ScrubStep, Stats, Ticket, Timestamp,
    Version, Write, Written, dram,
};

/// A store of keys with many versions each. Clones share it, and dropping the last is like a crash:
/// everything acknowledged survives.
///
/// A read in progress keeps GC from erasing, so poll it to the end or drop it.
#[derive(Clone)]
pub struct Ftl {
    pub(crate) store: Rc<dyn Store>,
    /// The block FTL beneath, if there is one.
    pub(crate) lower: Option<BlockFtl>,
    pub(crate) key_group: Option<KeyGroup>,
    _tasks: Rc<[Task<()>]>,
}

impl Ftl {
    /// The thesis's DRAM baseline, which is never slow and never durable.
    pub fn in_memory() -> Self {
        Self::new(Rc::new(dram::Dram::default()), Vec::new(), None)
    }

    pub(crate) fn new(store: Rc<dyn Store>, tasks: Vec<Task<()>>, lower: Option<BlockFtl>) -> Self {
        Self { store, lower, key_group: None, _tasks: tasks.into() }
    }

    /// Writes one version of a key, and returns once it is durable.
    pub async fn put(&self, key: impl Into<Bytes>, value: impl Into<Bytes>, version: Version) -> Result<()> {
        self.write(&Write::put(key, value).into(), version).await
    }

    /// Deletes a key from `version` on, and returns once that is durable. Earlier snapshots still see it.
    pub async fn delete(&self, key: impl Into<Bytes>, version: Version) -> Result<()> {
        self.write(&Write::delete(key).into(), version).await
    }

    /// Writes a batch, and returns once it is durable. Versions may come out of order, and twice.
    pub async fn write(&self, batch: &Batch, version: Version) -> Result<()> {
        self.ready(batch).await?;
        self.durable(self.apply(batch, version)?).await
    }

    /// The first step of [`Ftl::write`]: waits until the batch can be applied, or says why it cannot.
    pub async fn ready(&self, batch: &Batch) -> Result<()> {
        if self.is_ready(batch) { Ok(()) } else { self.store.ready(batch).await }
    }

    /// Whether [`Ftl::ready`] would succeed at once.
    pub fn is_ready(&self, batch: &Batch) -> bool {
        self.store.is_ready(batch)
    }

    /// Says that a few keys are about to be used, so that their part of the index can be loaded meanwhile.
    pub fn warm(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.store.warm(keys);
    }

    /// The same for keys that are about to be read, whose cached values are loaded too.
    pub fn warm_values(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.store.warm_values(keys);
    }

    /// The second step: makes the batch visible to [`Ftl::lookup`], without waiting. Call it straight after
    /// [`Ftl::ready`]; with an `await` between them it may fail with [`crate::Error::Busy`].
    pub fn apply(&self, batch: &Batch, version: Version) -> Result<Ticket> {
        self.store.apply(batch, version)
    }

    /// The last step: waits until `ticket` and every earlier one is durable.
    pub async fn durable(&self, ticket: Ticket) -> Result<()> {
        if self.is_durable(ticket) { Ok(()) } else { self.store.commit(ticket).await }
    }

    /// Whether [`Ftl::durable`] would return at once.
    pub fn is_durable(&self, ticket: Ticket) -> bool {
        ticket <= self.store.durable_ticket()
    }

    /// The ticket of everything applied so far.
    pub fn ticket(&self) -> Ticket {
        self.store.applied_ticket()
    }

    /// The value of the youngest version at or before `at`. It never shows a write that a crash could undo.
    pub async fn get(&self, key: &[u8], at: Timestamp) -> Result<Option<Bytes>> {
        let found = self.lookup(key, at).await?;
        self.durable(found.ticket).await?;
        Ok(found.value)
    }

    /// Like [`Ftl::get`], but leaves the wait for durability to the caller. A read at [`Timestamp::LATEST`]
    /// judges expiry by the watermark.
    pub async fn lookup(&self, key: &[u8], at: Timestamp) -> Result<Lookup> {
        let (value, flash_reads) = match self.store.shortcut(key, at) {
            Some(Shortcut::Cached(value)) => (Some(value), 0),
            Some(Shortcut::Reading(mut read)) => {
                let bytes = (&mut read.io).await.ok();
                (bytes.and_then(|bytes| read.finish(bytes, key)), 1)
            }
            None => (None, 0),
        };
        let found = match value.and_then(|value| self.store.accept(value, at)) {
            Some(found) => found,
            None => self.store.lookup(key, at, true).await?,
        };
        Ok(Lookup { flash_reads: found.flash_reads + flash_reads, ..found })
    }

    /// What [`Ftl::lookup`] would give, if the read cache has it at hand. `None` says nothing of the key.
    pub fn lookup_cached(&self, key: &[u8], at: Timestamp) -> Option<Lookup> {
        self.store.lookup_cached(key, at)
    }

    /// A lookup of a key's newest value that another thread can finish. MFTL on a file gives one for a value that is
    /// durable and lies in one record. `None` says nothing of the key.
    pub fn detach_lookup(&self, key: &[u8]) -> Option<DetachedLookup> {
        self.store.detach_lookup(key)
    }

    /// Adds what one of this FTL's detached lookups has read to the read cache.
    pub fn cache_detached(&self, record: &DetachedRecord) {
        self.store.cache_detached(record);
    }

    /// Like [`Ftl::lookup`] without the value, which spares MFTL any flash read.
    pub async fn probe(&self, key: &[u8], at: Timestamp) -> Result<Lookup> {
        self.store.lookup(key, at, false).await
    }

    /// Up to `limit` durable versions of a key, newest first, back to the one in force at the watermark.
    /// The list stops at 16,384 versions, or once the values reach 64 MiB.
    pub async fn history(&self, key: &[u8], limit: usize) -> Result<Vec<Lookup>> {
        let versions = self.store.history(key, limit, true).await?;
        let ticket = match versions.iter().map(|found| found.ticket).max() {
            Some(ticket) => ticket,
            // An empty list may rest on a delete that is behind the watermark, and not yet durable.
            None => self.probe(key, Timestamp::LATEST).await?.ticket,
        };
        self.durable(ticket).await?;
        Ok(versions)
    }

    /// The same versions as [`Ftl::history`], as [`Ftl::probe`] would give them.
    pub async fn versions(&self, key: &[u8], limit: usize) -> Result<Vec<Lookup>> {
        self.store.history(key, limit, false).await
    }

    /// Lists about `effort` keys as of `at`, from cursor 0 on. A key that stays present throughout is listed
    /// exactly once. Wait for [`Ftl::ticket`] before showing the result.
    pub async fn scan(&self, cursor: u64, effort: usize, at: Timestamp) -> Result<ScanStep> {
        self.store.scan(cursor, effort.clamp(1, 1 << 16), at, Reach::All).await
    }

    /// The same for the keys that [`crate::Options::key_group`] counts. SkimpyFTL reads only the buckets that have some.
    pub async fn scan_counted(&self, cursor: u64, effort: usize, at: Timestamp) -> Result<ScanStep> {
        let mut step = self.store.scan(cursor, effort.clamp(1, 1 << 16), at, Reach::Counted).await?;
        step.keys.retain(|listed| group_of(self.key_group, &listed.key).is_some());
        Ok(step)
    }

    /// The exact number of keys present at `at`. SkimpyFTL reads every bucket for it.
    pub async fn count(&self, at: Timestamp) -> Result<u64> {
        Ok(self.census(at).await?.keys)
    }

    /// The same count, with the time until which no expiry changes it.
    pub async fn census(&self, at: Timestamp) -> Result<Census> {
        Ok(self.census_by_group(at).await?.total())
    }

    /// The same for each group of [`crate::Options::key_group`].
    pub async fn census_by_group(&self, at: Timestamp) -> Result<GroupCensus> {
        if let Some(census) = self.store.census(at) {
            return Ok(census);
        }
        let mut all = GroupCensus::empty();
        let mut cursor = 0;
        loop {
            let page = self.store.scan(cursor, 1024, at, Reach::Counted).await?;
            for listed in &page.keys {
                if let Some(group) = group_of(self.key_group, &listed.key) {
                    all.add(group, listed.present, listed.expires);
                }
            }
            cursor = page.cursor;
            if cursor == 0 {
                return Ok(all);
            }
            yield_now().await;
        }
    }

    /// Reads before this time, and writes at or before it, get [`crate::Error::TooOld`].
    pub fn watermark(&self) -> Timestamp {
        self.store.watermark()
    }

    /// Lets GC drop versions that no read at or after `to` can see. The watermark never moves back.
    pub fn advance_watermark(&self, to: Timestamp) {
        self.store.advance_watermark(to);
    }

    /// Short of space, the FTL moves the watermark up by itself, but never past `ceiling`. Until this is
    /// called the ceiling is the newest version.
    pub fn limit_watermark(&self, ceiling: Timestamp) {
        self.store.limit_watermark(ceiling);
    }

    /// No version is later than this, nor is the watermark or any promise, across restarts too.
    pub fn horizon(&self) -> Timestamp {
        self.store.horizon().max(self.watermark())
    }

    /// Durably raises the [horizon](Ftl::horizon), so that a restart can begin above times already served.
    pub async fn promise(&self, horizon: Timestamp) -> Result<()> {
        self.store.promise(horizon).await
    }

    /// Does now the housekeeping that the FTL would do when idle.
    pub async fn compact(&self) -> Result<()> {
        self.store.compact().await
    }

    /// Another name for [`Ftl::compact`].
    pub async fn settle(&self) -> Result<()> {
        self.compact().await
    }

    /// Verifies the next 256 KiB or so that are in use, past the read cache, and says what is damaged there. Requests and
    /// GC go on meanwhile.
    ///
    /// A pass also mends what takes no other copy. It writes the superblock again if a copy of that is damaged, and has
    /// GC collect a segment with damaged pages if no current value is lost there by the step after its last.
    pub async fn scrub(&self, cursor: ScrubCursor) -> Result<ScrubStep> {
        let Some(lower) = &self.lower else { return self.store.scrub(cursor).await };
        let step = match cursor.layer {
            Layer::Keys => self.store.scrub(cursor).await?,
            Layer::Beneath => lower.as_store().scrub(cursor).await?,
        };
        Ok(step.of_two_layers(cursor))
    }

    /// Makes the image `size` bytes large, as [`crate::grow`] does for one that is not mounted. Reads go on meanwhile,
    /// and writes wait only for the last few flushes. Poll it to the end: dropping it during those stops all writes.
    pub async fn grow(&self, size: u64) -> Result<()> {
        self.store.grow(size).await
    }

    /// Refuses further writes, and makes everything durable and summarized.
    pub async fn close(&self) -> Result<()> {
        self.store.close().await?;
        match &self.lower {
            Some(lower) => lower.close().await,
            None => Ok(()),
        }
    }

    /// Use and work. For VFTL the flash figures are those of the device, and memory is both layers'.
    pub fn stats(&self) -> Stats {
        let upper = self.store.stats();
        let Some(lower) = self.lower.as_ref().map(BlockFtl::stats) else { return upper };
        Stats {
            index_bytes: upper.index_bytes + lower.index_bytes,
            moved_bytes: upper.moved_bytes + lower.moved_bytes,
            collections: upper.collections + lower.collections,
            read_only: lower.read_only.or(upper.read_only.clone()),
            records_lost: lower.records_lost || upper.records_lost,
            page_size: lower.page_size,
            pages_read: lower.pages_read,
            pages_written: lower.pages_written,
            erases: lower.erases,
            bad_chunks: lower.bad_chunks,
            stripe_dies: lower.stripe_dies,
            written: Written { lower_layer_bytes: lower.written.total(), ..upper.written },
            ..upper
        }
    }

    /// The erase count of each chunk. Empty where the device does not count.
    pub fn wear(&self) -> Vec<u32> {
        self.lower.as_ref().map_or_else(|| self.store.wear(), BlockFtl::wear)
    }
}

impl std::fmt::Debug for Ftl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Ftl").finish_non_exhaustive()
    }
}
