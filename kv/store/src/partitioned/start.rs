//! Starting a store's threads, each of which mounts its own partitions.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join_all};
use semel_ftl::{Ftl, Timestamp};
use semel_runtime::{Handle, Runtime};
use tokio::sync::{mpsc, oneshot};

use super::hub::{Hub, PlantedFault};
use super::routing::Routing;
use super::view::{Partitioned, Thread};
use crate::{Error, Job, Result};

/// Mounts the partition with some number, on the calling thread. It is kept until all partitions are gone.
pub(crate) type Mount = Arc<dyn Fn(Handle, usize) -> LocalBoxFuture<'static, Result<Ftl>> + Send + Sync>;

async fn mount_own(hub: &Hub, handle: &Handle, thread: usize, mount: &Mount) -> Result<Vec<(usize, Ftl)>> {
    let mount_one = async |partition: usize| {
        let ftl = mount(handle.clone(), partition).await?;
        // The recovery may need any version that is there.
        ftl.limit_watermark(Timestamp::ZERO);
        Ok((partition, ftl))
    };
    let own = (0..hub.routing.partitions).filter(|&partition| hub.routing.owner(partition) == thread);
    join_all(own.map(mount_one)).await.into_iter().collect()
}

/// The body of a thread other than the first.
fn work(
    hub: Arc<Hub>,
    thread: usize,
    mount: &Mount,
    mounted: oneshot::Sender<Result<()>>,
    mut jobs: mpsc::UnboundedReceiver<Job>,
) {
    let runtime = match Runtime::real() {
        Ok(runtime) => runtime,
        Err(error) => return drop(mounted.send(Err(error.into()))),
    };
    let handle = runtime.handle();
    runtime.block_on(async {
        let ftls = match mount_own(&hub, &handle, thread, mount).await {
            Ok(ftls) => ftls,
            Err(error) => return drop(mounted.send(Err(error))),
        };
        let mut store = Partitioned::new(hub, &handle, thread, ());
        store.start(ftls);
        let store = Rc::new(store);
        drop(mounted.send(Ok(())));
        while let Some(job) = jobs.recv().await {
            handle.spawn(job(store.clone())).detach();
        }
    });
}

impl Partitioned {
    /// Opens a store whose first thread is this one. The partitions recover side by side.
    pub(crate) async fn open(
        handle: &Handle,
        routing: Routing,
        retain: Duration,
        mount: Mount,
    ) -> Result<Rc<Self>> {
        let hub = Arc::new(Hub::new(routing, retain, None));
        // If this fails, dropping the store ends the threads that have begun.
        let mut store = Self::new(hub.clone(), handle, 0, mount.clone());
        let mut outcomes = Vec::new();
        for thread in 1..routing.threads {
            let (jobs, inbox) = mpsc::unbounded_channel();
            let (mounted, outcome) = oneshot::channel();
            let hub = hub.clone();
            let mount = mount.clone();
            let builder = std::thread::Builder::new().name(format!("semel-{thread}"));
            let handle = builder.spawn(move || work(hub, thread, &mount, mounted, inbox))?;
            store.others.get_mut().push(Thread { jobs, handle });
            outcomes.push(outcome);
        }
        store.start(mount_own(&hub, handle, 0, &mount).await?);
        for outcome in outcomes {
            outcome.await.map_err(|_| Error::Closed)??;
        }
        store.recover().await?;
        Ok(Rc::new(store))
    }

    /// A store on this thread alone, of FTLs that have just been mounted and whose watermarks have been limited to zero.
    pub async fn over(
        handle: &Handle,
        ftls: Vec<Ftl>,
        retain: Duration,
        planted: Option<PlantedFault>,
    ) -> Result<Rc<Self>> {
        let hub = Arc::new(Hub::new(Routing::new(ftls.len(), 1), retain, planted));
        let mut store = Self::new(hub, handle, 0, ());
        store.start(ftls.into_iter().enumerate().collect());
        store.recover().await?;
        Ok(Rc::new(store))
    }
}
