//! SkimpyFTL: only the heads of the hash buckets are in memory, and the chains are on flash.
//!
//! A write goes to the front of its bucket's chain. Behind these loose records lie the packed ones, a few
//! pages at most. A bucket's head is always its most recently written record, which is all that a recovery
//! needs to know.

mod buckets;
mod chain;
mod links;
mod pack;
mod runs;
mod translation_cache;
mod upkeep;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use futures_util::future::try_join_all;
use hashbrown::HashMap;
use semel_nvme_emu::runtime::Signal;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use buckets::{Bucket, BucketId, Buckets, KeyHash};
use links::{Links, Prior};
use pack::Purpose;
use runs::{Run, Runs};
use translation_cache::TranslationCache;

use crate::engine::{History, Index, Residents, Room};
use crate::error::Result;
use crate::log::{Draft, Entry, Kind, Loc, Log, Meta, Need, Reader, Record, Segment, SegmentId, StreamId};
use crate::{Batch, SkimpyOptions, Timestamp, Version};

const FIRST_BUCKETS: u32 = 16;
/// A bucket is packed once a walk reads this many pages before its packed records.
const PACK_HOPS: u8 = 7;
/// At this many, writes to it wait.
const MAX_HOPS: u8 = 10;
/// Keys share this many notes of their newest version.
const RECENT_SLOTS: usize = 1024;

pub(crate) struct Skimpy {
    log: Rc<Log>,
    room: Rc<Room>,
    options: SkimpyOptions,
    buckets: RefCell<Buckets>,
    cache: RefCell<TranslationCache>,
    runs: RefCell<Runs>,
    history: RefCell<History<()>>,
    /// No key of a slot has a newer version. A write that is older is marked late.
    recent: RefCell<Vec<Version>>,
    /// Buckets that are too long.
    long: RefCell<BTreeSet<BucketId>>,
    /// Buckets being packed, and whether writes to them must wait.
    packing: RefCell<HashMap<BucketId, bool>>,
    /// Buckets just packed, and the position in the moved stream that writes to them wait for.
    uncommitted: RefCell<HashMap<BucketId, u64>>,
    /// The share of loose records that are new keys.
    novelty: Cell<f64>,
    /// The keys of a large batch that waits for the table to grow.
    incoming: Cell<u64>,
    /// No record expires, or becomes a needless tombstone, before this.
    next_end: Cell<Timestamp>,
    /// The newest version at the mount.
    mounted_at: Cell<Timestamp>,
    /// Counts attempts to write.
    activity: Cell<u64>,
    /// The bytes that the last packing to fail needed.
    lacked: Cell<u64>,
    pass_cursor: Cell<u32>,
    wake: Signal,
}

/// What a recovery has seen so far.
#[derive(Default)]
pub(crate) struct Seen {
    /// For each bucket, the stamp of its last packing and two flags.
    buckets: Vec<u64>,
    /// Where the chain goes on, for buckets in which a run is being skipped.
    after_run: HashMap<BucketId, Loc>,
}

/// The records of a bucket's last packing have all been seen.
const PASSED: u64 = 1 << 63;
/// A loose record is its head.
const LOOSE: u64 = 1 << 62;

#[derive(Default)]
pub(crate) struct Sweep {
    residents: Residents,
    /// Buckets whose chains lie elsewhere whatever their generation, as does the history needed until then.
    vacated: HashMap<BucketId, Timestamp>,
}

impl Skimpy {
    fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash(xxh3_128_with_seed(key, self.log.image))
    }

    /// Whether this is the thesis's design, without our additions.
    fn is_plain(&self) -> bool {
        self.options.thesis_keys.is_some()
    }

    fn max_buckets(&self) -> u64 {
        max_buckets(&self.log)
    }

    fn background_reader(&self) -> Reader<'_> {
        let mut reader = self.log.reader();
        reader.fill_cache = false;
        reader
    }

    fn fit_cache(&self) {
        let keys = self.buckets.borrow().len() as usize * usize::from(self.options.keys_per_bucket);
        self.cache.borrow_mut().fit(keys * usize::from(self.options.cache_percent) / 100);
        if !self.is_plain() {
            self.runs.borrow_mut().fit(16 + keys / 1024);
        }
    }

    /// The head of a key's chain, or none if the filter rules the key out.
    fn head(&self, hash: KeyHash) -> Loc {
        let buckets = self.buckets.borrow();
        let (bucket, bits) = (buckets.get(buckets.locate(hash)), buckets.filter_bits(hash));
        if bucket.filter & bits == bits { bucket.head } else { Loc::NONE }
    }

    fn accepts(&self, id: BucketId, bucket: &Bucket) -> bool {
        if let Some(&position) = self
            .uncommitted
            .borrow()
            .get(&id)
            .filter(|&&position| position > self.log.committed(StreamId::Moved))
        {
            self.log.hurry(StreamId::Moved, position);
            return false;
        }
        if bucket.hops >= MAX_HOPS && !self.is_plain() {
            self.long.borrow_mut().insert(id);
            self.wake.notify();
            return false;
        }
        self.packing.borrow().get(&id) != Some(&true)
    }

    /// What a scan at `at` finds in the chain at `head`.
    async fn list_bucket(&self, head: Loc, at: Timestamp) -> Result<Vec<Record>> {
        let mut reader = self.background_reader();
        let (chain, mut found) = (chain::walk(&mut reader, head, &[]).await?.0, Vec::new());
        for records in chain::by_key(&chain) {
            let first = records[0];
            if chain::is_in_order(&records) && first.meta.version.time <= at {
                found.push(Record { value: bytes::Bytes::new(), ..first.clone() });
            } else {
                found.extend(
                    chain::find(&mut reader, &first.key, first.loc, at).await?.map(|(record, _)| record),
                );
            }
        }
        Ok(found)
    }
}

