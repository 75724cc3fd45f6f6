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

use semel_ftl::Timestamp;
use semel_replication::ShardId;
use semel_store::Result;
use semel_store::keys::HOLDING_KEY;
use semel_txn::KeyHash;

use super::Primary;
use crate::map::DEFAULT_BYTES_PER_SEC;
use crate::protocol::{Response, ShardProgress};
use crate::timing::HEARTBEAT;
use role::Blocked;
pub(super) use role::Moves;
use role::Role;

impl Primary {
    fn is_idle(&self) -> bool {
        let is_free = matches!(*self.moves.role.borrow(), Role::Idle) && self.ownership.borrow().is_settled();
        is_free && self.serving.get() && !self.is_writing_holding()
    }

    fn is_writing_holding(&self) -> bool {
        self.validator.borrow().prepared(KeyHash::of(HOLDING_KEY)).is_some()
    }

    /// Whether keys may come and go singly, which they do not while ranges move.
    pub(super) fn is_between_moves(&self) -> bool {
        let is_in_plan = !self.router.map().is_surplus(self.shard) && !self.moves.is_resharding.get();
        is_in_plan && self.is_idle() && !self.holding().has_strays
    }

    pub(super) fn is_resharding(&self) -> bool {
        self.moves.is_resharding.get()
    }

    /// Lets the operator know which shard, if any, has no room for keys that a reshard needs it to take back.
    pub(super) fn note_lack_of_room(&self, by: Option<ShardId>) {
        let plan = self.router.map().plan().filter(|_| self.is_resharding());
        self.moves.blocked.set(plan.zip(by).map(|(plan, by)| Blocked { plan, by }));
    }

    /// Whether it may take a role. A range moves only between shards that own their own keys, and no others.
    fn may_take_role(&self) -> bool {
        self.is_idle() && !self.has_transferred_keys()
    }

    /// Does the next thing that the plan asks of this shard. False if there is nothing to do at once.
    async fn take_next_step(&self) -> Result<bool> {
        self.expire_import();
        self.publish_moves().await;
        let map = self.router.map();
        let Some(plan) = map.plan() else {
            // A restore of etcd can lose the first plan after a move has begun.
            if self.holding().has_strays && self.may_take_role() {
                self.in_role(Role::Sweeping, self.sweep(DEFAULT_BYTES_PER_SEC)).await?;
            }
            return Ok(false);
        };
        self.moves.is_resharding.set(self.router.routes().surplus(plan.shards) > 0);
        if !self.may_take_role() {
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
            return self.in_role(Role::Sweeping, self.sweep(plan.bytes_per_sec)).await.map(|()| true);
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
