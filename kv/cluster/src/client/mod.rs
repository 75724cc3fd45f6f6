//! A cluster as a store: reads go to each key's primary, and this side coordinates commits.
//!
//! | Module | Job |
//! |---|---|
//! | here | The client's clock, and its hold on the watermarks |
//! | `reads`, `scans` | Reads and histories of a key; scans and counts |
//! | `owners`, `backups` | Finding the owner of a key that has moved, and reading at backups |
//! | `coordinator`, `validation` | Two-phase commit, and validating reads at the validators and the primaries |
//! | `hermes_store`, `hermes_replicas` | The store of a cluster that uses Hermes, and finding it a replica |
//! | `groups` | Committing concurrent blind writes as one transaction |
//! | `cache`, `piggyback` | Kairos's cache, and validating its hits along with other reads |

mod backups;
mod behaviour;
mod cache;
mod coordinator;
mod groups;
mod hermes_replicas;
mod hermes_store;
mod owners;
mod piggyback;
mod reads;
mod scans;
mod validation;

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::collections::BTreeSet;
use std::future::ready;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{LocalBoxFuture, try_join_all};
use semel_ftl::{ClientId, Damage, Ftl, GroupCensus, Stats, Ticket, Timestamp};
use semel_replication::{Routes, ShardId};
use semel_runtime::{Handle, Instant};
use semel_store::limits::{MAX_SKEW, in_the_future};
use semel_store::{Admin, Counters, Durability, Error, Pending, Result, Scope, Timekeeper};
use semel_txn::{Clock, Watermark};
use tokio::sync::Mutex;

use crate::hot_cache::HotCache;
use crate::map::Reads;
use crate::node::Node;
use crate::protocol::{Request, Response, Service, ToPrimary};
use crate::router::{Router, unexpected};
use crate::timing::HOLD_RENEWAL;
use crate::validators::ValidatorHost;
pub use behaviour::{Behaviour, Validation};
use cache::Cache;
pub use cache::Policy;
use groups::Groups;
use piggyback::Piggyback;

/// A generation of validators that did not answer.
#[derive(Debug, Clone, Copy)]
struct Unresponsive {
    generation: u64,
    since: Instant,
}

/// A whole cluster as one store.
pub struct Client {
    router: Rc<Router>,
    id: ClientId,
    behaviour: Behaviour,
    /// Where invalidations reach it.
    address: Option<SocketAddr>,
    clock: Clock,
    pins: RefCell<Watermark>,
    cache: Option<RefCell<Cache>>,
    hot_cache: OnceCell<Rc<HotCache>>,
    piggyback: Piggyback,
    groups: Groups,
    /// Itself, for the tasks that commit groups. Without it, each transaction commits alone.
    grouping: RefCell<Weak<Self>>,
    /// Commands that write the same keys through this client queue here, and not at the validator.
    latches: RefCell<Vec<Arc<Mutex<()>>>>,
    unresponsive: Cell<Option<Unresponsive>>,
    backups_shunned_until: Cell<Instant>,
    counters: Counters,
    /// The commits through this process that wrote, and that involved one shard.
    pub single_shard_commits: Cell<u64>,
    /// Those that involved several.
    pub multi_shard_commits: Cell<u64>,
    /// Reads that this process answered with no message, and those that it sent to another.
    pub reads_local: Cell<u64>,
    /// See `reads_local`.
    pub reads_forwarded: Cell<u64>,
    /// Read-only transactions that had to be validated at the servers.
    pub remote_validations: Cell<u64>,
    /// The node that runs in this process.
    pub(crate) node: RefCell<Option<Rc<Node>>>,
    /// The validator that runs in this process.
    pub(crate) validator: RefCell<Option<Rc<ValidatorHost>>>,
}

/// Tells every primary of the client's oldest snapshot, for as long as the client lives.
async fn renew_holds(client: Weak<Client>, router: Rc<Router>) {
    while let Some(client) = client.upgrade() {
        let oldest = client.pins.borrow().oldest_pin();
        // The primaries keep a recent snapshot readable without being asked.
        if let Some(oldest) = oldest.filter(|&oldest| oldest + HOLD_RENEWAL < router.wall()) {
            for shard in router.map().shard_ids() {
                router.tell(shard, ToPrimary::Hold(client.id, oldest));
            }
        }
        drop(client);
        router.handle.sleep(HOLD_RENEWAL).await;
    }
}

