//! Instants and timers, in nanoseconds.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;

use super::Core;

/// A point on a runtime's monotonic clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(pub(crate) u64);

impl Instant {
    /// Nanoseconds since the runtime began.
    pub fn as_nanos(self) -> u64 {
        self.0
    }
}

impl std::ops::Add<Duration> for Instant {
    type Output = Instant;
    fn add(self, duration: Duration) -> Instant {
        Instant(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl std::ops::Sub for Instant {
    type Output = Duration;
    /// Zero if `earlier` is later.
    fn sub(self, earlier: Instant) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

struct Waiter {
    serial: u32,
    waker: Option<Waker>,
}

/// Deadlines in a heap. A cancelled one stays there until it surfaces, and its serial gives it away.
#[derive(Default)]
pub(super) struct Timers {
    /// Deadline, serial and slot, from the high bits down.
    heap: BinaryHeap<Reverse<u128>>,
    waiters: Slab<Waiter>,
    serial: u32,
    precise: usize,
}

fn is_set(waiters: &Slab<Waiter>, entry: u128) -> bool {
    waiters.get(entry as u32 as usize).is_some_and(|waiter| waiter.serial == (entry >> 32) as u32)
}

impl Timers {
    pub(super) fn next(&mut self) -> Option<u64> {
        while let Some(&Reverse(entry)) = self.heap.peek() {
            if is_set(&self.waiters, entry) {
                return Some((entry >> 64) as u64);
            }
            self.heap.pop();
        }
        None
    }

    pub(super) fn any_precise(&self) -> bool {
        self.precise > 0
    }

    pub(super) fn fire(&mut self, now_ns: u64) {
        while self.next().is_some_and(|at| at <= now_ns)
            && let Some(Reverse(entry)) = self.heap.pop()
        {
            if let Some(waker) = self.waiters[entry as u32 as usize].waker.take() {
                waker.wake();
            }
        }
    }

    fn set(&mut self, deadline: Instant, waker: Waker) -> usize {
        if self.heap.len() > 2 * self.waiters.len() + 1024 {
            self.heap.retain(|&Reverse(entry)| is_set(&self.waiters, entry));
        }
        self.serial = self.serial.wrapping_add(1);
        let slot = self.waiters.insert(Waiter { serial: self.serial, waker: Some(waker) });
        self.heap.push(Reverse(u128::from(deadline.0) << 64 | u128::from(self.serial) << 32 | slot as u128));
        slot
    }
}

/// Finishes at a deadline, never before.
#[must_use = "a sleep does nothing until it is awaited"]
pub struct Sleep {
    core: Rc<Core>,
    deadline: Instant,
    precise: bool,
    slot: Option<usize>,
}

impl Sleep {
    pub(super) fn new(core: Rc<Core>, deadline: Instant, precise: bool) -> Self {
        Self { core, deadline, precise, slot: None }
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = &mut *self;
        let mut timers = this.core.timers.borrow_mut();
        match this.slot {
            Some(slot) => match &mut timers.waiters[slot].waker {
                Some(waker) => waker.clone_from(cx.waker()),
                None => return Poll::Ready(()),
            },
            None if this.core.now_ns() >= this.deadline.0 => return Poll::Ready(()),
            None => {
                timers.precise += usize::from(this.precise);
                this.slot = Some(timers.set(this.deadline, cx.waker().clone()));
            }
        }
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            let mut timers = self.core.timers.borrow_mut();
            timers.precise -= usize::from(self.precise);
            timers.waiters.remove(slot);
        }
    }
}
