//! A simulated cluster: its nodes, validators and clients, and their starts and deaths.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rand::Rng;
use semel_cluster::client::Client;
use semel_cluster::map::{Addresses, Map, Protocols};
use semel_cluster::node::Node;
use semel_cluster::protocol::Service;
use semel_cluster::recovery::recover;
use semel_cluster::replica::{Disk, Replica};
use semel_cluster::router::Router;
use semel_cluster::validators::ValidatorHost;
use semel_collections::reaper::keep_reaping;
use semel_ftl::{Format, Ftl, FtlKind};
use semel_nvme_emu::{Emulator, Profile};
use semel_replication::ShardId;
use semel_runtime::Handle;
use semel_store::{Error, Result};

use crate::drive::{Attached, Drive, Ssd};
use crate::network::{Costs, Port, SimulatedNetwork};
use crate::{Behaviour, Plant};

/// The size of each node's read cache where speed is measured, which is the FTL's default.
pub const READ_CACHE_BYTES: u64 = 64 << 20;
/// How long a new cluster is left alone, for its leases and its first heartbeats.
const SETTLING: Duration = Duration::from_secs(3);
/// How long a shard favours the same keys.
const FAVOUR: Duration = Duration::from_millis(1300);

/// An FTL on an emulated drive.
#[derive(Debug, Clone)]
pub(crate) struct Flash {
    pub(crate) kind: FtlKind,
    pub(crate) profile: Profile,
    pub(crate) size: u64,
}

/// How many nodes there are, and what for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Layout {
    pub(crate) shards: usize,
    pub(crate) replicas: usize,
    pub(crate) spares: usize,
}

/// A node's machine.
pub(crate) struct Host {
    pub(crate) address: SocketAddr,
    drive: Rc<Drive>,
    process: RefCell<Option<Handle>>,
    node: RefCell<Option<Rc<Node>>>,
    /// Its clock is off by the sum of these: the ordinary skew, and a fault.
    skew_ns: Cell<i64>,
    offset_ns: Cell<i64>,
    pub(crate) was_damaged: Cell<bool>,
}

impl Host {
    pub(crate) fn node(&self) -> Option<Rc<Node>> {
        self.node.borrow().clone()
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.node().is_some_and(|node| node.acting_primary().is_some())
    }

    /// The shard whose data it holds, whether or not it is still a member.
    pub(crate) fn shard(&self) -> Option<ShardId> {
        self.node()?.replica()?.identity().shard
    }

    fn keys_moved(&self) -> u64 {
        self.node().and_then(|node| node.replica()).map_or(0, |replica| replica.keys_moved.get())
    }

    pub(crate) fn ssd(&self) -> Option<&Ssd> {
        match &*self.drive {
            Drive::Flash(ssd) => Some(ssd),
            Drive::Memory(_) => None,
        }
    }

    /// Its drive as `process` sees it, through a read cache of `cache_bytes`.
    pub(crate) fn attach(&self, process: &Handle, cache_bytes: u64) -> Attached {
        Attached { process: process.clone(), drive: self.drive.clone(), cache_bytes }
    }

    pub(crate) fn set_paused(&self, is_paused: bool) {
        if let Some(process) = &*self.process.borrow() {
            process.set_paused(is_paused);
        }
    }

    /// Sets its clock wrong, across restarts.
    pub(crate) fn set_clock_offset_ns(&self, offset_ns: i64) {
        self.offset_ns.set(offset_ns);
        if let Some(process) = &*self.process.borrow() {
            process.set_skew_ns(self.skew_ns.get() + offset_ns);
        }
    }

    pub(crate) fn set_hung(&self, is_hung: bool) {
        if let Some(ssd) = self.ssd() {
            ssd.set_hung(is_hung);
        }
    }

    /// Spoils every copy of `bytes` on its drive, and counts them.
    pub(crate) fn damage(&self, bytes: &[u8]) -> usize {
        self.was_damaged.set(true);
        self.ssd().map_or(0, |ssd| ssd.damage(bytes))
    }
}

