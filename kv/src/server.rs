//! The store behind the Redis protocol. Each of its threads runs sockets, transactions and a share of the device.
//!
//! ```no_run
//! use semel_kv::Options;
//! use semel_kv::server::{Server, Stop};
//!
//! let server = Server::new("ssd.img", Options::new().create(true));
//! server.run(&Stop::new(), |address| println!("ready on {address}"))?;
//! # Ok::<_, semel_kv::Error>(())
//! ```

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use semel_backing::{Backing, Link};
use semel_cluster::Cluster;
use semel_ftl::FtlKind;
use semel_net::Listener;
pub use semel_net::Stop;
use semel_net::tls::Tls;
use semel_nvme_emu::image::DeviceKind;
use semel_runtime::{Handle, Instant, Runtime};
use semel_store::{Error, ImageSettings, Result, Store};

use crate::{Options, nodes};

/// What a client that speaks in the clear to a TLS port is told.
const REDIS_REFUSAL: &[u8] = b"-ERR this port speaks only TLS; connect with --tls, or to a rediss:// URL\r\n";
const HTTP_REFUSAL: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nthis port speaks only HTTPS\n";

/// The cluster that a server joins, and where the other nodes reach it.
#[derive(Clone)]
struct Membership {
    cluster: Cluster,
    peer: SocketAddr,
}

#[cfg(feature = "postgres")]
async fn link(config: &Path) -> Result<Link> {
    let config = semel_backing::Config::read(config)?;
    let database = semel_postgres::Postgres::new(&config.login).map_err(semel_backing::SetupError::from)?;
    Ok(Link::new(config, Rc::new(database)).await?)
}

#[cfg(not(feature = "postgres"))]
async fn link(_config: &Path) -> Result<Link> {
    Err(Error::invalid("a backing database needs the cargo feature `postgres` of semel-kv"))
}

async fn attach(store: &Rc<dyn Store>, link: Option<Link>) -> Result<Option<Rc<Backing>>> {
    match link {
        Some(link) => Backing::open(store.clone(), link).await.map(Some),
        None => semel_backing::check_drained(&**store).await.map(|()| None),
    }
}

/// A server that has yet to run.
#[derive(Clone)]
pub struct Server {
    image: PathBuf,
    options: Options,
    listen: SocketAddr,
    metrics: Option<SocketAddr>,
    metrics_auth: bool,
    metrics_tls: bool,
    password: Option<String>,
    tls: Option<Tls>,
    cluster: Option<Membership>,
    insecure: bool,
    transaction_timeout: Duration,
    max_clients: usize,
    scrub_interval: Duration,
    backing: Option<PathBuf>,
}

impl Server {
    /// A server for `image` on 127.0.0.1:6379.
    pub fn new(image: impl Into<PathBuf>, options: Options) -> Self {
        Self {
            image: image.into(),
            options,
            listen: ([127, 0, 0, 1], 6379).into(),
            metrics: None,
            metrics_auth: false,
            metrics_tls: false,
            password: None,
            tls: None,
            cluster: None,
            insecure: false,
            transaction_timeout: Duration::from_secs(30),
            max_clients: 10_000,
            scrub_interval: Duration::from_secs(7 * 86_400),
            backing: None,
        }
    }

    /// Where to listen. Port 0 takes any free one.
    #[must_use]
    pub fn listen(self, listen: SocketAddr) -> Self {
        Self { listen, ..self }
    }

    /// Where to serve Prometheus metrics over HTTP.
    #[must_use]
    pub fn metrics(self, address: SocketAddr) -> Self {
        Self { metrics: Some(address), ..self }
    }

    /// Whether a scrape of the metrics must give the password, as any user's or as a bearer token. Default false.
    #[must_use]
    pub fn metrics_auth(self, metrics_auth: bool) -> Self {
        Self { metrics_auth, ..self }
    }

    /// Whether the metrics are served over HTTPS, with what [`Server::tls`] was given. Default false.
    #[must_use]
    pub fn metrics_tls(self, metrics_tls: bool) -> Self {
        Self { metrics_tls, ..self }
    }

