//! The library for code that blocks.

use std::path::Path;

use bytes::Bytes;
use semel_ftl::{Stats, Timestamp};

use super::asynchronous::MAX_ATTEMPTS;
use super::batch::owned;
use super::direct::Caller;
use super::wait::block_on;
use super::{AsyncDb, AsyncSnapshot, AsyncTransaction, Batch, Change};
use crate::{Entry, Error, Options, Result};

/// An open store. Clones are cheap, share it, and can be used from any thread.
///
/// A write is durable when its call returns. Writes from many threads share flushes. Dropping the last
/// clone, snapshot and transaction closes the store.
#[derive(Debug, Clone)]
pub struct Db(pub(super) AsyncDb);

impl AsyncDb {
    /// The same store for code that blocks.
    pub fn to_blocking(&self) -> Db {
        Db(self.clone())
    }
}

impl Db {
    /// Opens the image at `path`, which no one else may have open.
    pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        block_on(AsyncDb::open(path, options)).map(Self)
    }

    /// Connects to a cluster. [`Db::get`] and [`Db::snapshot`] see every acknowledged write. A transaction that
    /// only reads is serializable and sees this client's own writes, but may miss those that other clients made
    /// within the skew of their clocks.
    pub fn connect(cluster: crate::cluster::Cluster) -> Result<Self> {
        block_on(AsyncDb::connect(cluster)).map(Self)
    }

    /// The same store for async code.
    pub fn to_async(&self) -> AsyncDb {
        self.0.clone()
    }

    /// A key's value, or `None` if it has none. Any type but a string gives [`Error::WrongType`].
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        block_on(self.0.get_from(Caller::Blocking, owned(key)))
    }

    /// Sets a key, and returns the commit time.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Timestamp> {
        let mut batch = Batch::new();
        batch.put(key, value);
        self.write(batch)
    }

    /// Deletes a key, whether or not it has a value, and returns the commit time.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<Timestamp> {
        let mut batch = Batch::new();
        batch.delete(key);
        self.write(batch)
    }

    /// Writes all of a batch or none of it, and returns the commit time.
    pub fn write(&self, batch: Batch) -> Result<Timestamp> {
        block_on(self.0.write_from(Caller::Blocking, batch))
    }

    /// Up to `limit` versions of a key, newest first, as far back as they are retained.
    pub fn history(&self, key: impl AsRef<[u8]>, limit: usize) -> Result<Vec<Change>> {
        block_on(self.0.history(key, limit))
    }

    /// The store as it is now, with every write acknowledged so far.
    pub fn snapshot(&self) -> Result<Snapshot> {
        block_on(self.0.snapshot()).map(Snapshot)
    }

    /// The store as it was at `time`, or [`Error::TooOld`].
    pub fn snapshot_at(&self, time: Timestamp) -> Result<Snapshot> {
        block_on(self.0.snapshot_at(time)).map(Snapshot)
    }

    /// The store as it was at most `age` ago, and never more than a second. With a cluster and a cache, reading
    /// hot keys from it takes no message at all.
    pub fn snapshot_within(&self, age: std::time::Duration) -> Result<Snapshot> {
        block_on(self.0.snapshot_within(age)).map(Snapshot)
    }

    /// Begins a transaction for the caller to commit. [`Db::transaction`] also retries.
    pub fn begin(&self) -> Result<Transaction> {
        block_on(self.0.begin()).map(Transaction)
    }

    /// Runs `body` as a serializable transaction, and again each time it loses to another, up to 1,000
    /// times. If `body` returns an error, nothing is written.
    pub fn transaction<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut txn = self.begin()?;
        for attempt in 1..=MAX_ATTEMPTS {
            let outcome = body(&mut txn);
            if let Some(outcome) = block_on(txn.0.commit_or_restart(outcome, attempt)) {
                return outcome;
            }
        }
        Err(Error::Conflict.into())
    }

    /// The use of the image, and the work done on it.
    pub fn stats(&self) -> Result<Stats> {
        block_on(self.0.stats())
    }

    /// Makes the image `size` bytes large, while other calls go on. A refusal changes nothing. After a crash the image
    /// is whole, and the same call finishes the job.
    pub fn grow(&self, size: u64) -> Result<()> {
        block_on(self.0.grow(size))
    }

    /// Closes the store now, for every clone, and says whether that went well.
    pub fn close(self) -> Result<()> {
        self.0.worker.close()
    }
}

/// The store at one time. It keeps that time readable, unless the device runs short of space: then reads
/// give [`Error::TooOld`].
#[derive(Debug, Clone)]
pub struct Snapshot(pub(super) AsyncSnapshot);

impl Snapshot {
    /// Its time, which [`Db::snapshot_at`] can return to.
    pub fn time(&self) -> Timestamp {
        self.0.time()
    }

    /// A key's value then.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        block_on(self.0.get(key))
    }

    /// What each of `keys` held, of whatever type. They are read side by side. Strings and hashes come whole, and
    /// any other type as [`crate::Value::Collection`].
    pub fn entries(&self, keys: &[Bytes]) -> Result<Vec<Option<Entry>>> {
        block_on(self.0.entries(keys))
    }

    /// Some of the keys, in no order, and the cursor for more. Start at 0, and stop when 0 comes back.
    pub fn scan(&self, cursor: u64) -> Result<(Vec<Bytes>, u64)> {
        block_on(self.0.scan(cursor))
    }

    /// Every key, in no order. An error ends the listing.
    pub fn keys(&self) -> impl Iterator<Item = Result<Bytes>> + '_ {
        let mut cursor = Some(0);
        let step = move || {
            Some(match self.scan(cursor.take()?) {
                Ok((keys, next)) => {
                    cursor = Some(next).filter(|&next| next != 0);
                    keys.into_iter().map(Ok).collect()
                }
                Err(error) => vec![Err(error)],
            })
        };
        std::iter::from_fn(step).flatten()
    }

    /// The number of keys.
    pub fn count(&self) -> Result<u64> {
        block_on(self.0.count())
    }
}

/// Reads from one snapshot, and writes that take effect at the commit. Dropping it rolls it back.
#[derive(Debug)]
pub struct Transaction(pub(super) AsyncTransaction);

impl Transaction {
    /// A key's value in the snapshot, or as this transaction has written it.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        block_on(self.0.get(key))
    }

    /// Sets a key. A broken limit shows at the next read or at the commit.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.0.put(key, value);
    }

    /// Deletes a key.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.0.delete(key);
    }

    /// Adds the writes of a batch.
    pub fn write(&mut self, batch: Batch) {
        self.0.write(batch);
    }

    /// Commits and returns the commit time, or fails with [`Error::Conflict`] if something that it read has
    /// changed.
    pub fn commit(self) -> Result<Timestamp> {
        block_on(self.0.commit())
    }
}
