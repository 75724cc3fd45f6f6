//! A transaction: reads from one snapshot, writes kept back until the commit.
//!
//! Every read that a commit depends on is in its read set, and nothing that it read is shown before its ticket is
//! durable.

mod atomically;
mod change;
mod journal;
mod listing;
mod node_cache;
mod nodes;
mod savepoint;
mod selection;
mod single_key;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use hashbrown::DefaultHashBuilder;
use indexmap::IndexMap;
use semel_ftl::{Ticket, Timestamp, Write};
use semel_txn::{Proposal, Read};

use crate::keys::KeyClass;
use crate::limits::{self, Exceeded};
use crate::value::{self, Value};
use crate::{Database, Databases, Era, Error, Found, Hold, Item, Receipt, Result, Scope, Store, Want, bump};
pub use change::{Change, Journal, Lookups};
use node_cache::NodeCache;
use savepoint::Savepoint;
use single_key::Touched;

/// Keys read at once.
const READ_WINDOW: usize = 16;

/// For a second attempt at the same snapshot, a transaction keeps this many of the values that it has read from
/// a cluster.
const KEPT_READS: usize = 32;
/// It keeps none longer than this.
const KEPT_VALUE_BYTES: usize = 16 << 10;

/// A cluster keeps at least this much of the past.
const MAX_AGE: std::time::Duration = std::time::Duration::from_secs(1);

/// What a transaction's limits count.
#[derive(Debug, Clone, Copy, Default)]
struct Size {
    /// The keys touched.
    keys: usize,
    /// The bytes of those keys, and of the values written.
    bytes: usize,
}

/// The bytes that a user gave for a write's value. The first stored byte is its type.
fn value_bytes(write: &Write) -> usize {
    write.value.as_ref().map_or(0, |value| value.len().saturating_sub(1))
}

/// A snapshot of a store, and writes that take effect at the commit. Keys are users' keys, in the selected database.
pub struct Transaction {
    store: Rc<dyn Store>,
    at: Timestamp,
    /// The time at which it ran, if its snapshot is earlier and stands for that.
    ran_at: Option<Timestamp>,
    databases: Databases,
    has_swapped: bool,
    selected: Database,
    /// Before the first read, the snapshot must move past what others have committed to these keys.
    behind: Option<Scope>,
    hold: Option<Rc<Hold>>,
    read_only: bool,
    protects_rows: bool,
    /// Whether it takes effect at its commit, and not at its snapshot, even if it writes nothing.
    needs_current_reads: bool,
    /// How values are read.
    source: Want,
    reads: IndexMap<Bytes, Read, DefaultHashBuilder>,
    writes: IndexMap<Bytes, Write, DefaultHashBuilder>,
    /// Values that are known to belong to the snapshot.
    kept: Vec<(Bytes, Found)>,
    /// Whether it wrote nothing, and lost only because a cached value was not the snapshot's.
    misled: bool,
    /// If it has listed or counted keys: a time before which none of those expires.
    scanned: Option<Timestamp>,
    size: Size,
    /// The bytes read for a reply that is not finished.
    bytes_read: usize,
    nodes: RefCell<NodeCache>,
    /// How many ids it has given to collections.
    serial: u32,
    searches: Cell<u64>,
    /// Whether any of its writes may take more space than what it replaces.
    grows: bool,
    savepoint: Option<Savepoint>,
    /// The writes of users' keys since it was last taken, if anyone has asked for that.
    journal: Option<Journal>,
    lookups: Lookups,
    /// It is there if the store orders only single keys.
    touched: Option<Touched>,
    /// Nothing that was read may be shown before this is durable.
    pub ticket: Ticket,
}

impl Transaction {
    /// A transaction at the store's own time, which holds no watermark yet.
    pub fn new(store: Rc<dyn Store>) -> Self {
        let at = store.now();
        let databases = store.databases(at);
        Self {
            at,
            ran_at: None,
            databases,
            has_swapped: false,
            selected: Database::default(),
            touched: store.orders_single_keys().then(Touched::default),
            store,
            behind: None,
            hold: None,
            read_only: false,
            protects_rows: false,
            needs_current_reads: false,
            source: Want::Leased,
            reads: IndexMap::default(),
            writes: IndexMap::default(),
            kept: Vec::new(),
            misled: false,
            scanned: None,
            size: Size::default(),
            bytes_read: 0,
            nodes: RefCell::default(),
            serial: 0,
            searches: Cell::new(0),
            grows: false,
            savepoint: None,
            journal: None,
            lookups: Lookups::default(),
            ticket: databases.ticket,
        }
    }