impl Client {
    /// A client that is told of invalidations at `address`, if it has one.
    pub fn new(router: Rc<Router>, behaviour: Behaviour, address: Option<SocketAddr>) -> Rc<Self> {
        let cache = behaviour.cache.map(|(policy, bytes)| Cache::new(policy, bytes, router.handle.now()));
        let client = Rc::new(Self {
            router: router.clone(),
            id: ClientId(router.random() as u32),
            behaviour,
            address,
            clock: Clock::default(),
            pins: RefCell::default(),
            cache: cache.map(RefCell::new),
            hot_cache: OnceCell::new(),
            piggyback: Piggyback::default(),
            groups: Groups::default(),
            grouping: RefCell::default(),
            latches: RefCell::default(),
            unresponsive: Cell::new(None),
            backups_shunned_until: Cell::default(),
            counters: Counters::default(),
            single_shard_commits: Cell::new(0),
            multi_shard_commits: Cell::new(0),
            reads_local: Cell::new(0),
            reads_forwarded: Cell::new(0),
            remote_validations: Cell::new(0),
            node: RefCell::default(),
            validator: RefCell::default(),
        });
        router.handle.spawn(renew_holds(Rc::downgrade(&client), router.clone())).detach();
        client
    }

    /// Tells it of the node that runs in its process.
    pub fn set_node(&self, node: Rc<Node>) {
        self.node.replace(Some(node));
    }

    /// Has its node keep copies of the cluster's hottest keys in up to `bytes`, which answer [`Reader::read_latest`].
    /// It needs [`Client::set_node`] first, and shards that have primaries.
    ///
    /// [`Reader::read_latest`]: semel_store::Reader::read_latest
    pub fn enable_hot_cache(self: &Rc<Self>, bytes: usize) {
        if let Some(node) = &*self.node.borrow() {
            self.hot_cache.get_or_init(|| node.start_hot_cache(bytes));
        }
    }

    /// The reads that the hot cache has answered.
    pub fn hot_cache_hits(&self) -> u64 {
        self.hot_cache.get().map_or(0, |cache| cache.hits.get())
    }

    /// Has concurrent blind writes to a shard commit together. The thesis's experiments do without.
    pub fn group_writes(self: &Rc<Self>) {
        self.grouping.replace(Rc::downgrade(self));
    }

    fn cache(&self) -> Option<RefMut<'_, Cache>> {
        self.cache.as_ref().map(RefCell::borrow_mut)
    }

    /// The reads that its cache has answered.
    pub fn cache_hits(&self) -> u64 {
        self.cache().map_or(0, |cache| cache.hits)
    }

    /// The same since this was last called.
    pub fn take_cache_hits(&self) -> u64 {
        self.cache().map_or(0, |mut cache| std::mem::take(&mut cache.hits))
    }

    /// Asks a shard for the time of its latest read or write, and moves the clock past that. `None` if keys have moved.
    async fn observe_time_of(
        &self,
        routes: &Routes,
        shard: ShardId,
        seal: Option<Timestamp>,
    ) -> Result<Option<()>> {
        match self.router.ask(shard, &ToPrimary::Now(seal).routed(routes, shard, Timestamp::LATEST)).await? {
            Response::Time(time) => {
                self.clock.observe(time);
                Ok(Some(()))
            }
            Response::Moved(_) => Ok(None),
            other => Err(unexpected(other)),
        }
    }

    /// The same for the shards of `keys`, or of all keys.
    async fn observe_times_of(&self, keys: Option<&[Bytes]>, seal: Option<Timestamp>) -> Result<()> {
        let observe = async |routes: &Routes| {
            let owner = |key: &Bytes| routes.tenure(self.router.placement(key), Timestamp::LATEST).shard;
            let shards: BTreeSet<_> = match keys {
                Some(keys) => keys.iter().map(owner).collect(),
                None => routes.owners(Timestamp::LATEST),
            };
            let answers =
                try_join_all(shards.into_iter().map(|shard| self.observe_time_of(routes, shard, seal)));
            Ok(answers.await?.into_iter().collect())
        };
        self.router.by_routes(observe).await
    }
}

impl Timekeeper for Client {
    fn handle(&self) -> &Handle {
        &self.router.handle
    }

    fn now(&self) -> Timestamp {
        self.clock.now(self.router.wall().0)
    }

    fn catch_up<'a>(&'a self, scope: &'a Scope) -> Pending<'a, ()> {
        match scope.keys.as_deref() {
            Some(keys) if self.router.protocols.ownership => Box::pin(self.observe_times_of_owners(keys)),
            keys => Box::pin(self.observe_times_of(keys, None)),
        }
    }

    fn snapshot_for<'a>(&'a self, scope: &'a Scope) -> Pending<'a, Timestamp> {
        Box::pin(async move {
            if self.router.protocols.reads == Reads::Any
                && let Some(mark) = Box::pin(self.snapshot_at_own_backup(scope)).await
            {
                return Ok(mark);
            }
            self.catch_up(scope).await?;
            // A pipelined write is shown only to a later snapshot than its own time.
            if scope.writes && self.router.protocols.has_zeus() {
                self.clock.observe(self.now().next());
            }
            Ok(self.now())
        })
    }

