//! A participant's side of two-phase commit: voting and deciding.
//!
//! A vote never changes. One in favour is told only once a quorum has its record. One against is kept in memory,
//! and is given only within the lease, where no later primary takes the transaction either.

use std::rc::Rc;

use semel_ftl::{Timestamp, Version};
use semel_replication::{Record, ShardId, Status, weight};
use semel_store::keys::KeyClass;
use semel_store::limits::in_the_future;
use semel_store::{Error, Result};
use semel_txn::{KeyHash, Proposal, Refusal};

use super::Primary;
use super::validation::Reread;
use crate::PlantedBug;
use crate::error::ClusterError;
use crate::map::PROTOCOL_VERSION;
use crate::protocol::{Prepare, Request, Response, version_to_store};
use crate::replica::Replica;
use crate::timing::{DEADLINE, SERVER_WAIT, allowance};

/// With this much that some follower lacks, new transactions wait.
const LOG_BYTES: usize = 256 << 20;
/// With this much held back by an undecided transaction, new ones are refused.
const BACKLOG_BYTES: usize = 256 << 20;

/// The FTL's reserve has room to commit this many bytes of prepared writes.
const SMALL_DEBT: usize = 256 << 10;

impl Primary {
    /// Lets go of a transaction's keys.
    pub(super) fn release(&self, record: &Record, committed: bool) {
        self.validator.borrow_mut().decide(&record.writes, record.id.time, committed);
        self.settle_holding(record, committed);
        self.transfers.note_decided(record);
        if committed {
            self.note_commit(record.id);
            let uptime = self.router.uptime();
            for write in &record.writes {
                self.write_rates.borrow_mut().record(KeyHash::of(&write.key), uptime);
                for sharer in self.sharers.borrow_mut().remove(&write.key).unwrap_or_default() {
                    drop(self.router.network.call(sharer, Request::Invalidate(write.key.clone())));
                }
            }
            self.update_copies(record);
        }
        self.progress.notify();
    }

    /// A transaction's status, once a quorum has its record.
    async fn replicated_status(&self, id: Version, bytes: usize) -> Response {
        self.send_log();
        if !self.wait(SERVER_WAIT + allowance(bytes), || !self.log.borrow().is_pending(id)).await {
            return Response::Busy;
        }
        self.status(id).map_or(Response::Forgotten, Response::Status)
    }

    /// The answer for a transaction that has had its vote, or is too old to get one.
    async fn earlier_vote(&self, id: Version, bytes: usize) -> Option<Response> {
        if self.status(id).is_some() {
            return Some(self.replicated_status(id, bytes).await);
        }
        let table = self.replica.table();
        if id.time <= table.forgotten().max(self.forget.borrow().until) {
            return Some(Response::Forgotten);
        }
        // An earlier primary may have refused it from memory, within its lease.
        if id.time <= table.stable().max(self.floor) {
            return Some(Response::Refused(Refusal::TooEarly(self.router.wall().max(self.floor))));
        }
        self.refusals.borrow().get(&id).cloned()
    }

    fn has_voted(&self, id: Version) -> bool {
        let is_too_old = id.time <= self.replica.table().stable().max(self.floor);
        is_too_old || self.status(id).is_some() || self.refusals.borrow().contains_key(&id)
    }

    fn may_vote(&self, id: Version) -> bool {
        !self.has_voted(id) && self.may_serve(id.time)
    }

    /// While a transaction stays undecided, as when another shard is down, every later write stays in memory and no
    /// history can go. Refuses `bytes` more before that fills memory, or takes the room that the decision needs.
    fn check_backlog(&self, bytes: usize) -> Result<()> {
        let table = self.replica.table();
        let is_stuck =
            table.prepared().next().is_some_and(|oldest| oldest.id.time + DEADLINE <= self.router.wall());
        if bytes == 0 || !is_stuck {
            return Ok(());
        }
        let stats = self.replica.ftl.stats();
        let used = stats.live_bytes + stats.history_bytes + (table.owed() + 2 * bytes) as u64;
        // The DRAM baseline has no capacity.
        let is_crowded = stats.capacity_bytes > 0 && used > stats.capacity_bytes / 10 * 9;
        if is_crowded || table.bytes() + bytes > BACKLOG_BYTES {
            return Err(ClusterError::Backlog { shard: self.shard }.into());
        }
        Ok(())
    }

