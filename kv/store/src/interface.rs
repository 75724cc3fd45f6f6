//! What transactions need of a store, one role to a trait. Keys here are [stored keys](crate::keys).
//!
//! There are three stores: `Local`, `Partitioned` and the cluster's `Client`. A write takes a time from the [`Timekeeper`],
//! reads through the [`Reader`], goes to the [`Committer`], and is acknowledged once [`Durability`] says so.

use std::any::Any;
use std::cell::Cell;
use std::future::ready;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::{LocalBoxFuture, join_all};
use semel_ftl::{Damage, Ftl, GroupCensus, Stats, Ticket, Timestamp, Write};
use semel_runtime::Handle;
use semel_txn::Proposal;
use smallvec::SmallVec;

use crate::keys::{Keyspace, Placement};
use crate::{Databases, Era, Found, KeyCount, Listing, Result, Want};

/// An operation of a store.
pub type Pending<'a, T> = LocalBoxFuture<'a, Result<T>>;

/// Keeps other transactions out of one's way for as long as it lives.
pub type Turn = Box<dyn Any>;

/// The keys that a transaction may touch, if that is known beforehand.
#[derive(Debug, Clone, Default)]
pub struct Scope {
    /// Stored keys. `None` stands for any.
    pub keys: Option<SmallVec<[Bytes; 1]>>,
    /// Whether it may write them.
    pub writes: bool,
}

impl Scope {
    /// A scope of no keys, to add some to.
    pub fn empty() -> Self {
        Self { keys: Some(SmallVec::new()), writes: false }
    }
}

/// A transaction that has taken effect.
#[derive(Debug, Clone, Copy)]
pub struct Receipt {
    /// Its commit timestamp, or its snapshot's if it wrote nothing.
    pub time: Timestamp,
    /// It must not be acknowledged before this is durable.
    pub ticket: Ticket,
}

/// What a store's transactions have done since it was opened.
#[derive(Default)]
pub struct Counters {
    /// Commits that wrote.
    pub commits: Cell<u64>,
    /// Commits that did not.
    pub read_only_commits: Cell<u64>,
    /// Attempts that lost to another transaction.
    pub conflicts: Cell<u64>,
    /// Snapshots that hold the watermark now.
    pub open_snapshots: Cell<u64>,
    /// Transactions rolled back for being idle.
    pub timeouts: Cell<u64>,
    /// The bytes that running commands have read.
    pub(crate) bytes_read: Cell<usize>,
}

impl Counters {
    /// Moves the counts of what has ended from `other` to this one.
    pub fn take_from(&self, other: &Self) {
        let pairs = [
            (&self.commits, &other.commits),
            (&self.read_only_commits, &other.read_only_commits),
            (&self.conflicts, &other.conflicts),
            (&self.timeouts, &other.timeouts),
        ];
        for (own, theirs) in pairs {
            own.set(own.get() + theirs.take());
        }
    }
}

/// Adds one.
#[inline]
pub fn bump(counter: &Cell<u64>) {
    counter.set(counter.get() + 1);
}

/// Gives transactions their times, and keeps those readable.
pub trait Timekeeper {
    /// The runtime that the store runs on.
    fn handle(&self) -> &Handle;

    /// A time at or after every commit made through this store.
    fn now(&self) -> Timestamp;

    /// How the store's times relate to the wall clock at `at`.
    fn era(&self, _at: Timestamp) -> Era {
        Era::default()
    }

    /// Which keyspace each database had at `at`. Only a sole writer ever changes that.
    fn databases(&self, _at: Timestamp) -> Databases {
        Databases::default()
    }

    /// Whether [`Timekeeper::now`] stands still for a transaction that has its turn.
    fn is_clock_stopped(&self) -> bool {
        false
    }

    /// Moves [`Timekeeper::now`] past every acknowledged read and commit of the keys of `scope`, whoever made it.
    fn catch_up<'a>(&'a self, scope: &'a Scope) -> Pending<'a, ()>;

    /// The time for a command's snapshot, which has every acknowledged commit of the keys of `scope`. If it only reads,
    /// that may be a little before [`Timekeeper::now`], where none of those keys has changed since.
    fn snapshot_for<'a>(&'a self, scope: &'a Scope) -> Pending<'a, Timestamp> {
        Box::pin(async move { self.catch_up(scope).await.map(|()| self.now()) })
    }

