//! The library for async code. Its futures are `Send` and work on any executor.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use semel_collections::{get_string, is_in_nodes, read_latest_string, whole_value, whole_versions};
use semel_ftl::{Stats, Timestamp};
use semel_store::keys::Keyspace;
use semel_store::value::{Entry, Value};
use semel_store::{Database, Scope, Store, Transaction, Want, limits, logs};

use super::batch::{Batch, Timed, owned};
use super::direct::Caller;
use super::worker::{Remote, Source, Worker};
use crate::{Error, Options, Result};

/// A transaction that loses this often gives up with [`Error::Conflict`].
pub(super) const MAX_ATTEMPTS: u32 = 1000;

/// One version of a key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// When it was committed.
    pub time: Timestamp,
    /// The value, or `None` for a delete.
    pub value: Option<Value>,
}

/// [`crate::Db`] for async code. Its methods mean the same.
#[derive(Debug, Clone)]
pub struct AsyncDb {
    pub(super) worker: Arc<Worker>,
}

async fn read_entries(txn: &mut Transaction, keys: Vec<Bytes>) -> Result<Vec<Option<Entry>>> {
    let found = txn.read_many(&keys, Want::Value).await?;
    let mut entries = Vec::with_capacity(keys.len());
    for (key, found) in keys.into_iter().zip(found) {
        let mut item = found.into_item()?;
        if let Some(item) = item.as_mut().filter(|item| matches!(item.value, Value::Collection(_))) {
            item.value = whole_value(txn, &key, item.clone()).await?;
        }
        entries.push(item.map(|item| item.into_entry(key, txn.era())));
    }
    Ok(entries)
}

impl AsyncDb {
    /// See [`crate::Db::open`].
    pub async fn open(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        let source = Source::Image(path.as_ref().to_owned(), options);
        Worker::start(source).await.map(|worker| Self { worker })
    }

    /// See [`crate::Db::connect`].
    pub async fn connect(cluster: crate::cluster::Cluster) -> Result<Self> {
        Worker::start(Source::Cluster(cluster)).await.map(|worker| Self { worker })
    }