    /// A commit writes its prepared values again before their record can go. Refuses a record that would leave no room
    /// for that, since nothing could free any while the transaction stayed undecided.
    fn check_room_to_commit(&self, record: &Record, bytes: usize) -> Result<()> {
        let own = if record.status == Status::Prepared { bytes } else { 0 };
        let owed = self.replica.table().owed() + own;
        if owed < SMALL_DEBT || record.writes.iter().all(|write| write.value.is_none()) {
            return Ok(());
        }
        let stats = self.replica.ftl.stats();
        let is_short = stats.live_bytes + (bytes + owed) as u64 > stats.capacity_bytes;
        // The DRAM baseline has no capacity.
        if is_short && stats.capacity_bytes > 0 { Err(Error::Full) } else { Ok(()) }
    }

    /// Checks what a client's transaction needs beside validation. The error is the vote against it.
    fn admit(
        &self,
        proposal: &mut Proposal,
        others: &[ShardId],
        witnessed: Option<u64>,
    ) -> Result<(), Response> {
        if !others.iter().all(|&other| self.router.map().has_shard(other)) {
            self.router.refresh_soon();
            return Err(self.moved());
        }
        self.check_keys(proposal)?;
        let protocol = self.router.protocol();
        if protocol < PROTOCOL_VERSION && protocol < version_to_store(&proposal.writes) {
            self.router.refresh_soon();
            return Err(Response::Declined(ClusterError::NotUpgraded.into()));
        }
        if !proposal.writes.is_empty() && !self.validator_leases.borrow().admit(witnessed) {
            return Err(Response::Unwitnessed);
        }
        Ok(())
    }

    /// A time beyond the lease is refused durably, since a refusal from memory would not bind the next primary.
    async fn refuse_future(&self, id: Version) -> Result<Response> {
        Ok(match self.inquire(id).await? {
            Response::Status(Status::Aborted) => Response::Declined(in_the_future()),
            _ => Response::Busy,
        })
    }

    /// Votes on a client's transaction.
    pub(super) async fn prepare(&self, prepare: Prepare) -> Result<Response> {
        let Prepare { id, others, proposal, witnessed } = prepare;
        if self.hermes.is_some() || !proposal.writes.iter().all(|write| KeyClass::of(&write.key).is_routed())
        {
            return Err(ClusterError::WrongShard.into());
        }
        self.vote(id, others, proposal, |proposal, others| self.admit(proposal, others, witnessed)).await
    }

    /// Votes on a transaction. One that involves no other shard commits in the same step. `admit` is asked in the step
    /// in which it is validated, and may give a vote against.
    pub(super) async fn vote(
        &self,
        id: Version,
        others: Vec<ShardId>,
        mut proposal: Proposal,
        admit: impl Fn(&mut Proposal, &[ShardId]) -> Result<(), Response>,
    ) -> Result<Response> {
        let is_alone = others.is_empty();
        let status = if is_alone { Status::Committed } else { Status::Prepared };
        let bytes = weight(&proposal.writes);
        let record = Rc::new(Record { id, status, others, writes: proposal.writes.clone() });
        let batch = Replica::batch(&record);
        // One that involves no other shard holds nothing, so it can wait once without risk of deadlock.
        let mut may_wait_for_keys = is_alone;
        loop {
            if !self.wait(SERVER_WAIT, || self.serving.get()).await {
                return Ok(Response::Busy);
            }
            if let Some(answer) = self.earlier_vote(id, bytes).await {
                return Ok(answer);
            }
            if self.is_ahead(id.time) {
                return self.refuse_future(id).await;
            }
            if !self
                .wait(SERVER_WAIT, || self.may_serve(id.time) && self.log.borrow().bytes() < LOG_BYTES)
                .await
            {
                return Ok(Response::Busy);
            }
            let room = self.check_storage(self.replica.ftl.ready(&batch).await.map_err(Error::from));
            if !self.may_vote(id) {
                continue;
            }
            let room = room.and_then(|()| self.check_backlog(bytes));
            if let Err(error) = room.and_then(|()| self.check_room_to_commit(&record, bytes)) {
                self.vote_against(id, Response::Declined(error));
                continue;
            }
            if let Err(vote) = admit(&mut proposal, &record.others) {
                self.vote_against(id, vote);
                continue;
            }
            match self.judge(&proposal, id.time) {
                Ok(()) => {
                    self.check_storage(self.replica.apply(&record, &batch))?;
                    self.take_in(proposal, &record);
                    return Ok(self.replicated_status(id, bytes).await);
                }
                Err(Refusal::Unsure(unsure)) => match self.reread(&mut proposal, unsure, id.time).await? {
                    Reread::Fresh => {}
                    Reread::Stale(refusal) => self.vote_against(id, Response::Refused(refusal)),
                    Reread::Undecided => return Ok(Response::Busy),
                },
                Err(Refusal::Blocked) if may_wait_for_keys => {
                    may_wait_for_keys = false;
                    self.wait(SERVER_WAIT / 4, || self.judge(&proposal, id.time) != Err(Refusal::Blocked))
                        .await;
                }
                Err(refusal) => {
                    if matches!(refusal, Refusal::TooEarly(_)) {
                        self.note_too_early(id.time);
                    }
                    self.vote_against(id, Response::Refused(refusal));
                }
            }
        }
    }

