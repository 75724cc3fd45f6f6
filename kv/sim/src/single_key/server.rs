//! A node as its clients see it.

use std::net::SocketAddr;
use std::rc::Rc;

use bytes::Bytes;
use semel_runtime::Handle;
use semel_store::value::{self, Value};
use semel_store::{Error, Result, Scope, Store, Transaction};

use super::craq;
use super::setup::{Protocol, Setup};
use crate::Behaviour;
use crate::residents::Resident;
use crate::world::World;

enum Backend {
    Cluster(Rc<dyn Store>),
    Craq(Rc<craq::Node>),
}

pub(super) struct Server {
    pub(super) address: SocketAddr,
    pub(super) process: Handle,
    backend: Backend,
}

impl Server {
    pub(super) async fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        let store = match &self.backend {
            Backend::Cluster(store) => store,
            Backend::Craq(node) => return node.get(key).await,
        };
        let found = store.read_latest(key).await?;
        store.durable(found.ticket).await?;
        found.value.map(|stored| value::decode(stored)?.into_string()).transpose()
    }

    pub(super) async fn put(&self, key: Bytes, value: Bytes) -> Result<()> {
        let store = match &self.backend {
            Backend::Cluster(store) => store,
            Backend::Craq(node) => return node.put(key, value).await,
        };
        let scope = Scope { keys: Some([key.clone()].into()), writes: true };
        let value = Value::String(value);
        let put = async |txn: &mut Transaction| txn.put(&key, &value, None);
        let (outcome, receipt) = semel_store::run(store, &scope, put).await;
        store.durable(receipt.ticket).await?;
        outcome
    }

    /// The gets that its hot cache has answered.
    pub(super) fn hot_hits(&self) -> u64 {
        let Backend::Cluster(store) = &self.backend else { return 0 };
        store.figures().into_iter().find(|(name, _)| *name == "hot_cache_hits").map_or(0, |(_, hits)| hits)
    }
}

async fn start_cluster(world: &World, setup: &Setup) -> Result<Vec<Server>> {
    world.start_and_settle().await?;
    let mut servers = Vec::new();
    for (host, node) in world.hosts.iter().zip(world.nodes()) {
        let process = node.router.handle.clone();
        let Resident { client, store, .. } = Resident::new(node, Behaviour::default());
        if setup.hot_cache_bytes > 0 {
            client.enable_hot_cache(setup.hot_cache_bytes);
        }
        let backend = Backend::Cluster(store);
        servers.push(Server { address: host.address, process, backend });
    }
    Ok(servers)
}

async fn start_chain(world: &World) -> Result<Vec<Server>> {
    let serve = |node: Rc<craq::Node>| Server {
        address: node.address,
        process: world.handle.clone(),
        backend: Backend::Craq(node),
    };
    Ok(craq::start(world).await?.into_iter().map(serve).collect())
}

/// Starts a server on each of the world's hosts, and returns them in that order.
pub(super) async fn start_servers(world: &World, setup: &Setup) -> Result<Vec<Server>> {
    let suits_craq = setup.shards == 1 && setup.hot_cache_bytes == 0 && setup.death.is_none();
    match setup.protocol {
        Protocol::Primary | Protocol::ReadsAny | Protocol::Hermes => start_cluster(world, setup).await,
        Protocol::Craq if suits_craq => start_chain(world).await,
        Protocol::Craq => Err(Error::invalid("CRAQ runs as one shard, with no hot cache and no failure")),
    }
}
