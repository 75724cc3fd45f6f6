//! A node: a spare, a replica that is catching up, a backup or a primary.
//!
//! | Module | Job |
//! |---|---|
//! | `backup` | Taking a primary's messages |
//! | `backup_reads` | Answering reads as a backup |
//! | `spare`, `backoff` | Being recruited and wiped |
//! | `election` | Taking over, and making way |
//! | `repair` | Repairing what a scrub finds |
//! | `upkeep` | Keeping its map, its listing and its clock right |

mod backoff;
mod backup;
mod backup_reads;
mod election;
mod repair;
mod spare;
mod upkeep;

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use semel_ftl::Stats;
use semel_replication::ShardId;
use semel_runtime::{Instant, Signal};
use semel_store::{Error, Result};

use crate::bus::Bus;
use crate::hermes::Hermes;
use crate::hot_cache::HotCache;
use crate::map::{Addresses, Listing, Map, NodeId, PROTOCOL_VERSION, Profile, Reads, Replication};
use crate::primary::Primary;
use crate::protocol::{Fetched, Health, Request, Response, Service};
use crate::read_lease::BackupReads;
use crate::replica::{self, Disk, Identity, Replica};
use crate::router::Router;
use crate::timing::{HEARTBEAT, SERVER_WAIT, SUSPICION};
use backoff::Enlistments;

const REMOVED: &str = "this node has been removed from the cluster; to add it again, start it on a new image";

/// One process with one image.
pub struct Node {
    /// Its view of the cluster.
    pub router: Rc<Router>,
    pub(crate) bus: Rc<Bus>,
    hot_cache: OnceCell<Rc<HotCache>>,
    disk: Rc<dyn Disk>,
    listing: Listing,
    retain: Duration,
    /// `None` while the image is being wiped.
    replica: RefCell<Option<Rc<Replica>>>,
    /// It runs on that replica, if the cluster uses Hermes.
    hermes: RefCell<Option<Rc<Hermes>>>,
    primary: RefCell<Option<Rc<Primary>>>,
    backup_reads: BackupReads,
    /// When a primary that can hear this node last spoke.
    heard_at: Cell<Instant>,
    /// The catch-up in progress.
    session: Cell<Option<u64>>,
    /// The catch-ups that it has begun without a wipe, since it was last a member or wiped.
    resumptions: Cell<u32>,
    enlistments: Cell<Enlistments>,
    /// Whether the primary has asked it to take over.
    is_successor: Cell<bool>,
    chosen: Signal,
    is_campaigning: Cell<bool>,
    /// Whether its device has hung, and has not finished a write since.
    is_hung: Cell<bool>,
    /// Whether it is stopping, and so stands in no election.
    pub is_leaving: Cell<bool>,
}

/// Lists a node in the map. A shard that has never had a primary has no data to catch up with, so a node that has
/// never had a shard becomes its member at once. False if nothing changes.
fn join(map: &mut Map, identity: &Identity, listing: &Listing) -> bool {
    if map.is_removed(identity.node) {
        return false;
    }
    let before = map.clone();
    map.register(identity.node, listing);
    let is_blank = identity.shard.is_none() && map.shard_of(identity.node).is_none();
    if is_blank && let Some(shard) = map.vacancy_for(identity.node) {
        map.shard_mut(shard).add_member(identity.node);
    }
    *map != before
}

