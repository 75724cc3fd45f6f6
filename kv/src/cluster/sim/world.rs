//! A simulated cluster: its nodes, validators and clients, and their starts and deaths.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rand::Rng;
use semel_ftl::{Format, Ftl, FtlKind, Options};
use semel_nvme_emu::runtime::Handle;
use semel_nvme_emu::{Emulator, Profile};

use super::network::{Costs, Port, Wires};
use super::{Behaviour, Plant};
use crate::Result;
use crate::cluster::client::Client;
use crate::cluster::map::{Addresses, Map};
use crate::cluster::node::Node;
use crate::cluster::protocol::Service;
use crate::cluster::replica::Disk;
use crate::cluster::router::Router;
use crate::cluster::validators::ValidatorHost;
use crate::store::Pending;

/// An FTL on an emulated drive of some size.
pub(super) type Flash = (FtlKind, Profile, u64);

/// What outlives a node's process.
pub(super) enum Storage {
    Memory(RefCell<Ftl>),
    Flash(Rc<Emulator>),
}

struct Attached(Handle, Rc<Storage>);

impl Disk for Attached {
    fn mount(&self, read_only: bool) -> Pending<'_, Ftl> {
        Box::pin(async move {
            match &*self.1 {
                Storage::Memory(ftl) => Ok(ftl.borrow().clone()),
                Storage::Flash(ssd) => {
                    let mut options = Options::inspect();
                    options.read_only = read_only;
                    Ok(Ftl::mount(&self.0, ssd.clone(), &options).await?)
                }
            }
        })
    }

    fn wipe(&self) -> Pending<'_, ()> {
        Box::pin(async {
            match &*self.1 {
                Storage::Memory(ftl) => drop(ftl.replace(Ftl::in_memory())),
                Storage::Flash(ssd) => semel_ftl::wipe(&self.0, ssd.clone()).await?,
            }
            Ok(())
        })
    }
}

pub(super) struct Host {
    pub(super) address: SocketAddr,
    pub(super) storage: Rc<Storage>,
    pub(super) process: RefCell<Option<Handle>>,
    pub(super) node: RefCell<Option<Rc<Node>>>,
}

pub(super) struct World {
    pub(super) handle: Handle,
    pub(super) wires: Rc<Wires>,
    pub(super) hosts: Vec<Rc<Host>>,
    plant: Option<Plant>,
    /// Each process's clock is off by up to this much, either way.
    pub(super) server_skew: Duration,
}

/// Machine number `index` of a kind: 1 for nodes, 2 for validators, 3 for clients.
pub(super) fn address(kind: u8, index: usize) -> SocketAddr {
    ([127, 0, 0, kind], index as u16).into()
}

impl World {
    pub(super) async fn new(
        handle: &Handle,
        (shards, replicas, spares): (usize, usize, usize),
        flash: Option<&Flash>,
        costs: Costs,
        seed: u64,
        plant: Option<Plant>,
    ) -> Result<Self> {
        let (wires, mut hosts) =
            (Wires::new(handle, costs, Map::new(1, shards, replicas)?, seed), Vec::new());
        for index in 0..shards * replicas + spares {
            let mut storage = Storage::Memory(Ftl::in_memory().into());
            if let Some((kind, profile, size)) = flash {
                let mut profile = kind.fit(profile);
                profile.faults.seed = wires.rng.borrow_mut().random();
                let ssd = Rc::new(
                    Emulator::scratch(handle, &profile, *size)
                        .map_err(|error| crate::Error::Io(error.to_string()))?,
                );
                semel_ftl::format(handle, ssd.clone(), &Format::new(*kind).seeded(seed + index as u64))
                    .await?;
                storage = Storage::Flash(ssd);
            }
            hosts.push(Rc::new(Host {
                address: address(1, index),
                storage: storage.into(),
                process: RefCell::default(),
                node: RefCell::default(),
            }));
        }
        Ok(Self { handle: handle.clone(), wires, hosts, plant, server_skew: Duration::ZERO })
    }

    pub(super) fn pick(&self, range: std::ops::Range<u64>) -> u64 {
        self.wires.rng.borrow_mut().random_range(range)
    }

