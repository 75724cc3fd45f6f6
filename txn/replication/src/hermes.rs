//! Hermes at one replica, for one key.
//!
//! A *coordinator* gives an update a logical timestamp and sends it to every replica as an invalidation. Once all have
//! acknowledged it, it is committed, and a validation lets them read it. So a valid key has its latest committed value.
//! Any replica that is left with an invalid key can *replay* its update, which finishes it.
//!
//! A write always commits. A read-modify-write (RMW) commits only if no replica has a higher timestamp.

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_txn::KeyHash;
use serde::{Deserialize, Serialize};

use crate::Epoch;

/// A coarse logical clock that a shard's replicas share. Two of them differ by at most one count within an epoch.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation {
    /// The shard's epoch.
    pub epoch: Epoch,
    /// The generations of that epoch before it.
    pub count: u64,
}

impl Generation {
    /// The one after it.
    pub fn next(self) -> Self {
        Self { count: self.count + 1, ..self }
    }
}

/// A logical timestamp.
///
/// The thesis has a version and a node, and an RMW adds 1 to the version where a write adds 2. A write of the same
/// version from a higher node can then fall between a value and its RMW. Here an RMW counts in fields of its own, as
/// in Gryff's carstamps, so nothing falls between.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// It puts a write above every deleted key whose timestamp has been forgotten.
    generation: Generation,
    version: u64,
    writer: VirtualId,
    /// The RMWs since that write, and who made the last.
    modifications: u64,
    modifier: VirtualId,
}

/// Breaks ties between coordinators. It is drawn at random for each update, so that no node always wins, and a node
/// that has restarted reuses no timestamp.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VirtualId(pub u64);

impl Stamp {
    /// What stands for the timestamp of a key with no record, where deletes before `floor` may have been forgotten.
    fn of_absent(floor: Generation) -> Self {
        Self { generation: floor, ..Self::default() }
    }

    /// Whether it is that of an RMW.
    pub fn is_rmw(self) -> bool {
        self.modifications > 0
    }

    /// The generation of the write that it is, or follows from.
    pub fn generation(self) -> Generation {
        self.generation
    }
}

/// What an update makes of a key.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contents {
    /// `None` is a delete.
    pub value: Option<Bytes>,
    /// When it expires.
    pub expires: Option<Timestamp>,
    /// The time of day at which it was made. It orders nothing.
    pub written: Timestamp,
}

/// What an invalidation carries, and a replica stores.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    /// Its place among the key's updates.
    pub stamp: Stamp,
    /// What it leaves.
    pub contents: Contents,
}

impl Update {
    /// Tells one value of a key from any other. It is 0 for every absence.
    pub fn tag(&self) -> u64 {
        if self.contents.value.is_none() {
            return 0;
        }
        let Stamp { generation, version, writer, modifications, modifier } = self.stamp;
        let fields = [generation.epoch.0, generation.count, version, writer.0, modifications, modifier.0];
        KeyHash::of(fields.map(u64::to_le_bytes).as_flattened()).0.max(1)
    }
}

/// The state of a key at one replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It may be read and updated.
    Valid,
    /// Another replica's update is under way.
    Invalid,
    /// This replica is coordinating its update.
    Write,
    /// It is finishing another's.
    Replay,
    /// It was doing either, and a higher timestamp has come.
    Trans,
}

/// What a replica does with an invalidation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reaction {
    /// Stores it, and acknowledges it once that is durable.
    Store,
    /// Acknowledges it once what it has is durable.
    Acknowledge,
    /// Answers an RMW with its own, higher update.
    Refuse,
    /// Does nothing: it is a replay of an RMW that this replica is still coordinating. Nobody else can commit that,
    /// so the coordinator always knows whether it has lost.
    Hold,
}

/// A key's latest update, and its state.
#[derive(Debug, Clone)]
pub struct Key {
    update: Option<Update>,
    state: State,
}

impl Key {
    /// A valid key, with or without a record.
    pub fn new(update: Option<Update>) -> Self {
        Self { update, state: State::Valid }
    }

    /// Its latest update.
    pub fn update(&self) -> Option<&Update> {
        self.update.as_ref()
    }

    /// Its state.
    pub fn state(&self) -> State {
        self.state
    }

    /// Whether `stamp` is that of its latest update.
    pub fn is_at(&self, stamp: Stamp) -> bool {
        self.update.as_ref().is_some_and(|update| update.stamp == stamp)
    }

    /// The timestamp of a write made in `generation`.
    pub fn stamp_for_write(&self, generation: Generation, writer: VirtualId) -> Stamp {
        let last = self.update.as_ref().map(|update| update.stamp).unwrap_or_default();
        Stamp {
            generation: generation.max(last.generation),
            version: last.version + 1,
            writer,
            ..Stamp::default()
        }
    }

