//! Optimistic validation: the thesis's algorithm 1, with two corrections.
//!
//! A transaction takes effect at its timestamp. It passes if nothing that it read has been written since, and
//! nobody has read or written, at or after that time, what it writes.
//!
//! - Passing counts as a read of each key at the commit timestamp. Without that, a write with an earlier
//!   timestamp could still slip in between the read and the commit.
//! - Stamps are kept for every key touched, present or not, in a bounded table. A floor stands for the keys
//!   that have been dropped from it.

use hashbrown::HashMap;
use semel_ftl::{Timestamp, Write};

use crate::holders::Holders;
use crate::{KeyHash, Proposal};

/// Keys in each of the table's two generations.
const GENERATION_KEYS: usize = 28_000;

#[derive(Debug, Clone, Copy, Default)]
struct Stamps {
    latest_read: Timestamp,
    latest_committed: Timestamp,
}

impl Stamps {
    fn max(self, other: Self) -> Self {
        Self {
            latest_read: self.latest_read.max(other.latest_read),
            latest_committed: self.latest_committed.max(other.latest_committed),
        }
    }
}

/// The stamps of touches since the generation began, and the highest of them.
#[derive(Debug, Default)]
struct Generation {
    keys: HashMap<KeyHash, Stamps>,
    highest: Stamps,
}

/// Why a transaction cannot commit at its timestamp.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Refusal {
    /// These reads, by index, are out of date. None are listed if a scan is.
    Stale(Vec<usize>),
    /// A prepared transaction writes one of its keys.
    Blocked,
    /// It would pass only at a timestamp after this one.
    TooEarly(Timestamp),
    /// The table has forgotten whether these reads are out of date. Read them again, and if they are not,
    /// raise their freshness and ask again.
    Unsure(Vec<usize>),
}

/// Validates the transactions of one shard.
#[derive(Debug)]
pub struct Validator {
    young: Generation,
    old: Generation,
    floor: Stamps,
    /// No write may land at or before this, though nothing has been read there.
    barred_until: Timestamp,
    capacity: usize,
    /// The undecided transactions. A key has several only after a failover, when the earlier one's decision was lost.
    prepared: Holders,
    /// The transactions that have taken effect for later ones, but must not be shown yet.
    pipelined: Holders,
}

fn earlier(first: Option<Timestamp>, second: Option<Timestamp>) -> Option<Timestamp> {
    first.into_iter().chain(second).min()
}

impl Validator {
    /// A validator that takes every key to have been read and written at `floor`.
    pub fn new(floor: Timestamp) -> Self {
        Self::with_capacity(floor, 2 * GENERATION_KEYS)
    }

    /// The same, remembering at most `keys` keys.
    pub fn with_capacity(floor: Timestamp, keys: usize) -> Self {
        Self {
            young: Generation::default(),
            old: Generation::default(),
            floor: Stamps { latest_read: floor, latest_committed: floor },
            barred_until: Timestamp::ZERO,
            capacity: (keys / 2).max(1),
            prepared: Holders::default(),
            pipelined: Holders::default(),
        }
    }

    /// What the table itself knows of a key.
    fn known(&self, key: KeyHash) -> Stamps {
        let stamps = |generation: &Generation| generation.keys.get(&key).copied().unwrap_or_default();
        stamps(&self.young).max(stamps(&self.old))
    }

    fn touch(&mut self, key: KeyHash, stamps: Stamps) {
        if self.young.keys.len() >= self.capacity {
            self.floor = self.floor.max(self.old.highest);
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.keys.clear();
        }
        let held = self.young.keys.entry(key).or_default();
        *held = held.max(stamps);
        self.young.highest = self.young.highest.max(stamps);
    }

    /// Notes a snapshot read, so that no write can land at or before it.
    pub fn note_read(&mut self, key: KeyHash, at: Timestamp) {
        self.touch(key, Stamps { latest_read: at, ..Stamps::default() });
    }

