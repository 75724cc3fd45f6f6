//! A shard's primary, for one epoch.
//!
//! It validates, logs each record on itself and sends it to every follower. A transaction holds its keys
//! until a quorum has its record, so no reader sees a write that a failover could undo. It reads and votes only
//! within its lease, and its successor takes no write within that, so nothing that it said from memory can be
//! contradicted later.

mod catch_up;
mod commit;
mod gate;
mod reads;
mod replication;
mod upkeep;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::{Timestamp, Version};
use semel_nvme_emu::runtime::{Instant, Signal, Task};
use semel_txn::{Epoch, Proposal, RateSketch, Record, ShardId, Status, Validator, Watermark};

use super::map::NodeId;
use super::node::Node;
use super::protocol::{Response, ToPrimary};
use super::replica::Replica;
use super::router::Router;
use super::sim::Plant;
use super::timing::{HOLD, LEASE, SERVER_WAIT};
use crate::limits::{MAX_SKEW, in_the_future};
use crate::{Error, Result};
use gate::Gate;
use replication::{Entry, Follower};

/// The keys whose timestamps a primary or a validator remembers.
pub(super) const VALIDATOR_KEYS: usize = 900_000;
/// A client's snapshot is safe this long without a hold.
const LEAST_RETENTION: Duration = Duration::from_secs(3);

pub(super) struct Primary {
    router: Rc<Router>,
    node: Weak<Node>,
    replica: Rc<Replica>,
    pub(super) shard: ShardId,
    epoch: Epoch,
    /// Earlier primaries may have read or voted up to this time.
    floor: Timestamp,
    since: Instant,
    serving: Cell<bool>,
    deposed: Cell<bool>,
    validator: RefCell<Validator>,
    watermark: RefCell<Watermark>,
    /// The records that some follower lacks, and the number of the first.
    log: RefCell<VecDeque<Entry>>,
    first: Cell<u64>,
    /// Someone waits for the records before this number. The rest travel with the next that anyone waits for.
    awaited: Cell<u64>,
    log_bytes: Cell<usize>,
    /// The number of each record that a quorum lacks.
    pending: RefCell<BTreeMap<Version, u64>>,
    /// This node comes first.
    followers: RefCell<Vec<Rc<Follower>>>,
    /// Votes against, which must stand if the request comes again.
    refusals: RefCell<BTreeMap<Version, Response>>,
    /// Up to when records may be forgotten, and which not.
    forget: RefCell<(Timestamp, Vec<Version>)>,
    gate: RefCell<Gate>,
    write_rates: RefCell<RateSketch>,
    sharers: RefCell<BTreeMap<Bytes, Vec<SocketAddr>>>,
    pub(super) reads: Cell<u64>,
    /// For those who wait on acknowledgements and leases, and for the senders.
    progress: Signal,
    logged: Signal,
    tasks: RefCell<Vec<Task<()>>>,
}

impl Primary {
    /// Starts replicating `merged` to `backups`. It serves nothing until [`Primary::open`].
    pub(super) fn start(
        node: &Rc<Node>,
        replica: Rc<Replica>,
        shard: ShardId,
        (floor, forgotten): (Timestamp, Timestamp),
        backups: &[NodeId],
        merged: Vec<Rc<Record>>,
    ) -> Rc<Self> {
        let (router, identity) = (node.router.clone(), replica.identity());
        let mut validator = Validator::with_capacity(floor, VALIDATOR_KEYS);
        if router.plant == Some(Plant::ForgetReadsAtValidation) {
            validator.forget_reads_at_validation();
        }
        replica.table().prepared().for_each(|record| {
            validator.prepare(&Proposal::new(Vec::new(), record.writes.clone()), record.id.time)
        });
        let keep = replica.table().all().map(|record| record.id).filter(|id| id.time <= forgotten).collect();
        let now = router.handle.now();
        let primary = Rc::new(Self {
            node: Rc::downgrade(node),
            replica,
            shard,
            epoch: identity.epoch,
            floor,
            since: now,
            serving: Cell::new(false),
            deposed: Cell::new(false),
            validator: validator.into(),
            watermark: Watermark::new(node.retain.max(LEAST_RETENTION)).into(),
            log: RefCell::default(),
            first: Cell::new(0),
            awaited: Cell::new(0),
            log_bytes: Cell::new(0),
            pending: RefCell::default(),
            followers: RefCell::default(),
            refusals: RefCell::default(),
            forget: (forgotten, keep).into(),
            gate: RefCell::default(),
            write_rates: RateSketch::new(1 << 15, now - Instant::default()).into(),
            sharers: RefCell::default(),
            reads: Cell::new(0),
            progress: Signal::default(),
            logged: Signal::default(),
            tasks: RefCell::default(),
            router,
        });
        [identity.node].iter().chain(backups).for_each(|&member| primary.add_follower(member).admit());
        merged.into_iter().for_each(|record| primary.replicate(record, false));
        primary.send_log();
        primary
    }

