//! Gathering the writes that wait for one link into batches, by the rule of the cluster's group commit.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use semel_runtime::{Handle, Signal};
use semel_store::{Error, Result};
use tokio::sync::oneshot;

/// While this many batches are unanswered, the next one gathers writes, but for no longer than `GATHERING`.
const BATCHES_IN_FLIGHT: usize = 2;
const GATHERING: Duration = Duration::from_millis(1);

pub(super) struct Outbox<T> {
    /// The batch that is gathering, and those who wait for it.
    items: RefCell<Vec<T>>,
    senders: RefCell<Vec<oneshot::Sender<Result<()>>>>,
    in_flight: Cell<usize>,
    answered: Signal,
}

impl<T> Default for Outbox<T> {
    fn default() -> Self {
        Self {
            items: RefCell::default(),
            senders: RefCell::default(),
            in_flight: Cell::new(0),
            answered: Signal::default(),
        }
    }
}

impl<T: 'static> Outbox<T> {
    /// Adds `items` to the next batch, and waits for its answer. If they start a batch, `ship` sends it.
    pub(super) async fn send(
        self: &Rc<Self>,
        handle: &Handle,
        items: Vec<T>,
        ship: impl AsyncFnOnce(Vec<T>) -> Result<()> + 'static,
    ) -> Result<()> {
        if self.senders.borrow().is_empty() {
            handle.spawn(self.clone().gather(handle.clone(), ship)).detach();
        }
        let (sender, outcome) = oneshot::channel();
        self.items.borrow_mut().extend(items);
        self.senders.borrow_mut().push(sender);
        outcome.await.unwrap_or(Err(Error::Closed))
    }

    async fn gather(self: Rc<Self>, handle: Handle, ship: impl AsyncFnOnce(Vec<T>) -> Result<()>) {
        handle.timeout(GATHERING, self.answered.until(|| self.in_flight.get() < BATCHES_IN_FLIGHT)).await;
        let senders = self.senders.take();
        self.in_flight.set(self.in_flight.get() + 1);
        let outcome = ship(self.items.take()).await;
        self.in_flight.set(self.in_flight.get() - 1);
        self.answered.notify();
        for sender in senders {
            // It may have stopped waiting.
            drop(sender.send(outcome.clone()));
        }
    }
}
