//! Packing: writing a bucket's current records side by side as a new chain, which is how chains stay short,
//! how the table splits a bucket and how GC moves one.
//!
//! Old versions stay where they are, behind prior-version pointers, unless GC needs their segment. A packed
//! chain copies only committed records, and takes no write until it is committed itself.

use futures_util::future::try_join_all;

use super::buckets::{Bucket, BucketId, Buckets};
use super::chain::{self, Link};
use super::links::{Links, Prior};
use super::{Skimpy, need};
use crate::error::Result;
use crate::log::{Draft, Kind, Loc, Meta, Record, SegmentId, StreamId};
use crate::{Error, PlantedBug, Timestamp};

/// GC copies at most this many versions of one key. Past that the watermark moves up.
const MAX_COPIED_VERSIONS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Shorten,
    /// Only if something would be dropped.
    Purge,
    Split,
    /// Leave nothing needed in this segment, where old versions are known to be needed until this time. They
    /// are copied too, or if they are too many the watermark moves past them.
    Vacate(SegmentId, Timestamp),
}

/// What to write for one key: its records, newest first, and where the one before the last is.
struct Kept {
    records: Vec<Record>,
    prior: Loc,
}

struct Plan {
    id: BucketId,
    purpose: Purpose,
    chain: Vec<Link>,
    kept: Vec<Kept>,
    /// Snapshots need the old chain until the watermark reaches this.
    needed_until: Timestamp,
    /// Whether old versions are among the records.
    deep: bool,
}

/// Marks buckets as being packed, for as long as it lives.
struct Claim<'a>(&'a Skimpy, Vec<BucketId>);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut packing = self.0.packing.borrow_mut();
        for id in &self.1 {
            packing.remove(id);
        }
        self.0.log.progress.notify();
    }
}

impl Skimpy {
    /// Packs buckets that nobody else is packing. Splits must be in order. It stops with [`Error::Full`]
    /// before a bucket if fewer than `floor` bytes are spare.
    pub(super) async fn pack(&self, jobs: &[(BucketId, Purpose)], floor: i64) -> Result<()> {
        if jobs.is_empty() {
            return Ok(());
        }
        let claim = Claim(self, jobs.iter().map(|&(id, _)| id).collect());
        let set_locked = |locked| self.packing.borrow_mut().extend(claim.1.iter().map(|&id| (id, locked)));
        set_locked(false);
        let _pin = self.log.pin();
        // Most of the reading is done while writes to the buckets go on.
        let chains = try_join_all(jobs.iter().map(|&(id, _)| self.read_chain(id, Vec::new()))).await?;
        set_locked(true);
        let plans = try_join_all(
            jobs.iter().zip(chains).map(|(&(id, purpose), chain)| self.plan(id, purpose, chain)),
        )
        .await?;
        let newest = plans
            .iter()
            .filter_map(|plan| plan.chain.first())
            .map(|link| self.log.ticket(link.record.loc))
            .max();
        self.log.commit(StreamId::Fresh, newest.unwrap_or_default().0).await?;
        self.log.writable()?;
        let committed = self.log.committed(StreamId::Moved);
        self.uncommitted.borrow_mut().retain(|_, position| *position > committed);
        for plan in plans {
            let records = || plan.kept.iter().flat_map(|kept| &kept.records);
            let is_needless = match plan.purpose {
                Purpose::Purge => {
                    records().count()
                        >= plan.chain.iter().filter(|link| link.record.meta.kind != Kind::Marker).count()
                }
                Purpose::Vacate(victim, _) => !plan.deep && !self.touches(&plan.chain, victim),
                Purpose::Shorten | Purpose::Split => false,
            };
            if is_needless {
                records().for_each(|record| self.note_end(&record.meta));
                continue;
            }
            let bytes = records().map(|record| record.draft().footprint()).sum::<u64>()
                + 4 * self.log.layout.page_bytes();
            let overflow = (bytes + bytes / 4).saturating_sub(self.log.room_in_open(StreamId::Moved));
            if !self.room.has(floor)
                || overflow > u64::from(self.log.space().free()) * self.log.layout.segment_capacity()
            {
                self.lacked.set(overflow);
                return Err(Error::Full);
            }
            self.install(plan)?;
        }
        if self.uncommitted.borrow().len() > 512 {
            self.log.hurry(StreamId::Moved, self.log.tail(StreamId::Moved));
        }
        Ok(())
    }

