//! What the cache holds of one row.

use bytes::Bytes;
use semel_ftl::{Timestamp, Write};
use semel_store::value::{self, Fields, Value};
use semel_store::{Error, Found, Result};
use semel_txn::KeyHash;
use serde::{Deserialize, Serialize};

use crate::record::{Place, Position};
use crate::stored;

/// How much is known of a row.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum State {
    /// Nothing. No stored entry is in this state.
    #[default]
    Uncached,
    Present,
    Absent,
    /// Only the fields that blind writes have set.
    Partial,
    /// A write of it was rejected. It must be read again, once its other writes have been dealt with.
    Doubtful,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) state: State,
    /// If a fill made this version: when the one before it was written. The row has not been written since.
    pub(crate) filled_over: Option<Timestamp>,
    /// The record of its last write.
    pub(crate) last_write: Option<Place>,
    /// Whether the applier will compare it with what the database has made of that write.
    pub(crate) needs_read_back: bool,
    /// When it was taken from the database.
    pub(crate) loaded_at: Timestamp,
    /// From this time on it is read again, if it is clean and the database is there.
    pub(crate) stale_at: Option<Timestamp>,
    /// Its fields, as the store encodes a flat hash.
    #[serde(skip)]
    pub(crate) hash: Bytes,
}

pub(crate) fn encode_fields(fields: Fields) -> Bytes {
    value::encode(&Value::Hash(fields))
}

pub(crate) fn decode_fields(hash: &Bytes) -> Result<Fields> {
    match value::decode(hash.clone())? {
        Value::Hash(fields) => Ok(fields),
        _ => Err(Error::WrongType),
    }
}

impl Entry {
    pub(crate) fn of(found: &Found) -> Result<Self> {
        let Some(bytes) = &found.value else { return Ok(Self::default()) };
        let (entry, hash) = stored::decode_with_tail(bytes)?;
        Ok(Self { hash, ..entry })
    }

    pub(crate) fn to_write(&self, key: &Bytes) -> Write {
        Write::put(key.clone(), stored::encode_with_tail(self, &self.hash))
    }

    /// Makes it the whole row, or the lack of one.
    pub(crate) fn set_row(&mut self, fields: Option<Fields>) {
        self.state = if fields.is_some() { State::Present } else { State::Absent };
        self.hash = fields.map(encode_fields).unwrap_or_default();
    }

    /// Whether it can answer a read.
    pub(crate) fn is_whole(&self) -> bool {
        matches!(self.state, State::Present | State::Absent)
    }

    /// Whether it is of a row that was found absent before anyone asked for it. Once stale, it counts for nothing.
    pub(crate) fn is_read_ahead(&self) -> bool {
        self.state == State::Absent && self.filled_over.is_some() && self.stale_at.is_some()
    }

    /// Whether a database at `position` has dealt with all its writes.
    pub(crate) fn is_clean(&self, position: &Position) -> bool {
        self.last_write.is_none_or(|place| position.covers(place))
    }

    /// The fields that are known.
    pub(crate) fn fields(&self) -> Result<Fields> {
        if self.hash.is_empty() { Ok(Fields::new()) } else { decode_fields(&self.hash) }
    }

    /// What a user sees of a whole entry that was read as `found`. A fill is no write, so WATCH goes by the tag too.
    pub(crate) fn show(self, found: Found) -> Found {
        Found {
            written: if self.filled_over.is_some() { Timestamp::ZERO } else { found.written },
            tag: KeyHash::of(&self.hash).0,
            value: (self.state == State::Present).then_some(self.hash),
            ..found
        }
    }
}
