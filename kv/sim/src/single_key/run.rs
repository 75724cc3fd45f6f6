//! Loading the keys, sending the requests and killing a node.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use rand::seq::IndexedRandom;
use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;
use semel_cluster::map::{Map, Protocols};
use semel_cluster::{Reads, Replication};
use semel_replication::ShardId;
use semel_runtime::{Handle, Instant, Runtime, Task};
use semel_store::{Error, Result};

use super::ledger::Ledger;
use super::server::{Server, start_servers};
use super::setup::{Operation, Outcome, Protocol, Setup, TIMELINE_STEP};
use crate::network::SimulatedNetwork;
use crate::world::{World, client_address};

/// The puts in flight while the keys are loaded.
const LOADERS: u64 = 256;

struct Run {
    setup: Setup,
    handle: Handle,
    network: Rc<SimulatedNetwork>,
    draw: Box<dyn Fn(&mut Pcg64Mcg) -> Operation>,
    /// Those that are alive.
    servers: RefCell<Vec<Rc<Server>>>,
    ledger: RefCell<Ledger>,
    outcome: RefCell<Outcome>,
    measured_from: Cell<Instant>,
    last_success: Cell<Instant>,
    /// What ends the run.
    failure: RefCell<Option<Error>>,
}

fn name(key: u64) -> Bytes {
    format!("{key:016}").into()
}

impl Run {
    async fn get(&self, server: &Server, key: u64) -> Result<()> {
        let floor = self.ledger.borrow().floor(key);
        let value = server.get(&name(key)).await?;
        if !value.is_some_and(|value| self.ledger.borrow_mut().admits(key, floor, &value)) {
            self.failure.replace(Some(Error::Io(format!("key {key} read back stale or wrong"))));
        }
        Ok(())
    }

    async fn put(&self, server: &Server, key: u64) -> Result<()> {
        let (serial, value) = self.ledger.borrow_mut().begin_put(key);
        server.put(name(key), value).await?;
        self.ledger.borrow_mut().acknowledge(serial);
        Ok(())
    }

    /// Sends a client's request to a server, in whose process it runs, and waits for the reply.
    async fn request(self: &Rc<Self>, server: Rc<Server>, operation: Operation) -> Result<()> {
        let ends = (client_address(0), server.address);
        let run = self.clone();
        let process = server.process.clone();
        let serve = async move {
            match operation {
                Operation::Get(key) => run.get(&server, key).await,
                Operation::Put(key) => run.put(&server, key).await,
            }
        };
        let outcome = self.network.request(ends, 1, &process, serve).await;
        outcome.unwrap_or_else(|| Err(Error::InDoubt("the node died".into())))
    }

    /// Ends the present time without a success.
    fn end_stall(&self) {
        let now = self.handle.now();
        let stall = now - self.last_success.replace(now);
        let mut outcome = self.outcome.borrow_mut();
        outcome.longest_stall = outcome.longest_stall.max(stall);
    }

    fn count_success(&self, operation: Operation, latency: Duration) {
        self.end_stall();
        let mut outcome = self.outcome.borrow_mut();
        match operation {
            Operation::Get(_) => outcome.gets.push(latency),
            Operation::Put(_) => outcome.puts.push(latency),
        }
        let step = (self.handle.now() - self.measured_from.get()).as_nanos() / TIMELINE_STEP.as_nanos();
        if let Some(count) = outcome.timeline.get_mut(step as usize) {
            *count += 1;
        }
    }

    /// Sends one request after another, each to any live node.
    async fn client(self: Rc<Self>, mut rng: Pcg64Mcg) {
        loop {
            let Some(server) = self.servers.borrow().choose(&mut rng).cloned() else { return };
            let operation = (self.draw)(&mut rng);
            let start = self.handle.now();
            match self.request(server, operation).await {
                Ok(()) => self.count_success(operation, self.handle.now() - start),
                Err(_) if self.setup.death.is_some() => self.outcome.borrow_mut().failed += 1,
                Err(error) => drop(self.failure.replace(Some(error))),
            }
        }
    }

