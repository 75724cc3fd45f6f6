//! A primary's side of sharded validation: it leases the validators, and removes one that falls silent.

use semel_ftl::Timestamp;

use super::Primary;
use crate::map::{Map, NodeId};
use crate::protocol::Response;
use crate::timing::VALIDATOR_LEASE;

impl Primary {
    pub(super) fn lease_validator(&self, generation: u64, asker: NodeId, known: Timestamp) -> Response {
        let map = self.router.map();
        if generation > map.validators.generation {
            self.router.refresh_soon();
        }
        if generation != map.validators.generation || !self.may_serve(Timestamp::ZERO) {
            return Response::Busy;
        }
        let mut until = (self.router.wall() + VALIDATOR_LEASE).min(self.lease().timestamp);
        // A validator must not vouch for a key under the lease of a shard that has given it away.
        match self.check_routes(known, Timestamp::LATEST) {
            Ok(_) if !self.is_exporting() => {}
            Ok(_) | Err(Response::Busy) => until = Timestamp::ZERO,
            Err(answer) => return answer,
        }
        let now = self.router.handle.now();
        let mut leases = self.validator_leases.borrow_mut();
        let grant = leases.renew(&map.validators, asker, until, now, &mut self.validator.borrow_mut());
        grant.map_or(Response::Busy, Response::Granted)
    }

    pub(super) async fn check_validators(&self) {
        let generation = self.router.map().validators.generation;
        let now = self.router.handle.now();
        self.validator_leases.borrow_mut().expire(generation, now, &mut self.validator.borrow_mut());
        let silent = self.validator_leases.borrow().silent.clone();
        if silent.is_empty() {
            return;
        }
        let retired = self.validator_leases.borrow().retired;
        let remove = |map: &mut Map| {
            let is_current = map.validators.generation == retired;
            map.validators.list.retain(|(id, _)| !silent.contains(id));
            map.validators.advance(self.router.wall());
            is_current
        };
        if self.router.update(remove).await.is_ok() {
            tracing::warn!(
                "a validator has fallen silent; shard {} validates by itself until the others take over",
                self.shard.0
            );
            self.validator_leases.borrow_mut().silent.clear();
        }
    }
}
