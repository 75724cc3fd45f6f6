//! What passes between the server's first thread, the *home* of all connections, and the threads that those visit.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use semel_net::Detached;
use semel_store::{Counters, Database, KeyName};
use tokio::sync::{mpsc, oneshot};

use super::client::Labels;
use super::multi::{Multi, Watch};
use super::settings::Settings;
use super::slow_log::Entry;
use super::statistics::Statistics;
use crate::resp::{Parser, Protocol, Request};

/// A connection's bytes on their way in and out.
#[derive(Default)]
pub(super) struct Traffic {
    pub(super) parser: Parser,
    pub(super) input: BytesMut,
    pub(super) requests: VecDeque<Request>,
    pub(super) output: Vec<u8>,
    pub(super) sent: usize,
    /// Whether the client has sent all that it will.
    pub(super) at_end: bool,
}

/// A connection between two of its commands, with all that commands on another thread can use or change.
pub(super) struct Traveller {
    pub(super) stream: Detached,
    pub(super) traffic: Traffic,
    pub(super) id: u64,
    pub(super) peer: SocketAddr,
    pub(super) labels: Labels,
    pub(super) protocol: Protocol,
    pub(super) database: Database,
    pub(super) last_command: &'static str,
    pub(super) idle: Duration,
    pub(super) multi: Option<Multi>,
    pub(super) watch: Watch,
    pub(super) is_closing: bool,
}

/// What a thread has counted since its last report.
#[derive(Default)]
pub(super) struct Report {
    pub(super) statistics: Statistics,
    pub(super) counters: Counters,
    pub(super) slow_commands: Vec<Entry>,
}

pub(super) enum Message {
    /// Serve this connection, and then send it back. If it breaks, drop the way back.
    Visit(Box<Traveller>, oneshot::Sender<Box<Traveller>>),
    /// Only while no visitor runs commands.
    Settings(Box<Settings>),
    /// Send all visitors back, and answer once none of them will run another command, with the ids of those still here.
    Recall(oneshot::Sender<Vec<u64>>),
    /// Close the connection with this id.
    Evict(u64),
    Report(oneshot::Sender<Report>),
}

/// Asks for the clients that are blocked on some keys to be served.
pub(super) struct Unblock {
    pub(super) names: Vec<KeyName>,
    pub(super) done: oneshot::Sender<()>,
}

/// The way from another thread to the first.
pub(super) struct Home(pub(super) mpsc::UnboundedSender<Unblock>);

impl Home {
    pub(super) async fn serve_blocked(&self, names: Vec<KeyName>) {
        let (done, served) = oneshot::channel();
        // A server that is stopping serves them no more.
        if self.0.send(Unblock { names, done }).is_ok() {
            served.await.ok();
        }
    }
}
