//! A process's view of the cluster: the latest map that it has seen, and the way to each shard's primary.
//!
//! A node's view of a shard never moves back. etcd's reads are linearizable, so a map that is behind what the node
//! knew when it asked means that etcd has lost changes. The node then keeps its own map and changes nothing in
//! etcd's until `semel cluster recover` has run.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;
use semel_ftl::Timestamp;
use semel_replication::{Routes, ShardId};
use semel_runtime::{Handle, Instant, Signal};
use semel_store::{Error, Result};
use semel_txn::KeyHash;

use crate::PlantedBug;
use crate::clock::WallClock;
use crate::error::ClusterError;
use crate::map::{Addresses, Directory, Map, MapError, NodeId, Protocols, Shard};
use crate::owners::Owners;
use crate::protocol::{Failure, Network, Redirect, Request, Response, ToPrimary};
use crate::timing::{DEADLINE, POLL, RESEND, allowance};

const RETRY: Duration = Duration::from_millis(30);
/// A problem with etcd's map is logged again this often.
const REMINDER: Duration = Duration::from_secs(60);

/// One to a process.
pub struct Router {
    /// The process.
    pub handle: Handle,
    /// What the cluster was made with.
    pub protocols: Protocols,
    pub(crate) network: Rc<dyn Network>,
    pub(crate) clock: WallClock,
    directory: Rc<dyn Directory>,
    map: RefCell<Rc<Map>>,
    /// Every move that it has heard of, from the map or from a shard.
    routes: RefCell<Rc<Routes>>,
    owners: RefCell<Owners>,
    /// What [`Map::protocol`] gives.
    protocol: Cell<u32>,
    /// Whether the process holds a replica. Only then does safety rest on its map.
    is_node: Cell<bool>,
    /// Why etcd's map is not in use, and when that was last logged.
    problem: Cell<Option<(MapError, Instant)>>,
    /// Since when etcd's map has been behind this one, with no node saying so.
    behind_since: Cell<Option<Instant>>,
    wants_refresh: Cell<bool>,
    refresh_wanted: Signal,
    rng: RefCell<Pcg64Mcg>,
    plant: Option<PlantedBug>,
}

/// A shard did not answer in time.
pub struct Unanswered {
    /// Whether the request may have reached it.
    pub(crate) sent: bool,
    pub(crate) why: String,
}

impl From<Unanswered> for Error {
    fn from(unanswered: Unanswered) -> Self {
        Self::Unavailable(unanswered.why)
    }
}

impl Router {
    /// Starts from `map`, and keeps that up to date for as long as it lives.
    pub fn new(
        handle: &Handle,
        network: Rc<dyn Network>,
        directory: Rc<dyn Directory>,
        map: Map,
        seed: u64,
        plant: Option<PlantedBug>,
    ) -> Rc<Self> {
        let router = Rc::new(Self {
            handle: handle.clone(),
            protocols: map.protocols,
            owners: RefCell::default(),
            network,
            clock: WallClock::new(handle),
            directory,
            routes: Rc::new(map.routes()).into(),
            protocol: map.protocol().into(),
            map: Rc::new(map).into(),
            is_node: Cell::new(false),
            problem: Cell::new(None),
            behind_since: Cell::new(None),
            wants_refresh: Cell::new(false),
            refresh_wanted: Signal::default(),
            rng: Pcg64Mcg::seed_from_u64(seed).into(),
            plant,
        });
        let weak = Rc::downgrade(&router);
        let poll = async move {
            while let Some(router) = weak.upgrade() {
                router.poll().await;
            }
        };
        handle.spawn(poll).detach();
        router
    }

    async fn poll(&self) {
        self.handle.timeout(POLL, self.refresh_wanted.until(|| self.wants_refresh.get())).await;
        self.wants_refresh.set(false);
        // Without etcd, everyone carries on with the map that they have.
        if let Err(error) = self.refresh().await {
            tracing::debug!("{error}");
        }
        let pause = if self.problem().is_some() { POLL / 2 } else { 2 * RETRY };
        self.handle.sleep(pause).await;
    }

    /// The latest map that it knows.
    pub fn map(&self) -> Rc<Map> {
        self.map.borrow().clone()
    }

