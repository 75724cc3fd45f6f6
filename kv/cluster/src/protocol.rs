//! The messages between clients, nodes and validators. Any of them may be lost, late or repeated.
//!
//! They travel in postcard's encoding, so variants and fields keep their order. A version of the protocol only adds
//! requests, at the end, and a peer of an earlier version is never sent those.

#![allow(missing_docs, reason = "a field or variant has a comment where its name does not say it all")]

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use semel_ftl::{ClientId, Timestamp, Version, Write};
use semel_replication::hot::{self, HotKey, Renewed, Sample, Update};
use semel_replication::{Epoch, Grant, Record, Routes, ShardId, Status, weight};
use semel_store::keys::Keyspace;
use semel_store::value::stored_kind;
use semel_store::{Error, Found, Listing, Want};
use semel_txn::{Proposal, Refusal};
use serde::{Deserialize, Deserializer, Serialize};

use crate::hermes::messages::{FromHermes, Membership, Renewal, ToHermes};
use crate::map::{NodeId, PROTOCOL_VERSION, Plan, Shard};
pub use crate::read_lease::ReadLease;
pub use crate::transfer::Transfer;

/// The versions that this build speaks.
pub(crate) const PROTOCOL_VERSIONS: std::ops::RangeInclusive<u32> = 1..=PROTOCOL_VERSION;

/// A shard's cursor for a scan fits this many bits. That of a primary of version 1 has eight more.
pub(crate) const SHARD_CURSOR_BITS: u32 = 40;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum When {
    At(Timestamp),
    /// After every write so far, and no earlier than this.
    Latest(Timestamp),
    /// At the first time, but also say how long towards the second the answer held.
    Between(Timestamp, Timestamp),
}