    /// A new process on a machine, whose clock is off by up to `skew`.
    pub(super) fn boot(&self, address: SocketAddr, skew: Duration) -> Rc<Router> {
        let (process, port, skew) =
            (self.handle.new_process(), Rc::new(Port(self.wires.clone(), address)), skew.as_nanos() as u64);
        process.set_skew_ns(self.pick(0..2 * skew + 1) as i64 - skew as i64);
        Router::new(
            &process,
            port.clone(),
            port,
            self.wires.map.borrow().clone(),
            self.pick(0..u64::MAX),
            self.plant,
        )
    }

    fn listen(
        wires: &Wires,
        address: SocketAddr,
        process: &Handle,
        service: &Rc<dyn Service>,
        is_server: bool,
    ) {
        let machine = wires.machine(address);
        machine.process.replace(Some((process.clone(), Rc::downgrade(service))));
        machine.is_server.set(is_server);
    }

    pub(super) fn kill(&self, address: SocketAddr) {
        self.wires.machine(address).process.take().inspect(|(process, _)| process.kill());
    }

    /// Starts a node unless it is running. One that cannot reach etcd tries again, as a supervisor would have it.
    pub(super) fn start_node(&self, host: &Rc<Host>) {
        if host.process.borrow().is_some() {
            return;
        }
        let (router, host, wires) =
            (self.boot(host.address, self.server_skew), host.clone(), self.wires.clone());
        let process = router.handle.clone();
        host.process.replace(Some(process.clone()));
        let start = async move {
            let (disk, addresses) = (
                Rc::new(Attached(router.handle.clone(), host.storage.clone())),
                Addresses { peer: host.address, listen: host.address },
            );
            loop {
                match Node::start(router.clone(), disk.clone(), addresses, Duration::ZERO).await {
                    Ok(node) => {
                        Self::listen(
                            &wires,
                            host.address,
                            &router.handle,
                            &(node.clone() as Rc<dyn Service>),
                            true,
                        );
                        return drop(host.node.replace(Some(node)));
                    }
                    Err(error) => tracing::debug!("{} cannot start: {error}", host.address),
                }
                router.handle.sleep(Duration::from_millis(200)).await;
            }
        };
        process.spawn(start).detach();
    }

    /// Kills a node, and with `power_cut` loses what its drive had not flushed.
    pub(super) fn crash_node(&self, host: &Host, power_cut: bool) {
        self.kill(host.address);
        host.process.take().inspect(|process| process.kill());
        host.node.take().inspect(|node| node.depose());
        if let Storage::Flash(ssd) = &*host.storage
            && power_cut
        {
            ssd.cut_power();
            ssd.power_on();
        }
    }

    pub(super) fn start_validator(&self, index: usize) {
        self.kill(address(2, index));
        let router = self.boot(address(2, index), self.server_skew);
        let host = ValidatorHost::new(router.clone(), address(2, index));
        Self::listen(
            &self.wires,
            address(2, index),
            &router.handle,
            &(host.clone() as Rc<dyn Service>),
            true,
        );
        let run = async move {
            host.set_listed(true).await.ok();
            host.run().await;
        };
        router.handle.spawn(run).detach();
    }

    pub(super) fn start_client(&self, index: usize, behaviour: &Behaviour, skew: Duration) -> Rc<Client> {
        self.kill(address(3, index));
        let router = self.boot(address(3, index), skew);
        let client = Client::new(router.clone(), behaviour.clone(), Some(address(3, index)));
        Self::listen(
            &self.wires,
            address(3, index),
            &router.handle,
            &(client.clone() as Rc<dyn Service>),
            false,
        );
        client
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = Rc<Node>> {
        self.hosts.iter().filter_map(|host| host.node.borrow().clone())
    }

    /// Waits until every shard serves with all its replicas, and `also` holds. False if that takes too long.
    pub(super) async fn await_health(&self, also: impl Fn() -> bool) -> bool {
        for _ in 0..600 {
            let map = self.wires.map.borrow().clone();
            let healthy = self.nodes().filter_map(|node| node.acting_primary()).filter(|primary| {
                let members = map.shard(primary.shard).members.len();
                members >= map.replicas && primary.healthy_members() == members
            });
            if healthy.count() == map.shards.len() && also() {
                return true;
            }
            self.handle.sleep(Duration::from_millis(100)).await;
        }
        false
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.hosts.iter().for_each(|host| self.crash_node(host, false));
    }
}