    /// Starts clients, which run until their tasks are dropped.
    fn start_clients(self: &Rc<Self>, count: usize, seeds: &mut Pcg64Mcg) -> Vec<Task<()>> {
        let start = |_| self.handle.spawn(self.clone().client(Pcg64Mcg::seed_from_u64(seeds.next_u64())));
        (0..count).map(start).collect()
    }

    /// Puts every key, through each node in turn.
    async fn load(self: &Rc<Self>) -> Result<()> {
        let servers = self.servers.borrow().clone();
        let load_from = |first: u64| {
            let run = self.clone();
            let server = servers[first as usize % servers.len()].clone();
            self.handle.spawn(async move {
                for key in (first..run.setup.keys).step_by(LOADERS as usize) {
                    run.put(&server, key).await?;
                }
                Ok(())
            })
        };
        try_join_all((0..LOADERS).map(load_from)).await.map(drop)
    }

    fn kill_node(&self, world: &World) {
        let primary = world.hosts.iter().find(|host| host.is_primary() && host.shard() == Some(ShardId(0)));
        let victim = primary.unwrap_or(&world.hosts[0]);
        self.servers.borrow_mut().retain(|server| server.address != victim.address);
        world.crash_node(victim, false);
    }

    async fn measure(&self, world: &World) -> Result<Outcome> {
        let servers = self.servers.borrow().clone();
        let hot_hits = || servers.iter().map(|server| server.hot_hits()).sum::<u64>();
        let earlier_hits = hot_hits();
        let start = self.handle.now();
        let steps = self.setup.duration.as_nanos() / TIMELINE_STEP.as_nanos();
        self.outcome.replace(Outcome { timeline: vec![0; steps as usize], ..Outcome::default() });
        self.measured_from.set(start);
        self.last_success.set(start);
        self.network.sent.take();
        self.network.take_busiest_cpu();

        if let Some(death) = self.setup.death {
            self.handle.sleep(death.after).await;
            self.kill_node(world);
        }
        self.handle.sleep_until(start + self.setup.duration).await;
        self.end_stall();
        if let Some(error) = self.failure.take() {
            return Err(error);
        }
        Ok(Outcome {
            hot_hits: hot_hits() - earlier_hits,
            busiest_cpu: self.network.take_busiest_cpu(),
            messages: self.network.sent.take(),
            ..self.outcome.take()
        })
    }
}

async fn build_world(handle: &Handle, setup: &Setup, seed: u64) -> Result<World> {
    let shard_bytes = setup.keys * (setup.value_bytes as u64 + 100) * 3 / setup.shards as u64;
    let mut protocols = Protocols::default();
    match setup.protocol {
        Protocol::Primary | Protocol::Craq => {}
        Protocol::ReadsAny => protocols.reads = Reads::Any,
        Protocol::Hermes => protocols.replication = Replication::Hermes,
    }
    let map = Map::new(1, setup.shards, setup.replicas)?.with_protocols(protocols)?;
    World::for_measuring(handle, &map, shard_bytes, setup.costs, seed).await
}

/// Runs the requests that `draw` makes up. A value that reads back wrong or stale is an error.
pub fn run(setup: &Setup, seed: u64, draw: impl Fn(&mut Pcg64Mcg) -> Operation + 'static) -> Result<Outcome> {
    let runtime = Runtime::simulated();
    let handle = runtime.handle();
    runtime.block_on(async {
        let world = build_world(&handle, setup, seed).await?;
        let servers = start_servers(&world, setup).await?;
        let run = Rc::new(Run {
            setup: *setup,
            handle: handle.clone(),
            network: world.network.clone(),
            draw: Box::new(draw),
            servers: RefCell::new(servers.into_iter().map(Rc::new).collect()),
            ledger: Ledger::new(setup.keys, setup.value_bytes).into(),
            outcome: RefCell::default(),
            measured_from: Cell::default(),
            last_success: Cell::default(),
            failure: RefCell::default(),
        });
        run.load().await?;

        let mut seeds = Pcg64Mcg::seed_from_u64(seed);
        let few = world.hosts.len().min(setup.in_flight);
        let mut clients = run.start_clients(few, &mut seeds);
        handle.sleep(setup.learning).await;
        clients.extend(run.start_clients(setup.in_flight - few, &mut seeds));
        handle.sleep(setup.warm_up).await;
        run.measure(&world).await
    })
}