    pub(super) fn open(self: &Rc<Self>) {
        self.serving.set(!self.is_deposed());
        self.progress.notify();
        self.spawn(self.clone().keep_members());
        self.spawn(self.clone().terminate());
        self.spawn(self.clone().forget_outcomes());
    }

    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        if !self.is_deposed() {
            self.tasks.borrow_mut().push(self.router.handle.spawn(task));
        }
    }

    pub(super) fn is_deposed(&self) -> bool {
        self.deposed.get() || self.replica.identity().epoch != self.epoch
    }

    pub(super) fn depose(&self) {
        self.deposed.set(true);
        self.progress.notify();
        drop(self.tasks.take());
        self.followers.take().iter().for_each(|follower| follower.stop());
    }

    /// Waits a while for `condition`, and says whether it holds.
    async fn wait(&self, limit: Duration, condition: impl Fn() -> bool) -> bool {
        self.router.handle.timeout(limit, self.progress.until(|| self.is_deposed() || condition())).await;
        !self.is_deposed() && condition()
    }

    /// Whether the lease holds now, and covers `at`.
    fn may_serve(&self, at: Timestamp) -> bool {
        let (timestamp, until) = self.lease();
        self.serving.get() && !self.is_deposed() && at <= timestamp && self.router.handle.now() < until
    }

    /// Whether a time is too far ahead to take from a client. It may have learnt one from an earlier primary.
    fn is_ahead(&self, at: Timestamp) -> bool {
        at > (self.router.wall() + MAX_SKEW).max(self.floor + LEASE / 100)
    }

    /// Waits until it may read at `at`.
    async fn admit(&self, at: Timestamp) -> Result<bool> {
        if self.is_ahead(at) {
            return Err(in_the_future());
        }
        Ok(self.may_serve(at) || self.wait(SERVER_WAIT, || self.may_serve(at)).await)
    }

    pub(super) async fn serve(self: Rc<Self>, message: ToPrimary) -> Result<Response> {
        let response = match message {
            ToPrimary::Read(read) => self.read(read).await?,
            ToPrimary::History(key, limit) => self.history(&key, limit).await?,
            ToPrimary::Scan { cursor, effort, at } => self.scan(cursor, effort, at).await?,
            ToPrimary::Now(seal) => self.now(seal).await?,
            ToPrimary::Hold(client, at) => {
                self.watermark.borrow_mut().lease(client, at, self.router.wall() + HOLD);
                Some(Response::Done)
            }
            ToPrimary::Validate(proposal, at) => self.validate(proposal, at).await?,
            ToPrimary::Prepare(prepare) => self.prepare(prepare).await?,
            ToPrimary::Decide(id, committed) => {
                self.decide(id, committed).await.map(|()| Some(Response::Done))?
            }
            ToPrimary::Inquire(id) => self.inquire(id).await?,
            ToPrimary::Resolved => self.serving.get().then(|| Response::Time(self.resolved())),
            ToPrimary::LeaseValidator { generation, validator } => {
                self.lease_validator(generation, validator)
            }
        };
        Ok(response.unwrap_or(Response::Busy))
    }

    /// A primary whose own storage has failed makes way for another.
    fn check_storage<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(error @ (Error::ReadOnly(_) | Error::InDoubt(_))) = &outcome {
            tracing::error!("giving up shard {}: {error}", self.shard.0);
            self.deposed.set(true);
            self.progress.notify();
        }
        outcome
    }

    fn status(&self, id: Version) -> Option<Status> {
        self.replica.table().get(id).map(|record| record.status)
    }
}
