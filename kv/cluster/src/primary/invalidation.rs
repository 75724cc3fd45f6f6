//! A primary's side of the hot cache: leases, fills, and Galene's INV and UPD.
//!
//! A record stays pending until every copy of its keys is invalid or out of lease, so nobody learns of the vote or reads
//! the write before then. A cache's lease ends within the primary's own, which a successor waits out.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use semel_ftl::Timestamp;
use semel_replication::Record;
use semel_replication::hot::{Cached, Renewal, Sample, Stamp, Subscriber, Update};
use semel_store::Want;
use semel_txn::KeyHash;

use super::Primary;
use crate::PlantedBug;
use crate::hot_cache::is_cacheable;
use crate::protocol::{Fetched, Read, Request, Response, When};
use crate::timing::{CACHE_LEASE, HEARTBEAT, HOT_EPOCH};

/// The updates that are due to each subscriber.
type Mailing = BTreeMap<Subscriber, Vec<Update>>;

impl Primary {
    /// Counts a node's reads, and answers with the hot set.
    pub(super) fn count_reads(&self, samples: Vec<(Bytes, Sample)>, budget_bytes: usize) -> Response {
        let mut popularity = self.popularity.borrow_mut();
        popularity.add(samples, budget_bytes);
        let now = self.router.handle.now();
        let elapsed = now - self.published_at.get();
        // A node whose report comes a little early does not put the epoch off.
        if elapsed >= HOT_EPOCH - HOT_EPOCH / 10 {
            popularity.end_epoch(elapsed.min(4 * HOT_EPOCH), self.router.map().nodes.len());
            self.published_at.set(now);
        }
        Response::HotSet(popularity.hot_set().to_vec())
    }

    pub(super) async fn renew_cache(&self, renewal: Renewal) -> Response {
        if !self.may_serve(Timestamp::ZERO) {
            return Response::Busy;
        }
        let own = self.lease();
        let now = self.router.uptime();
        let lease = (own.until - self.router.handle.now()).min(CACHE_LEASE);
        let renewed = self.subscribers.borrow_mut().renew(&renewal, now, lease, own.horizon());
        let Some(mut renewed) = renewed else { return Response::Busy };
        // The reads cover every write that has passed so far. Any other sends an INV with a later stamp.
        let stamp = self.subscribers.borrow_mut().next_stamp();
        let fill = async |key: Bytes| Update { cached: self.read_for_cache(&key).await, key, stamp };
        renewed.fills = join_all(renewal.wanted.into_iter().map(fill)).await;
        Response::Renewed(renewed)
    }

    /// Whether a key is this shard's, and is not being written.
    fn is_at_rest(&self, key: &[u8]) -> bool {
        let is_prepared = self.validator.borrow().prepared(KeyHash::of(key)).is_some();
        !is_prepared && self.tenancy(key, Timestamp::LATEST).is_some()
    }

    /// What a key holds, unless that cannot be cached or the lease would have to wait for it.
    async fn read_for_cache(&self, key: &Bytes) -> Option<Cached> {
        if !self.is_at_rest(key) {
            return None;
        }
        let when = When::Latest(Timestamp::LATEST);
        let read = Read {
            key: key.clone(),
            when,
            want: Want::Value,
            cached: None,
            sharer: None,
            piggybacked: Vec::new(),
        };
        let Ok(Response::Found(Fetched { found, writes_per_sec, .. })) = self.read(read).await else {
            return None;
        };
        is_cacheable(found.value.as_deref()).then(|| Cached {
            expires: found.expires.filter(|_| found.value.is_some()),
            value: found.value,
            written: found.written,
            fresh_until: found.fresh_until,
            writes_per_sec,
        })
    }

    /// The INVs for a record that has just passed. A handover ends the copies of all the keys that it moves.
    fn invalidations(&self, record: &Record, stamp: Stamp) -> Mailing {
        let subscribers = self.subscribers.borrow();
        let ownership = self.ownership.borrow();
        let mut keys: Vec<_> = record.writes.iter().map(|write| &write.key).collect();
        if let Some(spans) = ownership.open.get(&record.id) {
            keys.extend(subscribers.keys().filter(|key| spans.contains(self.router.placement(key))));
        }
        let mut mailing = Mailing::new();
        for key in keys {
            for holder in subscribers.holders(key) {
                mailing.entry(holder).or_default().push(Update { key: key.clone(), stamp, cached: None });
            }
        }
        if self.router.has_bug(PlantedBug::SkipInvalidation) {
            mailing.pop_first();
        }
        mailing
    }

