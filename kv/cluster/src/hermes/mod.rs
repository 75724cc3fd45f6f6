//! Hermes replication: any replica reads locally, and coordinates writes in one round trip.
//!
//! The shard still elects a primary, but that only manages the *view*: who must acknowledge a write, and who holds a lease to
//! read (`primary/views.rs`). An acknowledgement means on flash, and counts for one view only.
//!
//! | Module | Job |
//! |---|---|
//! | here | A replica's state, and its reads |
//! | `coordinator`, `follower` | The two sides of an update |
//! | `table`, `record` | The keys in memory, and on flash |
//! | [`messages`], `links`, `outcomes` | What is sent, batching it, and running a forwarded write once |
//! | `upkeep` | The lease, replays, forgetting deletes, and what a restart must look at |
//! | `listing` | Scans, expiry, and the copy for a node that is joining |
//! | `service` | Answering other processes |
//!
//! The rules for one key are in [`semel_replication::hermes`].

mod coordinator;
mod follower;
mod links;
mod listing;
pub mod messages;
mod outcomes;
mod record;
mod service;
mod table;
mod upkeep;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_replication::ShardId;
use semel_replication::hermes::{Contents, Generation, Key, Stamp, Update};
use semel_runtime::{Instant, Signal, Task};
use semel_store::{Error, Result, bump};
use tokio::sync::oneshot;

use crate::PlantedBug;
use crate::replica::Replica;
use crate::router::Router;
use links::Links;
use messages::{Change, View};
use outcomes::Outcomes;
use table::{Held, Slot, Table};

/// Hermes at one replica, from one start of its process or wipe of its image to the next.
pub(crate) struct Hermes {
    router: Rc<Router>,
    replica: Rc<Replica>,
    incarnation: u64,
    table: Table,
    view: RefCell<Rc<View>>,
    links: RefCell<Rc<Links>>,
    leased_until: Cell<Instant>,
    generation: Cell<Generation>,
    /// Invalidations sent in an earlier generation are ignored, so deletes from before it can be forgotten.
    floor: Cell<Generation>,
    /// Whether it has stored anything since it last saved its low mark.
    has_stored: Cell<bool>,
    last_invalidated_at: Cell<Instant>,
    outcomes: Outcomes,
    /// Whether its copy of the shard is still to be completed.
    is_joining: Cell<bool>,
    is_stopped: Cell<bool>,
    /// Wakes those who wait for a lease or a view.
    membership_changed: Signal,
    wants_renewal: Cell<bool>,
    renewal_wanted: Signal,
    /// The updates that it has finished for others.
    pub(crate) replays: Cell<u64>,
    tasks: RefCell<Vec<Task<()>>>,
}

fn unavailable() -> Error {
    Error::Unavailable(
        "the key's replicas do not all answer, and the silent ones have not been dropped".into(),
    )
}

impl Hermes {
    fn new(router: &Rc<Router>, replica: Rc<Replica>) -> Self {
        let incarnation = router.random();
        Self {
            router: router.clone(),
            replica,
            incarnation,
            table: Table::default(),
            view: RefCell::default(),
            links: RefCell::default(),
            leased_until: Cell::default(),
            generation: Cell::default(),
            floor: Cell::default(),
            has_stored: Cell::new(false),
            last_invalidated_at: Cell::default(),
            outcomes: Outcomes::new(incarnation),
            is_joining: Cell::new(false),
            is_stopped: Cell::new(false),
            membership_changed: Signal::default(),
            wants_renewal: Cell::new(false),
            renewal_wanted: Signal::default(),
            replays: Cell::new(0),
            tasks: RefCell::default(),
        }
    }

    /// Ends its work, so that the image can be wiped or closed.
    pub(crate) fn stop(&self) {
        self.is_stopped.set(true);
        self.membership_changed.notify();
        self.table.for_each(|slot| {
            slot.readers.take();
            slot.changed.notify();
        });
        drop(self.tasks.take());
    }

    /// Says that it is about to be sent a copy of its shard.
    pub(crate) fn begin_joining(&self) {
        self.is_joining.set(true);
    }

    pub(crate) fn shard(&self) -> Option<ShardId> {
        self.replica.identity().shard
    }

    fn view(&self) -> Rc<View> {
        self.view.borrow().clone()
    }

    fn links(&self) -> Rc<Links> {
        self.links.borrow().clone()
    }

    /// Whether every write waits for this replica, and it has them all.
    pub(crate) fn is_leased(&self) -> bool {
        !self.is_stopped.get() && self.router.handle.now() < self.leased_until.get()
    }

