//! The leases that a primary has given to Kairos's sharded validators.
//!
//! While validators hold a lease, the primary takes only writes that they have seen. When it revokes the lease, it
//! takes no write within it.

use std::collections::BTreeMap;

use semel_ftl::Timestamp;
use semel_replication::Grant;
use semel_runtime::Instant;
use semel_txn::Validator;

use crate::map::{NodeId, Validators};
use crate::timing::SUSPICION;

/// The lease of one generation of validators.
struct Leased {
    generation: u64,
    grant: Grant,
    heard_at: BTreeMap<NodeId, Instant>,
}

#[derive(Default)]
pub(super) struct ValidatorLeases {
    current: Option<Leased>,
    /// Generations up to this one get no more leases.
    pub(super) retired: u64,
    /// Validators to remove from the map.
    pub(super) silent: Vec<NodeId>,
}

impl ValidatorLeases {
    /// Whether to take a write that the generation `witnessed` has seen.
    pub(super) fn admit(&self, witnessed: Option<u64>) -> bool {
        self.current.as_ref().is_none_or(|leased| witnessed == Some(leased.generation))
    }

    /// The validators may vouch for reads up to this time.
    pub(super) fn until(&self) -> Timestamp {
        self.current.as_ref().map_or(Timestamp::ZERO, |leased| leased.grant.until)
    }

    fn revoke(&mut self, validator: &mut Validator) {
        if let Some(leased) = self.current.take() {
            validator.bar_writes(leased.grant.until);
            self.retired = leased.generation;
        }
    }

    /// Extends the lease of the `listed` validators to `until`, if `asker` is one of them.
    pub(super) fn renew(
        &mut self,
        listed: &Validators,
        asker: NodeId,
        until: Timestamp,
        now: Instant,
        validator: &mut Validator,
    ) -> Option<Grant> {
        if listed.generation <= self.retired {
            return None;
        }
        if self.current.as_ref().is_some_and(|leased| leased.generation != listed.generation) {
            self.revoke(validator);
        }
        let leased = self.current.get_or_insert_with(|| Leased {
            generation: listed.generation,
            grant: Grant { since: validator.latest_write_of_any(), until: Timestamp::ZERO },
            heard_at: listed.list.iter().map(|&(id, _)| (id, now)).collect(),
        });
        *leased.heard_at.get_mut(&asker)? = now;
        leased.grant.until = leased.grant.until.max(until);
        Some(leased.grant)
    }

    /// Revokes the lease if its validators are no longer the listed `generation`, or one has fallen silent.
    pub(super) fn expire(&mut self, generation: u64, now: Instant, validator: &mut Validator) {
        let Some(leased) = &self.current else { return };
        self.silent.clear();
        if leased.generation != generation {
            return self.revoke(validator);
        }
        for (&id, &heard_at) in &leased.heard_at {
            if now - heard_at > SUSPICION {
                self.silent.push(id);
            }
        }
        if !self.silent.is_empty() {
            self.revoke(validator);
        }
    }
}