    /// Speaks only TLS, to clients and to peers. `tls` must have a certificate. Keep a clone for [`Tls::reload`].
    #[must_use]
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// The password that clients must give.
    #[must_use]
    pub fn password(self, password: impl Into<String>) -> Self {
        Self { password: Some(password.into()), ..self }
    }

    /// Whether to listen beyond loopback even without a password or a CA for clients. Default false.
    #[must_use]
    pub fn insecure(self, insecure: bool) -> Self {
        Self { insecure, ..self }
    }

    /// How long an open `SEMEL.BEGIN` may be idle. Default 30 s.
    #[must_use]
    pub fn transaction_timeout(self, transaction_timeout: Duration) -> Self {
        Self { transaction_timeout, ..self }
    }

    /// How many connections to serve at once. Default 10,000.
    #[must_use]
    pub fn max_clients(self, max_clients: usize) -> Self {
        Self { max_clients, ..self }
    }

    /// Over how long each pass of the scrubber is spread, which reads the whole image. Zero turns it off. Default 7 days.
    #[must_use]
    pub fn scrub_interval(self, scrub_interval: Duration) -> Self {
        Self { scrub_interval, ..self }
    }

    /// Joins a cluster, as a replica or a spare. The other nodes reach this one at `peer`, with the same password
    /// and TLS.
    #[must_use]
    pub fn cluster(self, cluster: Cluster, peer: SocketAddr) -> Self {
        Self { cluster: Some(Membership { cluster, peer }), ..self }
    }

    /// Stands in front of the PostgreSQL database that this TOML file describes. Without the cargo feature `postgres`,
    /// [`Server::run`] then fails.
    #[must_use]
    pub fn backing(self, config: impl Into<PathBuf>) -> Self {
        Self { backing: Some(config.into()), ..self }
    }

