//! A process's life as a sharded validator: listed in the map, and leased by every primary.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

use futures_util::future::{LocalBoxFuture, join_all};
use semel_ftl::Timestamp;
use semel_replication::{ShardId, ShardedValidator};
use semel_store::Result;
use semel_store::limits::{MAX_SKEW, in_the_future};

use crate::map::{Map, NodeId};
use crate::primary::VALIDATOR_KEYS;
use crate::protocol::{Request, Response, Service, ToPrimary};
use crate::router::Router;
use crate::timing::{DEADLINE, VALIDATOR_LEASE};

/// What a validator knows within one generation. Each starts with no memory and no leases.
struct Term {
    generation: u64,
    validator: ShardedValidator,
}

/// One of the sharded validators.
pub struct ValidatorHost {
    router: Rc<Router>,
    id: NodeId,
    address: SocketAddr,
    current: RefCell<Option<Term>>,
}

impl ValidatorHost {
    /// One that clients reach at `address`, once it is listed.
    pub fn new(router: Rc<Router>, address: SocketAddr) -> Rc<Self> {
        Rc::new(Self { id: NodeId::new(router.random()), router, address, current: RefCell::default() })
    }

    /// Puts itself on the list, or takes itself off.
    pub async fn set_listed(&self, listed: bool) -> Result<()> {
        let change = |map: &mut Map| {
            let validators = &mut map.validators;
            let was_listed = validators.list.contains(&(self.id, self.address));
            validators.list.retain(|&(_, address)| address != self.address);
            if listed {
                validators.list.push((self.id, self.address));
            }
            validators.advance(self.router.wall());
            was_listed != listed
        };
        self.router.update(change).await.map(drop)
    }

    /// The latest generation, if it is part of that.
    fn follow_map(&self) -> Option<u64> {
        let map = self.router.map();
        let mut current = self.current.borrow_mut();
        if !map.validators.list.contains(&(self.id, self.address)) {
            *current = None;
            return None;
        }
        let generation = map.validators.generation;
        if current.as_ref().is_none_or(|term| term.generation != generation) {
            *current = Some(Term { generation, validator: ShardedValidator::new(VALIDATOR_KEYS) });
        }
        Some(generation)
    }

    /// Asks a shard's primary for a lease. False if none comes that it can use.
    async fn renew_lease(&self, shard: ShardId, generation: u64) -> bool {
        let Some(primary) = self.router.map().shard(shard).primary else { return false };
        let message = ToPrimary::LeaseValidator { generation, validator: self.id };
        let request =
            Request::Primary(shard, message.routed(&self.router.routes(), shard, Timestamp::LATEST));
        let grant = match self.router.call_node(primary, request, VALIDATOR_LEASE / 3).await {
            Ok(Response::Granted(grant)) => grant,
            Ok(Response::Moved(routes)) => {
                self.router.learn_routes(&routes);
                return false;
            }
            _ => return false,
        };
        match &mut *self.current.borrow_mut() {
            Some(term) if term.generation == generation => {
                term.validator.renew(shard, grant);
                true
            }
            _ => false,
        }
    }

    /// Keeps its leases and its place in the list.
    pub async fn run(self: Rc<Self>) {
        let router = &self.router;
        let mut listed_at = router.handle.now();
        loop {
            let next = router.handle.sleep(VALIDATOR_LEASE / 4);
            if let Some(generation) = self.follow_map() {
                let map = router.map();
                let renewals = map.live_shards().map(|shard| self.renew_lease(shard, generation));
                if join_all(renewals).await.contains(&false) {
                    router.refresh_soon();
                }
            } else if router.handle.now() - listed_at > DEADLINE {
                // Each change of the list holds up writes for a moment, so one that was removed waits.
                listed_at = router.handle.now();
                self.set_listed(true).await.ok();
            }
            next.await;
        }
    }

    fn witness(&self, request: Request) -> Response {
        let Request::Witness { generation, proposal, at } = request else { return Response::Elsewhere };
        if at > self.router.wall() + 3 * MAX_SKEW {
            return Response::Failed(in_the_future());
        }
        if self.follow_map() < Some(generation) {
            self.router.refresh_soon();
        }
        let routes = self.router.routes();
        let tenure = |key: &[u8]| routes.tenure(self.router.placement(key), at);
        match &mut *self.current.borrow_mut() {
            Some(term) if term.generation == generation => {
                match term.validator.witness(&proposal, at, tenure) {
                    Ok(unsure) => Response::Witnessed(unsure),
                    Err(refusal) => Response::Refused(refusal),
                }
            }
            _ => Response::Elsewhere,
        }
    }
}

impl Service for ValidatorHost {
    fn handle(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Response> {
        Box::pin(std::future::ready(self.witness(request)))
    }
}
