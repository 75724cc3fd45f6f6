//! A shard's *titles*: its word on each key that has come or gone.
//!
//! One transaction writes a key's titles on its old owner, its new one and its home. So at every time exactly one shard's
//! titles make it the owner, and the home's name that shard. A title is a fact of its time, and they may come in any order.

use std::time::Duration;

use bytes::Bytes;
use indexmap::IndexMap;
use semel_ftl::Timestamp;
use serde::{Deserialize, Serialize};

use crate::two_phase::ShardId;

/// What a key brings to its new owner beside its value. Fields keep their order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrival {
    /// When it was last written before. A move is no write.
    pub written: Timestamp,
    /// How many times in a row it has bounced.
    pub bounces: u8,
}

/// A shard's word on one key. Variants and fields keep their order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Title {
    /// The directory entry: this is the key's home, and another shard owns it.
    Away(ShardId),
    /// This shard owns it, and is not its home.
    Guest(Arrival),
    /// It has come back to this shard as its home. That makes nobody its owner: the home may change.
    Returned(Arrival),
}

impl Title {
    /// How long a title of a key that has returned is kept. After that, its return looks like a write.
    pub const RETURNED_FOR: Duration = Duration::from_secs(600);
}

/// The time for which a shard has had a key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tenancy {
    /// When it began.
    pub since: Timestamp,
    /// It is there if the key came by itself, and not in a range or with the cluster.
    pub arrival: Option<Arrival>,
}

impl Tenancy {
    /// When a key was last written, given the time of its version on this shard.
    pub fn last_write(self, version: Timestamp, is_present: bool) -> Timestamp {
        match self.arrival {
            Some(arrival) if version <= self.since => arrival.written,
            // A range carries no deletes, and whoever watches the key must not take it for untouched.
            None if !is_present => version.max(self.since),
            _ => version,
        }
    }
}

/// What a key is to a shard at some time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// The shard owns it.
    Own(Tenancy),
    /// The shard is its home, and this one owns it.
    Away(ShardId),
    /// Neither.
    Stranger,
}

/// How often a key has been used since it arrived, as far as this replica has seen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Uses {
    /// By the shard's own nodes.
    pub own: u32,
    /// By those of other shards.
    pub others: u32,
}

#[derive(Debug, Default)]
struct Entry {
    /// Oldest first. `None` is a title that has been deleted.
    versions: Vec<(Timestamp, Option<Title>)>,
    /// When a node of the shard last used the key.
    used_at: Duration,
    uses: Uses,
}

impl Entry {
    fn at(&self, at: Timestamp) -> Option<(Timestamp, Title)> {
        let &(since, title) = self.versions.iter().rfind(|&&(since, _)| since <= at)?;
        Some((since, title?))
    }

    fn latest(&self) -> Option<Title> {
        self.versions.last()?.1
    }

    /// Drops what no read at or after `watermark` needs.
    fn prune(&mut self, watermark: Timestamp) {
        let in_force = self.versions.partition_point(|&(since, _)| since <= watermark).saturating_sub(1);
        self.versions.drain(..in_force);
        let has_lapsed = match self.versions[..] {
            [(since, None)] => since <= watermark,
            [(since, Some(Title::Returned(_)))] => since + Title::RETURNED_FOR <= watermark,
            _ => false,
        };
        if has_lapsed {
            self.versions.clear();
        }
    }
}

/// The titles of one shard, back to its watermark.
#[derive(Debug, Default)]
pub struct Titles {
    entries: IndexMap<Bytes, Entry, hashbrown::DefaultHashBuilder>,
    guests: usize,
    away: usize,
    next_to_prune: usize,
}

