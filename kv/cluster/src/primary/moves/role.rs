//! What a primary remembers of the move that it is in. None of it outlives its epoch.

use std::cell::{Cell, RefCell};

use semel_ftl::Timestamp;
use semel_replication::ShardId;
use semel_runtime::Instant;

use super::changes::Changes;
use crate::map::Plan;

/// The destination's place in a move.
#[derive(Debug, Clone, Copy)]
pub(super) struct Import {
    /// The move's number.
    pub(super) number: u64,
    /// The steps that are committed, of which the first is the move's beginning.
    pub(super) steps: u64,
    /// The time of the last that wrote anything.
    pub(super) last_time: Timestamp,
    pub(super) is_writing: bool,
    pub(super) heard_at: Instant,
}

#[derive(Default)]
pub(super) enum Role {
    #[default]
    Idle,
    Source(Changes),
    Destination(Import),
    /// It is deleting strays.
    Sweeping,
    /// It has asked etcd to retire the shard, and does not know the answer.
    Retiring,
}

/// A destination had no room for what a plan gives it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Blocked {
    pub(super) plan: Plan,
    pub(super) by: ShardId,
}

#[derive(Default)]
pub(in crate::primary) struct Moves {
    pub(super) role: RefCell<Role>,
    /// Whether any shard had keys to give away for the plan, when it last looked.
    pub(super) is_resharding: Cell<bool>,
    /// About how much of all hashes the move under way has copied, as a fraction.
    pub(super) copied_share: Cell<f64>,
    pub(super) blocked: Cell<Option<Blocked>>,
}
