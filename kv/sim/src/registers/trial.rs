//! One seed's run on registers: operations through random faults, then healing, a read of every key through every node,
//! and the check of each key's history.

use std::rc::Rc;
use std::time::Duration;

use semel_cluster::map::{Map, Protocols};
use semel_cluster::{Reads, Replication};
use semel_ftl::FtlKind;
use semel_runtime::{Handle, Runtime};
use semel_store::Store;

use super::clients::Clients;
use super::linearizability;
use crate::checker::Violation;
use crate::faults::Nemesis;
use crate::network::Costs;
use crate::reshaper::Reshaper;
use crate::residents::{Resident, Residents};
use crate::trial::{Verdict, await_health, events, small_flash};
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
    /// They have primaries, and the backups read too.
    ReadsAny,
}

/// A trial of single keys, which checks that each is linearizable.
#[derive(Debug, Clone, Copy)]
pub struct RegisterTrial {
    /// What is tried.
    pub protocol: Protocol,
    /// Keys move to the shards whose nodes use them. It does not go with Hermes.
    pub ownership: bool,
    /// An operator changes the number of shards and removes nodes.
    pub reshape: bool,
    /// A bug for the check to find.
    pub plant: Option<Plant>,
}

struct Run {
    world: Rc<World>,
    clients: Rc<Clients>,
    residents: Rc<Residents>,
}

impl Run {
    fn start_outsider(&self, index: usize) {
        let client =
            self.world.start_client(index % OUTSIDERS, &Behaviour::default(), self.world.server_skew);
        client.group_writes();
        let store = client.into_store();
        store.handle().spawn(self.clients.clone().keep_operating(store.clone(), None)).detach();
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
        for resident in self.residents.all() {
            for key in 0..self.clients.keys {
                self.read_at_last(&resident.store, key).await?;
            }
        }
        Ok(())
    }

    async fn suffer(&self, nemesis: &Nemesis, seed: u64) -> Result<(), Violation> {
        let world = &self.world;
        nemesis.heal();
        await_health(world).await.map_err(|_| Violation::NoStart)?;
        let _residents = world.handle.spawn(self.residents.clone().keep_up());
        for index in 0..OUTSIDERS {
            self.start_outsider(index);
        }
        world.handle.sleep(Duration::from_millis(1000)).await;
        nemesis.torment(seed).await;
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
        let tally = self.residents.tally();
        verdict.local_reads = tally.local_reads;
        verdict.cache_hits = tally.hot_cache_hits;
        Ok(verdict)
    }
}

impl RegisterTrial {
    async fn build_world(self, handle: &Handle, seed: u64) -> Result<World, Violation> {
        let layouts: &[_] = if self.reshape { &RESHAPED_LAYOUTS } else { &LAYOUTS };
        let (shards, replicas, spares) = layouts[seed as usize % layouts.len()];
        let mut protocols = Protocols { ownership: self.ownership, ..Protocols::default() };
        match self.protocol {
            Protocol::Hermes => protocols.replication = Replication::Hermes,
            Protocol::HotCache => {}
            Protocol::ReadsAny => protocols.reads = Reads::Any,
        }
        // Keys need somewhere to go.
        let shards = if self.ownership { shards.max(2) } else { shards };
        let map = Map::new(1, shards, replicas)?.with_protocols(protocols)?;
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
            Protocol::ReadsAny => [0.03, 0.1, 0.3],
        };
        let clients = Clients::new(&world, *world.choose(&write_shares), self.protocol != Protocol::Hermes);
        // The smaller holds two keys, so that keys are evicted and come back.
        let hot_cache_bytes = *world.choose(&[800, 1 << 20]);
        let operators = clients.clone();
        let set_to_work = move |Resident { node, client, store }: &Resident| {
            if self.protocol == Protocol::HotCache {
                client.enable_hot_cache(hot_cache_bytes);
            }
            store
                .handle()
                .spawn(operators.clone().keep_operating(store.clone(), Some(node.clone())))
                .detach();
        };
        let run =
            Rc::new(Run { world: world.clone(), clients, residents: Residents::new(&world, set_to_work) });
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
