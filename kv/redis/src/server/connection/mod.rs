//! One client's bytes: reading requests, and writing replies once nothing in them can be undone.
//!
//! A pipeline's commands run one after another without waiting for the device, and then share one wait.

mod pipeline;
mod replies;
pub(super) mod travel;

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::rc::Rc;
use std::task::Poll;

use bytes::BytesMut;
use semel_ftl::Ticket;
use semel_net::Stream;
use semel_runtime::yield_now;
use semel_store::{bump, limits};

use super::client::Buffers;
use super::session::Session;
use super::shared::Shared;
use super::statistics::add;
use super::visit::Traffic;

/// With this many bytes of replies unsent, no more commands run.
const UNSENT_BYTES: usize = 8 << 20;
/// Reading goes on meanwhile, for clients that send a whole pipeline first, up to this many bytes.
const UNREAD_BYTES: usize = 32 << 20;
/// Past this much in all connections together, the one that holds most is closed.
const TOTAL_BYTES: usize = 1 << 30;
/// Past this much on one of the other threads, connections go home and count there.
const VISITORS_BYTES: usize = 64 << 20;
/// A connection keeps buffers of up to this size while it is idle.
const MODEST_BYTES: usize = 256 << 10;

/// A reply that is encoded, and waits for the device.
struct Provisional {
    /// Where it lies in the output.
    place: Range<usize>,
    ticket: Ticket,
}

struct Connection {
    shared: Rc<Shared>,
    stream: Rc<Stream>,
    session: Session,
    traffic: Traffic,
    provisional: Vec<Provisional>,
    charged: Charge,
    /// Whether the last GET found a large value, so that the next had better run alone.
    large_values: bool,
    /// The memory that the streamed parts of the current reply hold.
    streaming: usize,
    /// The other thread that serves it when it is busy, if there is one.
    host: Option<usize>,
    /// How many of its latest commands could have run there.
    streak: u32,
}

/// What a connection has added to its thread's total of buffered bytes.
struct Charge {
    shared: Rc<Shared>,
    bytes: usize,
}

