//! The clients of a run: random transactions with puts, deletes, expiries and scans, and a record of what each saw.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use semel_cluster::client::Client;
use semel_cluster::node::Node;
use semel_collections::get_string;
use semel_ftl::Timestamp;
use semel_store::value::Value;
use semel_store::{Error, Result, Scope, Store, Timekeeper, Transaction};

use crate::Behaviour;
use crate::checker::{Change, Observed, Scan, name, receipt};
use crate::collections::Journal;
use crate::residents::Resident;
use crate::world::World;

/// Clients act in bursts this far apart, so that their transactions meet.
pub(crate) const BURST_US: u64 = 150_000;
/// No key that expires within a run lives longer than this.
pub(crate) const SHORT_LIFE: Duration = Duration::from_millis(600);
const LONG_LIFE: Duration = Duration::from_secs(86_400);
/// The writes that a client sometimes makes at once.
const TOGETHER: usize = 4;
const VALUE_PREFIX: &[u8] = b"value:";

/// What transaction `id` stores.
pub(crate) fn value(id: u64) -> Bytes {
    [VALUE_PREFIX, &id.to_le_bytes()].concat().into()
}

/// The transaction that stored `value`, or 0, which is none, if the bytes are wrong.
pub(crate) fn writer(value: &[u8]) -> u64 {
    let id = value.strip_prefix(VALUE_PREFIX).and_then(|id| id.try_into().ok());
    id.map_or(0, u64::from_le_bytes)
}

/// How a transaction is run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// As a Redis command is: retried, and linearizable.
    Command,
    /// As a plain GET is.
    Get,
    /// On a snapshot that may be a little old.
    Recent,
    /// At the client's own time, as the library does.
    Library,
}

/// What a transaction sets out to do.
struct Plan {
    id: u64,
    mode: Mode,
    reads: Vec<u64>,
    scans: bool,
    writes: Vec<u64>,
}

pub(crate) struct Workload {
    world: Rc<World>,
    pub(crate) keys: u64,
    behaviour: Behaviour,
    skew: Duration,
    last_id: Cell<u64>,
    pub(crate) history: RefCell<Vec<Observed>>,
    /// Transactions whose commit has been asked for, with no answer yet.
    pub(crate) open: RefCell<BTreeMap<u64, Observed>>,
    pub(crate) cache_hits: Cell<u64>,
    /// If it is there, the clients work on collections instead.
    pub(crate) journal: Option<Journal>,
    /// An error of theirs that no fault accounts for.
    pub(crate) unexplained: RefCell<Option<Error>>,
    is_stopped: Cell<bool>,
    /// Each client that is still at work holds a clone.
    at_work: Rc<()>,
}

async fn list(txn: &mut Transaction) -> Result<BTreeSet<Bytes>> {
    let mut keys = BTreeSet::new();
    let mut cursor = 0;
    loop {
        let (found, next) = txn.scan(cursor, 100).await?;
        keys.extend(found);
        cursor = next;
        if cursor == 0 {
            return Ok(keys);
        }
    }
}

impl Workload {
    pub(crate) fn new(
        world: &Rc<World>,
        behaviour: Behaviour,
        skew: Duration,
        journal: Option<Journal>,
    ) -> Rc<Self> {
        Rc::new(Self {
            world: world.clone(),
            keys: world.pick(4..16),
            behaviour,
            skew,
            last_id: Cell::new(0),
            history: RefCell::default(),
            open: RefCell::default(),
            cache_hits: Cell::new(0),
            journal,
            unexplained: RefCell::default(),
            is_stopped: Cell::new(false),
            at_work: Rc::default(),
        })
    }

    fn pick_key(&self, node: Option<&Node>) -> u64 {
        // Squaring makes the low keys popular.
        let any = || self.world.pick(0..self.keys).pow(2) / self.keys;
        self.world.favoured_key(node, self.keys).unwrap_or_else(any)
    }

    fn pick_keys(&self, most: u64, node: Option<&Node>) -> Vec<u64> {
        let count = self.world.pick(1..most + 1);
        let keys: BTreeSet<_> = (0..count).map(|_| self.pick_key(node)).collect();
        keys.into_iter().collect()
    }

    fn pick_change(&self, now: Timestamp) -> Change {
        let short_life = Duration::from_micros(self.world.pick(1..SHORT_LIFE.as_micros() as u64));
        match self.world.pick(0..10) {
            0 | 1 => Change::Delete,
            2 | 3 => Change::Put { expires: Some(now + short_life) },
            4 => Change::Put { expires: Some(now + LONG_LIFE) },
            _ => Change::Put { expires: None },
        }
    }

