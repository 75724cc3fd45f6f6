//! Waiting for the applier: `SEMEL.SYNC`, write-through, and a backlog that is full.

use std::time::Duration;

use semel_ftl::Timestamp;
use semel_nvme_emu::text::format_size;
use semel_store::{Error, Result};

use crate::backing::Backing;
use crate::database::Rejections;
use crate::record::Position;

/// A wait ends when the applier has not moved for this long, or for the shorter time if it is known to be hindered.
const PATIENCE: Duration = Duration::from_secs(15);
const PATIENCE_IF_HINDERED: Duration = Duration::from_secs(1);
/// A waiter asks the applier again this often, since word between nodes can be lost.
const REMINDER: Duration = Duration::from_millis(100);
/// A write-through commit waits no longer than this behind a backlog.
const THROUGH_WAIT: Duration = Duration::from_secs(5);

impl Backing {
    /// Waits until the journal's tail is as wanted, for as long as that keeps moving.
    pub(crate) async fn await_applied(&self, is_wanted: impl Fn(&Position) -> bool) -> Result<()> {
        let handle = self.handle();
        let is_done = || is_wanted(&self.journal.progress().tail);
        let applied = || self.journal.progress().tail.count();
        let mut moved_at = handle.now();
        while !is_done() {
            self.check_not_halted()?;
            let waited = handle.now() - moved_at;
            match self.hindrance() {
                Some((_, why)) if waited >= PATIENCE_IF_HINDERED => return Err(Error::Unavailable(why)),
                None if waited >= PATIENCE => {
                    return Err(Error::Unavailable("the applier is not getting on".into()));
                }
                _ => self.hurry(),
            }
            let before = applied();
            handle.timeout(REMINDER, self.changed.until(is_done)).await;
            if applied() != before {
                moved_at = handle.now();
            }
        }
        Ok(())
    }

    /// Waits until the database has every write that has been acknowledged so far, or has rejected it.
    pub async fn sync(&self) -> Result<()> {
        self.mapping().await?;
        self.check_not_halted()?;
        let end = self.journal.end().await?;
        self.await_applied(|tail| tail.has_reached(&end)).await
    }

    pub(crate) async fn await_room_in_backlog(&self) -> Result<()> {
        let limit = self.config.max_backlog_bytes;
        if self.journal.backlog().bytes < limit {
            return Ok(());
        }
        self.counts.borrow_mut().throttled += 1;
        let full = |why: String| {
            Error::Unavailable(format!(
                "the backlog has reached its limit of {}, and {why}",
                format_size(limit)
            ))
        };
        if let Some((_, why)) = self.hindrance() {
            return Err(full(why));
        }
        match self.await_applied(|_| self.journal.backlog().bytes < limit).await {
            Err(Error::Unavailable(why)) => Err(full(why)),
            outcome => outcome,
        }
    }

    /// Waits for the database to have the commit made at `time`, if a policy calls for that. While the applier is
    /// hindered the commit stays buffered, and is acknowledged all the same. It is an error if it is rejected.
    pub async fn await_policy(&self, time: Timestamp) -> Result<()> {
        let Some(awaited) = self.awaited.borrow_mut().remove(&time) else { return Ok(()) };
        let is_applied = || self.journal.progress().tail.covers(awaited.place);
        let deadline = self.handle().now() + THROUGH_WAIT;
        while !is_applied() {
            if self.hindrance().is_some() || self.handle().now() >= deadline {
                self.counts.borrow_mut().fallbacks += 1;
                return Ok(());
            }
            self.hurry();
            self.handle().timeout(REMINDER, self.changed.until(is_applied)).await;
        }
        if self.journal.progress().rejections == awaited.rejections {
            return Ok(());
        }
        let store_id = &self.mapping().await?.store_id;
        let found = self.call(self.database.rejected(store_id, Rejections::At(awaited.place))).await;
        match found.map_err(|error| Error::InDoubt(error.to_string()))?.first() {
            None => Ok(()),
            Some(rejection) => Err(Error::invalid(format!(
                "the database rejected the writes of rows, which are kept as number {}: {}",
                rejection.id, rejection.reason
            ))),
        }
    }
}
