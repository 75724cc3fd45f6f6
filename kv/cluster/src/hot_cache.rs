//! A node's share of the symmetric hot cache: it reports its reads, follows the hot set, and keeps a lease from each
//! shard whose keys are in that. `primary/invalidation.rs` is the other side.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use semel_replication::ShardId;
use semel_replication::hot::{Cached, Copies, HotKey, Sampler, Subscriber, Update};
use semel_store::value::stored_kind;
use semel_store::{Found, bump};

use crate::PlantedBug;
use crate::protocol::{Request, Response, ToPrimary};
use crate::router::Router;
use crate::timing::{CACHE_LEASE, HEARTBEAT, HOT_EPOCH, RESEND};

/// The shard whose primary publishes the hot set. No reshard retires it.
const PUBLISHER: ShardId = ShardId(0);
/// The first version of the peer protocol that has the cache.
const SINCE_PROTOCOL: u32 = 2;
const MAX_VALUE_BYTES: usize = 16 << 10;
/// After this many renewals in a row without a lease, a shard's copies are dropped.
const RENEWAL_TRIES: u32 = 10;

/// Whether a copy of this stored value could answer a read. A collection's header is read again with its nodes.
pub(crate) fn is_cacheable(value: Option<&[u8]>) -> bool {
    value.is_none_or(|value| value.len() <= MAX_VALUE_BYTES && stored_kind(value).is_none())
}

pub(crate) struct HotCache {
    router: Rc<Router>,
    id: u64,
    /// Where updates reach it.
    address: SocketAddr,
    budget_bytes: usize,
    sampler: RefCell<Sampler>,
    /// A shard has copies for as long as a task renews their lease.
    copies: RefCell<BTreeMap<ShardId, Copies>>,
    /// The keys that each shard's copies are to have from their next renewal on.
    next_keys: RefCell<BTreeMap<ShardId, Vec<HotKey>>>,
    pub(crate) hits: Cell<u64>,
}

impl HotCache {
    /// Starts the cache of the node at `address`, which runs for as long as the process.
    pub(crate) fn start(router: &Rc<Router>, address: SocketAddr, budget_bytes: usize) -> Rc<Self> {
        let cache = Rc::new(Self {
            router: router.clone(),
            id: router.random(),
            address,
            budget_bytes,
            sampler: RefCell::default(),
            copies: RefCell::default(),
            next_keys: RefCell::default(),
            hits: Cell::new(0),
        });
        router.handle.spawn(cache.clone().follow_hot_set()).detach();
        cache
    }

    fn peek(&self, key: &[u8]) -> Option<Cached> {
        let copies = self.copies.borrow();
        if copies.is_empty() {
            return None;
        }
        let ignores_lease = self.router.has_bug(PlantedBug::ReadWithoutLease);
        let now = if ignores_lease { Duration::ZERO } else { self.router.uptime() };
        copies.get(&self.router.owner_of(key))?.get(key, now).cloned()
    }

    /// Whether [`Self::read`] would answer just now.
    pub(crate) fn has(&self, key: &[u8]) -> bool {
        self.peek(key).is_some()
    }

    /// A linearizable read, if the key has a valid copy.
    pub(crate) fn read(&self, key: &[u8]) -> Option<Found> {
        let Cached { value, written, expires, fresh_until, writes_per_sec } = self.peek(key)?;
        bump(&self.hits);
        self.note_read(key, value.as_deref(), writes_per_sec);
        Some(Found { value, written, expires, fresh_until, ..Found::default() })
    }

    /// Counts a read towards the hot set.
    pub(crate) fn note_read(&self, key: &[u8], value: Option<&[u8]>, writes_per_sec: f32) {
        let mut sampler = self.sampler.borrow_mut();
        if is_cacheable(value) && sampler.is_due() {
            sampler.record(key, value.map_or(0, <[u8]>::len), writes_per_sec, self.router.random());
        }
    }

    /// How many keys have valid copies.
    pub(crate) fn key_count(&self) -> usize {
        self.copies.borrow().values().map(Copies::valid_count).sum()
    }

