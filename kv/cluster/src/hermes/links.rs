//! Getting Hermes's messages to the other replicas. What is sent while earlier messages are under way goes as one batch.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use bytes::Bytes;
use semel_replication::ShardId;
use semel_replication::hermes::Stamp;
use semel_runtime::Instant;
use tokio::sync::oneshot;

use super::messages::{Answer, Batch, FromHermes, Invalidation, ToHermes, ViewId};
use crate::map::NodeId;
use crate::protocol::{Request, Response};
use crate::router::Router;
use crate::timing::{HERMES_PATIENCE, MESSAGE_LOSS, allowance};

const BATCH_BYTES: usize = 1 << 20;
const BATCHES_IN_FLIGHT: usize = 2;
/// A replica that misses a validation replays the update, so no more than these wait for a silent one.
const WAITING_NOTICES: usize = 1 << 16;

/// Who sends, and in which view.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Origin {
    pub(super) shard: ShardId,
    pub(super) node: NodeId,
    pub(super) view: ViewId,
}

/// A run of batches of which none has been answered.
#[derive(Debug, Clone, Copy)]
struct Failures {
    first_at: Instant,
    last_at: Instant,
}

/// The way to one replica in one view.
pub(super) struct Link {
    router: Rc<Router>,
    origin: Origin,
    to: NodeId,
    invalidations: RefCell<VecDeque<(Invalidation, oneshot::Sender<Answer>)>>,
    validations: RefCell<Vec<(Bytes, Stamp)>>,
    acknowledgements: RefCell<Vec<(Bytes, Stamp)>>,
    /// The tasks that send, and whether one of them is yet to take its first batch.
    senders: Cell<usize>,
    is_starting: Cell<bool>,
    failures: Cell<Option<Failures>>,
}

pub(super) fn weight(invalidation: &Invalidation) -> usize {
    invalidation.key.len() + invalidation.update.contents.value.as_ref().map_or(0, Bytes::len) + 100
}

impl Link {
    /// Sends an invalidation once. The answer may never come.
    pub(super) fn invalidate(self: &Rc<Self>, invalidation: Invalidation) -> oneshot::Receiver<Answer> {
        let (answer, answered) = oneshot::channel();
        self.invalidations.borrow_mut().push_back((invalidation, answer));
        self.wake();
        answered
    }

    pub(super) fn validate(self: &Rc<Self>, key: &Bytes, stamp: Stamp) {
        self.notify(&self.validations, key, stamp);
    }

    pub(super) fn acknowledge(self: &Rc<Self>, key: &Bytes, stamp: Stamp) {
        self.notify(&self.acknowledgements, key, stamp);
    }

    fn notify(self: &Rc<Self>, queue: &RefCell<Vec<(Bytes, Stamp)>>, key: &Bytes, stamp: Stamp) {
        if queue.borrow().len() < WAITING_NOTICES {
            queue.borrow_mut().push((key.clone(), stamp));
        }
        self.wake();
    }

    fn wake(self: &Rc<Self>) {
        if self.senders.get() < BATCHES_IN_FLIGHT && !self.is_starting.replace(true) {
            self.senders.set(self.senders.get() + 1);
            self.router.handle.spawn(self.clone().send_all()).detach();
        }
    }

    pub(super) fn view(&self) -> ViewId {
        self.origin.view
    }

    pub(super) fn empty_batch(&self) -> Batch {
        Batch { from: self.origin.node, to: self.to, view: self.origin.view, ..Batch::default() }
    }

    /// The next batch, and whom to give its answers.
    fn take_batch(&self) -> Option<(Batch, Vec<oneshot::Sender<Answer>>)> {
        let mut batch = self.empty_batch();
        batch.validations = self.validations.take();
        batch.acknowledgements = self.acknowledgements.take();
        let mut askers = Vec::new();
        let mut bytes = 0;
        while bytes < BATCH_BYTES
            && let Some((invalidation, asker)) = self.invalidations.borrow_mut().pop_front()
        {
            if !asker.is_closed() {
                bytes += weight(&invalidation);
                batch.invalidations.push(invalidation);
                askers.push(asker);
            }
        }
        let is_empty = askers.is_empty() && batch.validations.is_empty() && batch.acknowledgements.is_empty();
        (!is_empty).then_some((batch, askers))
    }

    /// Sends one batch, and returns its answers if they come.
    pub(super) async fn send(&self, batch: Batch) -> Option<Vec<Answer>> {
        let handle = &self.router.handle;
        let excused = allowance(batch.invalidations.iter().map(weight).sum());
        // A replica that is only slow gets longer each time.
        let waited =
            self.failures.get().map(|failures| failures.last_at - failures.first_at).unwrap_or_default();
        let limit = MESSAGE_LOSS + excused + waited.min(HERMES_PATIENCE);
        let sent_at = handle.now();
        let request = Request::Hermes(self.origin.shard, ToHermes::Batch(batch));
        if let Ok(Response::Hermes(FromHermes::Answers(answers))) =
            self.router.call_node(self.to, request, limit).await
        {
            self.failures.set(None);
            return Some(answers);
        }
        let run = self.failures.get().filter(|failures| sent_at - failures.last_at < MESSAGE_LOSS);
        let first_at = run.map_or(sent_at + excused, |failures| failures.first_at);
        self.failures.set(Some(Failures { first_at, last_at: handle.now() }));
        None
    }

    async fn send_all(self: Rc<Self>) {
        self.is_starting.set(false);
        while let Some((batch, askers)) = self.take_batch() {
            if askers.is_empty() {
                // Nobody waits for this, so it need not hold up what follows.
                let request = Request::Hermes(self.origin.shard, ToHermes::Batch(batch));
                drop(self.router.map().peer(self.to).map(|peer| self.router.network.call(peer, request)));
                continue;
            }
            for (asker, answer) in askers.into_iter().zip(self.send(batch).await.unwrap_or_default()) {
                // It may have stopped waiting.
                drop(asker.send(answer));
            }
        }
        self.senders.set(self.senders.get() - 1);
    }

    fn is_unreachable(&self) -> bool {
        let is_long = |failures: Failures| failures.last_at - failures.first_at >= 3 * HERMES_PATIENCE / 2;
        let is_recent = |failures: Failures| self.router.handle.now() - failures.last_at < HERMES_PATIENCE;
        self.failures.get().is_some_and(|failures| is_long(failures) && is_recent(failures))
    }
}

/// The links of one view.
#[derive(Default)]
pub(super) struct Links(BTreeMap<NodeId, Rc<Link>>);

impl Links {
    pub(super) fn new(router: &Rc<Router>, origin: Origin, nodes: &[NodeId]) -> Self {
        let link = |to| Link {
            router: router.clone(),
            origin,
            to,
            invalidations: RefCell::default(),
            validations: RefCell::default(),
            acknowledgements: RefCell::default(),
            senders: Cell::new(0),
            is_starting: Cell::new(false),
            failures: Cell::new(None),
        };
        Self(
            nodes
                .iter()
                .filter(|&&node| node != origin.node)
                .map(|&node| (node, Rc::new(link(node))))
                .collect(),
        )
    }

    pub(super) fn get(&self, node: NodeId) -> Option<&Rc<Link>> {
        self.0.get(&node)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Rc<Link>> {
        self.0.values()
    }

    pub(super) fn unreachable(&self) -> Vec<NodeId> {
        self.0.iter().filter(|(_, link)| link.is_unreachable()).map(|(&node, _)| node).collect()
    }
}
