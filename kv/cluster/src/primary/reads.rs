//! Snapshot reads. A read bars later writes at or before its time, and waits for a prepared one, so its
//! answer is final and a read-only transaction needs no validation.
//!
//! Only a command that is about to write is shown a pipelined write. Its answer is marked as a cached one is, so that it
//! is validated whether the command then writes or not.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_replication::ownership::Standing;
use semel_store::keys::KeyClass;
use semel_store::limits::MAX_SKEW;
use semel_store::value::stored_kind;
use semel_store::{Error, Found, Listing, Result, Want};
use semel_txn::KeyHash;

use super::Primary;
use crate::protocol::{Fetched, Read, Response, SHARD_CURSOR_BITS, When};
use crate::timing::SERVER_WAIT;

/// How many versions are searched for the one that followed an old one.
const SUCCESSORS: usize = 256;
const MAX_SHARED_KEYS: usize = 1 << 20;
/// A scan's cursor has the epoch above this many bits.
const EPOCH_SHIFT: u32 = 32;
const EPOCH_BITS: u32 = SHARD_CURSOR_BITS - EPOCH_SHIFT;

impl Primary {
    /// Makes what a key held at `at` final. False if that takes too long.
    pub(super) async fn make_final(&self, key: KeyHash, at: Timestamp) -> bool {
        self.validator.borrow_mut().note_read(key, at);
        let is_decided = || self.validator.borrow().prepared(key).is_none_or(|prepared| prepared > at);
        is_decided() || self.wait(SERVER_WAIT, is_decided).await
    }

    /// Waits for the lease, and gives a time at or after every read and write of a key so far.
    async fn latest(&self, key: KeyHash, least: Timestamp) -> Result<Option<Timestamp>> {
        let least = least.min(self.router.wall());
        if !self.await_lease(least).await? {
            return Ok(None);
        }
        let at = least.max(self.validator.borrow().latest_use(key)).max(self.replica.table().stable());
        Ok(Some(at).filter(|&at| self.may_serve(at)))
    }

    /// The latest time that a read must speak for, once the lease covers that.
    async fn end_of_read(&self, key: KeyHash, when: When) -> Result<Option<Timestamp>> {
        let until = match when {
            When::Latest(least) => return self.latest(key, least).await,
            When::At(at) => at,
            When::Between(at, until) => until.max(at),
        };
        let is_covered = self.await_lease(until).await?;
        Ok(is_covered.then_some(until))
    }

    fn note_sharer(&self, key: Bytes, sharer: SocketAddr) {
        let mut sharers = self.sharers.borrow_mut();
        if sharers.len() >= MAX_SHARED_KEYS {
            return;
        }
        let known = sharers.entry(key).or_default();
        if !known.contains(&sharer) {
            known.push(sharer);
        }
    }

    pub(super) async fn read(&self, read: Read) -> Result<Response> {
        let Read { key, when, want, cached, sharer, piggybacked } = read;
        let hash = KeyHash::of(&key);
        self.await_owner(&key).await;
        let Some(mut until) = self.end_of_read(hash, when).await? else { return Ok(Response::Busy) };
        let first = when.owner_time();
        let tenancy = match self.check_owner(&key, first) {
            Ok(tenancy) => tenancy,
            Err(answer) => return Ok(answer),
        };
        if until > first && self.tenancy(&key, until) != Some(tenancy) {
            until = first;
        }
        let pipelined =
            if want == Want::Pipelined { Box::pin(self.read_pipelined(&key, until)).await? } else { None };
        if pipelined.is_none() && !self.make_final(hash, until).await {
            return Ok(Response::Busy);
        }
        let at = if let When::Between(at, _) = when { at } else { until };
        self.reads.set(self.reads.get() + 1);
        let is_unchanged = |found: &Found| Some(found.written) == cached && found.value.is_some();
        let mut found = Found::default();
        if want == Want::Presence || cached.is_some() {
            found = Found::new(self.replica.ftl.probe(&key, at).await?, at);
            found.written = tenancy.last_write(found.written, found.value.is_some());
        }
        if let Some(pipelined) = pipelined {
            found = pipelined;
        } else if want != Want::Presence && !is_unchanged(&found) {
            let Ok(lookup) = self.lookup(&key, at).await? else {
                return Ok(Response::Failed(Error::Corrupt));
            };
            found = Found::new(lookup, at);
            found.written = tenancy.last_write(found.written, found.value.is_some());
        }
        if until > at {
            found.fresh_until = self.held_until(&key, hash, at, until).await?;
        }
        if let Some(sharer) = sharer {
            self.note_sharer(key, sharer);
        }
        let uptime = self.router.uptime();
        let writes_per_sec = self.write_rates.borrow().rate(hash, uptime) as f32;
        let mut verdicts = Vec::new();
        for validation in piggybacked {
            verdicts.push(self.validate_now(validation.reads, validation.at));
        }
        Ok(Response::Found(Fetched { unchanged: is_unchanged(&found), found, writes_per_sec, verdicts }))
    }

