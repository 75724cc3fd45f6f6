//! Turning read-only: after a failure, at a limit, or for a clean stop.
//!
//! Invariant: a log that has refused writes never takes another until it is mounted again.

use super::Log;
use super::page::{MAX_SERIALS, StreamId};
use crate::Error;
use crate::error::{ReadOnly, Result};

impl Log {
    pub(crate) fn writable(&self) -> Result<()> {
        match &*self.refusal.borrow() {
            Some(why) => Err(Error::ReadOnly(why.clone())),
            None => Ok(()),
        }
    }

    /// Takes no more writes. Those already appended can still commit.
    pub(crate) fn refuse_writes(&self, cause: &Error) {
        if self.refusal.borrow().is_none() {
            let why = cause.reason();
            tracing::error!("turning read-only: {why}");
            self.refusal.replace(Some(why));
        }
        self.progress.notify();
    }

    /// Takes no more writes once a stream has used up its serials.
    pub(super) fn check_serials(&self) {
        let limit = MAX_SERIALS.saturating_mul(self.layout.segment_bytes());
        if StreamId::BOTH.into_iter().any(|stream| self.committed(stream) >= limit) {
            self.refuse_writes(&ReadOnly::SegmentLimit.into());
        }
    }

    /// Takes no more writes, for a clean stop. False if it had stopped taking them already.
    pub(crate) fn stop_writes(&self) -> bool {
        let was_writable = self.writable().is_ok();
        self.closed.set(true);
        self.refusal.borrow_mut().get_or_insert_with(|| ReadOnly::Closed.to_string());
        self.progress.notify();
        was_writable
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// Commits nothing more.
    pub(super) fn halt(&self, cause: &Error) {
        self.refuse_writes(cause);
        // Writes may have been refused earlier for another reason, as they are during a clean stop.
        self.halted.borrow_mut().get_or_insert_with(|| cause.reason());
        self.commits.notify();
    }
}
