//! The store as one of its threads sees it: its own partitions, and the way to the others.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::future::ready;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use futures_util::future::join_all;
use semel_ftl::internals::{ticket_of, time_of};
use semel_ftl::{Ftl, GroupCensus, Stats, Ticket, Timestamp};
use semel_runtime::{Handle, Lender, Task};
use semel_txn::Watermark;
use tokio::sync::mpsc;

use super::hub::Hub;
use super::letter::Letter;
use super::loans::Ftls;
use super::partition::Partition;
use super::turnstile::Turnstile;
use crate::logs::{job_for, total};
use crate::sync::lock;
use crate::{
    Admin, Counters, Databases, Durability, Era, Error, FtlJob, Job, Partitions, Pending, Result, Scope,
    Timekeeper,
};

/// One of a store's threads other than the first. It ends when this is dropped.
pub(super) struct Thread {
    pub(super) jobs: mpsc::UnboundedSender<Job>,
    pub(super) handle: JoinHandle<()>,
}

/// The store of an image that has several partitions, as one thread sees it.
pub struct Partitioned {
    pub(super) hub: Arc<Hub>,
    pub(super) handle: Handle,
    thread: usize,
    /// By number. Those of other threads are `None`.
    own: Vec<Option<Rc<Partition>>>,
    /// Holds this thread's snapshots.
    pins: RefCell<Watermark>,
    pub(super) turnstile: Turnstile,
    pub(super) counters: Counters,
    pub(super) has_found_torn_commit: Cell<bool>,
    /// Only the first thread has these.
    pub(super) others: RefCell<Vec<Thread>>,
    tasks: Vec<Task<()>>,
    lender: Option<Lender<Ftls>>,
    _lock: Box<dyn Any>,
}

impl Partitioned {
    /// It keeps `lock` for as long as it has the image.
    pub(super) fn new(hub: Arc<Hub>, handle: &Handle, thread: usize, lock: impl Any) -> Self {
        Self {
            own: vec![None; hub.routing.partitions],
            hub,
            handle: handle.clone(),
            thread,
            pins: RefCell::default(),
            turnstile: Turnstile::default(),
            counters: Counters::default(),
            has_found_torn_commit: Cell::new(false),
            others: RefCell::default(),
            tasks: Vec::new(),
            lender: None,
            _lock: Box::new(lock),
        }
    }

    /// Starts this thread's partitions, whose FTLs come with their numbers.
    pub(super) fn start(&mut self, ftls: Vec<(usize, Ftl)>) {
        for (index, ftl) in ftls {
            let (partition, tasks) = Partition::start(self.hub.clone(), &self.handle, index, ftl);
            self.own[index] = Some(partition);
            self.tasks.extend(tasks);
        }
        let threads = self.hub.routing.threads;
        if threads > 1 {
            let ftls = self.own.iter().map(|own| own.as_ref().map(|own| own.ftl.clone())).collect();
            self.lender = Some(self.hub.loans[self.thread].offer(&self.handle, ftls));
            // Unless a core is left over, a thread that spins for more work keeps a client or a fellow from running.
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            self.handle.set_crowded(threads >= cores);
        }
    }

    #[inline]
    pub(super) fn own_partition(&self, partition: usize) -> Option<&Partition> {
        self.own[partition].as_deref()
    }

    /// Has a partition read its letters: at once, if it is this thread's.
    #[inline]
    pub(super) fn ring(&self, partition: usize) {
        match &self.own[partition] {
            Some(own) => _ = own.read_letters(),
            None => self.hub.notices[partition].bell.wake(),
        }
    }

    pub(super) fn send(&self, partition: usize, letter: Letter) {
        self.hub.order.send(partition, letter);
        self.ring(partition);
    }

    pub(super) async fn with_ftl<T: Send + 'static>(
        &self,
        partition: usize,
        work: impl AsyncFnOnce(Ftl) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (job, outcome) = job_for(work);
        self.send(partition, Letter::Job(job));
        outcome.await?
    }

    /// Runs `work` on every partition side by side, and waits for all of them whatever comes of it.
    pub(super) async fn with_each_ftl<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Ftl) -> Result<T> + Clone + Send + 'static,
    ) -> Result<Vec<T>> {
        let each = (0..self.count()).map(|partition| self.with_ftl(partition, work.clone()));
        join_all(each).await.into_iter().collect()
    }

    /// After a restart the clock begins above the horizons of all partitions, so any one can take a promise.
    pub(super) async fn promise(&self, at: Timestamp) -> Result<()> {
        let save = async |horizon| {
            let mut outcome = Ok(());
            for step in 0..self.count() {
                let promise = async move |ftl: Ftl| Ok(ftl.promise(horizon).await?);
                outcome = self.with_ftl((self.thread + step) % self.count(), promise).await;
                if !matches!(outcome, Err(Error::ReadOnly(_) | Error::Full)) {
                    break;
                }
            }
            outcome
        };
        self.hub.timeline.promise(&self.handle, at, save).await
    }

    fn publish_oldest_pin(&self) {
        let oldest = self.pins.borrow().oldest_pin().map_or(Timestamp::LATEST, |at| self.hub.time_for(at));
        self.hub.pins[self.thread].0.store(oldest.0, Ordering::Release);
    }

    /// Ends the other threads, and with them their hold on the image.
    fn end_threads(&self) {
        let handles: Vec<_> = self.others.take().into_iter().map(|thread| thread.handle).collect();
        for handle in handles {
            // A panic has been printed, and has failed whoever waited for that thread.
            let _ = handle.join();
        }
    }
}

