//! The records of the journal, and places in it.

use semel_ftl::Timestamp;
use serde::{Deserialize, Serialize};

/// The journal has this many lanes, so that commits which are under way at once do not conflict over its end.
pub(crate) const LANES: usize = 64;

/// Names a row, whatever key stands for it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RowId {
    /// The [name](crate::Table::name) of its table.
    pub table: String,
    /// The values of its primary key.
    pub key: Vec<String>,
}

/// What a transaction did to a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// Made one that was absent.
    Insert,
    /// Changed one that was present.
    Update,
    /// Either, without knowing which.
    Upsert,
    /// Deleted it, and made it anew.
    Replace,
    /// Deleted it.
    Delete,
}

/// Columns by name, each with its text or NULL.
pub type Values = Vec<(String, Option<String>)>;

/// A write of one row. It holds all the names that applying it takes, so the config may change meanwhile.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// The row.
    pub row: RowId,
    /// What was done.
    pub action: Action,
    /// The columns that were set.
    pub values: Values,
    /// Whether the database may make something else of the row than the cache holds.
    pub needs_read_back: bool,
}

/// One transaction's writes of rows.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Record {
    /// A time between its reads and its commit. So it is later than that of any transaction that it saw or overwrote.
    pub(crate) stamp: Timestamp,
    pub(crate) changes: Vec<Change>,
}

/// Where a record is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// Its lane.
    pub lane: u8,
    /// Its number there, from 1 and without gaps.
    pub number: u64,
}

/// A cut through the journal.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// How many records of each lane lie before it.
    pub lanes: Vec<u64>,
    /// The size of all those.
    pub bytes: u64,
}

impl Default for Position {
    fn default() -> Self {
        Self { lanes: vec![0; LANES], bytes: 0 }
    }
}

impl Position {
    /// How many records lie before it.
    pub fn count(&self) -> u64 {
        self.lanes.iter().sum()
    }

    pub(crate) fn covers(&self, place: Place) -> bool {
        self.lanes.get(usize::from(place.lane)).is_some_and(|&count| count >= place.number)
    }

    /// Whether it is at or after `other` in every lane.
    pub(crate) fn has_reached(&self, other: &Self) -> bool {
        self.lanes.len() == other.lanes.len()
            && self.lanes.iter().zip(&other.lanes).all(|(own, other)| own >= other)
    }

    /// The places from here to `end`, lane by lane.
    pub(crate) fn places_until<'a>(&'a self, end: &'a Self) -> impl Iterator<Item = Place> + 'a {
        let spans = (0..).zip(self.lanes.iter().zip(&end.lanes));
        spans.flat_map(|(lane, (&from, &to))| (from + 1..=to).map(move |number| Place { lane, number }))
    }
}

/// A record that has been read from the journal.
#[derive(Debug, Clone)]
pub(crate) struct Queued {
    pub(crate) place: Place,
    pub(crate) bytes: u64,
    pub(crate) record: Record,
}
