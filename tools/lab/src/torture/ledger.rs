//! Transactions on plain keys across partitions, and their check after a cut.
//!
//! Each value names the transaction that wrote it. A transaction also writes a receipt beside its first key, which says
//! after a cut whether it is there. Replayed in the order of their times, those that are must explain all that each of them
//! read, and what the store holds now and held before.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use semel_ftl::{Ticket, Timestamp};
use semel_store::{Error, Found, Scope, Store, Transaction, Value, Want};

use super::collections::cause;
use super::harness::Harness;
use super::violation::{Result, Violation};

const BATCHES_PER_CLIENT: u32 = 1000;
/// A client commits up to this many transactions before it waits for them to be durable.
const PIPELINE: usize = 4;
/// A check reads the keys that have been written since the last, and this many others.
const SAMPLED_KEYS: usize = 400;
const MEAN_RECORD_BYTES: f64 = 500.0;

/// The id of the transaction that wrote a key's value, if it has one.
type Writer = Option<u64>;

#[derive(Clone, Default)]
struct Record {
    receipt: Bytes,
    reads: Vec<(usize, Writer)>,
    writes: Vec<(usize, Writer)>,
    /// Its time, if its commit has returned.
    time: Option<Timestamp>,
    is_acknowledged: bool,
}

pub(super) struct Ledger<'a> {
    harness: &'a Harness,
    /// By key, as of the last check.
    model: RefCell<Vec<Writer>>,
    /// The transactions since then, by id.
    records: RefCell<BTreeMap<u64, Record>>,
    /// Those that a cut has taken away.
    lost: RefCell<BTreeSet<u64>>,
    last_id: Cell<u64>,
}

/// Some keys share a tag, and so a partition, whatever the number of those.
fn tag(key: usize) -> usize {
    key % 16
}

fn name(key: usize) -> Bytes {
    format!("{{{}}}{key}", tag(key)).into()
}

fn value(id: u64, length: usize) -> Value {
    Value::String([&id.to_le_bytes()[..], &vec![id as u8; length]].concat().into())
}

fn writer(found: Found) -> semel_store::Result<Writer> {
    let id_of = |bytes: Bytes| bytes.first_chunk().map(|id| u64::from_le_bytes(*id)).ok_or(Error::WrongType);
    found.into_string()?.map(id_of).transpose()
}

impl<'a> Ledger<'a> {
    pub(super) fn new(harness: &'a Harness) -> Self {
        Self {
            harness,
            model: RefCell::default(),
            records: RefCell::default(),
            lost: RefCell::default(),
            last_id: Cell::new(0),
        }
    }

    fn pick_key(&self) -> usize {
        let keys = if self.harness.chance(0.5) { 8 } else { self.model.borrow().len() };
        self.harness.pick(0..keys)
    }

    /// Commits one transaction, and gives its id and what to wait for.
    async fn transact(
        &self,
        store: &Rc<dyn Store>,
        client: usize,
        slot: usize,
    ) -> Result<Option<(u64, Ticket)>> {
        let harness = self.harness;
        let id = self.last_id.get() + 1;
        self.last_id.set(id);
        let read_keys: Vec<_> = (0..harness.pick(0..3)).map(|_| self.pick_key()).collect();
        let count = if harness.chance(0.6) { 1 } else { harness.pick(2..5) };
        let draw = |_| (self.pick_key(), harness.chance(0.85).then_some(id));
        let writes: Vec<_> = (0..count).map(draw).collect();
        let length = if harness.chance(0.02) { harness.pick(0..5000) } else { harness.pick(0..700) };
        let receipt = Bytes::from(format!("{{{}}}receipt:{client}:{slot}", tag(writes[0].0)));
        let body = async |txn: &mut Transaction| {
            let mut record = Record { receipt: receipt.clone(), writes: writes.clone(), ..Record::default() };
            for &key in &read_keys {
                record.reads.push((key, writer(txn.read(&name(key), Want::Value).await?)?));
            }
            for &(key, writer) in &writes {
                match writer {
                    Some(id) => txn.put(&name(key), &value(id, length), None)?,
                    None => txn.delete(&name(key))?,
                }
            }
            self.records.borrow_mut().insert(id, record);
            txn.put(&receipt, &value(id, 0), None)
        };
        let (outcome, committed) = semel_store::run(store, &Scope { keys: None, writes: true }, body).await;
        let mut coverage = harness.coverage.borrow_mut();
        match outcome {
            Ok(()) => coverage.writes += 1,
            Err(error @ (Error::Full | Error::TooOld)) => {
                coverage.full_writes += u64::from(error == Error::Full);
                self.records.borrow_mut().remove(&id);
                return Ok(None);
            }
            Err(error) => return Err(cause(error)),
        }
        self.records.borrow_mut().entry(id).or_default().time = Some(committed.time);
        Ok(Some((id, committed.ticket)))
    }

