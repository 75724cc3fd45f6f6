//! The one order of all writes: a mailbox for each partition, and how far all of them are durable.
//!
//! Invariants:
//! - A write takes its time while it holds the locks of all its mailboxes. So each mailbox is in the order of time, and
//!   whoever has seen a time finds every write up to that in its mailboxes, or past them.
//! - Every write up to the *settled* time is durable, or has been refused.
//!
//! `tests/interleavings.rs` checks both with loom.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::task::Waker;

use semel_ftl::Timestamp;
use smallvec::SmallVec;

use crate::sync::{AtomicU64, AtomicUsize, Mutex, MutexGuard, lock};
use crate::ticks::Ticks;

const ALL_SETTLED: u64 = u64::MAX;

#[repr(align(128))]
struct Mailbox<T> {
    /// `None` once its partition has gone.
    letters: Mutex<Option<VecDeque<T>>>,
    /// The writes that its partition has yet to take or refuse.
    unfinished: AtomicUsize,
    /// No write of its that is not yet durable has an earlier time. It changes only under the lock.
    unsettled_from: AtomicU64,
    /// The time of its last write. Likewise.
    last_posted: AtomicU64,
}

struct Waiter {
    until: Timestamp,
    waker: Waker,
}

impl PartialEq for Waiter {
    fn eq(&self, other: &Self) -> bool {
        self.until == other.until
    }
}

impl Eq for Waiter {}

impl PartialOrd for Waiter {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Waiter {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.until.cmp(&other.until)
    }
}

pub(crate) struct Order<T> {
    mailboxes: Vec<Mailbox<T>>,
    settled: Ticks,
    /// Its lock also keeps two partitions that settle at once from both missing the other.
    waiters: Mutex<BinaryHeap<Reverse<Waiter>>>,
}

/// A mailbox that is locked for a write. The time is taken next, and then [`Slot::post`] or [`Slot::keep`] must follow.
pub(crate) struct Slot<'a, T> {
    pub(crate) partition: usize,
    /// Whether all earlier writes to the partition are durable.
    pub(crate) was_settled: bool,
    mailbox: &'a Mailbox<T>,
    letters: MutexGuard<'a, Option<VecDeque<T>>>,
}

impl<T> Slot<'_, T> {
    /// Notes writes with times from `first` to `last`, which the caller takes to the partition itself.
    pub(crate) fn keep(&mut self, first: Timestamp, last: Timestamp) {
        if self.was_settled {
            self.mailbox.unsettled_from.store(first.0, Release);
        }
        self.mailbox.last_posted.store(last.0, Release);
    }

    /// The same for writes that go in a letter. A partition that has gone drops it.
    pub(crate) fn post(&mut self, first: Timestamp, last: Timestamp, letter: T) {
        self.keep(first, last);
        if let Some(letters) = &mut *self.letters {
            letters.push_back(letter);
        }
    }
}

impl<T> Mailbox<T> {
    fn reserve<'a>(
        &'a self,
        partition: usize,
        letters: MutexGuard<'a, Option<VecDeque<T>>>,
        ticks: &Ticks,
    ) -> Slot<'a, T> {
        // Both come before the time is taken, so nobody can see that without them.
        self.unfinished.fetch_add(1, AcqRel);
        let was_settled = self.unsettled_from.load(Acquire) == ALL_SETTLED;
        if was_settled {
            self.unsettled_from.store(ticks.last().next().0, Release);
        }
        Slot { partition, was_settled, mailbox: self, letters }
    }
}

impl<T> Order<T> {
    pub(crate) fn new(partitions: usize) -> Self {
        let mailbox = |_| Mailbox {
            letters: Mutex::new(Some(VecDeque::new())),
            unfinished: AtomicUsize::new(0),
            unsettled_from: AtomicU64::new(ALL_SETTLED),
            last_posted: AtomicU64::new(0),
        };
        Self {
            mailboxes: (0..partitions).map(mailbox).collect(),
            settled: Ticks::default(),
            waiters: Mutex::new(BinaryHeap::new()),
        }
    }

    /// Locks the mailboxes of `partitions`, which must come in rising order.
    pub(crate) fn reserve(
        &self,
        partitions: impl Iterator<Item = usize>,
        ticks: &Ticks,
    ) -> SmallVec<[Slot<'_, T>; 2]> {
        let reserve = |partition: usize| {
            let mailbox = &self.mailboxes[partition];
            mailbox.reserve(partition, lock(&mailbox.letters), ticks)
        };
        partitions.map(reserve).collect()
    }