    /// A bucket's chain, reading only what has been put in front of `known`.
    async fn read_chain(&self, id: BucketId, mut known: Vec<Link>) -> Result<Vec<Link>> {
        // A run may have taken the place of the old head.
        let meeting: Vec<_> = known.iter().take(2).map(|link| link.record.loc).collect();
        let head = self.buckets.borrow().get(id).head;
        let (mut chain, met) = chain::walk(&mut self.background_reader(), head, &meeting).await?;
        if let Some(index) = met {
            chain.extend(known.drain(index..));
        }
        Ok(chain)
    }

    async fn plan(&self, id: BucketId, mut purpose: Purpose, known: Vec<Link>) -> Result<Plan> {
        let chain = self.read_chain(id, known).await?;
        loop {
            let (watermark, mut kept, mut needed_until) = (self.log.watermark(), Vec::new(), Timestamp::ZERO);
            let deep = matches!(purpose, Purpose::Vacate(_, until) if until > watermark);
            for records in chain::by_key(&chain) {
                let (mut key, relies_on_chain) = self.plan_key(&records, deep, watermark).await?;
                let newest = key.records[0].meta;
                if relies_on_chain {
                    needed_until = needed_until.max(key.records[key.records.len() - 1].meta.version.time);
                }
                let early =
                    newest.kind == Kind::Tombstone && self.log.planted(PlantedBug::DropTombstoneEarly);
                if (newest.version.time <= watermark && newest.is_absent_at(watermark)) || early {
                    key.records.clear();
                }
                kept.push(key);
            }
            match purpose {
                Purpose::Vacate(victim, until)
                    if needed_until > until.max(watermark) && self.touches(&chain, victim) =>
                {
                    purpose = Purpose::Vacate(victim, needed_until);
                }
                // Some key has more versions than can be copied.
                Purpose::Vacate(_, until) if deep && needed_until > watermark => {
                    self.force_watermark(needed_until.min(until))?
                }
                _ => return Ok(Plan { id, purpose, chain, kept, needed_until, deep }),
            }
        }
    }

    fn touches(&self, chain: &[Link], segment: SegmentId) -> bool {
        chain.iter().any(|link| self.log.layout.segment_of(link.record.loc) == segment)
    }

    /// What to write for the key of `records`, and whether that points into the old chain.
    async fn plan_key(&self, records: &[&Record], deep: bool, watermark: Timestamp) -> Result<(Kept, bool)> {
        let first = records[0];
        let (prior, in_chain) = match (Links::of(&first.meta).prior, records.get(1)) {
            _ if first.meta.version.time <= watermark => (Loc::NONE, false),
            (Prior::Run(prior), _) => (prior, true),
            (_, Some(second)) => (second.loc, true),
            (Prior::Exact(prior), None) => (prior, false),
            (Prior::Hint(_), None) => (Loc::NONE, false),
        };
        if chain::is_in_order(records) && (prior == Loc::NONE || !deep) {
            return Ok((Kept { records: vec![first.clone()], prior }, in_chain));
        }
        // Copy down to a record that is older than all the copies and not late, and point to it.
        let (mut kept, mut oldest) = (Kept { records: Vec::new(), prior: Loc::NONE }, first.meta.version);
        let least = if deep { MAX_COPIED_VERSIONS } else { 1 };
        let visit = |record: Record, late: bool| {
            let version = record.meta.version;
            if !late && version.time > watermark && version < oldest && kept.records.len() >= least {
                kept.prior = record.loc;
                return false;
            }
            oldest = oldest.min(version);
            kept.records.push(record);
            late || version.time > watermark
        };
        chain::follow(&mut self.background_reader(), &first.key, first.loc, visit).await?;
        chain::tidy(&mut kept.records, watermark);
        let relies_on_chain = kept.prior != Loc::NONE;
        Ok((kept, relies_on_chain))
    }

