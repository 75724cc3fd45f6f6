//! The reads of a local store. A key that any of them shows as expired stays so, across a restart too.

use bytes::Bytes;
use semel_ftl::Timestamp;

use super::Local;
use crate::keys::Keyspace;
use crate::{Admin, Found, KeyCount, Listing, Pending, Reader, Result, Timekeeper, Want};

impl Local {
    /// A key that is shown as expired must stay so, even if the wall clock is set back during a restart.
    async fn keep_expired(&self, found: Found) -> Result<Found> {
        if let Some(expires) =
            found.expires.filter(|&at| found.value.is_none() && !self.timeline.is_promised(at))
        {
            Box::pin(self.promise(expires)).await?;
        }
        Ok(found)
    }
}

impl Reader for Local {
    fn read<'a>(&'a self, key: &'a Bytes, at: Timestamp, want: Want) -> Pending<'a, Found> {
        Box::pin(async move {
            let lookup = if want != Want::Presence {
                self.ftl.lookup(key, at).await
            } else {
                self.ftl.probe(key, at).await
            };
            self.keep_expired(Found::new(lookup?, at)).await
        })
    }

    fn read_latest<'a>(&'a self, key: &'a Bytes) -> Pending<'a, Found> {
        Box::pin(async move {
            // The key may be written again while its old value is being read, so that is judged as of the start.
            let start = self.now();
            let mut found = Found::new(self.ftl.lookup(key, Timestamp::LATEST).await?, Timestamp::ZERO);
            if found.expires.is_some_and(|expires| expires <= start.max(found.written)) {
                found.value = None;
            }
            self.keep_expired(found).await
        })
    }

    fn read_latest_now(&self, key: &[u8]) -> Option<Found> {
        let lookup = self.ftl.lookup_cached(key, Timestamp::LATEST)?;
        let is_current = lookup.expires.is_none_or(|expires| expires > self.now());
        is_current.then(|| Found::new(lookup, Timestamp::ZERO))
    }

    fn history<'a>(&'a self, key: &'a Bytes, limit: usize) -> Pending<'a, Vec<Found>> {
        self.advance_watermark();
        Box::pin(async move {
            let versions = self.ftl.history(key, limit).await?;
            // An empty history may show that the key has expired.
            if versions.is_empty() {
                let newest = self.ftl.probe(key, Timestamp::LATEST).await?;
                self.keep_expired(Found::new(newest, Timestamp::ZERO)).await?;
            }
            Ok(versions.into_iter().map(|lookup| Found::new(lookup, Timestamp::ZERO)).collect())
        })
    }

    fn scan(&self, cursor: u64, effort: usize, at: Timestamp) -> Pending<'_, Listing> {
        Box::pin(async move {
            let step = self.ftl.scan(cursor, effort, at).await?;
            self.promise(step.census().last_expiry).await?;
            Ok(step.into())
        })
    }

    fn scan_listed(&self, cursor: u64, effort: usize, at: Timestamp) -> Pending<'_, Listing> {
        Box::pin(async move {
            let step = self.ftl.scan_counted(cursor, effort, at).await?;
            self.promise(step.census().last_expiry).await?;
            Ok(step.into())
        })
    }

    fn count(&self, keyspace: Keyspace, at: Timestamp) -> Pending<'_, KeyCount> {
        Box::pin(async move {
            let census = self.own_census(at).await?;
            Ok(KeyCount { keys: census.groups[keyspace.group()].keys, next_expiry: census.next_expiry })
        })
    }

    fn warm(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.ftl.warm(keys);
    }

    fn warm_values(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.ftl.warm_values(keys);
    }
}
