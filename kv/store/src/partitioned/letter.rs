//! What a partition finds in its mailbox.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use semel_ftl::{Batch, Lookup, Timestamp, Write};
use semel_txn::Proposal;
use tokio::sync::{Notify, oneshot};

use crate::sync::{Mutex, lock};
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

struct Count {
    tally: Mutex<Tally>,
    /// A `watch` would wake in a random order, and a simulation must repeat.
    decided: Notify,
}

/// The votes on a joint commit. It goes ahead exactly when all its partitions are for it.
#[derive(Clone)]
pub(super) struct Ballot(Arc<Count>);

/// One partition's say. Dropping it unused is a refusal.
pub(super) struct Vote(Option<Ballot>);

impl Tally {
    fn outcome(&self) -> Option<Result<()>> {
        self.refusal.clone().map(Err).or((self.missing == 0).then_some(Ok(())))
    }
}

impl Ballot {
    pub(super) fn new(voters: usize) -> Self {
        let tally = Mutex::new(Tally { missing: voters, refusal: None });
        Self(Arc::new(Count { tally, decided: Notify::new() }))
    }

    pub(super) fn vote(&self) -> Vote {
        Vote(Some(self.clone()))
    }

    fn count(&self, verdict: Result<()>) {
        let mut tally = lock(&self.0.tally);
        tally.missing -= 1;
        tally.refusal = tally.refusal.take().or(verdict.err());
        let is_decided = tally.outcome().is_some();
        drop(tally);
        if is_decided {
            self.0.decided.notify_waiters();
        }
    }

    pub(super) async fn outcome(&self) -> Result<()> {
        loop {
            let decided = self.0.decided.notified();
            if let Some(outcome) = lock(&self.0.tally).outcome() {
                return outcome;
            }
            decided.await;
        }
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
