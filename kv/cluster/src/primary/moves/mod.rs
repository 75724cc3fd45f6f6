//! Moving keys between shards, as the map's plan asks. The primaries do all of it, so it goes on whoever crashes.
//!
//! The source copies the keys to the destination, which stores them as writes of its own. Then one transaction, the
//! handover, changes the holdings of both. Until that commits nothing has changed, and a move that fails starts again.
//! A shard has one role at a time.
//!
//! | Module | Job |
//! |---|---|
//! | `export`, `changes` | The source: copying, following the writes made meanwhile, and the handover |
//! | `import` | The destination |
//! | `role` | What a primary remembers of its move |
//! | `tidy` | Deleting keys that are not the shard's, publishing moves, and retiring |

mod changes;
mod export;
mod import;
mod role;
mod tidy;

use std::rc::Rc;
use std::time::Duration;

use semel_ftl::{ClientId, Timestamp, Version, Write};
use semel_replication::{ShardId, Status};
use semel_store::keys::HOLDING_KEY;
use semel_store::{Error, Result};
use semel_txn::{KeyHash, Proposal, Refusal};

use super::Primary;
use crate::error::ClusterError;
use crate::protocol::{Response, ShardProgress};
use crate::router::unexpected;
use crate::timing::HEARTBEAT;
pub(super) use role::Moves;
use role::Role;

impl Primary {
    /// Whether it may take a role.
    fn is_idle(&self) -> bool {
        let is_free = matches!(*self.moves.role.borrow(), Role::Idle) && self.ownership.borrow().is_settled();
        is_free && self.serving.get() && !self.is_writing_holding()
    }

    fn is_writing_holding(&self) -> bool {
        self.validator.borrow().prepared(KeyHash::of(HOLDING_KEY)).is_some()
    }

    /// The earliest time after `after` that a transaction of its own can have.
    fn earliest_own_time(&self, after: Timestamp) -> Timestamp {
        let taken = self.floor.max(self.replica.table().stable()).max(self.moves.last_time.get());
        self.router.wall().max(after.max(taken).next())
    }

    /// A name for a transaction of its own, with a time after `after` that its lease will cover.
    async fn own_id(&self, after: Timestamp) -> Version {
        while self.is_ahead(self.earliest_own_time(after)) && !self.is_deposed() {
            self.router.handle.sleep(HEARTBEAT / 10).await;
        }
        self.own_id_now(after)
    }

    fn own_id_now(&self, after: Timestamp) -> Version {
        let time = self.earliest_own_time(after);
        self.moves.last_time.set(time);
        // The highest id is left for repairs.
        Version::new(time, ClientId(self.router.random() as u32 >> 1))
    }

    /// Votes on a transaction of its own until the vote is known. It is against unless `is_due` holds at that moment.
    async fn vote_on_own(
        &self,
        id: Version,
        others: &[ShardId],
        writes: &[Write],
        is_due: &impl Fn() -> bool,
    ) -> Result<Response> {
        while !self.is_deposed() {
            let admit = |_: &Proposal, _: &[ShardId]| {
                if is_due() { Ok(()) } else { Err(Response::Declined(ClusterError::MoveAbandoned.into())) }
            };
            match self.vote(id, others.to_vec(), Proposal::new(Vec::new(), writes.to_vec()), admit).await? {
                Response::Busy => self.router.handle.sleep(HEARTBEAT / 10).await,
                vote => return Ok(vote),
            }
        }
        Err(ClusterError::MoveAbandoned.into())
    }

    /// Commits writes of its own at a time after `after`, and returns that time.
    async fn commit_own(
        &self,
        writes: &[Write],
        mut after: Timestamp,
        is_due: impl Fn() -> bool,
    ) -> Result<Timestamp> {
        loop {
            let id = self.own_id(after).await;
            match self.vote_on_own(id, &[], writes, &is_due).await? {
                Response::Status(Status::Committed) => return Ok(id.time),
                Response::Refused(Refusal::TooEarly(bar)) => after = bar,
                Response::Refused(_) => return Err(Error::Conflict),
                other => return Err(unexpected(other)),
            }
        }
    }

    /// Does the next thing that the plan asks of this shard. False if there is nothing to do at once.
    async fn take_next_step(&self) -> Result<bool> {
        self.expire_import();
        self.publish_moves().await;
        let map = self.router.map();
        let Some(plan) = map.plan() else { return Ok(false) };
        if !self.is_idle() {
            return Ok(false);
        }
        let holding = self.holding();
        let is_surplus = map.is_surplus(self.shard);
        if is_surplus && holding.width(self.shard) == 0 {
            self.retire_if_done().await;
            return Ok(false);
        }
        // A shard that is going away need not tidy up first.
        if holding.has_strays && !is_surplus {
            return self.in_role(Role::Sweeping, self.sweep(plan)).await.map(|()| true);
        }
        self.export_next(plan).await
    }

    async fn in_role<T>(&self, role: Role, work: impl Future<Output = T>) -> T {
        self.moves.role.replace(role);
        let outcome = work.await;
        self.moves.role.take();
        outcome
    }

    pub(super) async fn follow_plan(self: Rc<Self>) {
        while !self.is_deposed() {
            let pause = match self.take_next_step().await {
                Ok(true) => continue,
                Ok(false) => HEARTBEAT,
                Err(error) => {
                    tracing::warn!("shard {} will try again to move keys: {error}", self.shard.0);
                    5 * HEARTBEAT
                }
            };
            self.router.handle.sleep(pause).await;
        }
    }

    pub(super) fn progress_report(&self) -> Response {
        if !self.may_serve(Timestamp::ZERO) {
            return Response::Busy;
        }
        let map = self.router.map();
        let holding = self.holding();
        let last_move = holding.routes.last_move_of(self.shard, Timestamp::LATEST);
        let blocked = self.moves.blocked.get().filter(|blocked| Some(blocked.plan) == map.plan());
        Response::Progress(ShardProgress {
            plan: map.plan(),
            routes: self.router.routes(),
            is_busy: !self.is_idle() || (holding.has_strays && !map.is_surplus(self.shard)),
            copied_share: self.moves.copied_share.get(),
            keys_moved: self.replica.keys_moved.get(),
            blocked_by: blocked.map(|blocked| blocked.by),
            history_left: Duration::from_nanos(last_move.0.saturating_sub(self.replica.ftl.watermark().0)),
        })
    }
}
