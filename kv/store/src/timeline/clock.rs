//! The clock of a single node: store time, which follows the wall clock by [eras](crate::era).
//!
//! Store time never goes back. A stored expiry time is durable only together with the era that gives it its meaning.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use semel_ftl::{Ftl, Timestamp, Write};
use semel_runtime::{Handle, Instant};

use crate::limits::MAX_SKEW;
use crate::sync::{Mutex, lock};
use crate::ticks::Ticks;
use crate::{Era, Result};

/// Holds the eras, and expires when the last of them ends.
const ERAS_KEY: &[u8] = b"\xff\x00eras";

/// Earlier eras are kept for snapshots of the past, up to this many.
const MAX_ERAS: usize = 64;

/// A wall clock that was far behind and is put right would carry store time to the end of the era at once, and so
/// expire the older keys in between. Store time leaps no further than this beyond the time that has passed.
const MAX_LEAP: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Clock {
    pub(crate) ticks: Ticks,
    /// Until it has, store time is wall time, and no lock is needed to tell it.
    has_eras: AtomicBool,
    eras: Mutex<Eras>,
}

#[derive(Default)]
struct Eras {
    /// Oldest first.
    list: Vec<Era>,
    /// The newest in the log.
    saved: Option<Era>,
    /// When store time was last seen ahead of the wall clock.
    ahead_at: Instant,
}

impl Eras {
    fn at(&self, at: Timestamp) -> Era {
        self.list.iter().rev().find(|era| era.start <= at).copied().unwrap_or_default()
    }

    fn allowed_leap(&mut self, now: Instant) -> Duration {
        MAX_LEAP + (now - std::mem::replace(&mut self.ahead_at, now))
    }
}

/// The eras that `ftl` has saved. Without them a new one begins if need be, in which keys keep the time that they had left.
pub(crate) async fn read_eras(ftl: &Ftl) -> Vec<Era> {
    let read = async || -> Result<Vec<Era>> {
        // A history shows the record after it has expired too, for as long as a snapshot could need it.
        let newest = ftl.history(ERAS_KEY, 1).await?.pop();
        match newest.and_then(|found| found.value) {
            Some(bytes) => postcard::from_bytes(&bytes).map_err(|_| crate::Error::Corrupt),
            None => Ok(Vec::new()),
        }
    };
    read().await.unwrap_or_default()
}

impl Clock {
    /// Begins above `horizon`, with the eras that were saved.
    pub(super) fn restore(&self, handle: &Handle, horizon: Timestamp, list: Vec<Era>) {
        self.has_eras.store(!list.is_empty(), Ordering::Release);
        *lock(&self.eras) = Eras { saved: list.last().copied(), list, ahead_at: handle.now() };
        self.ticks.observe(horizon);
    }

    /// The era that a store time belongs to.
    #[inline]
    pub(crate) fn era(&self, at: Timestamp) -> Era {
        if self.has_eras.load(Ordering::Acquire) { lock(&self.eras).at(at) } else { Era::default() }
    }

    /// The store time that the wall clock calls for. It may be behind the ticks.
    #[inline]
    pub(super) fn by_the_wall(&self, handle: &Handle) -> Timestamp {
        let wall = Timestamp(handle.wall_ns());
        if !self.has_eras.load(Ordering::Acquire) && self.ticks.last() <= wall + MAX_SKEW {
            return wall;
        }
        self.by_the_eras(handle)
    }

    #[cold]
    fn by_the_eras(&self, handle: &Handle) -> Timestamp {
        let mut eras = lock(&self.eras);
        // In this order, a thread that is held up between the two takes the wall clock for no older than it is.
        let last = self.ticks.last();
        let wall = Timestamp(handle.wall_ns());
        let era = eras.at(last);
        let planned = era.store_time(wall);
        // A small step back is waited out.
        let stepped_back = era.wall_time(last) > wall + MAX_SKEW;
        let leaps = planned > wall && planned > last.max(wall) + eras.allowed_leap(handle.now());
        if !stepped_back && !leaps {
            return planned;
        }
        self.has_eras.store(true, Ordering::Release);
        let era = Era::new(self.ticks.take(Timestamp::ZERO, 1), wall);
        if era.start > wall + 4 * MAX_SKEW {
            let lead = Duration::from_nanos(era.start.0 - wall.0);
            tracing::warn!("the clock is {lead:.0?} behind the store's timestamps; expiry follows the clock");
        }
        if eras.list.len() >= MAX_ERAS {
            eras.list.remove(0);
        }
        eras.list.push(era);
        eras.ahead_at = handle.now();
        era.start.max(wall)
    }

    /// The write that must go with any expiry time that is stored now, unless the log has it already.
    pub(crate) fn unsaved(&self) -> Option<Unsaved> {
        if !self.has_eras.load(Ordering::Acquire) {
            return None;
        }
        let eras = lock(&self.eras);
        let era = eras.list.last().copied().filter(|&era| Some(era) != eras.saved)?;
        let end = eras.list.iter().map(|era| era.end).max().filter(|&end| end > self.ticks.last())?;
        let bytes = postcard::to_stdvec(&eras.list).ok()?;
        Some(Unsaved { era, write: Write::put(ERAS_KEY, bytes).expiring(Some(end)) })
    }

    pub(crate) fn mark_saved(&self, unsaved: &Unsaved) {
        lock(&self.eras).saved = Some(unsaved.era);
    }
}

/// The record of the eras up to one that the log does not have yet.
pub(crate) struct Unsaved {
    pub(crate) era: Era,
    pub(crate) write: Write,
}
