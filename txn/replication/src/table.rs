//! A replica's transaction table, and the merge that a new primary makes of its peers' tables.
//!
//! Records may arrive in any order and any number of times, since a status only ever moves from prepared to
//! decided. Two times bound the table:
//!
//! - Every member has every record at or before `stable`, and no new transaction can be that early.
//! - Decided records at or before `forgotten` may be gone.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use hashbrown::HashMap;
use semel_ftl::{ClientId, Timestamp, Version};
use semel_txn::KeyHash;

use crate::{Record, Status, weight};

/// The transactions that a replica knows.
#[derive(Debug, Default)]
pub struct Table {
    records: BTreeMap<Version, Rc<Record>>,
    prepared: BTreeSet<Version>,
    /// How many of those write each key.
    prepared_keys: HashMap<KeyHash, usize>,
    /// The bytes of their writes.
    owed: usize,
    stable: Timestamp,
    forgotten: Timestamp,
    bytes: usize,
}

fn last_at(time: Timestamp) -> Version {
    Version::new(time, ClientId(u32::MAX))
}

fn without_writes(record: &Record) -> Rc<Record> {
    Rc::new(Record {
        id: record.id,
        status: record.status,
        others: record.others.clone(),
        writes: Vec::new(),
    })
}

impl Table {
    /// A transaction's record. One that is decided and stable has lost its writes.
    pub fn get(&self, id: Version) -> Option<&Rc<Record>> {
        self.records.get(&id)
    }

    /// Whether `record` says anything new. An unknown one at or before `stable` is a stray copy.
    pub fn is_news(&self, record: &Record) -> bool {
        match self.get(record.id) {
            Some(known) => known.status == Status::Prepared && record.status != Status::Prepared,
            None => record.id.time > self.stable,
        }
    }

    /// Takes a record that is news, or that was read back from storage.
    pub fn insert(&mut self, record: Rc<Record>) {
        self.end_prepared(record.id);
        if record.status == Status::Prepared {
            self.prepared.insert(record.id);
            self.owed += weight(&record.writes);
            for write in &record.writes {
                *self.prepared_keys.entry(KeyHash::of(&write.key)).or_default() += 1;
            }
        }
        // Stable writes must not be copied to a new member, which may lack the deletes that followed them.
        let is_stable = record.status != Status::Prepared && record.id.time <= self.stable;
        let record = if is_stable { without_writes(&record) } else { record };
        self.bytes += record.weight();
        self.bytes -= self.records.insert(record.id, record).map_or(0, |old| old.weight());
    }