impl When {
    /// The time whose owner of the key answers.
    pub(crate) fn owner_time(self) -> Timestamp {
        match self {
            Self::At(at) | Self::Between(at, _) => at,
            Self::Latest(_) => Timestamp::LATEST,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Read {
    pub key: Bytes,
    pub when: When,
    pub want: Want,
    /// The client has the value written at this time, and need not be sent it again.
    pub cached: Option<Timestamp>,
    /// Who to tell when the key changes. Only the comparison with explicit invalidation asks for that.
    pub sharer: Option<SocketAddr>,
    /// Other transactions' cached reads, each to be validated at its time if that takes no wait.
    pub piggybacked: Vec<CachedReads>,
}

/// Reads that came from a client's cache, and the time at which they must have held.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CachedReads {
    pub reads: Proposal,
    pub at: Timestamp,
}

/// Whether reads pass validation.
pub type Verdict = Result<(), Refusal>;

/// The answer to a [`Read`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Fetched {
    pub found: Found,
    pub writes_per_sec: f32,
    /// Whether the client's copy is still good.
    pub unchanged: bool,
    /// One for each piggybacked validation. `None` says to ask with a message of its own.
    pub verdicts: Vec<Option<Verdict>>,
}

impl From<Found> for Fetched {
    fn from(found: Found) -> Self {
        Self { found, writes_per_sec: 0.0, unchanged: false, verdicts: Vec::new() }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Prepare {
    pub id: Version,
    /// With no others, a transaction that passes is committed at once.
    pub others: Vec<ShardId>,
    pub proposal: Proposal,
    /// The generation of validators that has seen the writes.
    pub witnessed: Option<u64>,
}

/// The keys that a transaction reads, and then those that it writes.
pub(crate) fn keys_of(proposal: &Proposal) -> impl Iterator<Item = &Bytes> {
    proposal.reads.iter().map(|read| &read.key).chain(proposal.writes.iter().map(|write| &write.key))
}

/// To a shard's primary.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ToPrimary {
    Read(Read),
    History(Bytes, usize),
    Scan {
        cursor: u64,
        effort: usize,
        at: Timestamp,
    },
    /// Asks for the time of the latest write. With a time, also bars every write at or before it.
    Now(Option<Timestamp>),
    Hold(ClientId, Timestamp),
    /// Validates reads, and logs nothing.
    Validate(Proposal, Timestamp),
    Prepare(Prepare),
    Decide(Version, bool),
    /// Asks for a transaction's status, and aborts it if it has not been prepared.
    Inquire(Version),
    /// Asks up to when every transaction has been decided for good.
    Resolved,
    LeaseValidator {
        generation: u64,
        validator: NodeId,
    },
    /// This member has damage that it cannot repair, and asks to be dropped and copied afresh.
    Replace(NodeId),
    /// A message about all of the shard's keys, from a sender that knows the shard's moves up to the one at this
    /// time. Without this, the sender knows of none.
    Routed(Timestamp, #[serde(deserialize_with = "read_bare")] Box<ToPrimary>),
    /// Asks for a key's versions up to a time at which the shard had it.
    HistoryUntil(Bytes, usize, Timestamp),
    /// From the primary of a shard that is giving keys to this one, in the move with this number.
    Receive(u64, MoveStep),
    /// Asks how far the shard has come with the plan.
    Progress,
    /// Asks for a membership lease.
    Renew(Renewal),
    /// A sample of the reads through a node with a hot cache of this size. The answer is `HotSet`.
    ReportReads {
        samples: Vec<(Bytes, Sample)>,
        budget_bytes: usize,
    },
    /// Asks for a lease on copies of the shard's hot keys. The answer is `Renewed`.
    RenewCache(hot::Renewal),
    /// From a backup. The answer is `ReadLease`.
    LeaseReads(NodeId),
    /// A read or a prepare from a node of this shard, which counts towards the ownership of its keys.
    UsedBy(ShardId, #[serde(deserialize_with = "read_bare")] Box<ToPrimary>),
    /// Like `Now`, but it is sent away unless the shard owns these keys.
    NowOf(Vec<Bytes>),
    /// From the primary of the keys' owner. The answer is a vote.
    Transfer(Transfer),
}

/// Reads the message within a `Routed` or a `UsedBy`, which is never one of those itself. A frame that nested them
/// without limit would overflow the stack.
fn read_bare<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Box<ToPrimary>, D::Error> {
    thread_local! {
        static IS_WITHIN: Cell<bool> = const { Cell::new(false) };
    }
    if IS_WITHIN.replace(true) {
        return Err(serde::de::Error::custom("a message is wrapped twice"));
    }
    let message = Box::deserialize(deserializer);
    IS_WITHIN.set(false);
    message
}

/// The answer about keys that a shard does not own, or that are changing hands, in a cluster with ownership.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Redirect {
    pub routes: Rc<Routes>,
    /// Each key that is not the shard's, with its owner if the shard is its home.
    pub owners: Vec<(Bytes, Option<ShardId>)>,
}

/// What the source of a move sends to its destination, in this order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum MoveStep {
    /// The source follows this plan, knows these routes, and has about this much to send. The answer is `Routes`.
    Begin { plan: Plan, routes: Rc<Routes>, bytes: u64 },
    /// The latest values of some keys, to be written after this time. Steps are numbered from 1.
    Import { number: u64, writes: Vec<Write>, after: Timestamp },
    /// Prepares the handover. `routes` has the move, whose time is that of `id`.
    Accept { id: Version, imports: u64, routes: Rc<Routes> },
}

/// A shard's part in a reshard.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ShardProgress {
    pub plan: Option<Plan>,
    pub routes: Rc<Routes>,
    /// Whether it is in a move, or still has keys that it has given away.
    pub is_busy: bool,
    /// About how much of all hashes it has copied in the move that it is making, as a fraction.
    pub copied_share: f64,
    /// What this node has sent to other shards since it started.
    pub keys_moved: u64,
    /// The shard that has no room for the keys that this one should give it.
    pub blocked_by: Option<ShardId>,
    /// How long it must keep the history of the keys that it gave away.
    pub history_left: Duration,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Heartbeat {
    pub lease: Timestamp,
    /// Whether the backup's answers have been getting through.
    pub hears_you: bool,
    pub watermark: Timestamp,
    pub stable: Timestamp,
    pub forget: Forget,
}

/// The decided records that may go: those up to a time, but for some.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Forget {
    pub until: Timestamp,
    pub except: Vec<Version>,
}

/// From a primary, or one that would be, to a replica.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ToReplica {
    /// Its answer lists the unstable records after this one, or from the first.
    Fence(Option<Version>),
    Append(Vec<Rc<Record>>),
    Heartbeat(Heartbeat),
    /// Has a spare wipe itself for a catch-up with this number.
    Recruit(u64),
    Copy(u64, Vec<(Version, Write)>),
    /// The copy is whole as of this time.
    Copied(u64, Timestamp),
    TakeOver,
    /// Has the replica save this state of its shard, unless it knows a later one.
    Configure(Shard),
    /// Asks a spare whether a shard of this size could fit. One that has held the shard since epoch `born` answers
    /// with the time up to which it has every record.
    CheckRoom {
        live_bytes: u64,
        born: Epoch,
    },
    /// Asks for the version of a key that was in force at a time.
    Fetch {
        key: Bytes,
        at: Timestamp,
    },
    /// Like `Recruit`, but the spare keeps what it has.
    Resume(u64),
    /// Has it drop these records, which the shard never took or has forgotten.
    Discard(u64, Vec<Version>),
    /// It has a write that the shard never took, so it can only be wiped.
    Diverged(u64),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Request {
    Primary(ShardId, ToPrimary),
    Replica {
        to: NodeId,
        shard: ShardId,
        epoch: Epoch,
        message: ToReplica,
    },
    Probe,
    Witness {
        generation: u64,
        proposal: Proposal,
        at: Timestamp,
    },
    Invalidate(Bytes),
    /// Asks for the time by the machine's own clock.
    Clock,
    /// Asks for the map as the node knows it.
    Map,
    /// Asks whether the node can use the map that etcd holds.
    CheckMap,
    /// What one node's Redis server tells the others, such as published messages.
    Notices(Notices),
    /// To any replica of a shard that Hermes replicates.
    Hermes(ShardId, ToHermes),
    /// From a shard's primary, to the hot cache with this id.
    UpdateCache {
        to: u64,
        shard: ShardId,
        updates: Vec<Update>,
    },
    /// Asks a backup for a key's latest value. One that is not sure of that answers `Busy`.
    ReadAtBackup(Bytes),
    /// Has the node save the latest map on its image. It answers with what it has saved.
    SaveMap,
}

/// Some of a process's broadcasts, in order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Notices {
    pub sender: ClientId,
    /// Grows with each batch of the sender's, so that one which is repeated or overtaken can be dropped.
    pub number: u64,
    pub notices: Vec<Bytes>,
}

