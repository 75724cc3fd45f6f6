//! What a primary knows of each node that it sends records to, itself included.

use std::cell::{Cell, RefCell};

use semel_ftl::Timestamp;
use semel_runtime::{Instant, Task};
use semel_store::limits::MAX_SKEW;

use crate::map::NodeId;

/// How far a lease reaches.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Lease {
    /// The latest timestamp that it covers.
    pub(super) timestamp: Timestamp,
    /// When it ends, on the primary's monotonic clock.
    pub(super) until: Instant,
}

impl Lease {
    pub(super) fn covers(self, other: Self) -> bool {
        self.timestamp >= other.timestamp && self.until >= other.until
    }

    /// A horizon for a lease within this one. Only a jump of the clock takes a read this far before that ends.
    pub(super) fn horizon(self) -> Timestamp {
        self.timestamp + 2 * MAX_SKEW
    }

    pub(super) fn extended_by(self, other: Self) -> Self {
        Self { timestamp: self.timestamp.max(other.timestamp), until: self.until.max(other.until) }
    }
}

pub(super) struct Follower {
    pub(super) node: NodeId,
    /// Stands for it in the log's sets of followers.
    pub(super) bit: u64,
    /// Whether it is a member whose word counts towards a quorum.
    pub(super) counts: Cell<bool>,
    /// The members with the lowest ranks, a quorum of them, are sent each record at once.
    pub(super) rank: Cell<u64>,
    /// Whether it has all the older data, so that it may let go of history.
    pub(super) is_whole: Cell<bool>,
    /// The lease that it has granted.
    pub(super) lease: Cell<Lease>,
    /// Until when it may hold a lease on reads, and the number of the first record that has waited for it since it did not.
    pub(super) reads_until: Cell<Instant>,
    pub(super) awaited_from: Cell<u64>,
    /// Whether it has asked to be replaced.
    pub(super) is_damaged: Cell<bool>,
    /// Whether another Hermes replica cannot reach it.
    pub(super) is_cut_off: Cell<bool>,
    /// Whether it found the last lease too far ahead of its clock.
    pub(super) refuses: Cell<bool>,
    /// When it last answered a heartbeat.
    pub(super) heard_at: Cell<Instant>,
    pub(super) skew_ns: Cell<u64>,
    /// The tasks that send it records and heartbeats.
    pub(super) tasks: RefCell<Vec<Task<()>>>,
}

impl Follower {
    pub(super) fn new(node: NodeId, bit: u64, rank: u64, now: Instant) -> Self {
        Self {
            node,
            bit,
            counts: Cell::new(false),
            rank: Cell::new(rank),
            is_whole: Cell::new(false),
            lease: Cell::default(),
            reads_until: Cell::default(),
            awaited_from: Cell::new(0),
            is_damaged: Cell::new(false),
            is_cut_off: Cell::new(false),
            refuses: Cell::new(false),
            heard_at: now.into(),
            skew_ns: Cell::new(0),
            tasks: RefCell::default(),
        }
    }

    /// Whether it may hold a lease on reads.
    pub(super) fn may_read(&self, now: Instant) -> bool {
        now < self.reads_until.get()
    }

    /// Makes it a member.
    pub(super) fn admit(&self) {
        self.counts.set(true);
        self.is_whole.set(true);
    }

    pub(super) fn stop(&self) {
        drop(self.tasks.take());
    }
}
