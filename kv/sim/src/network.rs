//! Machines, the network between them, and etcd.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use semel_cluster::hermes::messages::ToHermes;
use semel_cluster::map::{Directory, Map};
use semel_cluster::protocol::{Call, Failure, Network, Request, Response, Service, ToPrimary, ToReplica};
use semel_runtime::{Handle, Instant};
use semel_store::{Error, Pending};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use crate::etcd::SimulatedEtcd;
use crate::watch::Watch;

/// What the network and the CPUs cost. Each machine has one CPU, which takes its work in order.
#[derive(Debug, Clone, Copy, Default, serde::Serialize)]
pub struct Costs {
    /// A message's time on the wire.
    pub one_way_us: f64,
    /// A server's CPU time to take a request and answer it, or to send one and take its answer.
    pub message_us: f64,
    /// Its further time for each key in a request.
    pub key_us: f64,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LinkFaults {
    pub(crate) loss: f64,
    pub(crate) duplication: f64,
    /// How often a message is late, by up to a second.
    pub(crate) delay: f64,
}

#[derive(Default)]
pub(crate) struct Machine {
    pub(crate) process: RefCell<Option<(Handle, Weak<dyn Service>)>>,
    /// Whether its CPU time counts. Clients have as much as they need.
    pub(crate) is_server: Cell<bool>,
    busy_until: Cell<Instant>,
    /// The CPU time that it has been given.
    busy_for: Cell<Duration>,
}

pub(crate) struct SimulatedNetwork {
    handle: Handle,
    costs: Costs,
    pub(crate) rng: RefCell<Pcg64Mcg>,
    machines: RefCell<BTreeMap<SocketAddr, Rc<Machine>>>,
    pub(crate) link_faults: Cell<LinkFaults>,
    /// Links that drop everything, in that direction.
    pub(crate) cut: RefCell<BTreeSet<(SocketAddr, SocketAddr)>>,
    pub(crate) etcd: SimulatedEtcd,
    /// Whether messages pass through the encoding that TCP carries. The experiments save that time.
    pub(crate) encodes: Cell<bool>,
    /// Whether a machine's call to itself skips the network and its costs, as it does over TCP.
    pub(crate) has_loopback: Cell<bool>,
    pub(crate) watch: Watch,
    /// Requests sent, by kind.
    pub(crate) sent: RefCell<BTreeMap<&'static str, u64>>,
}

fn describe_to_primary(message: &ToPrimary) -> (&'static str, usize) {
    match message {
        ToPrimary::Read(read) => {
            ("read", 1 + read.piggybacked.iter().map(|cached| cached.reads.reads.len()).sum::<usize>())
        }
        ToPrimary::Validate(proposal, _) => ("validate", proposal.reads.len()),
        ToPrimary::Prepare(prepare) => {
            ("prepare", prepare.proposal.reads.len() + prepare.proposal.writes.len())
        }
        ToPrimary::Decide(..) => ("decide", 0),
        ToPrimary::Now(_) => ("time", 0),
        ToPrimary::NowOf(keys) => ("time", keys.len()),
        // Each key comes with its title.
        ToPrimary::Transfer(transfer) => ("transfer", 2 * transfer.key_count()),
        ToPrimary::RenewCache(renewal) => ("upkeep", renewal.wanted.len()),
        ToPrimary::ReportReads { samples, .. } => ("upkeep", samples.len()),
        _ => ("upkeep", 0),
    }
}

/// A request's kind, and the keys that it carries.
fn describe(request: &Request) -> (&'static str, usize) {
    match request {
        Request::Primary(_, message) => describe_to_primary(message.bare()),
        Request::ReadAtBackup(_) => ("read", 1),
        Request::Replica { message: ToReplica::Append(records), .. } => {
            ("replicate", records.iter().map(|record| record.writes.len()).sum())
        }
        Request::Witness { proposal, .. } => ("witness", proposal.reads.len() + proposal.writes.len()),
        Request::Hermes(_, ToHermes::Batch(batch)) => {
            let kind = if batch.invalidations.is_empty() { "validate" } else { "invalidate" };
            (kind, batch.invalidations.len() + batch.validations.len() + batch.acknowledgements.len())
        }
        Request::Hermes(_, ToHermes::Read(_)) => ("read", 1),
        Request::Hermes(_, ToHermes::Write(..)) => ("write", 1),
        Request::Invalidate(_) => ("invalidate", 1),
        Request::UpdateCache { updates, .. } if updates.iter().all(|update| update.cached.is_none()) => {
            ("invalidate", updates.len())
        }
        Request::UpdateCache { updates, .. } => ("update", updates.len()),
        _ => ("upkeep", 0),
    }
}

impl SimulatedNetwork {
    pub(crate) fn new(handle: &Handle, costs: Costs, map: &Map, seed: u64) -> Rc<Self> {
        Rc::new(Self {
            handle: handle.clone(),
            costs,
            rng: Pcg64Mcg::seed_from_u64(seed).into(),
            machines: RefCell::default(),
            link_faults: Cell::default(),
            cut: RefCell::default(),
            etcd: SimulatedEtcd::new(map),
            encodes: Cell::new(false),
            has_loopback: Cell::new(false),
            watch: Watch::default(),
            sent: RefCell::default(),
        })
    }

