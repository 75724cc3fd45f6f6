//! The cluster on real machines: making it, looking at it, joining it and connecting to it.

use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use semel_ftl::Ftl;
use semel_net::tls::Tls;
use semel_net::{Listener, Stop};
use semel_nvme_emu::image::Image;
use semel_runtime::{Handle, Runtime};
use semel_store::{Error, ImageSettings, Pending, Result, Store};

use crate::client::{Behaviour, Client, Policy, Validation};
use crate::conditions::{Conditions, Delayed};
use crate::error::ClusterError;
use crate::etcd::{self, Etcd};
use crate::features::Features;
use crate::map::{Addresses, Directory, Map, MapError, Protocols, Reads, Replication};
use crate::node::Node;
use crate::protocol::{Failure, Network, Request, Service};
use crate::recovery::{self, Recovery};
use crate::replica::{self, Disk};
use crate::reshape::{self, Reshard, ReshardProgress};
use crate::router::Router;
use crate::status::{self, ClusterStatus};
use crate::tcp::{self, Greeting, Tcp};
use crate::timing::{DEADLINE, LEASE};
use crate::validators::ValidatorHost;

/// How many nodes a new one tries its certificate on.
const TRIAL_PEERS: usize = 8;

/// How to reach a cluster, and how to use it.
#[derive(Clone)]
pub struct Cluster {
    etcd: etcd::Settings,
    password: Option<String>,
    tls: Option<Tls>,
    cache_bytes: u64,
    hot_cache_bytes: u64,
    validator: Option<SocketAddr>,
    insecure: bool,
    zone: Option<String>,
    protocols: Protocols,
    conditions: Conditions,
}

/// The same cluster as an experiment uses it. It is no method, because those are all part of the stable interface.
pub fn with_conditions(cluster: Cluster, conditions: Conditions) -> Cluster {
    Cluster { conditions, ..cluster }
}

impl Cluster {
    /// The cluster whose map is in the etcd at `etcd`: one URL, or several parted by commas.
    pub fn new(etcd: impl Into<String>) -> Self {
        Self {
            etcd: etcd::Settings::new(etcd.into()),
            password: None,
            tls: None,
            cache_bytes: 0,
            hot_cache_bytes: 0,
            validator: None,
            insecure: false,
            zone: None,
            protocols: Protocols::default(),
            conditions: Conditions::default(),
        }
    }

    /// The password that the nodes were started with.
    #[must_use]
    pub fn password(self, password: impl Into<String>) -> Self {
        Self { password: Some(password.into()), ..self }
    }

    /// Speaks TLS to the nodes and validators. A validator that this client hosts speaks only TLS.
    #[must_use]
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// Keeps the map under the key `PREFIX/map`, so that several clusters can share an etcd. Default `semel`.
    #[must_use]
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.etcd.prefix = prefix.into();
        self
    }

    /// The certificates for etcd, whose URLs must then be `https`. By default such a URL is checked against the
    /// system's CAs, and no certificate is shown.
    #[must_use]
    pub fn etcd_tls(mut self, tls: Tls) -> Self {
        self.etcd.tls = Some(tls);
        self
    }

    /// Logs in to etcd as this user, who must be able to read and write the map's key.
    #[must_use]
    pub fn etcd_user(mut self, name: impl Into<String>, password: impl Into<String>) -> Self {
        self.etcd.user = Some(etcd::User { name: name.into(), password: password.into() });
        self
    }

    /// Keeps hot keys in up to this many bytes of the client's memory, across transactions. A Hermes cluster
    /// refuses it. Default 0.
    ///
    /// A transaction that reads from the cache is validated at its commit, and may see values that do not
    /// belong together before that fails.
    #[must_use]
    pub fn cache(self, cache_bytes: u64) -> Self {
        Self { cache_bytes, ..self }
    }

    /// Has a node that joins keep copies of the cluster's hottest keys in up to this many bytes, and answer plain reads
    /// of them with no message. Reads stay linearizable. A node of a Hermes cluster refuses it. Default 0.
    #[must_use]
    pub fn hot_cache(self, hot_cache_bytes: u64) -> Self {
        Self { hot_cache_bytes, ..self }
    }

    /// Has the client also serve as one of the cluster's validators, at an address that the others can reach.
    #[must_use]
    pub fn host_validator(self, address: SocketAddr) -> Self {
        Self { validator: Some(address), ..self }
    }

    /// Whether a validator may listen beyond loopback without a password or a CA for its clients. Default false.
    #[must_use]
    pub fn insecure(self, insecure: bool) -> Self {
        Self { insecure, ..self }
    }

    /// How the cluster that [`Cluster::init`] makes is replicated. Everyone else learns that from the map.
    #[must_use]
    pub fn replication(mut self, replication: Replication) -> Self {
        self.protocols.replication = replication;
        self
    }

    /// Which replicas answer reads in the cluster that [`Cluster::init`] makes.
    #[must_use]
    pub fn reads(mut self, reads: Reads) -> Self {
        self.protocols.reads = reads;
        self
    }

    /// Whether, in the cluster that [`Cluster::init`] makes, a key moves to the shard whose nodes keep using it. Default false.
    #[must_use]
    pub fn ownership(mut self, ownership: bool) -> Self {
        self.protocols.ownership = ownership;
        self
    }

    /// Whether, in the cluster that [`Cluster::init`] makes, keys that share a `{tag}` start on one shard, as in Redis
    /// Cluster. Default false.
    #[must_use]
    pub fn hash_tags(mut self, hash_tags: bool) -> Self {
        self.protocols.hash_tags = hash_tags;
        self
    }

    /// The zone of a node that joins: a rack or a site whose nodes may fail together. A shard's replicas are kept in
    /// different zones where there are nodes for that.
    #[must_use]
    pub fn zone(self, zone: impl Into<String>) -> Self {
        Self { zone: Some(zone.into()), ..self }
    }
}

