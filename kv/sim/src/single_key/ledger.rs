//! The values of a run, and the check on each one that is read.
//!
//! A value names its key and its put. A get may not return a put that had ended before another began, if that other
//! one had been acknowledged or read by the time that the get began.

use bytes::Bytes;

const HEADER_BYTES: usize = 16;
const FILLER: u8 = b'v';

/// A put's place in the order in which all puts began.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Serial(usize);

struct Put {
    key: u64,
    /// The first put to begin after this one's acknowledgement. One that has none may take effect at any time.
    ended_before: Option<Serial>,
}

pub(super) struct Ledger {
    value_bytes: usize,
    puts: Vec<Put>,
    /// For each key, the last put to begin of those that are known to have taken effect.
    floors: Vec<Serial>,
}

impl Ledger {
    pub(super) fn new(keys: u64, value_bytes: usize) -> Self {
        let floors = vec![Serial::default(); keys as usize];
        Self { value_bytes: value_bytes.max(HEADER_BYTES), puts: Vec::new(), floors }
    }

    fn value(&self, key: u64, serial: Serial) -> Vec<u8> {
        let mut value = vec![FILLER; self.value_bytes];
        value[..8].copy_from_slice(&(serial.0 as u64).to_le_bytes());
        value[8..HEADER_BYTES].copy_from_slice(&key.to_le_bytes());
        value
    }

    /// Notes that a put begins, and gives its value.
    pub(super) fn begin_put(&mut self, key: u64) -> (Serial, Bytes) {
        let serial = Serial(self.puts.len());
        self.puts.push(Put { key, ended_before: None });
        (serial, self.value(key, serial).into())
    }

    pub(super) fn acknowledge(&mut self, serial: Serial) {
        self.puts[serial.0].ended_before = Some(Serial(self.puts.len()));
        self.raise_floor(serial);
    }

    fn raise_floor(&mut self, serial: Serial) {
        let floor = &mut self.floors[self.puts[serial.0].key as usize];
        *floor = serial.max(*floor);
    }

    /// What a get that begins now passes to [`Self::admits`].
    pub(super) fn floor(&self, key: u64) -> Serial {
        self.floors[key as usize]
    }

    /// Whether a get of `key` that began at `floor` may return `value`.
    pub(super) fn admits(&mut self, key: u64, floor: Serial, value: &[u8]) -> bool {
        let Some(&number) = value.first_chunk() else { return false };
        let serial = Serial(u64::from_le_bytes(number) as usize);
        let Some(put) = self.puts.get(serial.0) else { return false };
        let is_intact = put.key == key && value == self.value(key, serial);
        let is_stale = put.ended_before.is_some_and(|next| next <= floor);
        if !is_intact || is_stale {
            return false;
        }
        self.raise_floor(serial);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_value_is_refused_once_its_successor_has_been_read() {
        let mut ledger = Ledger::new(1, 32);
        let (first, old) = ledger.begin_put(0);
        ledger.acknowledge(first);
        let (_, new) = ledger.begin_put(0);
        let early = ledger.floor(0);
        assert!(ledger.admits(0, early, &new));
        assert!(ledger.admits(0, early, &old));
        assert!(!ledger.admits(0, ledger.floor(0), &old));
    }

    #[test]
    fn either_of_two_concurrent_puts_may_win() {
        let mut ledger = Ledger::new(1, 32);
        let (first, value) = ledger.begin_put(0);
        let (second, _) = ledger.begin_put(0);
        ledger.acknowledge(first);
        ledger.acknowledge(second);
        assert!(ledger.admits(0, ledger.floor(0), &value));
    }

    #[test]
    fn value_that_is_cut_short_or_of_another_key_is_refused() {
        let mut ledger = Ledger::new(2, 32);
        let (_, value) = ledger.begin_put(0);
        assert!(!ledger.admits(0, ledger.floor(0), &value[..31]));
        assert!(!ledger.admits(1, ledger.floor(1), &value));
    }
}