pub(crate) struct World {
    pub(crate) handle: Handle,
    pub(crate) network: Rc<SimulatedNetwork>,
    pub(crate) hosts: Vec<Rc<Host>>,
    pub(crate) protocols: Protocols,
    plant: Option<Plant>,
    /// Each process's clock is off by up to this much, either way.
    pub(crate) server_skew: Duration,
    /// Whether each node runs a reaper, as a server does.
    pub(crate) reaps: bool,
    /// How long the nodes keep history.
    pub(crate) retain: Duration,
    /// The nodes are dealt among this many zones, if any.
    pub(crate) zones: u16,
    /// The size of each FTL's read cache.
    pub(crate) read_cache_bytes: u64,
    operator: RefCell<Option<Handle>>,
    pub(crate) recoveries: Rc<Cell<u64>>,
    /// The keys that were given away by nodes that have died.
    past_keys_moved: Cell<u64>,
}

fn address(kind: u8, index: usize) -> SocketAddr {
    ([127, 0, 0, kind], index as u16).into()
}

pub(crate) fn validator_address(index: usize) -> SocketAddr {
    address(2, index)
}

pub(crate) fn reshaper_address() -> SocketAddr {
    address(4, 1)
}

pub(crate) fn client_address(index: usize) -> SocketAddr {
    address(3, index)
}

impl World {
    pub(crate) async fn new(
        handle: &Handle,
        layout: Layout,
        flash: Option<&Flash>,
        costs: Costs,
        seed: u64,
        plant: Option<Plant>,
    ) -> Result<Self> {
        let map = Map::new(1, layout.shards, layout.replicas)?;
        Self::with_map(handle, &map, layout.spares, flash, costs, seed, plant).await
    }

    /// The same for a cluster that begins with `map`.
    pub(crate) async fn with_map(
        handle: &Handle,
        map: &Map,
        spares: usize,
        flash: Option<&Flash>,
        costs: Costs,
        seed: u64,
        plant: Option<Plant>,
    ) -> Result<Self> {
        let mut world = Self {
            handle: handle.clone(),
            network: SimulatedNetwork::new(handle, costs, map, seed),
            hosts: Vec::new(),
            protocols: map.protocols,
            plant,
            server_skew: Duration::ZERO,
            reaps: false,
            retain: Duration::ZERO,
            zones: 0,
            read_cache_bytes: 0,
            operator: RefCell::default(),
            recoveries: Rc::default(),
            past_keys_moved: Cell::new(0),
        };
        for index in 0..map.shard_count() * map.replicas + spares {
            let host = world.new_host(index, flash, seed.wrapping_add(index as u64)).await?;
            world.hosts.push(host);
        }
        Ok(world)
    }

    /// MFTL nodes on the `paper` drive, each with room for `shard_bytes`, whose calls to themselves cost nothing.
    pub(crate) async fn for_measuring(
        handle: &Handle,
        map: &Map,
        shard_bytes: u64,
        costs: Costs,
        seed: u64,
    ) -> Result<Self> {
        let flash =
            Flash { kind: FtlKind::Mftl, profile: Profile::paper(), size: shard_bytes.max(512 << 20) };
        let mut world = Self::with_map(handle, map, 0, Some(&flash), costs, seed, None).await?;
        world.read_cache_bytes = READ_CACHE_BYTES;
        world.network.has_loopback.set(true);
        Ok(world)
    }

    /// Starts every node, and waits until the cluster is at rest.
    pub(crate) async fn start_and_settle(&self) -> Result<()> {
        for host in &self.hosts {
            self.start_node(host);
        }
        if !self.await_health(|| true).await {
            return Err(Error::Unavailable("the cluster did not start".into()));
        }
        self.handle.sleep(SETTLING).await;
        Ok(())
    }

    /// A machine with an empty drive, which is the DRAM baseline without `flash`.
    pub(crate) async fn new_host(&self, index: usize, flash: Option<&Flash>, seed: u64) -> Result<Rc<Host>> {
        let mut drive = Drive::Memory(Ftl::in_memory().into());
        if let Some(flash) = flash {
            let mut profile = flash.kind.fit(&flash.profile);
            profile.faults.seed = self.network.rng.borrow_mut().random();
            let emulator = Emulator::scratch(&self.handle, &profile, flash.size)
                .map_err(|error| Error::Io(error.to_string()))?;
            let ssd = Rc::new(Ssd::new(emulator));
            semel_ftl::format(&self.handle, ssd.clone(), &Format::new(flash.kind).seeded(seed)).await?;
            drive = Drive::Flash(ssd);
        }
        Ok(Rc::new(Host {
            address: address(1, index),
            drive: drive.into(),
            process: RefCell::default(),
            node: RefCell::default(),
            skew_ns: Cell::new(0),
            offset_ns: Cell::new(0),
            was_damaged: Cell::new(false),
        }))
    }