    /// Notes a read of every key.
    pub fn note_scan(&mut self, at: Timestamp) {
        self.floor.latest_read = self.floor.latest_read.max(at);
    }

    /// Keeps every write after `until`, as a scan would. Later reads are not moved up to it.
    pub fn bar_writes(&mut self, until: Timestamp) {
        self.barred_until = self.barred_until.max(until);
    }

    /// Notes that a key was written, or may have been.
    pub fn note_write(&mut self, key: KeyHash, at: Timestamp) {
        self.touch(key, Stamps { latest_committed: at, ..Stamps::default() });
    }

    /// Notes that any key may have been written up to `at`.
    pub fn note_unknown_writes(&mut self, at: Timestamp) {
        self.floor.latest_committed = self.floor.latest_committed.max(at);
    }

    /// The timestamp of the first prepared or pipelined transaction that writes `key`. A read at or after it must wait.
    pub fn prepared(&self, key: KeyHash) -> Option<Timestamp> {
        earlier(self.prepared.first_of(key), self.pipelined.first_of(key))
    }

    /// The same without the pipelined ones.
    pub fn undecided(&self, key: KeyHash) -> Option<Timestamp> {
        self.prepared.first_of(key)
    }

    /// Whether a pipelined transaction writes a key that `proposal` has read.
    pub fn has_read_pipelined(&self, proposal: &Proposal) -> bool {
        let mut keys = proposal.reads.iter().map(|read| KeyHash::of(&read.key));
        !self.pipelined.is_empty() && keys.any(|key| self.pipelined.first_of(key).is_some())
    }

    /// The timestamp of the earliest prepared or pipelined transaction.
    pub fn oldest_prepared(&self) -> Option<Timestamp> {
        earlier(self.prepared.first(), self.pipelined.first())
    }

    /// No write of `key`, committed or prepared, is later than this.
    pub fn latest_write(&self, key: KeyHash) -> Timestamp {
        let prepared = self.prepared.last_of(key);
        self.known(key).max(self.floor).latest_committed.max(prepared.unwrap_or_default())
    }

    /// No read or write of `key` is later than this. An earlier time could bring back a key that was seen expired.
    pub fn latest_use(&self, key: KeyHash) -> Timestamp {
        self.known(key).max(self.floor).latest_read.max(self.latest_write(key))
    }

    /// No read or write at all is later than this.
    pub fn latest_use_of_any(&self) -> Timestamp {
        self.highest().latest_read.max(self.latest_write_of_any())
    }

    fn highest(&self) -> Stamps {
        self.floor.max(self.young.highest).max(self.old.highest)
    }

    /// No write at all is later than this.
    pub fn latest_write_of_any(&self) -> Timestamp {
        self.highest().latest_committed.max(self.prepared.last().unwrap_or_default())
    }

    /// Says whether `proposal` can commit at `at`, and changes nothing.
    pub fn validate(&self, proposal: &Proposal, at: Timestamp) -> Result<(), Refusal> {
        let mut stale = Vec::new();
        let mut unsure = Vec::new();
        let mut blocked = false;
        for (index, read) in proposal.reads.iter().enumerate() {
            let key = KeyHash::of(&read.key);
            let is_overwritten = self.known(key).latest_committed > read.fresh_until;
            let has_expired = read.present && read.expires.is_some_and(|expires| expires <= at);
            if is_overwritten || has_expired {
                stale.push(index);
            } else if self.floor.latest_committed > read.fresh_until {
                unsure.push(index);
            }
            blocked |= self.undecided(key).is_some_and(|prepared| prepared <= at);
        }
        if !stale.is_empty() || self.is_scan_stale(proposal, at) {
            return Err(Refusal::Stale(stale));
        }
        let mut bar = Timestamp::ZERO;
        for key in proposal.writes.iter().map(|write| KeyHash::of(&write.key)) {
            let stamps = self.known(key).max(self.floor);
            bar = bar.max(self.barred_until).max(stamps.latest_read).max(stamps.latest_committed);
            blocked |= self.undecided(key).is_some();
        }
        if blocked {
            return Err(Refusal::Blocked);
        }
        if at <= bar {
            return Err(Refusal::TooEarly(bar));
        }
        if !unsure.is_empty() {
            return Err(Refusal::Unsure(unsure));
        }
        Ok(())
    }

