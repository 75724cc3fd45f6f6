//! An owner's choice of which keys to give away, and to whom.
//!
//! It sees every use of its keys, so it alone arbitrates. A key goes to the shard whose nodes have used it several times
//! with no use from another in between. One that keeps moving on *bounces*, and must stay twice as long each time.

use std::time::Duration;

use hashbrown::HashMap;
use semel_ftl::Timestamp;
use semel_txn::KeyHash;

use super::titles::Tenancy;
use crate::two_phase::ShardId;

/// The uses in a row that win a key.
const STREAK: u8 = 4;
/// A streak is forgotten after one to two of these without a use, or sooner if this many keys have streaks.
const GENERATION: Duration = Duration::from_secs(30);
const GENERATION_KEYS: usize = 400_000;
/// A key that has not bounced stays this long.
const LEAST_STAY: Duration = Duration::from_millis(500);
/// A key has bounced if it moves on within this time after it may.
const BOUNCE: Duration = Duration::from_secs(10);
const MOST_BOUNCES: u8 = 7;

impl Tenancy {
    /// Until when the key stays, whoever uses it.
    pub fn cools_down_until(self) -> Timestamp {
        match self.arrival {
            Some(arrival) => self.since + LEAST_STAY * (1 << arrival.bounces.min(MOST_BOUNCES)),
            None => Timestamp::ZERO,
        }
    }

    /// The key's count of bounces if it moves on at `at`.
    pub fn bounces_at(self, at: Timestamp) -> u8 {
        match self.arrival {
            Some(arrival) if at < self.cools_down_until() + BOUNCE => (arrival.bounces + 1).min(MOST_BOUNCES),
            _ => 0,
        }
    }
}

/// How a transaction touches a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// It reads it.
    Read,
    /// It commits, having read or written it. Straight after a read, that is the same use.
    Commit,
}

#[derive(Debug, Clone, Copy)]
struct Streak {
    user: ShardId,
    length: u8,
    last: Use,
}

/// The keys whose latest uses came from one other shard.
#[derive(Debug, Default)]
pub struct Streaks {
    young: HashMap<KeyHash, Streak>,
    old: HashMap<KeyHash, Streak>,
    young_since: Duration,
}

impl Streaks {
    fn take(&mut self, key: KeyHash) -> Option<Streak> {
        self.young.remove(&key).or_else(|| self.old.remove(&key))
    }

    /// Notes a use by one of the owner's own nodes.
    pub fn end(&mut self, key: KeyHash) {
        self.take(key);
    }

    /// Notes a use by a node of another shard. True if that wins it the key, and then a new streak must begin.
    pub fn extend(&mut self, key: KeyHash, user: ShardId, kind: Use, now: Duration) -> bool {
        if self.young.len() >= GENERATION_KEYS || now - self.young_since >= GENERATION {
            self.old = std::mem::take(&mut self.young);
            if now - self.young_since >= 2 * GENERATION {
                self.old.clear();
            }
            self.young_since = now;
        }
        let length = match self.take(key).filter(|streak| streak.user == user) {
            Some(streak) if (streak.last, kind) == (Use::Read, Use::Commit) => streak.length,
            Some(streak) => streak.length + 1,
            None => 1,
        };
        if length < STREAK {
            self.young.insert(key, Streak { user, length, last: kind });
        }
        length >= STREAK
    }
}

#[cfg(test)]
mod tests {
    use super::super::titles::Arrival;
    use super::*;

    const KEY: KeyHash = KeyHash(1);

    /// The place of the first of some transactions that wins the key. Each reads it and commits.
    fn winner(users: &[u16]) -> Option<usize> {
        let mut streaks = Streaks::default();
        users.iter().position(|&user| {
            [Use::Read, Use::Commit]
                .iter()
                .any(|&kind| streaks.extend(KEY, ShardId(user), kind, Duration::ZERO))
        })
    }

    #[test]
    fn only_an_unbroken_streak_wins_a_key() {
        assert_eq!(winner(&[1, 1, 1, 1]), Some(3));
        assert_eq!(winner(&[1, 1, 1, 2, 1, 1, 1, 2, 2, 2]), None);
        assert_eq!(winner(&[1, 1, 2, 2, 2, 2]), Some(5));
    }

    #[test]
    fn uses_far_apart_make_no_streak() {
        let mut streaks = Streaks::default();
        assert!(!(1..10).any(|turn| streaks.extend(KEY, ShardId(1), Use::Read, 2 * GENERATION * turn)));
    }

    #[test]
    fn a_key_that_bounces_stays_twice_as_long_each_time_and_one_that_settles_is_forgiven() {
        let mut tenancy = Tenancy::default();
        let mut stays = Vec::new();
        for _ in 0..10 {
            let since = tenancy.cools_down_until();
            let arrival = Arrival { bounces: tenancy.bounces_at(since), ..Arrival::default() };
            tenancy = Tenancy { since, arrival: Some(arrival) };
            stays.push((tenancy.cools_down_until().0 - since.0) / 500_000_000);
        }
        assert_eq!(stays, [1, 2, 4, 8, 16, 32, 64, 128, 128, 128]);
        assert_eq!(tenancy.bounces_at(tenancy.cools_down_until() + BOUNCE), 0);
    }
}
