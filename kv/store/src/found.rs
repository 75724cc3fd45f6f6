//! What a read asks for, and what it finds. The cluster's protocol carries these, so fields keep their order.

use bytes::Bytes;
use semel_ftl::{Lookup, ScanStep, Ticket, Timestamp};
use serde::{Deserialize, Serialize};

use crate::value::{self, Entry, Value};
use crate::{Era, Result};

/// How much of a key a read needs, and where that may come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    /// Only whether it has a value.
    Presence,
    /// The value.
    Value,
    /// The value, or a cached one under lease, which must then be validated.
    Leased,
    /// The value, from the cache if that is known to be right.
    Known,
    /// Like `Leased`, or else a value that is not durable yet. It is for a command that is about to write.
    Pipelined,
}

/// What a key held.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Found {
    /// The stored bytes, or none but `Some` if they were not asked for. `None` if the key is absent.
    pub value: Option<Bytes>,
    /// When it was last written, or zero if that is not known.
    pub written: Timestamp,
    /// When that version expires, or expired.
    pub expires: Option<Timestamp>,
    /// The answer held from `written` to here.
    pub fresh_until: Timestamp,
    /// It must not be shown before this is durable.
    #[serde(skip)]
    pub ticket: Ticket,
    /// Names the value, in a store that orders single keys, and for a row of a backing database.
    #[serde(skip)]
    pub tag: u64,
}

/// A key's value and expiry time.
#[derive(Debug, Clone)]
pub struct Item {
    /// The value, decoded.
    pub value: Value,
    /// When it expires, in store time.
    pub expires: Option<Timestamp>,
}

impl Item {
    /// The same as a user sees it, with its expiry time by the wall clock.
    pub fn into_entry(self, key: Bytes, era: Era) -> Entry {
        Entry { key, value: self.value, expires_at_ms: self.expires.map(|expires| era.millis(expires)) }
    }
}

impl Found {
    /// What the FTL gave for a read at `at`.
    #[inline]
    pub fn new(lookup: Lookup, at: Timestamp) -> Self {
        let written = lookup.version.map_or(Timestamp::ZERO, |version| version.time);
        Self {
            value: lookup.value,
            written,
            expires: lookup.expires,
            fresh_until: at,
            ticket: lookup.ticket,
            tag: 0,
        }
    }

    /// The decoded value, unless the key is absent.
    pub fn into_item(self) -> Result<Option<Item>> {
        let Some(bytes) = self.value else { return Ok(None) };
        Ok(Some(Item { value: value::decode(bytes)?, expires: self.expires }))
    }

    /// The value of a string that lies in one record, unless the key is absent.
    pub fn into_string(self) -> Result<Option<Bytes>> {
        self.into_item()?.map(|item| item.value.into_string()).transpose()
    }
}

/// One step of a scan.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Listing {
    /// Some of the keys that are present.
    pub keys: Vec<Bytes>,
    /// Where to go on, or 0 at the end.
    pub cursor: u64,
    /// None of the keys expires before this.
    pub next_expiry: Timestamp,
}

impl From<ScanStep> for Listing {
    fn from(step: ScanStep) -> Self {
        let next_expiry = step.census().next_expiry;
        let keys = step.keys.into_iter().filter(|listed| listed.present).map(|listed| listed.key).collect();
        Self { keys, cursor: step.cursor, next_expiry }
    }
}

/// How many of the user's keys are present.
#[derive(Debug, Clone, Copy)]
pub struct KeyCount {
    /// Their number.
    pub keys: u64,
    /// None of them expires before this.
    pub next_expiry: Timestamp,
}