    /// Serves on the calling thread until `stop` is triggered or a client sends `SHUTDOWN`. Calls `ready`
    /// with its address once it answers.
    ///
    /// An image with several partitions gets more threads. In a cluster each partition is a node of its own, and they take
    /// the ports that follow those of the first.
    pub fn run(self, stop: &Stop, ready: impl FnOnce(SocketAddr)) -> Result<()> {
        let runtime = Runtime::real()?;
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
            // With a low limit fewer clients fit, and `accept` says so.
            let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
        }
        match runtime.block_on(self.nodes(&runtime.handle()))? {
            Some(nodes) => nodes::run(&runtime, nodes, self.options.settings.threads, stop, ready),
            None => runtime.block_on(self.serve(runtime.handle(), stop.clone(), ready)),
        }
    }

    /// A server for each partition, if this one joins a cluster with an image that has several.
    async fn nodes(&self, handle: &Handle) -> Result<Option<Vec<nodes::Node>>> {
        let Some(membership) = &self.cluster else { return Ok(None) };
        let settings = &self.options.settings;
        let is_there = std::fs::metadata(&self.image).is_ok_and(|found| !found.is_file() || found.len() > 0);
        if !is_there && settings.partitions == 1 {
            return Ok(None);
        }
        let image = settings.open_image(handle, &self.image).await?;
        let format = ImageSettings::format_of(&self.image, &image).await?;
        if format.partitions == 1 {
            return Ok(None);
        }
        // Replicas on one drive fail together.
        let zone = format!("image-{:016x}", format.id.unwrap_or_default());
        let mut all = Vec::<nodes::Node>::new();
        for (step, settings) in (0..).zip(settings.divide(&self.image, &image, format.partitions)?) {
            let mut node = self.clone();
            node.options.settings = settings;
            node.listen = nodes::later_port(self.listen, step)?;
            node.metrics = self.metrics.map(|address| nodes::later_port(address, step)).transpose()?;
            node.cluster = Some(Membership {
                cluster: semel_cluster::with_default_zone(membership.cluster.clone(), &zone),
                peer: nodes::later_port(membership.peer, step)?,
            });
            all.push(Box::new(|handle, stop, ready| Box::pin(node.serve(handle, stop, ready))));
        }
        Ok(Some(all))
    }

    fn listen_for_clients(&self, handle: &Handle) -> Result<Listener> {
        let is_protected =
            self.password.is_some() || self.tls.as_ref().is_some_and(Tls::requires_client_certificates);
        let listener = Listener::bind_guarded(handle, self.listen, is_protected || self.insecure)?;
        match &self.tls {
            Some(tls) => listener.with_tls(tls, REDIS_REFUSAL),
            None => Ok(listener),
        }
    }

    fn listen_for_scrapes(&self, handle: &Handle, address: SocketAddr) -> Result<Listener> {
        if self.metrics_auth && self.password.is_none() {
            return Err(Error::invalid("the metrics cannot require the password, since the server has none"));
        }
        let listener = Listener::bind(handle, address)?;
        if !self.metrics_tls {
            return Ok(listener);
        }
        let no_tls = || Error::invalid("the metrics cannot use TLS, since the server has no certificate");
        listener.with_tls(self.tls.as_ref().ok_or_else(no_tls)?, HTTP_REFUSAL)
    }

    /// Opens the image as a store of its own, or as a node of the cluster.
    async fn open(
        &self,
        handle: &Handle,
        listen: SocketAddr,
    ) -> Result<(Rc<dyn Store>, FtlKind, DeviceKind)> {
        let settings = &self.options.settings;
        let Some(Membership { mut cluster, peer }) = self.cluster.clone() else {
            let image = settings.open_image(handle, &self.image).await?;
            let format = ImageSettings::format_of(&self.image, &image).await?;
            let store = settings.standalone(handle, &self.image, &image).await?;
            return Ok((store, format.kind, image.kind));
        };
        if let Some(password) = &self.password {
            cluster = cluster.password(password);
        }
        if let Some(tls) = &self.tls {
            cluster = cluster.tls(tls.clone());
        }
        cluster = cluster.insecure(self.insecure);
        let peers = semel_cluster::listen_for_peers(handle, &cluster, peer)?;
        let (store, image) =
            semel_cluster::join(handle, &cluster, listen, peers, &self.image, settings).await?;
        Ok((store, ImageSettings::format_of(&self.image, &image).await?.kind, image.kind))
    }

    async fn serve(self, handle: Handle, stop: Stop, ready: impl FnOnce(SocketAddr)) -> Result<()> {
        let listener = self.listen_for_clients(&handle)?;
        let metrics = self.metrics.map(|address| self.listen_for_scrapes(&handle, address)).transpose()?;
        if let Some(membership) = &self.cluster {
            semel_cluster::check_options(&membership.cluster, self.backing.is_some()).await?;
        }
        let link = match &self.backing {
            Some(path) => Some(link(path).await?),
            None => None,
        };
        let (store, ftl, device) = self.open(&handle, listener.address).await?;
        let backing = match attach(&store, link).await {
            Ok(backing) => backing,
            Err(error) => return store.close().await.and(Err(error)),
        };
        let store = backing.as_ref().map_or(store, Backing::store);
        let division = store.partitions().map_or(String::new(), |partitions| {
            format!(", {} partitions on {} threads", partitions.count(), partitions.threads())
        });
        let stats = store.stats();
        tracing::info!(
            "mounted {:?}: {ftl} on {device}{division}, about {} keys, in {:.0?}",
            self.image,
            stats.keys,
            handle.now() - Instant::default()
        );
        let config = semel_redis::Config {
            password: self.password,
            metrics_auth: self.metrics_auth,
            transaction_timeout: self.transaction_timeout,
            max_clients: self.max_clients,
            scrub_interval: self.scrub_interval,
            image: self.options.settings,
            ftl,
            device,
        };
        semel_redis::serve(store, backing, config, listener, metrics, stop, ready).await
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Server")
            .field("image", &self.image)
            .field("listen", &self.listen)
            .finish_non_exhaustive()
    }
}
