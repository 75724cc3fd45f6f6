//! The checks on a run's history.
//!
//! Milana serializes transactions in the order of their timestamps. So the history is replayed in that order, and
//! every read, listing and count must match the replay. The dependency graph, which trusts no timestamp of a read, is
//! checked as well, and so is the order in real time of the operations that promise it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_runtime::Instant;
use semel_txn::history::{self, Anomaly, Committed};

/// What the checker found wrong.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Violation {
    #[error("the cluster did not start")]
    NoStart,
    #[error("the cluster did not heal")]
    NoHealing,
    #[error("a shard did not serve through {fault}")]
    Outage { fault: &'static str },
    #[error("a transaction stayed prepared")]
    StayedPrepared,
    #[error("two replicas differ")]
    ReplicasDiffer,
    #[error("two replicas differ in their history")]
    HistoriesDiffer,
    #[error("the reshard did not end")]
    ReshardStuck,
    #[error("a shard has a key that is not its own")]
    MisplacedKey,
    #[error("key {key} does not have exactly one owner")]
    NotOneOwner { key: String },
    #[error("a commit was lost, or a transaction reported as failed took effect")]
    WrongCommits,
    #[error("key {key} does not hold its last committed write")]
    WrongValue { key: u64 },
    #[error("transaction {reader} read key {key} as {seen:?} where the history has {due:?}")]
    WrongRead { reader: u64, key: u64, seen: Option<u64>, due: Option<u64> },
    #[error("transaction {reader} listed or counted other keys than the history has")]
    WrongScan { reader: u64 },
    #[error("the history is not serializable: {0:?}")]
    Anomaly(Anomaly),
    #[error("a linearizable read of key {key} missed an acknowledged write or an expiry")]
    StaleRead { key: u64 },
    #[error("key {key} is not linearizable: no order gets past {operation}")]
    NotLinearizable { key: u64, operation: String },
    #[error("{0}")]
    Collections(String),
    #[error("a client of the collections was told: {0}")]
    Unexplained(semel_store::Error),
    #[error("{nodes} nodes of deleted collections were not reaped")]
    NotReaped { nodes: u64 },
    #[error(transparent)]
    Failed(#[from] semel_store::Error),
}

/// What a transaction does to a key.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Change {
    /// Stores the transaction's id.
    Put {
        expires: Option<Timestamp>,
    },
    Delete,
}

/// What a transaction learnt of all keys.
#[derive(Debug, Clone)]
pub(crate) enum Scan {
    Listed(BTreeSet<Bytes>),
    Counted(u64),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Observed {
    pub(crate) id: u64,
    /// Its commit timestamp if it wrote, and otherwise its snapshot's.
    pub(crate) at: Timestamp,
    /// Each key that it read, and the id that it found there.
    pub(crate) reads: Vec<(u64, Option<u64>)>,
    pub(crate) scan: Option<Scan>,
    pub(crate) writes: Vec<(u64, Change)>,
    /// When it began, if it must see all that had ended by then.
    pub(crate) strictly_after: Option<Instant>,
    /// When its client learnt the outcome.
    pub(crate) ended: Option<Instant>,
}

/// A key as the replicas hold it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stored {
    pub(crate) written: Timestamp,
    pub(crate) writer: u64,
    pub(crate) expires: Option<Timestamp>,
}

pub(crate) fn name(key: u64) -> Bytes {
    key.to_string().into()
}

pub(crate) const RECEIPT_PREFIX: &str = "receipt:";

/// A transaction that writes also writes this key, by which its outcome can be looked up.
pub(crate) fn receipt(id: u64) -> Bytes {
    format!("{RECEIPT_PREFIX}{id}").into()
}

/// A key's last write.
#[derive(Debug, Clone, Copy)]
struct Latest {
    written: Timestamp,
    writer: u64,
    change: Change,
}

impl Latest {
    fn value(self, at: Timestamp) -> Option<Stored> {
        let Change::Put { expires } = self.change else { return None };
        let stored = Stored { written: self.written, writer: self.writer, expires };
        expires.is_none_or(|expires| expires > at).then_some(stored)
    }
}

/// One operation's view of one key.
struct Sighting {
    /// The time of the write that it saw or made, and whether that is gone. It only rises.
    state: (Timestamp, bool),
    strictly_after: Option<Instant>,
    /// When it ended, if later operations must see what it saw.
    ended: Option<Instant>,
}

#[derive(Default)]
struct Replay {
    keys: BTreeMap<u64, Latest>,
    receipts: BTreeMap<Bytes, Stored>,
    sightings: BTreeMap<u64, Vec<Sighting>>,
    graph: Vec<Committed>,
}

impl Replay {
    fn present(&self, at: Timestamp) -> BTreeSet<Bytes> {
        let keys = self.keys.iter().filter(|(_, latest)| latest.value(at).is_some());
        keys.map(|(&key, _)| name(key)).chain(self.receipts.keys().cloned()).collect()
    }

