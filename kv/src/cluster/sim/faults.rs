//! Transactions through crashes, power cuts, pauses, partitions, bad weather and skewed clocks, and then the
//! checks: no cycle, no stale linearizable read, no lost commit, nothing left prepared, and equal replicas.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::{FtlKind, Timestamp};
use semel_nvme_emu::Profile;
use semel_nvme_emu::runtime::Runtime;
use semel_txn::history::{self, Committed};

use super::network::{Costs, Weather};
use super::world::{Storage, World, address};
use super::{Behaviour, Plant, Policy};
use crate::cluster::client::Client;
use crate::cluster::timing::MEMORY;
use crate::store::{self, Scope, Store, Transaction};
use crate::value::{Value, user_key};
use crate::{Error, Result};

const CLIENTS: usize = 5;
const VALIDATORS: usize = 2;

/// What one seed came to.
#[derive(Debug, Clone, Default)]
pub struct Verdict {
    /// Transactions that committed.
    pub committed: u64,
    /// Transactions whose client did not learn the outcome.
    pub in_doubt: u64,
    /// New epochs after each shard's first.
    pub failovers: u64,
    /// Reads served from a client's cache.
    pub cache_hits: u64,
    /// What went wrong.
    pub violation: Option<String>,
}

struct Trial {
    world: World,
    keys: u64,
    behaviour: Behaviour,
    skew: Duration,
    /// A client waits up to this many microseconds between transactions.
    pause_us: u64,
    last_id: Cell<u64>,
    history: RefCell<Vec<Committed>>,
    /// Transactions whose commit has been asked for, with no answer yet.
    open: RefCell<BTreeMap<u64, Committed>>,
    /// The time of each key's last acknowledged write, and the linearizable reads: key, writer seen, that time.
    acknowledged: RefCell<BTreeMap<u64, Timestamp>>,
    strict_reads: RefCell<Vec<(u64, u64, Timestamp)>>,
    cache_hits: Cell<u64>,
    running: Cell<bool>,
}

fn name(key: u64) -> Bytes {
    key.to_string().into()
}

/// A transaction that writes also writes this key, by which its outcome can be looked up.
fn receipt(id: u64) -> Bytes {
    format!("receipt:{id}").into()
}

fn number(value: Option<Bytes>) -> u64 {
    value.and_then(|bytes| Some(u64::from_le_bytes(bytes[..].try_into().ok()?))).unwrap_or(0)
}

