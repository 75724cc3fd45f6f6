//! A client's reads: from a cache or a backup where that may answer, and otherwise from each key's primary.

use std::net::SocketAddr;

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_replication::ShardId;
use semel_store::keys::{KeyClass, Keyspace};
use semel_store::{Error, Found, KeyCount, Listing, Pending, Reader, Result, Timekeeper, Want, bump};
use semel_txn::KeyHash;

use super::{Client, Policy, Validation};
use crate::map::Reads;
use crate::protocol::{Fetched, Read, Response, ToPrimary, When};
use crate::router::unexpected;

impl Client {
    /// Counts a read, and says whether the key is hot enough to cache.
    fn note_read(&self, key: &[u8]) -> bool {
        let Some(mut cache) = self.cache() else { return false };
        let hash = KeyHash::of(key);
        let is_often_read = cache.note_read(hash, self.router.handle.now());
        self.behaviour.hot_keys.as_ref().map_or(is_often_read, |hot_keys| hot_keys.contains(&hash))
    }

    /// Where the primary should send word of a cached key's next write, under the one policy that wants that.
    fn invalidation_address(&self) -> Option<SocketAddr> {
        self.address.filter(|_| self.cache().is_some_and(|cache| cache.policy == Policy::Invalidate))
    }

    fn fill_cache(&self, key: &Bytes, when: When, found: &Found, writes_per_sec: f32) {
        let Some(mut cache) = self.cache() else { return };
        let mut at = found.fresh_until;
        let mut is_current = true;
        if let When::Between(start, end) = when {
            at = start;
            is_current = found.fresh_until == end;
        }
        // A value that has been replaced since gets no lease.
        let write_rate = is_current.then_some(f64::from(writes_per_sec));
        cache.insert(key, found, at, write_rate, self.router.handle.now());
    }

    /// Counts a read that `shard`'s primary has answered.
    fn count_read(&self, shard: ShardId) {
        let is_local = self.node.borrow().as_ref().is_some_and(|node| node.leads(shard));
        bump(if is_local { &self.reads_local } else { &self.reads_forwarded });
    }

    /// Reads from the key's primary, which sends the value only if the cache lacks it. `asked` is what the caller wants.
    pub(super) async fn fetch(&self, key: &Bytes, when: When, asked: Want, is_hot: bool) -> Result<Found> {
        let want = if matches!(asked, Want::Leased | Want::Known) { Want::Value } else { asked };
        // Dumps, scans and the reaper touch keys that their node has no use for. What a command reads in order to write
        // counts when it commits.
        let is_use = asked == Want::Leased || (asked == Want::Value && KeyClass::of(key) == KeyClass::Node);
        let known = self.cache().filter(|_| want == Want::Value).and_then(|cache| cache.peek(key).cloned());
        let cached = known.as_ref().map(|found| found.written);
        let sharer = if is_hot { self.invalidation_address() } else { None };
        let ask = async |shard| {
            let (in_flight, piggybacked) = self.piggyback.start_read(shard);
            let read = ToPrimary::Read(Read { key: key.clone(), when, want, cached, sharer, piggybacked });
            let mut response = self.router.ask(shard, &if is_use { self.as_use(read) } else { read }).await?;
            if let Response::Found(fetched) = &mut response {
                in_flight.finish(std::mem::take(&mut fetched.verdicts));
            }
            Ok(response)
        };
        let (shard, response) = self.ask_owner(key, when.owner_time(), ask).await?;
        let Response::Found(Fetched { mut found, writes_per_sec, unchanged, .. }) = response else {
            return Err(unexpected(response));
        };
        self.count_read(shard);
        if unchanged {
            found.value = known.and_then(|known| known.value);
        }
        if let (When::Latest(_), Some(hot_cache)) = (when, self.hot_cache.get()) {
            hot_cache.note_read(key, found.value.as_deref(), writes_per_sec);
        }
        if is_hot {
            self.fill_cache(key, when, &found, writes_per_sec);
        }
        if found.value.is_none() {
            found.expires = None;
        }
        Ok(found)
    }

    /// A read that the cache may answer: under a lease, or with [`Want::Known`] only if it is known to be right.
    async fn read_through_cache(&self, key: &Bytes, at: Timestamp, want: Want) -> Result<Found> {
        let is_leased = want == Want::Leased;
        let when = if is_leased { When::At(at) } else { When::Between(at, self.now()) };
        let is_hot = self.note_read(key);
        let lease_clock = is_leased.then(|| self.router.handle.now());
        let hit = self.cache().and_then(|mut cache| cache.get(key, at, lease_clock));
        match hit {
            Some(found) => Ok(found),
            None if is_hot => self.fetch(key, when, want, true).await,
            None => self.fetch(key, When::At(at), want, false).await,
        }
    }

