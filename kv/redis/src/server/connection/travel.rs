//! Moving a connection between threads.

use std::io;
use std::rc::Rc;

use semel_runtime::Instant;
use tokio::sync::oneshot;

use super::{Connection, MODEST_BYTES};
use crate::commands::{self, Action, Control, Keys, is};
use crate::resp::Request;
use crate::server::session::{Replies, Session};
use crate::server::shared::Shared;
use crate::server::visit::Traveller;

/// A move costs about as much as a few commands. So a connection leaves only after this many in a row that any thread can run.
const STREAK: u32 = 8;

/// Whether a request needs nothing of the server but its keys.
pub(super) fn runs_anywhere(request: &Request) -> bool {
    use Control::{Discard, Echo, Exec, GetAt, History, Multi, Now, Ping, Select, Time, Unwatch, Watch};
    let Request::Command(args) = request else { return false };
    if is(&args[0], "get") || is(&args[0], "set") {
        return true;
    }
    let Ok(command) = commands::find(args) else { return false };
    match command.action {
        Action::Read(_) => !command.may_block(),
        Action::Write(_) => !command.may_block() && command.keys != Keys::Whole,
        Action::Script { .. } => false,
        Action::Control(control) => matches!(
            control,
            Discard | Echo | Exec | GetAt | History | Multi | Now | Ping | Select | Time | Unwatch | Watch
        ),
    }
}

impl Session {
    /// Whether it has no state that only the first thread can keep, and nobody there needs to see its commands.
    fn may_leave(&self) -> bool {
        let shared = &self.shared;
        let is_watched =
            shared.settings.borrow().events.is_on() || shared.tracking.is_on() || !shared.monitors.is_empty();
        let is_held =
            shared.state.pause.get().is_some() || shared.state.stopping.get() || shared.crew.is_recalling();
        let is_ordinary = self.authenticated && self.replies == Replies::On && self.subscribed_bytes == 0;
        let is_at_rest = self.multi.is_none() && self.interactive.is_none() && self.blocked.is_none();
        let is_wanted_here = self.closing || self.client.evicted.get() || self.client.has_news.get();
        is_ordinary && is_at_rest && !is_watched && !is_held && !is_wanted_here && !shared.scripts.is_busy()
    }
}

impl Connection {
    /// Whether it should move now, between two turns.
    pub(super) fn must_move(&self) -> bool {
        if self.shared.home.is_some() {
            return self.session.client.is_sent_home.get() || self.session.closing || self.traffic.at_end;
        }
        let is_modest = self.charged.bytes <= MODEST_BYTES && !self.traffic.at_end;
        self.host.is_some() && self.streak >= STREAK && is_modest && self.session.may_leave()
    }

    /// Says whether a request may run here. If not, the connection goes home first.
    #[inline]
    pub(super) fn admit_next(&mut self) -> bool {
        let is_visitor = self.shared.home.is_some();
        let Some(next) = self.traffic.requests.front().filter(|_| is_visitor || self.host.is_some()) else {
            return true;
        };
        let client = &self.session.client;
        if runs_anywhere(next) {
            self.streak = self.streak.saturating_add(1);
        } else {
            self.streak = 0;
            client.is_sent_home.set(is_visitor);
        }
        !client.is_sent_home.get()
    }

    /// Packs it up. What stays behind of its session is out of date until it returns.
    fn pack(self) -> io::Result<(Box<Traveller>, Session)> {
        let Self { stream, mut session, traffic, .. } = self;
        let stream = Rc::into_inner(stream).ok_or(io::ErrorKind::ResourceBusy)?;
        let client = session.client.clone();
        client.held.set(0);
        let traveller = Traveller {
            stream: stream.detach(),
            traffic,
            id: client.id,
            peer: client.peer,
            labels: client.labels.borrow().clone(),
            protocol: client.protocol.get(),
            database: client.database.get(),
            last_command: client.last_command.get(),
            idle: session.shared.store.handle().now() - client.active_at.get(),
            multi: session.multi.take(),
            watch: std::mem::take(&mut session.watch),
            is_closing: session.closing,
        };
        Ok((Box::new(traveller), session))
    }

    fn unpack(traveller: Traveller, mut session: Session) -> io::Result<Self> {
        let handle = session.shared.store.handle();
        let stream = Rc::new(traveller.stream.attach(handle)?);
        let client = &session.client;
        client.stream.replace(Rc::downgrade(&stream));
        client.labels.replace(traveller.labels);
        client.protocol.set(traveller.protocol);
        client.database.set(traveller.database);
        client.last_command.set(traveller.last_command);
        let idle_ns = traveller.idle.as_nanos() as u64;
        client.active_at.set(Instant::from_nanos(handle.now().as_nanos().saturating_sub(idle_ns)));
        client.queued.set(traveller.multi.as_ref().map(|multi| multi.queued()));
        session.multi = traveller.multi;
        session.watch = traveller.watch;
        session.closing = traveller.is_closing;
        Ok(Self::new(stream, session, traveller.traffic))
    }

    /// Has its own thread serve it for a while.
    pub(super) async fn travel(self) -> io::Result<Self> {
        let Some(host) = self.host else { return Ok(self) };
        let (traveller, session) = self.pack()?;
        session.client.is_away.set(true);
        let returned = session.shared.crew.visit(host, traveller).await;
        session.client.is_away.set(false);
        Self::unpack(*returned.ok_or(io::ErrorKind::ConnectionAborted)?, session)
    }
}

/// Serves a visitor on this thread until it must go home. From this call on, a recall finds it.
pub(in crate::server) fn host(
    shared: &Rc<Shared>,
    traveller: Box<Traveller>,
    way_back: oneshot::Sender<Box<Traveller>>,
) {
    let peer = traveller.peer;
    let mut session = Session::with_id(shared.clone(), traveller.id, peer, std::rc::Weak::new());
    session.authenticated = true;
    shared.state.departures.notify();
    let visit = async move {
        let mut connection = Connection::unpack(*traveller, session)?;
        connection.run().await?;
        // The session ends after this, so a recall does not find it gone before it is on its way.
        let (traveller, _session) = connection.pack()?;
        drop(way_back.send(traveller));
        io::Result::Ok(())
    };
    let log_failure = async move {
        if let Err(error) = visit.await {
            tracing::debug!("the connection from {peer} ended: {error}");
        }
    };
    shared.store.handle().spawn(log_failure).detach();
}