    /// The same, but it holds the watermark.
    pub fn holding(store: Rc<dyn Store>) -> Self {
        // Another thread could move the watermark between the taking of a time and its hold, but not past an earlier hold.
        let _earlier = store.partitions().is_some().then(|| Hold::new(store.clone(), store.now()));
        let mut txn = Self::new(store);
        txn.hold();
        txn
    }

    /// A transaction that sees every commit acknowledged so far.
    pub async fn begin(store: Rc<dyn Store>) -> Result<Self> {
        Self::begin_in(store, &Scope::default()).await
    }

    /// The same, for one that touches only the keys of `scope`.
    pub async fn begin_in(store: Rc<dyn Store>, scope: &Scope) -> Result<Self> {
        store.catch_up(scope).await?;
        let mut txn = Self::holding(store);
        txn.source = Want::Value;
        Ok(txn)
    }

    /// A transaction that only reads: at `at`, or else now.
    pub async fn snapshot(store: Rc<dyn Store>, at: Option<Timestamp>) -> Result<Self> {
        let mut txn = if at.is_some() { Self::new(store) } else { Self::begin(store).await? };
        txn.at = at.unwrap_or(txn.at);
        txn.read_only = true;
        txn.source = Want::Value;
        txn.store.fix_time(txn.at, at.is_none()).await?;
        txn.databases = txn.store.databases(txn.at);
        txn.ticket = txn.ticket.max(txn.databases.ticket);
        txn.hold();
        Ok(txn)
    }

    /// A transaction that only reads, and sees a cluster as it was at most `age` ago. Whatever a cache knows
    /// of that time needs no message, and nothing needs validation.
    pub fn recent(store: Rc<dyn Store>, age: std::time::Duration) -> Self {
        let mut txn = Self::new(store);
        txn.read_only = true;
        txn.source = Want::Known;
        txn.at = txn.at - age.min(MAX_AGE);
        txn.hold();
        txn
    }

    /// Begins again after a conflict, at the present. One that a cache misled stays with its snapshot instead and
    /// trusts no lease, so it reads again only what was cached, and if it writes nothing it cannot lose again.
    pub fn restart(&mut self) {
        let mut next = Self::new(self.store.clone());
        next.selected = self.selected;
        if self.misled {
            next.at = self.at;
            next.source = Want::Known;
            next.kept = std::mem::take(&mut self.kept);
        }
        if self.hold.is_some() {
            next.hold();
        }
        *self = next;
    }

    /// Holds the watermark. Once that is released, the transaction has timed out.
    pub fn hold(&mut self) -> &Rc<Hold> {
        self.hold.get_or_insert_with(|| Rc::new(Hold::new(self.store.clone(), self.at)))
    }

    /// The store that it runs on.
    pub fn store(&self) -> &Rc<dyn Store> {
        &self.store
    }

    /// The snapshot's time.
    pub fn time(&self) -> Timestamp {
        self.at
    }

    /// The time from which to count what is left of a life, or how long something has been idle.
    pub fn present(&self) -> Timestamp {
        self.ran_at.unwrap_or(self.at)
    }

    /// Converts between the wall clock and the times that it reads and writes.
    pub fn era(&self) -> Era {
        self.store.era(self.at)
    }

    /// Whether it sets an expiry time by a wall clock that has been reset since.
    fn has_stale_expiry(&self) -> bool {
        self.writes.values().any(|write| write.expires.is_some())
            && self.store.era(self.store.now()) != self.era()
    }

    /// About how much memory it takes.
    pub fn held(&self) -> usize {
        128 * self.size.keys + self.size.bytes
    }