    /// Refuses a time that is too far ahead, and sees to it that no write will land at or before it, even after
    /// a restart: on any key, or at least on those that are then read.
    fn fix_time(&self, at: Timestamp, for_all_keys: bool) -> Pending<'_, ()>;

    /// Holds the watermark at or below `at`.
    fn pin(&self, at: Timestamp);

    /// Undoes one [`Timekeeper::pin`].
    fn unpin(&self, at: Timestamp);
}

/// Reads keys.
pub trait Reader {
    /// What a key held at `at`.
    fn read<'a>(&'a self, key: &'a Bytes, at: Timestamp, want: Want) -> Pending<'a, Found>;

    /// A linearizable read.
    fn read_latest<'a>(&'a self, key: &'a Bytes) -> Pending<'a, Found>;

    /// Such reads of several keys, side by side.
    fn read_latest_each<'a>(&'a self, keys: &'a [Bytes]) -> LocalBoxFuture<'a, Vec<Result<Found>>> {
        Box::pin(join_all(keys.iter().map(|key| self.read_latest(key))))
    }

    /// A linearizable read, if its answer is at hand.
    fn read_latest_now(&self, _key: &[u8]) -> Option<Found> {
        None
    }

    /// Whether [`Reader::read_latest`] would answer from a copy just now. Unlike other reads, that does not keep a later
    /// write from taking a time before it.
    fn has_copy(&self, _key: &[u8]) -> bool {
        false
    }

    /// Whether a key stands for a row of a backing database. Such a hash stays flat at any size, and no flush deletes it.
    fn is_row(&self, _key: &[u8]) -> bool {
        false
    }

    /// A key's versions, newest first.
    fn history<'a>(&'a self, key: &'a Bytes, limit: usize) -> Pending<'a, Vec<Found>>;

    /// About `effort` of the keys present at `at`, from cursor 0 on.
    fn scan(&self, cursor: u64, effort: usize, at: Timestamp) -> Pending<'_, Listing>;

    /// The same, but it may pass over keys that are not users'.
    fn scan_listed(&self, cursor: u64, effort: usize, at: Timestamp) -> Pending<'_, Listing> {
        self.scan(cursor, effort, at)
    }

    /// The number of a keyspace's keys present at `at`.
    fn count(&self, keyspace: Keyspace, at: Timestamp) -> Pending<'_, KeyCount>;

    /// Says that a few keys are about to be used.
    fn warm(&self, _keys: &mut dyn Iterator<Item = &[u8]>) {}

    /// Says that the values of a few keys are about to be read.
    fn warm_values(&self, _keys: &mut dyn Iterator<Item = &[u8]>) {}
}

/// Validates transactions and applies their writes.
pub trait Committer {
    /// Whether every commit is made through this store.
    fn is_sole_writer(&self) -> bool;

    /// Whether it orders only single keys, and has no snapshots. Each read is then of the latest value, and a commit
    /// takes one write, if the key still has the value that was read.
    fn orders_single_keys(&self) -> bool {
        false
    }

    /// Whether a transaction can build on a commit as soon as that has been sent.
    fn is_pipelined(&self) -> bool {
        false
    }

    /// Whether the keys of `scope` seem to be on one shard. Only such a commit is pipelined.
    fn lie_together(&self, _scope: &Scope) -> bool {
        true
    }

    /// Which keys lie together.
    fn placement(&self) -> Placement {
        Placement::WholeKey
    }

    /// Called before each attempt at a transaction that the store retries by itself. `last` is what the
    /// last attempt read.
    fn take_turn<'a>(
        &'a self,
        scope: &'a Scope,
        attempt: u32,
        last: &'a Proposal,
    ) -> Pending<'a, Option<Turn>>;

    /// Checks that reads which may have come from a cache all held at `at`.
    fn confirm(&self, reads: Proposal, at: Timestamp) -> Pending<'_, ()>;

    /// Applies all the writes if the reads still hold, or fails with a conflict. Poll it to the end: one that is dropped
    /// may still take effect.
    fn commit(&self, proposal: Proposal, has_turn: bool) -> Pending<'_, Receipt>;

    /// Commits a write that rests on no read and does not expire, if that takes no wait.
    fn write_now(&self, _write: &Write) -> Option<Receipt> {
        None
    }

    /// Commits several such writes, each by itself and in their order, if that is cheaper than one by one. `databases` has
    /// spelled their keys. With `None`, nothing has changed.
    fn write_each<'a>(
        &'a self,
        _writes: Vec<Write>,
        _databases: &Databases,
    ) -> Option<LocalBoxFuture<'a, Vec<Result<Receipt>>>> {
        None
    }
}

