//! Dropping clean rows when the image is short of space, by CLOCK. A dirty row is never dropped.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use semel_ftl::{ScanStep, Write};
use semel_runtime::yield_now;
use semel_store::{Error, Result, logs};
use semel_txn::Proposal;

use crate::backing::Backing;
use crate::entry::Entry;
use crate::stored::{commit_own, read_current, row_of_entry_key, unchanged};

/// Eviction starts when live data takes more of the image than the first share, and stops below the second.
const HIGH_PERCENT: u64 = 75;
const LOW_PERCENT: u64 = 70;
const TICK: Duration = Duration::from_millis(100);
/// After a lap that found nothing, the hand rests this long, unless more rows become clean.
const REST: Duration = Duration::from_secs(5);
/// Keys that the hand passes at a step, and rows that one transaction drops.
const STEP: usize = 512;
const SLICE: usize = 32;
/// A commit that finds the image full tries this often to make room.
const ATTEMPTS: usize = 16;

impl Backing {
    fn is_fuller_than(&self, percent: u64) -> bool {
        let (_, stats) = logs::fullest(&*self.inner);
        stats.live_bytes * 100 > stats.capacity_bytes * percent
    }

    /// Drops those of some entries that are clean, and gives their number.
    async fn evict(&self, keys: &[Bytes]) -> Result<u64> {
        let entries = try_join_all(keys.iter().map(|key| read_current(&*self.inner, key))).await?;
        let mut proposal = Proposal::default();
        for (key, found) in keys.iter().zip(entries) {
            if found.value.is_some() && Entry::of(&found)?.is_clean(&self.journal.progress().tail) {
                proposal.reads.push(unchanged(key, &found));
                proposal.writes.push(Write::delete(key.clone()));
            }
        }
        let count = proposal.writes.len() as u64;
        if count == 0 {
            return Ok(0);
        }
        match commit_own(&*self.inner, proposal).await {
            Ok(_) => {
                self.counts.borrow_mut().evictions += count;
                Ok(count)
            }
            Err(Error::Conflict | Error::TooOld) => Ok(0),
            Err(error) => Err(error),
        }
    }

    /// Lists about `effort` of the keys that are now in one of the image's logs.
    pub(crate) async fn scan_log(&self, log: usize, cursor: u64, effort: usize) -> Result<ScanStep> {
        let now = self.inner.now();
        Ok(logs::with_ftl(&*self.inner, log, async move |ftl| ftl.scan(cursor, effort, now).await).await??)
    }

    /// Moves the hand on through the fullest log until it has dropped some rows. False if it finds none.
    async fn evict_some(&self) -> Result<bool> {
        let mut hand = self.hand.lock().await;
        let (log, _) = logs::fullest(&*self.inner);
        let applied = self.journal.progress().tail.count();
        if hand.barren.is_some_and(|(since, then)| then == applied && self.handle().now() - since < REST) {
            return Ok(false);
        }
        // The lap that is under way, one that clears every bit, and one that finds them clear.
        let mut laps_left = 3;
        while laps_left > 0 {
            let cursor = hand.cursors.entry(log).or_default();
            let step = self.scan_log(log, *cursor, STEP).await?;
            *cursor = step.cursor;
            laps_left -= u32::from(step.cursor == 0);
            let mut keys: Vec<_> =
                step.keys.into_iter().filter(|listed| listed.present).map(|listed| listed.key).collect();
            keys.retain(|key| row_of_entry_key(key).is_some() && self.inner.looks_after(key));
            keys.retain(|key| !self.recency.mark(key, false));
            let mut evicted = 0;
            for slice in keys.chunks(SLICE) {
                evicted += self.evict(slice).await?;
            }
            yield_now().await;
            if evicted > 0 {
                return Ok(true);
            }
        }
        hand.barren = Some((self.handle().now(), applied));
        Ok(false)
    }

    /// Runs a commit again for as long as it finds the image full and rows can be dropped.
    pub(crate) async fn with_room<T>(&self, mut commit: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        for _ in 0..ATTEMPTS {
            match commit().await {
                Err(Error::Full) if Box::pin(self.evict_some()).await == Ok(true) => {}
                outcome => return outcome,
            }
        }
        Err(Error::Full)
    }

    pub(crate) async fn keep_evicting(self: Rc<Self>) {
        loop {
            self.handle().sleep(TICK).await;
            let mut goes_on = self.is_fuller_than(HIGH_PERCENT);
            while goes_on {
                let has_evicted = self.evict_some().await.unwrap_or_else(|error| {
                    tracing::debug!("rows could not be evicted: {error}");
                    false
                });
                goes_on = has_evicted && self.is_fuller_than(LOW_PERCENT);
            }
        }
    }
}