/// Why a record in a chain is needed. An empty bucket's marker is no key, and only hides the chain before it.
fn need(meta: &Meta) -> Need {
    if meta.kind == Kind::Marker { Need::Tombstone } else { Need::Live }
}

/// Empty buckets may take a sixteenth of the device.
fn max_buckets(log: &Log) -> u64 {
    (log.layout.segment_bytes() * u64::from(log.layout.segments) / 16 / 64).min(1 << 31)
}

impl Index for Skimpy {
    const LINKED: bool = true;
    const MAX_INLINE_BYTES: usize = 4200;
    type Replay = Seen;
    type Sweep = Sweep;

    fn new(log: Rc<Log>, room: Rc<Room>) -> Self {
        let options = log.chosen_format().skimpy;
        let len = options.thesis_keys.map_or(FIRST_BUCKETS, |keys| {
            (keys / u64::from(options.keys_per_bucket)).clamp(1, max_buckets(&log)) as u32
        });
        let filter_bytes = if options.filter && options.thesis_keys.is_none() {
            (options.keys_per_bucket + 1).min(8)
        } else {
            0
        };
        Self {
            log,
            room,
            options,
            buckets: Buckets::new(len, filter_bytes.into()).into(),
            cache: RefCell::default(),
            runs: Runs::new().into(),
            history: RefCell::default(),
            recent: RefCell::default(),
            long: RefCell::default(),
            packing: RefCell::default(),
            uncommitted: RefCell::default(),
            novelty: Cell::new(0.5),
            incoming: Cell::new(0),
            next_end: Cell::new(Timestamp::LATEST),
            mounted_at: Cell::default(),
            activity: Cell::new(0),
            lacked: Cell::new(0),
            pass_cursor: Cell::new(0),
            wake: Signal::default(),
        }
    }

    fn replay(&self, Seen { buckets: seen, after_run }: &mut Seen, entry: &Entry<'_>) {
        let (links, hash, is_marker) =
            (Links::of(&entry.meta), self.hash(entry.key), entry.meta.kind == Kind::Marker);
        let id =
            if is_marker { BucketId(entry.meta.version.time.0 as u32) } else { hash.bucket_at(links.level) };
        if u64::from(id.0) >= self.max_buckets().max(u64::from(FIRST_BUCKETS)) {
            return;
        }
        let mut buckets = self.buckets.borrow_mut();
        buckets.grow_to(id.0 + 1);
        seen.resize(buckets.len() as usize, 0);
        let (mut bucket, state) = (buckets.get(id), &mut seen[id.0 as usize]);
        let is_head = match entry.stream {
            StreamId::Moved if *state == 0 => {
                *state = entry.stamp & (LOOSE - 1);
                true
            }
            StreamId::Moved if *state & PASSED == 0 && links.generation == bucket.generation => false,
            StreamId::Moved => return *state |= PASSED,
            StreamId::Fresh
                if entry.stamp < *state & (LOOSE - 1)
                    || after_run.get(&id).is_some_and(|&next| next != entry.loc) =>
            {
                return;
            }
            StreamId::Fresh => {
                match links.prior {
                    Prior::Run(_) => after_run.insert(id, links.next),
                    _ => after_run.remove(&id),
                };
                std::mem::replace(state, *state | LOOSE) & LOOSE == 0
            }
        };
        if is_head {
            (bucket.head, bucket.generation, bucket.hops) = (entry.loc, links.generation, links.hops);
        }
        bucket.has_history |= matches!(links.prior, Prior::Exact(loc) | Prior::Run(loc) if loc != Loc::NONE);
        if !is_marker {
            bucket.filter |= buckets.filter_bits(hash);
            self.note_end(&entry.meta);
        }
        buckets.set(id, bucket);
        self.log.retain(entry.loc, need(&entry.meta), entry.footprint());
    }

