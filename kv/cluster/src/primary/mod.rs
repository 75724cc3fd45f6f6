//! A shard's primary, for one epoch.
//!
//! It validates, logs each record on itself and sends it to every follower. A transaction holds its keys
//! until a quorum has its record, so no reader sees a write that a failover could undo. It reads and votes only
//! within its lease, and its successor takes no write within that, so nothing that it said from memory can be
//! contradicted later.
//!
//! | Module | Job |
//! |---|---|
//! | `reads`, `validation`, `commit` | Answering clients: snapshot reads, validation, and two-phase commit |
//! | `log`, `follower`, `replication` | Getting each record to a quorum |
//! | `pace` | Which backups get each record at once, and which in batches |
//! | `heartbeats` | The lease and the watermarks |
//! | `members`, `recruiting` | Dropping members, and choosing and adding spares |
//! | `catch_up`, `resume` | Copying the shard, or what a former member has missed |
//! | `ownership`, `handovers`, `moves` | Which keys are the shard's, and moving them to another |
//! | `transfers` | Moving single keys to the shard that uses them, and home again |
//! | `own_transactions` | The transactions that both kinds of move make |
//! | `read_leases` | Letting backups read |
//! | `membership`, `views` | With Hermes, which is all that it does then: the members' leases, and who must acknowledge a write |
//! | `invalidation` | Keeping the nodes' hot caches right |
//! | `repair`, `hand_over` | A damaged or hung drive |
//! | `upkeep` | Cooperative termination, and forgetting outcomes |
//! | `sharded_validation`, `validator_leases` | Leasing Kairos's validators |

mod catch_up;
mod commit;
mod follower;
mod hand_over;
mod handovers;
mod heartbeats;
mod invalidation;
mod log;
mod members;
mod membership;
mod moves;
mod own_transactions;
mod ownership;
mod pace;
mod read_leases;
mod reads;
mod recruiting;
mod repair;
mod replication;
mod resume;
mod sharded_validation;
mod transfers;
mod upkeep;
mod validation;
mod validator_leases;
mod views;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::{Timestamp, Version};
use semel_replication::hot::{Popularity, Subscribers};
use semel_replication::{CommitMark, Epoch, Horizons, Record, ShardId, Status};
use semel_runtime::{Instant, Signal, Task};
use semel_store::limits::{MAX_SKEW, in_the_future};
use semel_store::{Error, Result};
use semel_txn::{Proposal, RateSketch, Validator, Watermark};

use crate::hermes::Hermes;
use crate::holding::Holding;
use crate::map::NodeId;
use crate::protocol::{Forget, Response, ToPrimary};
use crate::replica::Replica;
use crate::router::Router;
use crate::timing::{HOLD, LEASE, SERVER_WAIT, STALL, allowance};
use follower::{Follower, Lease};
use handovers::Ownership;
use log::Log;
use moves::Moves;
use transfers::Transfers;
use validator_leases::ValidatorLeases;
use views::Views;

/// The keys whose timestamps a primary or a validator remembers.
pub(crate) const VALIDATOR_KEYS: usize = 900_000;
/// A client's snapshot is safe this long without a hold.
const LEAST_RETENTION: Duration = Duration::from_secs(3);

/// What an election hands to the primary.
pub(crate) struct Inheritance {
    /// Earlier primaries may have read or voted up to this time.
    pub(crate) floor: Timestamp,
    /// Decided records up to this time may be gone.
    pub(crate) forgotten: Timestamp,
    /// The other members that have been fenced.
    pub(crate) backups: Vec<NodeId>,
    /// The records that every one of them must be sent.
    pub(crate) merged: Vec<Rc<Record>>,
    /// The shard's latest holding, and when that was written.
    pub(crate) holding: (Holding, Timestamp),
    /// The node's Hermes replica, if the cluster uses that.
    pub(crate) hermes: Option<Rc<Hermes>>,
}

/// What is wrong with a primary's own device.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("this node's device does not answer")]
    Hung,
    #[error("this node's image has damage that a backup's record cannot repair")]
    Damaged,
}

