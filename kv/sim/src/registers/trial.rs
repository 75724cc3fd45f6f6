//! One seed's run on registers: operations through random faults, then healing, a read of every key through every node,
//! and the check of each key's history.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use semel_cluster::Replication;
use semel_cluster::client::Client;
use semel_cluster::map::Map;
use semel_cluster::node::Node;
use semel_cluster::timing::MEMORY;
use semel_ftl::FtlKind;
use semel_runtime::{Handle, Runtime};
use semel_store::Store;

use super::clients::Clients;
use super::linearizability;
use crate::checker::Violation;
use crate::faults::Nemesis;
use crate::network::Costs;
use crate::reshaper::Reshaper;
use crate::trial::{
    FAULTS, Verdict, await_delicate_moment, await_health, await_next_fault, events, small_flash,
};
use crate::world::World;
use crate::{Behaviour, Plant};

/// The clients that run on no node.
const OUTSIDERS: usize = 2;
/// Shards, replicas and spares.
const LAYOUTS: [(usize, usize, usize); 7] =
    [(1, 3, 0), (2, 3, 1), (1, 5, 0), (1, 3, 1), (2, 3, 0), (1, 5, 1), (1, 3, 0)];
const RESHAPED_LAYOUTS: [(usize, usize, usize); 3] = [(1, 3, 3), (2, 3, 1), (2, 1, 2)];
/// A read of a healed cluster is tried this often.
const LAST_TRIES: usize = 5;

/// What lets a node answer reads by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// The shards are replicated by Hermes.
    Hermes,
    /// They have primaries, and every node has the hot cache.
    HotCache,
}

/// A trial of single keys, which checks that each is linearizable.
#[derive(Debug, Clone, Copy)]
pub struct RegisterTrial {
    /// What is tried.
    pub protocol: Protocol,
    /// An operator changes the number of shards and removes nodes.
    pub reshape: bool,
    /// A bug for the check to find.
    pub plant: Option<Plant>,
}

/// The client in a node's process.
#[derive(Clone)]
struct Resident {
    node: Rc<Node>,
    client: Rc<Client>,
    store: Rc<dyn Store>,
}

struct Run {
    protocol: Protocol,
    world: Rc<World>,
    clients: Rc<Clients>,
    hot_cache_bytes: usize,
    residents: RefCell<BTreeMap<SocketAddr, Resident>>,
    /// The local reads and the hits of the residents that have died.
    past_local_reads: Cell<u64>,
    past_cache_hits: Cell<u64>,
}

impl Run {
    fn start_outsider(&self, index: usize) {
        let client =
            self.world.start_client(index % OUTSIDERS, &Behaviour::default(), self.world.server_skew);
        client.group_writes();
        let store = client.into_store();
        store.handle().spawn(self.clients.clone().keep_operating(store.clone())).detach();
    }

    fn start_resident(&self, node: Rc<Node>) -> Resident {
        let client = Client::new(node.router.clone(), Behaviour::default(), None);
        client.group_writes();
        client.set_node(node.clone());
        if self.protocol == Protocol::HotCache {
            client.enable_hot_cache(self.hot_cache_bytes);
        }
        let store = client.clone().into_store();
        store.handle().spawn(self.clients.clone().keep_operating(store.clone())).detach();
        Resident { node, client, store }
    }

    /// Gives a client to each node that has started, and lets go of those that have died.
    fn update_residents(&self) {
        let mut residents = self.residents.borrow_mut();
        for host in &self.world.hosts {
            let node = host.node();
            let known = residents.get(&host.address).map(|resident| Rc::as_ptr(&resident.node));
            if known == node.as_ref().map(Rc::as_ptr) {
                continue;
            }
            if let Some(dead) = residents.remove(&host.address) {
                self.past_local_reads.set(self.past_local_reads.get() + dead.client.reads_local.get());
                self.past_cache_hits.set(self.past_cache_hits.get() + dead.client.hot_cache_hits());
            }
            residents.extend(node.map(|node| (host.address, self.start_resident(node))));
        }
    }

    async fn keep_residents(self: Rc<Self>) {
        loop {
            self.update_residents();
            self.world.handle.sleep(Duration::from_millis(20)).await;
        }
    }

    async fn read_at_last(&self, store: &Rc<dyn Store>, key: u64) -> Result<(), Violation> {
        for _ in 1..LAST_TRIES {
            if self.clients.get(store, key).await.is_ok() {
                return Ok(());
            }
            self.world.handle.sleep(Duration::from_millis(500)).await;
        }
        Ok(self.clients.get(store, key).await?)
    }

    async fn read_through_every_node(&self) -> Result<(), Violation> {
        self.update_residents();
        let residents = self.residents.borrow().clone();
        for resident in residents.values() {
            for key in 0..self.clients.keys {
                self.read_at_last(&resident.store, key).await?;
            }
        }
        Ok(())
    }

