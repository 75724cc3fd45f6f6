//! Listing and counting keys, which reads them all.

use bytes::Bytes;
use semel_ftl::Timestamp;

use super::Transaction;
use crate::keys::Keyspace;
use crate::{KeyName, Listing, Result, Want};

impl Transaction {
    async fn begin_scan(&mut self) -> Result<()> {
        if let Some(touched) = &mut self.touched {
            touched.add_listing()?;
        }
        self.fix_snapshot().await?;
        self.hold();
        self.ticket = self.store.ticket();
        Ok(())
    }

    fn note_scan(&mut self, next_expiry: Timestamp) {
        self.scanned = Some(self.scanned.map_or(next_expiry, |earlier| earlier.min(next_expiry)));
    }

    /// Some keys of all databases, and the next cursor or 0. The transaction's own keys come last.
    pub async fn scan_all_databases(&mut self, cursor: u64, effort: usize) -> Result<(Vec<KeyName>, u64)> {
        self.begin_scan().await?;
        let Listing { mut keys, cursor: next, next_expiry } =
            self.store.scan_listed(cursor, effort, self.at).await?;
        self.note_scan(next_expiry);
        keys.retain(|key| !self.writes.contains_key(key));
        if next == 0 {
            keys.extend(self.writes.keys().filter(|key| self.has_set(key)).cloned());
        }
        Ok((keys.into_iter().filter_map(|key| self.databases.name(key)).collect(), next))
    }

    /// The same for the selected database.
    pub async fn scan(&mut self, cursor: u64, effort: usize) -> Result<(Vec<Bytes>, u64)> {
        let (names, next) = self.scan_all_databases(cursor, effort).await?;
        let selected = names.into_iter().filter(|name| name.database == self.selected);
        Ok((selected.map(|name| name.key).collect(), next))
    }

    /// The number of keys in the selected database, its own writes included.
    pub async fn count(&mut self) -> Result<u64> {
        self.begin_scan().await?;
        let keyspace = self.keyspace();
        let stored = self.store.count(keyspace, self.at).await?;
        self.note_scan(stored.next_expiry);
        let mut count = stored.keys;
        for key in self.writes.keys().filter(|key| Keyspace::of(key) == Some(keyspace)) {
            count += u64::from(self.has_set(key));
            count -= u64::from(self.store.read(key, self.at, Want::Presence).await?.value.is_some());
        }
        Ok(count)
    }

    /// Makes the commit independent of what was scanned.
    pub fn forget_scans(&mut self) {
        self.scanned = None;
    }
}