    /// Whether it may answer for a valid key.
    pub(crate) fn may_read(&self) -> bool {
        let had_lease = self.leased_until.get() > Instant::default();
        self.is_leased() || (had_lease && self.router.has_bug(PlantedBug::ReadWithoutLease))
    }

    /// A replica that cannot read or store a record asks to be replaced, since every write would wait for it.
    fn check_storage<T>(&self, outcome: Result<T, semel_ftl::Error>) -> Result<T> {
        let outcome = outcome.map_err(Error::from);
        if let Err(Error::Corrupt | Error::ReadOnly(_) | Error::InDoubt(_)) = &outcome {
            self.replica.is_damaged.set(true);
        }
        outcome
    }

    /// Brings a key into memory. Nothing changes its record while that is being read, since a change needs it there too.
    async fn load(&self, name: &Bytes) -> Result<Held<'_>> {
        let slot = self.table.hold(name);
        if !slot.is_loaded.get() {
            let found = self.check_storage(self.replica.ftl.lookup(name, Timestamp::LATEST).await)?;
            if !slot.is_loaded.get() {
                slot.key.replace(Key::new(found.value.as_ref().map(record::decode).transpose()?));
                slot.stored_at.set(found.version.map_or(Timestamp::ZERO, |version| version.time));
                slot.is_loaded.set(true);
            }
        }
        Ok(slot)
    }

    fn note_change(&self, slot: &Slot) {
        slot.changed_at.set(self.router.handle.now());
        slot.changed_in.set(self.generation.get());
        slot.holders.take();
        slot.changed.notify();
    }

    /// Applies an update whose batch is ready.
    fn store(&self, slot: &Slot, batch: &semel_ftl::Batch) -> Result<()> {
        let version = self.replica.own_version();
        self.check_storage(self.replica.ftl.apply(batch, version))?;
        slot.stored_at.set(version.time);
        self.has_stored.set(true);
        self.note_change(slot);
        Ok(())
    }

    /// Waits until all that it has stored is on flash.
    async fn flush(&self) -> Result<()> {
        let ftl = &self.replica.ftl;
        self.check_storage(ftl.durable(ftl.ticket()).await)
    }

    /// Takes word that every replica has the update at `stamp`.
    fn validate(&self, slot: &Slot, stamp: Stamp) {
        if !slot.key.borrow_mut().validate(stamp) {
            return;
        }
        bump(&slot.validations);
        self.note_change(slot);
        for reader in slot.readers.take().into_iter().filter(|_| self.may_read()) {
            // It may have stopped waiting.
            drop(reader.send(slot.update().unwrap_or_default()));
        }
    }

    /// Waits for `condition` of a key, and says whether it came before `deadline`.
    async fn wait(&self, slot: &Slot, deadline: Instant, condition: impl Fn() -> bool) -> bool {
        let handle = &self.router.handle;
        if !condition() {
            handle
                .timeout(deadline - handle.now(), slot.changed.until(|| self.is_stopped.get() || condition()))
                .await;
        }
        condition() && !self.is_stopped.get()
    }

    /// The last committed update of a key at some moment of the call. A key with no record gives an empty one.
    async fn committed(&self, name: &Bytes, deadline: Instant) -> Result<Update> {
        let handle = &self.router.handle;
        let slot = self.load(name).await?;
        if !self.may_read() {
            return Err(unavailable());
        }
        if slot.is_valid() || self.router.has_bug(PlantedBug::ReadInvalid) {
            return Ok(slot.update().unwrap_or_default());
        }
        let (reader, validated) = oneshot::channel();
        slot.readers.borrow_mut().retain(|reader| !reader.is_closed());
        slot.readers.borrow_mut().push(reader);
        handle.timeout(deadline - handle.now(), validated).await.and_then(Result::ok).ok_or_else(unavailable)
    }

    /// A linearizable read. It sends no message, unless it finds that the key has expired: the replicas' clocks differ,
    /// so that is made a delete before anyone is told.
    pub(crate) async fn read(&self, name: &Bytes, deadline: Instant) -> Result<Update> {
        loop {
            let update = self.committed(name, deadline).await?;
            let Contents { value: Some(_), expires: Some(expires), written } = update.contents else {
                return Ok(update);
            };
            if expires > self.router.wall() {
                return Ok(update);
            }
            let contents = Contents { value: None, expires: Some(expires), written };
            let expiry = Change { key: name.clone(), contents, expected: Some(update.tag()) };
            match Box::pin(self.write(&expiry, deadline)).await {
                Ok(()) | Err(Error::Conflict) => {}
                Err(Error::InDoubt(_)) => return Err(unavailable()),
                Err(error) => return Err(error),
            }
        }
    }
}
