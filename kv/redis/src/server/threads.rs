//! Starting the server's other threads, and what each of them does: it serves the connections that visit it.
//!
//! Every thread has a `Shared` of its own, and the first has the one that counts. A busy connection moves to its thread for
//! as long as its commands need nothing but keys, and goes home for any other. So pub/sub, scripts, blocked clients and
//! settings are on one thread, and work as they do without partitions.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use semel_backing::Backing;
use semel_net::Stop;
use semel_runtime::Task;
use semel_store::Store;
use tokio::sync::mpsc;

use super::awaited::Awaited;
use super::blocking;
use super::connection::travel::host;
use super::crew::Crew;
use super::shared::{Config, Shared};
use super::visit::{Home, Message, Report, Unblock};
use super::waiters::Waiters;

/// A visitor that has been silent for this long goes home, where idle connections are looked after.
const IDLE: Duration = Duration::from_secs(1);

/// The state of the first thread, and the task that serves the others. With a backing database no connection leaves it.
pub(super) fn start(
    store: Rc<dyn Store>,
    backing: Option<Rc<Backing>>,
    config: Config,
    address: SocketAddr,
    stop: Stop,
) -> (Rc<Shared>, Task<()>) {
    let mut shared = Shared::new(store.clone(), config, address, stop);
    shared.backing = backing;
    let (home, unblocks) = mpsc::unbounded_channel();
    if let Some(partitions) = store.partitions().filter(|_| shared.backing.is_none()) {
        let start_member = |thread| {
            let (sender, messages) = mpsc::unbounded_channel();
            let config = shared.config.clone();
            let awaited = shared.waiters.awaited.clone();
            let home = Home(home.clone());
            let job = move |store| serve_visitors(visited(store, config, address, awaited, home), messages);
            partitions.run_on_thread(thread, Box::new(|store| Box::pin(job(store))));
            sender
        };
        let members = (1..partitions.threads()).map(start_member).collect();
        shared.crew = Crew::new(members);
    }
    let shared = Rc::new(shared);
    let task = store.handle().spawn(serve_unblocks(shared.clone(), unblocks));
    (shared, task)
}

fn visited(
    store: Rc<dyn Store>,
    config: Config,
    address: SocketAddr,
    awaited: Arc<Awaited>,
    home: Home,
) -> Rc<Shared> {
    let mut shared = Shared::new(store, config, address, Stop::new());
    shared.waiters = Waiters::elsewhere(awaited);
    shared.home = Some(home);
    Rc::new(shared)
}

async fn serve_unblocks(shared: Rc<Shared>, mut unblocks: mpsc::UnboundedReceiver<Unblock>) {
    while let Some(Unblock { names, done }) = unblocks.recv().await {
        let owned = shared.clone();
        let serve = async move {
            blocking::serve(&owned, names).await;
            drop(done);
        };
        shared.store.handle().spawn(serve).detach();
    }
}

async fn serve_visitors(shared: Rc<Shared>, mut messages: mpsc::UnboundedReceiver<Message>) {
    let handle = shared.store.handle();
    let _sweeper = handle.spawn(send_idle_home(shared.clone()));
    while let Some(message) = messages.recv().await {
        match message {
            Message::Visit(traveller, way_back) => host(&shared, traveller, way_back),
            Message::Settings(settings) => drop(shared.settings.replace(*settings)),
            Message::Recall(done) => {
                let owned = shared.clone();
                let recall = async move {
                    send_all_home(&owned).await;
                    let staying = owned.state.clients.borrow().keys().copied().collect();
                    let _ = done.send(staying);
                };
                handle.spawn(recall).detach();
            }
            Message::Evict(id) => {
                if let Some(client) = shared.state.clients.borrow().get(&id) {
                    client.evict();
                }
            }
            Message::Report(reply) => {
                let report = Report { slow_commands: shared.slow_log.take(), ..Report::default() };
                report.statistics.take_from(&shared.statistics);
                report.counters.take_from(shared.store.counters());
                let _ = reply.send(report);
            }
        }
    }
}

/// One that is in the middle of a long reply may take its time, since it runs no command before it is home.
async fn send_all_home(shared: &Shared) {
    let state = &shared.state;
    for client in state.clients.borrow().values() {
        client.send_home();
    }
    state.departures.until(|| state.clients.borrow().values().all(|client| client.is_streaming.get())).await;
}

async fn send_idle_home(shared: Rc<Shared>) {
    let handle = shared.store.handle();
    let state = &shared.state;
    loop {
        state.departures.until(|| !state.clients.borrow().is_empty()).await;
        handle.sleep(IDLE).await;
        for client in state.clients.borrow().values() {
            if handle.now() - client.active_at.get() >= IDLE {
                client.send_home();
            }
        }
    }
}