    /// Whether it refuses writes.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// Fails if it has timed out.
    pub fn check_alive(&self) -> Result<()> {
        if self.hold.as_ref().is_some_and(|hold| hold.is_released()) { Err(Error::TimedOut) } else { Ok(()) }
    }

    /// Puts off fixing the snapshot until the first read, so that a blind write takes no message for it.
    pub(crate) fn catch_up_before_reading(&mut self, scope: Scope) {
        if scope.writes && self.store.is_pipelined() {
            self.source = Want::Pipelined;
        }
        self.behind = Some(scope);
    }

    /// Fixes the snapshot, if that has been put off until now.
    pub async fn fix_snapshot(&mut self) -> Result<()> {
        if let Some(scope) = self.behind.take() {
            let began = self.at;
            self.at = self.store.snapshot_for(&scope).await?;
            self.ran_at = Some(began).filter(|&began| began > self.at);
            self.hold = None;
            self.hold();
        }
        self.check_alive()
    }

    fn own_write(&self, key: &[u8]) -> Option<Found> {
        let write = self.writes.get(key)?;
        let value = write.value.clone().filter(|_| write.expires.is_none_or(|expires| expires > self.at));
        Some(Found { value, expires: write.expires, written: Timestamp::LATEST, ..Found::default() })
    }

    fn has_set(&self, key: &[u8]) -> bool {
        self.own_write(key).is_some_and(|found| found.value.is_some())
    }

    async fn fetch(&self, key: &Bytes, want: Want) -> Result<Found> {
        if let Some(found) = self.own_write(key) {
            return Ok(found);
        }
        if let Some((_, found)) = self.kept.iter().find(|(kept, _)| kept == key) {
            return Ok(found.clone());
        }
        let source = if want == Want::Value { self.source } else { want };
        self.store.read(key, self.at, source).await
    }

    /// How much the reply under way holds.
    pub fn bytes_read(&self) -> usize {
        self.bytes_read
    }

    /// Says how much the reply under way holds, and fails if that is too much, alone or with all the others.
    pub fn set_bytes_read(&mut self, bytes: usize) -> Result<()> {
        let total = &self.store.counters().bytes_read;
        total.set(total.get() + bytes - self.bytes_read);
        self.bytes_read = bytes;
        limits::check_reply(bytes)?;
        if bytes > limits::VALUE_BYTES + 1 && total.get() > 2 * limits::REPLY_BYTES {
            return Err(Exceeded::AllReplies.into());
        }
        Ok(())
    }

    /// Adds to the reply under way, and fails if that is then too much.
    pub fn add_bytes_read(&mut self, bytes: usize) -> Result<()> {
        self.set_bytes_read(self.bytes_read + bytes)
    }

    /// Ends a reply.
    pub fn forget_bytes_read(&mut self) {
        // Nothing is too much of zero.
        let _ = self.set_bytes_read(0);
    }

    /// Adds what a key held to the read set.
    fn note_read(&mut self, key: Bytes, found: &Found, want: Want) -> Result<()> {
        self.ticket = self.ticket.max(found.ticket);
        if let Some(touched) = &mut self.touched {
            touched.add(&key, Some(found.tag).filter(|_| !self.writes.contains_key(&key)))?;
        }
        if KeyClass::of(&key).is_listed() {
            self.lookups.count(found.value.is_some());
        }
        self.set_bytes_read(self.bytes_read + found.value.as_ref().map_or(0, Bytes::len))?;
        if self.read_only || self.writes.contains_key(&key) {
            return Ok(());
        }
        // A key read twice may come from the cache only once, and the older answer is the one to validate.
        if let Some(earlier) = self.reads.get_mut(&key) {
            if found.fresh_until < earlier.fresh_until {
                earlier.fresh_until = found.fresh_until;
                earlier.present = found.value.is_some();
                earlier.expires = found.expires;
                earlier.written = found.written;
            }
            return Ok(());
        }
        let size = Size { keys: self.size.keys + 1, bytes: self.size.bytes + key.len() };
        limits::check_request(size.bytes, size.keys)?;
        self.size = size;
        let mut read = Read::new(key.clone(), found.fresh_until, found.value.is_some());
        read.expires = found.expires;
        read.written = found.written;
        read.tag = found.tag;
        if want == Want::Value && self.is_worth_keeping(found) {
            self.kept.push((key.clone(), found.clone()));
        }
        self.reads.insert(key, read);
        Ok(())
    }