    pub(crate) fn listen(
        &self,
        address: SocketAddr,
        process: &Handle,
        service: &Rc<dyn Service>,
        is_server: bool,
    ) {
        let machine = self.machine(address);
        machine.process.replace(Some((process.clone(), Rc::downgrade(service))));
        machine.is_server.set(is_server);
    }

    /// A message as its receiver gets it.
    fn transmit<T: Serialize + DeserializeOwned>(&self, message: T) -> T {
        if !self.encodes.get() {
            return message;
        }
        let bytes = postcard::to_stdvec(&message).expect("every message has an encoding");
        postcard::from_bytes(&bytes).expect("every message reads back")
    }

    pub(crate) fn machine(&self, address: SocketAddr) -> Rc<Machine> {
        self.machines.borrow_mut().entry(address).or_default().clone()
    }

    pub(crate) fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.rng.borrow_mut().random_bool(probability)
    }

    /// Spends CPU time on a machine, and says when that ends.
    fn work(&self, machine: &Machine, micros: f64) -> Instant {
        let start = machine.busy_until.get().max(self.handle.now());
        if !machine.is_server.get() {
            return start;
        }
        let time = Duration::from_nanos((micros * 1e3) as u64);
        machine.busy_for.set(machine.busy_for.get() + time);
        machine.busy_until.set(start + time);
        start + time
    }

    /// The most CPU time that one machine has been given since this was last called.
    pub(crate) fn take_busiest_cpu(&self) -> Duration {
        self.machines.borrow().values().map(|machine| machine.busy_for.take()).max().unwrap_or_default()
    }

    /// A message's time on the wire, give or take a tenth, or `None` if it is lost.
    fn flight(&self, from: SocketAddr, to: SocketAddr) -> Option<Duration> {
        let link_faults = self.link_faults.get();
        if self.chance(link_faults.loss) || self.cut.borrow().contains(&(from, to)) {
            return None;
        }
        let spread: f64 = self.rng.borrow_mut().random();
        let micros = if self.chance(link_faults.delay) {
            1e6 * spread.powi(3)
        } else {
            self.costs.one_way_us * (0.9 + spread / 5.0)
        };
        Some(Duration::from_nanos((micros * 1e3) as u64))
    }

    /// Counts a request and charges its sender. Returns when it leaves.
    pub(crate) fn depart(&self, from: SocketAddr, kind: &'static str) -> Instant {
        *self.sent.borrow_mut().entry(kind).or_default() += 1;
        self.work(&self.machine(from), self.costs.message_us)
    }

    /// Waits while a request of so many keys travels, and its receiver's CPU takes it. `None` if it is lost.
    pub(crate) async fn arrive(
        &self,
        from: SocketAddr,
        to: SocketAddr,
        leaves_at: Instant,
        keys: usize,
    ) -> Option<()> {
        self.handle.sleep_until(leaves_at + self.flight(from, to)?).await;
        let cpu_us = self.costs.message_us + self.costs.key_us * keys as f64;
        self.handle.sleep_until(self.work(&self.machine(to), cpu_us)).await;
        Some(())
    }