    fn step(&mut self, txn: &Observed) -> Result<(), Violation> {
        let mut node = Committed { id: txn.id, at: txn.at, ..Committed::default() };
        for &(key, seen) in &txn.reads {
            let latest = self.keys.get(&key);
            let due = latest.and_then(|latest| latest.value(txn.at)).map(|stored| stored.writer);
            if seen != due {
                return Err(Violation::WrongRead { reader: txn.id, key, seen, due });
            }
            node.reads.push((key, latest.map_or(0, |latest| latest.writer)));
            let state = (latest.map_or(Timestamp::ZERO, |latest| latest.written), due.is_none());
            let ended = txn.ended.filter(|_| txn.strictly_after.is_some());
            let sighting = Sighting { state, strictly_after: txn.strictly_after, ended };
            self.sightings.entry(key).or_default().push(sighting);
        }
        let is_right = match &txn.scan {
            Some(Scan::Listed(keys)) => *keys == self.present(txn.at),
            Some(Scan::Counted(count)) => *count == self.present(txn.at).len() as u64,
            None => true,
        };
        if !is_right {
            return Err(Violation::WrongScan { reader: txn.id });
        }
        for &(key, change) in &txn.writes {
            node.writes.push(key);
            self.keys.insert(key, Latest { written: txn.at, writer: txn.id, change });
            self.receipts.insert(receipt(txn.id), Stored { written: txn.at, writer: txn.id, expires: None });
            let sighting = Sighting { state: (txn.at, false), strictly_after: None, ended: txn.ended };
            self.sightings.entry(key).or_default().push(sighting);
        }
        self.graph.push(node);
        Ok(())
    }

    fn check_real_time(&self) -> Result<(), Violation> {
        for (&key, sightings) in &self.sightings {
            for later in sightings {
                let Some(began) = later.strictly_after else { continue };
                let mut earlier =
                    sightings.iter().filter(|earlier| earlier.ended.is_some_and(|ended| ended < began));
                if earlier.any(|earlier| earlier.state > later.state) {
                    return Err(Violation::StaleRead { key });
                }
            }
        }
        Ok(())
    }
}

/// Checks the committed transactions against each other, and against what is `stored` at the time `end`.
pub(crate) fn check(
    history: &mut [Observed],
    stored: &BTreeMap<Bytes, Stored>,
    key_count: u64,
    end: Timestamp,
) -> Result<(), Violation> {
    let writers = history.iter().filter(|txn| !txn.writes.is_empty());
    let acknowledged: BTreeMap<_, _> = writers.map(|txn| (txn.id, txn.at)).collect();
    let receipts = stored.iter().filter(|(key, _)| key.starts_with(RECEIPT_PREFIX.as_bytes()));
    let committed: BTreeMap<_, _> = receipts.map(|(_, stored)| (stored.writer, stored.written)).collect();
    if committed != acknowledged {
        return Err(Violation::WrongCommits);
    }
    // A snapshot includes the writes at its own time.
    history.sort_by_key(|txn| (txn.at, txn.writes.is_empty()));
    let mut replay = Replay::default();
    for txn in history.iter() {
        replay.step(txn)?;
    }
    for key in 0..key_count {
        let due = replay.keys.get(&key).and_then(|latest| latest.value(end));
        if stored.get(&name(key)).copied() != due {
            return Err(Violation::WrongValue { key });
        }
    }
    history::check(&replay.graph).map_err(Violation::Anomaly)?;
    replay.check_real_time()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn instant(micros: u64) -> Option<Instant> {
        Some(Instant::default() + Duration::from_micros(micros))
    }

    /// Checks a read at `at`, after a put at 10 that expires at 20, a put at 30 and a delete at 40.
    fn check_reader(reader: Observed) -> Result<(), Violation> {
        let changes = [
            (10, Change::Put { expires: Some(Timestamp(20)) }),
            (30, Change::Put { expires: None }),
            (40, Change::Delete),
        ];
        let mut history = vec![Observed { id: 99, ..reader }];
        let mut stored = BTreeMap::new();
        for (id, change) in changes {
            let at = Timestamp(id);
            history.push(Observed {
                id,
                at,
                writes: vec![(0, change)],
                ended: instant(id),
                ..Observed::default()
            });
            stored.insert(receipt(id), Stored { written: at, writer: id, expires: None });
        }
        check(&mut history, &stored, 1, Timestamp(50))
    }

    fn read(at: u64, seen: Option<u64>) -> Observed {
        Observed { at: Timestamp(at), reads: vec![(0, seen)], ..Observed::default() }
    }

    #[test]
    fn a_read_must_respect_expiries_and_deletes() {
        for (at, right, wrong) in [(19, Some(10), None), (20, None, Some(10)), (45, None, Some(30))] {
            assert_eq!(check_reader(read(at, right)), Ok(()));
            assert!(matches!(check_reader(read(at, wrong)), Err(Violation::WrongRead { .. })));
        }
    }

    #[test]
    fn a_scan_must_show_exactly_the_keys_that_are_present() {
        let scan =
            |scan| check_reader(Observed { at: Timestamp(25), scan: Some(scan), ..Observed::default() });
        let wrong = Err(Violation::WrongScan { reader: 99 });
        assert_eq!(scan(Scan::Listed([receipt(10)].into())), Ok(()));
        assert_eq!(scan(Scan::Listed([receipt(10), name(0)].into())), wrong);
        assert_eq!(scan(Scan::Counted(1)), Ok(()));
        assert_eq!(scan(Scan::Counted(0)), wrong);
    }

    #[test]
    fn a_linearizable_read_must_see_a_delete_that_was_acknowledged() {
        let late = Observed { strictly_after: instant(41), ..read(35, Some(30)) };
        assert_eq!(check_reader(late), Err(Violation::StaleRead { key: 0 }));
    }
}