    /// Holds the keys of a transaction that has passed and whose record has been applied, and logs that record.
    fn take_in(&self, proposal: Proposal, record: &Rc<Record>) {
        let is_alone = record.others.is_empty();
        let builds_on_pipeline = self.validator.borrow().has_read_pipelined(&proposal);
        // What a hot cache may still contradict must not reach a client by way of a later commit.
        if is_alone && self.router.protocols.has_zeus() && !self.is_cached(record) {
            self.validator.borrow_mut().pipeline(&proposal, record.id.time);
        } else {
            self.note_passed(proposal, record.id.time);
        }
        self.ownership.borrow_mut().note_passed(record);
        self.transfers.note_passed(record);
        self.note_changes(&record.writes);
        self.replicate(record.clone(), is_alone);
        if builds_on_pipeline && !self.router.has_bug(PlantedBug::TrustPipeline) {
            self.log.borrow_mut().order_last();
        }
        self.invalidate_copies(record);
    }

    /// Keeps a vote against, which [`Self::earlier_vote`] then gives.
    fn vote_against(&self, id: Version, vote: Response) {
        if self.may_vote(id) {
            self.refusals.borrow_mut().insert(id, vote);
        }
    }

    /// Applies and logs a record that needs no validation, if `is_due` still holds once there is room. True if it did.
    async fn log_if(&self, record: Record, is_due: impl Fn() -> bool) -> Result<bool> {
        let batch = Replica::batch(&record);
        self.check_storage(self.replica.ftl.ready(&batch).await.map_err(Error::from))?;
        if self.is_deposed() || !self.serving.get() || !is_due() {
            return Ok(false);
        }
        let record = Rc::new(record);
        self.check_storage(self.replica.apply(&record, &batch))?;
        self.replicate(record, false);
        Ok(true)
    }

    /// The outcome follows from the prepare records, so the keys are free before a quorum has the decision,
    /// which needs no message of its own.
    pub(super) async fn decide(&self, id: Version, committed: bool) -> Result<()> {
        let known = self.replica.table().get(id).cloned();
        let Some(prepared) = known.filter(|record| record.status == Status::Prepared) else { return Ok(()) };
        let decision = Record {
            id,
            status: if committed { Status::Committed } else { Status::Aborted },
            others: prepared.others.clone(),
            writes: if committed { prepared.writes.clone() } else { Vec::new() },
        };
        if self.log_if(decision, || self.status(id) == Some(Status::Prepared)).await? {
            self.release(&prepared, committed);
        }
        Ok(())
    }

    /// A transaction that has not been prepared here is refused for good before anyone is told so.
    pub(super) async fn inquire(&self, id: Version) -> Result<Response> {
        if !self.serving.get() {
            return Ok(Response::Busy);
        }
        if !self.has_voted(id) {
            if self.router.has_bug(PlantedBug::GuessOutcomes) {
                return Ok(Response::Status(Status::Aborted));
            }
            let refusal = Record { id, status: Status::Aborted, others: Vec::new(), writes: Vec::new() };
            self.log_if(refusal, || !self.has_voted(id)).await?;
        }
        Ok(match self.earlier_vote(id, 0).await {
            Some(Response::Moved(_) | Response::Redirect(_)) => Response::Status(Status::Aborted),
            vote => vote.unwrap_or(Response::Busy),
        })
    }

    /// Every transaction up to this time has been decided on every member, or will never be prepared.
    pub(super) fn resolved(&self) -> Timestamp {
        self.before_open_records(self.replica.table().stable())
    }

    /// `time`, or if it is earlier the last moment before any transaction that is undecided or that a follower lacks.
    pub(super) fn before_open_records(&self, mut time: Timestamp) -> Timestamp {
        let table = self.replica.table();
        let log = self.log.borrow();
        for record in log.records().chain(table.prepared().next()) {
            time = time.min(record.id.time.previous());
        }
        if let Some(proposed) = self.transfers.earliest_proposed() {
            time = time.min(proposed.previous());
        }
        time
    }
}
