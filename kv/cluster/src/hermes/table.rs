//! The keys that a Hermes replica has in memory: those in use, those that are not valid, and recent deletes.
//! Every other key is valid, and only on flash.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Deref;
use std::rc::Rc;

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_replication::hermes::{Generation, Key, State, Update};
use semel_runtime::{Instant, Signal};
use tokio::sync::oneshot;

use super::messages::ViewId;
use crate::map::NodeId;

pub(super) struct Slot {
    pub(super) name: Bytes,
    /// It means nothing until it is loaded.
    pub(super) key: RefCell<Key>,
    pub(super) is_loaded: Cell<bool>,
    /// The FTL's version of its record.
    pub(super) stored_at: Cell<Timestamp>,
    /// When it last got an update or became valid.
    pub(super) changed_at: Cell<Instant>,
    pub(super) changed_in: Cell<Generation>,
    /// How often it has become valid.
    pub(super) validations: Cell<u64>,
    /// Those who wait to read it. Each gets the next valid value, however soon that is invalidated again.
    pub(super) readers: RefCell<Vec<oneshot::Sender<Update>>>,
    /// Who is known to have its update on flash, and in which view they said so.
    pub(super) holders: RefCell<(ViewId, Vec<NodeId>)>,
    /// The writes that have come to this replica, and how many of them had come when the last that committed began.
    pub(super) writes_come: Cell<u64>,
    pub(super) writes_covered: Cell<u64>,
    pub(super) changed: Signal,
}

impl Slot {
    pub(super) fn state(&self) -> State {
        self.key.borrow().state()
    }

    pub(super) fn is_valid(&self) -> bool {
        self.state() == State::Valid
    }

    pub(super) fn update(&self) -> Option<Update> {
        self.key.borrow().update().cloned()
    }

    pub(super) fn value_bytes(&self) -> usize {
        self.key.borrow().update().and_then(|update| update.contents.value.as_ref()).map_or(0, Bytes::len)
    }

    pub(super) fn is_delete(&self) -> bool {
        self.key.borrow().update().is_some_and(|update| update.contents.value.is_none())
    }

    /// Whether a restart would have to find it again.
    pub(super) fn is_open(&self) -> bool {
        !self.is_valid() || self.is_delete()
    }
}

#[derive(Default)]
pub(super) struct Table(RefCell<BTreeMap<Bytes, Rc<Slot>>>);

/// Keeps a key in the table.
pub(super) struct Held<'a> {
    table: &'a Table,
    slot: Rc<Slot>,
}

impl Table {
    pub(super) fn hold(&self, name: &Bytes) -> Held<'_> {
        self.get(name).unwrap_or_else(|| {
            let slot = Rc::new(Slot {
                name: name.clone(),
                key: Key::new(None).into(),
                is_loaded: Cell::new(false),
                stored_at: Cell::default(),
                changed_at: Cell::default(),
                changed_in: Cell::default(),
                validations: Cell::new(0),
                readers: RefCell::default(),
                holders: RefCell::default(),
                writes_come: Cell::new(0),
                writes_covered: Cell::new(0),
                changed: Signal::default(),
            });
            self.0.borrow_mut().insert(name.clone(), slot.clone());
            Held { table: self, slot }
        })
    }

    pub(super) fn get(&self, name: &[u8]) -> Option<Held<'_>> {
        self.0.borrow().get(name).map(|slot| Held { table: self, slot: slot.clone() })
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(&Slot)) {
        for slot in self.0.borrow().values() {
            visit(slot);
        }
    }

    /// The names of up to `limit` keys that are `wanted`.
    pub(super) fn names(&self, limit: usize, wanted: impl Fn(&Slot) -> bool) -> Vec<Bytes> {
        self.0
            .borrow()
            .values()
            .filter(|slot| wanted(slot))
            .take(limit)
            .map(|slot| slot.name.clone())
            .collect()
    }
}

impl Deref for Held<'_> {
    type Target = Slot;

    fn deref(&self) -> &Slot {
        &self.slot
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // The table has the other reference.
        if Rc::strong_count(&self.slot) == 2 && !self.slot.is_open() {
            self.table.0.borrow_mut().remove(&self.slot.name);
        }
    }
}
