//! A backup's lease on reads, which is the membership lease of a cluster with `--reads any`.
//!
//! While it lasts, nobody learns of a write before the backup has its record: that is Zeus's R-INV. So if a key has no
//! record above the commit mark, its value on the backup is the latest.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use semel_ftl::Timestamp;
use semel_replication::{Epoch, ShardId};
use semel_runtime::{Instant, Signal};
use serde::{Deserialize, Serialize};

use crate::holding::Holding;
use crate::map::NodeId;

/// Fields keep their order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReadLease {
    pub(crate) epoch: Epoch,
    /// It counts from when the backup asked.
    pub(crate) length: Duration,
    /// Every transaction up to this time is decided and on the backup, and no other will be that early.
    pub(crate) mark: Timestamp,
    /// While the lease lasts, nobody reads the shard at a later time than this.
    pub(crate) horizon: Timestamp,
    /// The shard's holding, and when that was written.
    pub(crate) holding: Holding,
    pub(crate) holding_written: Timestamp,
}

/// A lease as its backup has it.
pub(crate) struct Held {
    pub(crate) lease: ReadLease,
    pub(crate) shard: ShardId,
    /// The name under which it was granted.
    pub(crate) node: NodeId,
    pub(crate) until: Instant,
}

/// A node's latest lease, and its wish for one with a later mark.
#[derive(Default)]
pub(crate) struct BackupReads {
    pub(crate) held: RefCell<Option<Rc<Held>>>,
    pub(crate) wants_mark: Cell<bool>,
    pub(crate) mark_wanted: Signal,
}
