//! The journal of the writes that the database has yet to get.
//!
//! A commit that writes rows takes a lane, and adds the lane's next record and its new head to its own writes. So the
//! heads in any snapshot name exactly the records that had committed by then. A snapshot read waits for a prepared
//! transaction, so none can still commit below it.

use std::cell::{Cell, Ref, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use futures_util::future::try_join_all;
use rand::seq::SliceRandom;
use semel_ftl::{Ftl, Timestamp, Write};
use semel_runtime::{Signal, yield_now};
use semel_store::{Error, Found, Receipt, Result, Scope, Store, Want, logs};
use semel_txn::{KeyHash, Proposal, Read};
use serde::{Deserialize, Serialize};

use crate::record::{Change, LANES, Place, Position, Queued, Record};
use crate::stored::{self, PROGRESS_KEY, commit_own, head_key, read_current, record_key, unchanged};

/// Records that are read side by side.
const READ_WINDOW: u64 = 64;
/// Records that one transaction deletes.
const TRIM_SLICE: usize = 512;

/// Stands for a table in a head. Two tables that share one only make each other's queries run again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TableHash(u32);

impl TableHash {
    pub(crate) fn of(name: &str) -> Self {
        Self(KeyHash::of(name.as_bytes()).0 as u32)
    }
}

/// The end of a lane.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Head {
    /// The records that it has ever had, and their size.
    pub(crate) count: u64,
    bytes: u64,
    /// The number of the last record that wrote each table.
    last_writes: Vec<(TableHash, u64)>,
    /// It is known to have been so at this time.
    #[serde(skip)]
    seen_at: Timestamp,
}

impl Head {
    fn of(found: &Found) -> Result<Self> {
        Ok(Self { seen_at: found.fresh_until, ..stored::decode(found)?.unwrap_or_default() })
    }

    fn after(&self, record: &Record, bytes: usize) -> Self {
        let mut head = Self { count: self.count + 1, bytes: self.bytes + bytes as u64, ..self.clone() };
        for table in record.changes.iter().map(|change| TableHash::of(&change.row.table)) {
            head.last_writes.retain(|(known, _)| *known != table);
            head.last_writes.push((table, head.count));
        }
        head
    }
}

/// Why the applier is not getting on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Trouble {
    /// It is trying again. The culprit is known once a batch of one record has failed.
    Stalled { why: String, culprit: Option<Place> },
    /// The database and the journal do not fit together.
    Halted(String),
}

/// What the applier has told the store.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// The records before this have been dealt with and trimmed, and their rows are as the database has them.
    pub(crate) tail: Position,
    /// How many records have ever been rejected, and how many of those are kept.
    pub(crate) rejections: u64,
    pub(crate) rejected: u64,
    pub(crate) trouble: Option<Trouble>,
}

/// The records that wait.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Backlog {
    pub(crate) records: u64,
    pub(crate) bytes: u64,
}

/// How much one batch may hold.
#[derive(Debug, Clone, Copy)]
pub(crate) struct BatchLimit {
    pub(crate) changes: usize,
    pub(crate) bytes: u64,
}

/// A lane that one commit has to itself, in this process.
pub(crate) struct Lane<'a> {
    journal: &'a Journal,
    number: u8,
    /// Whether another node has written to it.
    is_contended: bool,
}

impl Drop for Lane<'_> {
    fn drop(&mut self) {
        let mut free = self.journal.free.borrow_mut();
        if self.is_contended {
            free.push_back(self.number)
        } else {
            free.push_front(self.number)
        }
        self.journal.freed.notify();
    }
}

