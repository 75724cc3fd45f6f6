//! The reads of a partitioned store. One that a write could come before waits behind that in the partition's mailbox.

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use semel_ftl::internals::ticket_of;
use semel_ftl::{Ftl, Lookup, Timestamp};
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::letter::Letter;
use super::partition::look_up;
use super::routing::Set;
use super::view::Partitioned;
use crate::keys::Keyspace;
use crate::{Admin, Durability, Error, Found, KeyCount, Listing, Pending, Reader, Result, Timekeeper, Want};

/// It may be shown once all writes up to its own are durable.
#[inline]
fn found_at(lookup: Lookup, at: Timestamp) -> Found {
    let mut found = Found::new(lookup, at);
    found.ticket = ticket_of(found.written);
    found
}

impl Partitioned {
    /// A cached value that takes no letter. `None` says nothing of the key.
    #[inline]
    fn cached(&self, partition: usize, key: &[u8], at: Timestamp) -> Option<Lookup> {
        if !self.hub.order.is_caught_up(partition) {
            return None;
        }
        match self.own_partition(partition) {
            Some(own) => own.ftl.lookup_cached(key, at),
            None => self.hub.loans[self.hub.routing.owner(partition)].lookup_cached(partition, key, at),
        }
    }

    /// Has `warm` load what those of some keys will need that are this thread's.
    fn warm_own(
        &self,
        keys: &mut dyn Iterator<Item = &[u8]>,
        warm: fn(&Ftl, &mut dyn Iterator<Item = &[u8]>),
    ) {
        let keys: SmallVec<[_; 16]> = keys.map(|key| (self.hub.routing.partition_of(key), key)).collect();
        for partition in keys.iter().map(|(home, _)| *home).collect::<Set>().iter() {
            if let Some(own) = self.own_partition(partition) {
                warm(&own.ftl, &mut keys.iter().filter(|(home, _)| *home == partition).map(|(_, key)| *key));
            }
        }
    }

    async fn look_up(&self, key: &Bytes, at: Timestamp, with_value: bool) -> Result<Lookup> {
        let partition = self.hub.routing.partition_of(key);
        let at = self.hub.time_for(at);
        match self.own_partition(partition) {
            Some(own) if self.hub.order.is_caught_up(partition) => {
                return look_up(&own.ftl, key, at, with_value).await;
            }
            None if with_value => {
                if let Some(found) = self.cached(partition, key, at) {
                    return Ok(found);
                }
            }
            _ => {}
        }
        let (reply, outcome) = oneshot::channel();
        self.send(partition, Letter::Read { key: key.clone(), at, with_value, reply });
        outcome.await.map_err(|_| Error::Closed)?
    }

    /// The answer of a read of the latest value, unless that has expired.
    #[inline]
    fn if_current(&self, lookup: Lookup) -> Option<Found> {
        lookup.expires.is_none_or(|expires| expires > self.now()).then(|| found_at(lookup, Timestamp::ZERO))
    }

    /// A key that has expired may have been written again meanwhile, so it is read once more at a definite time.
    async fn judge_expiry(&self, key: &Bytes, lookup: Result<Lookup>) -> Result<Found> {
        if let Some(found) = self.if_current(lookup?) {
            return Ok(found);
        }
        loop {
            match self.read(key, self.now(), Want::Value).await {
                Err(Error::TooOld) => {}
                outcome => return outcome,
            }
        }
    }

    /// Each partition gets one letter.
    async fn look_up_each(&self, keys: &[Bytes]) -> Vec<Result<Lookup>> {
        let routing = self.hub.routing;
        let homes: Vec<_> = keys.iter().map(|key| routing.partition_of(key)).collect();
        let mut outcomes = Vec::new();
        for partition in homes.iter().copied().collect::<Set>().iter() {
            let own_keys = keys.iter().zip(&homes).filter(|(_, home)| **home == partition);
            let (reply, outcome) = oneshot::channel();
            let keys = own_keys.map(|(key, _)| key.clone()).collect();
            self.send(partition, Letter::ReadEach { keys, reply });
            outcomes.push((partition, outcome));
        }
        let mut all: Vec<_> = keys.iter().map(|_| Err(Error::Closed)).collect();
        for (partition, outcome) in outcomes {
            let places = all.iter_mut().zip(&homes).filter(|(_, home)| **home == partition);
            for ((place, _), lookup) in places.zip(outcome.await.unwrap_or_default()) {
                *place = lookup;
            }
        }
        all
    }