    fn set_map(&self, map: Map) {
        self.learn_routes(&map.routes());
        self.protocol.set(map.protocol());
        self.map.replace(Rc::new(map));
    }

    /// The version of the peer protocol that the cluster's members agree on.
    pub(crate) fn protocol(&self) -> u32 {
        self.protocol.get()
    }

    /// Every move that it knows. A shard may know better.
    pub fn routes(&self) -> Rc<Routes> {
        self.routes.borrow().clone()
    }

    pub(crate) fn learn_routes(&self, theirs: &Routes) {
        let own = self.routes();
        if !own.knows(theirs) {
            self.routes.replace(Rc::new(own.with(theirs.moves())));
        }
    }

    /// Runs `attempt` by the latest routes, and again whenever a shard sends it away with later ones, for which it
    /// gives `None`. A shard that has nothing to add has been asked about a time before it last retired.
    pub(crate) async fn by_routes<T>(
        &self,
        mut attempt: impl AsyncFnMut(&Routes) -> Result<Option<T>>,
    ) -> Result<T> {
        loop {
            let routes = self.routes();
            if let Some(answer) = attempt(&routes).await? {
                return Ok(answer);
            }
            if Rc::ptr_eq(&routes, &self.routes()) {
                return Err(Error::TooOld);
            }
        }
    }

    /// The time of day.
    pub fn wall(&self) -> Timestamp {
        self.clock.now()
    }

    /// The time by the monotonic clock.
    pub(crate) fn uptime(&self) -> Duration {
        self.handle.now() - Instant::default()
    }

    pub(crate) fn has_bug(&self, bug: PlantedBug) -> bool {
        self.plant == Some(bug)
    }

    pub(crate) fn random(&self) -> u64 {
        self.rng.borrow_mut().next_u64()
    }

    /// The hash that names the home of a stored key.
    pub(crate) fn placement(&self, key: &[u8]) -> KeyHash {
        self.protocols.placement().of(key)
    }