    fn next_id(&self) -> u64 {
        self.last_id.set(self.last_id.get() + 1);
        self.last_id.get()
    }

    /// An id whose receipt has the same home as `key`, so that one shard can commit both.
    fn next_id_beside(&self, key: u64) -> u64 {
        let routes = self.world.network.etcd.map().routes();
        let home =
            |key: Bytes| routes.tenure(self.world.protocols.placement().of(&key), Timestamp::LATEST).shard;
        loop {
            let id = self.next_id();
            if home(receipt(id)) == home(name(key)) {
                return id;
            }
        }
    }

    fn plan(&self, node: Option<&Node>) -> Plan {
        let (mode, reads, writes) = match self.world.pick(0..10) {
            0 => (Mode::Command, false, true),
            1 => (Mode::Command, true, true),
            2 | 3 => (Mode::Library, true, true),
            4 => (Mode::Command, true, false),
            5 => (Mode::Get, true, false),
            6 => (Mode::Recent, true, false),
            _ => (Mode::Library, true, false),
        };
        Plan {
            id: self.next_id(),
            mode,
            reads: if reads { self.pick_keys(3, node) } else { Vec::new() },
            scans: mode != Mode::Get && self.world.network.chance(0.03),
            writes: if writes { self.pick_keys(2, node) } else { Vec::new() },
        }
    }

    async fn body(&self, txn: &mut Transaction, plan: &Plan) -> Result<()> {
        self.open.borrow_mut().remove(&plan.id);
        let mut observed = Observed { id: plan.id, ..Observed::default() };
        for &key in &plan.reads {
            let (found, _) = get_string(txn, &name(key)).await?;
            observed.reads.push((key, found.as_deref().map(writer)));
        }
        if plan.scans {
            let counts = self.world.network.chance(0.5);
            let scan =
                if counts { Scan::Counted(txn.count().await?) } else { Scan::Listed(list(txn).await?) };
            observed.scan = Some(scan);
        }
        let own_value = Value::String(value(plan.id));
        for &key in &plan.writes {
            let change = self.pick_change(txn.time());
            match change {
                Change::Put { expires } => txn.put(&name(key), &own_value, expires)?,
                Change::Delete => txn.delete(&name(key))?,
            }
            observed.writes.push((key, change));
        }
        if !plan.writes.is_empty() {
            txn.put(&receipt(plan.id), &own_value, None)?;
        }
        self.open.borrow_mut().insert(plan.id, observed);
        Ok(())
    }

    async fn run_command(&self, store: &Rc<dyn Store>, plan: &Plan) -> Result<Timestamp> {
        let keys = plan.reads.iter().chain(&plan.writes).map(|&key| name(key)).collect();
        let scope = Scope { keys: (!plan.scans).then_some(keys), writes: !plan.writes.is_empty() };
        let (outcome, receipt) =
            semel_store::run(store, &scope, async |txn| self.body(txn, plan).await).await;
        outcome.map(|()| receipt.time)
    }

    async fn run_get(&self, store: &Rc<dyn Store>, plan: &Plan) -> Result<Timestamp> {
        let key = plan.reads[0];
        let found = store.read_latest(&name(key)).await?;
        let at = found.fresh_until;
        let value = found.into_item()?.map(|item| item.value.into_string()).transpose()?;
        let reads = vec![(key, value.as_deref().map(writer))];
        self.open.borrow_mut().insert(plan.id, Observed { id: plan.id, reads, ..Observed::default() });
        Ok(at)
    }

    async fn run_in(&self, mut txn: Transaction, plan: &Plan) -> Result<Timestamp> {
        let attempt = async |txn: &mut Transaction| {
            self.body(txn, plan).await?;
            Ok(txn.commit(false).await?.time)
        };
        match attempt(&mut txn).await {
            Err(Error::Conflict) if self.behaviour.cache.is_some() => {
                txn.restart();
                attempt(&mut txn).await
            }
            outcome => outcome,
        }
    }

    /// Runs a transaction and records it. True if it is known to have committed.
    async fn transact(&self, store: &Rc<dyn Store>, plan: &Plan) -> bool {
        let began = self.world.handle.now();
        let outcome = match plan.mode {
            Mode::Command => self.run_command(store, plan).await,
            Mode::Get => self.run_get(store, plan).await,
            Mode::Recent => {
                self.run_in(Transaction::recent(store.clone(), Duration::from_millis(200)), plan).await
            }
            Mode::Library => self.run_in(Transaction::new(store.clone()), plan).await,
        };
        if matches!(outcome, Err(Error::InDoubt(_))) {
            return false;
        }
        let observed = self.open.borrow_mut().remove(&plan.id);
        let (Some(observed), Ok(at)) = (observed, outcome) else { return false };
        let strictly_after = matches!(plan.mode, Mode::Command | Mode::Get).then_some(began);
        let ended = Some(self.world.handle.now());
        self.history.borrow_mut().push(Observed { at, strictly_after, ended, ..observed });
        true
    }