impl std::fmt::Debug for Cluster {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cluster")
            .field("etcd", &etcd::url::redacted(&self.etcd.urls))
            .field("prefix", &self.etcd.prefix)
            .finish_non_exhaustive()
    }
}

/// A process's connections to a cluster.
struct Link {
    etcd: Rc<Etcd>,
    router: Rc<Router>,
    tcp: Rc<Tcp>,
    greeting: Greeting,
}

struct ImageDisk {
    handle: Handle,
    image: Image,
    settings: ImageSettings,
}

impl Disk for ImageDisk {
    fn mount(&self, read_only: bool) -> Pending<'_, Ftl> {
        Box::pin(async move {
            let mut settings = self.settings.clone();
            settings.mount.read_only = read_only;
            Ok(settings.mount(&self.handle, &self.image).await?)
        })
    }

    fn wipe(&self) -> Pending<'_, ()> {
        Box::pin(async { Ok(semel_ftl::wipe(&self.handle, self.image.device.clone()).await?) })
    }
}

impl Cluster {
    fn link(&self, handle: &Handle, etcd: Etcd, map: Map) -> Link {
        let etcd = Rc::new(etcd);
        let greeting = Greeting::new(map.cluster, self.password.as_deref());
        let tcp = Rc::new(Tcp::new(handle, greeting.clone(), self.tls.clone()));
        let one_way = self.conditions.one_way_delay;
        let mut network: Rc<dyn Network> = tcp.clone();
        if !one_way.is_zero() {
            network = Rc::new(Delayed { handle: handle.clone(), inner: network, one_way });
        }
        let router = Router::new(handle, network, etcd.clone(), map, rand::random(), None);
        Link { etcd, router, tcp, greeting }
    }

    async fn reach(&self, handle: &Handle) -> Result<Link> {
        let etcd = Etcd::new(&self.etcd)?;
        let map = etcd.load().await?.ok_or_else(|| etcd.at_key(MapError::Missing))?;
        Ok(self.link(handle, etcd, map))
    }

    fn features(&self) -> Features {
        Features {
            lease_cache: self.cache_bytes > 0,
            hot_cache: self.hot_cache_bytes > 0,
            validator: self.validator.is_some(),
            backing: false,
        }
    }

    fn client(&self, router: Rc<Router>) -> Rc<Client> {
        let cache = (self.cache_bytes > 0).then_some((Policy::IdealLease, self.cache_bytes as usize));
        let mut behaviour = Behaviour { cache, ..Behaviour::default() };
        if self.conditions.validates_remotely {
            behaviour.validation = Validation::Remote;
            behaviour.abort_if_early = true;
        }
        let client = Client::new(router, behaviour, None);
        client.group_writes();
        client
    }