    pub(super) async fn versions(&self, key: &Bytes, limit: usize) -> Result<Vec<Lookup>> {
        let partition = self.hub.routing.partition_of(key);
        let list = async |limit| {
            let key = key.clone();
            self.with_ftl(partition, async move |ftl| Ok(ftl.history(&key, limit).await?)).await
        };
        let mut versions = list(limit).await?;
        if let Some(voids) = self.hub.voids.get()
            && versions.iter().any(|version| voids.has_version(version))
        {
            versions = list(usize::MAX).await?;
            voids.filter(&mut versions);
            versions.truncate(limit);
        }
        Ok(versions)
    }

    /// A cursor is a partition's own, times their number, plus the partition. They are scanned one after another.
    async fn list(&self, cursor: u64, effort: usize, at: Timestamp, lists_all: bool) -> Result<Listing> {
        let count = self.hub.routing.partitions as u64;
        let partition = cursor % count;
        let place = cursor / count;
        let at = self.hub.time_for(at);
        let scan = async move |ftl: Ftl| {
            Ok(if lists_all {
                ftl.scan(place, effort, at).await
            } else {
                ftl.scan_counted(place, effort, at).await
            }?)
        };
        let step = self.with_ftl(partition as usize, scan).await?;
        self.promise(step.census().last_expiry).await?;
        let cursor = if step.cursor == 0 { (partition + 1) % count } else { step.cursor * count + partition };
        Ok(Listing { cursor, ..step.into() })
    }
}

impl Reader for Partitioned {
    fn read<'a>(&'a self, key: &'a Bytes, at: Timestamp, want: Want) -> Pending<'a, Found> {
        Box::pin(async move {
            let mut found = found_at(self.look_up(key, at, want != Want::Presence).await?, at);
            if let Some(expires) = found.expires.filter(|&expires| expires <= at && at != Timestamp::LATEST) {
                // It was looked for at an earlier time if `at` lies in a void.
                found.value = None;
                // It must stay expired, even if the wall clock is set back during a restart.
                Box::pin(self.promise(expires)).await?;
            }
            Ok(found)
        })
    }

    fn read_latest<'a>(&'a self, key: &'a Bytes) -> Pending<'a, Found> {
        Box::pin(
            async move { self.judge_expiry(key, self.look_up(key, Timestamp::LATEST, true).await).await },
        )
    }

    fn read_latest_each<'a>(&'a self, keys: &'a [Bytes]) -> LocalBoxFuture<'a, Vec<Result<Found>>> {
        Box::pin(async move {
            let mut all = Vec::with_capacity(keys.len());
            for (key, lookup) in keys.iter().zip(self.look_up_each(keys).await) {
                all.push(self.judge_expiry(key, lookup).await);
            }
            all
        })
    }

    fn read_latest_now(&self, key: &[u8]) -> Option<Found> {
        let partition = self.hub.routing.partition_of(key);
        self.if_current(self.cached(partition, key, self.hub.time_for(Timestamp::LATEST))?)
    }

    fn warm(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.warm_own(keys, Ftl::warm);
    }

    fn warm_values(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.warm_own(keys, Ftl::warm_values);
    }

    fn history<'a>(&'a self, key: &'a Bytes, limit: usize) -> Pending<'a, Vec<Found>> {
        Box::pin(async move {
            let versions = self.versions(key, limit).await?;
            // An empty history may show that the key has expired.
            if versions.is_empty() {
                self.read_latest(key).await?;
            }
            self.durable(self.ticket()).await?;
            Ok(versions.into_iter().map(|lookup| found_at(lookup, Timestamp::ZERO)).collect())
        })
    }

    fn scan(&self, cursor: u64, effort: usize, at: Timestamp) -> Pending<'_, Listing> {
        Box::pin(self.list(cursor, effort, at, true))
    }

    fn scan_listed(&self, cursor: u64, effort: usize, at: Timestamp) -> Pending<'_, Listing> {
        Box::pin(self.list(cursor, effort, at, false))
    }

    fn count(&self, keyspace: Keyspace, at: Timestamp) -> Pending<'_, KeyCount> {
        Box::pin(async move {
            let census = self.own_census(at).await?;
            Ok(KeyCount { keys: census.groups[keyspace.group()].keys, next_expiry: census.next_expiry })
        })
    }
}