    /// Has the drives lose unflushed writes at a power cut, and every message pass through its encoding.
    pub(crate) fn make_fallible(&self) {
        self.network.encodes.set(true);
        for ssd in self.hosts.iter().filter_map(|host| host.ssd()) {
            ssd.emulator.cut_power_after(u64::MAX);
        }
    }

    pub(crate) fn pick(&self, range: std::ops::Range<u64>) -> u64 {
        self.network.rng.borrow_mut().random_range(range)
    }

    pub(crate) fn choose<'a, T>(&self, options: &'a [T]) -> &'a T {
        &options[self.pick(0..options.len() as u64) as usize]
    }

    /// One of `count` keys for a node to use. Where keys move to their users, it is mostly one that the node's shard
    /// favours just now.
    pub(crate) fn favoured_key(&self, node: Option<&Node>, count: u64) -> Option<u64> {
        let shard = node.filter(|_| self.protocols.ownership)?.shard()?;
        let turn = self.handle.now().as_nanos() / FAVOUR.as_nanos() as u64;
        let shards = self.network.etcd.map().shard_count() as u64;
        let is_favoured = |key: &u64| (key + turn) % shards == u64::from(shard.0);
        let favoured: Vec<_> = (0..count).filter(is_favoured).collect();
        (!favoured.is_empty() && self.network.chance(0.9)).then(|| *self.choose(&favoured))
    }

    fn pick_skew_ns(&self, most: Duration) -> i64 {
        let most_ns = most.as_nanos() as u64;
        self.pick(0..2 * most_ns + 1) as i64 - most_ns as i64
    }

    /// A new process on a machine, whose clock is off by up to `skew`.
    pub(crate) fn boot(&self, address: SocketAddr, skew: Duration) -> Rc<Router> {
        let process = self.handle.new_process();
        process.set_skew_ns(self.pick_skew_ns(skew));
        let port = Rc::new(Port { network: self.network.clone(), address });
        let map = Map::clone(&self.network.etcd.map());
        Router::new(&process, port.clone(), port, map, self.pick(0..u64::MAX), self.plant)
    }

    pub(crate) fn kill(&self, address: SocketAddr) {
        if let Some((process, _)) = self.network.machine(address).process.take() {
            process.kill();
        }
    }

    /// Starts a node unless it is running. One that cannot reach etcd tries again, as a supervisor would have it.
    pub(crate) fn start_node(&self, host: &Rc<Host>) {
        if host.process.borrow().is_some() {
            return;
        }
        let router = self.boot(host.address, Duration::ZERO);
        let process = router.handle.clone();
        host.process.replace(Some(process.clone()));
        host.skew_ns.set(self.pick_skew_ns(self.server_skew));
        host.set_clock_offset_ns(host.offset_ns.get());
        let host = host.clone();
        let network = self.network.clone();
        let reaps = self.reaps;
        let retain = self.retain;
        let zone = host.address.port().checked_rem(self.zones).map(|zone| zone.to_string());
        let disk = Rc::new(host.attach(&process, self.read_cache_bytes));
        let start = async move {
            let addresses = Addresses { peer: host.address, listen: host.address };
            let node = loop {
                match Node::start(router.clone(), disk.clone(), addresses, zone.clone(), retain).await {
                    Ok(node) => break node,
                    // It has been removed, and comes back with a new image.
                    Err(Error::Invalid(why)) if why.contains("removed") => drop(disk.wipe().await),
                    Err(error) => tracing::debug!("{} cannot start: {error}", host.address),
                }
                router.handle.sleep(Duration::from_millis(200)).await;
            };
            network.listen(host.address, &router.handle, &(node.clone() as Rc<dyn Service>), true);
            host.node.replace(Some(node.clone()));
            if reaps {
                let client = Client::new(router, Behaviour::default(), None);
                client.set_node(node);
                keep_reaping(client).await;
            }
        };
        process.spawn(start).detach();
    }

    /// Kills a node, and with `power_cut` loses what its drive had not flushed.
    pub(crate) fn crash_node(&self, host: &Host, power_cut: bool) {
        self.kill(host.address);
        if let Some(process) = host.process.take() {
            process.kill();
        }
        self.past_keys_moved.set(self.past_keys_moved.get() + host.keys_moved());
        if let Some(node) = host.node.take() {
            node.depose();
            node.stop_hermes();
        }
        if let Some(ssd) = host.ssd().filter(|_| power_cut) {
            ssd.emulator.cut_power();
            ssd.emulator.power_on();
        }
    }

    pub(crate) fn start_validator(&self, index: usize) {
        let address = validator_address(index);
        self.kill(address);
        let router = self.boot(address, self.server_skew);
        let host = ValidatorHost::new(router.clone(), address);
        self.network.listen(address, &router.handle, &(host.clone() as Rc<dyn Service>), true);
        let run = async move {
            host.set_listed(true).await.ok();
            host.run().await;
        };
        router.handle.spawn(run).detach();
    }

    pub(crate) fn start_client(&self, index: usize, behaviour: &Behaviour, skew: Duration) -> Rc<Client> {
        let address = client_address(index);
        self.kill(address);
        let router = self.boot(address, skew);
        let client = Client::new(router.clone(), behaviour.clone(), Some(address));
        self.network.listen(address, &router.handle, &(client.clone() as Rc<dyn Service>), false);
        client
    }

    /// From now on, someone runs `recover` through any node that asks for it.
    pub(crate) fn start_operator(&self) {
        self.stop_operator();
        let process = self.handle.new_process();
        self.operator.replace(Some(process.clone()));
        let port = Rc::new(Port { network: self.network.clone(), address: address(4, 0) });
        let hosts = self.hosts.clone();
        let recoveries = self.recoveries.clone();
        let handle = process.clone();
        let watch = async move {
            loop {
                handle.sleep(Duration::from_millis(700)).await;
                let mut nodes = hosts.iter().filter_map(|host| host.node());
                let Some(node) = nodes.find(|node| node.router.problem().is_some()) else { continue };
                let Ok(map) = Map::decode(&node.map_json(), 0) else { continue };
                drop(node);
                let router = Router::new(&handle, port.clone(), port.clone(), map, 0, None);
                if recover(&router, &*port).await.is_ok() {
                    recoveries.set(recoveries.get() + 1);
                }
            }
        };
        process.spawn(watch).detach();
    }

    pub(crate) fn stop_operator(&self) {
        if let Some(process) = self.operator.take() {
            process.kill();
        }
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = Rc<Node>> {
        self.hosts.iter().filter_map(|host| host.node())
    }

    /// How many times a key has changed hands.
    pub(crate) fn keys_moved(&self) -> u64 {
        self.past_keys_moved.get() + self.hosts.iter().map(|host| host.keys_moved()).sum::<u64>()
    }

    /// The running members of every shard.
    pub(crate) fn members(&self) -> Vec<(&Host, Rc<Replica>)> {
        let map = self.network.etcd.map();
        let replicas = self.hosts.iter().filter_map(|host| Some((&**host, host.node()?.replica()?)));
        replicas.filter(|(_, replica)| map.shard_of(replica.identity().node).is_some()).collect()
    }

    fn is_healthy(&self) -> bool {
        let map = self.network.etcd.map();
        let is_trusted =
            |node: Rc<Node>| node.router.problem().is_none() && !map.is_behind(&node.router.map());
        let healthy = self.nodes().filter_map(|node| node.acting_primary()).filter(|primary| {
            let members = map.shard(primary.shard).members.len();
            members >= map.replicas && primary.healthy_members() == members
        });
        healthy.count() == map.live_shards().count() && self.nodes().all(is_trusted)
    }

    /// Waits until every shard serves with all its replicas, and `also` holds. False if that takes too long.
    pub(crate) async fn await_health(&self, also: impl Fn() -> bool) -> bool {
        for _ in 0..600 {
            if self.is_healthy() && also() {
                return true;
            }
            self.handle.sleep(Duration::from_millis(100)).await;
        }
        false
    }
}

impl Drop for World {
    fn drop(&mut self) {
        for host in &self.hosts {
            self.crash_node(host, false);
        }
    }
}
