//! The walks over all of a Hermes replica's keys: scans, expiry, and the copy for a node that is joining.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use semel_ftl::{ScanStep, Timestamp};
use semel_runtime::Instant;
use semel_store::keys::KeyClass;
use semel_store::{Listing, Result};

use super::messages::{Answer, Batch, Invalidation};
use super::table::Held;
use super::{Hermes, record, unavailable};
use crate::error::ClusterError;
use crate::map::NodeId;
use crate::timing::{DEADLINE, HEARTBEAT};

/// The walk for expired keys looks at this many in each step, and rests this long after a lap.
const EXPIRY_STEP: usize = 1024;
const EXPIRY_REST: Duration = Duration::from_secs(5);
/// A node that is joining is sent about this much at once. A size is known only after the read, so few are read at once.
const COPY_BYTES: usize = 2 << 20;
const READ_WINDOW: usize = 16;

impl Hermes {
    async fn records_from(&self, cursor: u64, effort: usize) -> Result<ScanStep> {
        let mut step = self.check_storage(self.replica.ftl.scan(cursor, effort, Timestamp::LATEST).await)?;
        step.keys.retain(|listed| listed.present && KeyClass::of(&listed.key) == KeyClass::User);
        Ok(step)
    }

    /// One step of a scan. It has each key that is present throughout, and none that is absent throughout.
    pub(super) async fn scan(&self, cursor: u64, effort: usize, deadline: Instant) -> Result<Listing> {
        let step = self.records_from(cursor, effort).await?;
        if !self.is_leased() {
            return Err(unavailable());
        }
        let now = self.router.wall();
        let mut keys = Vec::new();
        let mut doubtful = Vec::new();
        for listed in step.keys {
            let is_settled = self.table.get(&listed.key).is_none() && !record::has_ended(&listed, now);
            if is_settled { keys.push(listed.key) } else { doubtful.push(listed.key) }
        }
        let found = try_join_all(doubtful.iter().map(|key| self.read(key, deadline))).await?;
        keys.extend(
            doubtful
                .into_iter()
                .zip(found)
                .filter(|(_, found)| found.contents.value.is_some())
                .map(|(key, _)| key),
        );
        Ok(Listing { keys, cursor: step.cursor, next_expiry: Timestamp::LATEST })
    }

    /// Has the primary delete the expired keys that nobody reads.
    pub(super) async fn keep_expiring(self: Rc<Self>) {
        let handle = &self.router.handle;
        let mut cursor = 0;
        loop {
            handle.sleep(if cursor == 0 { EXPIRY_REST } else { HEARTBEAT }).await;
            let primary = self.shard().and_then(|shard| self.router.map().shard(shard).primary);
            if !self.is_leased() || primary != Some(self.replica.identity().node) {
                continue;
            }
            let Ok(step) = self.records_from(cursor, EXPIRY_STEP).await else { continue };
            let now = self.router.wall();
            let ended = step.keys.iter().filter(|listed| record::has_ended(listed, now));
            join_all(ended.map(|listed| self.read(&listed.key, handle.now() + DEADLINE))).await;
            cursor = step.cursor;
        }
    }

    /// Sends a joining node a key's latest update, until it has that or a later one.
    async fn copy_key(&self, to: NodeId, slot: Held<'_>) -> Result<()> {
        while let Some(update) = slot.update() {
            let link = self.links().get(to).cloned().filter(|_| !self.is_stopped.get());
            let invalidation = Invalidation {
                key: slot.name.clone(),
                update,
                sent_in: self.generation.get(),
                is_valid: slot.is_valid(),
            };
            match link.ok_or(ClusterError::CopyAbandoned)?.invalidate(invalidation).await {
                Ok(Answer::Acknowledged | Answer::Refused(_)) => break,
                Ok(Answer::Ignored) | Err(_) => self.router.handle.sleep(HEARTBEAT / 2).await,
            }
        }
        Ok(())
    }

    /// Copies every key to a node that is joining. Every replica must already be sending it their writes.
    pub(crate) async fn copy_to(&self, to: NodeId) -> Result<()> {
        let mut cursor = 0;
        loop {
            let step = self.records_from(cursor, 2048).await?;
            let mut loaded = Vec::new();
            for window in step.keys.chunks(READ_WINDOW) {
                loaded.extend(try_join_all(window.iter().map(|listed| self.load(&listed.key))).await?);
                if loaded.iter().map(|slot| slot.value_bytes() + 1000).sum::<usize>() >= COPY_BYTES {
                    try_join_all(loaded.drain(..).map(|slot| self.copy_key(to, slot))).await?;
                }
            }
            try_join_all(loaded.into_iter().map(|slot| self.copy_key(to, slot))).await?;
            cursor = step.cursor;
            if cursor == 0 {
                break;
            }
            semel_runtime::yield_now().await;
        }
        // It lacks the deletes that this replica has forgotten, so it needs the floor that stands for them.
        loop {
            let link = self.links().get(to).cloned().ok_or(ClusterError::CopyAbandoned)?;
            if link.send(Batch { floor: Some(self.floor.get()), ..link.empty_batch() }).await.is_some() {
                return Ok(());
            }
            self.router.handle.sleep(HEARTBEAT / 2).await;
        }
    }
}