    /// Writes a new cluster's shape to etcd. `replicas` is odd. Doing it again with the same shape is harmless.
    pub fn init(&self, shards: usize, replicas: usize) -> Result<()> {
        let map = Map::new(rand::random::<u64>() >> 11, shards, replicas)?.with_protocols(self.protocols)?;
        let etcd = Etcd::new(&self.etcd)?;
        Runtime::real()?.block_on(async {
            if etcd.load().await?.is_none() && etcd.swap(&map).await?.is_some() {
                return Ok(());
            }
            let old = etcd.load().await?.ok_or_else(|| etcd.at_key(MapError::Missing))?;
            if old.protocols != self.protocols {
                return Err(MapError::OtherProtocols(old.protocols).into());
            }
            if old.shard_count() == shards && old.replicas == replicas {
                return Ok(());
            }
            Err(MapError::OtherShape { shards: old.shard_count(), replicas: old.replicas }.into())
        })
    }

    /// Reads the map, and asks each primary how its shard is. One that refuses the password is judged by the
    /// map alone. One that cannot be asked because of TLS is a problem.
    pub fn status(&self) -> Result<ClusterStatus> {
        let runtime = Runtime::real()?;
        runtime.block_on(async {
            let link = self.reach(&runtime.handle()).await?;
            let alarms = link.etcd.alarms().await?;
            let mut status = status::survey(&link.router, alarms).await;
            status.problems.extend(link.tcp.tls_faults());
            status.ready &= status.problems.is_empty();
            Ok(status)
        })
    }

    /// Rebuilds the map from the running nodes, after etcd has lost it or gone back to an older one. `node_map` is
    /// one node's reply to `SEMEL.MAP`; the others are found from that. It does no harm to a healthy cluster.
    pub fn recover(&self, node_map: &[u8]) -> Result<Recovery> {
        let etcd = Etcd::new(&self.etcd)?;
        let map = Map::decode(node_map, 0).map_err(|_| ClusterError::UnreadableMap)?;
        let runtime = Runtime::real()?;
        runtime.block_on(async {
            let link = self.link(&runtime.handle(), etcd, map);
            recovery::recover(&link.router, &*link.etcd).await
        })
    }

    /// Changes the number of shards while the cluster serves, and returns when that is done. `report` is told how far
    /// it has come. The nodes do the work: it goes on if this process ends, and calling this again waits for it.
    pub fn reshard(&self, reshard: Reshard, report: impl FnMut(&ReshardProgress)) -> Result<()> {
        let runtime = Runtime::real()?;
        runtime.block_on(async {
            let link = self.reach(&runtime.handle()).await?;
            check_access(&link.router).await?;
            reshape::reshard(&link.router, reshard, report).await
        })
    }

    /// Removes the node that serves Redis clients at `listen`. If it holds a replica, a spare takes its place first.
    /// The nodes do the work: it goes on if this process ends, and calling this again waits for it.
    pub fn remove(&self, listen: SocketAddr) -> Result<()> {
        let runtime = Runtime::real()?;
        runtime.block_on(async {
            let link = self.reach(&runtime.handle()).await?;
            check_access(&link.router).await?;
            reshape::remove(&link.router, listen).await
        })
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
            let connected = connect(&runtime.handle(), &self.host_validator(address)).await?;
            ready(connected.validator.unwrap_or(address));
            stop.triggered().await;
            connected.store.close().await
        })
    }
}

/// A client of a cluster.
pub struct Connected {
    /// The whole cluster.
    pub store: Rc<dyn Store>,
    /// The address of the validator that it hosts.
    pub validator: Option<SocketAddr>,
}

/// Fails if a primary turns this process away, as for a wrong password.
async fn check_access(router: &Router) -> Result<()> {
    let map = router.map();
    let primaries = map.shards.iter().filter_map(|shard| shard.primary);
    for answer in join_all(primaries.map(|primary| router.call_node(primary, Request::Probe, LEASE))).await {
        if let Err(Failure::Rejected(why)) = answer {
            return Err(Error::Io(why));
        }
    }
    Ok(())
}

/// Listens as a node or a validator.
pub fn listen_for_peers(handle: &Handle, cluster: &Cluster, address: SocketAddr) -> Result<Listener> {
    let tls = cluster.tls.as_ref();
    let is_protected = cluster.password.is_some() || tls.is_some_and(Tls::requires_client_certificates);
    tcp::secure(Listener::bind_peer(handle, address, is_protected || cluster.insecure)?, tls)
}