impl Trial {
    fn pick_keys(&self, most: u64) -> Vec<u64> {
        // Squaring makes the low keys popular.
        let mut keys: Vec<_> = (0..self.world.pick(1..most + 1))
            .map(|_| self.world.pick(0..self.keys).pow(2) / self.keys)
            .collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    async fn body(&self, txn: &mut Transaction, id: u64, reads: &[u64], writes: &[u64]) -> Result<()> {
        let mut record = Committed { id, writes: writes.to_vec(), ..Committed::default() };
        for &key in reads {
            record.reads.push((key, number(txn.get_string(&name(key)).await?.0)));
        }
        let value = Value::String(id.to_le_bytes().to_vec().into());
        writes
            .iter()
            .map(|&key| name(key))
            .chain((!writes.is_empty()).then(|| receipt(id)))
            .try_for_each(|key| txn.put(&key, &value, None))?;
        self.open.borrow_mut().insert(id, record);
        Ok(())
    }

    async fn transact(&self, store: &Rc<dyn Store>) {
        let id = self.last_id.replace(self.last_id.get() + 1) + 1;
        let (kind, floors) = (self.world.pick(0..10), self.acknowledged.borrow().clone());
        let (reads, writes) = (
            if kind == 0 { Vec::new() } else { self.pick_keys(3) },
            if kind < 4 { self.pick_keys(2) } else { Vec::new() },
        );
        let outcome = match kind {
            // As a Redis command would run.
            0 | 1 | 4 => {
                let scope = Scope {
                    keys: Some(reads.iter().chain(&writes).map(|&key| name(key)).collect()),
                    writes: !writes.is_empty(),
                };
                let (outcome, receipt) =
                    store::run(store, &scope, async |txn| self.body(txn, id, &reads, &writes).await).await;
                outcome.map(|()| receipt.time)
            }
            5 => store.read_latest(&name(reads[0])).await.and_then(store::Found::into_item).map(|item| {
                let writer = number(item.and_then(|item| item.value.into_string().ok()));
                self.open
                    .borrow_mut()
                    .insert(id, Committed { id, reads: vec![(reads[0], writer)], ..Committed::default() });
                Timestamp::ZERO
            }),
            _ => {
                let mut txn = if kind == 6 {
                    Transaction::recent(store.clone(), Duration::from_millis(200))
                } else {
                    Transaction::new(store.clone())
                };
                let attempt = async |txn: &mut Transaction| {
                    self.body(txn, id, &reads, &writes).await?;
                    txn.commit(false).await.map(|receipt| receipt.time)
                };
                match attempt(&mut txn).await {
                    Err(Error::Conflict) if self.behaviour.cache.is_some() => {
                        self.open.borrow_mut().remove(&id);
                        txn.restart();
                        attempt(&mut txn).await
                    }
                    outcome => outcome,
                }
            }
        };
        if matches!(outcome, Err(Error::InDoubt(_))) {
            return;
        }
        let (Some(record), Ok(at)) = (self.open.borrow_mut().remove(&id), outcome) else { return };
        if [0, 1, 4, 5].contains(&kind) {
            self.strict_reads.borrow_mut().extend(
                record
                    .reads
                    .iter()
                    .map(|&(key, writer)| (key, writer, floors.get(&key).copied().unwrap_or_default())),
            );
        }
        for &key in &writes {
            self.acknowledged
                .borrow_mut()
                .entry(key)
                .and_modify(|latest| *latest = at.max(*latest))
                .or_insert(at);
        }
        self.history.borrow_mut().push(Committed { at, ..record });
    }

    fn start_client(self: &Rc<Self>, index: usize) {
        let client = self.world.start_client(index, &self.behaviour, self.skew);
        // With caches one client runs several transactions at once, so that validations ride with reads.
        let slots = if self.behaviour.cache.is_some() && index == 0 { 4 } else { 1 };
        (0..slots).for_each(|_| self.keep_transacting(client.clone()));
    }

    fn keep_transacting(self: &Rc<Self>, client: Rc<Client>) {
        let (store, process, trial): (Rc<dyn Store>, _, _) =
            (client.clone(), client.handle().clone(), self.clone());
        let work = async move {
            while trial.running.get() {
                trial.transact(&store).await;
                trial.cache_hits.set(trial.cache_hits.get() + client.take_cache_hits());
                // Bursts make the transactions meet.
                let pause = trial.pause_us - store.handle().now().as_nanos() / 1000 % trial.pause_us
                    + trial.world.pick(0..3000);
                store
                    .handle()
                    .sleep(Duration::from_micros(if trial.world.wires.chance(0.5) { 0 } else { pause }))
                    .await;
            }
        };
        process.spawn(work).detach();
    }

    fn heal(&self) {
        let world = &self.world;
        world.wires.cut.take();
        world.wires.weather.take();
        world.wires.etcd_down.set(false);
        for host in &world.hosts {
            world.start_node(host);
            host.process.borrow().iter().for_each(|process| process.set_paused(false));
        }
    }

    fn strike(self: &Rc<Self>, kairos: bool) {
        let world = &self.world;
        let primaries: Vec<_> = world
            .hosts
            .iter()
            .filter(|host| host.node.borrow().as_ref().is_some_and(|node| node.acting_primary().is_some()))
            .collect();
        let any = &world.hosts[world.pick(0..world.hosts.len() as u64) as usize];
        let host = if primaries.is_empty() || world.wires.chance(0.4) {
            any
        } else {
            primaries[world.pick(0..primaries.len() as u64) as usize]
        };
        let (client, validator) =
            (world.pick(0..CLIENTS as u64) as usize, world.pick(0..VALIDATORS as u64) as usize);
        let cut = |others: &mut dyn Iterator<Item = std::net::SocketAddr>, ways: u64| {
            let links = others.flat_map(|other| {
                [(ways != 0).then_some((host.address, other)), (ways != 1).then_some((other, host.address))]
            });
            world.wires.cut.borrow_mut().extend(links.flatten());
        };
        match world.pick(0..if kairos { 17 } else { 14 }) {
            0 | 1 => world.crash_node(host, world.wires.chance(0.7)),
            2 => host.process.borrow().iter().for_each(|process| process.set_paused(true)),
            3 | 4 => cut(
                &mut world.hosts.iter().map(|other| other.address).filter(|_| world.wires.chance(0.7)),
                world.pick(0..3),
            ),
            5 => cut(&mut (0..CLIENTS).map(|index| address(3, index)), world.pick(0..3)),
            6 | 7 => world.wires.weather.set(Weather {
                loss: 0.01 * world.pick(0..12) as f64,
                duplication: 0.1,
                delay: 0.01 * world.pick(0..15) as f64,
            }),
            8 => self.start_client(client),
            9 => world.wires.etcd_down.set(true),
            10 if world.wires.chance(0.4) => world.hosts.iter().for_each(|host| world.crash_node(host, true)),
            10..14 => self.heal(),
            14 => world.kill(address(2, validator)),
            15 => cut(&mut std::iter::once(address(2, validator)), 2),
            _ => world.start_validator(validator),
        }
    }

    async fn run(
        self: &Rc<Self>,
        kairos: bool,
        has_long_fault: bool,
    ) -> std::result::Result<Verdict, String> {
        let world = &self.world;
        self.heal();
        world.await_health(|| true).await.then_some(()).ok_or("the cluster did not start")?;
        (0..VALIDATORS).filter(|_| kairos).for_each(|index| world.start_validator(index));
        (0..CLIENTS).for_each(|index| self.start_client(index));
        for turn in 0..10 {
            // A fault lands either in a burst of transactions or anywhere.
            let wait = world.pick(0..if world.wires.chance(0.15) { 4_000_000 } else { 900_000 });
            let until_burst = self.pause_us - (world.handle.now().as_nanos() / 1000 + wait) % self.pause_us
                + world.pick(0..6000);
            world
                .handle
                .sleep(Duration::from_micros(wait + if world.wires.chance(0.7) { until_burst } else { 0 }))
                .await;
            self.strike(kairos);
            if has_long_fault && turn == 6 {
                world.handle.sleep(MEMORY + MEMORY / 2).await;
            }
        }
        self.heal();
        world.handle.sleep(Duration::from_millis(1000)).await;
        self.running.set(false);
        (0..CLIENTS).for_each(|index| world.kill(address(3, index)));
        world.handle.sleep(Duration::from_millis(1100)).await;
        let members = || {
            world
                .nodes()
                .filter_map(|node| node.replica())
                .filter(|replica| world.wires.map.borrow().shard_of(replica.identity().node).is_some())
        };
        let is_quiet = || members().all(|replica| replica.table().prepared().next().is_none());
        world.await_health(is_quiet).await.then_some(()).ok_or(if is_quiet() {
            "the cluster did not heal"
        } else {
            "a transaction stayed prepared"
        })?;
        world.handle.sleep(Duration::from_millis(300)).await;
        let mut shards = BTreeMap::new();
        for replica in members() {
            let contents = contents(&replica.ftl).await.map_err(|error| error.to_string())?;
            (*shards.entry(replica.identity().shard).or_insert(contents.clone()) == contents)
                .then_some(())
                .ok_or("two replicas differ")?;
        }
        self.check(&shards.into_values().flatten().collect())
    }

    fn check(&self, stored: &BTreeMap<Bytes, (Timestamp, u64)>) -> std::result::Result<Verdict, String> {
        let (mut history, open) = (self.history.take(), self.open.take());
        let in_doubt = open.values().filter(|txn| !txn.writes.is_empty()).count() as u64;
        history.extend(
            open.into_values()
                .filter_map(|txn| Some(Committed { at: stored.get(&receipt(txn.id))?.0, ..txn })),
        );
        let writers: BTreeMap<_, _> =
            history.iter().filter(|txn| !txn.writes.is_empty()).map(|txn| (txn.id, txn.at)).collect();
        let receipts: BTreeMap<_, _> = stored
            .iter()
            .filter(|(key, _)| key.starts_with(b"receipt:"))
            .map(|(_, &(at, id))| (id, at))
            .collect();
        (receipts == writers)
            .then_some(())
            .ok_or("a commit was lost, or a transaction reported as failed took effect")?;
        for key in 0..self.keys {
            let last =
                history.iter().filter(|txn| txn.writes.contains(&key)).map(|txn| (txn.at, txn.id)).max();
            (stored.get(&name(key)).copied() == last)
                .then_some(())
                .ok_or(format!("key {key} does not hold its last committed write"))?;
        }
        history::check(&history)
            .map_err(|anomaly| format!("the history is not serializable: {anomaly:?}"))?;
        if let Some((key, ..)) = self
            .strict_reads
            .borrow()
            .iter()
            .find(|(_, writer, floor)| writers.get(writer).copied().unwrap_or_default() < *floor)
        {
            return Err(format!("a linearizable read of key {key} missed an acknowledged write"));
        }
        let failovers = self.world.wires.map.borrow().shards.iter().map(|shard| shard.epoch.0 - 1).sum();
        Ok(Verdict {
            committed: history.len() as u64,
            in_doubt,
            failovers,
            cache_hits: self.cache_hits.get(),
            violation: None,
        })
    }
}

/// Each user key of a replica, with when it was written and by whom.
async fn contents(ftl: &semel_ftl::Ftl) -> Result<BTreeMap<Bytes, (Timestamp, u64)>> {
    let (mut found, mut cursor) = (BTreeMap::new(), 0);
    loop {
        let page = ftl.scan(cursor, 1000, Timestamp::LATEST).await?;
        for listed in
            page.keys.into_iter().filter(|listed| listed.present && user_key(listed.key.clone()).is_some())
        {
            let value = Value::decode(ftl.get(&listed.key, Timestamp::LATEST).await?.unwrap_or_default())?;
            found.insert(listed.key, (listed.version.time, number(value.into_string().ok())));
        }
        cursor = page.cursor;
        if cursor == 0 {
            return Ok(found);
        }
    }
}

/// Runs one seed. With `kairos` the clients have caches, and there are validators.
pub fn torture(seed: u64, kairos: bool, plant: Option<Plant>) -> Verdict {
    let runtime = Runtime::simulated();
    let outcome = runtime.block_on(async {
        let mut profile = Profile::paper();
        (
            profile.channels,
            profile.dies_per_channel,
            profile.page_size,
            profile.pages_per_block,
            profile.flush_us,
        ) = (1, 2, 1024, 32, 200.0);
        let flash = [None, Some(FtlKind::Mftl), None, Some(FtlKind::Skimpy), None][seed as usize % 5]
            .map(|kind| (kind, profile, 3 << 19));
        let shape =
            [(2, 3, 1), (2, 3, 0), (3, 1, 0), (2, 3, 1), (1, 5, 1), (2, 3, 0), (3, 3, 0)][seed as usize % 7];
        let costs = Costs { one_way_us: 300.0, ..Costs::default() };
        let mut world = World::new(&runtime.handle(), shape, flash.as_ref(), costs, seed, plant)
            .await
            .map_err(|error| error.to_string())?;
        let skew = Duration::from_millis([0, 1, 5, 100][world.pick(0..4) as usize]);
        world.server_skew = skew;
        for host in &world.hosts {
            if let Storage::Flash(ssd) = &*host.storage {
                ssd.cut_power_after(u64::MAX);
            }
        }
        let policy = [Policy::IdealLease, Policy::FixedRisk(0.5), Policy::Naive][world.pick(0..3) as usize];
        let behaviour = Behaviour { cache: kairos.then_some((policy, 100_000)), ..Behaviour::default() };
        let (keys, pause_us) = (world.pick(4..16), 150_000);
        let (last_id, history, open, acknowledged, strict_reads, cache_hits) = Default::default();
        Rc::new(Trial {
            world,
            keys,
            behaviour,
            skew,
            pause_us,
            last_id,
            history,
            open,
            acknowledged,
            strict_reads,
            cache_hits,
            running: true.into(),
        })
        .run(kairos, seed % 16 == 7)
        .await
    });
    outcome.unwrap_or_else(|violation| Verdict { violation: Some(violation), ..Verdict::default() })
}
