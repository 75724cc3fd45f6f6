//! A cache's copies of one shard's keys.
//!
//! A copy is valid only while the primary knows of it, and is read only under the lease. Renewals take turns: the
//! answer to one is given to [`Copies::renew`] before the next is made and before the keys change, or never.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::Timestamp;

use super::galene::{Cached, Renewal, Renewed, Stamp, Subscriber, Update};
use super::popularity::HotKey;

/// The most keys that one renewal asks for.
const FILLS: usize = 128;
/// A copy whose UPD has not come is asked for again with one renewal in so many.
const REFILL_PERIOD: u64 = 4;

#[derive(Debug, Default)]
struct Entry {
    room_bytes: usize,
    /// That of the latest update.
    stamp: Stamp,
    /// Whether the primary has said that it will invalidate this copy.
    is_known: bool,
    /// The number of the renewal that last brought an answer for it.
    asked_in: u64,
    /// `None` while it is invalid.
    cached: Option<Cached>,
}

impl Entry {
    fn take(&mut self, stamp: Stamp, cached: Option<Cached>) {
        if stamp <= self.stamp {
            return;
        }
        self.stamp = stamp;
        self.cached = cached.filter(|cached| self.is_known && self.has_room_for(cached));
        if let Some(Cached { value: Some(value), .. }) = &mut self.cached {
            // It may be a slice of a large message, which must not be kept alive.
            *value = Bytes::copy_from_slice(value);
        }
    }

    fn has_room_for(&self, cached: &Cached) -> bool {
        cached.value.as_ref().map_or(0, Bytes::len) <= self.room_bytes
    }
}

/// The copies, and the lease on them.
#[derive(Debug)]
pub struct Copies {
    subscriber: Subscriber,
    entries: BTreeMap<Bytes, Entry>,
    /// The evictions that the primary has not confirmed.
    evicted: BTreeSet<Bytes>,
    renewals: u64,
    since: Stamp,
    lease_end: Duration,
    horizon: Timestamp,
}

impl Copies {
    /// No keys and no lease. `subscriber` must not have been used before.
    pub fn new(subscriber: Subscriber) -> Self {
        Self {
            subscriber,
            entries: BTreeMap::new(),
            evicted: BTreeSet::new(),
            renewals: 0,
            since: Stamp::default(),
            lease_end: Duration::ZERO,
            horizon: Timestamp::ZERO,
        }
    }

    /// What a key holds `now`, if that is known.
    pub fn get(&self, key: &[u8], now: Duration) -> Option<&Cached> {
        let cached = self.entries.get(key)?.cached.as_ref()?;
        let may_have_expired = cached.expires.is_some_and(|expires| expires <= self.horizon);
        (now < self.lease_end && !may_have_expired).then_some(cached)
    }

    /// How many copies are valid.
    pub fn valid_count(&self) -> usize {
        self.entries.values().filter(|entry| entry.cached.is_some()).count()
    }

    /// Takes an INV or an UPD.
    pub fn update(&mut self, update: Update) {
        if let Some(entry) = self.entries.get_mut(&update.key) {
            entry.take(update.stamp, update.cached);
        }
    }

    /// Makes these the keys, and evicts all others.
    pub fn set_keys(&mut self, keys: Vec<HotKey>) {
        let mut former = std::mem::take(&mut self.entries);
        for HotKey { key, room_bytes } in keys {
            let mut entry = former.remove(&key).unwrap_or_default();
            entry.room_bytes = room_bytes;
            entry.cached = entry.cached.take().filter(|cached| entry.has_room_for(cached));
            self.entries.insert(key, entry);
        }
        self.evicted.extend(former.into_keys());
    }

    /// Whether it has keys that the primary does not know of yet.
    pub fn has_new_keys(&self) -> bool {
        self.entries.values().any(|entry| !entry.is_known)
    }