impl Titles {
    /// How many keys it has any title of, now or earlier.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The keys that it has any title of.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.entries.keys()
    }

    /// How many guests the shard has.
    pub fn guests(&self) -> usize {
        self.guests
    }

    /// How many of its own keys are guests of others.
    pub fn away(&self) -> usize {
        self.away
    }

    fn counter(&mut self, title: Option<Title>) -> Option<&mut usize> {
        match title? {
            Title::Away(_) => Some(&mut self.away),
            Title::Guest(_) => Some(&mut self.guests),
            Title::Returned(_) => None,
        }
    }

    /// Takes the title that was written, or deleted, at `at`. That counts as a use of the key.
    pub fn record(&mut self, key: &[u8], at: Timestamp, title: Option<Title>, now: Duration) {
        let entry = self.entries.entry(Bytes::copy_from_slice(key)).or_default();
        let before = entry.latest();
        if let Err(place) = entry.versions.binary_search_by_key(&at, |&(since, _)| since) {
            entry.versions.reserve_exact(1);
            entry.versions.insert(place, (at, title));
        }
        entry.used_at = now;
        entry.uses = Uses::default();
        let after = entry.latest();
        if let Some(count) = self.counter(after) {
            *count += 1;
        }
        if let Some(count) = self.counter(before) {
            *count -= 1;
        }
    }

    /// What a key was to the shard at `at`. If the shard was then its home, `home_since` is since when.
    pub fn standing(&self, key: &[u8], at: Timestamp, home_since: Option<Timestamp>) -> Standing {
        let title = self.entries.get(key).and_then(|entry| entry.at(at));
        match (title, home_since) {
            (Some((since, Title::Guest(arrival))), _) => {
                Standing::Own(Tenancy { since, arrival: Some(arrival) })
            }
            (_, None) => Standing::Stranger,
            (Some((_, Title::Away(owner))), _) => Standing::Away(owner),
            (Some((since, Title::Returned(arrival))), Some(home_since)) if since >= home_since => {
                Standing::Own(Tenancy { since, arrival: Some(arrival) })
            }
            (_, Some(since)) => Standing::Own(Tenancy { since, arrival: None }),
        }
    }

    /// Notes that a node of the shard has used a key.
    pub fn note_use(&mut self, key: &[u8], now: Duration) {
        if let Some(entry) = self.entries.get_mut(key) {
            entry.used_at = now;
            entry.uses.own = entry.uses.own.saturating_add(1);
        }
    }

    /// Notes that a node of another shard has used a key.
    pub fn note_use_by_other(&mut self, key: &[u8]) {
        if let Some(entry) = self.entries.get_mut(key) {
            entry.uses.others = entry.uses.others.saturating_add(1);
        }
    }

    /// A key's uses since its latest title.
    pub fn uses(&self, key: &[u8]) -> Uses {
        self.entries.get(key).map(|entry| entry.uses).unwrap_or_default()
    }

    /// The guests that nobody has used after `used_by`, among `count` keys from the one at `place` on. It moves `place` past those.
    pub fn idle_guests(&self, place: &mut usize, count: usize, used_by: Duration) -> Vec<Bytes> {
        let first = if *place < self.len() { *place } else { 0 };
        *place = (first + count).min(self.len());
        let is_idle =
            |entry: &Entry| entry.used_at <= used_by && matches!(entry.latest(), Some(Title::Guest(_)));
        let entries = self.entries[first..*place].iter();
        entries.filter(|(_, entry)| is_idle(entry)).map(|(key, _)| key.clone()).collect()
    }

    /// Drops what no read at or after `watermark` needs, from the next `count` keys in turn.
    pub fn prune(&mut self, watermark: Timestamp, count: usize) {
        for _ in 0..count.min(self.len()) {
            let place = self.next_to_prune % self.len();
            self.entries[place].prune(watermark);
            self.next_to_prune = place + 1;
            if self.entries[place].versions.is_empty() {
                self.entries.swap_remove_index(place);
                self.next_to_prune = place;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ARRIVAL: Arrival = Arrival { written: Timestamp(3), bounces: 0 };
    const HOME: Option<Timestamp> = Some(Timestamp::ZERO);

    fn titles(versions: &[(u64, Option<Title>)]) -> Titles {
        let mut titles = Titles::default();
        for &(at, title) in versions {
            titles.record(b"key", Timestamp(at), title, Duration::ZERO);
        }
        titles
    }

    fn arrived(since: u64) -> Standing {
        Standing::Own(Tenancy { since: Timestamp(since), arrival: Some(ARRIVAL) })
    }

    #[test]
    fn titles_that_come_out_of_order_and_twice_give_each_time_its_owner() {
        let away = Some(Title::Away(ShardId(2)));
        let home = titles(&[(20, Some(Title::Returned(ARRIVAL))), (10, away), (10, away)]);
        let standings = [9, 10, 20].map(|at| home.standing(b"key", Timestamp(at), HOME));
        assert_eq!(standings, [Standing::Own(Tenancy::default()), Standing::Away(ShardId(2)), arrived(20)]);
        let host = titles(&[(20, None), (10, Some(Title::Guest(ARRIVAL)))]);
        let standings = [9, 10, 20].map(|at| host.standing(b"key", Timestamp(at), None));
        assert_eq!(standings, [Standing::Stranger, arrived(10), Standing::Stranger]);
        assert_eq!((home.away(), host.guests()), (0, 0));
    }

    #[test]
    fn a_key_that_has_returned_leaves_with_its_range() {
        let home = titles(&[(20, Some(Title::Returned(ARRIVAL)))]);
        assert_eq!(home.standing(b"key", Timestamp(30), None), Standing::Stranger);
        let came_back = Tenancy { since: Timestamp(40), arrival: None };
        assert_eq!(home.standing(b"key", Timestamp(50), Some(Timestamp(40))), Standing::Own(came_back));
    }

    #[test]
    fn a_title_stays_until_the_watermark_has_passed_its_end() {
        let mut host = titles(&[(10, Some(Title::Guest(ARRIVAL))), (20, None)]);
        host.prune(Timestamp(19), 10);
        assert_eq!(host.standing(b"key", Timestamp(19), None), arrived(10));
        host.prune(Timestamp(20), 10);
        assert!(host.is_empty());

        let mut home = titles(&[(10, Some(Title::Away(ShardId(2)))), (20, Some(Title::Returned(ARRIVAL)))]);
        home.prune(Timestamp(21), 10);
        assert_eq!(home.standing(b"key", Timestamp(21), HOME), arrived(20));
        home.prune(Timestamp(20) + Title::RETURNED_FOR, 10);
        assert!(home.is_empty());
    }

    #[test]
    fn a_move_is_no_write() {
        let tenancy = Tenancy { since: Timestamp(10), arrival: Some(ARRIVAL) };
        assert_eq!(tenancy.last_write(Timestamp(10), true), ARRIVAL.written);
        assert_eq!(tenancy.last_write(Timestamp::ZERO, false), ARRIVAL.written);
        assert_eq!(tenancy.last_write(Timestamp(11), true), Timestamp(11));
    }
}