    async fn client(&self, store: &Rc<dyn Store>, client: usize) -> Result<()> {
        for _ in 0..BATCHES_PER_CLIENT {
            let mut batch = Vec::new();
            for slot in 0..self.harness.pick(1..PIPELINE + 1) {
                batch.extend(self.transact(store, client, slot).await?);
            }
            for (id, ticket) in batch {
                store.durable(ticket).await.map_err(cause)?;
                self.records.borrow_mut().entry(id).or_default().is_acknowledged = true;
            }
        }
        Ok(())
    }

    pub(super) async fn work(&self, store: &Rc<dyn Store>) -> Result<()> {
        try_join_all((0..self.harness.setup.clients).map(|client| self.client(store, client))).await.map(drop)
    }

    /// Checks that `keys` held at `at` what the model has, unless that time has been forgotten.
    async fn compare(
        &self,
        store: &dyn Store,
        keys: impl Iterator<Item = usize>,
        at: Timestamp,
    ) -> Result<()> {
        for key in keys {
            let found = match store.read(&name(key), at, Want::Value).await {
                Err(Error::TooOld) if at < store.now() => continue,
                other => other.map_err(cause)?,
            };
            let len = found.value.as_ref().map(Bytes::len);
            self.harness.coverage.borrow_mut().reads += 1;
            if writer(found) != Ok(self.model.borrow()[key]) {
                return Err(Violation::WrongRead { key, at, len });
            }
        }
        Ok(())
    }

    /// Gives each transaction that is there its time, and says which those are.
    async fn resolve_doubts(&self, store: &dyn Store, records: &mut BTreeMap<u64, Record>) -> Result<()> {
        for (&id, record) in records.iter_mut().filter(|(_, record)| !record.is_acknowledged) {
            let found = store.read_latest(&record.receipt).await.map_err(cause)?;
            let written = found.written;
            if writer(found) != Ok(Some(id)) {
                self.lost.borrow_mut().insert(id);
            } else if record.time.is_none() {
                // A value that a recovery has put back has a later time, and the first one is before that.
                let versions = store.history(&record.receipt, 1).await.map_err(cause)?;
                record.time = Some(versions.first().map_or(written, |version| version.written));
            }
        }
        Ok(())
    }

    pub(super) async fn verify(&self, store: &Rc<dyn Store>) -> Result<()> {
        let store = &**store;
        if self.model.borrow().is_empty() {
            let keys = store.stats().capacity_bytes as f64 * self.harness.setup.fill / MEAN_RECORD_BYTES;
            self.model.replace(vec![None; (keys as usize).max(16)]);
        }
        let mut records = self.records.take();
        self.resolve_doubts(store, &mut records).await?;
        let mut timed: Vec<_> =
            records.iter().filter_map(|(&id, record)| Some((record.time?, id, record))).collect();
        timed.sort_by_key(|&(time, ..)| time);
        for (time, id, record) in timed {
            let is_lost = self.lost.borrow().contains(&id);
            if !is_lost {
                let mut model = self.model.borrow_mut();
                if let Some(&(key, _)) = record.reads.iter().find(|&&(key, seen)| model[key] != seen) {
                    return Err(Violation::LostDependency { id, key });
                }
                for &(key, writer) in &record.writes {
                    model[key] = writer;
                }
            }
            if !record.is_acknowledged && time <= store.now() {
                self.compare(store, record.writes.iter().map(|&(key, _)| key), time).await?;
            }
        }
        let count = self.model.borrow().len();
        let mut keys: BTreeSet<_> = (0..SAMPLED_KEYS).map(|_| self.harness.pick(0..count)).collect();
        keys.extend(records.values().flat_map(|record| &record.writes).map(|&(key, _)| key));
        self.compare(store, keys.into_iter(), Timestamp::LATEST).await?;
        for key in 0..8 {
            for version in store.history(&name(key), 20).await.map_err(cause)? {
                if let Some(id) = writer(version).map_err(cause)?.filter(|id| self.lost.borrow().contains(id))
                {
                    return Err(Violation::GhostVersion { key, id });
                }
            }
        }
        Ok(())
    }
}
