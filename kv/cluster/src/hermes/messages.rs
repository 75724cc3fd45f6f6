//! Hermes's messages. Any of them may be lost, late or repeated.

#![allow(missing_docs, reason = "a field or variant has a comment where its name does not say it all")]

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_replication::Epoch;
use semel_replication::hermes::{Contents, Generation, Stamp, Update};
use semel_store::{Error, Listing};
use serde::{Deserialize, Serialize};

use crate::map::NodeId;

/// Counts the views of a shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ViewId {
    pub epoch: Epoch,
    pub serial: u64,
}

/// The nodes that must acknowledge a write: the members, any that are joining, and any that may still hold a lease.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct View {
    pub id: ViewId,
    pub nodes: Vec<NodeId>,
}

/// A replica's request for its lease, and what it reports with that.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Renewal {
    pub node: NodeId,
    /// Tells one start of its process from another.
    pub incarnation: u64,
    pub view: ViewId,
    pub generation: Generation,
    /// None of its updates that are under way is of an earlier generation.
    pub oldest_open: Generation,
    pub floor: Generation,
    /// Whether it has failed to read or store a record.
    pub is_damaged: bool,
    /// The nodes whose acknowledgements it has long waited for.
    pub unreachable: Vec<NodeId>,
}

/// The answer to a [`Renewal`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Membership {
    pub view: Rc<View>,
    /// How long it may read locally, from when it asked. A node that is joining gets none.
    pub lease: Duration,
    pub generation: Generation,
    /// No update of an earlier generation is under way anywhere.
    pub floor: Generation,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Invalidation {
    pub key: Bytes,
    pub update: Update,
    /// The sender's generation when this was its latest update of the key.
    pub sent_in: Generation,
    /// Whether it is committed already, as in a copy for a node that is joining.
    pub is_valid: bool,
}

/// All that has gathered at one replica for another.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Batch {
    pub from: NodeId,
    pub to: NodeId,
    pub view: ViewId,
    pub invalidations: Vec<Invalidation>,
    pub validations: Vec<(Bytes, Stamp)>,
    /// Writes that the sender has on flash, told to a replica that is not their coordinator.
    pub acknowledgements: Vec<(Bytes, Stamp)>,
    /// A floor for a node that is joining, to make durable.
    pub floor: Option<Generation>,
}

/// The answer to an [`Invalidation`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Answer {
    /// That update or a later one is on flash.
    Acknowledged,
    /// An RMW has met this higher update.
    Refused(Update),
    /// Send it again.
    Ignored,
}

/// Lets a client send a write to one process for a while, during which that remembers the outcome.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pass {
    /// By the process's own monotonic clock.
    pub issued_ns: u64,
    pub incarnation: u64,
}

/// A write, or with `expected` an RMW of the value that has that tag.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Change {
    pub key: Bytes,
    pub contents: Contents,
    pub expected: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ToHermes {
    Batch(Batch),
    Read(Bytes),
    /// Asks for a [`Pass`].
    Pass,
    /// A write, with a random name by which a repeat is known.
    Write(Pass, u64, Change),
    Scan {
        cursor: u64,
        effort: usize,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum FromHermes {
    Answers(Vec<Answer>),
    Value(Update),
    Pass(Pass),
    /// `Unavailable` says that nothing changed, and that another replica may be tried.
    Written(Result<(), Error>, Pass),
    Keys(Listing),
}
