//! The faults of a run: crashes, power cuts, pauses, partitions, unreliable messages, hung and damaged drives, wrong
//! clocks, and an etcd that is down or has lost changes.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use semel_cluster::timing::{DEADLINE, MEMORY};

use crate::checker::{Change, Violation};
use crate::network::LinkFaults;
use crate::reshaper::Reshaper;
use crate::workload::{self, BURST_US, Workload};
use crate::world::{Host, World, client_address, validator_address};

pub(crate) const CLIENTS: usize = 5;
pub(crate) const VALIDATORS: usize = 2;
const FAULTS: usize = 10;
const HOUR_NS: i64 = 3_600_000_000_000;

/// Which directions of a link are cut.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Direction {
    In,
    Out,
    Both,
}

pub(crate) struct Nemesis {
    pub(crate) world: Rc<World>,
    /// Kills the client with this index, and starts another.
    pub(crate) restart_client: Box<dyn Fn(usize)>,
    pub(crate) has_validators: bool,
    /// Whether etcd may lose changes. Only then does anyone run `recover`, so a false alarm never heals.
    pub(crate) restores_etcd: bool,
    pub(crate) reshaper: Option<Reshaper>,
}

impl Nemesis {
    /// Ends every fault.
    pub(crate) fn heal(&self) {
        let world = &self.world;
        world.network.cut.take();
        world.network.link_faults.take();
        world.network.etcd.is_down.set(false);
        for host in &world.hosts {
            host.set_hung(false);
            host.set_clock_offset_ns(0);
            host.set_paused(false);
            world.start_node(host);
        }
        if self.restores_etcd {
            world.start_operator();
        }
    }

    fn pick_primary(&self) -> Option<&Rc<Host>> {
        let primaries: Vec<_> = self.world.hosts.iter().filter(|host| host.is_primary()).collect();
        (!primaries.is_empty()).then(|| *self.world.choose(&primaries))
    }

    /// A primary more often than not.
    fn pick_host(&self) -> &Rc<Host> {
        let any = self.world.choose(&self.world.hosts);
        self.pick_primary().filter(|_| self.world.network.chance(0.6)).unwrap_or(any)
    }

    fn cut(&self, host: &Host, others: impl Iterator<Item = SocketAddr>, direction: Direction) {
        for other in others {
            let mut cut = self.world.network.cut.borrow_mut();
            if direction != Direction::In {
                cut.insert((host.address, other));
            }
            if direction != Direction::Out {
                cut.insert((other, host.address));
            }
        }
    }

    fn spoil_links(&self) {
        let loss = 0.01 * self.world.pick(0..12) as f64;
        let delay = 0.01 * self.world.pick(0..15) as f64;
        self.world.network.link_faults.set(LinkFaults { loss, duplication: 0.1, delay });
    }

    fn restore_etcd(&self) {
        let world = &self.world;
        let etcd = &world.network.etcd;
        world.stop_operator();
        if world.network.chance(0.2) {
            etcd.empty();
        } else {
            // Recent snapshots are the ones that could pass for current.
            let age = world.pick(1..8) as usize;
            etcd.restore(etcd.writes().saturating_sub(age).max(1));
        }
        if world.network.chance(0.3) {
            self.cut_all_power();
        }
    }

    fn cut_all_power(&self) {
        for host in &self.world.hosts {
            self.world.crash_node(host, true);
        }
    }