    /// Locks one mailbox, unless its partition has earlier writes to deal with.
    pub(crate) fn reserve_if_caught_up(&self, partition: usize, ticks: &Ticks) -> Option<Slot<'_, T>> {
        let mailbox = &self.mailboxes[partition];
        let letters = lock(&mailbox.letters);
        self.is_caught_up(partition).then(|| mailbox.reserve(partition, letters, ticks))
    }

    /// Adds a letter that writes nothing. A partition that has gone drops it.
    pub(crate) fn send(&self, partition: usize, letter: T) {
        if let Some(letters) = &mut *lock(&self.mailboxes[partition].letters) {
            letters.push_back(letter);
        }
    }

    /// Moves a partition's letters into `empty`.
    pub(crate) fn collect(&self, partition: usize, empty: &mut VecDeque<T>) {
        if let Some(letters) = &mut *lock(&self.mailboxes[partition].letters) {
            std::mem::swap(letters, empty);
        }
    }

    /// Takes the letters of a partition that has gone, and has later ones dropped.
    pub(crate) fn shut(&self, partition: usize) -> Option<VecDeque<T>> {
        lock(&self.mailboxes[partition].letters).take()
    }

    /// Says that a partition has taken or refused the writes of one letter.
    pub(crate) fn finish(&self, partition: usize) {
        self.mailboxes[partition].unfinished.fetch_sub(1, AcqRel);
    }

    /// Whether a partition has dealt with every write up to any time that the caller has seen.
    #[inline]
    pub(crate) fn is_caught_up(&self, partition: usize) -> bool {
        self.mailboxes[partition].unfinished.load(Acquire) == 0
    }

    pub(crate) fn last_posted(&self, partition: usize) -> Timestamp {
        Timestamp(self.mailboxes[partition].last_posted.load(Acquire))
    }

    pub(crate) fn unsettled_from(&self, partition: usize) -> Timestamp {
        Timestamp(self.mailboxes[partition].unsettled_from.load(Acquire))
    }

    /// Says that a partition's writes before `next` are durable.
    pub(crate) fn settle(&self, partition: usize, next: Timestamp, ticks: &Ticks) {
        let mailbox = &self.mailboxes[partition];
        let letters = lock(&mailbox.letters);
        let has_more = mailbox.last_posted.load(Acquire) >= next.0;
        mailbox.unsettled_from.store(if has_more { next.0 } else { ALL_SETTLED }, Release);
        drop(letters);
        self.advance(ticks);
    }

    /// The settled time as it was last worked out.
    #[inline]
    pub(crate) fn settled(&self) -> Timestamp {
        self.settled.last()
    }

    fn work_out(&self, ticks: &Ticks) -> Timestamp {
        // Any write with a time up to this has shown in its mailboxes.
        let mut settled = ticks.last();
        for partition in 0..self.mailboxes.len() {
            settled = settled.min(self.unsettled_from(partition).previous());
        }
        self.settled.observe(settled)
    }

    /// Works out the settled time, and wakes those who have waited for it.
    pub(crate) fn advance(&self, ticks: &Ticks) -> Timestamp {
        let mut waiters = lock(&self.waiters);
        let settled = self.work_out(ticks);
        let mut due = SmallVec::<[Waker; 16]>::new();
        while waiters.peek().is_some_and(|first| first.0.until <= settled) {
            due.extend(waiters.pop().map(|first| first.0.waker));
        }
        drop(waiters);
        for waker in due {
            waker.wake();
        }
        settled
    }

    /// Whether `until`, a time that has been handed out, is settled. If not, `waker` is woken when it is.
    pub(crate) fn is_settled_or_wake(&self, until: Timestamp, waker: &Waker, ticks: &Ticks) -> bool {
        let mut waiters = lock(&self.waiters);
        // While an earlier time is awaited, some partition has yet to settle, and will then work it out.
        let is_behind_another = waiters.peek().is_some_and(|first| first.0.until <= until);
        if until <= self.settled() || (!is_behind_another && until <= self.work_out(ticks)) {
            return true;
        }
        waiters.push(Reverse(Waiter { until, waker: waker.clone() }));
        false
    }

    /// Wakes all who wait, as when a device has failed.
    pub(crate) fn wake_all(&self) {
        let waiters = std::mem::take(&mut *lock(&self.waiters));
        for Reverse(waiter) in waiters {
            waiter.waker.wake();
        }
    }
}