    fn is_worth_keeping(&self, found: &Found) -> bool {
        if self.store.is_sole_writer() || self.kept.len() >= KEPT_READS {
            return false;
        }
        let is_small = found.value.as_ref().map_or(0, Bytes::len) <= KEPT_VALUE_BYTES;
        is_small && found.fresh_until >= self.at
    }

    /// What a key holds in the snapshot, or as this transaction has written it.
    pub async fn read(&mut self, key: &Bytes, want: Want) -> Result<Found> {
        self.read_stored(self.stored_key(key)?, want).await
    }

    /// The decoded value of a stored key of any class.
    pub async fn get_stored(&mut self, key: Bytes) -> Result<Option<Item>> {
        self.read_stored(key, Want::Value).await?.into_item()
    }

    /// Like [`Transaction::read`], for a stored key of any class.
    pub async fn read_stored(&mut self, key: Bytes, want: Want) -> Result<Found> {
        self.fix_snapshot().await?;
        let found = self.fetch(&key, want).await?;
        self.note_read(key, &found, want)?;
        Ok(found)
    }

    /// The same for several keys, which are read side by side.
    pub async fn read_many(&mut self, keys: &[Bytes], want: Want) -> Result<Vec<Found>> {
        let stored = keys.iter().map(|key| self.stored_key(key)).collect::<Result<Vec<_>>>()?;
        self.read_many_stored(&stored, want).await
    }

    /// The same for stored keys.
    pub async fn read_many_stored(&mut self, keys: &[Bytes], want: Want) -> Result<Vec<Found>> {
        let mut all = Vec::with_capacity(keys.len());
        for keys in keys.chunks(READ_WINDOW) {
            self.fix_snapshot().await?;
            let window = try_join_all(keys.iter().map(|key| self.fetch(key, want))).await?;
            for (key, found) in keys.iter().zip(window) {
                self.note_read(key.clone(), &found, want)?;
                all.push(found);
            }
        }
        Ok(all)
    }

    /// A key's decoded value.
    pub async fn get(&mut self, key: &Bytes) -> Result<Option<Item>> {
        self.read(key, Want::Value).await?.into_item()
    }

    /// Whether a key has a value.
    pub async fn exists(&mut self, key: &Bytes) -> Result<bool> {
        Ok(self.read(key, Want::Presence).await?.value.is_some())
    }

    /// Adds all of `writes`, or if that would break a limit none.
    pub fn write_all(&mut self, writes: impl AsRef<[Write]> + IntoIterator<Item = Write>) -> Result<()> {
        self.grows |= writes.as_ref().iter().any(|write| write.value.is_some());
        self.add_writes(writes)
    }

    fn add_writes(&mut self, writes: impl AsRef<[Write]> + IntoIterator<Item = Write>) -> Result<()> {
        self.check_alive()?;
        if self.read_only && !writes.as_ref().is_empty() {
            return Err(Error::ReadOnly("this transaction was begun that way".into()));
        }
        if self.protects_rows && writes.as_ref().iter().any(|write| self.store.is_row(&write.key)) {
            return Err(Error::invalid(
                "that key is a row, which only DEL and the commands on hashes can write",
            ));
        }
        if let Some(touched) = &mut self.touched {
            for write in writes.as_ref() {
                touched.add(&write.key, None)?;
            }
        }
        let mut size = self.size;
        let mut largest_replaced = 0;
        for write in writes.as_ref() {
            size.bytes += value_bytes(write);
            if let Some(earlier) = self.writes.get(&write.key) {
                largest_replaced = largest_replaced.max(value_bytes(earlier));
            } else if !self.reads.contains_key(&write.key) {
                size.keys += 1;
                size.bytes += write.key.len();
            }
        }
        limits::check_request(size.bytes - largest_replaced, size.keys)?;
        for write in writes {
            if let Some(journal) = &mut self.journal {
                journal.changes.extend(Change::of(&write, &self.databases));
            }
            let (index, replaced) = self.writes.insert_full(write.key.clone(), write);
            let Some(replaced) = replaced else { continue };
            size.bytes -= value_bytes(&replaced);
            if let Some(savepoint) = &mut self.savepoint {
                savepoint.note_replaced(index, replaced);
            }
        }
        self.size = size;
        Ok(())
    }

