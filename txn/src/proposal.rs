//! What a transaction asks to commit.

use bytes::Bytes;
use semel_ftl::{Timestamp, Write};
use serde::{Deserialize, Serialize};

/// A key's hash, which is the same on every machine. Keys that share one conflict, and nothing worse.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct KeyHash(pub u64);

impl KeyHash {
    /// The hash of `key`.
    pub fn of(key: &[u8]) -> Self {
        Self(xxhash_rust::xxh3::xxh3_64(key))
    }
}

/// A key that a transaction read.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Read {
    /// The key.
    pub key: Bytes,
    /// What was read is known to have been current at this time.
    pub fresh_until: Timestamp,
    /// When what was read had been written, or zero.
    pub written: Timestamp,
    /// Whether it had a value.
    pub present: bool,
    /// When that value expires.
    pub expires: Option<Timestamp>,
    /// Names the value, in a store that orders single keys. This stays within one process.
    #[serde(skip)]
    pub tag: u64,
}

impl Read {
    /// A read at `at` of a value that does not expire, or of none.
    pub fn new(key: Bytes, at: Timestamp, present: bool) -> Self {
        Self { key, fresh_until: at, written: Timestamp::ZERO, present, expires: None, tag: 0 }
    }
}

/// A transaction's reads and writes, or those that concern one shard.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Proposal {
    /// The keys read, each once.
    pub reads: Vec<Read>,
    /// The keys written, each once.
    pub writes: Vec<Write>,
    /// The time at which it listed or counted the keys, which reads them all.
    pub scanned_at: Option<Timestamp>,
    /// When the first of the keys that it listed or counted may expire.
    pub scan_expires: Option<Timestamp>,
    /// Whether its writes take no more space than what they replace. This stays within one process.
    #[serde(skip)]
    pub frees_space: bool,
    /// The time of its snapshot, if it has one. This stays within one process too.
    #[serde(skip)]
    pub snapshot: Option<Timestamp>,
}

impl Proposal {
    /// A transaction that did not scan.
    pub fn new(reads: Vec<Read>, writes: Vec<Write>) -> Self {
        Self { reads, writes, scanned_at: None, scan_expires: None, frees_space: false, snapshot: None }
    }
}