    /// The home of a stored key, as far as it knows.
    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        self.home_at(key, Timestamp::LATEST)
    }

    pub(crate) fn home_at(&self, key: &[u8], at: Timestamp) -> ShardId {
        self.routes.borrow().tenure(self.placement(key), at).shard
    }

    /// Where a key that has left its home was last found.
    pub(crate) fn hinted_owner(&self, key: &[u8]) -> Option<ShardId> {
        self.owners.borrow_mut().get(key).filter(|&owner| !self.map.borrow().is_gone(owner))
    }

    /// The owner of a stored key, as far as it knows.
    pub fn owner_of(&self, key: &[u8]) -> ShardId {
        self.hinted_owner(key).unwrap_or_else(|| self.shard_of(key))
    }

    /// Notes a key's owner, or with `None` that it must be asked for at its home.
    pub(crate) fn learn_owner(&self, key: &[u8], owner: Option<ShardId>) {
        self.owners.borrow_mut().set(key, owner);
    }

    pub(crate) fn learn_owners(&self, redirect: &Redirect) {
        for (key, owner) in &redirect.owners {
            self.learn_owner(key, *owner);
        }
    }

    /// Has the map loaded again soon, as when someone suspects that it has changed.
    pub(crate) fn refresh_soon(&self) {
        self.wants_refresh.set(true);
        self.refresh_wanted.notify();
    }

    /// Makes this a node's router, which knows at least what the node knew before it restarted.
    pub(crate) fn serve_node(&self, remembered: Option<Map>) {
        self.is_node.set(true);
        if let Some(remembered) = remembered {
            let mut map = Map::clone(&self.map());
            if map.is_behind(&remembered) {
                map = remembered;
            } else {
                map.keep_versions_of(&remembered);
            }
            self.set_map(map);
        }
    }

    /// Takes another node's word for a shard's state. False if that is behind what this process knows.
    pub(crate) fn learn(&self, id: ShardId, mut shard: Shard) -> bool {
        let known = self.map();
        if shard.is_behind(known.shard(id)) && !self.has_bug(PlantedBug::TrustEtcd) {
            return false;
        }
        shard.keep_version_of(known.shard(id));
        if shard != *known.shard(id) {
            let mut map = Map::clone(&known);
            *map.shard_mut(id) = shard;
            self.set_map(map);
            self.refresh_soon();
        }
        true
    }

    /// Why etcd's map was not used when it was last loaded.
    pub fn problem(&self) -> Option<MapError> {
        self.problem.get().map(|(problem, _)| problem)
    }

    fn report(&self, problem: MapError) -> Error {
        let now = self.handle.now();
        let is_logged = self.problem.get().is_some_and(|(last, at)| last == problem && now - at < REMINDER);
        if !is_logged {
            tracing::error!("{problem}");
            self.problem.set(Some((problem, now)));
        }
        problem.into()
    }

    /// Whether to refuse a map that is behind this process's. A client may know of a claim that died with its
    /// node, so it gives in once the nodes have had time to object.
    fn objects_to_rollback(&self) -> bool {
        if self.is_node.get() {
            return !self.has_bug(PlantedBug::TrustEtcd);
        }
        let now = self.handle.now();
        let since = self.behind_since.get().unwrap_or(now);
        self.behind_since.set(Some(since));
        now - since < DEADLINE
    }

    /// Loads etcd's map, and uses it from now on if it can be trusted.
    async fn load(&self) -> Result<Map> {
        let known = self.map();
        let Some(mut map) = self.directory.load().await? else {
            return Err(self.report(MapError::Lost));
        };
        if !map.is_same_cluster(&known) {
            return Err(self.report(MapError::OtherCluster));
        }
        if map.outdated {
            self.behind_since.set(None);
            return Err(self.report(MapError::Outdated));
        }
        if map.is_behind(&known) {
            if self.objects_to_rollback() {
                return Err(self.report(MapError::Outdated));
            }
            self.set_map(map.clone());
        } else if map.revision < known.revision {
            tracing::warn!(
                "etcd's revisions have gone back, as after a move to a new etcd. Its map has all that this process knows, so that is used; if `semel cluster status` disagrees, run `semel cluster recover`"
            );
        }
        self.behind_since.set(None);
        if self.problem.take().is_some() {
            tracing::info!("etcd holds the current map again");
        }
        map.keep_versions_of(&known);
        self.adopt(&known, &map);
        Ok(map)
    }

    /// Uses `map`, which etcd held at some moment after `known` was in use, unless a later one has come since.
    fn adopt(&self, known: &Rc<Map>, map: &Map) {
        let current = self.map();
        // Revisions order only the answers of one etcd, so they decide only between answers that overlap.
        let is_later = Rc::ptr_eq(known, &current) || map.revision > current.revision;
        if is_later && *map != *current && !map.is_behind(&current) {
            let mut map = map.clone();
            map.keep_versions_of(&current);
            self.set_map(map);
        }
    }

    pub(crate) async fn refresh(&self) -> Result<Rc<Map>> {
        self.load().await?;
        Ok(self.map())
    }

    /// Applies `change` to the latest map and stores it, unless `change` returns false.
    pub(crate) async fn update(&self, mut change: impl FnMut(&mut Map) -> bool) -> Result<bool> {
        let mut pause_us = 10_000;
        loop {
            let mut map = self.load().await?;
            if !change(&mut map) {
                return Ok(false);
            }
            let known = self.map();
            if let Some(revision) = self.directory.swap(&map).await? {
                map.revision = revision;
                self.adopt(&known, &map);
                return Ok(true);
            }
            self.handle.sleep(Duration::from_micros(self.random() % pause_us)).await;
            pause_us = (2 * pause_us).min(500_000);
        }
    }

    /// Marks etcd's map as outdated if it is behind this node's, so that nodes which know no better stop using it
    /// too. It also lists the node there, for `semel cluster recover` to ask.
    pub(crate) async fn mark_outdated(&self, node: NodeId, addresses: Addresses) -> Result<()> {
        let known = self.map();
        let Some(mut map) = self.directory.load().await? else { return Ok(()) };
        let is_marked = map.outdated && map.nodes.get(&node) == Some(&addresses);
        if is_marked || !map.is_same_cluster(&known) || !map.is_behind(&known) {
            return Ok(());
        }
        map.outdated = true;
        map.nodes.insert(node, addresses);
        self.directory.swap(&map).await.map(drop)
    }

    /// One call, which is given up after `limit`.
    pub(crate) async fn call(
        &self,
        to: SocketAddr,
        request: Request,
        limit: Duration,
    ) -> Result<Response, Failure> {
        self.handle.timeout(limit, self.network.call(to, request)).await.unwrap_or(Err(Failure::Lost))
    }

    /// The same, to a node of the map.
    pub(crate) async fn call_node(
        &self,
        node: NodeId,
        request: Request,
        limit: Duration,
    ) -> Result<Response, Failure> {
        let peer = self.map().peer(node).ok_or(Failure::Unsent)?;
        self.call(peer, request, limit).await
    }

    fn primary(&self, shard: ShardId) -> Option<SocketAddr> {
        let map = self.map.borrow();
        map.peer(map.shard(shard).primary?)
    }

    /// Whether a shard has retired, with no sign in the routes that it has been started anew.
    fn has_retired(&self, shard: ShardId) -> bool {
        let map = self.map();
        let last_move = |routes: &Routes| routes.last_move_of(shard, Timestamp::LATEST);
        map.is_gone(shard) && last_move(&map.routes()) == last_move(&self.routes())
    }

    /// Sends a message whose loss does no harm.
    pub(crate) fn tell(&self, shard: ShardId, message: ToPrimary) {
        if let Some(primary) = self.primary(shard) {
            drop(self.network.call(primary, Request::Primary(shard, message)));
        }
    }

    /// Asks a shard's primary, again and again through a failover.
    pub async fn ask(&self, shard: ShardId, message: &ToPrimary) -> Result<Response, Unanswered> {
        self.ask_within(shard, message, DEADLINE).await
    }

    pub(crate) async fn ask_within(
        &self,
        shard: ShardId,
        message: &ToPrimary,
        limit: Duration,
    ) -> Result<Response, Unanswered> {
        let extra = allowance(message.bytes());
        let deadline = self.handle.now() + limit + extra;
        let mut wait = RESEND;
        let mut sent = false;
        let mut last_silent = None;
        loop {
            let primary = self.primary(shard);
            let may_have_voted = sent && matches!(message.bare(), ToPrimary::Prepare(_));
            if primary.is_none() && !may_have_voted && self.has_retired(shard) {
                return Ok(Response::Moved(self.routes()));
            }
            let outcome = match primary {
                Some(to) => self.call(to, Request::Primary(shard, message.clone()), wait + extra).await,
                None => Err(Failure::Unsent),
            };
            match outcome {
                Ok(Response::Busy | Response::Elsewhere) => sent = true,
                Ok(response) => {
                    if let Response::Moved(routes)
                    | Response::Routes(routes)
                    | Response::Redirect(Redirect { routes, .. }) = &response
                    {
                        self.learn_routes(routes);
                    }
                    return Ok(response);
                }
                Err(Failure::Lost) => {
                    sent = true;
                    // An answer that is slow for its size gets longer each time.
                    wait = if last_silent == primary { wait + RESEND / 4 } else { RESEND };
                    last_silent = primary;
                }
                Err(Failure::Rejected(why)) if !sent => {
                    // Something else may be listening where the primary was.
                    self.refresh_soon();
                    return Err(Unanswered { sent, why });
                }
                Err(Failure::Unsupported) if !sent => {
                    let why = format!(
                        "the primary of shard {} is of a version that cannot do this; upgrade it",
                        shard.0
                    );
                    return Err(Unanswered { sent, why });
                }
                Err(_) => {}
            }
            if self.handle.now() >= deadline {
                return Err(Unanswered { sent, why: self.why_unavailable(shard) });
            }
            self.refresh_soon();
            self.handle.sleep(RETRY).await;
        }
    }

    fn why_unavailable(&self, shard: ShardId) -> String {
        match self.problem() {
            Some(problem) => format!("shard {} is unavailable: {problem}", shard.0),
            None => format!("shard {} is unavailable", shard.0),
        }
    }
}

/// The error for an answer that does not fit its question.
pub(crate) fn unexpected(response: Response) -> Error {
    match response {
        Response::Failed(error) | Response::Declined(error) => error,
        _ => ClusterError::UnexpectedAnswer.into(),
    }
}
