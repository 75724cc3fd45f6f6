//! What other connections can see of one: its line in `CLIENT LIST`, the memory that it holds, and its mailbox.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Weak;
use std::task::Waker;
use std::time::Duration;

use bytes::Bytes;
use indexmap::IndexSet;
use semel_net::Stream;
use semel_runtime::Instant;
use semel_store::Database;

use super::tracking::{Mode, Tracker};
use crate::resp::{Protocol, Reply};

/// A connection's buffers after its last turn, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Buffers {
    pub(super) unparsed: usize,
    pub(super) input_room: usize,
    /// The arguments of a request that has arrived in part.
    pub(super) arguments: usize,
    pub(super) unsent: usize,
    pub(super) output_capacity: usize,
}

/// The size of an open MULTI.
#[derive(Debug, Clone, Copy)]
pub(super) struct Queued {
    pub(super) commands: usize,
    pub(super) bytes: usize,
}

/// What a client has said of itself.
#[derive(Clone, Default)]
pub(super) struct Labels {
    pub(super) name: String,
    pub(super) library: String,
    pub(super) version: String,
}

/// What can be subscribed to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub(super) const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

/// How many unsent bytes a subscriber or a monitor may have. Zero is no limit.
#[derive(Debug, Clone, Copy)]
pub(super) struct OutputLimit {
    pub(super) hard_bytes: usize,
    /// It may be over this for `soft_time` on end.
    pub(super) soft_bytes: usize,
    pub(super) soft_time: Duration,
}

pub(super) struct Client {
    pub(super) id: u64,
    pub(super) peer: SocketAddr,
    pub(super) stream: RefCell<Weak<Stream>>,
    since: Instant,
    /// When its last requests arrived.
    pub(super) active_at: Cell<Instant>,
    pub(super) protocol: Cell<Protocol>,
    pub(super) labels: RefCell<Labels>,
    pub(super) last_command: Cell<&'static str>,
    pub(super) queued: Cell<Option<Queued>>,
    pub(super) buffers: Cell<Buffers>,
    pub(super) database: Cell<Database>,
    /// The bytes that it holds.
    pub(super) held: Cell<usize>,
    /// Whether its connection must end, with whatever is unsent.
    pub(super) evicted: Cell<bool>,
    /// Whether it has asked to be the last to go when memory is short.
    pub(super) no_evict: Cell<bool>,
    /// Whether it waits in a blocking command, or for the end of a pause.
    pub(super) is_blocked: Cell<bool>,
    /// Whether its connection is running commands.
    pub(super) is_running: Cell<bool>,
    /// How often it has finished doing so.
    pub(super) turns: Cell<u64>,
    /// Whether its connection is on another thread, so that what is here may be out of date.
    pub(super) is_away: Cell<bool>,
    /// On such a thread: whether it must run no more commands there.
    pub(super) is_sent_home: Cell<bool>,
    /// Whether it is in the middle of a long reply.
    pub(super) is_streaming: Cell<bool>,
    /// Whether it waits in `CLIENT PAUSE` for the others.
    pub(super) is_pausing: Cell<bool>,
    pub(super) is_monitor: Cell<bool>,
    pub(super) tracker: RefCell<Option<Tracker>>,
    /// By topic.
    pub(super) subscriptions: RefCell<[IndexSet<Bytes>; 3]>,
    /// Encoded messages that its connection has not taken yet.
    pub(super) mailbox: RefCell<Vec<u8>>,
    over_soft_limit_since: Cell<Option<Instant>>,
    /// Whether there is something for its connection to do that did not come from the socket.
    pub(super) has_news: Cell<bool>,
    waker: RefCell<Option<Waker>>,
}

impl Client {
    pub(super) fn new(id: u64, peer: SocketAddr, stream: Weak<Stream>, now: Instant) -> Self {
        Self {
            id,
            peer,
            stream: stream.into(),
            since: now,
            active_at: now.into(),
            protocol: Cell::default(),
            labels: RefCell::default(),
            last_command: "NULL".into(),
            queued: Cell::default(),
            buffers: Cell::default(),
            held: Cell::new(0),
            database: Cell::default(),
            evicted: Cell::new(false),
            no_evict: Cell::new(false),
            is_blocked: Cell::new(false),
            is_running: Cell::new(false),
            turns: Cell::new(0),
            is_away: Cell::new(false),
            is_sent_home: Cell::new(false),
            is_streaming: Cell::new(false),
            is_pausing: Cell::new(false),
            is_monitor: Cell::new(false),
            tracker: RefCell::default(),
            subscriptions: RefCell::default(),
            mailbox: RefCell::default(),
            over_soft_limit_since: Cell::new(None),
            has_news: Cell::new(false),
            waker: RefCell::default(),
        }
    }

    pub(super) fn sleep(&self, waker: &Waker) {
        self.waker.borrow_mut().get_or_insert_with(|| waker.clone());
    }

