//! Which rows have been used lately: the reference bits of CLOCK, by the hash of a key.

use std::cell::RefCell;

use bitvec::vec::BitVec;
use semel_txn::KeyHash;

const BITS: usize = 1 << 23;

pub(crate) struct Recency(RefCell<BitVec>);

impl Default for Recency {
    fn default() -> Self {
        Self(BitVec::repeat(false, BITS).into())
    }
}

impl Recency {
    /// Sets a key's bit, and gives what that was.
    pub(crate) fn mark(&self, key: &[u8], is_used: bool) -> bool {
        self.0.borrow_mut().replace(KeyHash::of(key).0 as usize % BITS, is_used)
    }
}
