//! How long a key stays where it has arrived.
//!
//! A key *bounces* if it moves on soon, and its owner's nodes were not its main users meanwhile. Then it must stay twice as long
//! at the next. One that follows its user from node to node does not bounce, however often it moves.

use std::time::Duration;

use semel_ftl::Timestamp;

use super::titles::{Tenancy, Uses};

/// A key that has not bounced stays this long.
const LEAST_STAY: Duration = Duration::from_millis(16);
/// A key can bounce until this long after it may move on.
const BOUNCE: Duration = Duration::from_secs(10);
const MOST_BOUNCES: u8 = 12;
/// A stay has paid if the owner's nodes made this many uses for each of the others'.
const PAYING_RATIO: u32 = 4;

impl Tenancy {
    /// Until when the key stays, whoever uses it.
    pub fn cools_down_until(self) -> Timestamp {
        match self.arrival {
            Some(arrival) => self.since + LEAST_STAY * (1 << arrival.bounces.min(MOST_BOUNCES)),
            None => Timestamp::ZERO,
        }
    }

    /// The key's count of bounces if it moves on at `at`, after these uses.
    pub fn bounces_at(self, at: Timestamp, uses: Uses) -> u8 {
        let Some(arrival) = self.arrival else { return 0 };
        let has_paid = uses.own / PAYING_RATIO >= uses.others.max(1);
        let has_settled = at >= self.cools_down_until() + BOUNCE;
        if has_paid || has_settled { 0 } else { arrival.bounces.saturating_add(1).min(MOST_BOUNCES) }
    }
}

#[cfg(test)]
mod tests {
    use super::super::titles::Arrival;
    use super::*;

    const SHARED: Uses = Uses { own: 300, others: 100 };

    fn move_on(tenancy: Tenancy, uses: Uses) -> Tenancy {
        let since = tenancy.cools_down_until();
        let arrival = Arrival { bounces: tenancy.bounces_at(since, uses), ..Arrival::default() };
        Tenancy { since, arrival: Some(arrival) }
    }

    fn stay_ms(tenancy: Tenancy) -> u64 {
        (tenancy.cools_down_until().0 - tenancy.since.0) / 1_000_000
    }

    #[test]
    fn a_key_that_bounces_stays_twice_as_long_each_time_and_one_that_settles_is_forgiven() {
        let mut tenancy = Tenancy::default();
        for bounces in 0..15 {
            tenancy = move_on(tenancy, SHARED);
            assert_eq!(stay_ms(tenancy), (16 << bounces).min(65_536));
        }
        assert_eq!(tenancy.bounces_at(tenancy.cools_down_until() + BOUNCE, SHARED), 0);
    }

    #[test]
    fn a_key_that_follows_its_user_does_not_bounce() {
        let mut tenancy = Tenancy::default();
        for _ in 0..5 {
            tenancy = move_on(tenancy, Uses { own: 16, others: 4 });
            assert_eq!(stay_ms(tenancy), 16);
        }
        assert_eq!(stay_ms(move_on(tenancy, Uses::default())), 32);
    }
}