/// Fails if a node that is new at `own` cannot agree on TLS with any other, before it is listed where it is of no use.
/// One that is listed may start in any case, since the fault may be the others'.
async fn check_tls_of_newcomer(handle: &Handle, cluster: &Cluster, map: &Map, own: SocketAddr) -> Result<()> {
    let peers = map.nodes.values().map(|addresses| addresses.peer);
    if peers.clone().any(|peer| peer == own) {
        return Ok(());
    }
    let tcp = Tcp::new(handle, Greeting::new(map.cluster, cluster.password.as_deref()), cluster.tls.clone());
    let probes: FuturesUnordered<_> =
        peers.take(TRIAL_PEERS).map(|peer| tcp.call(peer, Request::Probe)).collect();
    let is_answered = handle.timeout(DEADLINE / 2, probes.any(async |answer| answer.is_ok())).await;
    match tcp.tls_faults().pop() {
        Some(fault) if is_answered != Some(true) => Err(Error::Io(fault)),
        _ => Ok(()),
    }
}

/// Connects as a client, and starts the validator that it hosts, if any.
pub async fn connect(handle: &Handle, cluster: &Cluster) -> Result<Connected> {
    let listener = cluster.validator.map(|address| listen_for_peers(handle, cluster, address)).transpose()?;
    let Link { router, greeting, .. } = cluster.reach(handle).await?;
    cluster.features().check(router.protocols)?;
    check_access(&router).await?;
    let client = cluster.client(router.clone());
    let Some(listener) = listener else {
        return Ok(Connected { store: client.into_store(), validator: None });
    };
    let address = listener.address;
    let host = ValidatorHost::new(router, address);
    handle.spawn(tcp::serve(handle.clone(), listener, greeting, host.clone())).detach();
    host.set_listed(true).await?;
    handle.spawn(host.clone().run()).detach();
    client.validator.replace(Some(host));
    Ok(Connected { store: client.into_store(), validator: Some(address) })
}

/// Refuses a node whose options do not go with the cluster's protocols, before it has touched its image or a database.
pub async fn check_options(cluster: &Cluster, has_backing: bool) -> Result<()> {
    let Some(map) = Etcd::new(&cluster.etcd)?.load().await? else { return Ok(()) };
    let features = Features { backing: has_backing, ..cluster.features() };
    Ok(features.check(map.protocols)?)
}

/// Joins as a node. The store is the whole cluster, as this node's Redis clients see it.
pub async fn join(
    handle: &Handle,
    cluster: &Cluster,
    listen: SocketAddr,
    peers: Listener,
    path: &Path,
    settings: &ImageSettings,
) -> Result<(Rc<dyn Store>, Image)> {
    let etcd = Etcd::new(&cluster.etcd)?;
    let stored = etcd.load().await?;
    if stored.is_none() && !path.exists() {
        return Err(etcd.at_key(MapError::Missing));
    }
    if let Some(map) = &stored {
        check_tls_of_newcomer(handle, cluster, map, peers.address).await?;
    }
    let image = settings.open_image(handle, path).await?;
    let disk =
        Rc::new(ImageDisk { handle: handle.clone(), image: image.clone(), settings: settings.clone() });
    let map = match stored {
        Some(map) => map,
        // The node starts with the map that it saved, so that `semel cluster recover` can ask it.
        None => replica::remembered_map(&disk.mount(true).await?)
            .await?
            .ok_or_else(|| etcd.at_key(MapError::Missing))?,
    };
    cluster.features().check(map.protocols)?;
    let Link { router, tcp, greeting, .. } = cluster.link(handle, etcd, map);
    tcp.log_tls_faults();
    let addresses = Addresses { peer: peers.address, listen };
    let node = Node::start(router.clone(), disk, addresses, cluster.zone.clone(), settings.retain)
        .await
        .map_err(|error| Error::Io(format!("{} cannot join: {error}", path.display())))?;
    let service: Rc<dyn Service> = node.clone();
    tcp.local.replace(Some(tcp::Loopback { address: addresses.peer, service: Rc::downgrade(&service) }));
    handle.spawn(tcp::serve(handle.clone(), peers, greeting, service)).detach();
    let client = cluster.client(router);
    client.node.replace(Some(node));
    if cluster.hot_cache_bytes > 0 {
        client.enable_hot_cache(cluster.hot_cache_bytes as usize);
    }
    Ok((client.into_store(), image))
}

/// Gives a node a zone, unless it has one.
pub fn with_default_zone(mut cluster: Cluster, zone: &str) -> Cluster {
    cluster.zone.get_or_insert_with(|| zone.to_owned());
    cluster
}