impl Lane<'_> {
    /// Where its next record will be.
    pub(crate) fn next_place(&self) -> Place {
        Place { lane: self.number, number: self.journal.heads.borrow()[usize::from(self.number)].count + 1 }
    }

    /// Commits a transaction with its record at `place`. `None` if another node got there first, and nothing changed.
    pub(crate) async fn commit(
        mut self,
        place: Place,
        mut proposal: Proposal,
        record: &Record,
        has_turn: bool,
    ) -> Result<Option<Receipt>> {
        let journal = self.journal;
        let store = &*journal.store;
        let old = journal.heads.borrow()[usize::from(self.number)].clone();
        let bytes = stored::encode(record);
        let new = old.after(record, bytes.len());
        let key = head_key(self.number);
        if !store.is_sole_writer() {
            proposal.reads.push(Read::new(key.clone(), old.seen_at, old.count > 0));
        }
        proposal.writes.push(Write::put(record_key(place), bytes));
        proposal.writes.push(Write::put(key.clone(), stored::encode(&new)));
        // The room that is kept for deletes is for trimming the journal, not for adding to it.
        proposal.frees_space = false;
        match store.commit(proposal, has_turn).await {
            Ok(receipt) => {
                if journal.backlog().records == 0 {
                    journal.oldest.set(record.stamp);
                }
                journal.learn_head(self.number, Head { seen_at: receipt.time, ..new });
                Ok(Some(receipt))
            }
            Err(Error::Conflict) if !store.is_sole_writer() => {
                let current = Head::of(&read_current(store, &key).await?)?;
                self.is_contended = true;
                let has_moved = current.count != old.count;
                journal.learn_head(self.number, current);
                if has_moved { Ok(None) } else { Err(Error::Conflict) }
            }
            Err(error) => Err(error),
        }
    }
}

pub(crate) struct Journal {
    store: Rc<dyn Store>,
    /// A sole writer's are always current. A node of a cluster has those that it last saw.
    heads: RefCell<Vec<Head>>,
    /// The end of those.
    end: RefCell<Position>,
    progress: RefCell<Progress>,
    /// The stamp of the oldest record that waits, if any does.
    pub(crate) oldest: Cell<Timestamp>,
    free: RefCell<VecDeque<u8>>,
    freed: Signal,
}

impl Journal {
    pub(crate) fn new(store: Rc<dyn Store>) -> Self {
        let mut free: Vec<_> = (0..LANES as u8).collect();
        if !store.is_sole_writer() {
            free.shuffle(&mut rand::rng());
        }
        Self {
            store,
            heads: vec![Head::default(); LANES].into(),
            end: RefCell::default(),
            progress: RefCell::default(),
            oldest: Cell::default(),
            free: RefCell::new(free.into()),
            freed: Signal::default(),
        }
    }