    fn finish_replay(&self, _seen: Seen) {
        let horizon = self.log.horizon();
        self.mounted_at.set(horizon);
        self.recent.replace(vec![Version::new(horizon, crate::ClientId(u32::MAX)); RECENT_SLOTS]);
        // The table was about the right size, which says how many of the loose records are new keys.
        let (packed, loose) =
            (self.log.space().live_in(StreamId::Moved).1, self.log.space().live_in(StreamId::Fresh).1);
        let keys = u64::from(self.buckets.borrow().len()) * u64::from(self.options.keys_per_bucket);
        self.novelty.set((keys.saturating_sub(packed) as f64 / loose.max(1) as f64).min(1.0));
        self.fit_cache();
    }

    fn is_ready(&self, batch: &Batch) -> bool {
        self.activity.set(self.activity.get() + 1);
        let writes = batch.writes();
        if writes.len() > 64 && !batch.is_urgent() {
            self.incoming.set(writes.len() as u64 / 2);
        }
        let buckets = self.buckets.borrow();
        // Deletes must go through even when there is no room to grow.
        if !batch.is_urgent() && self.shortfall() > u64::from(buckets.len() / 8 + 64) {
            self.wake.notify();
            return false;
        }
        let ids = writes.iter().map(|write| buckets.locate(self.hash(&write.key)));
        ids.filter(|&id| !self.accepts(id, &buckets.get(id))).count() == 0
    }

    fn insert(&self, mut draft: Draft<'_>) -> Result<()> {
        let (log, hash, version) = (&*self.log, self.hash(draft.key), draft.meta.version);
        let (mut buckets, mut cache, mut runs) =
            (self.buckets.borrow_mut(), self.cache.borrow_mut(), self.runs.borrow_mut());
        let id = buckets.locate(hash);
        let mut bucket = buckets.get(id);
        let newest = &mut self.recent.borrow_mut()[(hash.high() >> 24) as usize % RECENT_SLOTS];
        let late = version < std::mem::replace(newest, version.max(*newest));
        let run = runs.continued(id, bucket.head, draft.key).filter(|_| !late);
        let (next, hops_below) =
            run.as_ref().map_or((bucket.head, bucket.hops), |run| (run.below, run.hops_below));
        let prior = match &run {
            Some(run) => Prior::Run(run.head),
            None => Prior::Hint(cache.get(hash).filter(|_| !late).unwrap_or_default()),
        };
        draft.meta.links = Some(Default::default());
        let (loc, spans) = log.make_room(StreamId::Fresh, &draft)?;
        let hops = (hops_below
            + u8::from(log.layout.page_of(loc) != log.layout.page_of(next) || hops_below == 0)
            + u8::from(spans))
        .min(15);
        let links =
            Links { next, prior, level: buckets.level(id), generation: bucket.generation, hops, late };
        log.append(
            StreamId::Fresh,
            &Draft { meta: Meta { links: Some(links.encode()), ..draft.meta }, ..draft },
        )?;
        log.retain(loc, Need::Live, draft.footprint());
        if let Some(run) = &run {
            log.discard(run.head, Need::Live, run.footprint.into());
            if version.time > log.watermark() {
                self.history.borrow_mut().push(log, run.head, run.footprint.into(), version.time, ());
            }
        }
        (bucket.head, bucket.hops, bucket.filter) = (loc, hops, bucket.filter | buckets.filter_bits(hash));
        bucket.has_history |= run.is_some();
        buckets.set(id, bucket);
        if late {
            cache.update(hash, Loc::NONE);
        } else {
            cache.insert(hash, loc);
            let length = run.map_or(1, |run| run.length + 1);
            runs.offer(
                id,
                Run {
                    key: draft.key.into(),
                    head: loc,
                    footprint: draft.footprint() as u32,
                    below: next,
                    hops_below,
                    length,
                    heat: 0,
                },
            );
        }
        self.note_end(&draft.meta);
        self.incoming.set(0);
        if hops >= PACK_HOPS && !self.is_plain() {
            self.long.borrow_mut().insert(id);
        }
        self.wake.notify();
        Ok(())
    }

