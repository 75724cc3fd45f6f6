//! A primary's promises to those who read copies of its keys: while a lease lasts, it reads at no later time than that
//! lease's *horizon*. So a copy that expires after the horizon has not been seen expired by anyone.

use std::collections::VecDeque;
use std::time::Duration;

use semel_ftl::Timestamp;

#[derive(Debug)]
struct Promise {
    horizon: Timestamp,
    end: Duration,
}

/// The promises that may still hold. Times of the type `Duration` are those of a monotonic clock.
#[derive(Debug, Default)]
pub struct Horizons {
    /// In the order of their horizons.
    promises: VecDeque<Promise>,
}

impl Horizons {
    /// Promises `horizon` or a later one until `end`, and returns that.
    pub fn promise(&mut self, horizon: Timestamp, end: Duration) -> Timestamp {
        if let Some(last) = self.promises.back_mut().filter(|last| last.horizon >= horizon) {
            last.end = last.end.max(end);
            return last.horizon;
        }
        self.promises.push_back(Promise { horizon, end });
        horizon
    }

    /// Whether a read at `at` breaks no promise.
    pub fn allow_read(&self, at: Timestamp, now: Duration) -> bool {
        self.promises.iter().take_while(|promise| promise.horizon < at).all(|promise| promise.end <= now)
    }

    /// Forgets the promises that have ended.
    pub fn expire(&mut self, now: Duration) {
        self.promises.retain(|promise| now < promise.end);
    }
}