    /// The write that would set a key. `expires` is in store time.
    pub fn write_of(&self, key: &Bytes, value: &Value, expires: Option<Timestamp>) -> Result<Write> {
        value.check()?;
        Ok(Write::put(self.stored_key(key)?, value::encode(value)).expiring(expires))
    }

    /// Sets a key. `expires` is in store time.
    pub fn put(&mut self, key: &Bytes, value: &Value, expires: Option<Timestamp>) -> Result<()> {
        self.write_all([self.write_of(key, value, expires)?])
    }

    /// Deletes a key.
    pub fn delete(&mut self, key: &Bytes) -> Result<()> {
        self.write_all([Write::delete(self.stored_key(key)?)])
    }

    pub(crate) fn reads(&self) -> Proposal {
        let mut proposal = Proposal::new(self.reads.values().cloned().collect(), Vec::new());
        proposal.scanned_at = self.scanned.map(|_| self.at);
        proposal.scan_expires = self.scanned;
        proposal
    }

    /// Fails with a conflict unless all that was read belongs to the snapshot, as it does without a cache.
    pub async fn confirm(&mut self) -> Result<()> {
        if self.store.is_sole_writer() || self.reads.is_empty() {
            return Ok(());
        }
        let outcome = self.store.confirm(self.reads(), self.at).await;
        let used_cache = self.reads.values().any(|read| read.fresh_until < self.at);
        self.misled = outcome == Err(Error::Conflict) && self.writes.is_empty() && used_cache;
        if outcome.is_err() {
            bump(&self.store.counters().conflicts);
        }
        outcome
    }

    /// Has the commit fail if anything that was read has changed by then, as it does when there are writes. This is for
    /// one that acts outside the store at its commit. A cluster has no order for such acts, so there it does nothing.
    pub fn require_current_reads(&mut self) {
        self.needs_current_reads = self.store.is_sole_writer() && !self.read_only;
    }

    /// Commits. One that wrote nothing is validated here, with no message unless it read from a cache.
    pub async fn commit(&mut self, has_turn: bool) -> Result<Receipt> {
        self.check_alive()?;
        if let Some(touched) = &self.touched {
            touched.check()?;
        }
        if self.writes.is_empty() && !self.needs_current_reads {
            self.confirm().await?;
            bump(&self.store.counters().read_only_commits);
            return Ok(Receipt { time: self.at, ticket: self.ticket });
        }
        if self.has_stale_expiry() {
            bump(&self.store.counters().conflicts);
            return Err(Error::Conflict);
        }
        let counters = self.store.counters();
        let mut proposal = self.reads();
        proposal.frees_space = !self.grows;
        proposal.snapshot = Some(self.at);
        let counter = if self.writes.is_empty() { &counters.read_only_commits } else { &counters.commits };
        proposal.writes = std::mem::take(&mut self.writes).into_values().collect();
        match self.store.commit(proposal, has_turn).await {
            Ok(receipt) => {
                bump(counter);
                Ok(Receipt { ticket: receipt.ticket.max(self.ticket), ..receipt })
            }
            Err(Error::Conflict | Error::TooOld) => {
                bump(&counters.conflicts);
                Err(Error::Conflict)
            }
            Err(error) => Err(error),
        }
    }

    /// Commits, for a caller who is told the time. No write will land at or before that.
    pub async fn commit_and_fix_time(&mut self) -> Result<Receipt> {
        let receipt = self.commit(false).await?;
        if receipt.time == self.at && self.touched.is_none() {
            // The snapshot is over, so its time may be behind the watermark by now.
            match self.store.fix_time(self.at, false).await {
                Ok(()) | Err(Error::TooOld) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(receipt)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.forget_bytes_read();
    }
}