    pub(super) fn wake(&self) {
        if let Some(waker) = &*self.waker.borrow() {
            waker.wake_by_ref();
        }
    }

    /// Has its connection look at its mailbox, and at whatever it waits for.
    pub(super) fn alert(&self) {
        if !self.has_news.replace(true) {
            self.wake();
        }
    }

    pub(super) fn send_home(&self) {
        self.is_sent_home.set(true);
        self.alert();
    }

    pub(super) fn evict(&self) {
        self.evicted.set(true);
        self.wake();
    }

    /// Whether a reply could no longer reach it. This asks the kernel, which knows before the connection's task does.
    pub(super) fn has_gone(&self) -> bool {
        self.evicted.get() || self.stream.borrow().upgrade().is_some_and(|stream| stream.has_hung_up())
    }

    pub(super) fn subscription_count(&self, topic: Topic) -> usize {
        self.subscriptions.borrow()[topic as usize].len()
    }

    pub(super) fn is_subscriber(&self) -> bool {
        self.subscriptions.borrow().iter().any(|names| !names.is_empty())
    }

    #[inline]
    pub(super) fn is_tracking(&self) -> bool {
        self.tracker.borrow().is_some()
    }

    /// The client that gets its invalidations: 0 for itself, and -1 if it tracks nothing.
    pub(super) fn redirect(&self) -> i64 {
        self.tracker.borrow().as_ref().map_or(-1, |tracker| tracker.redirect.unwrap_or(0) as i64)
    }

    /// Sends it something that it has not asked for, or cuts it off if it has fallen too far behind.
    pub(super) fn post(&self, message: &Reply, limit: OutputLimit, now: Instant) {
        if self.evicted.get() {
            return;
        }
        let mut mailbox = self.mailbox.borrow_mut();
        message.encode(self.protocol.get(), &mut mailbox);
        let unsent = mailbox.len() + self.buffers.get().unsent;
        let is_over = |limit: usize| limit > 0 && unsent > limit;
        let since = is_over(limit.soft_bytes).then(|| self.over_soft_limit_since.get().unwrap_or(now));
        self.over_soft_limit_since.set(since);
        if is_over(limit.hard_bytes) || since.is_some_and(|since| now - since > limit.soft_time) {
            tracing::warn!("closing the connection from {}: it has left {unsent} bytes unread", self.peer);
            *mailbox = Vec::new();
            return self.evict();
        }
        self.alert();
    }

    fn flags(&self) -> String {
        let tracker = self.tracker.borrow();
        let flags = [
            ('O', self.is_monitor.get()),
            ('P', self.is_subscriber()),
            ('x', self.queued.get().is_some()),
            ('b', self.is_blocked.get()),
            ('t', tracker.is_some()),
            ('R', tracker.as_ref().is_some_and(|tracker| tracker.is_redirect_broken)),
            ('B', tracker.as_ref().is_some_and(|tracker| tracker.mode == Mode::Broadcast)),
            ('e', self.no_evict.get()),
        ];
        let set: String = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect();
        if set.is_empty() { "N".into() } else { set }
    }

    /// The fields of Redis 7.0 in their order, and then the two that `CLIENT SETINFO` sets.
    pub(super) fn line(&self, local: SocketAddr, now: Instant) -> String {
        let Self { id, peer, .. } = self;
        let descriptor = self.stream.borrow().upgrade().map_or(-1, |stream| stream.descriptor());
        let [channels, patterns, shard_channels] = Topic::ALL.map(|topic| self.subscription_count(topic));
        let Labels { name, library, version } = &*self.labels.borrow();
        let Buffers { unparsed, input_room, arguments, unsent, output_capacity } = self.buffers.get();
        let queued = self.queued.get();
        format!(
            "id={id} addr={peer} laddr={local} fd={descriptor} name={name} age={age} idle={idle} flags={flags} \
             db={database} sub={channels} psub={patterns} ssub={shard_channels} \
             multi={multi} qbuf={unparsed} qbuf-free={input_room} \
             argv-mem={arguments} multi-mem={multi_bytes} rbs={output_capacity} rbp={output_capacity} \
             obl={unsent} oll=0 omem={mail} tot-mem={held} events={events} cmd={command} user=default redir={redirect} \
             resp={protocol} lib-name={library} lib-ver={version}\n",
            age = (now - self.since).as_secs(),
            idle = (now - self.active_at.get()).as_secs(),
            flags = self.flags(),
            redirect = self.redirect(),
            database = self.database.get(),
            mail = self.mailbox.borrow().len(),
            multi = queued.map_or(-1, |queued| queued.commands as i64),
            multi_bytes = queued.map_or(0, |queued| queued.bytes),
            held = self.held.get(),
            events = if unsent > 0 { "rw" } else { "r" },
            command = self.last_command.get(),
            protocol = self.protocol.get() as u8,
        )
    }
}
