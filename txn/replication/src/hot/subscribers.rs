//! What a primary knows of the caches that have its keys.
//!
//! A cache is told of a key's writes until it has confirmed the eviction, or its lease is over. It is then forgotten
//! whole, and its next lease says so.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::Timestamp;

use super::galene::{Renewal, Renewed, Stamp, Subscriber};
use crate::horizons::Horizons;
use crate::two_phase::Epoch;

/// A lease is honoured for this much longer, since clocks may run at slightly different rates.
const DRIFT: Duration = Duration::from_millis(10);

#[derive(Debug)]
struct Subscription {
    since: Stamp,
    last_renewal: u64,
    lease_end: Duration,
    /// The invalidations that it is late to acknowledge. Its lease is not extended while there are any.
    overdue: usize,
}

/// The subscribers of one primary.
#[derive(Debug)]
pub struct Subscribers {
    last_stamp: Stamp,
    subscriptions: BTreeMap<Subscriber, Subscription>,
    holders: BTreeMap<Bytes, BTreeSet<Subscriber>>,
    horizons: Horizons,
}

impl Subscribers {
    /// None yet, for the primary of `epoch`.
    pub fn new(epoch: Epoch) -> Self {
        Self {
            last_stamp: Stamp(epoch, 0),
            subscriptions: BTreeMap::new(),
            holders: BTreeMap::new(),
            horizons: Horizons::default(),
        }
    }

    /// A stamp that is later than all before.
    pub fn next_stamp(&mut self) -> Stamp {
        self.last_stamp.1 += 1;
        self.last_stamp
    }

    /// Grants a `lease` from `now`, with no fills yet. `None` if the renewal has been overtaken, or its sender owes an
    /// acknowledgement.
    pub fn renew(
        &mut self,
        renewal: &Renewal,
        now: Duration,
        lease: Duration,
        horizon: Timestamp,
    ) -> Option<Renewed> {
        let subscriber = renewal.subscriber;
        let end = now + lease + DRIFT;
        let fresh = Subscription { since: self.next_stamp(), last_renewal: 0, lease_end: end, overdue: 0 };
        let subscription = self.subscriptions.entry(subscriber).or_insert(fresh);
        if renewal.number < subscription.last_renewal || subscription.overdue > 0 {
            return None;
        }
        subscription.last_renewal = renewal.number;
        subscription.lease_end = subscription.lease_end.max(end);
        let since = subscription.since;
        for key in &renewal.evicted {
            self.evict(key, subscriber);
        }
        for key in &renewal.wanted {
            self.holders.entry(key.clone()).or_default().insert(subscriber);
        }
        Some(Renewed { since, lease, horizon: self.horizons.promise(horizon, end), fills: Vec::new() })
    }

    fn evict(&mut self, key: &[u8], subscriber: Subscriber) {
        let Some(holders) = self.holders.get_mut(key) else { return };
        holders.remove(&subscriber);
        if holders.is_empty() {
            self.holders.remove(key);
        }
    }

    /// Whether a read at `at` could find no key expired that a cache still shows.
    pub fn allow_read(&self, at: Timestamp, now: Duration) -> bool {
        self.horizons.allow_read(at, now)
    }

    /// Forgets the subscribers whose leases are over.
    pub fn expire(&mut self, now: Duration) {
        self.horizons.expire(now);
        let before = self.subscriptions.len();
        self.subscriptions.retain(|_, subscription| now < subscription.lease_end);
        if self.subscriptions.len() < before {
            self.holders.retain(|_, holders| {
                holders.retain(|holder| self.subscriptions.contains_key(holder));
                !holders.is_empty()
            });
        }
    }

    /// The keys that any cache may have.
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.holders.keys()
    }

    /// Those who may have a copy of `key`.
    pub fn holders(&self, key: &[u8]) -> impl Iterator<Item = Subscriber> {
        self.holders.get(key).into_iter().flatten().copied()
    }

    /// When the lease ends under which a subscriber could read what was invalidated at `stamp`. `None` once it has.
    pub fn lease_end(&self, subscriber: Subscriber, stamp: Stamp) -> Option<Duration> {
        let subscription = self.subscriptions.get(&subscriber)?;
        (subscription.since < stamp).then_some(subscription.lease_end)
    }

    /// Notes that the invalidation at `stamp` has become overdue, or has been acknowledged after that.
    pub fn set_overdue(&mut self, subscriber: Subscriber, stamp: Stamp, is_overdue: bool) {
        match self.subscriptions.get_mut(&subscriber).filter(|subscription| subscription.since < stamp) {
            Some(subscription) if is_overdue => subscription.overdue += 1,
            Some(subscription) => subscription.overdue -= 1,
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEASE: Duration = Duration::from_secs(1);

    fn renewal(number: u64, evicted: &[&'static str], wanted: &[&'static str]) -> Renewal {
        let keys = |keys: &[&'static str]| keys.iter().copied().map(Bytes::from).collect();
        let subscriber = Subscriber { address: ([127, 0, 0, 1], 1).into(), cache: 1, session: 1 };
        Renewal { subscriber, number, evicted: keys(evicted), wanted: keys(wanted) }
    }

    #[test]
    fn an_eviction_that_was_overtaken_stops_no_invalidation() {
        let mut subscribers = Subscribers::new(Epoch(1));
        for (renewal, holders) in
            [(renewal(2, &[], &["key"]), 1), (renewal(1, &["key"], &[]), 1), (renewal(3, &["key"], &[]), 0)]
        {
            subscribers.renew(&renewal, Duration::ZERO, LEASE, Timestamp::ZERO);
            assert_eq!(subscribers.holders(b"key").count(), holders);
        }
    }

    #[test]
    fn a_subscriber_that_owes_an_acknowledgement_loses_its_lease_and_is_told_so() {
        let mut subscribers = Subscribers::new(Epoch(1));
        let first = renewal(1, &[], &["key"]);
        let since = subscribers.renew(&first, Duration::ZERO, LEASE, Timestamp(10)).unwrap().since;
        let stamp = subscribers.next_stamp();
        subscribers.set_overdue(first.subscriber, stamp, true);
        assert!(subscribers.renew(&renewal(2, &[], &[]), LEASE / 2, LEASE, Timestamp(20)).is_none());
        assert!(!subscribers.allow_read(Timestamp(11), LEASE));
        assert!(subscribers.allow_read(Timestamp(11), 2 * LEASE));

        subscribers.expire(2 * LEASE);
        let renewed = subscribers.renew(&renewal(3, &[], &[]), 2 * LEASE, LEASE, Timestamp(30)).unwrap();
        assert_ne!(renewed.since, since);
        assert_eq!(subscribers.lease_end(first.subscriber, stamp), None);
        assert_eq!(subscribers.keys().count(), 0);
    }
}
