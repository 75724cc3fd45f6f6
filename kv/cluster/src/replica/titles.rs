//! A replica's titles in memory, where a primary can consult them in the same step as it reads or votes.

use std::cell::Ref;

use bytes::Bytes;
use semel_ftl::{GroupCensus, Timestamp, Write};
use semel_replication::ownership::Titles;
use semel_runtime::Instant;
use semel_store::Result;
use semel_store::keys::{HOLDING_KEY, Keyspace};

use super::Replica;
use crate::error::ClusterError;
use crate::transfer::{decode_title, titled_key};

impl Replica {
    /// Its shard's word on the keys that have come or gone singly.
    pub fn titles(&self) -> Ref<'_, Titles> {
        self.titles.borrow()
    }

    /// Notes that a node of the shard has used a key.
    pub(crate) fn note_use(&self, key: &[u8]) {
        self.titles.borrow_mut().note_use(key, self.handle.now() - Instant::default());
    }

    pub(crate) fn note_use_by_other(&self, key: &[u8]) {
        self.titles.borrow_mut().note_use_by_other(key);
    }

    /// Takes note of a write that has been applied, if that bears on which keys the shard has.
    pub(super) fn note_ownership(&self, write: &Write, at: Timestamp) -> Result<()> {
        if write.key == HOLDING_KEY {
            self.holding_written.set(self.holding_written.get().max(at));
        }
        let Some(key) = titled_key(&write.key) else { return Ok(()) };
        let title = write.value.as_deref().map(decode_title).transpose()?;
        let mut titles = self.titles.borrow_mut();
        let away_before = titles.away();
        titles.record(key, at, title, self.handle.now() - Instant::default());
        if let Some(stubs) = Keyspace::of(key).and_then(|keyspace| self.stubs.get(keyspace.group())) {
            stubs.set(stubs.get() + titles.away() as u64 - away_before as u64);
        }
        Ok(())
    }

    /// Counts the users' keys that it has, without the stubs of those that are away.
    pub(crate) async fn census(&self, at: Timestamp) -> Result<GroupCensus> {
        // It may have writes from a clock that is ahead of this one.
        let mut census = self.ftl.census_by_group(at.max(self.ftl.horizon())).await?;
        for (tally, stubs) in census.groups.iter_mut().zip(&self.stubs) {
            tally.keys = tally.keys.saturating_sub(stubs.get());
        }
        Ok(census)
    }

    /// Reads every version of one title from the image.
    pub(super) async fn load_title(&self, stored: &Bytes) -> Result<()> {
        let versions = self.ftl.versions(stored, usize::MAX).await?;
        for written in versions.iter().filter_map(|found| found.version).map(|version| version.time) {
            // GC may move the watermark meanwhile, and then a version may be out of reach and of no more use.
            let found = loop {
                match self.ftl.lookup(stored, written.max(self.ftl.watermark())).await {
                    Err(semel_ftl::Error::TooOld { .. }) => {}
                    Err(semel_ftl::Error::Corrupt) => return Err(ClusterError::DamagedTitle.into()),
                    outcome => break outcome?,
                }
            };
            let Some(version) = found.version else { continue };
            let mut write = Write::delete(stored.clone());
            write.value = found.value;
            self.note_ownership(&write, version.time)?;
        }
        Ok(())
    }
}
