//! What the calling thread does itself, while the store's thread has nothing to do: a get from the read cache or by one
//! read of the device, and a lone write. Whatever it declines goes to the store's thread.
//!
//! Such a get takes effect at the moment when it has the store on loan.
#![allow(unsafe_code)]

use bytes::Bytes;
use semel_collections::is_in_nodes;
use semel_ftl::{DetachedLookup, DetachedRecord, Ftl, Timestamp};
use semel_runtime::Loan;
use semel_store::{Database, Found, Job, Store};

use super::jobs::Jobs;
use super::wait;

/// Whether the calling thread may wait for the device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Async,
    Blocking,
}

/// A store on loan, as one of its threads has it. Its runtime has no sockets.
pub(super) struct Direct(pub(super) Loan<Jobs>);

enum Located {
    Cached(Found),
    OnDevice { lookup: DetachedLookup, stored_key: Bytes, now: Timestamp, settled: Timestamp },
}

/// The FTL that has a key, and the time up to which its durable versions may be shown.
fn ftl_of(store: &dyn Store, key: &[u8]) -> Option<(Ftl, Timestamp)> {
    match store.partitions() {
        Some(partitions) => partitions.ftl_here(key),
        None => Some((store.own_ftl()?, Timestamp::LATEST)),
    }
}

/// A key's present value, or where that is, if it is durable.
fn locate(store: &dyn Store, key: &Bytes, caller: Caller) -> Option<Located> {
    let databases = store.databases(Timestamp::LATEST);
    if !store.is_durable(databases.ticket) {
        return None;
    }
    let stored_key = databases.keyspace(Database::default()).stored_key(key).ok()?;
    if let Some(found) = store.read_latest_now(&stored_key) {
        return store.is_durable(found.ticket).then_some(Located::Cached(found));
    }
    if caller == Caller::Async {
        return None;
    }
    let (ftl, settled) = ftl_of(store, &stored_key)?;
    let lookup = ftl.detach_lookup(&stored_key)?;
    Some(Located::OnDevice { lookup, stored_key, now: store.now(), settled })
}

impl Direct {
    /// Starts `job` on this thread, or gives it back. Callers that wait already can share a flush with it, so then it is
    /// the store's thread's to run.
    pub(super) fn run(&self, job: Job) -> Option<Job> {
        let mut job = Some(job);
        let start = |jobs: &Jobs| {
            let handle = jobs.store.handle();
            if let Some(job) = job.take_if(|_| handle.welcomes_guests() && jobs.store.partitions().is_none())
            {
                handle.run_as_guest(jobs.task(job, true));
            }
        };
        if !wait::any_waiting() {
            // SAFETY: a guest gives no driver its turn, and the tasks of a store with one log have no sockets and keep
            // nothing in thread-locals but spare buffers. Only the main future, which a guest never runs, ends its loan.
            unsafe { self.0.take(start) };
        }
        job
    }

    /// `None` says nothing of the key.
    pub(super) fn get(&self, key: &Bytes, caller: Caller) -> Option<Found> {
        // SAFETY: these calls of a local store wait for nothing and start nothing. They use its clock, its index and its
        // read cache.
        let located = unsafe { self.0.with(|jobs| locate(&*jobs.store, key, caller)) }??;
        let found = match located {
            Located::Cached(found) => found,
            Located::OnDevice { lookup, stored_key, now, settled } => {
                let record = lookup.run(&stored_key)?;
                self.cache(&stored_key, &record);
                let found = Found::new(record.into_lookup(), Timestamp::ZERO);
                // To show that a key has expired may take a write.
                let is_current = found.expires.is_none_or(|expires| expires > now);
                (is_current && found.written <= settled).then_some(found)?
            }
        };
        (!is_in_nodes(&found)).then_some(found)
    }

    /// If the store is busy by now, the record stays out of its cache.
    fn cache(&self, key: &[u8], record: &DetachedRecord) {
        // SAFETY: this uses only the read cache.
        unsafe { self.0.with(|jobs| ftl_of(&*jobs.store, key).map(|(ftl, _)| ftl.cache_detached(record))) };
    }
}
