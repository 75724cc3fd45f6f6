//! Loading the rows and sending the transactions.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{try_join, try_join_all};
use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;
use semel_cluster::map::{Map, Protocols};
use semel_collections::get_string;
use semel_runtime::Runtime;
use semel_store::{Error, Result, Scope, Store, Transaction, bump};

use super::rows::{Account, open_accounts, value};
use super::setup::{Application, Outcome, Row, Setup, Txn};
use crate::Behaviour;
use crate::residents::Resident;
use crate::world::{World, client_address};

/// The rows that are loaded, or read back, at once.
const WINDOW: usize = 256;

struct Server {
    address: SocketAddr,
    resident: Resident,
}

struct Run {
    setup: Setup,
    world: World,
    application: RefCell<Box<dyn Application>>,
    /// The primary of each shard.
    servers: Vec<Server>,
    /// A client that is on no node, so that it moves no key.
    outsider: Rc<dyn Store>,
    accounts: BTreeMap<Row, Account>,
    latencies: RefCell<Vec<Duration>>,
    is_over: Cell<bool>,
}

impl Run {
    /// Reads one row as a plain GET does.
    async fn get(store: &Rc<dyn Store>, account: &Account) -> Result<()> {
        let floor = account.acknowledged.get();
        let found = store.read_latest(&account.key).await?;
        store.durable(found.ticket).await?;
        account.check(found.into_string()?, floor).map(drop)
    }

    /// Runs a transaction as a Redis script is run.
    async fn transact(&self, store: &Rc<dyn Store>, Txn { reads, updates }: &Txn) -> Result<()> {
        let accounts: Vec<_> = updates.iter().chain(reads).map(|row| &self.accounts[row]).collect();
        if updates.is_empty() && accounts.len() == 1 {
            return Self::get(store, accounts[0]).await;
        }
        let floors: Vec<_> = accounts.iter().map(|account| account.acknowledged.get()).collect();
        let updated = &accounts[..updates.len()];
        for account in updated {
            bump(&account.begun);
        }
        let keys = accounts.iter().map(|account| account.key.clone()).collect();
        let scope = Scope { keys: Some(keys), writes: !updates.is_empty() };
        let body = async |txn: &mut Transaction| {
            for (place, (account, &floor)) in accounts.iter().zip(&floors).enumerate() {
                let (found, _) = get_string(txn, &account.key).await?;
                let count = account.check(found, floor)?;
                if place < updates.len() {
                    txn.put(&account.key, &value(count + 1, self.setup.value_bytes), None)?;
                }
            }
            Ok(())
        };
        let (outcome, receipt) = semel_store::run(store, &scope, body).await;
        store.durable(receipt.ticket).await?;
        for account in updated {
            bump(&account.acknowledged);
        }
        outcome
    }

    /// Sends one transaction after another to a shard's primary.
    async fn user(self: Rc<Self>, shard: usize, mut rng: Pcg64Mcg) -> Result<()> {
        let Server { address, resident } = &self.servers[shard];
        let ends = (client_address(1), *address);
        while !self.is_over.get() {
            let txn = self.application.borrow_mut().next(shard, &mut rng);
            let keys = txn.reads.len() + txn.updates.len();
            let start = self.world.handle.now();
            let run = self.clone();
            let work = async move { run.transact(&run.servers[shard].resident.store, &txn).await };
            let outcome = self.world.network.request(ends, keys, resident.store.handle(), work).await;
            outcome.unwrap_or_else(|| Err(Error::InDoubt("the node died".into())))?;
            self.latencies.borrow_mut().push(self.world.handle.now() - start);
        }
        Ok(())
    }

    async fn load(&self) -> Result<()> {
        let accounts: Vec<_> = self.accounts.values().collect();
        for window in accounts.chunks(WINDOW) {
            let mut txn = Transaction::new(self.outsider.clone());
            for account in window {
                txn.put(&account.key, &value(0, self.setup.value_bytes), None)?;
            }
            txn.commit(false).await?;
        }
        Ok(())
    }

    /// Checks that each row has had exactly the updates that were acknowledged.
    async fn read_back(&self) -> Result<()> {
        let accounts: Vec<_> = self.accounts.values().collect();
        for window in accounts.chunks(WINDOW) {
            try_join_all(window.iter().map(|account| Self::get(&self.outsider, account))).await?;
        }
        Ok(())
    }

    /// Takes the figures since it was last called, but for the keys moved, which count from the start.
    fn take_outcome(&self) -> Outcome {
        let clients = || self.servers.iter().map(|server| &server.resident.client);
        Outcome {
            latencies: self.latencies.take(),
            single_shard_commits: clients().map(|client| client.single_shard_commits.take()).sum(),
            multi_shard_commits: clients().map(|client| client.multi_shard_commits.take()).sum(),
            keys_moved: self.world.keys_moved(),
            busiest_cpu: self.world.network.take_busiest_cpu(),
            messages: self.world.network.sent.take(),
        }
    }

    async fn measure(&self) -> Result<Outcome> {
        let handle = &self.world.handle;
        while (self.latencies.borrow().len() as u64) < self.setup.warm_up {
            handle.sleep(Duration::from_millis(10)).await;
        }
        let before = self.take_outcome();
        handle.sleep(self.setup.duration).await;
        self.is_over.set(true);
        let outcome = self.take_outcome();
        Ok(Outcome { keys_moved: outcome.keys_moved - before.keys_moved, ..outcome })
    }
}

fn start_servers(world: &World) -> Vec<Server> {
    let mut primaries: Vec<_> = world.hosts.iter().filter(|host| host.is_primary()).collect();
    primaries.sort_by_key(|host| host.shard());
    let nodes = primaries.into_iter().filter_map(|host| Some((host.address, host.node()?)));
    nodes
        .map(|(address, node)| Server { address, resident: Resident::new(node, Behaviour::default()) })
        .collect()
}

/// Runs an application. A value that reads back wrong or stale is an error.
pub fn run(setup: &Setup, seed: u64, application: Box<dyn Application>) -> Result<Outcome> {
    let runtime = Runtime::simulated();
    let handle = runtime.handle();
    runtime.block_on(async {
        let protocols =
            Protocols { ownership: setup.ownership, hash_tags: setup.is_placed, ..Protocols::default() };
        let map = Map::new(1, setup.shards, setup.replicas)?.with_protocols(protocols)?;
        let rows = application.rows();
        let shard_bytes = (rows.len() * (setup.value_bytes + 300) * 3 / setup.shards) as u64;
        let world = World::for_measuring(&handle, &map, shard_bytes, setup.costs, seed).await?;
        world.start_and_settle().await?;
        let outsider = world.start_client(0, &Behaviour::default(), Duration::ZERO);
        let servers = start_servers(&world);
        let run = Rc::new(Run {
            setup: *setup,
            accounts: open_accounts(&servers[0].resident.node.router, setup, rows),
            servers,
            outsider,
            world,
            application: application.into(),
            latencies: RefCell::default(),
            is_over: Cell::new(false),
        });
        run.load().await?;

        let mut seeds = Pcg64Mcg::seed_from_u64(seed);
        let start = |number| {
            handle.spawn(run.clone().user(number % setup.shards, Pcg64Mcg::seed_from_u64(seeds.next_u64())))
        };
        let users = try_join_all((0..setup.shards * setup.depth).map(start));
        let (outcome, _) = try_join(run.measure(), users).await?;
        run.read_back().await?;
        Ok(outcome)
    })
}
