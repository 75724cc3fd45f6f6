//! What a partition finds in its mailbox.

use std::collections::VecDeque;

use bytes::Bytes;
use semel_ftl::{Batch, Lookup, Timestamp, Write};
use semel_txn::Proposal;
use tokio::sync::{oneshot, watch};

use crate::{Error, FtlJob, Result};

pub(super) enum Letter {
    Read {
        key: Bytes,
        at: Timestamp,
        with_value: bool,
        reply: oneshot::Sender<Result<Lookup>>,
    },
    /// The latest values of some keys.
    ReadEach {
        keys: Vec<Bytes>,
        reply: oneshot::Sender<Vec<Result<Lookup>>>,
    },
    Job(FtlJob),
    /// A commit within this partition.
    Commit(Box<Part>, oneshot::Sender<Result<()>>),
    /// This partition's part in a joint commit.
    Joint(Box<Part>, Vote),
    Blind(BlindWrites),
    /// A write that was called off after it had taken this time.
    Nothing(Timestamp),
}

/// The reads and writes of a transaction that concern one partition.
pub(super) struct Part {
    pub(super) proposal: Proposal,
    pub(super) batch: Batch,
    pub(super) time: Timestamp,
}

/// Writes that rest on no read, each a commit of its own.
pub(super) struct BlindWrites {
    pub(super) left: VecDeque<(Write, Timestamp)>,
    pub(super) outcomes: Vec<Result<()>>,
    pub(super) reply: oneshot::Sender<Vec<Result<()>>>,
}

struct Tally {
    missing: usize,
    refusal: Option<Error>,
}

/// The votes on a joint commit. It goes ahead exactly when all its partitions are for it.
#[derive(Clone)]
pub(super) struct Ballot(watch::Sender<Tally>);

/// One partition's say. Dropping it unused is a refusal.
pub(super) struct Vote(Option<Ballot>);

impl Ballot {
    pub(super) fn new(voters: usize) -> Self {
        Self(watch::Sender::new(Tally { missing: voters, refusal: None }))
    }

    pub(super) fn vote(&self) -> Vote {
        Vote(Some(self.clone()))
    }

    fn count(&self, verdict: Result<()>) {
        self.0.send_if_modified(|tally| {
            tally.missing -= 1;
            tally.refusal = tally.refusal.take().or(verdict.err());
            tally.missing == 0 || tally.refusal.is_some()
        });
    }

    pub(super) async fn outcome(&self) -> Result<()> {
        let mut tally = self.0.subscribe();
        let decided = tally.wait_for(|tally| tally.missing == 0 || tally.refusal.is_some()).await;
        decided.map_err(|_| Error::Closed)?.refusal.clone().map_or(Ok(()), Err)
    }
}

impl Vote {
    /// Casts it, and waits for the outcome.
    pub(super) async fn cast(mut self, verdict: Result<()>) -> Result<()> {
        let ballot = self.0.take().ok_or(Error::Closed)?;
        ballot.count(verdict);
        ballot.outcome().await
    }
}

impl Drop for Vote {
    fn drop(&mut self) {
        if let Some(ballot) = self.0.take() {
            ballot.count(Err(Error::Closed));
        }
    }
}
