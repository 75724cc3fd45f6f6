//! The *commit mark*, which is Zeus's R-VAL for all records at once: every transaction up to it is decided and on every
//! backup, and no other will be that early.
//!
//! The mark trails the clock by a *grace*, which is how long a transaction may take to arrive. A short one lets backups
//! read a written key again soon. So it starts short, grows when a transaction comes too late, and then shrinks slowly.

use std::time::Duration;

use semel_ftl::Timestamp;

const LEAST_GRACE: Duration = Duration::from_millis(10);
/// The grace halves in this time.
const HALF_LIFE: Duration = Duration::from_secs(2);

/// A primary's choice of marks. Times of the type `Duration` are those of a monotonic clock.
#[derive(Debug, Default)]
pub struct CommitMark {
    highest: Timestamp,
    /// The grace, when it last grew.
    grace: Duration,
    grown_at: Duration,
}

impl CommitMark {
    fn grace(&self, now: Duration) -> Duration {
        let halvings = (now - self.grown_at).div_duration_f64(HALF_LIFE);
        self.grace.mul_f64(0.5f64.powf(halvings)).max(LEAST_GRACE)
    }

    /// The latest mark that leaves transactions their grace.
    pub fn limit(&self, wall: Timestamp, now: Duration) -> Timestamp {
        wall - self.grace(now)
    }

    /// Notes a mark that has been given out.
    pub fn note_given(&mut self, mark: Timestamp) {
        self.highest = self.highest.max(mark);
    }

    /// Notes a transaction at `at` that was refused as too early. If a mark did that, the grace grows, up to `most`.
    pub fn note_refusal(&mut self, at: Timestamp, wall: Timestamp, now: Duration, most: Duration) {
        if at <= self.highest {
            let lateness = Duration::from_nanos(wall.0.saturating_sub(at.0));
            self.grace = self.grace(now).max(2 * lateness).min(most);
            self.grown_at = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_that_a_mark_refused_gets_through_the_next_time() {
        let wall = Timestamp(100_000_000_000);
        let slow = wall - Duration::from_millis(200);
        let mut mark = CommitMark::default();
        mark.note_given(mark.limit(wall, Duration::ZERO));
        assert!(mark.limit(wall, Duration::ZERO) > slow);
        mark.note_refusal(slow, wall, Duration::ZERO, Duration::from_secs(1));
        assert!(mark.limit(wall, Duration::from_secs(1)) < slow);
        assert_eq!(mark.limit(wall, Duration::from_secs(60)), wall - LEAST_GRACE);
    }
}