    /// A key's versions from the shard that had it at `at`, and since when that shard had it.
    async fn history_at_owner(
        &self,
        key: &Bytes,
        limit: usize,
        at: Timestamp,
    ) -> Result<(Vec<Found>, Timestamp)> {
        let message = match at {
            Timestamp::LATEST => ToPrimary::History(key.clone(), limit),
            _ => ToPrimary::HistoryUntil(key.clone(), limit, at),
        };
        let ask = async |shard| Ok(self.router.ask(shard, &message).await?);
        match self.ask_owner(key, at, ask).await? {
            (_, Response::HistorySince(versions, since)) => Ok((versions, since)),
            (_, Response::History(versions)) => {
                Ok((versions, self.router.routes().tenure(self.router.placement(key), at).since))
            }
            (_, other) => Err(unexpected(other)),
        }
    }

    /// A key's history, through its former owners for as long as those keep theirs. After that, the copy that a move
    /// made stands for the version that it copied.
    async fn whole_history(&self, key: &Bytes, limit: usize) -> Result<Vec<Found>> {
        let (mut versions, mut since) = self.history_at_owner(key, limit, Timestamp::LATEST).await?;
        while since > Timestamp::ZERO {
            let own = versions.partition_point(|found| found.written > since);
            if own >= limit {
                break;
            }
            let (earlier, earlier_since) =
                match self.history_at_owner(key, limit - own, since.previous()).await {
                    Err(Error::TooOld) => break,
                    outcome => outcome?,
                };
            versions.truncate(own);
            versions.extend(earlier);
            since = earlier_since;
        }
        Ok(versions)
    }

    fn read_at_primary<'a>(&'a self, key: &'a Bytes, at: Timestamp, want: Want) -> Pending<'a, Found> {
        let has_snapshots = !matches!(self.behaviour.validation, Validation::SingleVersion);
        match want {
            Want::Pipelined if self.cache.is_some() => {
                Box::pin(self.read_through_cache(key, at, Want::Leased))
            }
            Want::Presence | Want::Value | Want::Pipelined => {
                Box::pin(self.fetch(key, When::At(at), want, false))
            }
            Want::Leased if !has_snapshots => self.read_latest(key),
            Want::Leased | Want::Known => Box::pin(self.read_through_cache(key, at, want)),
        }
    }

    async fn read_latest_from_nearest(&self, key: &Bytes) -> Result<Found> {
        if let Some(found) = self.hot_cache.get().and_then(|hot_cache| hot_cache.read(key)) {
            bump(&self.reads_local);
            return Ok(found);
        }
        if self.router.protocols.reads == Reads::Any
            && let Some(found) = Box::pin(self.read_latest_at_backup(key)).await
        {
            return Ok(found);
        }
        self.fetch(key, When::Latest(self.now()), Want::Leased, self.note_read(key)).await
    }
}

impl Reader for Client {
    fn read<'a>(&'a self, key: &'a Bytes, at: Timestamp, want: Want) -> Pending<'a, Found> {
        if self.router.protocols.reads == Reads::Primary {
            return self.read_at_primary(key, at, want);
        }
        Box::pin(async move {
            match self.read_at_own_backup(key, at, want).await {
                Some(found) => Ok(found),
                None => self.read_at_primary(key, at, want).await,
            }
        })
    }

    fn read_latest<'a>(&'a self, key: &'a Bytes) -> Pending<'a, Found> {
        Box::pin(async move {
            let found = self.read_latest_from_nearest(key).await?;
            self.clock.observe(found.fresh_until);
            Ok(found)
        })
    }

    fn has_copy(&self, key: &[u8]) -> bool {
        self.hot_cache.get().is_some_and(|hot_cache| hot_cache.has(key))
    }

    fn history<'a>(&'a self, key: &'a Bytes, limit: usize) -> Pending<'a, Vec<Found>> {
        Box::pin(self.whole_history(key, limit))
    }

    fn scan(&self, cursor: u64, effort: usize, at: Timestamp) -> Pending<'_, Listing> {
        Box::pin(self.router.by_routes(async move |routes| self.scan_step(routes, cursor, effort, at).await))
    }

    fn count(&self, keyspace: Keyspace, at: Timestamp) -> Pending<'_, KeyCount> {
        Box::pin(self.router.by_routes(async move |routes| self.count_shards(routes, keyspace, at).await))
    }
}
