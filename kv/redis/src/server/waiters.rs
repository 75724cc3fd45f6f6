//! The clients that are blocked on this node, in a queue for each key.
//!
//! A waiter holds no transaction and no snapshot. It is in the queues from before its last look until it is finished, and
//! is finished once.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;
use semel_store::{Database, KeyName, bump};
use tokio::sync::Mutex;

use super::answer::Answer;
use super::awaited::Awaited;
use super::client::Client;
use crate::commands::{Block, Command, Retry};

pub(super) struct Waiter {
    /// Its place in the order of arrival.
    number: u64,
    pub(super) client: Rc<Client>,
    pub(super) command: &'static Command,
    pub(super) database: Database,
    pub(super) block: Block,
    /// Held by whoever may finish it after a wait. So nothing is taken for it from two keys, or as its time runs out.
    pub(super) claim: Mutex<()>,
    is_finished: Cell<bool>,
    answer: RefCell<Option<Answer>>,
}

impl Waiter {
    pub(super) fn is_finished(&self) -> bool {
        self.is_finished.get()
    }

    pub(super) fn take_answer(&self) -> Option<Answer> {
        self.answer.take()
    }

    fn names(&self) -> impl Iterator<Item = KeyName> {
        self.block.retries.iter().map(|retry| KeyName { database: self.database, key: retry.key.clone() })
    }

    /// About the memory that it takes.
    pub(super) fn held(&self) -> usize {
        self.block.retries.iter().flat_map(|retry| &retry.args).map(|argument| 128 + argument.len()).sum()
    }
}

/// A waiter in one key's queue.
#[derive(Clone)]
pub(super) struct Place {
    pub(super) waiter: Rc<Waiter>,
    retry: usize,
}

impl Place {
    pub(super) fn retry(&self) -> &Retry {
        &self.waiter.block.retries[self.retry]
    }

    /// The id after which it wants entries, if it reads a stream.
    pub(super) fn awaited_id(&self) -> Option<&Bytes> {
        self.retry().args.last().filter(|_| self.waiter.block.type_name == "stream")
    }
}

#[derive(Default)]
pub(super) struct Queue {
    /// By the waiters' numbers.
    places: RefCell<BTreeMap<u64, Place>>,
    /// How many of them read for a consumer group, and so must hear that the key is gone.
    group_readers: Cell<usize>,
    /// Held during a pass over the queue, which keeps the order.
    pub(super) serving: Mutex<()>,
    /// How many passes are waiting for that.
    pub(super) passes_due: Cell<usize>,
}

impl Queue {
    /// The first waiter, or the one that came next after `previous`.
    pub(super) fn after(&self, previous: Option<&Place>) -> Option<Place> {
        let from = previous.map_or(0, |place| place.waiter.number + 1);
        self.places.borrow().range(from..).next().map(|(_, place)| place.clone())
    }

    pub(super) fn has_group_readers(&self) -> bool {
        self.group_readers.get() > 0
    }
}

#[derive(Default)]
pub(super) struct Waiters {
    queues: RefCell<HashMap<KeyName, Rc<Queue>>>,
    by_client: RefCell<HashMap<u64, Rc<Waiter>>>,
    arrivals: Cell<u64>,
    /// The keys of the queues, for the other threads.
    pub(super) awaited: Arc<Awaited>,
    /// Whether the queues are another thread's.
    are_elsewhere: bool,
}

impl Waiters {
    /// For a thread on which no client blocks.
    pub(super) fn elsewhere(awaited: Arc<Awaited>) -> Self {
        Self { awaited, are_elsewhere: true, ..Self::default() }
    }

    /// Whether no client is blocked on this thread.
    pub(super) fn is_empty(&self) -> bool {
        self.queues.borrow().is_empty()
    }

    /// Whether a client waits for a key. On another thread than theirs, whether one may.
    #[inline]
    pub(super) fn has_any(&self, database: Database, key: &Bytes) -> bool {
        if self.are_elsewhere {
            return self.awaited.may_have(key);
        }
        let queues = self.queues.borrow();
        !queues.is_empty() && queues.contains_key(&KeyName { database, key: key.clone() })
    }

    pub(super) fn queue(&self, name: &KeyName) -> Option<Rc<Queue>> {
        self.queues.borrow().get(name).cloned()
    }

    /// Every key that a client waits for.
    pub(super) fn keys(&self) -> Vec<KeyName> {
        self.queues.borrow().keys().cloned().collect()
    }

    /// The keys that a client reads for a consumer group.
    pub(super) fn keys_of_group_readers(&self) -> Vec<KeyName> {
        let queues = self.queues.borrow();
        queues.iter().filter(|(_, queue)| queue.has_group_readers()).map(|(name, _)| name.clone()).collect()
    }

    pub(super) fn of_client(&self, id: u64) -> Option<Rc<Waiter>> {
        self.by_client.borrow().get(&id).cloned()
    }

    /// Puts a client at the end of the queues of its keys.
    pub(super) fn add(&self, client: &Rc<Client>, command: &'static Command, block: Block) -> Rc<Waiter> {
        bump(&self.arrivals);
        let waiter = Rc::new(Waiter {
            number: self.arrivals.get(),
            client: client.clone(),
            command,
            database: client.database.get(),
            block,
            claim: Mutex::new(()),
            is_finished: Cell::new(false),
            answer: RefCell::default(),
        });
        let mut queues = self.queues.borrow_mut();
        for (retry, name) in waiter.names().enumerate() {
            let queue = queues.entry(name).or_insert_with_key(|name| {
                self.awaited.add(&name.key);
                Rc::default()
            });
            // A key may be named twice.
            queue.places.borrow_mut().entry(waiter.number).or_insert_with(|| {
                queue
                    .group_readers
                    .set(queue.group_readers.get() + usize::from(waiter.block.group.is_some()));
                Place { waiter: waiter.clone(), retry }
            });
        }
        self.by_client.borrow_mut().insert(client.id, waiter.clone());
        client.is_blocked.set(true);
        waiter
    }

    /// Takes a waiter out of the queues, and gives its connection the answer. Says whether it was still waiting.
    pub(super) fn finish(&self, waiter: &Waiter, answer: Answer) -> bool {
        if waiter.is_finished.replace(true) {
            return false;
        }
        let mut queues = self.queues.borrow_mut();
        for name in waiter.names() {
            let Some(queue) = queues.get(&name) else { continue };
            if queue.places.borrow_mut().remove(&waiter.number).is_some() {
                queue
                    .group_readers
                    .set(queue.group_readers.get() - usize::from(waiter.block.group.is_some()));
            }
            if queue.places.borrow().is_empty() {
                queues.remove(&name);
                self.awaited.remove(&name.key);
            }
        }
        self.by_client.borrow_mut().remove(&waiter.client.id);
        waiter.answer.replace(Some(answer));
        waiter.client.is_blocked.set(false);
        waiter.client.alert();
        true
    }

    /// Finishes a waiter with nothing, unless an attempt that is under way finds something for it.
    pub(super) async fn give_up(&self, waiter: &Waiter, answer: Answer) -> bool {
        let _claim = waiter.claim.lock().await;
        self.finish(waiter, answer)
    }
}
