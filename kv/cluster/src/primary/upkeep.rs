//! Finishing what coordinators left, and forgetting what nobody will ask again.
//!
//! A shard remembers a commit for as long as another participant has it undecided. So one that has no record of a
//! transaction never committed it.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures_util::future::join_all;
use semel_ftl::Timestamp;
use semel_replication::{Record, ShardId, Status, outcome, weight};

use super::Primary;
use crate::protocol::{Forget, Response, ToPrimary};
use crate::timing::{HEARTBEAT, MEMORY, RESEND, TERMINATION, allowance};

/// Transactions inquired about at once.
const INQUIRIES: usize = 4096;

/// The other shards that may still ask about a decided record.
pub(super) fn possible_askers(record: &Record) -> &[ShardId] {
    if record.status == Status::Committed { &record.others } else { &[] }
}

impl Primary {
    /// Cooperative termination: asks the other participants of each transaction that stays prepared.
    pub(super) async fn terminate(self: Rc<Self>) {
        let handle = &self.router.handle;
        let mut first_seen = BTreeMap::new();
        loop {
            let now = handle.now();
            let mut still_prepared = BTreeMap::new();
            let mut overdue = Vec::new();
            for record in self.replica.table().prepared() {
                if self.log.borrow().is_pending(record.id) {
                    continue;
                }
                let since = first_seen.get(&record.id).copied().unwrap_or(now);
                still_prepared.insert(record.id, since);
                // One from before this epoch has waited long enough.
                let is_inherited = record.id.time <= self.floor;
                if is_inherited || now - since >= TERMINATION + allowance(weight(&record.writes)) {
                    overdue.push(record.clone());
                }
            }
            first_seen = still_prepared;
            join_all(overdue.iter().take(INQUIRIES).map(|record| self.find_outcome(record))).await;
            handle.sleep(2 * HEARTBEAT).await;
        }
    }

    /// Asks a shard about records that are here already. A shard retires only when nobody can ask about any of its
    /// commits, but one may since have been started under its number, so that is believed only of the latest map.
    async fn ask_participant(
        &self,
        shard: ShardId,
        message: ToPrimary,
        if_retired: Response,
    ) -> Option<Response> {
        if self.router.map().is_gone(shard) {
            return self.router.refresh().await.ok()?.is_gone(shard).then_some(if_retired);
        }
        self.router.ask_within(shard, &message, RESEND).await.ok()
    }

    async fn status_at(&self, shard: ShardId, record: &Record) -> Option<Status> {
        match self.ask_participant(shard, ToPrimary::Inquire(record.id), Response::Forgotten).await? {
            Response::Status(status) => Some(status),
            Response::Refused(_) | Response::Declined(_) | Response::Unwitnessed | Response::Forgotten => {
                Some(Status::Aborted)
            }
            _ => None,
        }
    }

    async fn find_outcome(&self, record: &Record) {
        let statuses = join_all(record.others.iter().map(|&shard| self.status_at(shard, record))).await;
        let Some(committed) = outcome(statuses) else { return };
        if let Err(error) = self.decide(record.id, committed).await {
            tracing::warn!("cannot decide a transaction: {error}");
        }
    }

    /// Up to when each of `shards` has decided everything, if it says.
    async fn resolved_times(&self, shards: BTreeSet<ShardId>) -> BTreeMap<ShardId, Timestamp> {
        let all = Response::Time(Timestamp::LATEST);
        let ask = async |shard| match self.ask_participant(shard, ToPrimary::Resolved, all.clone()).await {
            Some(Response::Time(resolved)) => Some((shard, resolved)),
            _ => None,
        };
        join_all(shards.into_iter().map(ask)).await.into_iter().flatten().collect()
    }

    /// An outcome may go once its client has stopped retrying and every other participant has decided.
    pub(super) async fn forget_outcomes(self: Rc<Self>) {
        loop {
            self.router.handle.sleep(MEMORY / 8).await;
            let beyond_retries = (self.router.wall() - MEMORY).min(self.replica.table().stable());
            let until = beyond_retries.max(self.forget.borrow().until);
            let mut askers = BTreeSet::new();
            for record in self.replica.table().decided_by(until) {
                askers.extend(possible_askers(record));
            }
            let resolved = self.resolved_times(askers).await;
            let may_be_asked_about = |record: &Record| {
                let is_behind = |shard| resolved.get(shard).is_none_or(|&time| time < record.id.time);
                possible_askers(record).iter().any(is_behind)
            };
            let table = self.replica.table();
            let log = self.log.borrow();
            let decided = table.decided_by(until).filter(|record| may_be_asked_about(record));
            let open = table.prepared().chain(log.records()).filter(|record| record.id.time <= until);
            let except = decided.chain(open).map(|record| record.id).collect();
            self.forget.replace(Forget { until, except });
        }
    }
}