/// A node's role as a shard's primary.
pub struct Primary {
    /// Itself, for the tasks that a request starts.
    this: Weak<Self>,
    router: Rc<Router>,
    replica: Rc<Replica>,
    /// Its shard.
    pub shard: ShardId,
    epoch: Epoch,
    /// Earlier primaries may have read or voted up to this time.
    floor: Timestamp,
    since: Instant,
    serving: Cell<bool>,
    deposed: Cell<bool>,
    /// A fault that a request has met, for the node to act on.
    fault: Cell<Option<Fault>>,
    changing_members: tokio::sync::Mutex<()>,
    validator: RefCell<Validator>,
    watermark: RefCell<Watermark>,
    log: RefCell<Log>,
    /// Someone waits for the records before this number. The rest travel with the next that anyone waits for.
    awaited: Cell<u64>,
    /// This node comes first.
    followers: RefCell<Vec<Rc<Follower>>>,
    /// Votes against, which must stand if the request comes again.
    refusals: RefCell<BTreeMap<Version, Response>>,
    forget: RefCell<Forget>,
    validator_leases: RefCell<ValidatorLeases>,
    ownership: RefCell<Ownership>,
    moves: Moves,
    transfers: Transfers,
    /// The time of the last transaction that it made itself.
    last_own_time: Cell<Timestamp>,
    commit_mark: RefCell<CommitMark>,
    /// What it has promised to the backups that read.
    horizons: RefCell<Horizons>,
    hermes: Option<Rc<Hermes>>,
    views: RefCell<Views>,
    write_rates: RefCell<RateSketch>,
    sharers: RefCell<BTreeMap<Bytes, Vec<SocketAddr>>>,
    subscribers: RefCell<Subscribers>,
    /// The reads through all nodes, if this primary publishes the hot set, and when it last did.
    popularity: RefCell<Popularity>,
    published_at: Cell<Instant>,
    pub(crate) reads: Cell<u64>,
    /// Wakes those who wait on acknowledgements and leases.
    progress: Signal,
    /// Wakes the senders of records.
    logged: Signal,
    tasks: RefCell<Vec<Task<()>>>,
}

impl Primary {
    /// Starts replicating the merged records. It serves nothing until [`Primary::open`].
    pub(crate) fn start(
        router: &Rc<Router>,
        replica: Rc<Replica>,
        shard: ShardId,
        retain: Duration,
        inheritance: Inheritance,
    ) -> Rc<Self> {
        let Inheritance { floor, forgotten, backups, merged, holding: (holding, written), hermes } =
            inheritance;
        let identity = replica.identity();
        let mut validator = Validator::with_capacity(floor, VALIDATOR_KEYS);
        router.learn_routes(&holding.routes);
        let mut ownership = Ownership::new(holding, written);
        let transfers = Transfers::default();
        for record in replica.table().prepared() {
            ownership.note_passed(record);
            transfers.note_passed(record);
            validator.prepare(&Proposal::new(Vec::new(), record.writes.clone()), record.id.time);
        }
        let except =
            replica.table().all().map(|record| record.id).filter(|id| id.time <= forgotten).collect();
        let now = router.handle.now();
        let primary = Rc::new_cyclic(|this| Self {
            this: this.clone(),
            replica,
            shard,
            epoch: identity.epoch,
            floor,
            since: now,
            serving: Cell::new(false),
            deposed: Cell::new(false),
            fault: Cell::new(None),
            changing_members: tokio::sync::Mutex::new(()),
            validator: validator.into(),
            watermark: Watermark::new(retain.max(LEAST_RETENTION)).into(),
            log: RefCell::default(),
            awaited: Cell::new(0),
            followers: RefCell::default(),
            refusals: RefCell::default(),
            forget: Forget { until: forgotten, except }.into(),
            validator_leases: RefCell::default(),
            ownership: ownership.into(),
            moves: Moves::default(),
            transfers,
            last_own_time: Cell::default(),
            commit_mark: RefCell::default(),
            horizons: RefCell::default(),
            hermes,
            views: Views::new(identity.epoch, now).into(),
            write_rates: RateSketch::new(1 << 15, now - Instant::default()).into(),
            sharers: RefCell::default(),
            subscribers: Subscribers::new(identity.epoch).into(),
            popularity: RefCell::default(),
            published_at: now.into(),
            reads: Cell::new(0),
            progress: Signal::default(),
            logged: Signal::default(),
            tasks: RefCell::default(),
            router: router.clone(),
        });
        for &member in [identity.node].iter().chain(&backups) {
            primary.add_follower(member).admit();
        }
        for record in merged {
            primary.replicate(record, false);
            // Any of them may have read an earlier one.
            if router.protocols.has_zeus() {
                primary.log.borrow_mut().order_last();
            }
        }
        primary.send_log();
        primary
    }