    /// Makes several blind writes at once, so that some of them commit as a group.
    async fn write_together(&self, store: &Rc<dyn Store>) {
        let mut plans = Vec::new();
        for _ in 0..TOGETHER {
            let mode = *self.world.choose(&[Mode::Command, Mode::Library]);
            let writes = vec![self.world.pick(0..self.keys)];
            plans.push(Plan { id: self.next_id(), mode, reads: Vec::new(), scans: false, writes });
        }
        join_all(plans.iter().map(|plan| self.transact(store, plan))).await;
    }

    /// Has several commands read and write one key at once, so that they are pipelined.
    async fn update_together(&self, store: &Rc<dyn Store>, node: Option<&Node>) {
        let key = self.pick_key(node);
        let mut plans = Vec::new();
        for _ in 0..TOGETHER {
            let mode = Mode::Command;
            plans.push(Plan {
                id: self.next_id_beside(key),
                mode,
                reads: vec![key],
                scans: false,
                writes: vec![key],
            });
        }
        join_all(plans.iter().map(|plan| self.transact(store, plan))).await;
    }

    /// Whether a new client can read every key, list them all, and write each.
    pub(crate) async fn is_served(&self, client_index: usize) -> bool {
        let store: Rc<dyn Store> =
            self.world.start_client(client_index, &Behaviour::default(), Duration::ZERO);
        let all: Vec<_> = (0..self.keys).collect();
        let read = Plan {
            id: self.next_id(),
            mode: Mode::Command,
            reads: all.clone(),
            scans: true,
            writes: Vec::new(),
        };
        let write =
            Plan { id: self.next_id(), mode: Mode::Command, reads: Vec::new(), scans: false, writes: all };
        self.transact(&store, &read).await && self.transact(&store, &write).await
    }

    /// Starts a client, in the place of any that has this index.
    pub(crate) fn start_client(self: &Rc<Self>, index: usize) {
        let client = self.world.start_client(index, &self.behaviour, self.skew);
        client.group_writes();
        // With caches one client runs several transactions at once, so that validations travel with reads.
        let slots = if self.behaviour.cache.is_some() && index == 0 { 4 } else { 1 };
        for _ in 0..slots {
            client.handle().spawn(self.clone().keep_transacting(client.clone(), None)).detach();
        }
    }

    pub(crate) fn start_resident(self: &Rc<Self>, Resident { node, client, .. }: &Resident) {
        client.handle().spawn(self.clone().keep_transacting(client.clone(), Some(node.clone()))).detach();
    }

    /// Has the clients that are alive end their transactions, and waits for that.
    pub(crate) async fn stop(&self) {
        self.is_stopped.set(true);
        while Rc::strong_count(&self.at_work) > 1 {
            self.world.handle.sleep(Duration::from_millis(50)).await;
        }
    }

    async fn change_collections(&self, store: &Rc<dyn Store>, journal: &Journal) {
        let outcome = journal.transact(store, self.world.pick(0..u64::MAX), receipt(self.next_id())).await;
        if let Err(error @ (Error::Corrupt | Error::WrongType | Error::Limit(_))) = outcome {
            self.unexplained.replace(Some(error));
        }
    }

    async fn keep_transacting(self: Rc<Self>, client: Rc<Client>, node: Option<Rc<Node>>) {
        let store: Rc<dyn Store> = client.clone();
        let node = node.as_deref();
        let is_pipelined = self.world.protocols.has_zeus();
        let _at_work = self.at_work.clone();
        while !self.is_stopped.get() {
            match &self.journal {
                Some(journal) => self.change_collections(&store, journal).await,
                None if self.world.network.chance(0.05) => self.write_together(&store).await,
                None if is_pipelined && self.world.network.chance(0.08) => {
                    self.update_together(&store, node).await
                }
                None => _ = self.transact(&store, &self.plan(node)).await,
            }
            self.cache_hits.set(self.cache_hits.get() + client.take_cache_hits());
            let until_burst_us = BURST_US - store.handle().now().as_nanos() / 1000 % BURST_US;
            let pause_us =
                if self.world.network.chance(0.5) { 0 } else { until_burst_us + self.world.pick(0..3000) };
            store.handle().sleep(Duration::from_micros(pause_us)).await;
        }
    }
}