impl Node {
    /// Mounts the image and joins the cluster. An image that cannot join is left as it was.
    pub async fn start(
        router: Rc<Router>,
        disk: Rc<dyn Disk>,
        addresses: Addresses,
        zone: Option<String>,
        retain: Duration,
    ) -> Result<Rc<Self>> {
        let handle = &router.handle;
        let listing = Listing { addresses, profile: Profile { protocol: PROTOCOL_VERSION, zone } };
        let inspected = disk.mount(true).await?;
        let identity = Identity::read(&inspected, router.map().cluster).await?;
        router.serve_node(replica::remembered_map(&inspected).await?);
        drop(inspected);
        if identity.is_some_and(|identity| router.map().is_removed(identity.node)) {
            return Err(Error::invalid(REMOVED));
        }
        let replica = match identity {
            Some(identity) => Replica::recover(handle, disk.mount(false).await?, identity).await?,
            None => {
                Replica::create(handle, &*disk, router.map().cluster, NodeId::new(router.random())).await?
            }
        };
        let identity = replica.identity();
        if let Some(shard) = identity.shard {
            // The epoch that it has promised may be later than any map that it has saved.
            let mut promised = router.map().shard(shard).clone();
            if promised.epoch < identity.epoch {
                promised.epoch = identity.epoch;
                promised.primary = None;
                router.learn(shard, promised);
            }
        }
        let joined = router.update(|map| join(map, &identity, &listing)).await;
        // If etcd's map cannot be used, the node must run all the same, to help rebuild it.
        if router.problem().is_none() {
            joined?;
        }
        let hermes = match router.protocols.replication {
            Replication::Hermes => Some(Hermes::recover(&router, replica.clone()).await?),
            Replication::Primary => None,
        };
        let node = Rc::new(Self {
            hermes: hermes.into(),
            heard_at: handle.now().into(),
            router: router.clone(),
            bus: Rc::default(),
            hot_cache: OnceCell::new(),
            disk,
            listing,
            retain,
            replica: Some(replica).into(),
            primary: RefCell::default(),
            backup_reads: BackupReads::default(),
            session: Cell::default(),
            resumptions: Cell::new(0),
            enlistments: Cell::default(),
            is_successor: Cell::new(false),
            chosen: Signal::default(),
            is_campaigning: Cell::new(false),
            is_hung: Cell::new(false),
            is_leaving: Cell::new(false),
        });
        handle.spawn(node.clone().watch_over_shard()).detach();
        handle.spawn(node.clone().keep_listed()).detach();
        handle.spawn(node.clone().keep_map()).detach();
        handle.spawn(node.clone().keep_time()).detach();
        if router.protocols.reads == Reads::Any {
            handle.spawn(node.clone().keep_read_lease()).detach();
        }
        Ok(node)
    }

    /// Its durable state, unless it is being wiped.
    pub fn replica(&self) -> Option<Rc<Replica>> {
        self.replica.borrow().clone()
    }

    pub(crate) fn hermes(&self) -> Option<Rc<Hermes>> {
        self.hermes.borrow().clone()
    }

    /// Ends its part in Hermes, before its image is wiped or closed.
    pub fn stop_hermes(&self) {
        if let Some(hermes) = self.hermes.take() {
            hermes.stop();
        }
    }

    /// Its name, unless it is being wiped.
    pub fn id(&self) -> Option<NodeId> {
        self.replica().map(|replica| replica.identity().node)
    }

    /// Its role as primary, if it has that.
    pub fn acting_primary(&self) -> Option<Rc<Primary>> {
        self.primary.borrow().clone().filter(|primary| !primary.is_deposed())
    }

    /// Whether it is the primary of `shard`.
    pub(crate) fn leads(&self, shard: ShardId) -> bool {
        self.primary.borrow().as_ref().is_some_and(|primary| primary.shard == shard)
    }

    /// The shard whose data it holds.
    pub fn shard(&self) -> Option<ShardId> {
        self.replica.borrow().as_ref()?.identity().shard
    }

    /// Its hot cache, which the first call starts.
    pub(crate) fn start_hot_cache(&self, bytes: usize) -> Rc<HotCache> {
        self.hot_cache
            .get_or_init(|| HotCache::start(&self.router, self.listing.addresses.peer, bytes))
            .clone()
    }

    /// Ends its role as primary.
    pub fn depose(&self) {
        if let Some(primary) = self.primary.take() {
            primary.depose();
        }
    }

    fn health(&self) -> Health {
        let primary = self.acting_primary();
        let is_recent = self.router.handle.now() - self.heard_at.get() < SUSPICION - 2 * HEARTBEAT;
        Health {
            node: self.id().unwrap_or_default(),
            has_primary: primary.is_some() || is_recent,
            healthy: primary.map_or(0, |primary| primary.healthy_members()),
        }
    }

    /// The map as this node knows it, with itself in it.
    pub fn map_json(&self) -> Bytes {
        let mut map = Map::clone(&self.router.map());
        if let Some(id) = self.id().filter(|&id| !map.is_removed(id)) {
            map.nodes.insert(id, self.listing.addresses);
            map.profiles.insert(id, self.listing.profile.clone());
        }
        map.encode()
    }

