//! The cluster on real machines: making it, looking at it, joining it and connecting to it.

use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;

use futures_util::future::join_all;
use semel_ftl::Ftl;
use semel_nvme_emu::image::Image;
use semel_nvme_emu::runtime::{Handle, Runtime};
use serde::Serialize;

use super::Cluster;
use super::client::{Behaviour, Client, Policy};
use super::etcd::Etcd;
use super::map::{Addresses, Directory, Map, NodeId};
use super::node::Node;
use super::protocol::{Failure, Request, Response, Service};
use super::replica::Disk;
use super::router::{self, Router};
use super::tcp::{self, Greeting, Tcp};
use super::timing::LEASE;
use super::validators::ValidatorHost;
use crate::net::Listener;
use crate::server::Stop;
use crate::store::{Pending, Store};
use crate::{Error, Options, Result};

/// Who holds what. Addresses are those at which the nodes serve Redis clients.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Whether every shard is serving with all its replicas caught up.
    pub ready: bool,
    /// The replicas that each shard should have.
    pub replicas: usize,
    /// The shards.
    pub shards: Vec<ShardStatus>,
    /// Nodes that hold no shard, or are catching up. One that is down may be among them.
    pub spares: Vec<SocketAddr>,
    /// The validators' own addresses.
    pub validators: Vec<SocketAddr>,
}

/// Who holds one shard.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ShardStatus {
    /// Its number.
    pub id: u16,
    /// How many primaries it has had.
    pub epoch: u64,
    /// Whether it is serving with all its replicas caught up.
    pub ready: bool,
    /// Its primary, once it has had one.
    pub primary: Option<SocketAddr>,
    /// Its other members.
    pub backups: Vec<SocketAddr>,
}

struct ImageDisk {
    handle: Handle,
    image: Image,
    options: Options,
}

impl Disk for ImageDisk {
    fn mount(&self, read_only: bool) -> Pending<'_, Ftl> {
        Box::pin(async move {
            Ok(self.options.clone().read_only(read_only).mount(&self.handle, &self.image).await?)
        })
    }

    fn wipe(&self) -> Pending<'_, ()> {
        Box::pin(async { Ok(semel_ftl::wipe(&self.handle, self.image.device.clone()).await?) })
    }
}

impl Cluster {
    async fn reach(&self, handle: &Handle) -> Result<(Rc<Router>, Rc<Tcp>, Greeting)> {
        let etcd = Rc::new(Etcd::new(&self.etcd)?);
        let map = router::load(&*etcd).await?;
        let greeting = Greeting::new(map.cluster, self.password.as_deref());
        let tcp = Rc::new(Tcp::new(handle, greeting.clone()));
        Ok((Router::new(handle, tcp.clone(), etcd, map, rand::random(), None), tcp, greeting))
    }

    fn client(&self, router: Rc<Router>) -> Rc<Client> {
        let cache = (self.cache_bytes > 0).then_some((Policy::IdealLease, self.cache_bytes as usize));
        Client::new(router, Behaviour { cache, ..Behaviour::default() }, None)
    }

    /// Writes a new cluster's shape to etcd. `replicas` is odd. Doing it again with the same shape is harmless.
    pub fn init(&self, shards: usize, replicas: usize) -> Result<()> {
        let (map, etcd) = (Map::new(rand::random::<u64>() >> 11, shards, replicas)?, Etcd::new(&self.etcd)?);
        Runtime::real()?.block_on(async {
            if etcd.load().await?.is_none() && etcd.swap(&map).await?.is_some() {
                return Ok(());
            }
            match router::load(&etcd).await? {
                old if (old.shards.len(), old.replicas) == (shards, replicas) => Ok(()),
                old => Err(Error::invalid(format!(
                    "etcd already holds a cluster, of {} shards with {} replicas each",
                    old.shards.len(),
                    old.replicas
                ))),
            }
        })
    }