    async fn find(
        &self,
        reader: &mut Reader<'_>,
        key: &[u8],
        at: Timestamp,
        _with_value: bool,
    ) -> Result<Option<Record>> {
        let hash = self.hash(key);
        let (head, cached) = (self.head(hash), self.cache.borrow_mut().get(hash));
        reader.refresh();
        if let Some(loc) = cached.filter(|_| head != Loc::NONE) {
            let record = reader.read(loc, None).await?;
            if record.key[..] == *key && record.meta.version.time <= at {
                return Ok(Some(record));
            }
        }
        let Some((record, is_last)) = chain::find(reader, key, head, at).await? else { return Ok(None) };
        if is_last && self.head(hash) == head {
            self.cache.borrow_mut().insert(hash, record.loc);
        }
        Ok(Some(record))
    }

    fn guess(&self, key: &[u8], _at: Timestamp) -> Option<(Loc, Option<usize>)> {
        // Without its length, a record's place is of use only to the read cache.
        let hash = self.log.has_cache().then(|| self.hash(key))?;
        self.cache.borrow_mut().get(hash).filter(|_| self.head(hash) != Loc::NONE).map(|loc| (loc, None))
    }

    async fn versions(
        &self,
        reader: &mut Reader<'_>,
        key: &[u8],
        limit: usize,
        with_values: bool,
    ) -> Result<Vec<Record>> {
        let (mut records, watermark) = (Vec::new(), self.log.watermark());
        // Once `limit` different versions are in order, all that follow are older.
        let (mut in_order, mut last) = (0, None);
        let keep = |record: Record, late: bool| {
            let version = record.meta.version;
            in_order += usize::from(!late && last.replace(version) != Some(version));
            records.push(if with_values { record } else { Record { value: bytes::Bytes::new(), ..record } });
            late || (version.time > watermark && in_order < limit)
        };
        chain::follow(reader, key, self.head(self.hash(key)), keep).await?;
        chain::tidy(&mut records, watermark);
        records.truncate(limit);
        Ok(records)
    }

    async fn scan(&self, mut cursor: u64, effort: usize, at: Timestamp) -> Result<(Vec<Record>, u64)> {
        let (_pin, mut heads) = (self.log.pin(), Vec::new());
        while heads.is_empty()
            || (cursor != 0 && heads.len() < (effort / usize::from(self.options.keys_per_bucket)).min(256))
        {
            let buckets = self.buckets.borrow();
            let (id, next) = buckets.at_cursor(cursor);
            heads.push(buckets.get(id).head);
            cursor = next;
        }
        let list = async |head| match self.list_bucket(head, at).await {
            Err(crate::Error::Corrupt) if self.log.options.salvage => Ok(Vec::new()),
            other => other,
        };
        let found = try_join_all(heads.into_iter().map(list)).await?;
        Ok((found.into_iter().flatten().collect(), cursor))
    }

    async fn evacuate(&self, victim: SegmentId, sweep: &mut Sweep, entries: &[Entry<'_>]) -> Result<()> {
        self.move_buckets(victim, sweep, entries).await
    }

    fn finish_sweep(&self, victim: SegmentId, sweep: Sweep) {
        self.history.borrow_mut().evict(&self.log, victim, sweep.residents);
    }

    fn cost(&self, segment: &Segment) -> u64 {
        let keys = u64::from(self.options.keys_per_bucket);
        match segment.serial.stream() {
            StreamId::Fresh => keys * (segment.bytes(Need::Live) + segment.bytes(Need::History)),
            StreamId::Moved => {
                segment.bytes(Need::Live) + segment.bytes(Need::Tombstone) + 2 * segment.bytes(Need::History)
            }
        }
    }

    fn trim_history(&self) -> Option<Timestamp> {
        self.history.borrow_mut().trim(&self.log)
    }

    async fn shed(&self, ceiling: Timestamp, enough: &dyn Fn() -> bool) -> Result<()> {
        self.find_room(ceiling, enough).await
    }

    fn may_overcount(&self) -> bool {
        self.next_end.get() <= self.log.watermark()
    }

    async fn maintain(&self) {
        self.run_upkeep().await;
    }

    async fn settle(&self) -> Result<()> {
        if !self.is_plain() {
            self.wake.notify();
            self.log
                .progress
                .until(|| {
                    self.shortfall() == 0
                        || !self.room.has(self.room.wanted_for(0, false))
                        || self.log.writable().is_err()
                })
                .await;
            self.pass(Purpose::Shorten, &|| false).await?;
        }
        Ok(())
    }

    fn size(&self) -> (u64, u64) {
        let tables =
            self.buckets.borrow().memory() + self.cache.borrow().memory() + self.runs.borrow().memory();
        (
            self.estimate(),
            (tables + self.history.borrow().memory() + size_of::<Version>() * RECENT_SLOTS) as u64,
        )
    }
}
