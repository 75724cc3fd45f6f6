//! A process's view of the cluster: the latest map that it has seen, and the way to each shard's primary.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;
use semel_ftl::Timestamp;
use semel_nvme_emu::runtime::{Handle, Signal};
use semel_txn::{KeyHash, ShardId};

use super::map::{Directory, Map};
use super::protocol::{Failure, Network, Request, Response, ToPrimary};
use super::sim::Plant;
use super::timing::{DEADLINE, RESEND, allowance};
use crate::{Error, Result};

const POLL: Duration = Duration::from_millis(1000);
const RETRY: Duration = Duration::from_millis(30);

pub(super) struct Router {
    pub(super) handle: Handle,
    pub(super) network: Rc<dyn Network>,
    directory: Rc<dyn Directory>,
    map: RefCell<Rc<Map>>,
    /// Whether someone suspects that the map is out of date.
    doubted: Cell<bool>,
    doubts: Signal,
    rng: RefCell<Pcg64Mcg>,
    pub(super) plant: Option<Plant>,
}

/// A shard did not answer in time.
pub(super) struct Unanswered {
    /// Whether the request may have reached it.
    pub(super) sent: bool,
    pub(super) why: String,
}

impl From<Unanswered> for Error {
    fn from(unanswered: Unanswered) -> Self {
        Self::Unavailable(unanswered.why)
    }
}

pub(super) async fn load(directory: &dyn Directory) -> Result<Map> {
    directory
        .load()
        .await?
        .ok_or_else(|| Error::Io("etcd holds no cluster; run `semel cluster init` first".into()))
}

impl Router {
    pub(super) fn new(
        handle: &Handle,
        network: Rc<dyn Network>,
        directory: Rc<dyn Directory>,
        map: Map,
        seed: u64,
        plant: Option<Plant>,
    ) -> Rc<Self> {
        let (map, rng) = (Rc::new(map).into(), Pcg64Mcg::seed_from_u64(seed).into());
        let router = Rc::new(Self {
            handle: handle.clone(),
            network,
            directory,
            map,
            doubted: Cell::new(false),
            doubts: Signal::default(),
            rng,
            plant,
        });
        let weak = Rc::downgrade(&router);
        let poll = async move {
            while let Some(router) = weak.upgrade() {
                router.handle.timeout(POLL, router.doubts.until(|| router.doubted.get())).await;
                router.doubted.set(false);
                // Without the directory, everyone carries on with the map that they have.
                router.refresh().await.inspect_err(|error| tracing::debug!("{error}")).ok();
                router.handle.sleep(2 * RETRY).await;
            }
        };
        handle.spawn(poll).detach();
        router
    }

    pub(super) fn map(&self) -> Rc<Map> {
        self.map.borrow().clone()
    }

    pub(super) fn wall(&self) -> Timestamp {
        Timestamp(self.handle.wall_ns())
    }

    pub(super) fn random(&self) -> u64 {
        self.rng.borrow_mut().next_u64()
    }

    pub(super) fn shard_of(&self, key: &[u8]) -> ShardId {
        ShardId::of(KeyHash::of(key), self.map.borrow().shards.len())
    }

    /// Has the map loaded again soon.
    pub(super) fn doubt(&self) {
        self.doubted.set(true);
        self.doubts.notify();
    }

    fn adopt(&self, map: Map) -> Result<Rc<Map>> {
        if map.cluster != self.map().cluster || map.shards.len() != self.map().shards.len() {
            return Err(Error::Io("etcd now holds another cluster".into()));
        }
        if map.revision > self.map().revision {
            self.map.replace(Rc::new(map));
        }
        Ok(self.map())
    }

    pub(super) async fn refresh(&self) -> Result<Rc<Map>> {
        self.adopt(load(&*self.directory).await?)
    }

    /// Applies `change` to the latest map and stores it, unless `change` returns false.
    pub(super) async fn update(&self, mut change: impl FnMut(&mut Map) -> bool) -> Result<bool> {
        loop {
            let mut map = Map::clone(&*self.refresh().await?);
            if !change(&mut map) {
                return Ok(false);
            }
            match self.directory.swap(&map).await? {
                Some(revision) => return self.adopt(Map { revision, ..map }).map(|_| true),
                None => self.handle.sleep(Duration::from_micros(self.random() % 10_000)).await,
            }
        }
    }

    /// One call, which is given up after `limit`.
    pub(super) async fn call(
        &self,
        to: SocketAddr,
        request: Request,
        limit: Duration,
    ) -> std::result::Result<Response, Failure> {
        self.handle.timeout(limit, self.network.call(to, request)).await.unwrap_or(Err(Failure::Lost))
    }

    fn primary(&self, shard: ShardId) -> Option<SocketAddr> {
        let map = self.map.borrow();
        map.peer(map.shard(shard).primary?)
    }

    /// Sends a message whose loss does no harm.
    pub(super) fn tell(&self, shard: ShardId, message: ToPrimary) {
        self.primary(shard).map(|to| self.network.call(to, Request::Primary(shard, message)));
    }

    /// Asks a shard's primary, again and again through a failover.
    pub(super) async fn ask(
        &self,
        shard: ShardId,
        message: &ToPrimary,
    ) -> std::result::Result<Response, Unanswered> {
        self.ask_within(shard, message, DEADLINE).await
    }

    pub(super) async fn ask_within(
        &self,
        shard: ShardId,
        message: &ToPrimary,
        limit: Duration,
    ) -> std::result::Result<Response, Unanswered> {
        // An answer that is slow for its size gets longer each time.
        let (extra, mut wait) = (allowance(message.bytes()), RESEND);
        let (deadline, mut sent, mut last) = (self.handle.now() + limit + extra, false, None);
        loop {
            let to = self.primary(shard);
            let outcome = match to {
                Some(to) => self.call(to, Request::Primary(shard, message.clone()), wait + extra).await,
                None => Err(Failure::Unsent),
            };
            match outcome {
                Ok(Response::Busy | Response::Elsewhere) => sent = true,
                Ok(response) => return Ok(response),
                Err(Failure::Lost) => {
                    (sent, wait) =
                        (true, if last.replace(to) == Some(to) { wait + RESEND / 4 } else { RESEND })
                }
                Err(Failure::Rejected(why)) if !sent => return Err(Unanswered { sent, why }),
                Err(_) => {}
            }
            if self.handle.now() >= deadline {
                return Err(Unanswered { sent, why: format!("shard {} is unavailable", shard.0) });
            }
            self.doubt();
            self.handle.sleep(RETRY).await;
        }
    }
}

/// The error for an answer that does not fit its question.
pub(super) fn unexpected(response: Response) -> Error {
    match response {
        Response::Failed(error) | Response::Declined(error) => error,
        _ => Error::Io("a node gave an answer that does not fit the question".into()),
    }
}