    /// Starts one fault at random, or ends them all.
    fn inject(&self) {
        let world = &self.world;
        let host = self.pick_host();
        let direction = *world.choose(&[Direction::In, Direction::Out, Direction::Both]);
        let validator = world.pick(0..VALIDATORS as u64) as usize;
        if self.restores_etcd && world.network.chance(0.15) {
            return self.restore_etcd();
        }
        if let Some(reshaper) = self.reshaper.as_ref().filter(|_| world.network.chance(0.1)) {
            reshaper.restart();
        }
        match world.pick(0..if self.has_validators { 21 } else { 18 }) {
            0 | 1 => world.crash_node(host, world.network.chance(0.7)),
            2 => host.set_paused(true),
            3 | 4 => {
                let others = world.hosts.iter().map(|other| other.address);
                self.cut(host, others.filter(|_| world.network.chance(0.7)), direction);
            }
            5 => self.cut(host, (0..CLIENTS).map(client_address), direction),
            6 | 7 => self.spoil_links(),
            8 => (self.restart_client)(world.pick(0..CLIENTS as u64) as usize),
            9 if world.network.chance(0.3) => world.network.etcd.move_to_new(),
            9 => world.network.etcd.is_down.set(true),
            10 => host.set_hung(true),
            11 => host.set_clock_offset_ns(*world.choose(&[-HOUR_NS, -2_000_000_000])),
            12 if world.network.chance(0.4) => self.cut_all_power(),
            12..18 => self.heal(),
            18 => world.kill(validator_address(validator)),
            19 => self.cut(host, std::iter::once(validator_address(validator)), Direction::Both),
            _ => world.start_validator(validator),
        }
    }

    /// Sleeps until a fault is due: in a burst of transactions, or anywhere.
    async fn await_next_fault(&self) {
        let world = &self.world;
        let longest_us = if world.network.chance(0.15) { 4_000_000 } else { 900_000 };
        let mut wait_us = world.pick(0..longest_us);
        if world.network.chance(0.7) {
            wait_us +=
                BURST_US - (world.handle.now().as_nanos() / 1000 + wait_us) % BURST_US + world.pick(0..6000);
        }
        world.handle.sleep(Duration::from_micros(wait_us)).await;
    }

    /// Sleeps until just after a handover, a transfer or a catch-up has begun, if one does soon.
    async fn await_delicate_moment(&self) {
        let world = &self.world;
        world.handle.timeout(Duration::from_millis(1500), world.network.watch.await_delicate_step()).await;
        world.handle.sleep(Duration::from_micros(world.pick(0..6000))).await;
    }

    /// Starts the operator, injects a run's faults one after another, and heals.
    pub(crate) async fn torment(&self, seed: u64) {
        let world = &self.world;
        if let Some(reshaper) = &self.reshaper {
            reshaper.restart();
        }
        let keys_move = self.reshaper.is_some() || world.protocols.ownership;
        for turn in 0..FAULTS {
            if keys_move && world.network.chance(0.5) {
                self.await_delicate_moment().await;
            } else {
                self.await_next_fault().await;
            }
            self.inject();
            if seed % 16 == 7 && turn == 6 {
                world.handle.sleep(MEMORY + MEMORY / 2).await;
            }
        }
        self.heal();
    }

    /// Damages the values that the latest transactions stored on a primary's drive.
    fn damage(host: &Host, workload: &Workload) {
        let history = workload.history.borrow();
        let is_put = |&(_, change): &(u64, Change)| matches!(change, Change::Put { .. });
        for txn in history.iter().rev().filter(|txn| txn.writes.iter().any(is_put)).take(8) {
            host.damage(&workload::value(txn.id));
        }
    }

    /// Gives a healthy cluster one fault that nobody ends, and checks that every shard serves all the same.
    pub(crate) async fn outlast_a_fault(&self, workload: &Workload) -> Result<(), Violation> {
        let world = &self.world;
        let primary = self.pick_primary().ok_or(Violation::NoHealing)?;
        let fault = match world.pick(0..4) {
            0 => {
                primary.set_hung(true);
                "a hung drive"
            }
            1 => {
                Self::damage(primary, workload);
                "damaged records"
            }
            2 => {
                primary.set_clock_offset_ns(-HOUR_NS);
                "a primary's clock being set back"
            }
            _ => {
                let heir =
                    world.hosts.iter().find(|host| host.shard() == primary.shard() && !host.is_primary());
                heir.ok_or(Violation::NoHealing)?.set_clock_offset_ns(-HOUR_NS);
                world.crash_node(primary, true);
                "a failover to a node whose clock is behind"
            }
        };
        world.handle.sleep(DEADLINE).await;
        for _ in 0..3 {
            if workload.is_served(CLIENTS).await {
                return Ok(());
            }
        }
        Err(Violation::Outage { fault })
    }
}