    async fn suffer(self: &Rc<Self>, nemesis: &Nemesis, seed: u64) -> Result<(), Violation> {
        let world = &self.world;
        nemesis.heal();
        await_health(world).await.map_err(|_| Violation::NoStart)?;
        let _residents = world.handle.spawn(self.clone().keep_residents());
        for index in 0..OUTSIDERS {
            self.start_outsider(index);
        }
        world.handle.sleep(Duration::from_millis(1000)).await;
        if let Some(reshaper) = &nemesis.reshaper {
            reshaper.restart();
        }
        for turn in 0..FAULTS {
            if nemesis.reshaper.is_some() && world.network.chance(0.5) {
                await_delicate_moment(world).await;
            } else {
                await_next_fault(world).await;
            }
            nemesis.inject();
            if seed % 16 == 7 && turn == 6 {
                world.handle.sleep(MEMORY + MEMORY / 2).await;
            }
        }
        nemesis.heal();
        world.handle.sleep(Duration::from_millis(1500)).await;
        self.clients.is_stopped.set(true);
        if let Some(reshaper) = &nemesis.reshaper {
            reshaper.finish().await?;
        }
        await_health(world).await?;
        self.read_through_every_node().await
    }

    fn judge(&self) -> Result<Verdict, Violation> {
        let mut verdict = events(&self.world);
        for key in 0..self.clients.keys {
            let history = self.clients.history(key);
            if let Err(operation) = linearizability::check(&history) {
                tracing::debug!("the history of key {key}: {history:?}");
                return Err(Violation::NotLinearizable { key, operation: format!("{operation:?}") });
            }
            let ended = history.iter().filter(|operation| operation.ended.is_some()).count();
            verdict.committed += ended as u64;
            verdict.in_doubt += (history.len() - ended) as u64;
        }
        verdict.local_reads = self.past_local_reads.get();
        verdict.cache_hits = self.past_cache_hits.get();
        for resident in self.residents.borrow().values() {
            verdict.local_reads += resident.client.reads_local.get();
            verdict.cache_hits += resident.client.hot_cache_hits();
        }
        Ok(verdict)
    }
}

impl RegisterTrial {
    async fn build_world(self, handle: &Handle, seed: u64) -> Result<World, Violation> {
        let layouts: &[_] = if self.reshape { &RESHAPED_LAYOUTS } else { &LAYOUTS };
        let (shards, replicas, spares) = layouts[seed as usize % layouts.len()];
        let replication = match self.protocol {
            Protocol::Hermes => Replication::Hermes,
            Protocol::HotCache => Replication::Primary,
        };
        let map = Map::new(1, shards, replicas)?.with_replication(replication);
        let flash = small_flash(if seed % 5 < 3 { FtlKind::Mftl } else { FtlKind::Skimpy });
        let costs = Costs { one_way_us: 300.0, ..Costs::default() };
        let mut world = World::with_map(handle, &map, spares, Some(&flash), costs, seed, self.plant).await?;
        world.server_skew = Duration::from_millis(*world.choose(&[0, 1, 5, 100]));
        world.make_fallible();
        Ok(world)
    }

    async fn play(self, handle: &Handle, seed: u64) -> Result<Verdict, Violation> {
        let world = Rc::new(self.build_world(handle, seed).await?);
        // A key that is written often is not cached.
        let write_shares = match self.protocol {
            Protocol::Hermes => [0.1, 0.3, 0.6],
            Protocol::HotCache => [0.02, 0.04, 0.06],
        };
        let run = Rc::new(Run {
            protocol: self.protocol,
            clients: Clients::new(&world, *world.choose(&write_shares), self.protocol == Protocol::HotCache),
            // The smaller holds two keys, so that keys are evicted and come back.
            hot_cache_bytes: *world.choose(&[800, 1 << 20]),
            world: world.clone(),
            residents: RefCell::default(),
            past_local_reads: Cell::new(0),
            past_cache_hits: Cell::new(0),
        });
        let restarted = run.clone();
        let nemesis = Nemesis {
            reshaper: self.reshape.then(|| Reshaper::new(&world)),
            world,
            restart_client: Box::new(move |index| restarted.start_outsider(index)),
            has_validators: false,
            restores_etcd: seed % 4 == 2,
        };
        run.suffer(&nemesis, seed).await?;
        run.judge()
    }

    /// Runs one seed.
    pub fn run(self, seed: u64) -> Verdict {
        let runtime = Runtime::simulated();
        runtime.block_on(self.play(&runtime.handle(), seed)).unwrap_or_else(Verdict::of_violation)
    }
}
