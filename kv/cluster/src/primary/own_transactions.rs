//! The transactions that a primary makes itself, to move ranges and single keys.

use semel_ftl::{ClientId, Timestamp, Version, Write};
use semel_replication::{ShardId, Status};
use semel_store::{Error, Result};
use semel_txn::{Proposal, Refusal};

use super::Primary;
use crate::error::ClusterError;
use crate::protocol::Response;
use crate::router::unexpected;
use crate::timing::HEARTBEAT;

impl Primary {
    /// The earliest time after `after` that a transaction of its own can have.
    pub(super) fn earliest_own_time(&self, after: Timestamp) -> Timestamp {
        let taken = self.floor.max(self.replica.table().stable()).max(self.last_own_time.get());
        self.router.wall().max(after.max(taken).next())
    }

    /// A name for a transaction of its own, with a time after `after` that its lease will cover.
    pub(super) async fn own_id(&self, after: Timestamp) -> Version {
        while self.is_ahead(self.earliest_own_time(after)) && !self.is_deposed() {
            self.router.handle.sleep(HEARTBEAT / 10).await;
        }
        self.own_id_now(after)
    }

    pub(super) fn own_id_now(&self, after: Timestamp) -> Version {
        let time = self.earliest_own_time(after);
        self.last_own_time.set(time);
        // The highest id is left for repairs.
        Version::new(time, ClientId(self.router.random() as u32 >> 1))
    }

    /// Votes on a transaction of its own until the vote is known. It is against unless `is_due` holds at that moment.
    pub(super) async fn vote_on_own(
        &self,
        id: Version,
        others: &[ShardId],
        writes: &[Write],
        is_due: &impl Fn() -> bool,
    ) -> Result<Response> {
        while !self.is_deposed() {
            let admit = |_: &mut Proposal, _: &[ShardId]| {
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
    pub(super) async fn commit_own(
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
}
