//! The server's other threads, as the first sees them.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;

use futures_util::future::join_all;
use semel_runtime::Signal;
use tokio::sync::{mpsc, oneshot};

use super::settings::Settings;
use super::visit::{Message, Report, Traveller};

/// It has no members on a server with one thread, nor on any thread but the first.
#[derive(Default)]
pub(super) struct Crew {
    members: Vec<mpsc::UnboundedSender<Message>>,
    /// The commands that need all connections at home just now.
    recalls: Cell<usize>,
    /// Whether any connection has left since the last report, or is away.
    has_news: Cell<bool>,
    /// The ids of the connections that are on other threads.
    away: RefCell<HashSet<u64>>,
    returns: Signal,
}

/// A connection counts as away while this lives.
struct Absence<'a> {
    crew: &'a Crew,
    client: u64,
}

impl Drop for Absence<'_> {
    fn drop(&mut self) {
        self.crew.away.borrow_mut().remove(&self.client);
        self.crew.returns.notify();
    }
}

/// No connection leaves while this lives.
pub(super) struct Recall<'a>(&'a Crew);

impl Drop for Recall<'_> {
    fn drop(&mut self) {
        self.0.recalls.set(self.0.recalls.get() - 1);
    }
}

impl Crew {
    pub(super) fn new(members: Vec<mpsc::UnboundedSender<Message>>) -> Self {
        Self { members, ..Self::default() }
    }

    /// The member that serves a client when that is busy. The first thread takes its share too.
    pub(super) fn host_of(&self, client: u64) -> Option<usize> {
        (client as usize % (self.members.len() + 1)).checked_sub(1)
    }

    pub(super) fn is_recalling(&self) -> bool {
        self.recalls.get() > 0
    }

    /// How many connections are on other threads.
    pub(super) fn away(&self) -> usize {
        self.away.borrow().len()
    }

    /// Has a member serve a connection for a while. `None` if it has ended there.
    pub(super) async fn visit(&self, host: usize, traveller: Box<Traveller>) -> Option<Box<Traveller>> {
        let client = traveller.id;
        let (way_back, returned) = oneshot::channel();
        self.members[host].send(Message::Visit(traveller, way_back)).ok()?;
        self.has_news.set(true);
        self.away.borrow_mut().insert(client);
        let _absence = Absence { crew: self, client };
        returned.await.ok()
    }

    async fn ask_all<T>(&self, question: impl Fn(oneshot::Sender<T>) -> Message) -> Vec<T> {
        let ask = |member: &mpsc::UnboundedSender<Message>| {
            let (reply, answer) = oneshot::channel();
            // A member that has ended has nothing to say.
            let _ = member.send(question(reply));
            answer
        };
        join_all(self.members.iter().map(ask)).await.into_iter().flatten().collect()
    }

    /// Returns once no other thread runs a command, and every connection is back that is not in the middle of a long reply.
    pub(super) async fn recall(&self) -> Recall<'_> {
        self.recalls.set(self.recalls.get() + 1);
        let recall = Recall(self);
        if self.away() > 0 {
            let staying: HashSet<u64> = self.ask_all(Message::Recall).await.into_iter().flatten().collect();
            // The others have been sent back, but their own tasks may have yet to take them.
            self.returns.until(|| self.away.borrow().is_subset(&staying)).await;
        }
        recall
    }

    /// Closes a connection that a recall has left on its thread, in the middle of a long reply.
    pub(super) fn evict(&self, client: u64) {
        if let Some(host) = self.host_of(client) {
            let _ = self.members[host].send(Message::Evict(client));
        }
    }

    pub(super) fn tell_settings(&self, settings: &Settings) {
        for member in &self.members {
            let _ = member.send(Message::Settings(Box::new(settings.clone())));
        }
    }

    /// With no connection away lately, it wakes no thread.
    pub(super) async fn reports(&self) -> Vec<Report> {
        if !self.has_news.get() {
            return Vec::new();
        }
        let reports = self.ask_all(Message::Report).await;
        self.has_news
            .set(self.away() > 0 || reports.iter().any(|report| report.statistics.commands.get() > 0));
        reports
    }
}
