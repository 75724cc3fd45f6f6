//! What the threads of a store share.

use std::future::poll_fn;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Poll, Waker};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use semel_ftl::{Stats, Timestamp};

use super::letter::Letter;
use super::loans::FtlLoan;
use super::order::Order;
use super::routing::Routing;
use super::voids::Voids;
use crate::sync::{Mutex, lock};
use crate::ticks::Ticks;
use crate::timeline::Timeline;
use crate::{Error, Result};

/// A fault to plant, for testing a checker. Never use one on data that matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PlantedFault {
    /// A recovery keeps what it finds of a joint commit.
    KeepTornCommit,
    /// A partition that a transaction has only read gets no marker.
    IgnoreDependency,
}

/// What others need of one partition.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Notices {
    /// Wakes it for its letters.
    pub(super) bell: AtomicWaker,
    pub(super) stats: Mutex<Stats>,
    /// Why its writes do not become durable, if they do not.
    trouble: Mutex<Option<Error>>,
}

/// The time of one thread's oldest snapshot.
#[repr(align(128))]
pub(super) struct Pin(pub(super) AtomicU64);

pub(super) struct Hub {
    pub(super) routing: Routing,
    pub(super) timeline: Timeline,
    pub(super) order: Order<Letter>,
    pub(super) notices: Vec<Notices>,
    /// By thread.
    pub(super) pins: Vec<Pin>,
    pub(super) loans: Vec<FtlLoan>,
    /// The highest of the partitions' watermarks.
    pub(super) watermark: Ticks,
    /// It is set at the end of the recovery.
    pub(super) voids: OnceLock<Voids>,
    /// Why it takes no more writes.
    pub(super) refusal: OnceLock<Error>,
    has_had_trouble: AtomicBool,
    pub(super) planted: Option<PlantedFault>,
}

impl Hub {
    pub(super) fn new(routing: Routing, retain: Duration, planted: Option<PlantedFault>) -> Self {
        Self {
            routing,
            timeline: Timeline::new(retain),
            order: Order::new(routing.partitions),
            notices: (0..routing.partitions).map(|_| Notices::default()).collect(),
            pins: (0..routing.threads).map(|_| Pin(u64::MAX.into())).collect(),
            loans: (0..routing.threads).map(|_| FtlLoan::default()).collect(),
            watermark: Ticks::default(),
            voids: OnceLock::new(),
            refusal: OnceLock::new(),
            has_had_trouble: AtomicBool::new(false),
            planted,
        }
    }

    #[inline]
    pub(super) fn ticks(&self) -> &Ticks {
        &self.timeline.clock.ticks
    }

    /// The time at which to look for what was there at `at`.
    #[inline]
    pub(super) fn time_for(&self, at: Timestamp) -> Timestamp {
        self.voids.get().map_or(at, |voids| voids.time_for(at))
    }

    pub(super) fn oldest_pin(&self) -> Timestamp {
        let pins = self.pins.iter().map(|pin| Timestamp(pin.0.load(Ordering::Acquire)));
        pins.min().unwrap_or(Timestamp::LATEST)
    }

    pub(super) fn set_trouble(&self, partition: usize, trouble: Option<Error>) {
        let is_trouble = trouble.is_some();
        *lock(&self.notices[partition].trouble) = trouble;
        if is_trouble {
            self.has_had_trouble.store(true, Ordering::Release);
            self.order.wake_all();
        }
    }

    /// Why `time` cannot be settled, if a partition has failed before it.
    #[inline]
    fn trouble_before(&self, time: Timestamp) -> Option<Error> {
        if !self.has_had_trouble.load(Ordering::Acquire) {
            return None;
        }
        let mut holding_back =
            (0..self.routing.partitions).filter(|&partition| self.order.unsettled_from(partition) <= time);
        holding_back.find_map(|partition| lock(&self.notices[partition].trouble).clone())
    }

    /// Refuses a write that could never be acknowledged.
    #[inline]
    pub(super) fn check_writable(&self) -> Result<()> {
        if let Some(refusal) = self.refusal.get() {
            return Err(refusal.clone());
        }
        match self.trouble_before(Timestamp::LATEST) {
            Some(Error::InDoubt(why)) => Err(Error::ReadOnly(why)),
            Some(other) => Err(other),
            None => Ok(()),
        }
    }

    /// Waits until every write up to `time` is durable.
    pub(super) async fn settled(&self, time: Timestamp) -> Result<()> {
        let mut left_waker: Option<Waker> = None;
        poll_fn(|context| {
            if time <= self.order.settled() {
                return Poll::Ready(Ok(()));
            }
            // Trouble takes all wakers away, and may have passed since.
            let is_waiting = left_waker.as_ref().is_some_and(|waker| waker.will_wake(context.waker()))
                && !self.has_had_trouble.load(Ordering::Acquire);
            if !is_waiting {
                if self.order.is_settled_or_wake(time, context.waker(), self.ticks()) {
                    return Poll::Ready(Ok(()));
                }
                left_waker = Some(context.waker().clone());
            }
            self.trouble_before(time).map_or(Poll::Pending, |trouble| Poll::Ready(Err(trouble)))
        })
        .await
    }
}