    /// The next renewal.
    pub fn renewal(&mut self) -> Renewal {
        self.renewals += 1;
        let is_due =
            |entry: &Entry| entry.cached.is_none() && entry.asked_in + REFILL_PERIOD <= self.renewals;
        let new = self.entries.iter().filter(|(_, entry)| !entry.is_known);
        let invalid = self.entries.iter().filter(|(_, entry)| entry.is_known && is_due(entry));
        Renewal {
            subscriber: self.subscriber,
            number: self.renewals,
            evicted: self.evicted.iter().cloned().collect(),
            wanted: new.chain(invalid).take(FILLS).map(|(key, _)| key.clone()).collect(),
        }
    }

    /// Takes the answer to the last renewal, which left at `sent_at`.
    pub fn renew(&mut self, renewed: Renewed, sent_at: Duration) {
        if renewed.since != self.since {
            for entry in self.entries.values_mut() {
                entry.is_known = false;
                entry.cached = None;
            }
        }
        self.since = renewed.since;
        self.lease_end = sent_at + renewed.lease;
        self.horizon = renewed.horizon;
        self.evicted.clear();
        for fill in renewed.fills {
            if let Some(entry) = self.entries.get_mut(&fill.key) {
                entry.is_known = true;
                entry.asked_in = self.renewals;
                entry.take(fill.stamp, fill.cached);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::two_phase::Epoch;

    const LEASE: Duration = Duration::from_secs(1);

    fn update(count: u64, value: Option<&'static str>) -> Update {
        let cached = value.map(|value| Cached { value: Some(value.into()), ..Cached::default() });
        Update { key: "key".into(), stamp: Stamp(Epoch(1), count), cached }
    }

    fn renew(copies: &mut Copies, since: u64, fills: Vec<Update>) {
        let renewed = Renewed { since: Stamp(Epoch(1), since), lease: LEASE, horizon: Timestamp(100), fills };
        copies.renew(renewed, Duration::ZERO);
    }

    fn hot_set() -> Vec<HotKey> {
        vec![HotKey { key: "key".into(), room_bytes: 5 }]
    }

    fn copies() -> Copies {
        let mut copies =
            Copies::new(Subscriber { address: ([127, 0, 0, 1], 1).into(), cache: 1, session: 1 });
        copies.set_keys(hot_set());
        copies
    }

    fn value(copies: &Copies) -> Option<Bytes> {
        copies.get(b"key", Duration::ZERO)?.value.clone()
    }

    #[test]
    fn a_fill_that_crosses_an_invalidation_is_dropped_and_a_late_invalidation_is_ignored() {
        let mut copies = copies();
        copies.update(update(3, None));
        renew(&mut copies, 1, vec![update(2, Some("old"))]);
        assert_eq!(value(&copies), None);
        copies.update(update(4, Some("new")));
        copies.update(update(3, None));
        assert_eq!(value(&copies).unwrap(), "new");
    }

    #[test]
    fn a_copy_is_not_read_past_its_lease_near_its_expiry_or_beyond_its_room() {
        let mut copies = copies();
        renew(&mut copies, 1, vec![update(2, Some("value"))]);
        assert!(value(&copies).is_some() && copies.get(b"key", LEASE).is_none());
        for (count, expires, is_read) in [(3, 101, true), (4, 100, false)] {
            let mut brief = update(count, Some("brief"));
            brief.cached.as_mut().unwrap().expires = Some(Timestamp(expires));
            copies.update(brief);
            assert_eq!(value(&copies).is_some(), is_read);
        }
        copies.update(update(5, Some("too long")));
        assert_eq!(value(&copies), None);
    }

    #[test]
    fn a_copy_that_the_primary_may_not_know_of_takes_no_value() {
        let mut copies = copies();
        renew(&mut copies, 1, vec![update(2, Some("old"))]);
        copies.set_keys(Vec::new());
        assert_eq!(copies.renewal().evicted, ["key"]);
        copies.set_keys(hot_set());
        copies.update(update(3, Some("late")));
        assert_eq!(value(&copies), None);

        renew(&mut copies, 1, vec![update(4, Some("new"))]);
        renew(&mut copies, 5, Vec::new());
        assert_eq!(value(&copies), None);
        assert_eq!(copies.renewal().wanted, ["key"]);
    }
}