    fn is_scan_stale(&self, proposal: &Proposal, at: Timestamp) -> bool {
        let is_overwritten = proposal.scanned_at.is_some_and(|scanned| self.latest_write_of_any() > scanned);
        is_overwritten || proposal.scan_expires.is_some_and(|expires| expires <= at)
    }

    fn note_reads(&mut self, proposal: &Proposal, at: Timestamp) {
        for read in &proposal.reads {
            self.note_read(KeyHash::of(&read.key), at);
        }
        if proposal.scanned_at.is_some() {
            self.note_scan(at);
        }
    }

    /// Records a transaction that has passed and takes effect at once.
    pub fn commit(&mut self, proposal: &Proposal, at: Timestamp) {
        self.note_reads(proposal, at);
        for write in &proposal.writes {
            self.note_write(KeyHash::of(&write.key), at);
        }
    }

    /// Records a transaction that has passed, and holds its keys until [`Validator::decide`].
    pub fn prepare(&mut self, proposal: &Proposal, at: Timestamp) {
        self.note_reads(proposal, at);
        for write in &proposal.writes {
            self.prepared.hold(KeyHash::of(&write.key), at);
        }
    }

    /// Records a transaction that has passed and that nobody can abort. Others may build on its writes at once, but
    /// reads wait for [`Validator::decide`].
    pub fn pipeline(&mut self, proposal: &Proposal, at: Timestamp) {
        self.commit(proposal, at);
        for write in &proposal.writes {
            self.pipelined.hold(KeyHash::of(&write.key), at);
        }
    }

