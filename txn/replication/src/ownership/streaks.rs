//! An owner's choice of which keys to give away, and to whom.
//!
//! It sees every use of its keys, so it alone arbitrates. A key goes to the shard whose nodes have used it several times
//! with no use from another in between. How many is learnt from a sample of the keys, which always need a full streak: where
//! shorter streaks of those mostly go on to win, the other keys need not wait.

use std::time::Duration;

use hashbrown::HashMap;
use semel_txn::KeyHash;

use crate::two_phase::ShardId;

/// The uses in a row that always win a key.
const FULL_STREAK: u8 = 4;
/// Fewer than this never do, so that a stray request cannot take a key from its main user.
const LEAST_STREAK: u8 = 2;
/// One key in so many is in the sample.
const SAMPLING: u64 = 8;
/// The odds of a streak are trusted once this many have ended, and older ones fade when there are that many.
const LEAST_ENDINGS: u8 = 8;
const MOST_ENDINGS: u8 = 64;
/// A streak is forgotten after one to two of these without a use, or sooner if this many keys have streaks.
const GENERATION: Duration = Duration::from_secs(30);
const GENERATION_KEYS: usize = 400_000;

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

/// How the sample's latest streaks of at least some length ended.
#[derive(Debug, Clone, Copy, Default)]
struct Odds {
    won: u8,
    broken: u8,
}

impl Odds {
    fn count(&mut self, has_won: bool) {
        if self.won + self.broken == MOST_ENDINGS {
            self.won /= 2;
            self.broken /= 2;
        }
        if has_won {
            self.won += 1;
        } else {
            self.broken += 1;
        }
    }

    /// Whether three in four have won.
    fn are_good(self) -> bool {
        self.won + self.broken >= LEAST_ENDINGS && self.won >= 3 * self.broken
    }
}

/// The bits at either end of a hash may choose the key's home.
fn is_sampled(key: KeyHash) -> bool {
    (key.0 >> 32).is_multiple_of(SAMPLING)
}

/// The keys whose latest uses came from one other shard.
#[derive(Debug, Default)]
pub struct Streaks {
    young: HashMap<KeyHash, Streak>,
    old: HashMap<KeyHash, Streak>,
    young_since: Duration,
    /// For each length short of a full streak, from 1.
    odds: [Odds; FULL_STREAK as usize - 1],
}

impl Streaks {
    fn take(&mut self, key: KeyHash) -> Option<Streak> {
        self.young.remove(&key).or_else(|| self.old.remove(&key))
    }

    fn age(&mut self, now: Duration) {
        let age = now - self.young_since;
        if self.young.len() < GENERATION_KEYS && age < GENERATION {
            return;
        }
        self.old = std::mem::take(&mut self.young);
        if age >= 2 * GENERATION {
            self.old.clear();
        }
        self.young_since = now;
    }

    fn note_ending(&mut self, key: KeyHash, length: u8) {
        if !is_sampled(key) {
            return;
        }
        for odds in self.odds.iter_mut().take(length.into()) {
            odds.count(length == FULL_STREAK);
        }
    }

    fn winning_length(&self, key: KeyHash) -> u8 {
        let is_enough = |&length: &u8| !is_sampled(key) && self.odds[usize::from(length) - 1].are_good();
        (LEAST_STREAK..FULL_STREAK).find(is_enough).unwrap_or(FULL_STREAK)
    }

    /// Notes a use by one of the owner's own nodes.
    pub fn end(&mut self, key: KeyHash) {
        if let Some(streak) = self.take(key) {
            self.note_ending(key, streak.length);
        }
    }

    /// Notes a use by a node of another shard. True if that wins it the key, and then a new streak must begin.
    pub fn extend(&mut self, key: KeyHash, user: ShardId, kind: Use, now: Duration) -> bool {
        self.age(now);
        let length = match self.take(key) {
            Some(streak) if streak.user != user => {
                self.note_ending(key, streak.length);
                1
            }
            Some(streak) if (streak.last, kind) == (Use::Read, Use::Commit) => streak.length,
            Some(streak) => streak.length + 1,
            None => 1,
        };
        if length >= self.winning_length(key) {
            self.note_ending(key, length);
            return true;
        }
        self.young.insert(key, Streak { user, length, last: kind });
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: KeyHash = KeyHash(1 << 32);
    const SAMPLED: KeyHash = KeyHash(SAMPLING << 32);

    /// The place of the first of some transactions that wins a key. Each reads it and commits, and the owner has the last use.
    fn winner(streaks: &mut Streaks, key: KeyHash, users: &[u16]) -> Option<usize> {
        let place = users.iter().position(|&user| {
            let wins = |&kind| streaks.extend(key, ShardId(user), kind, Duration::ZERO);
            [Use::Read, Use::Commit].iter().any(wins)
        });
        streaks.end(key);
        place
    }

    #[test]
    fn only_an_unbroken_streak_wins_a_key() {
        let streaks = &mut Streaks::default();
        assert_eq!(winner(streaks, KEY, &[1, 1, 1, 1]), Some(3));
        assert_eq!(winner(streaks, KEY, &[1, 1, 1, 2, 1, 1, 1, 2, 2, 2]), None);
        assert_eq!(winner(streaks, KEY, &[1, 1, 2, 2, 2, 2]), Some(5));
    }

    #[test]
    fn a_short_streak_wins_only_while_those_of_the_sample_go_on_to_win() {
        let streaks = &mut Streaks::default();
        let mut needed_after = |users: &[u16]| {
            for _ in 0..200 {
                winner(streaks, SAMPLED, users);
            }
            assert_eq!(winner(streaks, SAMPLED, &[1; 4]), Some(3));
            winner(streaks, KEY, &[1; 4]).map(|place| place + 1)
        };
        assert_eq!(needed_after(&[1, 1, 1, 1]), Some(2));
        assert_eq!(needed_after(&[2, 2, 1, 1, 1, 1]), Some(3));
        assert_eq!(needed_after(&[1, 1, 1]), Some(4));
    }

    #[test]
    fn uses_far_apart_make_no_streak() {
        let mut streaks = Streaks::default();
        assert!(!(1..10).any(|turn| streaks.extend(KEY, ShardId(1), Use::Read, 2 * GENERATION * turn)));
    }
}