    /// See [`crate::Db::get`].
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.get_from(Caller::Async, owned(key)).await
    }

    pub(super) async fn get_from(&self, caller: Caller, key: Bytes) -> Result<Option<Bytes>> {
        limits::check_key(key.len())?;
        if let Some(found) = self.worker.get_directly(&key, caller) {
            return found.into_string();
        }
        let route = key.clone();
        let read = async move |store: Rc<dyn Store>| {
            let found = semel_store::read_latest(&*store, Database::default(), &key).await?;
            if is_in_nodes(&found) {
                let (outcome, receipt) =
                    Box::pin(read_latest_string(&store, Database::default(), &key)).await;
                return store.durable(receipt.ticket).await.and(outcome);
            }
            store.durable(found.ticket).await?;
            found.into_string()
        };
        self.worker.call_from(Caller::Async, Some(route), read).await
    }

    /// See [`crate::Db::put`].
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Timestamp> {
        let mut batch = Batch::new();
        batch.put(key, value);
        self.write(batch).await
    }

    /// See [`crate::Db::delete`].
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<Timestamp> {
        let mut batch = Batch::new();
        batch.delete(key);
        self.write(batch).await
    }

    /// See [`crate::Db::write`].
    pub async fn write(&self, batch: Batch) -> Result<Timestamp> {
        self.write_from(Caller::Async, batch).await
    }

    pub(super) async fn write_from(&self, caller: Caller, batch: Batch) -> Result<Timestamp> {
        let writes = batch.into_writes()?;
        let route = writes.first().map(|timed| timed.write.key.clone());
        let write = async move |store: Rc<dyn Store>| {
            if let [Timed { write: only, ttl: None }] = &writes[..]
                && only.expires.is_none()
                && store.databases(Timestamp::LATEST).keyspace(Database::default()) == Keyspace::FIRST
                && let Some(receipt) = store.write_now(only)
            {
                return store.durable(receipt.ticket).await.map(|()| receipt.time);
            }
            let scope = Scope {
                keys: Some(writes.iter().map(|timed| timed.write.key.clone()).collect()),
                writes: true,
            };
            let (outcome, receipt) =
                Box::pin(semel_store::run(&store, &scope, async |txn| Timed::write_all(&writes, txn))).await;
            outcome.and(store.durable(receipt.ticket).await).map(|()| receipt.time)
        };
        self.worker.call_from(caller, route, write).await
    }

    /// See [`crate::Db::history`].
    pub async fn history(&self, key: impl AsRef<[u8]>, limit: usize) -> Result<Vec<Change>> {
        let key = owned(key);
        limits::check_key(key.len())?;
        let read =
            async move |store: Rc<dyn Store>| whole_versions(&store, Database::default(), &key, limit).await;
        let versions = self.worker.call(read).await?;
        Ok(versions.into_iter().map(|(time, value)| Change { time, value }).collect())
    }

    /// See [`crate::Db::snapshot`].
    pub async fn snapshot(&self) -> Result<AsyncSnapshot> {
        self.worker
            .open(async |store| Transaction::snapshot(store, None).await)
            .await
            .map(|(remote, time)| AsyncSnapshot { remote, time })
    }

    /// See [`crate::Db::snapshot_at`].
    pub async fn snapshot_at(&self, time: Timestamp) -> Result<AsyncSnapshot> {
        self.worker
            .open(async move |store| Transaction::snapshot(store, Some(time)).await)
            .await
            .map(|(remote, time)| AsyncSnapshot { remote, time })
    }

    /// See [`crate::Db::snapshot_within`].
    pub async fn snapshot_within(&self, age: std::time::Duration) -> Result<AsyncSnapshot> {
        let begin = async move |store: Rc<dyn Store>| {
            if store.is_sole_writer() {
                Transaction::snapshot(store, None).await
            } else {
                Ok(Transaction::recent(store, age))
            }
        };
        self.worker.open(begin).await.map(|(remote, time)| AsyncSnapshot { remote, time })
    }

    /// See [`crate::Db::begin`].
    pub async fn begin(&self) -> Result<AsyncTransaction> {
        let begin = async move |store| Ok(Transaction::holding(store));
        self.worker.open(begin).await.map(|(remote, _)| AsyncTransaction {
            remote,
            pending: Batch::new(),
            lost: false,
        })
    }

    /// See [`crate::Db::transaction`].
    pub async fn transaction<T, E: From<Error>>(
        &self,
        mut body: impl AsyncFnMut(&mut AsyncTransaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut txn = self.begin().await?;
        for attempt in 1..=MAX_ATTEMPTS {
            let outcome = body(&mut txn).await;
            if let Some(outcome) = txn.commit_or_restart(outcome, attempt).await {
                return outcome;
            }
        }
        Err(Error::Conflict.into())
    }

    /// See [`crate::Db::stats`].
    pub async fn stats(&self) -> Result<Stats> {
        self.worker
            .call(async |store| {
                logs::refresh_stats(&*store).await;
                Ok(store.stats())
            })
            .await
    }

    /// See [`crate::Db::grow`].
    pub async fn grow(&self, size: u64) -> Result<()> {
        let growing = self.worker.call(async move |store| {
            if !store.is_sole_writer() {
                return Err(Error::invalid("a cluster grows node by node, with `semel grow --server`"));
            }
            logs::grow(&*store, size).await
        });
        growing.await
    }
}

/// [`crate::Snapshot`] for async code.
#[derive(Debug, Clone)]
pub struct AsyncSnapshot {
    pub(super) remote: Remote,
    time: Timestamp,
}

