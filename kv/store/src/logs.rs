//! The logs of a store's image, for work that goes through them one by one. An image has a log for each partition.

use futures_util::future::join_all;
use semel_ftl::{Ftl, Stats};
use tokio::sync::oneshot;

use crate::{Error, FtlJob, Result, Store};

/// How many there are.
pub fn count(store: &dyn Store) -> usize {
    store.partitions().map_or(1, |partitions| partitions.count())
}

/// The figures of each.
pub fn stats(store: &dyn Store) -> Vec<Stats> {
    store.partitions().map_or_else(|| vec![store.stats()], |partitions| partitions.stats_of_each())
}

/// Those of all together.
pub fn total(each: &[Stats]) -> Stats {
    let mut total = each.first().cloned().unwrap_or_default();
    for stats in each.iter().skip(1) {
        total.merge(stats);
    }
    total
}

/// The number and the figures of the one that is nearest to full.
pub fn fullest(store: &dyn Store) -> (usize, Stats) {
    let permille = |stats: &Stats| stats.live_bytes * 1000 / stats.capacity_bytes.max(1);
    stats(store).into_iter().enumerate().max_by_key(|(_, stats)| permille(stats)).unwrap_or_default()
}

/// `work` as a job, and the wait for its outcome.
pub(crate) fn job_for<T: Send + 'static>(
    work: impl AsyncFnOnce(Ftl) -> T + Send + 'static,
) -> (FtlJob, impl Future<Output = Result<T>>) {
    let (reply, outcome) = oneshot::channel();
    let job: FtlJob = Box::new(|ftl| Box::pin(async move { drop(reply.send(work(ftl).await)) }));
    (job, async { outcome.await.map_err(|_| Error::Closed) })
}

/// Runs `work` on the thread that has a log's FTL.
pub async fn with_ftl<T: Send + 'static>(
    store: &dyn Store,
    log: usize,
    work: impl AsyncFnOnce(Ftl) -> T + Send + 'static,
) -> Result<T> {
    let Some(partitions) = store.partitions() else {
        let ftl =
            store.own_ftl().ok_or_else(|| Error::Unavailable("this node has no image just now".into()))?;
        return Ok(work(ftl).await);
    };
    let (job, outcome) = job_for(work);
    partitions.run_on_partition(log, job);
    outcome.await
}

/// Has every partition bring its figures up to date.
pub async fn refresh_stats(store: &dyn Store) {
    if store.partitions().is_some() {
        join_all((0..count(store)).map(|log| with_ftl(store, log, async |_| ()))).await;
    }
}

/// Makes the image `size` bytes large.
pub async fn grow(store: &dyn Store, size: u64) -> Result<()> {
    let grow_one = async |log| {
        let outcome = with_ftl(store, log, async move |ftl| ftl.grow(size).await).await;
        outcome.unwrap_or_else(|error| Err(semel_ftl::Error::Unusable(error.to_string())))
    };
    let outcome = semel_ftl::internals::grow_partitions(0..count(store), grow_one).await;
    refresh_stats(store).await;
    Ok(outcome?)
}

/// Waits until no crash can keep a later commit and lose one so far. That matters to a commit which rests on an earlier
/// one without reading it. A single log keeps its order anyway.
pub async fn barrier(store: &dyn Store) -> Result<()> {
    if store.partitions().is_some() { store.durable(store.ticket()).await } else { Ok(()) }
}

/// A number that changes whenever a sole writer commits a write.
pub fn write_mark(store: &dyn Store) -> u64 {
    store.partitions().map_or_else(|| store.counters().commits.get(), |partitions| partitions.write_mark())
}
