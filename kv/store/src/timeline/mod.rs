//! The time of one image, and whatever else all its transactions must agree on. Any thread can use it.
//!
//! | Module | Job |
//! |---|---|
//! | `clock` | Store time and its eras |
//! | `priority` | The turn of a transaction that keeps losing |
//! | `swaps` | Which keyspace each database had when |

mod clock;
mod priority;
mod swaps;

use std::sync::Arc;
use std::time::Duration;

use semel_ftl::{Lookup, Timestamp};
use semel_runtime::{Handle, yield_now};
use semel_txn::Proposal;

use crate::ticks::Ticks;
use crate::{Era, Result, Scope, Turn, limits};
use clock::Clock;
pub(crate) use clock::read_eras;
use priority::Priority;
use swaps::Swaps;
pub(crate) use swaps::table_in;

/// From this attempt on, writes to the keys that a transaction reads wait for it.
const FAVOURED: u32 = 3;
/// From this attempt on, a transaction runs with every other writer held off.
pub const ALONE: u32 = 7;
/// How far beyond a time that it serves the store promises, so that most reads need no write.
const PROMISE_AHEAD: Duration = Duration::from_millis(100);

pub(crate) struct Timeline {
    pub(crate) clock: Clock,
    pub(crate) swaps: Swaps,
    pub(crate) priority: Arc<Priority>,
    /// How long old versions stay readable. It is real time, so it is taken off by the clock.
    pub(crate) retain: Duration,
    /// After a restart the clock begins above this.
    promised: Ticks,
    promising: tokio::sync::Mutex<()>,
}

impl Timeline {
    /// One that stands at time zero until it is restored.
    pub(crate) fn new(retain: Duration) -> Self {
        Self {
            clock: Clock::default(),
            swaps: Swaps::default(),
            priority: Arc::default(),
            retain,
            promised: Ticks::default(),
            promising: tokio::sync::Mutex::new(()),
        }
    }

    /// Takes what the image has saved. `tables` are the versions of the table of databases.
    pub(crate) fn restore(
        &self,
        handle: &Handle,
        horizon: Timestamp,
        eras: Vec<Era>,
        tables: Result<Vec<Lookup>>,
    ) {
        if let Err(error) = tables.and_then(|tables| self.swaps.restore(tables)) {
            tracing::warn!("any SWAPDB is undone, because the table of databases cannot be read: {error}");
        }
        self.promised.observe(horizon);
        self.clock.restore(handle, horizon, eras);
    }

    #[inline]
    fn by_the_wall(&self, handle: &Handle) -> Timestamp {
        if self.priority.is_clock_stopped() { Timestamp::ZERO } else { self.clock.by_the_wall(handle) }
    }

    /// A time for reading: at or after everything handed out.
    #[inline]
    pub(crate) fn now(&self, handle: &Handle) -> Timestamp {
        self.clock.ticks.observe(self.by_the_wall(handle))
    }

    /// The first of `count` times for writing: after everything handed out.
    #[inline]
    pub(crate) fn next(&self, handle: &Handle, count: u64) -> Timestamp {
        self.clock.ticks.take(self.by_the_wall(handle), count)
    }

    /// Where the retention time begins, at `now`.
    pub(crate) fn retained_from(&self, now: Timestamp) -> Timestamp {
        self.clock.era(now).before(now, self.retain)
    }

    /// Waits until the clock has reached `at`, unless that is too far ahead.
    pub(crate) async fn reach(&self, handle: &Handle, at: Timestamp) -> Result<()> {
        if at > self.now(handle) {
            let wall = self.clock.era(at).wall_time(at);
            let wait = Duration::from_nanos(wall.0.saturating_sub(handle.wall_ns()));
            if wait > limits::MAX_SKEW {
                return Err(limits::in_the_future());
            }
            // Moving the clock there at once would expire keys early.
            handle.sleep(wait).await;
        }
        if at > self.now(handle) {
            self.priority.clock_runs().await;
        }
        self.clock.ticks.observe(at);
        Ok(())
    }

    #[inline]
    pub(crate) fn is_promised(&self, at: Timestamp) -> bool {
        at <= self.promised.last()
    }

    /// Sees to it that after a restart the clock begins above `at`, which is not in the future. `save` raises the horizon
    /// of an FTL.
    pub(crate) async fn promise(
        &self,
        handle: &Handle,
        at: Timestamp,
        save: impl AsyncFnOnce(Timestamp) -> Result<()>,
    ) -> Result<()> {
        if self.is_promised(at) {
            return Ok(());
        }
        let _one_at_a_time = self.promising.lock().await;
        if self.is_promised(at) {
            return Ok(());
        }
        let now = self.now(handle).max(at);
        let promise = now.max(self.clock.era(now).store_time(Timestamp(handle.wall_ns()) + PROMISE_AHEAD));
        match save(promise).await {
            // A store that takes no writes cannot spoil the time, and must still be readable.
            Ok(()) | Err(crate::Error::ReadOnly(_) | crate::Error::Full) => {
                self.promised.observe(promise);
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    /// For the holder of a turn that claims everything: only expiry can spoil it now, so the clock stands still.
    pub(crate) fn stop_clock(&self, handle: &Handle) {
        self.now(handle);
        self.priority.stop_clock();
    }

    /// What [`Committer::take_turn`](crate::Committer::take_turn) does.
    pub(crate) async fn take_turn(
        &self,
        handle: &Handle,
        scope: &Scope,
        attempt: u32,
        last: &Proposal,
    ) -> Option<Turn> {
        yield_now().await;
        // A time to live must not be counted from a clock that is behind.
        if scope.writes {
            self.priority.clock_runs().await;
        }
        if attempt < FAVOURED {
            return None;
        }
        let claim = self.priority.claim(last, attempt >= ALONE).await;
        if attempt > ALONE {
            self.stop_clock(handle);
        }
        Some(Box::new(claim))
    }
}