/// Says when what was written or read can no longer be undone by a crash.
pub trait Durability {
    /// The ticket of everything that a read could have seen so far.
    fn ticket(&self) -> Ticket;

    /// Whether [`Durability::durable`] would return at once.
    fn is_durable(&self, ticket: Ticket) -> bool;

    /// Waits until `ticket` and every earlier one is durable.
    fn durable(&self, ticket: Ticket) -> Pending<'_, ()>;
}

/// What an operator sees and does.
pub trait Admin {
    /// The counts of its transactions.
    fn counters(&self) -> &Counters;

    /// The flash figures of this process.
    fn stats(&self) -> Stats;

    /// The image's partitions, if it has several.
    fn partitions(&self) -> Option<&dyn Partitions> {
        None
    }

    /// The FTL of this process, if it has just one now. In a cluster that holds one shard.
    fn own_ftl(&self) -> Option<Ftl>;

    /// The keys on this process's image, by keyspace.
    fn own_census(&self, at: Timestamp) -> Pending<'_, GroupCensus>;

    /// Sends bytes to the other nodes of a cluster. Each gets them at most once, and in the order of sending.
    fn broadcast(&self, _notice: Bytes) {}

    /// Has `listener` called with what other nodes broadcast.
    fn listen(&self, _listener: Box<dyn Fn(Bytes)>) {}

    /// How many other replicas have each acknowledged write on flash, at the least.
    fn sure_backups(&self) -> usize {
        0
    }

    /// The figures of `INFO cluster`, by name.
    fn figures(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }

    /// The cluster's map as this node knows it, if it is one.
    fn cluster_map(&self) -> Option<Bytes> {
        None
    }

    /// Whether background work on a stored key falls to this process. In a cluster it falls to the key's primary.
    fn looks_after(&self, _key: &[u8]) -> bool {
        true
    }

    /// Repairs what a scrub of [`Admin::own_ftl`] has found from another replica, and says whether it did. The read cache may
    /// still have a damaged value whole, so a lookup that succeeds does not show that it is repaired.
    fn repair<'a>(&'a self, _damage: &'a Damage) -> Pending<'a, bool> {
        Box::pin(ready(Ok(false)))
    }

    /// Makes everything durable, and takes no more writes.
    fn close(&self) -> Pending<'_, ()>;
}

/// Work for the thread that has a partition's FTL.
pub type FtlJob = Box<dyn FnOnce(Ftl) -> LocalBoxFuture<'static, ()> + Send>;

/// Work for one of a store's threads, which gets the store as that thread sees it.
pub type Job = Box<dyn FnOnce(Rc<dyn Store>) -> LocalBoxFuture<'static, ()> + Send>;

/// What only a store of several partitions has. [`crate::logs`] has the calls that work with or without them.
pub trait Partitions {
    /// How many there are.
    fn count(&self) -> usize;

    /// How many threads run them. The first has opened the store.
    fn threads(&self) -> usize;

    /// Starts `job` on one of the other threads. It ends when the store closes, if not before.
    fn run_on_thread(&self, thread: usize, job: Job);

    /// Starts `job` once a partition has taken every write so far.
    fn run_on_partition(&self, partition: usize, job: FtlJob);

    /// The figures of each. Those of other threads may be some milliseconds old.
    fn stats_of_each(&self) -> Vec<Stats>;

    /// A number that changes with every write, whichever thread makes it.
    fn write_mark(&self) -> u64;

    /// The FTL of a key's partition if this thread has it, and a time up to which its versions may be shown.
    fn ftl_here(&self, key: &[u8]) -> Option<(Ftl, Timestamp)>;
}

/// Where transactions read and commit: anything that has all five roles.
pub trait Store: Timekeeper + Reader + Committer + Durability + Admin {}

impl<T: Timekeeper + Reader + Committer + Durability + Admin> Store for T {}
