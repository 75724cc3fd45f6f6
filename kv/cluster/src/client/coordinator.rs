//! The client as coordinator of two-phase commit: validators first if there are any, then one round to the primaries.
//!
//! It decides nothing, and only learns the outcome from the votes. While a participant that may have prepared is
//! silent, and no other has voted against, the outcome is in doubt.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use semel_ftl::{Ticket, Timestamp, Version};
use semel_replication::{ShardId, Status, outcome};
use semel_store::keys::Placement;
use semel_store::limits::MAX_SKEW;
use semel_store::{Committer, Error, Pending, Receipt, Result, Scope, Turn, back_off, bump};
use semel_txn::{KeyHash, Proposal};

use super::validation::{Abort, split};
use super::{Client, groups};
use crate::PlantedBug;
use crate::error::ClusterError;
use crate::protocol::{Prepare, Response, ToPrimary, keys_of};
use crate::router::{Unanswered, unexpected};
use crate::timing::{DEADLINE, HEARTBEAT, RESEND};

/// A command that keeps losing gives up after this many attempts.
const MAX_ATTEMPTS: u32 = 400;
const LATCHES: usize = 4096;

/// One participant's answer to a prepare.
enum Vote {
    /// It has prepared, or committed already.
    For(Status),
    /// It never will.
    Against(Abort),
    /// It may have prepared.
    Unknown(Error),
}

impl Vote {
    fn status(&self) -> Option<Status> {
        match self {
            Self::For(status) => Some(*status),
            Self::Against(_) => Some(Status::Aborted),
            Self::Unknown(_) => None,
        }
    }
}

/// A transaction that has committed.
#[derive(Clone, Copy)]
struct Commit {
    time: Timestamp,
    /// How many shards took part.
    shards: usize,
}

impl Client {
    /// Commits a transaction that writes. If it is put off, it is sent again up to `retries` times.
    async fn coordinate(&self, proposal: &Proposal, mut retries: u32) -> Result<Commit> {
        let handle = &self.router.handle;
        let deadline = handle.now() + DEADLINE;
        let mut lead = Duration::ZERO;
        let mut redirects = 0;
        for read in &proposal.reads {
            self.clock.observe(read.fresh_until);
        }
        loop {
            let id = Version::new(self.clock.next(self.router.wall().0), self.id);
            match self.attempt(proposal, id).await {
                Ok(shards) => return Ok(Commit { time: id.time, shards }),
                Err(Abort::Failed(error)) => return Err(error),
                Err(_) if retries == 0 || handle.now() >= deadline => return Err(ClusterError::PutOff.into()),
                Err(Abort::TooEarly(bar)) => {
                    self.move_clock_past(bar, lead).await;
                    // Readers keep raising the bar while a retry is on its way, so each aims further past it.
                    lead = (2 * lead).clamp(Duration::from_micros(250), MAX_SKEW / 4);
                }
                Err(Abort::Redirected) => {
                    redirects += 1;
                    self.pause_after_redirect(redirects).await;
                }
                Err(Abort::Retry) => {
                    self.router.refresh_soon();
                    handle.sleep(HEARTBEAT / 4).await;
                }
            }
            retries -= 1;
        }
    }

    /// Commits a transaction as a member of a group. `None` if it must commit by itself, and has changed nothing.
    async fn commit_in_group(&self, proposal: &Proposal) -> groups::Outcome {
        let client = self.grouping.borrow().upgrade()?;
        if !self.groups.admits(proposal) {
            return None;
        }
        let mut shards = proposal.writes.iter().map(|write| self.router.owner_of(&write.key));
        let shard = shards.next()?;
        if shards.any(|other| other != shard) {
            return None;
        }
        let commit = async move |group: Proposal, retries| Ok(client.coordinate(&group, retries).await?.time);
        self.groups.join(&self.router.handle, shard, &proposal.writes, commit).await
    }

    /// Moves the clock `lead` past `bar`, but never so far ahead that a shard would refuse it.
    async fn move_clock_past(&self, bar: Timestamp, lead: Duration) {
        // A time far ahead, as after a failover, is waited for.
        let excess_ns = (bar - MAX_SKEW / 2).0.saturating_sub(self.router.wall().0);
        self.router.handle.sleep(Duration::from_nanos(excess_ns).min(RESEND)).await;
        let wall = self.router.wall();
        let wanted = (bar + lead).min(wall + MAX_SKEW / 2);
        let needed = bar.min(wall + MAX_SKEW);
        self.clock.observe(wanted.max(needed));
    }

    async fn ask_vote(&self, shard: ShardId, prepare: Prepare) -> Vote {
        let message = self.as_use(ToPrimary::Prepare(prepare));
        let answer = self.router.ask(shard, &message).await;
        if let (Err(_), ToPrimary::Prepare(sent)) = (&answer, message.bare()) {
            self.forget_owners(keys_of(&sent.proposal));
        }
        let response = match answer {
            Ok(response) => response,
            Err(Unanswered { sent: true, why }) => return Vote::Unknown(Error::InDoubt(why)),
            // What never left cannot be prepared, and is not sent again.
            Err(unsent) => return Vote::Against(Abort::Failed(unsent.into())),
        };
        match (response, message.bare()) {
            (Response::Redirect(redirect), _) => {
                self.router.learn_owners(&redirect);
                Vote::Against(Abort::Redirected)
            }
            (Response::Status(Status::Aborted) | Response::Unwitnessed | Response::Moved(_), _) => {
                Vote::Against(Abort::Retry)
            }
            (Response::Status(status), _) => Vote::For(status),
            (Response::Refused(refusal), ToPrimary::Prepare(sent)) => {
                Vote::Against(self.take_refusal(refusal, &sent.proposal))
            }
            (Response::Declined(error), _) => Vote::Against(Abort::Failed(error)),
            (Response::Forgotten, _) => Vote::Unknown(ClusterError::Forgotten.into()),
            (other, _) => Vote::Unknown(Error::InDoubt(unexpected(other).to_string())),
        }
    }

