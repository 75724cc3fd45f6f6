//! Galene's messages, with the key's home as the coordinator of every write. Fields keep their order.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::Timestamp;
use serde::{Deserialize, Serialize};

use crate::two_phase::Epoch;

/// A logical timestamp: a primary's epoch, and a count of what it has said. A copy takes only later ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp(pub(super) Epoch, pub(super) u64);

/// What a key holds.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Cached {
    /// `None` if it is absent.
    pub value: Option<Bytes>,
    /// When it was last written.
    pub written: Timestamp,
    /// When the value expires.
    pub expires: Option<Timestamp>,
    /// A time at which it held this.
    pub fresh_until: Timestamp,
    /// How often it is written.
    pub writes_per_sec: f32,
}

/// An INV, or with a value an UPD.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Update {
    /// The stored key.
    pub key: Bytes,
    /// Its place among the key's updates.
    pub stamp: Stamp,
    /// What the key holds until the next INV.
    pub cached: Option<Cached>,
}

/// One cache's run of leases from one shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Subscriber {
    /// Where its updates go.
    pub address: SocketAddr,
    /// Tells the cache from any other that has had the address.
    pub cache: u64,
    /// Tells this run from the cache's others.
    pub session: u64,
}

/// Asks for a lease, and changes which keys the subscriber is told about.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Renewal {
    /// Who asks.
    pub subscriber: Subscriber,
    /// Grows with each, so that one which is overtaken can be ignored.
    pub number: u64,
    /// The keys that it no longer has.
    pub evicted: Vec<Bytes>,
    /// The keys whose values it lacks.
    pub wanted: Vec<Bytes>,
}

/// A lease.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Renewed {
    /// Since when the primary has known the subscriber. If that changes, it may have missed invalidations.
    pub since: Stamp,
    /// It counts from when the renewal was sent.
    pub lease: Duration,
    /// During the lease, nobody reads the shard at a later time than this. So nobody sees a later expiry.
    pub horizon: Timestamp,
    /// One for each key that was wanted.
    pub fills: Vec<Update>,
}