    /// The timestamp of an RMW, where deletes before `floor` may have been forgotten.
    pub fn stamp_for_rmw(&self, floor: Generation, modifier: VirtualId) -> Stamp {
        let last = self.update.as_ref().map_or(Stamp::of_absent(floor), |update| update.stamp);
        Stamp { modifications: last.modifications + 1, modifier, ..last }
    }

    /// Begins to coordinate an update of a valid key.
    pub fn begin_write(&mut self, update: Update) {
        self.update = Some(update);
        self.state = State::Write;
    }

    /// Begins to replay the update of an invalid key, and returns that.
    pub fn begin_replay(&mut self) -> Option<Update> {
        let update = self.update.clone().filter(|_| self.state == State::Invalid)?;
        self.state = State::Replay;
        Some(update)
    }

    /// Stops coordinating the update at `stamp`, and leaves the key to whoever finishes its update.
    pub fn stop_coordinating(&mut self, stamp: Stamp) {
        let is_own = self.is_at(stamp) && matches!(self.state, State::Write | State::Replay);
        if is_own || self.state == State::Trans {
            self.state = State::Invalid;
        }
    }

    /// What to do with an invalidation.
    pub fn reaction_to(&self, stamp: Stamp) -> Reaction {
        let Some(own) = self.update.as_ref().map(|update| update.stamp) else { return Reaction::Store };
        if stamp > own {
            Reaction::Store
        } else if stamp.is_rmw() && stamp < own {
            Reaction::Refuse
        } else if stamp.is_rmw() && self.state == State::Write {
            Reaction::Hold
        } else {
            Reaction::Acknowledge
        }
    }

    /// Takes an update that is to be stored, or that was stored before a restart and may not have been valid.
    pub fn invalidate(&mut self, update: Update) {
        self.update = Some(update);
        self.state = match self.state {
            State::Valid | State::Invalid => State::Invalid,
            State::Write | State::Replay | State::Trans => State::Trans,
        };
    }

    /// Takes word that every replica has the update at `stamp`. True if that makes the key valid.
    pub fn validate(&mut self, stamp: Stamp) -> bool {
        let is_news = self.is_at(stamp) && self.state != State::Valid;
        if is_news {
            self.state = State::Valid;
        }
        is_news
    }

    /// Drops the record of a valid delete.
    pub fn forget(&mut self) {
        self.update = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: Generation = Generation { epoch: Epoch(1), count: 0 };

    fn put(stamp: Stamp) -> Update {
        Update { stamp, contents: Contents { value: Some("v".into()), ..Contents::default() } }
    }

    #[test]
    fn no_concurrent_write_falls_between_a_value_and_its_rmw() {
        let absent = Key::new(None);
        let low = absent.stamp_for_write(FIRST, VirtualId(1));
        let high = absent.stamp_for_write(FIRST, VirtualId(2));
        let rmw = Key::new(Some(put(low))).stamp_for_rmw(FIRST, VirtualId(9));
        assert!(low < rmw && rmw < high);
        assert_eq!(Key::new(Some(put(high))).reaction_to(rmw), Reaction::Refuse);
        assert_eq!(Key::new(Some(put(high))).reaction_to(low), Reaction::Acknowledge);
    }

    #[test]
    fn updates_of_a_forgotten_key_are_above_its_delete_and_its_rmw_is_below_any_write() {
        let written = Key::new(None).stamp_for_write(FIRST, VirtualId(u64::MAX));
        let deleted = Key::new(Some(put(written))).stamp_for_write(FIRST, VirtualId(u64::MAX));
        let rmw = Key::new(None).stamp_for_rmw(FIRST.next(), VirtualId(u64::MAX));
        assert!(deleted < rmw && rmw < Key::new(None).stamp_for_write(FIRST.next(), VirtualId(0)));
    }

    #[test]
    fn a_coordinator_that_is_overtaken_stays_invalid_until_the_winner_is_validated() {
        let mut key = Key::new(None);
        let own = key.stamp_for_rmw(FIRST, VirtualId(1));
        let rival = key.stamp_for_rmw(FIRST, VirtualId(2));
        key.begin_write(put(own));
        assert_eq!((key.reaction_to(own), key.reaction_to(rival)), (Reaction::Hold, Reaction::Store));
        key.invalidate(put(rival));
        assert!(key.state() == State::Trans && !key.validate(own));
        key.stop_coordinating(own);
        assert_eq!(key.begin_replay(), Some(put(rival)));
        assert!(key.validate(rival) && key.state() == State::Valid);
    }
}