impl Drop for Partitioned {
    fn drop(&mut self) {
        self.end_threads();
    }
}

impl Timekeeper for Partitioned {
    fn handle(&self) -> &Handle {
        &self.handle
    }

    fn now(&self) -> Timestamp {
        self.hub.timeline.now(&self.handle)
    }

    fn era(&self, at: Timestamp) -> Era {
        self.hub.timeline.clock.era(at)
    }

    fn databases(&self, at: Timestamp) -> Databases {
        self.hub.timeline.swaps.at(at)
    }

    fn is_clock_stopped(&self) -> bool {
        self.hub.timeline.priority.is_clock_stopped()
    }

    fn catch_up<'a>(&'a self, _scope: &'a Scope) -> Pending<'a, ()> {
        Box::pin(ready(Ok(())))
    }

    fn fix_time(&self, at: Timestamp, _for_all_keys: bool) -> Pending<'_, ()> {
        Box::pin(async move {
            self.hub.timeline.reach(&self.handle, at).await?;
            // The retention time passes whether or not anything is written.
            if at < self.hub.timeline.retained_from(self.now()) {
                self.with_each_ftl(async |_| Ok(())).await?;
            }
            if at < self.hub.watermark.last() {
                return Err(Error::TooOld);
            }
            self.promise(at).await
        })
    }

    fn pin(&self, at: Timestamp) {
        self.pins.borrow_mut().pin(at);
        self.publish_oldest_pin();
    }

    fn unpin(&self, at: Timestamp) {
        self.pins.borrow_mut().unpin(at);
        self.publish_oldest_pin();
    }
}

/// A ticket stands for all writes up to a time, in every partition.
impl Durability for Partitioned {
    fn ticket(&self) -> Ticket {
        let last = self.hub.ticks().last();
        // Reads move the time on too, so with no write under way this is durable at once.
        self.hub.order.advance(self.hub.ticks());
        ticket_of(last)
    }

    fn is_durable(&self, ticket: Ticket) -> bool {
        time_of(ticket) <= self.hub.order.settled()
    }

    fn durable(&self, ticket: Ticket) -> Pending<'_, ()> {
        Box::pin(self.hub.settled(time_of(ticket)))
    }
}

impl Admin for Partitioned {
    fn counters(&self) -> &Counters {
        &self.counters
    }

    fn stats(&self) -> Stats {
        let mut total = total(&self.stats_of_each());
        if let Err(Error::ReadOnly(why)) = self.hub.check_writable() {
            total.read_only = Some(why);
        }
        total
    }

    fn partitions(&self) -> Option<&dyn Partitions> {
        Some(self)
    }

    fn own_ftl(&self) -> Option<Ftl> {
        None
    }

    fn own_census(&self, at: Timestamp) -> Pending<'_, GroupCensus> {
        Box::pin(async move {
            let at = self.hub.time_for(at);
            let mut each = self.with_each_ftl(async move |ftl| Ok(ftl.census_by_group(at).await?)).await?;
            let mut total = each.pop().ok_or(Error::Closed)?;
            for census in &each {
                total.merge(census);
            }
            self.promise(total.last_expiry).await?;
            Ok(total)
        })
    }

    fn close(&self) -> Pending<'_, ()> {
        Box::pin(async {
            self.hub.refusal.get_or_init(|| Error::ReadOnly("it has been closed".into()));
            // A joint commit that is under way must not find one of its partitions closed.
            let now = self.now();
            let settled = self.hub.settled(now).await;
            // What has expired unseen stays so too. A store that cannot write that down must still close.
            let _ = self.with_ftl(0, async move |ftl| Ok(ftl.promise(now).await?)).await;
            let closed = self.with_each_ftl(async |ftl| Ok(ftl.close().await?)).await;
            self.end_threads();
            settled.and(closed.map(drop))
        })
    }
}

impl Partitions for Partitioned {
    fn count(&self) -> usize {
        self.hub.routing.partitions
    }

    fn threads(&self) -> usize {
        self.hub.routing.threads
    }

    fn run_on_thread(&self, thread: usize, job: Job) {
        if let Some(other) = self.others.borrow().get(thread.wrapping_sub(1)) {
            // Whoever waits for the job hears that it has been dropped.
            let _ = other.jobs.send(job);
        }
    }

    fn run_on_partition(&self, partition: usize, job: FtlJob) {
        self.send(partition, Letter::Job(job));
    }

    fn stats_of_each(&self) -> Vec<Stats> {
        for own in self.own.iter().flatten() {
            own.publish_stats();
        }
        self.hub.notices.iter().map(|notices| lock(&notices.stats).clone()).collect()
    }

    fn write_mark(&self) -> u64 {
        let times = (0..self.count()).map(|partition| self.hub.order.last_posted(partition).0);
        times.fold(0, u64::wrapping_add)
    }

    fn ftl_here(&self, key: &[u8]) -> Option<(Ftl, Timestamp)> {
        let own = self.own[self.hub.routing.partition_of(key)].as_ref()?;
        Some((own.ftl.clone(), self.hub.time_for(self.hub.order.settled())))
    }
}