    /// The last lane is kept for a transaction that has its turn, since all the others may be waiting for that.
    pub(crate) async fn take_lane(&self, has_turn: bool) -> Lane<'_> {
        let take = || {
            let mut free = self.free.borrow_mut();
            if has_turn || free.len() > 1 { free.pop_front() } else { None }
        };
        Lane { journal: self, number: self.freed.until_some(take).await, is_contended: false }
    }

    fn learn_head(&self, lane: u8, head: Head) {
        let known = &mut self.heads.borrow_mut()[usize::from(lane)];
        if (head.count, head.seen_at) < (known.count, known.seen_at) {
            return;
        }
        let mut end = self.end.borrow_mut();
        end.lanes[usize::from(lane)] = head.count;
        end.bytes += head.bytes - known.bytes;
        *known = head;
    }

    /// Reads the heads from one snapshot, which has every commit acknowledged so far.
    pub(crate) async fn load_heads(&self) -> Result<Vec<Head>> {
        let keys: Vec<_> = (0..LANES as u8).map(head_key).collect();
        self.store.catch_up(&Scope { keys: Some(keys.iter().cloned().collect()), writes: false }).await?;
        let at = self.store.now();
        let found = try_join_all(keys.iter().map(|key| self.store.read(key, at, Want::Value))).await?;
        let heads = found.iter().map(Head::of).collect::<Result<Vec<_>>>()?;
        for (lane, head) in (0..).zip(&heads) {
            self.learn_head(lane, head.clone());
        }
        Ok(heads)
    }

    /// The end of the journal, as of a time after every commit acknowledged so far.
    pub(crate) async fn end(&self) -> Result<Position> {
        if self.store.is_sole_writer() {
            return Ok(self.end.borrow().clone());
        }
        let heads = self.load_heads().await?;
        let bytes = heads.iter().map(|head| head.bytes).sum();
        Ok(Position { lanes: heads.iter().map(|head| head.count).collect(), bytes })
    }

    /// The same for the records that wrote some tables. It has no size.
    pub(crate) async fn end_for(&self, tables: &[TableHash]) -> Result<Position> {
        if !self.store.is_sole_writer() {
            self.load_heads().await?;
        }
        let last_write = |head: &Head| {
            let wanted = head.last_writes.iter().filter(|(table, _)| tables.contains(table));
            wanted.map(|&(_, number)| number).max().unwrap_or(0)
        };
        Ok(Position { lanes: self.heads.borrow().iter().map(last_write).collect(), bytes: 0 })
    }

    /// As this process last saw it.
    pub(crate) fn progress(&self) -> Ref<'_, Progress> {
        self.progress.borrow()
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let tail = &self.progress.borrow().tail;
        let end = self.end.borrow();
        Backlog {
            records: end.count().saturating_sub(tail.count()),
            bytes: end.bytes.saturating_sub(tail.bytes),
        }
    }

    fn learn_progress(&self, progress: Progress) {
        if progress.tail.has_reached(&self.progress().tail) {
            self.progress.replace(progress);
        }
    }

    pub(crate) async fn load_progress(&self) -> Result<()> {
        let found = read_current(&*self.store, &PROGRESS_KEY).await?;
        self.learn_progress(stored::decode(&found)?.unwrap_or_default());
        Ok(())
    }

    /// Changes the stored progress. Its tail never moves back, whatever a deposed applier asks for.
    pub(crate) async fn update_progress(&self, update: impl Fn(&mut Progress)) -> Result<()> {
        loop {
            let found = read_current(&*self.store, &PROGRESS_KEY).await?;
            let old: Progress = stored::decode(&found)?.unwrap_or_default();
            let mut new = old.clone();
            update(&mut new);
            if new == old || !new.tail.has_reached(&old.tail) {
                self.learn_progress(old);
                return Ok(());
            }
            let write = Write::put(PROGRESS_KEY, stored::encode(&new));
            let mut proposal = Proposal::new(vec![unchanged(&PROGRESS_KEY, &found)], vec![write]);
            proposal.frees_space = true;
            match commit_own(&*self.store, proposal).await {
                Err(Error::Conflict) => {}
                outcome => return outcome.map(|_| self.learn_progress(new)),
            }
        }
    }

    /// A record that has committed, unless it has been trimmed.
    async fn read_record(&self, place: Place) -> Result<Option<Queued>> {
        let found = self.store.read_latest(&record_key(place)).await?;
        let bytes = found.value.as_ref().map_or(0, |value| value.len() as u64);
        Ok(stored::decode(&found)?.map(|record| Queued { place, bytes, record }))
    }

    /// Whether the record at `place` has this stamp, or has been trimmed.
    pub(crate) async fn may_have_stamp(&self, place: Place, stamp: Timestamp) -> Result<bool> {
        Ok(self.read_record(place).await?.is_none_or(|queued| queued.record.stamp == stamp))
    }

    /// Looks up the stamp of the oldest record that waits.
    pub(crate) async fn find_oldest(&self) -> Result<()> {
        let next_places = (0..)
            .zip(self.progress().tail.lanes.clone())
            .map(|(lane, done)| Place { lane, number: done + 1 });
        let waiting: Vec<_> = next_places.filter(|&place| self.end.borrow().covers(place)).collect();
        let records = try_join_all(waiting.into_iter().map(|place| self.read_record(place))).await?;
        if let Some(oldest) = records.into_iter().flatten().map(|queued| queued.record.stamp).min() {
            self.oldest.set(oldest);
        }
        Ok(())
    }

    /// The first records from `start` to `end`, in the order of their stamps. `None` if one of those has been trimmed.
    pub(crate) async fn read(
        &self,
        start: &Position,
        end: &Position,
        limit: BatchLimit,
    ) -> Result<Option<Vec<Queued>>> {
        let mut lanes: Vec<_> = (0..)
            .zip(start.lanes.iter().zip(&end.lanes))
            .filter(|(_, (done, last))| done < last)
            .map(|(lane, (&read, &last))| Cursor { lane, read, last, window: 1, ahead: VecDeque::new() })
            .collect();
        let mut batch = Vec::new();
        let mut changes = 0;
        let mut bytes = 0;
        while changes < limit.changes && bytes < limit.bytes {
            if lanes.iter().any(Cursor::needs_reading) {
                let reads = lanes
                    .iter_mut()
                    .filter(|cursor| cursor.needs_reading())
                    .map(|cursor| cursor.read_on(self));
                if try_join_all(reads).await?.contains(&false) {
                    return Ok(None);
                }
                yield_now().await;
            }
            let with_records = lanes.iter_mut().filter(|cursor| !cursor.ahead.is_empty());
            let earliest = with_records.min_by_key(|cursor| cursor.ahead[0].record.stamp);
            let Some(queued) = earliest.and_then(|cursor| cursor.ahead.pop_front()) else { break };
            changes += queued.record.changes.len();
            bytes += queued.bytes;
            batch.push(queued);
        }
        Ok(Some(batch))
    }

    /// The changes of those records from `start` to `end` that have not been trimmed.
    pub(crate) async fn changes_left(&self, start: &Position, end: &Position) -> Result<Vec<Change>> {
        let places: Vec<_> = start.places_until(end).collect();
        let mut changes = Vec::new();
        for window in places.chunks(READ_WINDOW as usize) {
            let records = try_join_all(window.iter().map(|&place| self.read_record(place))).await?;
            changes.extend(records.into_iter().flatten().flat_map(|queued| queued.record.changes));
        }
        Ok(changes)
    }

    /// Deletes the records before `position`. These commits only delete, so a full device takes them.
    pub(crate) async fn trim(&self, position: &Position) -> Result<()> {
        let places: Vec<_> = self.progress().tail.places_until(position).collect();
        for slice in places.chunks(TRIM_SLICE) {
            let deletes = slice.iter().map(|&place| Write::delete(record_key(place)));
            commit_own(&*self.store, Proposal::new(Vec::new(), deletes.collect())).await?;
            if slice.len() == TRIM_SLICE {
                yield_now().await;
            }
        }
        Ok(())
    }
}