impl AsyncSnapshot {
    /// See [`crate::Snapshot::time`].
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// See [`crate::Snapshot::get`].
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = owned(key);
        self.remote.call(Error::Closed, async move |txn| Ok(get_string(txn, &key).await?.0)).await
    }

    /// See [`crate::Snapshot::entries`].
    pub async fn entries(&self, keys: &[Bytes]) -> Result<Vec<Option<Entry>>> {
        let keys = keys.to_vec();
        self.remote.call(Error::Closed, async move |txn| read_entries(txn, keys).await).await
    }

    /// See [`crate::Snapshot::scan`].
    pub async fn scan(&self, cursor: u64) -> Result<(Vec<Bytes>, u64)> {
        self.remote.call(Error::Closed, async move |txn| txn.scan(cursor, 1024).await).await
    }

    /// See [`crate::Snapshot::count`].
    pub async fn count(&self) -> Result<u64> {
        self.remote.call(Error::Closed, async |txn| txn.count().await).await
    }
}

/// [`crate::Transaction`] for async code.
#[derive(Debug)]
pub struct AsyncTransaction {
    remote: Remote,
    /// Writes that travel with the next call.
    pending: Batch,
    /// Whether a read failed in a way that running again may cure.
    lost: bool,
}

impl AsyncTransaction {
    pub(super) async fn call<T: Send + 'static>(
        &mut self,
        lost: Error,
        step: impl AsyncFnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        // Writes that do not arrive stay pending, so that the commit cannot go through without them.
        let writes = self.pending.clone().into_writes()?;
        let outcome = self.remote.call(lost, async move |txn| {
            Timed::write_all(&writes, txn)?;
            Ok(step(txn).await)
        });
        let outcome = outcome.await?;
        self.pending = Batch::new();
        self.lost |= matches!(outcome, Err(Error::TooOld | Error::Conflict));
        outcome
    }

    /// See [`crate::Transaction::get`].
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = owned(key);
        self.call(Error::Closed, async move |txn| Ok(get_string(txn, &key).await?.0)).await
    }

    /// See [`crate::Transaction::put`].
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.pending.put(key, value);
    }

    /// See [`crate::Transaction::delete`].
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.pending.delete(key);
    }

    /// See [`crate::Transaction::write`].
    pub fn write(&mut self, batch: Batch) {
        self.pending.append(batch);
    }

    /// See [`crate::Transaction::commit`].
    pub async fn commit(mut self) -> Result<Timestamp> {
        self.try_commit(true).await
    }

    async fn try_commit(&mut self, tells_time: bool) -> Result<Timestamp> {
        let commit = async move |txn: &mut Transaction| {
            let receipt = if tells_time { txn.commit_and_fix_time().await } else { txn.commit(false).await }?;
            txn.ticket = receipt.ticket;
            Ok(receipt.time)
        };
        self.call(Error::InDoubt("the store was closed meanwhile".into()), commit).await
    }

    /// Commits if the body succeeded. `None` means that it has lost for the `attempt`-th time, and is ready to
    /// run again.
    pub(super) async fn commit_or_restart<T, E: From<Error>>(
        &mut self,
        outcome: Result<T, E>,
        attempt: u32,
    ) -> Option<Result<T, E>> {
        match outcome {
            _ if self.lost => {}
            // A stale value from the cache may be what the body tripped over.
            Err(error) => match self.remote.call(Error::Closed, async |txn| txn.confirm().await).await {
                Err(Error::Conflict) => {}
                _ => return Some(Err(error)),
            },
            Ok(value) => match self.try_commit(false).await {
                Err(Error::Conflict) => {}
                committed => return Some(committed.map(|_| value).map_err(E::from)),
            },
        }
        self.pending = Batch::new();
        self.lost = false;
        let restart = async move |txn: &mut Transaction| {
            semel_store::back_off(&**txn.store(), attempt).await;
            txn.restart();
            Ok(())
        };
        self.remote.call(Error::Closed, restart).await.err().map(|error| Err(error.into()))
    }
}
