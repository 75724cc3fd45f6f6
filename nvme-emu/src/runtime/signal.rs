//! Waiting for other tasks of the same thread.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// A condition variable for tasks: waiters name a condition, and whoever may have changed it notifies.
#[derive(Default)]
pub struct Signal {
    waiters: RefCell<Vec<Waker>>,
    notified: Cell<u64>,
}

impl Signal {
    /// Has every waiter look at its condition again.
    pub fn notify(&self) {
        let mut waiters = self.waiters.borrow_mut();
        if !waiters.is_empty() {
            self.notified.set(self.notified.get() + 1);
            waiters.drain(..).for_each(Waker::wake);
        }
    }

    /// Waits until `condition` holds.
    pub async fn until(&self, mut condition: impl FnMut() -> bool) {
        self.until_some(|| condition().then_some(())).await;
    }

    /// Waits until `probe` finds something.
    pub async fn until_some<T>(&self, mut probe: impl FnMut() -> Option<T>) -> T {
        let mut listed_at = None;
        poll_fn(|cx| {
            if let Some(found) = probe() {
                return Poll::Ready(found);
            }
            let mut waiters = self.waiters.borrow_mut();
            let listed = listed_at.is_some_and(|(round, index): (u64, usize)| {
                round == self.notified.get() && waiters[index].will_wake(cx.waker())
            });
            if !listed {
                if !waiters.last().is_some_and(|last| last.will_wake(cx.waker())) {
                    waiters.push(cx.waker().clone());
                }
                listed_at = Some((self.notified.get(), waiters.len() - 1));
            }
            Poll::Pending
        })
        .await
    }
}

/// Lets every other ready task run once.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