    /// What a pipelined write has left in a key at `at`, if it has and that can be shown. It bars earlier writes.
    async fn read_pipelined(&self, key: &Bytes, at: Timestamp) -> Result<Option<Found>> {
        let hash = KeyHash::of(key);
        self.validator.borrow_mut().note_read(hash, at);
        let is_by = |first: Option<Timestamp>| first.is_some_and(|first| first <= at);
        if !is_by(self.validator.borrow().prepared(hash)) || is_by(self.validator.borrow().undecided(hash)) {
            return Ok(None);
        }
        let Ok(lookup) = self.replica.ftl.lookup(key, at).await else { return Ok(None) };
        let mut found = Found::new(lookup, at);
        found.fresh_until = found.written;
        // A collection's nodes are not validated, and after a failover might not fit its header.
        let is_collection = found.value.as_deref().and_then(stored_kind).is_some();
        Ok((found.written < at && !is_collection).then_some(found))
    }

    /// How long after `at`, up to `until`, a key went unwritten.
    async fn held_until(
        &self,
        key: &Bytes,
        hash: KeyHash,
        at: Timestamp,
        until: Timestamp,
    ) -> Result<Timestamp> {
        if self.validator.borrow().latest_write(hash) <= at {
            return Ok(until);
        }
        let versions = self.replica.ftl.versions(key, SUCCESSORS).await?;
        if at < self.replica.ftl.watermark() {
            return Err(Error::TooOld);
        }
        let times = versions.iter().filter_map(|found| found.version).map(|version| version.time);
        let later: Vec<_> = times.filter(|&time| time > at).collect();
        if later.len() == SUCCESSORS {
            return Ok(at);
        }
        Ok(later.last().map_or(until, |next| next.previous().min(until)))
    }

    /// A key's versions up to `until`, back to the one that it had when it came to this shard.
    pub(super) async fn history(&self, key: &Bytes, limit: usize, until: Timestamp) -> Result<Response> {
        let hash = KeyHash::of(key);
        self.await_owner(key).await;
        let Some(latest) = self.latest(hash, Timestamp::LATEST).await? else { return Ok(Response::Busy) };
        let tenancy = match self.check_owner(key, until) {
            Ok(tenancy) => tenancy,
            Err(answer) => return Ok(answer),
        };
        let at = latest.min(until);
        if !self.make_final(hash, at).await {
            return Ok(Response::Busy);
        }
        let Ok(versions) = self.versions_with_values(key, limit.saturating_add(SUCCESSORS)).await? else {
            return Ok(Response::Failed(Error::Corrupt));
        };
        if until < self.replica.ftl.watermark() {
            return Err(Error::TooOld);
        }
        let versions = versions.into_iter().map(|lookup| Found::new(lookup, at));
        // Versions that came meanwhile may not have reached a quorum.
        let mut versions: Vec<_> = versions.filter(|found| found.written <= at).collect();
        let own = versions.partition_point(|found| found.written > tenancy.since);
        let came_with_value = versions.get(own).is_some_and(|found| found.value.is_some());
        versions.truncate(limit.min(own + usize::from(came_with_value)));
        if !self.router.protocols.ownership {
            return Ok(Response::History(versions));
        }
        if let Some(came) = versions.get_mut(own) {
            came.written = tenancy.last_write(came.written, true);
        }
        Ok(Response::HistorySince(versions, tenancy.since))
    }