    /// Waits while an answer travels. `None` if it is lost.
    pub(crate) async fn answer(&self, from: SocketAddr, to: SocketAddr) -> Option<()> {
        self.handle.sleep(self.flight(from, to)?).await;
        Some(())
    }

    /// Carries a user's request of so many keys to a server, does `work` in that one's process, and carries the reply back.
    /// `None` if the server dies.
    pub(crate) async fn request<T: 'static>(
        &self,
        (user, server): (SocketAddr, SocketAddr),
        keys: usize,
        process: &Handle,
        work: impl Future<Output = T> + 'static,
    ) -> Option<T> {
        self.arrive(user, server, self.handle.now(), keys).await?;
        let (reply, replied) = oneshot::channel();
        process.spawn(async move { drop(reply.send(work.await)) }).detach();
        let outcome = replied.await.ok()?;
        self.answer(server, user).await?;
        Some(outcome)
    }

    /// Has the process on a machine start on a request, if there is one.
    fn hand_over(&self, to: SocketAddr, request: Request) -> Option<oneshot::Receiver<Response>> {
        let (process, service) = self.machine(to).process.borrow().clone()?;
        let service = service.upgrade()?;
        let (reply, answered) = oneshot::channel();
        process.spawn(async move { drop(reply.send(service.handle(request).await)) }).detach();
        Some(answered)
    }

    async fn deliver(
        self: Rc<Self>,
        from: SocketAddr,
        to: SocketAddr,
        leaves_at: Instant,
        request: Request,
    ) -> Option<Response> {
        let (_, keys) = describe(&request);
        self.arrive(from, to, leaves_at, keys).await?;
        let response = self.hand_over(to, self.transmit(request))?.await.ok()?;
        self.answer(to, from).await?;
        Some(self.transmit(response))
    }

    /// Some time passes, and the answer may be lost.
    async fn reach_etcd(&self) -> semel_store::Result<()> {
        self.handle.sleep(Duration::from_millis(1)).await;
        if self.etcd.is_down.get() || self.chance(self.link_faults.get().loss) {
            Err(Error::Io("etcd is down".into()))
        } else {
            Ok(())
        }
    }
}

/// One machine's end of the network.
pub(crate) struct Port {
    pub(crate) network: Rc<SimulatedNetwork>,
    pub(crate) address: SocketAddr,
}

impl Network for Port {
    fn call(&self, to: SocketAddr, request: Request) -> Call {
        let network = &self.network;
        if to == self.address && network.has_loopback.get() {
            network.watch.note(&request);
            let answered = network.hand_over(to, request);
            return Box::pin(async { answered.ok_or(Failure::Unsent)?.await.map_err(|_| Failure::Lost) });
        }
        if network.machine(to).process.borrow().is_none() && network.chance(0.5) {
            return Box::pin(std::future::ready(Err(Failure::Unsent)));
        }
        network.watch.note(&request);
        let (kind, _) = describe(&request);
        let leaves_at = network.depart(self.address, kind);
        if network.chance(network.link_faults.get().duplication) {
            network
                .handle
                .spawn(network.clone().deliver(self.address, to, leaves_at, request.clone()))
                .detach();
        }
        let (reply, answered) = oneshot::channel();
        let delivery = network.clone().deliver(self.address, to, leaves_at, request);
        network.handle.spawn(async move { drop(reply.send(delivery.await)) }).detach();
        Box::pin(async {
            match answered.await {
                Ok(Some(response)) => Ok(response),
                _ => std::future::pending().await,
            }
        })
    }
}

impl Directory for Port {
    fn load(&self) -> Pending<'_, Option<Map>> {
        Box::pin(async {
            self.network.reach_etcd().await?;
            let map = self.network.etcd.get();
            self.network.reach_etcd().await?;
            Ok(map.as_deref().cloned())
        })
    }

    fn swap<'a>(&'a self, map: &'a Map) -> Pending<'a, Option<u64>> {
        Box::pin(async {
            self.network.reach_etcd().await?;
            let revision = self.network.etcd.swap(map);
            self.network.reach_etcd().await?;
            Ok(revision)
        })
    }
}