    /// Writes a plan's records, and makes them the bucket.
    fn install(&self, plan: Plan) -> Result<()> {
        let (log, mut buckets) = (&*self.log, self.buckets.borrow_mut());
        let mut ids = vec![plan.id];
        let generation = (buckets.get(plan.id).generation + 1) % 16;
        if plan.purpose == Purpose::Split {
            let len = buckets.len();
            assert_eq!(Buckets::parent(len), plan.id);
            ids.push(BucketId(len));
            buckets.grow_to(len + 1);
        }
        self.learn_from(&plan.chain);
        self.runs.borrow_mut().end(plan.id);
        let mut cache = self.cache.borrow_mut();
        for link in &plan.chain {
            log.discard(link.record.loc, need(&link.record.meta), link.footprint);
            if plan.needed_until > log.watermark() {
                self.history.borrow_mut().push(log, link.record.loc, link.footprint, plan.needed_until, ());
            }
        }
        let is_kept = |key: &[u8]| {
            plan.kept.iter().any(|kept| kept.records.first().is_some_and(|record| record.key[..] == *key))
        };
        if plan.kept.iter().any(|kept| kept.records.is_empty()) {
            for link in plan.chain.iter().filter(|link| !is_kept(&link.record.key)) {
                cache.update(self.hash(&link.record.key), Loc::NONE);
            }
        }
        for (index, &id) in ids.iter().enumerate() {
            let mut bucket = Bucket { generation, ..Bucket::default() };
            let mut links = Links {
                next: Loc::NONE,
                prior: Prior::Exact(Loc::NONE),
                level: buckets.level(id),
                generation,
                hops: 0,
                late: false,
            };
            let hashed =
                plan.kept.iter().filter_map(|kept| Some((kept, self.hash(&kept.records.first()?.key))));
            let mine: Vec<_> = hashed.filter(|&(_, hash)| buckets.locate(hash) == id).collect();
            let mut left = mine.iter().map(|(kept, _)| kept.records.len()).sum::<usize>().max(1);
            let mut append = |draft: Draft<'_>, prior: Loc| {
                (links.prior, left) = (Prior::Exact(prior), left - 1);
                let draft = Draft {
                    meta: Meta { links: Some(links.encode()), ..draft.meta },
                    ends_group: left == 0 && index + 1 == ids.len(),
                    ..draft
                };
                links.next = log.append(StreamId::Moved, &draft)?;
                log.retain(links.next, need(&draft.meta), draft.footprint());
                Ok::<_, Error>(links.next)
            };
            if mine.is_empty() {
                // Without a record of its own, an empty bucket would be recovered as its older chain.
                bucket.head = append(
                    Draft::alone(Meta::new(Kind::Marker, Timestamp(u64::from(id.0)).into()), &[], &[]),
                    Loc::NONE,
                )?;
            }
            for (kept, hash) in mine {
                bucket.head = kept
                    .records
                    .iter()
                    .rev()
                    .try_fold(kept.prior, |prior, record| append(record.draft(), prior))?;
                bucket.filter |= buckets.filter_bits(hash);
                bucket.has_history |= kept.prior != Loc::NONE;
                cache.update(hash, bucket.head);
                kept.records
                    .iter()
                    .skip(1)
                    .for_each(|_| self.note_end(&Meta::new(Kind::Tombstone, kept.records[0].meta.version)));
                self.note_end(&kept.records[0].meta);
            }
            buckets.set(id, bucket);
        }
        self.uncommitted.borrow_mut().extend(ids.iter().map(|&id| (id, log.tail(StreamId::Moved))));
        Ok(())
    }
}