    /// A cursor is good on one replica only, so it carries the epoch. One of another epoch starts over.
    pub(super) async fn scan(
        &self,
        cursor: u64,
        effort: usize,
        at: Timestamp,
        known: Timestamp,
    ) -> Result<Response> {
        self.await_handovers().await;
        if !self.await_lease(at).await? {
            return Ok(Response::Busy);
        }
        let routes = match self.check_routes(known, at) {
            Ok(routes) => routes,
            Err(answer) => return Ok(answer),
        };
        self.validator.borrow_mut().note_scan(at);
        let is_decided = || self.validator.borrow().oldest_prepared().is_none_or(|prepared| prepared > at);
        if !self.wait(SERVER_WAIT, is_decided).await {
            return Ok(Response::Busy);
        }
        let epoch = self.epoch.0 % (1 << EPOCH_BITS);
        if cursor != 0 && cursor >> EPOCH_SHIFT != epoch {
            return Ok(Response::Forgotten);
        }
        let mut step = self.replica.ftl.scan_counted(cursor & ((1 << EPOCH_SHIFT) - 1), effort, at).await?;
        let is_own = |key: &[u8]| routes.tenure(self.router.placement(key), at).shard == self.shard;
        step.keys.retain(|listed| KeyClass::of(&listed.key).is_listed() && is_own(&listed.key));
        let cursor = if step.cursor == 0 { 0 } else { epoch << EPOCH_SHIFT | step.cursor };
        let mut listing = Listing { cursor, ..step.into() };
        if !self.router.protocols.ownership {
            return Ok(Response::Keys(listing));
        }
        if at < self.replica.ftl.watermark() {
            return Err(Error::TooOld);
        }
        let is_stub = |key: &mut Bytes| matches!(self.standing_of(key, at), Standing::Away(_));
        let stubs = listing.keys.extract_if(.., is_stub).collect();
        Ok(Response::KeysAndStubs(listing, stubs))
    }

    /// The time of the latest read or write. With `seal`, it first bars every write at or before that.
    pub(super) async fn now(&self, seal: Option<Timestamp>, known: Timestamp) -> Result<Response> {
        self.await_handovers().await;
        if !self.await_lease(seal.unwrap_or_default()).await? {
            return Ok(Response::Busy);
        }
        if let Err(answer) = self.check_routes(known, Timestamp::LATEST) {
            return Ok(answer);
        }
        if let Some(at) = seal {
            self.validator.borrow_mut().note_scan(at);
        }
        Ok(self.latest_time().await)
    }

    /// The same for one who needs to see every write of `keys`.
    pub(super) async fn now_of(&self, keys: &[Bytes]) -> Result<Response> {
        let is_any_changing_hands = || keys.iter().any(|key| self.is_changing_hands(key));
        if is_any_changing_hands() {
            self.wait(SERVER_WAIT, || !is_any_changing_hands()).await;
        }
        if !self.await_lease(Timestamp::ZERO).await? || is_any_changing_hands() {
            return Ok(Response::Busy);
        }
        if keys.iter().any(|key| self.tenancy(key, Timestamp::LATEST).is_none()) {
            return Ok(self.send_away(keys, Timestamp::LATEST));
        }
        Ok(self.latest_time().await)
    }

    async fn latest_time(&self) -> Response {
        let latest = self.validator.borrow().latest_use_of_any().max(self.replica.table().stable());
        // A time that other shards would refuse as too far ahead is held back until they would not.
        let excess_ns = (latest - MAX_SKEW / 2).0.saturating_sub(self.router.wall().0);
        self.router.handle.sleep(Duration::from_nanos(excess_ns).min(SERVER_WAIT)).await;
        Response::Time(latest)
    }
}
