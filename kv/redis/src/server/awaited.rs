//! Which keys blocked clients may be waiting for, as any thread can ask it.

use std::sync::atomic::{AtomicUsize, Ordering, fence};

use semel_txn::KeyHash;

const SLOTS: usize = 1024;

/// Counts the awaited keys by their hashes. It may name a key that nobody waits for, and never misses one.
///
/// A client that blocks adds its keys and then asks the store whether anything has been written. A writer commits and then
/// looks here. The fences see to it that one of the two notices the other.
pub(super) struct Awaited([AtomicUsize; SLOTS]);

impl Default for Awaited {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicUsize::new(0)))
    }
}

impl Awaited {
    fn slot(&self, key: &[u8]) -> &AtomicUsize {
        &self.0[KeyHash::of(key).0 as usize % SLOTS]
    }

    pub(super) fn add(&self, key: &[u8]) {
        self.slot(key).fetch_add(1, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    pub(super) fn remove(&self, key: &[u8]) {
        self.slot(key).fetch_sub(1, Ordering::Relaxed);
    }

    pub(super) fn may_have(&self, key: &[u8]) -> bool {
        fence(Ordering::SeqCst);
        self.slot(key).load(Ordering::Relaxed) > 0
    }
}
