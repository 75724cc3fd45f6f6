//! One client's state between commands.

use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use semel_net::Stream;
use semel_runtime::Task;
use semel_store::bump;

use super::answer::Answer;
use super::client::Client;
use super::interactive::Interactive;
use super::monitors;
use super::multi::{Multi, Watch};
use super::shared::Shared;
use super::statistics::Calls;
use super::waiters::Waiter;
use crate::commands::Args;
use crate::resp::{Reply, Request};

/// What `CLIENT REPLY` has asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Replies {
    On,
    Off,
    SkipOne,
    /// Its own, and the next.
    SkipTwo,
}

/// A blocking command that has found nothing yet.
pub(super) struct Blocked {
    pub(super) waiter: Rc<Waiter>,
    pub(super) _timer: Option<Task<()>>,
}

pub(super) struct Session {
    pub(super) shared: Rc<Shared>,
    pub(super) client: Rc<Client>,
    pub(super) authenticated: bool,
    pub(super) closing: bool,
    pub(super) replies: Replies,
    pub(super) multi: Option<Multi>,
    pub(super) watch: Watch,
    pub(super) interactive: Option<Interactive>,
    pub(super) blocked: Option<Blocked>,
    /// About the memory that its subscriptions take. Zero if it has none.
    pub(super) subscribed_bytes: usize,
    /// How many of its pipeline's scripts may share a transaction.
    pub(super) scripts_per_batch: usize,
}

impl Session {
    pub(super) fn new(shared: Rc<Shared>, peer: SocketAddr, stream: Weak<Stream>) -> Self {
        bump(&shared.state.last_client);
        let id = shared.state.last_client.get();
        Self::with_id(shared, id, peer, stream)
    }

    pub(super) fn with_id(shared: Rc<Shared>, id: u64, peer: SocketAddr, stream: Weak<Stream>) -> Self {
        let client = Rc::new(Client::new(id, peer, stream, shared.store.handle().now()));
        shared.state.clients.borrow_mut().insert(id, client.clone());
        let authenticated = shared.settings.borrow().password.is_none();
        Self {
            shared,
            client,
            authenticated,
            closing: false,
            replies: Replies::On,
            multi: None,
            watch: Watch::default(),
            interactive: None,
            blocked: None,
            subscribed_bytes: 0,
            scripts_per_batch: 1,
        }
    }

    /// The words of a command that may take a short way: it is in no transaction, and nothing else bears on it.
    #[inline]
    pub(super) fn alone<'a>(&self, request: &'a Request) -> Option<Args<'a>> {
        let Request::Command(args) = request else { return None };
        let shared = &self.shared;
        let in_transaction = self.multi.is_some() || self.interactive.is_some();
        let is_ordinary = self.authenticated && self.replies == Replies::On && self.subscribed_bytes == 0;
        let is_hindered = shared.state.pause.get().is_some() || shared.scripts.is_busy();
        (is_ordinary && !in_transaction && !is_hindered && !self.client.is_tracking()).then_some(args)
    }

    /// Counts a command that this client has run, under its full name.
    #[inline]
    pub(super) fn count(&self, name: &'static str, args: Args<'_>, took: Duration, reply: &Reply) {
        self.client.last_command.set(name);
        self.shared.statistics.note_calls(name, Calls::one(took, reply));
        self.shared.statistics.note_reply(reply);
        // Each of its commands is logged by itself.
        if name != "exec" {
            self.shared.log_if_slow(&self.client, args, took);
        }
    }

    #[inline]
    pub(super) fn show_monitors(&self, args: Args<'_>) {
        if !self.shared.monitors.is_empty() {
            let wall_ns = self.shared.store.handle().wall_ns();
            self.shared.show_monitors(monitors::line(
                wall_ns,
                self.client.database.get(),
                &self.client.peer,
                args,
            ));
        }
    }

    /// Leaves out a reply that the client has asked not to get. What a subscriber is told is no reply.
    pub(super) fn mute(&mut self, answer: &mut Answer) {
        if self.replies != Replies::On && !matches!(answer.reply, Reply::Push(_) | Reply::Several(_)) {
            answer.reply = Reply::NONE;
        }
        self.replies = match self.replies {
            Replies::SkipTwo => Replies::SkipOne,
            Replies::SkipOne => Replies::On,
            lasting => lasting,
        };
    }

    /// The answer to its blocking command, once there is one. It is then no longer blocked.
    pub(super) fn take_awaited_answer(&mut self) -> Option<Answer> {
        let waiter = &self.blocked.as_ref()?.waiter;
        let mut answer = waiter.take_answer()?;
        let has_failed = matches!(answer.reply, Reply::Error(_));
        if has_failed && self.client.has_gone() {
            // The rest of its pipeline must take nothing either. It may still be reading, and expects only the close.
            self.closing = true;
            answer.reply = Reply::NONE;
        } else if has_failed {
            self.shared.statistics.note_calls(waiter.command.name, Calls { failed: 1, ..Calls::default() });
        }
        self.blocked = None;
        self.client.active_at.set(self.shared.store.handle().now());
        self.shared.statistics.note_reply(&answer.reply);
        self.mute(&mut answer);
        Some(answer)
    }

    /// Waits for any pop that is being committed for it, and says whether its blocking command has an answer.
    pub(super) async fn is_served_at_last(&self) -> bool {
        let Some(Blocked { waiter, .. }) = &self.blocked else { return false };
        let _claim = waiter.claim.lock().await;
        waiter.is_finished()
    }

    /// Abandons any MULTI and WATCH.
    pub(super) fn discard(&mut self) {
        self.multi = None;
        self.watch = Watch::default();
    }

    /// Abandons any transaction, and stops waiting and listening.
    pub(super) fn reset(&mut self) {
        self.discard();
        self.interactive = None;
        if let Some(blocked) = self.blocked.take() {
            self.shared.waiters.finish(&blocked.waiter, Answer::at_once(Reply::NONE));
        }
        self.shared.channels.unsubscribe_from_all(&self.client);
        self.subscribed_bytes = 0;
        self.shared.monitors.remove(&self.client);
        self.shared.stop_tracking(&self.client);
    }

    /// The memory that an unfinished transaction, a wait and its subscriptions take.
    pub(super) fn held(&self) -> usize {
        let queued = self.multi.as_ref().map_or(0, Multi::held);
        let open = self.interactive.as_ref().map_or(0, Interactive::held);
        let waiting = self.blocked.as_ref().map_or(0, |blocked| blocked.waiter.held());
        queued
            + open
            + waiting
            + self.watch.held()
            + self.subscribed_bytes
            + self.client.mailbox.borrow().len()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.reset();
        self.shared.state.clients.borrow_mut().remove(&self.client.id);
        self.shared.state.departures.notify();
    }
}