    /// Whether any node may have a copy of a key that a record writes.
    pub(super) fn is_cached(&self, record: &Record) -> bool {
        let subscribers = self.subscribers.borrow();
        record.writes.iter().any(|write| subscribers.holders(&write.key).next().is_some())
    }

    /// Invalidates the copies of the keys of the record that has just been logged, and keeps it pending meanwhile.
    pub(super) fn invalidate_copies(&self, record: &Record) {
        if self.subscribers.borrow().keys().next().is_none() {
            return;
        }
        let stamp = self.subscribers.borrow_mut().next_stamp();
        let mailing = self.invalidations(record, stamp);
        let Some(primary) = self.this.upgrade().filter(|_| !mailing.is_empty()) else { return };
        let number = self.log.borrow_mut().hold_last();
        let invalidate = async move {
            join_all(mailing.into_iter().map(|(to, updates)| primary.invalidate(to, updates, stamp))).await;
            primary.let_go(number);
        };
        self.router.handle.spawn(invalidate).detach();
    }

    /// Repeats INVs until they are acknowledged, or the subscriber's lease is over.
    async fn invalidate(&self, to: Subscriber, updates: Vec<Update>, stamp: Stamp) {
        let handle = &self.router.handle;
        let mut is_overdue = false;
        while let Some(lease_left) = self.lease_left(to, stamp) {
            // An answer that is merely slow must not be given up for good.
            let limit = if is_overdue { lease_left.min(2 * HEARTBEAT) } else { lease_left.min(HEARTBEAT) };
            let next_try = handle.now() + limit;
            let request = Request::UpdateCache { to: to.cache, shard: self.shard, updates: updates.clone() };
            if matches!(self.router.call(to.address, request, limit).await, Ok(Response::Done)) {
                break;
            }
            if !std::mem::replace(&mut is_overdue, true) {
                self.subscribers.borrow_mut().set_overdue(to, stamp, true);
            }
            handle.sleep_until(next_try).await;
        }
        if is_overdue {
            self.subscribers.borrow_mut().set_overdue(to, stamp, false);
        }
    }

    /// For how long a subscriber could still read what was invalidated at `stamp`.
    fn lease_left(&self, subscriber: Subscriber, stamp: Stamp) -> Option<Duration> {
        let now = self.router.uptime();
        let mut subscribers = self.subscribers.borrow_mut();
        subscribers.expire(now);
        Some(subscribers.lease_end(subscriber, stamp)? - now)
    }

    /// Sends the UPDs for a commit whose keys have just been released. A cache that misses one asks for the value.
    pub(super) fn update_copies(&self, record: &Record) {
        let time = record.id.time;
        let mut mailing = Mailing::new();
        for write in &record.writes {
            let holders: Vec<_> = self.subscribers.borrow().holders(&write.key).collect();
            if holders.is_empty() || !is_cacheable(write.value.as_deref()) {
                continue;
            }
            // After a failover, a commit may be decided when a later one has been applied.
            let hash = KeyHash::of(&write.key);
            if self.validator.borrow().latest_write(hash) != time || !self.is_at_rest(&write.key) {
                continue;
            }
            let cached = Cached {
                value: write.value.clone(),
                written: time,
                expires: write.expires.filter(|_| write.value.is_some()),
                fresh_until: time,
                writes_per_sec: self.write_rates.borrow().rate(hash, self.router.uptime()) as f32,
            };
            let stamp = self.subscribers.borrow_mut().next_stamp();
            let update = Update { key: write.key.clone(), stamp, cached: Some(cached) };
            for holder in holders {
                mailing.entry(holder).or_default().push(update.clone());
            }
        }
        for (to, updates) in mailing {
            let request = Request::UpdateCache { to: to.cache, shard: self.shard, updates };
            drop(self.router.network.call(to.address, request));
        }
    }
}