    async fn check_map(&self) -> Result<Response> {
        self.router.handle.timeout(SERVER_WAIT, self.router.refresh()).await;
        match self.router.problem() {
            Some(problem) => Err(problem.into()),
            None => Ok(Response::Done),
        }
    }

    /// Hands over the primary's role if it has it, and closes the image.
    pub(crate) async fn leave(&self) -> Result<()> {
        self.is_leaving.set(true);
        if let Some(primary) = self.acting_primary() {
            primary.hand_over().await;
        }
        self.depose();
        self.stop_hermes();
        match self.replica() {
            Some(replica) => replica.ftl.close().await.map_err(Error::from),
            None => Ok(()),
        }
    }

    /// The use of its image.
    pub fn stats(&self) -> Stats {
        self.replica().map(|replica| replica.ftl.stats()).unwrap_or_default()
    }

    pub(crate) fn figures(&self) -> Vec<(&'static str, u64)> {
        let Some(replica) = self.replica() else { return Vec::new() };
        let identity = replica.identity();
        let primary = self.acting_primary();
        let mut figures = vec![
            ("is_primary", primary.is_some().into()),
            ("epoch", identity.epoch.0),
            ("txn_prepared", replica.table().prepared().count() as u64),
            ("clock_skew_us", primary.as_ref().map_or(0, |primary| primary.skew_ns() / 1000)),
            ("reads_served", primary.map_or(0, |primary| primary.reads.get())),
            ("clock_corrected", self.router.clock.is_corrected().into()),
            ("map_outdated", self.router.problem().is_some().into()),
            ("records_repaired", replica.repaired.get()),
            ("keys_moved", replica.keys_moved.get()),
            ("catch_up_bytes", replica.copied_bytes.get()),
            ("protocol_version", self.router.protocol().into()),
        ];
        if let Some(hermes) = self.hermes() {
            figures
                .extend([("is_leased", hermes.is_leased().into()), ("write_replays", hermes.replays.get())]);
        }
        if self.router.protocols.reads == Reads::Any {
            figures.push(("is_leased", self.has_read_lease().into()));
        }
        if self.router.protocols.ownership {
            let titles = replica.titles();
            figures.extend([("keys_hosted", titles.guests() as u64), ("keys_away", titles.away() as u64)]);
        }
        figures.extend(self.router.map().shard_of(identity.node).map(|shard| ("shard", shard.0.into())));
        figures
    }
}

impl Service for Node {
    fn handle(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Response> {
        Box::pin(async move {
            let outcome = match request {
                Request::Primary(shard, message) => match self.acting_primary() {
                    Some(primary) if primary.shard == shard => primary.serve(message).await,
                    _ => Ok(Response::Elsewhere),
                },
                Request::Replica { to, shard, epoch, message } => {
                    Box::pin(self.follow(to, shard, epoch, message)).await
                }
                // An election would only wait for it in vain.
                Request::Probe if self.is_hung.get() => Ok(Response::Busy),
                Request::Probe => Ok(Response::Health(self.health())),
                Request::Clock => Ok(Response::Time(self.router.clock.uncorrected())),
                Request::Map => {
                    Ok(Response::Map { node: self.id().unwrap_or_default(), json: self.map_json() })
                }
                Request::CheckMap => Box::pin(self.check_map()).await,
                Request::SaveMap => Box::pin(self.save_latest_map()).await,
                Request::Notices(notices) => {
                    self.bus.receive(notices);
                    Ok(Response::Done)
                }
                Request::Hermes(shard, message) => match self.hermes() {
                    Some(hermes) => Box::pin(hermes.serve(shard, message)).await,
                    None => Ok(Response::Busy),
                },
                Request::UpdateCache { to, shard, updates } => match self.hot_cache.get() {
                    Some(cache) => Ok(cache.update(to, shard, updates)),
                    None => Ok(Response::Elsewhere),
                },
                Request::ReadAtBackup(key) => match Box::pin(self.read_latest_as_backup(&key)).await {
                    Some(found) => Ok(Response::Found(Fetched::from(found))),
                    None => Ok(Response::Busy),
                },
                Request::Witness { .. } | Request::Invalidate(_) => Ok(Response::Elsewhere),
            };
            outcome.unwrap_or_else(Response::Failed)
        })
    }
}
