//! Changing the superblock or the device while the log takes writes.
//!
//! Such an update flushes the device by itself, and a device reports a failure to only one flush. So the writer
//! acknowledges nothing during one, and nothing more after one that has failed on the device or was abandoned.

use super::Log;
use crate::Error;
use crate::error::{ReadOnly, Result};

/// Halts the log unless it is told that the update has ended.
struct Unfinished<'a>(Option<&'a Log>);

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        if let Some(log) = self.0 {
            log.halt(&ReadOnly::UpdateAbandoned.into());
        }
    }
}

impl Log {
    /// Runs `update` once no other is under way, unless the log has stopped taking writes by then.
    pub(super) async fn update<T>(&self, update: impl Future<Output = Result<T>>) -> Result<T> {
        let _updating = self.media.updating.lock().await;
        // The writer runs only once this task waits, by when the lock is free.
        let outcome = match self.writable() {
            Ok(()) => self.run_to_end(update).await,
            Err(refusal) => Err(refusal),
        };
        self.wake_writer();
        outcome
    }

    async fn run_to_end<T>(&self, update: impl Future<Output = Result<T>>) -> Result<T> {
        let mut unfinished = Unfinished(Some(self));
        let outcome = update.await;
        unfinished.0 = None;
        if let Err(failure @ Error::Device(_)) = &outcome {
            self.halt(failure);
        }
        outcome
    }

    /// Waits until no update is under way.
    pub(crate) async fn finish_updates(&self) {
        drop(self.media.updating.lock().await);
        self.wake_writer();
    }
}