    /// Tells the outcome to the participants that may be holding keys. If that is lost, they ask each other.
    fn send_decision(&self, id: Version, committed: bool, shards: &[ShardId], votes: &[Vote]) {
        if shards.len() == 1 {
            return;
        }
        for (&shard, vote) in shards.iter().zip(votes) {
            if matches!(vote, Vote::For(Status::Prepared) | Vote::Unknown(_)) {
                self.router.tell(shard, ToPrimary::Decide(id, committed));
            }
        }
    }

    /// One round of two-phase commit, under the timestamp `id`. Returns how many shards took part.
    async fn attempt(&self, proposal: &Proposal, id: Version) -> Result<usize, Abort> {
        let witnessed = self.witness(proposal, id.time).await?;
        let mut parts =
            split(&witnessed.reads_left, proposal.writes.iter().cloned(), |key| self.router.owner_of(key));
        // A scan has read every shard.
        if let Some(scanned_at) = proposal.scanned_at {
            let routes = self.router.routes();
            if routes.moves().last().is_some_and(|last| last.at > scanned_at) {
                return Err(Abort::Failed(Error::Conflict));
            }
            for shard in routes.owners(scanned_at) {
                let part = parts.entry(shard).or_default();
                part.scanned_at = proposal.scanned_at;
                part.scan_expires = proposal.scan_expires;
            }
        }
        let shards: Vec<_> = parts.keys().copied().collect();
        let calls = parts.into_iter().map(|(shard, proposal)| {
            let others = shards.iter().copied().filter(|&other| other != shard).collect();
            self.ask_vote(shard, Prepare { id, others, proposal, witnessed: witnessed.generation })
        });
        let votes = join_all(calls).await;
        let mut decision = outcome(votes.iter().map(Vote::status));
        if decision.is_none() && self.router.has_bug(PlantedBug::GuessOutcomes) {
            decision = Some(false);
        }
        if let Some(committed) = decision {
            self.send_decision(id, committed, &shards, &votes);
        }
        if decision == Some(true) {
            return Ok(shards.len());
        }
        let reasons = votes.into_iter().filter_map(|vote| match vote {
            Vote::Against(abort) => Some(abort),
            // Once one participant has voted against, the silence of another leaves nothing in doubt.
            Vote::Unknown(error) if decision.is_none() => Some(Abort::Failed(error)),
            _ => None,
        });
        Err(Abort::most_final(reasons).unwrap_or(Abort::Failed(Error::Conflict)))
    }

    /// Takes the latches of the keys that `scope` writes, in order. If it cannot say which those are, as with a script,
    /// it takes those of the keys that the `last` attempt read, so that this node's other writers wait for it.
    async fn take_latches(&self, scope: &Scope, last: &Proposal) -> Turn {
        let read_keys = last.reads.iter().map(|read| &read.key).filter(|_| scope.keys.is_none());
        let keys = scope.keys.iter().flatten().chain(read_keys).filter(|_| scope.writes);
        let places: BTreeSet<_> = keys.map(|key| KeyHash::of(key).0 as usize % LATCHES).collect();
        let mut guards = Vec::new();
        for place in places {
            self.latches.borrow_mut().resize_with(LATCHES, Arc::default);
            let latch = self.latches.borrow()[place].clone();
            guards.push(latch.lock_owned().await);
        }
        Box::new(guards)
    }
}

impl Committer for Client {
    fn is_sole_writer(&self) -> bool {
        false
    }

    fn is_pipelined(&self) -> bool {
        self.router.protocols.has_zeus()
    }

    fn lie_together(&self, scope: &Scope) -> bool {
        let mut owners = scope.keys.iter().flatten().map(|key| self.router.owner_of(key));
        owners.next().is_some_and(|first| owners.all(|owner| owner == first))
    }

    fn placement(&self) -> Placement {
        self.router.protocols.placement()
    }

    fn take_turn<'a>(
        &'a self,
        scope: &'a Scope,
        attempt: u32,
        last: &'a Proposal,
    ) -> Pending<'a, Option<Turn>> {
        Box::pin(async move {
            if attempt >= MAX_ATTEMPTS {
                return Err(ClusterError::Contended.into());
            }
            back_off(self, attempt).await;
            // The latches only save retries. Behind a command that is stuck, it is better to go without.
            Ok(self.router.handle.timeout(RESEND, self.take_latches(scope, last)).await)
        })
    }

    fn confirm(&self, reads: Proposal, at: Timestamp) -> Pending<'_, ()> {
        Box::pin(self.validate_reads(reads, at))
    }

    fn commit(&self, proposal: Proposal, _has_turn: bool) -> Pending<'_, Receipt> {
        Box::pin(async move {
            let outcome = match self.commit_in_group(&proposal).await {
                Some(outcome) => outcome.map(|time| Commit { time, shards: 1 }),
                None => Box::pin(self.coordinate(&proposal, u32::MAX)).await,
            };
            if let Ok(commit) = outcome {
                bump(if commit.shards == 1 { &self.single_shard_commits } else { &self.multi_shard_commits });
            }
            let outcome = outcome.map(|commit| commit.time);
            self.groups.note_outcome(&proposal, &outcome);
            if let Some(mut cache) = self.cache() {
                for write in &proposal.writes {
                    cache.overwrite(write, outcome.as_ref().ok().copied());
                }
            }
            Ok(Receipt { time: outcome?, ticket: Ticket::default() })
        })
    }
}