impl Request {
    /// The first version of the protocol that has it.
    pub(crate) fn since_version(&self) -> u32 {
        match self {
            Self::Probe | Self::Witness { .. } | Self::Invalidate(_) => 1,
            Self::Primary(_, message) => message.since_version(),
            Self::Replica { message, .. } => message.since_version(),
            _ => 2,
        }
    }
}

/// The first version of the protocol whose nodes can keep all of `writes`. One of version 1 would store a collection's
/// nodes, or a later database's keys, and then leave them out of a catch-up.
pub(crate) fn version_to_store<'a>(writes: impl IntoIterator<Item = &'a Write>) -> u32 {
    let is_new = |write: &Write| {
        Keyspace::of(&write.key) != Some(Keyspace::FIRST)
            || write.value.as_deref().and_then(stored_kind).is_some()
    };
    if writes.into_iter().any(is_new) { 2 } else { 1 }
}

impl ToReplica {
    fn since_version(&self) -> u32 {
        match self {
            Self::Append(records) => version_to_store(records.iter().flat_map(|record| &record.writes)),
            Self::Copy(_, versions) => version_to_store(versions.iter().map(|(_, write)| write)),
            Self::Fence(_) | Self::Heartbeat(_) | Self::Recruit(_) | Self::Copied(..) | Self::TakeOver => 1,
            _ => 2,
        }
    }
}

/// A replica's share of a failover.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Fenced {
    /// The leases that it has granted end at this timestamp, and after this long.
    pub lease: Timestamp,
    pub lease_left: Duration,
    pub stable: Timestamp,
    pub forgotten: Timestamp,
    /// In order.
    pub records: Vec<Rc<Record>>,
    pub has_more: bool,
}