    fn fix_time(&self, at: Timestamp, for_all_keys: bool) -> Pending<'_, ()> {
        Box::pin(async move {
            let now = self.now();
            if at > now.max(self.router.wall() + MAX_SKEW) {
                return Err(in_the_future());
            }
            // Reading ahead of the clock would expire keys early for everyone.
            if at > now {
                self.router.handle.sleep(Duration::from_nanos(at.0 - now.0)).await;
            }
            // Otherwise each read fixes the time for its own key.
            if for_all_keys {
                self.observe_times_of(None, Some(at)).await?;
            }
            Ok(())
        })
    }

    fn pin(&self, at: Timestamp) {
        self.pins.borrow_mut().pin(at);
    }

    fn unpin(&self, at: Timestamp) {
        self.pins.borrow_mut().unpin(at);
    }
}

/// A primary answers only for what a quorum has on flash, so there is never anything to wait for.
impl Durability for Client {
    fn ticket(&self) -> Ticket {
        Ticket::default()
    }

    fn is_durable(&self, _ticket: Ticket) -> bool {
        true
    }

    fn durable(&self, _ticket: Ticket) -> Pending<'_, ()> {
        Box::pin(ready(Ok(())))
    }
}

impl Admin for Client {
    fn counters(&self) -> &Counters {
        &self.counters
    }

    fn stats(&self) -> Stats {
        self.node.borrow().as_ref().map(|node| node.stats()).unwrap_or_default()
    }

    fn own_ftl(&self) -> Option<Ftl> {
        self.node.borrow().as_ref()?.replica().map(|replica| replica.ftl.clone())
    }

    fn own_census(&self, at: Timestamp) -> Pending<'_, GroupCensus> {
        Box::pin(async move {
            let replica = self.node.borrow().as_ref().and_then(|node| node.replica());
            replica.ok_or_else(|| Error::Unavailable("this process holds no shard".into()))?.census(at).await
        })
    }

    fn broadcast(&self, notice: Bytes) {
        if let Some(node) = &*self.node.borrow() {
            node.bus.send(&self.router, self.id, node.id(), &notice);
        }
    }

    fn listen(&self, listener: Box<dyn Fn(Bytes)>) {
        if let Some(node) = &*self.node.borrow() {
            node.bus.listen(listener);
        }
    }

    fn sure_backups(&self) -> usize {
        self.router.map().quorum() - 1
    }

    fn figures(&self) -> Vec<(&'static str, u64)> {
        let mut figures = self.node.borrow().as_ref().map(|node| node.figures()).unwrap_or_default();
        figures.push(("reads_local", self.reads_local.get()));
        figures.push(("reads_forwarded", self.reads_forwarded.get()));
        figures.push(("txn_single_shard", self.single_shard_commits.get()));
        figures.push(("txn_multi_shard", self.multi_shard_commits.get()));
        figures.push(("hot_cache_hits", self.hot_cache_hits()));
        figures.push(("hot_cache_keys", self.hot_cache.get().map_or(0, |cache| cache.key_count() as u64)));
        figures.push(("lease_cache_hits", self.cache_hits()));
        figures.push(("lease_cache_misses", self.cache().map_or(0, |cache| cache.misses)));
        figures.push(("lease_cache_bytes", self.cache().map_or(0, |cache| cache.bytes() as u64)));
        figures
    }

    fn looks_after(&self, key: &[u8]) -> bool {
        let primary = self.node.borrow().as_ref().and_then(|node| node.acting_primary());
        primary.is_some_and(|primary| primary.shard == self.router.shard_of(key))
    }

    fn cluster_map(&self) -> Option<Bytes> {
        self.node.borrow().as_ref().map(|node| node.map_json())
    }

    fn repair<'a>(&'a self, damage: &'a Damage) -> Pending<'a, bool> {
        let node = self.node.borrow().clone();
        Box::pin(async move { node.ok_or(Error::Closed)?.repair(damage).await })
    }

    fn close(&self) -> Pending<'_, ()> {
        Box::pin(async {
            // The last decisions are still to be sent.
            self.router.handle.sleep(Duration::from_millis(2)).await;
            if let Some(validator) = self.validator.take() {
                // If etcd is out of reach, the primaries will notice by themselves.
                validator.set_listed(false).await.ok();
            }
            match self.node.take() {
                Some(node) => node.leave().await,
                None => Ok(()),
            }
        })
    }
}

impl Service for Client {
    fn handle(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Response> {
        if let Request::Invalidate(key) = request
            && let Some(mut cache) = self.cache()
        {
            cache.remove(&key);
        }
        Box::pin(ready(Response::Done))
    }
}
