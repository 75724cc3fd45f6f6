//! Reads of one key that need no transaction.

use bytes::Bytes;
use futures_util::future::join_all;
use semel_ftl::Timestamp;

use crate::{Database, Found, Result, Store};

/// A linearizable read of a user's key.
pub async fn read_latest(store: &dyn Store, database: Database, key: &Bytes) -> Result<Found> {
    loop {
        let before = store.databases(Timestamp::LATEST);
        let mut found = store.read_latest(&before.keyspace(database).stored_key(key)?).await?;
        // After a swap, what is written to that keyspace is another database's.
        let after = store.databases(Timestamp::LATEST);
        if after == before && after.ticket == before.ticket {
            found.ticket = found.ticket.max(before.ticket);
            return Ok(found);
        }
    }
}

/// Linearizable reads of the first of some keys and of those after it, side by side, as far as their order can be kept. If
/// one shows a write whose time is not after the start of this call, those that follow it show all that was written up to then.
pub async fn read_latest_all(store: &dyn Store, database: Database, keys: &[&Bytes]) -> Vec<Result<Found>> {
    if store.partitions().is_some() {
        return read_across_partitions(store, database, keys).await;
    }
    let read_all =
        async |keys: &[&Bytes]| join_all(keys.iter().map(|key| read_latest(store, database, key))).await;
    if store.is_sole_writer() {
        return read_all(keys).await;
    }
    let keyspace = store.databases(Timestamp::LATEST).keyspace(database);
    let has_copy = |key: &&&Bytes| keyspace.stored_key(key).is_ok_and(|key| store.has_copy(&key));
    // A copy is read at once, so it may come before reads that take a message, but never after one.
    let copied = keys.iter().take_while(has_copy).count();
    let count = copied + keys[copied..].iter().take_while(|key| !has_copy(key)).count();
    let mut found = read_all(&keys[..count]).await;
    found.truncate(copied + count_in_order(&found[copied..]));
    found
}

/// The keys of one partition travel together. It may read only the first key.
async fn read_across_partitions(
    store: &dyn Store,
    database: Database,
    keys: &[&Bytes],
) -> Vec<Result<Found>> {
    let before = store.databases(Timestamp::LATEST);
    let stored: Vec<_> =
        keys.iter().map_while(|key| before.keyspace(database).stored_key(key).ok()).collect();
    let mut all = store.read_latest_each(&stored).await;
    if all.is_empty() || store.databases(Timestamp::LATEST).ticket != before.ticket {
        return join_all(keys.first().map(|key| read_latest(store, database, key))).await;
    }
    for found in all.iter_mut().flatten() {
        found.ticket = found.ticket.max(before.ticket);
    }
    all
}

/// How many of some reads each speak for the times of all the writes that those before them show. One that a backup has
/// answered speaks only up to its commit mark.
fn count_in_order(reads: &[Result<Found>]) -> usize {
    let mut latest_write = Timestamp::ZERO;
    for (index, found) in reads.iter().enumerate() {
        let Ok(found) = found else { continue };
        if found.fresh_until < latest_write {
            return index;
        }
        latest_write = latest_write.max(found.written);
    }
    reads.len()
}

/// The versions of a key that its database has now, newest first.
pub async fn history(store: &dyn Store, database: Database, key: &Bytes, limit: usize) -> Result<Vec<Found>> {
    let databases = store.databases(Timestamp::LATEST);
    let versions = store.history(&databases.keyspace(database).stored_key(key)?, limit).await?;
    store.durable(databases.ticket).await?;
    Ok(versions)
}
