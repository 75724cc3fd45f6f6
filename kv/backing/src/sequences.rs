//! Noticing that a table's new rows are numbered in turn, so that the next ones can be looked up before they are made.
//!
//! A write must know whether its row exists. Without this, each new row would wait for the database to say that it does not.

use std::ops::RangeInclusive;
use std::time::Duration;

use semel_ftl::Timestamp;

/// How long the cache believes that a row which nobody has asked for is absent. A sequence starts anew as often, so a slow
/// one is never read ahead.
pub(crate) const READ_AHEAD_LIFE: Duration = Duration::from_secs(1);
/// The rows that make a sequence.
const LEAST_ROWS: i64 = 16;
/// The most rows that are read ahead, and by how much concurrent clients may pass each other.
const WINDOW: i64 = 256;

/// The latest new rows of one table.
#[derive(Debug, Default)]
pub(crate) struct Sequence {
    began: Timestamp,
    count: i64,
    first: i64,
    highest: i64,
    read_until: i64,
}

impl Sequence {
    /// Notes a new row, and gives the numbers to look up now.
    pub(crate) fn extend(&mut self, number: i64, now: Timestamp) -> Option<RangeInclusive<i64>> {
        let is_near = number.abs_diff(self.highest) <= WINDOW as u64;
        if !is_near || now >= self.began + READ_AHEAD_LIFE {
            *self = Self { began: now, count: 0, first: number, highest: number, read_until: number };
        }
        self.count += 1;
        self.highest = self.highest.max(number);
        self.read_until = self.read_until.max(number);
        let is_dense = self.highest - self.first <= 2 * self.count;
        let window = self.count.min(WINDOW);
        if self.count < LEAST_ROWS || !is_dense || self.read_until - self.highest > window / 2 {
            return None;
        }
        let first = self.read_until.checked_add(1)?;
        self.read_until = self.highest.saturating_add(window);
        Some(first..=self.read_until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The numbers that are looked up while rows are made at these intervals.
    fn read_ahead(numbers: impl Iterator<Item = i64>, interval: Duration) -> Vec<i64> {
        let mut sequence = Sequence::default();
        let times = (0..).map(|turn| Timestamp::ZERO + READ_AHEAD_LIFE + interval * turn);
        numbers.zip(times).filter_map(|(number, now)| sequence.extend(number, now)).flatten().collect()
    }

    #[test]
    fn each_row_of_a_fast_sequence_is_looked_up_once_and_none_far_ahead() {
        let read = read_ahead(1..=5000, Duration::from_micros(100));
        let last = *read.last().expect("some are read");
        assert_eq!(read, Vec::from_iter(17..=last));
        assert!((5100..=5256).contains(&last), "{last}");
    }

    #[test]
    fn slow_sparse_and_scattered_rows_are_not_read_ahead() {
        assert_eq!(read_ahead(1..=5000, Duration::from_millis(100)), [0; 0]);
        assert_eq!(read_ahead((1..=5000).step_by(10), Duration::ZERO), [0; 0]);
        assert_eq!(read_ahead([i64::MIN, i64::MAX].into_iter().cycle().take(100), Duration::ZERO), [0; 0]);
    }

    #[test]
    fn a_sequence_ends_at_the_last_number() {
        let read = read_ahead(i64::MAX - 20..=i64::MAX, Duration::ZERO);
        assert_eq!(read, Vec::from_iter(i64::MAX - 4..=i64::MAX));
    }
}
