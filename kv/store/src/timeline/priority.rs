//! A way through for a transaction that keeps losing: while it runs, writes to the keys that it reads wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashSet;
use semel_ftl::Write;
use semel_txn::{KeyHash, Proposal};
use tokio::sync::{Notify, OwnedMutexGuard};

use crate::sync::{Mutex, lock};

enum Claim {
    Keys(HashSet<KeyHash>),
    Everything,
}

#[derive(Default)]
pub(crate) struct Priority {
    queue: Arc<tokio::sync::Mutex<()>>,
    /// Spares writers the lock while there is none.
    has_claim: AtomicBool,
    claim: Mutex<Option<Claim>>,
    is_clock_stopped: AtomicBool,
    released: Notify,
}

pub(crate) struct Guard {
    priority: Arc<Priority>,
    _place: OwnedMutexGuard<()>,
}

impl Priority {
    /// Waits for the holder before, then claims what `last` read, or every key.
    pub(super) async fn claim(self: &Arc<Self>, last: &Proposal, everything: bool) -> Guard {
        let place = self.queue.clone().lock_owned().await;
        let claim = if everything || last.scanned_at.is_some() {
            Claim::Everything
        } else {
            Claim::Keys(last.reads.iter().map(|read| KeyHash::of(&read.key)).collect())
        };
        *lock(&self.claim) = Some(claim);
        self.has_claim.store(true, Ordering::Release);
        Guard { priority: self.clone(), _place: place }
    }

    pub(crate) fn is_everything_claimed(&self) -> bool {
        matches!(*lock(&self.claim), Some(Claim::Everything))
    }

    /// For the holder of a claim. The clock runs again when that ends.
    pub(super) fn stop_clock(&self) {
        self.is_clock_stopped.store(true, Ordering::Release);
    }

    #[inline]
    pub(crate) fn is_clock_stopped(&self) -> bool {
        self.is_clock_stopped.load(Ordering::Acquire)
    }

    pub(super) async fn clock_runs(&self) {
        if self.is_clock_stopped() {
            self.until(|| !self.is_clock_stopped()).await;
        }
    }

    #[inline]
    pub(crate) fn blocks<'a>(&self, writes: impl IntoIterator<Item = &'a Write>) -> bool {
        if !self.has_claim.load(Ordering::Acquire) {
            return false;
        }
        let mut writes = writes.into_iter();
        match &*lock(&self.claim) {
            None => false,
            Some(Claim::Everything) => writes.next().is_some(),
            Some(Claim::Keys(keys)) => writes.any(|write| keys.contains(&KeyHash::of(&write.key))),
        }
    }

    /// Waits until `condition` holds, which only the end of a claim can bring about.
    pub(crate) async fn until(&self, condition: impl Fn() -> bool) {
        loop {
            let released = self.released.notified();
            if condition() {
                return;
            }
            released.await;
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let priority = &self.priority;
        priority.has_claim.store(false, Ordering::Release);
        *lock(&priority.claim) = None;
        priority.is_clock_stopped.store(false, Ordering::Release);
        priority.released.notify_waiters();
    }
}
