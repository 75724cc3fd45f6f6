//! The writes that read nothing, on their way to the validator.
//!
//! Entering one in the validator's table costs a miss of the processor's cache, which is wasted unless a transaction is
//! validated soon. So they wait here, and the validator hears of them all before it is asked anything.

use semel_ftl::Timestamp;
use semel_txn::{KeyHash, Validator};

/// Past this many, the validator learns only the time of the older half, and has reads from before that looked up again.
const MOST: usize = 32_768;

pub(crate) struct LazyValidator {
    validator: Validator,
    /// In the order of their times.
    blind_writes: Vec<(KeyHash, Timestamp)>,
}

impl LazyValidator {
    pub(crate) fn new(floor: Timestamp) -> Self {
        Self { validator: Validator::new(floor), blind_writes: Vec::new() }
    }

    pub(crate) fn note_blind_write(&mut self, key: KeyHash, at: Timestamp) {
        if self.blind_writes.len() == MOST
            && let Some((_, latest)) = self.blind_writes.drain(..MOST / 2).next_back()
        {
            self.validator.note_unknown_writes(latest);
        }
        self.blind_writes.push((key, at));
    }

    /// The validator, which now knows of every write.
    pub(crate) fn current(&mut self) -> &mut Validator {
        for (key, at) in self.blind_writes.drain(..) {
            self.validator.note_write(key, at);
        }
        &mut self.validator
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_write_is_hidden_from_the_validator_however_many_follow_it() {
        for count in [1, MOST, MOST + 1, 3 * MOST] {
            let mut lazy = LazyValidator::new(Timestamp::ZERO);
            for number in 1..=count as u64 {
                lazy.note_blind_write(KeyHash(number), Timestamp(number));
            }
            for number in 1..=count as u64 {
                assert!(lazy.current().latest_write(KeyHash(number)) >= Timestamp(number));
            }
        }
    }
}
