//! The wakes that come from other threads, or from outside `block_on`.
//!
//! Invariant: a thread never sleeps on a wake. Either it sees the wake first, or the waker rings its doorbell.
//! `tests/interleavings.rs` checks that with loom.

use std::sync::PoisonError;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crate::sync::{AtomicBool, Mutex};

#[derive(Default)]
pub(crate) struct Inbox {
    woken: Mutex<Vec<usize>>,
    any: AtomicBool,
    /// Both sides swap it, so whichever comes second sees what the other did before.
    asleep: AtomicBool,
}

impl Inbox {
    /// Says whether the thread must be woken for it.
    #[must_use]
    pub(crate) fn post(&self, id: usize) -> bool {
        let mut woken = self.woken.lock().unwrap_or_else(PoisonError::into_inner);
        woken.push(id);
        self.any.store(true, Release);
        drop(woken);
        self.asleep.swap(false, AcqRel)
    }

    #[inline]
    pub(crate) fn has_any(&self) -> bool {
        self.any.load(Acquire)
    }

    /// Hands `take` the ids that have been posted.
    #[inline]
    pub(crate) fn drain(&self, take: impl FnOnce(std::vec::Drain<'_, usize>)) {
        if self.has_any() {
            let mut woken = self.woken.lock().unwrap_or_else(PoisonError::into_inner);
            self.any.store(false, Relaxed);
            take(woken.drain(..));
        }
    }

    /// Asks other threads to ring the doorbell. False if there is work after all.
    pub(crate) fn fall_asleep(&self) -> bool {
        self.asleep.swap(true, AcqRel);
        !self.has_any()
    }

    pub(crate) fn wake_up(&self) {
        self.asleep.swap(false, AcqRel);
    }
}
