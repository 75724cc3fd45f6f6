//! The threads that own the store, and the way to them from any other.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use bytes::Bytes;
use futures_util::future::{LocalBoxFuture, join_all};
use semel_collections::reaper::keep_reaping;
use semel_runtime::{Handle, Runtime};
use semel_store::{Found, Job, Routing, Store, Transaction};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::direct::Caller;
use super::lane::Lane;
use super::tree_batch::TreeBatch;
use super::tree_queues::{TreeQueues, Writer};
use crate::cluster::Cluster;
use crate::{Error, Options, Result};

/// Requests in progress at once. More wait their turn.
const IN_FLIGHT: usize = 4096;

type Step = Box<dyn for<'a> FnOnce(&'a mut Transaction) -> LocalBoxFuture<'a, ()> + Send>;
/// Gives the lanes once the store is open.
type Opening = oneshot::Receiver<(Vec<Lane>, Routing)>;

pub(super) enum Source {
    Image(PathBuf, Options),
    Cluster(Cluster),
}

pub(super) struct Worker {
    /// One for each of the store's threads.
    lanes: Vec<Lane>,
    routing: Routing,
    /// Work on no key in particular goes to each thread in turn.
    turn: AtomicUsize,
    room: Semaphore,
    trees: TreeQueues,
    /// The store's first thread, which ends the others.
    thread: Mutex<Option<JoinHandle<Result<()>>>>,
}

async fn work(handle: &Handle, source: Source, opened: oneshot::Sender<(Vec<Lane>, Routing)>) -> Result<()> {
    // A cluster's nodes do its reaping.
    let reaps = matches!(&source, Source::Image(_, options) if !options.settings.mount.read_only);
    let store = match source {
        Source::Image(path, options) => {
            let image = options.settings.open_image(handle, &path).await?;
            options.settings.standalone(handle, &path, &image).await?
        }
        Source::Cluster(cluster) => semel_cluster::connect(handle, &cluster).await?.store,
    };
    let (mut lanes, endings) = Lane::open_others(&*store).await?;
    let (lane, server) = Lane::open(store.clone());
    lanes.insert(0, lane);
    let routing = Routing::new(semel_store::logs::count(&*store), lanes.len());
    // If the caller has stopped waiting, this closes the lanes.
    drop(opened.send((lanes, routing)));
    let reaper = reaps.then(|| handle.spawn(keep_reaping(store.clone())));
    server.run().await;
    drop(reaper);
    join_all(endings).await;
    store.close().await
}

impl Worker {
    /// Starts a thread and opens a store on it.
    pub(super) async fn start(source: Source) -> Result<Arc<Self>> {
        let (mut worker, opened) = Self::spawn(source)?;
        match opened.await {
            Ok((lanes, routing)) => {
                worker.lanes = lanes;
                worker.routing = routing;
                Ok(Arc::new(worker))
            }
            Err(_) => Err(worker.close().err().unwrap_or(Error::Closed)),
        }
    }

    /// Kept out of the `async fn`, which would have the whole store compiled again in each crate that awaits it.
    #[inline(never)]
    fn spawn(source: Source) -> Result<(Self, Opening)> {
        let (opened, outcome) = oneshot::channel();
        let thread = std::thread::Builder::new().name("semel".into()).spawn(move || {
            let runtime = Runtime::real()?;
            runtime.block_on(work(&runtime.handle(), source, opened))
        })?;
        let worker = Self {
            lanes: Vec::new(),
            routing: Routing::new(1, 1),
            turn: AtomicUsize::new(0),
            room: Semaphore::new(IN_FLIGHT),
            trees: TreeQueues::default(),
            thread: Mutex::new(Some(thread)),
        };
        Ok((worker, outcome))
    }

    /// The way to the thread that has a key, or else to any. Another thread would only be slower.
    fn lane(&self, key: Option<&[u8]>) -> &Lane {
        match (&self.lanes[..], key) {
            ([only], _) => only,
            (lanes, Some(key)) => &lanes[self.routing.thread_of(key)],
            (lanes, None) => &lanes[self.turn.fetch_add(1, Ordering::Relaxed) % lanes.len()],
        }
    }

    /// A key's value, if the calling thread can get that itself. `None` says nothing of the key.
    pub(super) fn get_directly(&self, key: &Bytes, caller: Caller) -> Option<Found> {
        self.lane(Some(key)).direct.as_ref()?.get(key, caller)
    }

    /// Runs `job` on one of the store's threads.
    pub(super) async fn call<T: Send + 'static>(
        &self,
        job: impl AsyncFnOnce(Rc<dyn Store>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call_from(Caller::Async, None, job).await
    }

