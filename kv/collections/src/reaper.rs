//! Deleting the nodes of collections that were deleted, overwritten or have expired.
//!
//! The reaper makes laps of the registry, and looks at each listed collection's key. It deletes garbage with ordinary
//! tombstones, so snapshots still see it, and takes it off the list last, so a crash only makes it start again.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use semel_ftl::{Timestamp, Write};
use semel_store::{Error, Found, Result, Scope, Store, Transaction, Want, logs, run};

use crate::collection::trees_of;
use crate::registry::{self, BUCKETS, Bucket, Registration};
use crate::tree::{CollectionId, NodeNumber};

const PAUSE: Duration = Duration::from_secs(1);
/// A node of a cluster cannot tell whether anything has been written, so it looks less often.
const CLUSTER_PAUSE: Duration = Duration::from_secs(3);
/// After looking at keys, the reaper rests this many times as long, unless the device is nearly full.
const REST_FACTOR: u32 = 20;
/// The nodes that one transaction tries to delete.
const SLICE: usize = 1024;
const READ_WINDOW: usize = 32;

/// What one lap found.
#[derive(Debug, Clone, Copy)]
pub struct Lap {
    /// The collections that it reaped.
    pub reaped: u64,
    /// None of the others expires before this.
    next_expiry: Timestamp,
}

fn no_keys() -> Scope {
    Scope { writes: true, ..Scope::empty() }
}

fn names(found: Found, id: CollectionId) -> Result<bool> {
    let Some(item) = found.into_item()? else { return Ok(false) };
    Ok(trees_of(&item.value)?.and_then(|trees| trees.id()) == Some(id))
}

/// The registrations of those that are garbage. An entry and its key are read in one snapshot, because a rename changes
/// both.
async fn confirm_garbage(store: &Rc<dyn Store>, suspects: &[CollectionId]) -> Result<Vec<Registration>> {
    let look = async |txn: &mut Transaction| {
        let mut garbage = Vec::new();
        for &id in suspects {
            let Some(registration) = registry::find(txn, id).await? else { continue };
            let found = txn.read_stored(registration.owner.clone(), Want::Value).await?;
            txn.forget_bytes_read();
            if !names(found, id)? {
                garbage.push(registration);
            }
        }
        Ok(garbage)
    };
    let garbage = run(store, &Scope { keys: None, writes: false }, look).await.0?;
    // No crash may keep the deletes of the nodes, and lose the write that made them garbage.
    logs::barrier(&**store).await?;
    Ok(garbage)
}

async fn delete_present(txn: &mut Transaction, keys: &[Bytes]) -> Result<()> {
    txn.fix_snapshot().await?;
    let store = txn.store().clone();
    for window in keys.chunks(READ_WINDOW) {
        let probes = window.iter().map(|key| store.read(key, txn.time(), Want::Presence));
        for (key, found) in window.iter().zip(try_join_all(probes).await?) {
            if found.value.is_some() {
                txn.write_all([Write::delete(key.clone())])?;
            }
        }
    }
    Ok(())
}

async fn delete_nodes(store: &Rc<dyn Store>, garbage: &[Registration]) -> Result<()> {
    let possible_keys = |Registration { id, number_limit, .. }: &Registration| {
        let id = *id;
        (1..*number_limit).map(move |number| id.node_key(NodeNumber(number)))
    };
    let mut keys = garbage.iter().flat_map(possible_keys).peekable();
    while keys.peek().is_some() {
        let slice: Vec<_> = keys.by_ref().take(SLICE).collect();
        let (outcome, receipt) = run(store, &no_keys(), async |txn| delete_present(txn, &slice).await).await;
        outcome?;
        // A long job goes at the device's pace, and a crash keeps what it has done.
        if keys.peek().is_some() {
            store.durable(receipt.ticket).await?;
        }
        semel_runtime::yield_now().await;
    }
    Ok(())
}

async fn unregister_all(store: &Rc<dyn Store>, garbage: &[Registration]) -> Result<()> {
    let unregister = async |txn: &mut Transaction| {
        for registration in garbage {
            registry::unregister(txn, registration.id).await?;
        }
        Ok(())
    };
    logs::barrier(&**store).await?;
    match run(store, &no_keys(), unregister).await.0 {
        // A full shard takes only deletes. Those of the collections after these may make room.
        Err(Error::Full) => Ok(()),
        other => other,
    }
}

struct Reaper {
    store: Rc<dyn Store>,
    /// Every listed collection was live at this time, so one whose key is no newer still is.
    checked_at: Timestamp,
    may_rest: bool,
}

