//! Validations piggybacked on reads. A snapshot's time is fixed from the start, so its cached reads can be checked
//! by any message to their shard. In a busy client another transaction's read is about to leave, and takes them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use semel_ftl::Timestamp;
use semel_replication::ShardId;
use semel_runtime::Handle;
use semel_txn::Proposal;
use tokio::sync::oneshot;

use crate::protocol::{CachedReads, Verdict};
use crate::timing::RESEND;

/// How long a validation waits for a read.
const WAIT: Duration = Duration::from_millis(1);
/// It waits only while this many reads of its shard are under way, which makes another likely.
const BUSY_READS: usize = 2;
const MAX_WAITING: usize = 64;
const MAX_KEYS: usize = 16;

type Reply = oneshot::Sender<Option<Verdict>>;

struct Waiting {
    number: u64,
    validation: CachedReads,
    reply: Reply,
}

/// The validations that wait for a read of one shard.
#[derive(Default)]
struct Queue {
    reads_in_flight: usize,
    waiting: Vec<Waiting>,
    last_number: u64,
}

impl Queue {
    /// Adds a validation if a read is likely to leave soon, and returns its number.
    fn push(&mut self, reads: &Proposal, at: Timestamp, reply: Reply) -> Option<u64> {
        let has_room = self.waiting.len() < MAX_WAITING && reads.reads.len() <= MAX_KEYS;
        if self.reads_in_flight < BUSY_READS || !has_room {
            return None;
        }
        self.last_number += 1;
        let validation = CachedReads { reads: reads.clone(), at };
        self.waiting.push(Waiting { number: self.last_number, validation, reply });
        Some(self.last_number)
    }
}

#[derive(Default)]
pub(super) struct Piggyback {
    queues: RefCell<BTreeMap<ShardId, Rc<RefCell<Queue>>>>,
}

/// A read that is under way, and whom to tell of the verdicts that it brings back.
pub(super) struct ReadInFlight {
    queue: Rc<RefCell<Queue>>,
    replies: Vec<Reply>,
}

impl Piggyback {
    fn queue(&self, shard: ShardId) -> Rc<RefCell<Queue>> {
        self.queues.borrow_mut().entry(shard).or_default().clone()
    }

    /// Starts a read, and gives what it must carry.
    pub(super) fn start_read(&self, shard: ShardId) -> (ReadInFlight, Vec<CachedReads>) {
        let queue = self.queue(shard);
        let mut state = queue.borrow_mut();
        state.reads_in_flight += 1;
        let (validations, replies) =
            state.waiting.drain(..).map(|waiting| (waiting.validation, waiting.reply)).unzip();
        drop(state);
        (ReadInFlight { queue, replies }, validations)
    }

    /// Has a read take `reads` along, if one leaves soon. `None` says to ask with a message of its own.
    pub(super) async fn validate(
        &self,
        handle: &Handle,
        shard: ShardId,
        reads: &Proposal,
        at: Timestamp,
    ) -> Option<Verdict> {
        let queue = self.queue(shard);
        let (reply, mut answer) = oneshot::channel();
        let number = queue.borrow_mut().push(reads, at, reply)?;
        if let Some(verdict) = handle.timeout(WAIT, &mut answer).await {
            return verdict.ok()?;
        }
        // If it is still waiting, this drops its sender and so ends the wait.
        queue.borrow_mut().waiting.retain(|waiting| waiting.number != number);
        handle.timeout(RESEND, answer).await?.ok()?
    }
}

impl ReadInFlight {
    /// Hands each validation its verdict.
    pub(super) fn finish(mut self, verdicts: Vec<Option<Verdict>>) {
        for (reply, verdict) in self.replies.drain(..).zip(verdicts) {
            // One that has stopped waiting has asked by itself.
            drop(reply.send(verdict));
        }
    }
}

impl Drop for ReadInFlight {
    fn drop(&mut self) {
        self.queue.borrow_mut().reads_in_flight -= 1;
    }
}