    /// Lets go of the keys of a prepared or pipelined transaction.
    pub fn decide(&mut self, writes: &[Write], at: Timestamp, committed: bool) {
        for key in writes.iter().map(|write| KeyHash::of(&write.key)) {
            self.prepared.release(key, at);
            self.pipelined.release(key, at);
            if committed {
                self.note_write(key, at);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Read;

    fn txn(reads: &[(&'static str, u64)], writes: &[&'static str]) -> Proposal {
        let reads = reads.iter().map(|&(key, at)| Read::new(key.into(), Timestamp(at), false));
        Proposal::new(reads.collect(), writes.iter().map(|&key| Write::put(key, "v")).collect())
    }

    fn run(validator: &mut Validator, proposal: &Proposal, at: u64) -> Result<(), Refusal> {
        validator.validate(proposal, Timestamp(at)).map(|()| validator.commit(proposal, Timestamp(at)))
    }

    #[test]
    fn a_write_cannot_slip_between_a_read_and_its_commit() {
        let mut validator = Validator::new(Timestamp::ZERO);
        validator.note_read(KeyHash::of(b"K"), Timestamp(1));
        // Algorithm 1 as printed goes by the snapshot read alone, and so lets the write through.
        assert_eq!(validator.validate(&txn(&[], &["K"]), Timestamp(5)), Ok(()));
        assert_eq!(run(&mut validator, &txn(&[("K", 1)], &["J"]), 10), Ok(()));
        assert_eq!(run(&mut validator, &txn(&[], &["K"]), 5), Err(Refusal::TooEarly(Timestamp(10))));
    }

    #[test]
    fn a_read_of_an_absent_key_stays_protected_after_the_table_forgets_it() {
        let mut validator = Validator::with_capacity(Timestamp::ZERO, 4);
        validator.note_read(KeyHash::of(b"absent"), Timestamp(50));
        assert_eq!(run(&mut validator, &txn(&[], &["written"]), 60), Ok(()));
        for index in 0..100u8 {
            validator.note_read(KeyHash::of(&[index]), Timestamp(1));
        }
        assert!(validator.young.keys.len() + validator.old.keys.len() <= 4);
        assert!(matches!(run(&mut validator, &txn(&[], &["absent"]), 40), Err(Refusal::TooEarly(_))));
        assert_eq!(run(&mut validator, &txn(&[("written", 55)], &["x"]), 70), Err(Refusal::Unsure(vec![0])));
    }

    #[test]
    fn a_prepared_write_holds_its_key_until_it_is_decided() {
        let mut validator = Validator::new(Timestamp::ZERO);
        let first = txn(&[], &["K"]);
        validator.prepare(&first, Timestamp(10));
        assert_eq!(run(&mut validator, &txn(&[("K", 5)], &["J"]), 20), Err(Refusal::Blocked));
        assert_eq!(run(&mut validator, &first, 20), Err(Refusal::Blocked));
        validator.decide(&first.writes, Timestamp(10), false);
        assert_eq!(validator.oldest_prepared(), None);
        assert_eq!(run(&mut validator, &txn(&[("K", 5)], &["K"]), 20), Ok(()));
    }

    #[test]
    fn a_pipelined_write_holds_up_readers_but_no_transaction_that_builds_on_it() {
        let mut validator = Validator::new(Timestamp::ZERO);
        let first = txn(&[], &["K"]);
        validator.pipeline(&first, Timestamp(10));
        assert_eq!(validator.prepared(KeyHash::of(b"K")), Some(Timestamp(10)));
        assert_eq!(run(&mut validator, &txn(&[("K", 5)], &["K"]), 20), Err(Refusal::Stale(vec![0])));
        let second = txn(&[("K", 10)], &["K"]);
        assert!(validator.has_read_pipelined(&second));
        assert_eq!(validator.validate(&second, Timestamp(20)), Ok(()));
        validator.decide(&first.writes, Timestamp(10), true);
        assert!(!validator.has_read_pipelined(&second) && validator.oldest_prepared().is_none());
    }

    #[test]
    fn a_scan_conflicts_with_any_later_write() {
        let mut validator = Validator::new(Timestamp::ZERO);
        let scan = Proposal { scanned_at: Some(Timestamp(5)), ..txn(&[], &["count"]) };
        assert_eq!(run(&mut validator, &txn(&[], &["new"]), 7), Ok(()));
        assert_eq!(run(&mut validator, &scan, 9), Err(Refusal::Stale(vec![])));
    }

    #[test]
    fn a_bar_holds_writes_back_and_leaves_reads_where_they_are() {
        let mut validator = Validator::new(Timestamp::ZERO);
        let key = KeyHash::of(b"K");
        validator.note_read(key, Timestamp(5));
        validator.bar_writes(Timestamp(50));
        assert_eq!(run(&mut validator, &txn(&[], &["J"]), 50), Err(Refusal::TooEarly(Timestamp(50))));
        assert_eq!((validator.latest_use(key), validator.latest_use_of_any()), (Timestamp(5), Timestamp(5)));
    }

    #[test]
    fn a_key_that_two_prepared_transactions_hold_is_free_once_both_are_decided() {
        let mut validator = Validator::new(Timestamp::ZERO);
        let key = KeyHash::of(b"k");
        let proposal = Proposal::new(Vec::new(), vec![Write::put("k", "v")]);
        validator.prepare(&proposal, Timestamp(10));
        validator.prepare(&proposal, Timestamp(20));
        assert_eq!(
            (validator.prepared(key), validator.latest_write(key)),
            (Some(Timestamp(10)), Timestamp(20))
        );
        validator.decide(&proposal.writes, Timestamp(20), false);
        assert_eq!(validator.prepared(key), Some(Timestamp(10)));
        validator.decide(&proposal.writes, Timestamp(10), true);
        assert_eq!((validator.prepared(key), validator.oldest_prepared()), (None, None));
    }
}
