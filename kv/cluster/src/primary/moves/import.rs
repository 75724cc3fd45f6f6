//! The destination's side of a move.
//!
//! It starts with no strays, so a key that the source does not send is absent. What it imports is hidden until the
//! handover. It remembers a move only in memory: after a failover or a silence, the imports are strays to be deleted.

use std::rc::Rc;

use semel_ftl::{Timestamp, Version, Write};
use semel_replication::Routes;
use semel_store::{Error, Result};

use super::role::{Import, Role};
use crate::error::ClusterError;
use crate::map::Plan;
use crate::primary::Primary;
use crate::protocol::{MoveStep, Response};
use crate::timing::{DEADLINE, SERVER_WAIT};

impl Primary {
    fn import(&self, number: u64) -> Option<Import> {
        match *self.moves.role.borrow() {
            Role::Destination(import) if import.number == number => Some(import),
            _ => None,
        }
    }

    fn update_import(&self, import: Import) {
        if self.import(import.number).is_some() {
            self.moves
                .role
                .replace(Role::Destination(Import { heard_at: self.router.handle.now(), ..import }));
        }
    }

    pub(in crate::primary) fn end_import(&self) {
        if matches!(*self.moves.role.borrow(), Role::Destination(_)) {
            self.moves.role.take();
        }
    }

    /// Gives up a move whose source has fallen silent.
    pub(super) fn expire_import(&self) {
        let now = self.router.handle.now();
        let is_silent = |import: Import| !import.is_writing && now - import.heard_at > DEADLINE;
        if matches!(*self.moves.role.borrow(), Role::Destination(import) if is_silent(import)) {
            self.moves.role.take();
        }
    }

    pub(in crate::primary) async fn receive(&self, number: u64, step: MoveStep) -> Result<Response> {
        match step {
            MoveStep::Begin { plan, routes, bytes } => self.begin_import(number, plan, &routes, bytes).await,
            MoveStep::Import { number: step, writes, after } => {
                self.store_step(number, step, &writes, after).await
            }
            MoveStep::Accept { id, imports, routes } => self.accept(number, id, imports, routes).await,
        }
    }

    async fn begin_import(&self, number: u64, plan: Plan, routes: &Routes, bytes: u64) -> Result<Response> {
        let holding = self.holding();
        if self.import(number).is_none() {
            self.router.learn_routes(routes);
            if self.router.map().plan() != Some(plan) {
                self.router.refresh_soon();
                return Ok(Response::Busy);
            }
            if !self.may_take_role() || holding.has_strays {
                return Ok(Response::Busy);
            }
            // A source that knows of all this shard's moves knows how much it should be given.
            if !routes.knows(&holding.routes) {
                return Ok(self.moved());
            }
            let stats = self.replica.ftl.stats();
            // The DRAM baseline has no capacity.
            if stats.capacity_bytes > 0 && stats.live_bytes + bytes / 10 * 9 > stats.capacity_bytes {
                return Err(Error::Full);
            }
            let heard_at = self.router.handle.now();
            let import = Import { number, steps: 0, last_time: Timestamp::ZERO, is_writing: false, heard_at };
            self.moves.role.replace(Role::Destination(import));
        }
        Ok(
            match self.store_step(number, 0, &[holding.with_strays(true).to_write()], Timestamp::ZERO).await?
            {
                Response::Time(_) => Response::Routes(self.router.routes()),
                other => other,
            },
        )
    }

    /// Commits a step once, however often it comes, and answers with a time at or after its own.
    async fn store_step(
        &self,
        number: u64,
        step: u64,
        writes: &[Write],
        after: Timestamp,
    ) -> Result<Response> {
        self.wait(SERVER_WAIT, || self.import(number).is_none_or(|import| !import.is_writing)).await;
        let mut import = self.import(number).ok_or(ClusterError::MoveAbandoned)?;
        if step < import.steps {
            return Ok(Response::Time(import.last_time));
        }
        if import.is_writing || step > import.steps || !self.ownership.borrow().is_settled() {
            return Ok(Response::Busy);
        }
        if !writes.is_empty() {
            self.update_import(Import { is_writing: true, ..import });
            let committed = self.commit_own(writes, after, || self.import(number).is_some()).await;
            self.progress.notify();
            import.last_time = committed.inspect_err(|_| self.give_up_import(number))?;
        }
        import.steps += 1;
        self.update_import(import);
        Ok(Response::Time(import.last_time))
    }

    fn give_up_import(&self, number: u64) {
        if self.import(number).is_some() {
            self.end_import();
        }
    }

    /// Votes on the handover.
    async fn accept(&self, number: u64, id: Version, imports: u64, routes: Rc<Routes>) -> Result<Response> {
        if self.import(number).is_none() && self.status(id).is_none() {
            return Err(ClusterError::MoveAbandoned.into());
        }
        let Some(handover) = routes.moves().iter().rfind(|step| step.at == id.time && step.to == self.shard)
        else {
            return Err(ClusterError::WrongShard.into());
        };
        let source = handover.from;
        let holding = self.holding().after_move(routes, id.time, false).to_write();
        let has_all = |import: Import| import.steps == imports + 1 && !import.is_writing;
        self.vote_on_own(id, &[source], &[holding], &|| self.import(number).is_some_and(has_all)).await
    }
}