impl Charge {
    /// Returns the new total.
    fn set(&mut self, bytes: usize) -> usize {
        let total = &self.shared.state.buffered;
        total.set(total.get() + bytes - std::mem::replace(&mut self.bytes, bytes));
        total.get()
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// Why a connection has stopped running on this thread.
#[derive(PartialEq, Eq)]
enum Ending {
    Closes,
    Moves,
}

pub(super) async fn serve(shared: Rc<Shared>, stream: Stream, peer: SocketAddr) {
    let handle = shared.store.handle().clone();
    if shared.state.clients.borrow().len() >= shared.settings.borrow().max_clients as usize {
        shared.statistics.note_rejected_connection();
        // The client is turned away whether or not it hears why.
        let _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
        return stream.linger(&handle).await;
    }

    let stream = Rc::new(stream);
    let session = Session::new(shared.clone(), peer, Rc::downgrade(&stream));
    let connection = Connection::new(stream, session, Traffic::default());
    if let Err(error) = connection.run_to_the_end().await {
        tracing::debug!("the connection from {peer} ended: {error}");
    }
}

impl Connection {
    fn new(stream: Rc<Stream>, session: Session, traffic: Traffic) -> Self {
        let shared = session.shared.clone();
        Self {
            host: shared.crew.host_of(session.client.id),
            charged: Charge { shared: shared.clone(), bytes: 0 },
            shared,
            stream,
            session,
            traffic,
            provisional: Vec::new(),
            large_values: true,
            streaming: 0,
            streak: 0,
        }
    }

    async fn run_to_the_end(mut self) -> io::Result<()> {
        while self.run().await? == Ending::Moves {
            self = Box::pin(self.travel()).await?;
        }
        // To the other clients it has gone already.
        self.session.client.evicted.set(true);
        self.stream.linger(self.shared.store.handle()).await;
        Ok(())
    }

    async fn run(&mut self) -> io::Result<Ending> {
        loop {
            self.session.client.is_running.set(true);
            let more = self.execute().await?;
            self.wait_until_durable().await;
            self.session.client.is_running.set(false);
            bump(&self.session.client.turns);
            self.charge()?;
            if self.must_move() {
                return Ok(Ending::Moves);
            }
            // An element may have been taken for it just now.
            let more = more || self.session.client.has_news.get();
            let no_more_will_come = self.traffic.at_end || self.shared.state.stopping.get();
            if self.session.closing || (!more && no_more_will_come) {
                if !self.session.closing && self.session.is_served_at_last().await {
                    continue;
                }
                self.session.reset();
                add(&self.shared.statistics.output_bytes, self.unsent());
                self.stream.write_all(&self.traffic.output[self.traffic.sent..]).await?;
                return Ok(Ending::Closes);
            }
            if !self.exchange(more).await? {
                yield_now().await;
            }
        }
    }

    fn unsent(&self) -> usize {
        self.traffic.output.len() - self.traffic.sent
    }

    /// Writes and reads what the socket allows, and waits until there is something to run. Says whether it
    /// had to wait.
    async fn exchange(&mut self, more: bool) -> io::Result<bool> {
        let mut waited = false;
        poll_fn(|cx| {
            while self.unsent() > 0
                && let Poll::Ready(count) =
                    self.stream.poll_write(cx, &self.traffic.output[self.traffic.sent..])
            {
                let count = count?;
                self.traffic.sent += count;
                add(&self.shared.statistics.output_bytes, count);
                self.show_buffers();
                // One that is still taking a long reply is not idle.
                if self.unsent() > 0 {
                    self.session.client.active_at.set(self.shared.store.handle().now());
                }
            }
            if self.traffic.sent > self.unsent() {
                self.traffic.output.drain(..std::mem::take(&mut self.traffic.sent));
                let is_oversized =
                    self.traffic.output.capacity() > MODEST_BYTES.max(4 * self.traffic.output.len());
                if is_oversized && self.streaming == 0 {
                    self.traffic.output.shrink_to(self.traffic.output.len());
                }
            }
            let has_room = self.unsent() < UNSENT_BYTES;
            let client = &self.session.client;
            if client.evicted.get() {
                return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
            }
            // It can wait for its reader at home as well as here, except in the middle of a reply.
            let can_go_home = client.is_sent_home.get() && !client.is_streaming.get();
            if can_go_home || ((more || client.has_news.get()) && has_room) {
                return Poll::Ready(Ok(waited));
            }
            let needs_more_bytes = !more && !client.is_blocked.get() && has_room;
            if !self.traffic.at_end
                && (self.traffic.input.len() < UNREAD_BYTES || needs_more_bytes)
                && let Poll::Ready(count) = self.stream.poll_read(cx, &mut self.traffic.input)
            {
                let count = count?;
                self.traffic.at_end = count == 0;
                add(&self.shared.statistics.input_bytes, count);
                self.session.client.active_at.set(self.shared.store.handle().now());
                return Poll::Ready(Ok(waited));
            }
            if self.shared.state.stopping.get() && !more {
                return Poll::Ready(Ok(waited));
            }
            if self.charged.bytes > MODEST_BYTES {
                if self.traffic.input.is_empty() {
                    self.traffic.input = BytesMut::new();
                }
                self.charge()?;
            }
            self.session.client.sleep(cx.waker());
            waited = true;
            Poll::Pending
        })
        .await
    }

    fn show_buffers(&self) {
        self.session.client.buffers.set(Buffers {
            unparsed: self.traffic.input.len(),
            input_room: self.traffic.input.capacity() - self.traffic.input.len(),
            arguments: self.traffic.parser.held(),
            unsent: self.unsent(),
            output_capacity: self.traffic.output.capacity(),
        });
    }

    /// Counts this connection's memory towards the total, and fails if the connection must go to make room.
    fn charge(&mut self) -> io::Result<()> {
        let held = self.traffic.input.len()
            + self.traffic.parser.held()
            + self.unsent()
            + self.streaming
            + self.session.held();
        let total = self.charged.set(held);
        self.session.client.held.set(held);
        self.show_buffers();
        if self.shared.home.is_some() && total > VISITORS_BYTES {
            self.session.client.send_home();
        }
        if total > TOTAL_BYTES {
            self.evict_largest();
        }
        if self.session.client.evicted.get() { Err(io::ErrorKind::OutOfMemory.into()) } else { Ok(()) }
    }

    fn evict_largest(&self) {
        let clients = self.shared.state.clients.borrow();
        let staying = || clients.values().filter(|client| !client.evicted.get());
        if staying().map(|client| client.held.get()).sum::<usize>() <= TOTAL_BYTES {
            return;
        }
        // This connection is making progress, so it goes last, unless it holds more than one request can take.
        let is_spared = |id: u64| id == self.session.client.id && self.charged.bytes <= limits::REQUEST_BYTES;
        let Some(largest) =
            staying().max_by_key(|client| (!is_spared(client.id), !client.no_evict.get(), client.held.get()))
        else {
            return;
        };
        tracing::warn!("closing the connection from {}: clients hold over 1 GiB of buffers", largest.peer);
        largest.evict();
    }
}