    /// The same on the thread that has `key`. A caller that blocks may run it itself.
    pub(super) async fn call_from<T: Send + 'static>(
        &self,
        caller: Caller,
        key: Option<Bytes>,
        job: impl AsyncFnOnce(Rc<dyn Store>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _room = self.room.acquire().await.map_err(|_| Error::Closed)?;
        let (reply, outcome) = oneshot::channel();
        let job: Job = Box::new(move |store| Box::pin(async move { drop(reply.send(job(store).await)) }));
        let lane = self.lane(key.as_deref());
        drop(key);
        let declined = match &lane.direct {
            Some(direct) if caller == Caller::Blocking && self.lanes.len() == 1 => direct.run(job),
            _ => Some(job),
        };
        if let Some(job) = declined {
            lane.send(job, true)?;
        }
        outcome.await.map_err(|_| Error::Closed)?
    }

    /// Writes a batch in its turn among the writers of the tree `name`.
    pub(super) async fn write_tree(&self, name: &Bytes, batch: TreeBatch) -> Result<crate::Timestamp> {
        // `acquire` can yield to tokio's scheduler though there is room, and later writers would then overtake this one.
        let _room = match self.room.try_acquire() {
            Ok(room) => room,
            Err(_) => self.room.acquire().await.map_err(|_| Error::Closed)?,
        };
        // A queue that never empties must not keep the store from closing.
        let lane = self.lane(Some(name));
        if lane.is_closed() {
            return Err(Error::Closed);
        }
        let (reply, outcome) = oneshot::channel();
        if let Some(server) = self.trees.join(name, Writer { batch, reply }) {
            let job: Job = Box::new(|store| Box::pin(server.run(store)));
            lane.send(job, true)?;
        }
        outcome.await.map_err(|_| Error::Closed)?
    }

    /// Opens a transaction there, which lasts as long as the result. Also gives its time.
    pub(super) async fn open(
        self: &Arc<Self>,
        begin: impl AsyncFnOnce(Rc<dyn Store>) -> Result<Transaction> + Send + 'static,
    ) -> Result<(Remote, crate::Timestamp)> {
        let first = async move |store| {
            let txn = begin(store).await?;
            let time = txn.time();
            Ok((Some(txn), time))
        };
        self.open_with(first).await
    }

    /// The same with a first use of the transaction, after which it may be over already.
    pub(super) async fn open_with<T: Send + 'static>(
        self: &Arc<Self>,
        first: impl AsyncFnOnce(Rc<dyn Store>) -> Result<(Option<Transaction>, T)> + Send + 'static,
    ) -> Result<(Remote, T)> {
        let _room = self.room.acquire().await.map_err(|_| Error::Closed)?;
        let (steps, mut inbox) = mpsc::channel::<Step>(16);
        let (reply, outcome) = oneshot::channel();
        let serve = async move |store| {
            let (txn, outcome) = match first(store).await {
                Ok((txn, value)) => (txn, Ok(value)),
                Err(error) => (None, Err(error)),
            };
            let _ = reply.send(outcome);
            let Some(mut txn) = txn else { return };
            while let Some(step) = inbox.recv().await {
                step(&mut txn).await;
            }
        };
        self.lane(None).send(Box::new(|store| Box::pin(serve(store))), false)?;
        Ok((Remote { steps, _worker: self.clone() }, outcome.await.map_err(|_| Error::Closed)??))
    }

    /// Finishes the calls in progress, closes the store and ends the thread.
    pub(super) fn close(&self) -> Result<()> {
        for lane in &self.lanes {
            lane.close();
        }
        let mut thread = self.thread.lock().unwrap_or_else(PoisonError::into_inner);
        thread.take().map_or(Ok(()), |thread| thread.join().unwrap_or(Err(Error::Closed)))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::error!("closing the store failed: {error}");
        }
    }
}

/// A transaction that lives on the store's thread.
#[derive(Debug, Clone)]
pub(super) struct Remote {
    steps: mpsc::Sender<Step>,
    _worker: Arc<Worker>,
}

impl Remote {
    /// Runs `step`, and waits until what the transaction has seen is durable. If the store closes
    /// meanwhile, the outcome is `lost`.
    pub(super) async fn call<T: Send + 'static>(
        &self,
        lost: Error,
        step: impl AsyncFnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, outcome) = oneshot::channel();
        let step: Step = Box::new(move |txn| {
            Box::pin(async move {
                let outcome = step(txn).await;
                txn.forget_bytes_read();
                let durable = txn.store().durable(txn.ticket).await;
                drop(reply.send(durable.and(outcome)));
            })
        });
        self.steps.send(step).await.map_err(|_| Error::Closed)?;
        outcome.await.map_err(|_| lost)?
    }
}

impl std::fmt::Debug for Worker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Worker").finish_non_exhaustive()
    }
}