impl Reaper {
    /// Whether a collection seems to be live, and if so when it expires.
    async fn look_at(&self, registration: &Registration, at: Timestamp) -> Result<Option<Timestamp>> {
        let Registration { id, owner, .. } = registration;
        let look = async {
            let presence = self.store.read(owner, at, Want::Presence).await?;
            let expires = presence.expires.unwrap_or(Timestamp::LATEST);
            if presence.value.is_none() || presence.written <= self.checked_at {
                return Ok(presence.value.map(|_| expires));
            }
            let is_live = names(self.store.read(owner, at, Want::Value).await?, *id)?;
            Ok(is_live.then_some(expires))
        };
        match look.await {
            // A damaged key keeps its nodes until it is written or deleted.
            Err(Error::Corrupt) => Ok(Some(Timestamp::LATEST)),
            other => other,
        }
    }

    /// Looks at the next batch of a bucket. Returns the last id of that, or `None` at the end.
    async fn step(
        &self,
        bucket: u8,
        after: Option<CollectionId>,
        lap: &mut Lap,
    ) -> Result<Option<CollectionId>> {
        let store = &self.store;
        let started = store.handle().now();
        let mut txn = Transaction::holding(store.clone());
        let listed = Bucket::open(&mut txn, bucket).await?.list(&txn, after).await?;
        let mut suspects = Vec::new();
        for window in listed.chunks(READ_WINDOW) {
            let looks = window.iter().map(|registration| self.look_at(registration, txn.time()));
            for (registration, expires) in window.iter().zip(try_join_all(looks).await?) {
                match expires {
                    Some(expires) => lap.next_expiry = lap.next_expiry.min(expires),
                    None => suspects.push(registration.id),
                }
            }
        }
        drop(txn);
        let looked_for = store.handle().now() - started;
        if !suspects.is_empty() {
            let garbage = confirm_garbage(store, &suspects).await?;
            delete_nodes(store, &garbage).await?;
            unregister_all(store, &garbage).await?;
            lap.reaped += garbage.len() as u64;
        }
        // Where garbage is being made, the reaper must keep up.
        if self.may_rest && !listed.is_empty() && suspects.is_empty() && !self.is_nearly_full() {
            store.handle().sleep((looked_for * REST_FACTOR).min(PAUSE)).await;
        }
        Ok(listed.last().map(|registration| registration.id))
    }

    fn is_nearly_full(&self) -> bool {
        let (_, stats) = logs::fullest(&*self.store);
        stats.live_bytes > stats.capacity_bytes / 10 * 9
    }

    async fn lap(&mut self) -> Result<Lap> {
        let started = self.store.now();
        let mut lap = Lap { reaped: 0, next_expiry: Timestamp::LATEST };
        let mut failure = None;
        for bucket in BUCKETS.filter(|&bucket| self.store.looks_after(&Bucket::header_key(bucket))) {
            let mut after = None;
            loop {
                match self.step(bucket, after, &mut lap).await {
                    Ok(Some(last)) => after = Some(last),
                    Ok(None) => break,
                    // The other buckets may still be in reach.
                    Err(error) => {
                        failure = Some(error);
                        break;
                    }
                }
            }
        }
        if let Some(error) = failure {
            return Err(error);
        }
        // In a cluster the buckets that a node looks after change, so it trusts no earlier lap.
        if self.store.is_sole_writer() {
            self.checked_at = started;
        }
        Ok(lap)
    }
}

/// Reaps all that is garbage now, in the buckets that this process looks after.
pub async fn reap_all(store: &Rc<dyn Store>) -> Result<Lap> {
    let lap = Reaper { store: store.clone(), checked_at: Timestamp::ZERO, may_rest: false }.lap().await?;
    store.durable(store.ticket()).await?;
    Ok(lap)
}

/// Reaps in the background for as long as it is polled.
pub async fn keep_reaping(store: Rc<dyn Store>) {
    let mut reaper = Reaper { store: store.clone(), checked_at: Timestamp::ZERO, may_rest: true };
    let mut next_expiry = Timestamp::ZERO;
    let mut commits_seen = 0;
    let mut has_found_garbage = false;
    loop {
        let pause = if store.is_sole_writer() { PAUSE } else { CLUSTER_PAUSE };
        store.handle().sleep(if has_found_garbage { pause / 10 } else { pause }).await;
        has_found_garbage = false;
        let commits = logs::write_mark(&*store);
        let is_unchanged = store.is_sole_writer() && commits == commits_seen && store.now() < next_expiry;
        if is_unchanged {
            continue;
        }
        commits_seen = commits;
        next_expiry = match reaper.lap().await {
            Ok(lap) => {
                has_found_garbage = lap.reaped > 0;
                lap.next_expiry
            }
            Err(Error::ReadOnly(_) | Error::Closed) => Timestamp::LATEST,
            Err(error) => {
                tracing::debug!("the nodes of deleted collections could not be reaped yet: {error}");
                Timestamp::ZERO
            }
        };
    }
}
