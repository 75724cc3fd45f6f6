//! The latest time that a store has handed out.
//!
//! Every change is one atomic step that both acquires and releases. So whatever a thread has done before it took a time
//! is visible to any thread that sees that time or a later one.

use std::sync::atomic::Ordering::{AcqRel, Acquire};

use semel_ftl::Timestamp;

use crate::sync::AtomicU64;

/// It has a cache line to itself, since every thread writes it.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Ticks(AtomicU64);

impl Ticks {
    #[inline]
    pub(crate) fn last(&self) -> Timestamp {
        Timestamp(self.0.load(Acquire))
    }

    /// Moves up to `time`, and says where it then stands.
    #[inline]
    pub(crate) fn observe(&self, time: Timestamp) -> Timestamp {
        Timestamp(self.0.fetch_max(time.0, AcqRel)).max(time)
    }

    /// The first of `count` consecutive times that nobody else gets, none of them before `earliest`.
    #[inline]
    pub(crate) fn take(&self, earliest: Timestamp, count: u64) -> Timestamp {
        let first_after = |last: u64| Timestamp(last).next().max(earliest);
        let take = |last: u64| Some(first_after(last).0.saturating_add(count - 1));
        let (Ok(before) | Err(before)) = self.0.fetch_update(AcqRel, Acquire, take);
        first_after(before)
    }
}