    /// Takes a transaction off the prepared ones, if it is among them.
    fn end_prepared(&mut self, id: Version) {
        if !self.prepared.remove(&id) {
            return;
        }
        self.owed -= weight(&self.records[&id].writes);
        for key in self.records[&id].writes.iter().map(|write| KeyHash::of(&write.key)) {
            match self.prepared_keys.get_mut(&key) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.prepared_keys.remove(&key)),
            }
        }
    }

    /// Whether an undecided transaction writes a key.
    pub fn is_prepared(&self, key: &[u8]) -> bool {
        !self.prepared_keys.is_empty() && self.prepared_keys.contains_key(&KeyHash::of(key))
    }

    /// About the bytes that committing the undecided transactions would write.
    pub fn owed(&self) -> usize {
        self.owed
    }

    /// About the memory that the records take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The undecided transactions, oldest first.
    pub fn prepared(&self) -> impl Iterator<Item = &Rc<Record>> {
        self.prepared.iter().map(|id| &self.records[id])
    }

    /// Every record.
    pub fn all(&self) -> impl Iterator<Item = &Rc<Record>> {
        self.records.values()
    }

    /// What another member may lack or have to decide: a replica's share of the merge.
    pub fn unstable(&self) -> impl Iterator<Item = &Rc<Record>> {
        let recent = self
            .records
            .range(last_at(self.stable)..)
            .map(|(_, record)| record)
            .filter(|record| record.id.time > self.stable);
        self.prepared().filter(|record| record.id.time <= self.stable).chain(recent)
    }

    /// What a new primary must send to every member, once it has taken in `theirs`, the shares of enough
    /// members. A write that only some of them had thus ends up on all. One that none of them had is on no
    /// member of the new epoch.
    pub fn merged(&self, theirs: &[Rc<Record>]) -> Vec<Rc<Record>> {
        let mut merged: BTreeMap<_, _> = self.unstable().map(|record| (record.id, record.clone())).collect();
        for undecided in theirs.iter().filter(|record| record.status == Status::Prepared) {
            if let Some(own) = self.get(undecided.id) {
                merged
                    .entry(own.id)
                    .or_insert_with(|| Rc::new(Record { status: own.status, ..Record::clone(undecided) }));
            }
        }
        merged.into_values().collect()
    }

    /// Every member has every record up to this time, and no new transaction can be that early.
    pub fn stable(&self) -> Timestamp {
        self.stable
    }

    /// Moves `stable` up, and frees the writes that no member can need any more.
    pub fn advance_stable(&mut self, to: Timestamp) {
        if to > self.stable {
            for record in self.records.range_mut(last_at(self.stable)..=last_at(to)).map(|(_, record)| record)
            {
                if record.status != Status::Prepared {
                    self.bytes -= record.weight();
                    *record = without_writes(record);
                    self.bytes += record.weight();
                }
            }
            self.stable = to;
        }
    }

    /// Decided records up to this time may be gone.
    pub fn forgotten(&self) -> Timestamp {
        self.forgotten
    }

    /// The decided records at or before `time`.
    pub fn decided_by(&self, time: Timestamp) -> impl Iterator<Item = &Rc<Record>> {
        self.records
            .range(..=last_at(time))
            .map(|(_, record)| record)
            .filter(|record| record.status != Status::Prepared)
    }

    /// Moves `forgotten` up, and drops the given records.
    pub fn forget(&mut self, to: Timestamp, ids: &[Version]) {
        self.forgotten = self.forgotten.max(to);
        for id in ids {
            self.end_prepared(*id);
            self.bytes -= self.records.remove(id).map_or(0, |old| old.weight());
        }
    }
}

#[cfg(test)]
mod tests {
    use semel_ftl::Write;

    use super::*;

    fn record(time: u64, status: Status) -> Rc<Record> {
        Rc::new(Record {
            id: Timestamp(time).into(),
            status,
            others: Vec::new(),
            writes: vec![Write::put("k", "v")],
        })
    }

    #[test]
    fn a_decision_outranks_a_late_prepare_and_a_stable_stray_is_ignored() {
        let mut table = Table::default();
        table.insert(record(5, Status::Committed));
        table.advance_stable(Timestamp(6));
        assert!(
            !table.is_news(&record(5, Status::Prepared)) && !table.is_news(&record(4, Status::Committed))
        );
        assert!(table.is_news(&record(7, Status::Prepared)));
    }

    #[test]
    fn a_decision_that_comes_after_its_time_is_stable_keeps_no_writes() {
        let mut table = Table::default();
        table.insert(record(5, Status::Prepared));
        table.advance_stable(Timestamp(6));
        assert!(table.all().all(|record| !record.writes.is_empty()) && table.is_prepared(b"k"));
        table.insert(record(5, Status::Committed));
        assert!(!table.is_prepared(b"k"));
        assert!(table.all().map(|record| record.writes.len()).eq([0]));
        table.insert(record(7, Status::Committed));
        assert_eq!(table.bytes(), 302);
        table.advance_stable(Timestamp(8));
        table.forget(Timestamp(8), &[Timestamp(5).into(), Timestamp(7).into()]);
        assert_eq!(table.bytes(), 0);
    }

    #[test]
    fn the_merge_resends_what_is_unstable_and_decides_what_a_member_left_prepared() {
        let mut table = Table::default();
        for time in [1, 2, 9] {
            table.insert(record(time, Status::Committed));
        }
        table.advance_stable(Timestamp(5));
        assert_eq!(
            table.merged(&[record(2, Status::Prepared)]),
            [record(2, Status::Committed), record(9, Status::Committed)]
        );
    }
}