/// Reads one lane a little ahead.
struct Cursor {
    lane: u8,
    /// The numbers of the last record that has been read, and of the last to read.
    read: u64,
    last: u64,
    /// How many to read next. It stays small while records are large.
    window: u64,
    ahead: VecDeque<Queued>,
}

impl Cursor {
    const WINDOW_BYTES: u64 = 256 << 10;

    fn needs_reading(&self) -> bool {
        self.ahead.is_empty() && self.read < self.last
    }

    /// False if a record is missing.
    async fn read_on(&mut self, journal: &Journal) -> Result<bool> {
        let numbers = self.read + 1..=self.last.min(self.read + self.window);
        let records =
            try_join_all(numbers.map(|number| journal.read_record(Place { lane: self.lane, number })));
        let Some(records) = records.await?.into_iter().collect::<Option<Vec<_>>>() else { return Ok(false) };
        let largest = records.iter().map(|queued| queued.bytes).max().unwrap_or(1);
        self.window = (Self::WINDOW_BYTES / largest).clamp(1, READ_WINDOW.min(4 * self.window));
        self.read += records.len() as u64;
        self.ahead = records.into();
        Ok(true)
    }
}

/// Whether this process's own image holds a record. A lane lies on one shard, and is trimmed from its start.
pub(crate) async fn has_records(store: &dyn Store) -> Result<bool> {
    if store.partitions().is_none() && store.own_ftl().is_none() {
        return Ok(false);
    }
    for log in 0..logs::count(store) {
        if logs::with_ftl(store, log, log_has_records).await?? {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn log_has_records(ftl: Ftl) -> Result<bool> {
    for lane in 0..LANES as u8 {
        let head =
            Head::of(&Found::new(ftl.lookup(&head_key(lane), Timestamp::LATEST).await?, Timestamp::ZERO))?;
        let last = record_key(Place { lane, number: head.count });
        if head.count > 0 && ftl.probe(&last, Timestamp::LATEST).await?.value.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