impl Fenced {
    /// The part of a whole share that goes into one message: a megabyte or so of the records after `after`.
    pub(crate) fn page(mut self, after: Option<Version>) -> Self {
        self.records.drain(..self.records.partition_point(|record| Some(record.id) <= after));
        let mut bytes = 0;
        let mut count = 0;
        while count < self.records.len() && bytes < 1 << 20 {
            bytes += self.records[count].weight();
            count += 1;
        }
        self.has_more = count < self.records.len();
        self.records.truncate(count);
        self
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Health {
    pub node: NodeId,
    /// Whether it knows of a live primary, itself included.
    pub has_primary: bool,
    /// If it is a serving primary: the members that it hears from, itself included.
    pub healthy: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Response {
    Done,
    /// Not the one to ask, or not any more.
    Elsewhere,
    /// Ask again.
    Busy,
    Failed(Error),
    Found(Fetched),
    History(Vec<Found>),
    Keys(Listing),
    Time(Timestamp),
    Status(Status),
    /// These three are final: the transaction will never be prepared here.
    Refused(Refusal),
    Declined(Error),
    Unwitnessed,
    /// Too long ago to say.
    Forgotten,
    Granted(Grant),
    /// The reads that a validator leaves to the primaries.
    Witnessed(Vec<usize>),
    Fenced(Fenced),
    Recruited(NodeId),
    Health(Health),
    Version(Option<(Version, Write)>),
    Map {
        node: NodeId,
        json: Bytes,
    },
    /// By these routes the keys are not the shard's, or they are changing hands. To a prepare this is final.
    Moved(Rc<Routes>),
    Routes(Rc<Routes>),
    Progress(ShardProgress),
    Membership(Membership),
    Hermes(FromHermes),
    /// Hottest first.
    HotSet(Vec<HotKey>),
    Renewed(Renewed),
    ReadLease(ReadLease),
    /// To a prepare this is final.
    Redirect(Redirect),
    /// `History` in a cluster with ownership, and since when the shard has had the key.
    HistorySince(Vec<Found>, Timestamp),
    /// `Keys`, and those that may be present on the shards that own them.
    KeysAndStubs(Listing, Vec<Bytes>),
}

impl ToPrimary {
    fn since_version(&self) -> u32 {
        match self {
            Self::Prepare(prepare) => version_to_store(&prepare.proposal.writes),
            Self::Replace(_)
            | Self::Routed(..)
            | Self::HistoryUntil(..)
            | Self::Receive(..)
            | Self::Progress
            | Self::Renew(_)
            | Self::ReportReads { .. }
            | Self::RenewCache(_)
            | Self::LeaseReads(_)
            | Self::UsedBy(..)
            | Self::NowOf(_)
            | Self::Transfer(_) => 2,
            _ => 1,
        }
    }

    /// The same from a sender that knows `routes`, for a message about all the keys that `shard` had at `at`.
    pub(crate) fn routed(self, routes: &Routes, shard: ShardId, at: Timestamp) -> Self {
        match routes.last_move_of(shard, at) {
            Timestamp::ZERO => self,
            known => Self::Routed(known, Box::new(self)),
        }
    }

    /// The same without what is said of its sender.
    pub fn bare(&self) -> &Self {
        match self {
            Self::Routed(_, message) | Self::UsedBy(_, message) => message,
            message => message,
        }
    }

    /// About the bytes that it carries.
    pub(crate) fn bytes(&self) -> usize {
        match self.bare() {
            Self::Prepare(Prepare { proposal, .. }) | Self::Validate(proposal, _) => {
                weight(&proposal.writes) + 100 * proposal.reads.len()
            }
            Self::Scan { .. } | Self::History(..) | Self::HistoryUntil(..) => 16 << 20,
            Self::Transfer(transfer) => transfer.keys.iter().map(|key| key.write.size()).sum(),
            Self::Receive(_, MoveStep::Import { writes, .. }) => weight(writes),
            _ => 0,
        }
    }
}

/// Why a call has no answer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Failure {
    /// The request certainly did not leave.
    Unsent,
    /// The other side turned this process away, for this reason, before the request left.
    Rejected(String),
    /// The other side speaks a version of the protocol without this request.
    Unsupported,
    Lost,
}

pub type Call = LocalBoxFuture<'static, Result<Response, Failure>>;

pub trait Network {
    /// Sends a request at once. The answer may never come.
    fn call(&self, to: SocketAddr, request: Request) -> Call;
}

pub trait Service {
    fn handle(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Response>;
}