    /// Takes a primary's updates for the cache `to`. The answer is Galene's ACK.
    pub(crate) fn update(&self, to: u64, shard: ShardId, updates: Vec<Update>) -> Response {
        if to != self.id {
            return Response::Elsewhere;
        }
        if let Some(copies) = self.copies.borrow_mut().get_mut(&shard) {
            for update in updates {
                if update.cached.is_some() || !self.router.has_bug(PlantedBug::ReadInvalid) {
                    copies.update(update);
                }
            }
        }
        Response::Done
    }

    async fn ask(&self, shard: ShardId, message: ToPrimary, limit: Duration) -> Option<Response> {
        let primary = self.router.map().shard(shard).primary?;
        let answer = self.router.call_node(primary, Request::Primary(shard, message), limit).await;
        if matches!(answer, Ok(Response::Elsewhere) | Err(_)) {
            self.router.refresh_soon();
        }
        answer.ok()
    }

    /// Reports each epoch's sample, and is answered with the hot set. While the publisher is silent the last set stays.
    async fn follow_hot_set(self: Rc<Self>) {
        let mut hot_set = Vec::new();
        loop {
            self.router.handle.sleep(HOT_EPOCH).await;
            let samples = self.sampler.borrow_mut().take();
            if self.router.protocol() < SINCE_PROTOCOL {
                continue;
            }
            let report = ToPrimary::ReportReads { samples, budget_bytes: self.budget_bytes };
            if let Some(Response::HotSet(keys)) = self.ask(PUBLISHER, report, RESEND).await {
                hot_set = keys;
            }
            self.deal(&hot_set);
        }
    }

    /// Divides the hot set among the shards, and subscribes to those that have no copies yet.
    fn deal(self: &Rc<Self>, hot_set: &[HotKey]) {
        let mut copies = self.copies.borrow_mut();
        let mut next_keys: BTreeMap<_, _> = copies.keys().map(|&shard| (shard, Vec::new())).collect();
        for hot in HotKey::fitting(hot_set.iter().cloned(), self.budget_bytes) {
            next_keys.entry(self.router.owner_of(&hot.key)).or_default().push(hot);
        }
        for &shard in next_keys.keys() {
            copies.entry(shard).or_insert_with(|| {
                self.router.handle.spawn(self.clone().subscribe(shard)).detach();
                Copies::new(Subscriber {
                    address: self.address,
                    cache: self.id,
                    session: self.router.random(),
                })
            });
        }
        self.next_keys.replace(next_keys);
    }

    fn with_copies<T>(&self, shard: ShardId, act: impl FnOnce(&mut Copies) -> T) -> T {
        act(self.copies.borrow_mut().get_mut(&shard).expect("only a shard's own task removes its copies"))
    }

    /// One renewal. True if it brought a lease.
    async fn renew(&self, shard: ShardId) -> bool {
        let renewal = self.with_copies(shard, Copies::renewal);
        let sent_at = self.router.uptime();
        let answer = self.ask(shard, ToPrimary::RenewCache(renewal), CACHE_LEASE).await;
        let Some(Response::Renewed(renewed)) = answer else { return false };
        self.with_copies(shard, |copies| copies.renew(renewed, sent_at));
        true
    }

    /// Keeps a shard's copies under lease, until it has no hot keys or stops answering.
    async fn subscribe(self: Rc<Self>, shard: ShardId) {
        let mut failures = 0;
        while failures < RENEWAL_TRIES {
            let next_renewal = self.router.handle.now() + HEARTBEAT;
            let next_keys = self.next_keys.borrow_mut().remove(&shard);
            if let Some(keys) = next_keys {
                if keys.is_empty() {
                    break;
                }
                self.with_copies(shard, |copies| copies.set_keys(keys));
            }
            failures = if self.renew(shard).await { 0 } else { failures + 1 };
            if failures > 0 || !self.with_copies(shard, |copies| copies.has_new_keys()) {
                self.router.handle.sleep_until(next_renewal).await;
            }
        }
        self.copies.borrow_mut().remove(&shard);
    }
}
