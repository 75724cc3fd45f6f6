//! What all connections on one thread share.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_backing::Backing;
use semel_ftl::{FtlKind, Ticket, Timestamp};
use semel_net::Stop;
use semel_nvme_emu::image::DeviceKind;
use semel_runtime::{Instant, Signal};
use semel_store::{Database, ImageSettings, Store, logs};

use super::channels::{Channels, Message};
use super::client::Client;
use super::crew::Crew;
use super::events::Class;
use super::expiry_watch::ExpiryWatch;
use super::hot_keys::HotKeys;
use super::key_counts::KeyCounts;
use super::monitors::Monitors;
use super::scripts::Scripts;
use super::scrubber::Scrubber;
use super::settings::Settings;
use super::slow_log::{Entry, SlowLog};
use super::statistics::Statistics;
use super::tracking::{Courier, Tracking};
use super::visit::Home;
use super::waiters::Waiters;
use crate::commands::Args;

/// What the server is told of itself and of its store.
#[derive(Clone)]
pub struct Config {
    /// The password that clients must give.
    pub password: Option<String>,
    /// Whether a scrape of the metrics must give it too.
    pub metrics_auth: bool,
    /// How long an open `SEMEL.BEGIN` may be idle.
    pub transaction_timeout: Duration,
    /// How many connections to serve at once.
    pub max_clients: usize,
    /// How long a pass of the scrubber takes. Zero turns it off.
    pub scrub_interval: Duration,
    /// How the image was opened, for `CONFIG GET`.
    pub image: ImageSettings,
    /// The image's FTL.
    pub ftl: FtlKind,
    /// The image's device.
    pub device: DeviceKind,
}

pub(super) struct Shared {
    /// As it was at the start. What can change is in `settings`.
    pub(super) config: Config,
    /// The database behind the store. With one, no connection leaves the first thread.
    pub(super) backing: Option<Rc<Backing>>,
    pub(super) settings: RefCell<Settings>,
    pub(super) address: SocketAddr,
    pub(super) store: Rc<dyn Store>,
    pub(super) stop: Stop,
    pub(super) state: State,
    pub(super) hot_keys: HotKeys,
    pub(super) waiters: Waiters,
    pub(super) channels: Channels,
    /// Messages, oldest first, with what must be durable before they leave.
    pub(super) outbox: RefCell<VecDeque<(Ticket, Vec<Message>)>>,
    pub(super) expiry_watch: ExpiryWatch,
    pub(super) tracking: Tracking,
    pub(super) scripts: Scripts,
    pub(super) scrubber: Scrubber,
    pub(super) statistics: Statistics,
    pub(super) key_counts: Rc<KeyCounts>,
    pub(super) slow_log: SlowLog,
    pub(super) monitors: Monitors,
    /// Tells this run of the server from any other.
    pub(super) run_id: String,
    pub(super) crew: Crew,
    /// It is there on every thread but the first.
    pub(super) home: Option<Home>,
}

impl Shared {
    pub(super) fn new(store: Rc<dyn Store>, config: Config, address: SocketAddr, stop: Stop) -> Self {
        let settings = Settings::new(config.password.clone(), config.max_clients, config.transaction_timeout);
        Self {
            key_counts: KeyCounts::new(config.ftl).into(),
            config,
            settings: settings.into(),
            address,
            hot_keys: HotKeys::new(store.clone()),
            scrubber: Scrubber::new(store.clone()),
            store,
            stop,
            state: State::default(),
            waiters: Waiters::default(),
            channels: Channels::default(),
            outbox: RefCell::default(),
            expiry_watch: ExpiryWatch::default(),
            tracking: Tracking::default(),
            scripts: Scripts::default(),
            statistics: Statistics::default(),
            slow_log: SlowLog::default(),
            monitors: Monitors::default(),
            run_id: format!("{:032x}{:08x}", rand::random::<u128>(), rand::random::<u32>()),
            crew: Crew::default(),
            home: None,
            backing: None,
        }
    }

    /// Adds what the other threads have counted to this one's figures.
    pub(super) async fn collect_reports(&self) {
        for report in self.crew.reports().await {
            self.statistics.take_from(&report.statistics);
            self.store.counters().take_from(&report.counters);
            for entry in report.slow_commands {
                self.slow_log.add(entry, self.settings.borrow().slow_log_entries as usize);
            }
        }
    }

    /// Brings all figures up to date, before they are shown.
    pub(super) async fn refresh_figures(&self) {
        self.collect_reports().await;
        logs::refresh_stats(&*self.store).await;
    }

    /// Whether a key stands for a row of the backing database.
    #[inline]
    pub(super) fn is_row(&self, database: Database, key: &Bytes) -> bool {
        let Some(backing) = &self.backing else { return false };
        let keyspace = self.store.databases(Timestamp::LATEST).keyspace(database);
        keyspace.stored_key(key).is_ok_and(|key| backing.is_row(&key))
    }

    /// Puts new settings in force.
    pub(super) fn apply(&self, settings: Settings) {
        self.crew.tell_settings(&settings);
        self.settings.replace(settings);
        self.watch_expiries_if_wanted();
        self.limit_tracked_keys();
    }

    pub(super) fn courier(&self) -> Courier<'_> {
        Courier {
            clients: &self.state.clients,
            output_limit: self.settings.borrow().output_limit,
            now: self.store.handle().now(),
        }
    }

    /// Enforces `tracking-table-max-keys`.
    pub(super) fn limit_tracked_keys(&self) {
        let limit = self.settings.borrow().tracked_keys as usize;
        self.tracking.keep_limit(&self.courier(), limit);
    }

    /// Once nobody tracks, connections may leave for threads whose writes the watch of expiries does not see.
    pub(super) fn stop_tracking(&self, client: &Client) {
        if client.is_tracking() {
            self.tracking.stop(client);
            self.watch_expiries_if_wanted();
        }
    }

    pub(super) fn watch_expiries_if_wanted(&self) {
        let is_wanted = self.settings.borrow().events.wants(Class::Expired) || self.tracking.is_on();
        self.expiry_watch.set_on(is_wanted, self.store.now());
    }

    /// Adds a command to the slow log if it belongs there.
    #[inline]
    pub(super) fn log_if_slow(&self, client: &Client, args: Args<'_>, took: Duration) {
        let settings = self.settings.borrow();
        let threshold = u64::try_from(settings.slow_threshold_us).map(Duration::from_micros);
        if threshold.is_ok_and(|threshold| took >= threshold) {
            let wall_ns = self.store.handle().wall_ns();
            self.slow_log.add(Entry::new(client, args, took, wall_ns), settings.slow_log_entries as usize);
        }
    }

    pub(super) fn show_monitors(&self, line: Bytes) {
        self.monitors.show(line, self.settings.borrow().output_limit, self.store.handle().now());
    }
}

/// What `CLIENT PAUSE` has asked for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pause {
    pub(super) until: Instant,
    pub(super) holds_reads: bool,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) clients: RefCell<BTreeMap<u64, Rc<Client>>>,
    /// On a thread that is visited it also tells of arrivals.
    pub(super) departures: Signal,
    pub(super) stopping: Cell<bool>,
    pub(super) pause: Cell<Option<Pause>>,
    /// The bytes that connections hold in requests, replies and transactions.
    pub(super) buffered: Cell<usize>,
    pub(super) last_client: Cell<u64>,
}
