//! The work that no client asks for.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::{Ftl, Timestamp};
use semel_runtime::{Task, yield_now};
use semel_store::{Result, Store, Transaction, Want, logs};

use super::blocking::{serve, serve_soon};
use super::events::Class;
use super::expiry_watch::Expiring;
use super::notices::Notice;
use super::outbox::{deliver_here, publish};
use super::shared::Shared;

const SECOND: Duration = Duration::from_secs(1);
/// An `expired` event is up to this late.
const EXPIRY_TICK: Duration = Duration::from_millis(20);

/// It goes on for as long as the tasks are kept.
pub(super) fn start(shared: &Rc<Shared>) -> Vec<Task<()>> {
    let listener = Rc::downgrade(shared);
    shared.store.listen(Box::new(move |bytes| {
        if let Some((shared, notice)) = listener.upgrade().zip(Notice::decode(&bytes)) {
            receive(&shared, notice);
        }
    }));
    let handle = shared.store.handle();
    vec![
        handle.spawn(tend_clients(shared.clone())),
        handle.spawn(announce_expiries(shared.clone())),
        handle.spawn(look_at_awaited_keys(shared.clone())),
        handle.spawn(scrub(shared.clone())),
    ]
}

async fn scrub(shared: Rc<Shared>) {
    let interval = shared.config.scrub_interval;
    if !interval.is_zero() {
        shared.scrubber.keep_scrubbing(interval).await;
    }
}

fn receive(shared: &Rc<Shared>, notice: Notice) {
    match notice {
        Notice::Published(message) => deliver_here(shared, &message),
        Notice::Changed(name) => serve_soon(shared, name),
        Notice::ScriptLoaded(text) => shared.scripts.learn(&text),
        Notice::ScriptsFlushed => shared.scripts.flush(),
        Notice::EventsChosen(events) => {
            let mut settings = shared.settings.borrow().clone();
            settings.events = events;
            shared.apply(settings);
        }
    }
}

/// Measures the rate of commands, and closes idle connections.
async fn tend_clients(shared: Rc<Shared>) {
    let handle = shared.store.handle();
    let statistics = &shared.statistics;
    shared.key_counts.reset_expired(&shared.store).await;
    loop {
        let before = statistics.commands.get();
        handle.sleep(SECOND).await;
        shared.collect_reports().await;
        statistics.commands_per_sec.set(statistics.commands.get().saturating_sub(before));

        let timeout = Duration::from_secs(shared.settings.borrow().idle_timeout_s as u64);
        if timeout.is_zero() {
            continue;
        }
        for client in shared.state.clients.borrow().values() {
            let may_be_silent = client.is_blocked.get() || client.is_subscriber() || client.is_monitor.get();
            // Its news may be an element that has just been taken for it.
            let has_work = client.is_running.get() || client.has_news.get() || client.is_away.get();
            if !may_be_silent && !has_work && handle.now() - client.active_at.get() > timeout {
                client.evict();
            }
        }
    }
}

/// Those who read for a group must hear that their stream has expired, which no commit tells. In a cluster, word of any
/// change may be lost with the node that made it, and a Rust client sends none.
async fn look_at_awaited_keys(shared: Rc<Shared>) {
    loop {
        shared.store.handle().sleep(SECOND).await;
        let waiters = &shared.waiters;
        let names =
            if shared.store.is_sole_writer() { waiters.keys_of_group_readers() } else { waiters.keys() };
        // A task of its own is never dropped in the middle of a commit.
        let owned = shared.clone();
        let (done, finished) = tokio::sync::oneshot::channel::<()>();
        let look = async move {
            serve(&owned, names).await;
            drop(done);
        };
        shared.store.handle().spawn(look).detach();
        finished.await.ok();
    }
}

/// Lists the keys that expire from `from` on. A node of a cluster watches only what was written through it.
async fn fill_watch(shared: &Shared, from: Timestamp) -> Result<()> {
    if !shared.store.is_sole_writer() {
        return Ok(());
    }
    let snapshot = Transaction::holding(shared.store.clone());
    for log in 0..logs::count(&*shared.store) {
        fill_watch_from_log(shared, log, from, snapshot.time()).await?;
    }
    Ok(())
}

async fn fill_watch_from_log(shared: &Shared, log: usize, from: Timestamp, at: Timestamp) -> Result<()> {
    let mut cursor = 0;
    while shared.expiry_watch.is_on() {
        let scan = async move |ftl: Ftl| ftl.scan_counted(cursor, 1024, at).await;
        let step = logs::with_ftl(&*shared.store, log, scan).await??;
        for listed in step.keys {
            if let Some(expires) = listed.expires.filter(|&expires| expires >= from) {
                shared.expiry_watch.watch(&listed.key, Expiring { written: listed.version.time, expires });
            }
        }
        cursor = step.cursor;
        if cursor == 0 {
            break;
        }
        yield_now().await;
    }
    Ok(())
}

/// Whether a key still had the expiry time `expires` just before then. A cluster does not tell that of an absent key.
async fn lasted_until(store: &dyn Store, key: &Bytes, expires: Timestamp) -> bool {
    let found = store.read(key, expires.previous(), Want::Presence).await;
    found.is_ok_and(|found| found.value.is_some() && found.expires == Some(expires))
}

async fn announce_due(shared: &Rc<Shared>) -> Result<()> {
    let store = &shared.store;
    let now = store.now();
    while let Some((key, version)) = shared.expiry_watch.take_due(now) {
        let name = store.databases(version.expires).name(key.clone());
        let found = match store.read_latest(&key).await {
            Ok(found) => found,
            Err(error) => {
                // An invalidation too many does no harm, and this key will not come up again.
                if let Some(name) = &name {
                    shared.tracking.invalidate(&shared.courier(), &[&name.key], None);
                }
                return Err(error);
            }
        };
        // A move between shards writes a key again, with the same expiry time.
        let is_same = found.written <= version.written || found.expires == Some(version.expires);
        // Whatever has replaced it after its time does not undo the expiry.
        let was_replaced_in_time = !is_same
            && found.written < version.expires
            && !lasted_until(&**store, &key, version.expires).await;
        if found.value.is_some() && is_same {
            // The clock of its shard is behind this one.
            shared.expiry_watch.watch(&key, version);
            return Ok(());
        }
        if let Some(name) = name.filter(|_| !was_replaced_in_time) {
            let messages = shared.settings.borrow().events.messages(Class::Expired, "expired", &name);
            publish(shared, messages);
            shared.tracking.invalidate(&shared.courier(), &[&name.key], None);
        }
        yield_now().await;
    }
    match shared.expiry_watch.take_gap(now) {
        Some(from) => fill_watch(shared, from).await,
        None => Ok(()),
    }
}

async fn announce_expiries(shared: Rc<Shared>) {
    let watch = &shared.expiry_watch;
    loop {
        watch.turned_on.until(|| watch.is_on()).await;
        if let Err(error) = announce_due(&shared).await {
            tracing::debug!("an expiry may have gone unannounced: {error}");
        }
        shared.store.handle().sleep(EXPIRY_TICK).await;
    }
}
