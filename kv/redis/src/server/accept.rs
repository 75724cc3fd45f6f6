//! Taking connections until the server is told to stop.

use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use semel_backing::Backing;
use semel_collections::reaper::keep_reaping;
use semel_net::{Listener, Stop};
use semel_store::{Result, Store, bump};

use super::backing::announce_changes;
use super::shared::Config;
use super::{background, connection, metrics, threads};

/// How long a stop waits for clients to take their last replies.
const DRAIN: Duration = Duration::from_secs(3);

/// Serves `store` until `stop` is triggered or a client sends `SHUTDOWN`, and then closes it. Calls `ready` with its
/// address once it answers. With a `backing` database, `store` must be [its own](Backing::store).
pub async fn serve(
    store: Rc<dyn Store>,
    backing: Option<Rc<Backing>>,
    config: Config,
    listener: Listener,
    metrics: Option<Listener>,
    stop: Stop,
    ready: impl FnOnce(SocketAddr),
) -> Result<()> {
    let handle = store.handle().clone();
    let (shared, _crew) = threads::start(store, backing.clone(), config, listener.address, stop);
    let _metrics = metrics.map(|listener| handle.spawn(metrics::serve(shared.clone(), listener)));
    // A collection from before the mapping is hidden by the row of its name, but it still owns its nodes.
    let plain_store = backing.as_ref().map_or(&shared.store, |backing| backing.inner_store());
    let reaper = handle.spawn(keep_reaping(plain_store.clone()));
    let background = background::start(&shared);
    let applier = backing.as_ref().map(|backing| {
        announce_changes(&shared, backing);
        backing.start()
    });
    ready(listener.address);
    while let Either::Left(((stream, peer), _)) =
        select(pin!(listener.accept()), pin!(shared.stop.triggered())).await
    {
        bump(&shared.statistics.connections);
        handle.spawn(connection::serve(shared.clone(), stream, peer)).detach();
    }
    drop(listener);
    drop(reaper);
    drop(background);
    tracing::info!("stopping");
    let state = &shared.state;
    state.stopping.set(true);
    handle.timeout(DRAIN, shared.crew.recall()).await;
    for client in state.clients.borrow().values() {
        client.wake();
    }
    let all_gone = state.departures.until(|| state.clients.borrow().is_empty());
    handle.timeout(DRAIN, all_gone).await;
    if let Some(backing) = &backing {
        backing.finish().await;
    }
    drop(applier);
    shared.store.close().await
}