    pub(crate) fn open(self: &Rc<Self>) {
        self.serving.set(!self.is_deposed());
        self.progress.notify();
        self.spawn(self.clone().keep_members());
        self.spawn(self.clone().terminate());
        self.spawn(self.clone().forget_outcomes());
        self.spawn(self.clone().follow_plan());
        if self.router.protocols.ownership {
            self.spawn(self.clone().give_keys());
            self.spawn(self.clone().send_guests_home());
        }
    }

    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        if !self.is_deposed() {
            self.tasks.borrow_mut().push(self.router.handle.spawn(task));
        }
    }

    pub(crate) fn is_deposed(&self) -> bool {
        self.deposed.get() || self.replica.identity().epoch != self.epoch
    }

    /// Stops serving for good. The node soon notices, and ends the tasks.
    fn step_down(&self) {
        self.deposed.set(true);
        self.progress.notify();
    }

    pub(crate) fn depose(&self) {
        self.step_down();
        drop(self.tasks.take());
        for follower in self.followers.take() {
            follower.stop();
        }
    }

    /// Waits a while for `condition`, and says whether it holds.
    async fn wait(&self, limit: Duration, condition: impl Fn() -> bool) -> bool {
        self.router.handle.timeout(limit, self.progress.until(|| self.is_deposed() || condition())).await;
        !self.is_deposed() && condition()
    }

    /// Whether the lease holds now and covers `at`, and no cache or backup shows a key that has expired by then.
    fn may_serve(&self, at: Timestamp) -> bool {
        let Lease { timestamp, until } = self.lease();
        let now = self.router.handle.now();
        let is_leased = at <= timestamp && now < until;
        let uptime = now - Instant::default();
        let spares_copies =
            self.subscribers.borrow().allow_read(at, uptime) && self.horizons.borrow().allow_read(at, uptime);
        is_leased && spares_copies && self.serving.get() && !self.is_deposed()
    }

    /// Whether a time is too far ahead to take from a client. It may have learnt one from an earlier primary.
    fn is_ahead(&self, at: Timestamp) -> bool {
        at > (self.router.wall() + MAX_SKEW).max(self.floor + LEASE / 100)
    }

    /// Waits until it may read at `at`.
    async fn await_lease(&self, at: Timestamp) -> Result<bool> {
        if self.is_ahead(at) {
            return Err(in_the_future());
        }
        Ok(self.may_serve(at) || self.wait(SERVER_WAIT, || self.may_serve(at)).await)
    }

    /// Answers a request. One that meets a fault of the device is sent away, to be tried on the next primary.
    pub(crate) async fn serve(self: Rc<Self>, message: ToPrimary) -> Result<Response> {
        let (known, message) = match message {
            ToPrimary::Routed(known, message) => (known, *message),
            ToPrimary::UsedBy(user, message) => {
                self.note_uses(user, &message);
                (Timestamp::ZERO, *message)
            }
            message => (Timestamp::ZERO, message),
        };
        let reads_only = matches!(
            message,
            ToPrimary::Read(_)
                | ToPrimary::History(..)
                | ToPrimary::HistoryUntil(..)
                | ToPrimary::Scan { .. }
                | ToPrimary::Validate(..)
        );
        let limit = STALL + allowance(message.bytes());
        let mut answer = std::pin::pin!(self.dispatch(message, known));
        let outcome = if reads_only {
            self.router.handle.timeout(limit, &mut answer).await
        } else {
            Some(answer.as_mut().await)
        };
        match outcome {
            None if self.note_fault(Fault::Hung) => Ok(Response::Busy),
            None => answer.await,
            Some(Err(Error::Corrupt)) if self.note_fault(Fault::Damaged) => Ok(Response::Busy),
            Some(outcome) => outcome,
        }
    }

    /// Every request takes the memory of the largest of these futures, so all but the reads' are boxed. The sender
    /// knows the shard's moves up to the one at `known`.
    async fn dispatch(&self, message: ToPrimary, known: Timestamp) -> Result<Response> {
        match message {
            ToPrimary::Read(read) => self.read(read).await,
            ToPrimary::History(key, limit) => Box::pin(self.history(&key, limit, Timestamp::LATEST)).await,
            ToPrimary::HistoryUntil(key, limit, until) => Box::pin(self.history(&key, limit, until)).await,
            ToPrimary::Scan { cursor, effort, at } => Box::pin(self.scan(cursor, effort, at, known)).await,
            ToPrimary::Now(seal) => self.now(seal, known).await,
            ToPrimary::Hold(client, at) => {
                self.watermark.borrow_mut().lease(client, at, self.router.wall() + HOLD);
                Ok(Response::Done)
            }
            ToPrimary::Validate(proposal, at) => Box::pin(self.validate(proposal, at)).await,
            ToPrimary::Prepare(prepare) => Box::pin(self.prepare(prepare)).await,
            ToPrimary::Decide(id, committed) => {
                Box::pin(self.decide(id, committed)).await?;
                Ok(Response::Done)
            }
            ToPrimary::Inquire(_) | ToPrimary::Resolved if self.is_retiring() => Ok(Response::Busy),
            ToPrimary::Inquire(id) => Box::pin(self.inquire(id)).await,
            ToPrimary::Resolved if self.serving.get() => Ok(Response::Time(self.resolved())),
            ToPrimary::Resolved => Ok(Response::Busy),
            ToPrimary::LeaseValidator { generation, validator } => {
                Ok(self.lease_validator(generation, validator, known))
            }
            ToPrimary::Replace(node) => {
                for backup in self.backups().iter().filter(|backup| backup.node == node) {
                    backup.is_damaged.set(true);
                }
                Ok(Response::Done)
            }
            ToPrimary::Receive(number, step) => Box::pin(self.receive(number, step)).await,
            ToPrimary::Renew(renewal) => Ok(self.renew(&renewal)),
            ToPrimary::Progress => Ok(self.progress_report()),
            ToPrimary::ReportReads { samples, budget_bytes } => Ok(self.count_reads(samples, budget_bytes)),
            ToPrimary::RenewCache(renewal) => Ok(Box::pin(self.renew_cache(renewal)).await),
            ToPrimary::LeaseReads(node) => Ok(Box::pin(self.lease_reads(node)).await),
            ToPrimary::NowOf(keys) => Box::pin(self.now_of(&keys)).await,
            ToPrimary::Transfer(transfer) => Box::pin(self.vote_on_transfer(transfer)).await,
            ToPrimary::Routed(..) | ToPrimary::UsedBy(..) => Ok(Response::Elsewhere),
        }
    }

    /// A primary whose own storage has failed makes way for another.
    fn check_storage<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(error @ (Error::ReadOnly(_) | Error::InDoubt(_))) = &outcome {
            tracing::error!("giving up shard {}: {error}", self.shard.0);
            self.step_down();
        }
        outcome
    }

    fn status(&self, id: Version) -> Option<Status> {
        self.replica.table().get(id).map(|record| record.status)
    }
}
