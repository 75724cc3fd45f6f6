//! Two-phase commit with the client as coordinator.
//!
//! A transaction is committed exactly when every participant has durably prepared it. Nobody decides
//! anything: the coordinator, or any participant after it, only finds out. So a silent participant leaves the
//! outcome in doubt, and a participant that has answered "never prepared" must never prepare.

use semel_ftl::{Version, Write};
use semel_txn::KeyHash;
use serde::{Deserialize, Serialize};

/// A part of the key space.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u16);

impl ShardId {
    /// Which of `shards` shards holds a key, until keys are moved.
    pub fn of(key: KeyHash, shards: usize) -> Self {
        Self(((u128::from(key.0) * shards as u128) >> 64) as u16)
    }
}

/// Counts the primaries that a shard has had.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// How far a transaction has come on one shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Status {
    /// It has passed validation, and holds its keys.
    Prepared,
    /// It has taken effect.
    Committed,
    /// It never will.
    Aborted,
}

/// What a shard replicates of a transaction.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The transaction's name, which is also the version of its writes.
    pub id: Version,
    /// How far it has come.
    pub status: Status,
    /// The other shards that take part.
    pub others: Vec<ShardId>,
    /// Its writes to this shard.
    pub writes: Vec<Write>,
}

/// The bytes of `writes`, with something for the work that each takes.
pub fn weight(writes: &[Write]) -> usize {
    writes.iter().map(|write| write.size() + 100).sum()
}

impl Record {
    /// About what it takes in memory or in a message.
    pub fn weight(&self) -> usize {
        weight(&self.writes) + 100
    }
}

/// Whether a transaction committed, given each participant's status, or `None` where that is unknown.
/// `None` if that does not determine it.
pub fn outcome(statuses: impl IntoIterator<Item = Option<Status>>) -> Option<bool> {
    let mut all_prepared = true;
    for status in statuses {
        match status {
            Some(Status::Committed) => return Some(true),
            Some(Status::Aborted) => return Some(false),
            Some(Status::Prepared) => {}
            None => all_prepared = false,
        }
    }
    all_prepared.then_some(true)
}

#[cfg(test)]
mod tests {
    use super::Status::{Aborted, Committed, Prepared};
    use super::*;

    #[test]
    fn silence_decides_nothing() {
        assert_eq!(outcome([Some(Prepared), None]), None);
        assert_eq!(outcome([Some(Prepared), Some(Prepared)]), Some(true));
        assert_eq!(outcome([None, Some(Committed)]), Some(true));
        assert_eq!(outcome([None, Some(Prepared), Some(Aborted)]), Some(false));
    }
}