    /// Reads the map, and asks each primary how its shard is. One that refuses the password is judged by the
    /// map alone.
    pub fn status(&self) -> Result<ClusterStatus> {
        let runtime = Runtime::real()?;
        runtime.block_on(async {
            let (router, ..) = self.reach(&runtime.handle()).await?;
            let map = router.map();
            let listen = |node: NodeId| map.nodes.get(&node).map(|addresses| addresses.listen);
            let look = async |id| {
                let shard = map.shard(id);
                let probe =
                    async { Some(router.call(map.peer(shard.primary?)?, Request::Probe, LEASE).await) };
                let is_healthy = match probe.await {
                    Some(Ok(Response::Health(health))) => {
                        Some(health.node) == shard.primary && health.healthy >= shard.members.len()
                    }
                    other => matches!(other, Some(Err(Failure::Rejected(_)))),
                };
                let backups = shard
                    .members
                    .iter()
                    .filter(|&&member| Some(member) != shard.primary)
                    .filter_map(|&member| listen(member))
                    .collect();
                ShardStatus {
                    id: id.0,
                    epoch: shard.epoch.0,
                    ready: is_healthy && shard.members.len() >= map.replicas,
                    primary: shard.primary.and_then(listen),
                    backups,
                }
            };
            let (shards, validators) = (
                join_all(map.shard_ids().map(look)).await,
                map.validators.list.iter().map(|validator| validator.1).collect(),
            );
            let spares = map.spares().map(|(_, addresses)| addresses.listen).collect();
            Ok(ClusterStatus {
                ready: shards.iter().all(|shard| shard.ready),
                replicas: map.replicas,
                shards,
                spares,
                validators,
            })
        })
    }

    /// Connects as a client, and starts the validator that it hosts, if any. Also gives that one's address.
    pub(crate) async fn connect(&self, handle: &Handle) -> Result<(Rc<dyn Store>, Option<SocketAddr>)> {
        let listener = self
            .validator
            .map(|address| Listener::bind_peer(handle, address, self.password.is_some() || self.insecure))
            .transpose()?;
        let (router, _, greeting) = self.reach(handle).await?;
        let map = router.map();
        let probes = map
            .shards
            .iter()
            .filter_map(|shard| map.peer(shard.primary?))
            .map(|peer| router.call(peer, Request::Probe, LEASE));
        if let Some(Err(Failure::Rejected(why))) =
            join_all(probes).await.into_iter().find(|probe| matches!(probe, Err(Failure::Rejected(_))))
        {
            return Err(Error::Io(why));
        }
        let (client, address) =
            (self.client(router.clone()), listener.as_ref().map(|listener| listener.address));
        if let Some(listener) = listener {
            let host = ValidatorHost::new(router, listener.address);
            handle.spawn(tcp::serve(handle.clone(), listener, greeting, host.clone())).detach();
            host.set_listed(true).await?;
            handle.spawn(host.clone().run()).detach();
            client.validator.replace(Some(host));
        }
        Ok((client, address))
    }

    /// Serves as a validator at `address`, on the calling thread, until `stop` is triggered. Calls `ready` once
    /// it is listed.
    pub fn run_validator(
        self,
        address: SocketAddr,
        stop: &Stop,
        ready: impl FnOnce(SocketAddr),
    ) -> Result<()> {
        let runtime = Runtime::real()?;
        runtime.block_on(async {
            let (client, bound) = self.host_validator(address).connect(&runtime.handle()).await?;
            ready(bound.unwrap_or(address));
            stop.triggered().await;
            client.close().await
        })
    }
}

/// Joins as a node. The store is the whole cluster, as this node's Redis clients see it.
pub(crate) async fn join(
    handle: &Handle,
    cluster: &Cluster,
    (listen, peers): (SocketAddr, Listener),
    path: &Path,
    options: &Options,
) -> Result<(Rc<dyn Store>, Image)> {
    let (router, tcp, greeting) = cluster.reach(handle).await?;
    let (image, addresses) =
        (options.open_image(handle, path).await?, Addresses { peer: peers.address, listen });
    let disk = Rc::new(ImageDisk { handle: handle.clone(), image: image.clone(), options: options.clone() });
    let node = Node::start(router.clone(), disk, addresses, options.retain)
        .await
        .map_err(|error| Error::Io(format!("{} cannot join: {error}", path.display())))?;
    let service: Rc<dyn Service> = node.clone();
    tcp.local.replace(Some((addresses.peer, Rc::downgrade(&service))));
    handle.spawn(tcp::serve(handle.clone(), peers, greeting, service)).detach();
    let client = cluster.client(router);
    client.node.replace(Some(node));
    Ok((client, image))
}
