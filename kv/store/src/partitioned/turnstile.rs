//! Has one thread's commits return in the order of their times, whichever partition answers first. What a server does after
//! a commit, such as publishing its events, then happens in that order too.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::task::{Poll, Waker};

use semel_ftl::Timestamp;

/// The commits that are under way, each with its waker if it waits here.
#[derive(Default)]
pub(super) struct Turnstile(RefCell<BTreeMap<Timestamp, Option<Waker>>>);

/// Later commits wait until this is dropped.
pub(super) struct Place<'a> {
    turnstile: &'a Turnstile,
    time: Timestamp,
}

impl Turnstile {
    pub(super) fn join(&self, time: Timestamp) -> Place<'_> {
        self.0.borrow_mut().insert(time, None);
        Place { turnstile: self, time }
    }
}

impl Place<'_> {
    /// Waits for the earlier commits.
    pub(super) async fn pass(self) {
        poll_fn(|context| {
            let mut places = self.turnstile.0.borrow_mut();
            if places.keys().next() == Some(&self.time) {
                return Poll::Ready(());
            }
            places.insert(self.time, Some(context.waker().clone()));
            Poll::Pending
        })
        .await;
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut places = self.turnstile.0.borrow_mut();
        places.remove(&self.time);
        if let Some(waker) = places.values_mut().next().and_then(Option::take) {
            waker.wake();
        }
    }
}
