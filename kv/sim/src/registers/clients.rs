//! The clients of a trial on registers, and a record of what each operation saw.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use semel_cluster::node::Node;
use semel_collections::get_string;
use semel_store::value::Value;
use semel_store::{Error, Result, Scope, Store, Transaction};

use super::linearizability::{Content, Operation};
use crate::checker::name;
use crate::workload::{BURST_US, SHORT_LIFE, value, writer};
use crate::world::World;

/// What a transaction writes.
#[derive(Debug, Clone, Copy)]
enum Change {
    Put,
    PutBriefly,
    Delete,
}

/// What a transaction sets out to do to its key.
#[derive(Debug, Clone, Copy)]
struct Plan {
    key: u64,
    reads: bool,
    change: Option<Change>,
}

pub(super) struct Clients {
    world: Rc<World>,
    pub(super) keys: u64,
    write_share: f64,
    /// Whether some transactions write two keys, each of which is judged by itself.
    writes_pairs: bool,
    last_number: Cell<u64>,
    /// By key and start, every operation that has taken effect or may yet.
    operations: RefCell<BTreeMap<(u64, u64), Operation>>,
    pub(super) is_stopped: Cell<bool>,
}

impl Clients {
    pub(super) fn new(world: &Rc<World>, write_share: f64, writes_pairs: bool) -> Rc<Self> {
        Rc::new(Self {
            world: world.clone(),
            keys: world.pick(2..6),
            write_share,
            writes_pairs,
            last_number: Cell::new(0),
            operations: RefCell::default(),
            is_stopped: Cell::new(false),
        })
    }

    /// Numbers serve as instants, in which no two events tie, and as values.
    fn next_number(&self) -> u64 {
        self.last_number.set(self.last_number.get() + 1);
        self.last_number.get()
    }

    pub(super) fn history(&self, key: u64) -> Vec<Operation> {
        self.operations.borrow().range((key, 0)..(key + 1, 0)).map(|(_, &operation)| operation).collect()
    }

    /// Reads as a plain GET does.
    pub(super) async fn get(&self, store: &Rc<dyn Store>, key: u64) -> Result<()> {
        let began = self.next_number();
        let found = store.read_latest(&name(key)).await?;
        store.durable(found.ticket).await?;
        let read = Some(found.into_string()?.as_deref().map(writer));
        let operation = Operation { began, ended: Some(self.next_number()), read, write: None };
        self.operations.borrow_mut().insert((key, began), operation);
        Ok(())
    }

    /// Each attempt writes a value of its own, so one that lost and took effect all the same is caught.
    fn write(&self, txn: &mut Transaction, key: u64, change: Change) -> Result<Content> {
        let number = self.next_number();
        let own_value = Value::String(value(number));
        match change {
            Change::Put => txn.put(&name(key), &own_value, None).map(|()| Content::Lasting(number)),
            Change::PutBriefly => {
                // A copy is not read in the last second or so of its life.
                let longest = SHORT_LIFE * *self.world.choose(&[1, 4]);
                let life = Duration::from_micros(self.world.pick(1..longest.as_micros() as u64));
                txn.put(&name(key), &own_value, Some(txn.time() + life)).map(|()| Content::Expiring(number))
            }
            Change::Delete => txn.delete(&name(key)).map(|()| Content::Absent),
        }
    }

    /// Leaves the operation in doubt, as it stays if the client dies in its commit.
    async fn attempt(&self, txn: &mut Transaction, plan: Plan, began: u64) -> Result<()> {
        self.operations.borrow_mut().remove(&(plan.key, began));
        let mut operation = Operation { began, ended: None, read: None, write: None };
        if plan.reads {
            let (found, _) = get_string(txn, &name(plan.key)).await?;
            operation.read = Some(found.as_deref().map(writer));
        }
        if let Some(change) = plan.change {
            operation.write = Some(self.write(txn, plan.key, change)?);
        }
        self.operations.borrow_mut().insert((plan.key, began), operation);
        Ok(())
    }

    /// Runs one transaction, as a Redis command is run.
    async fn transact(&self, store: &Rc<dyn Store>, plans: &[Plan]) {
        let began = self.next_number();
        let keys = plans.iter().map(|plan| name(plan.key)).collect();
        let scope = Scope { keys: Some(keys), writes: plans.iter().any(|plan| plan.change.is_some()) };
        let body = async |txn: &mut Transaction| {
            for &plan in plans {
                self.attempt(txn, plan, began).await?;
            }
            Ok(())
        };
        let (outcome, receipt) = semel_store::run(store, &scope, body).await;
        if matches!(outcome, Err(Error::InDoubt(_))) || store.durable(receipt.ticket).await.is_err() {
            return;
        }
        let ended = Some(self.next_number());
        let mut operations = self.operations.borrow_mut();
        for plan in plans {
            if let Some(operation) = operations.remove(&(plan.key, began)).filter(|_| outcome.is_ok()) {
                operations.insert((plan.key, began), Operation { ended, ..operation });
            }
        }
    }

    fn plan_write(&self, key: u64) -> Plan {
        let changes = [Change::Put, Change::Put, Change::Put, Change::PutBriefly, Change::Delete];
        Plan { key, reads: self.world.network.chance(0.5), change: Some(*self.world.choose(&changes)) }
    }

    async fn operate(&self, store: &Rc<dyn Store>, node: Option<&Node>) {
        let network = &self.world.network;
        let key = self.world.favoured_key(node, self.keys).unwrap_or_else(|| self.world.pick(0..self.keys));
        if network.chance(self.write_share) {
            let mut plans = vec![self.plan_write(key)];
            if self.writes_pairs && network.chance(0.3) {
                plans.push(self.plan_write((key + 1) % self.keys));
            }
            self.transact(store, &plans).await;
        } else if network.chance(0.15) {
            self.transact(store, &[Plan { key, reads: true, change: None }]).await;
        } else {
            // A read that fails has shown nothing.
            self.get(store, key).await.ok();
        }
    }

    /// Works in bursts until it is stopped, or its process dies.
    pub(super) async fn keep_operating(self: Rc<Self>, store: Rc<dyn Store>, node: Option<Rc<Node>>) {
        let handle = store.handle();
        while !self.is_stopped.get() {
            self.operate(&store, node.as_deref()).await;
            let mut pause_us = self.world.pick(1..600);
            if self.world.network.chance(0.25) {
                pause_us += BURST_US - handle.now().as_nanos() / 1000 % BURST_US + self.world.pick(0..2000);
            }
            handle.sleep(Duration::from_micros(pause_us)).await;
        }
    }
}
