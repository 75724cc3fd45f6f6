//! Repairing what a scrub finds in this node's image, whatever its role.
//!
//! Another member's copy counts only if it is the very version that is damaged, so one that is behind or ahead cannot
//! give a wrong one.

use bytes::Bytes;
use semel_ftl::{Damage, Timestamp, Version, Write};
use semel_store::keys::KeyClass;
use semel_store::limits::VALUE_BYTES;
use semel_store::{Error, Result};

use super::Node;
use crate::primary::Fault;
use crate::protocol::{Request, Response, ToReplica};
use crate::replica::{Identity, Replica};
use crate::timing::{RESEND, allowance};

impl Node {
    /// Says whether the damage is gone.
    pub(crate) async fn repair(&self, damage: &Damage) -> Result<bool> {
        let Some(replica) = self.replica() else { return Ok(false) };
        // With Hermes each replica has versions of its own, so another's record cannot be matched to a damaged one.
        let (Damage::Value { key, version }, None) = (damage, self.hermes()) else {
            self.ask_to_be_replaced(&replica);
            return Ok(false);
        };
        let outcome = self.mend_value(&replica, key, *version).await;
        if outcome == Err(Error::Corrupt) {
            self.ask_to_be_replaced(&replica);
        }
        outcome
    }

    /// It fails with `Corrupt` if damage hides which version is due.
    async fn mend_value(&self, replica: &Replica, key: &Bytes, damaged: Version) -> Result<bool> {
        if !KeyClass::of(key).is_replicated() {
            // Others have other values under such a key. The map and the identity are still in memory, and a
            // transaction's record is dropped within seconds.
            replica.save_map(|| self.router.map()).await?;
        } else if let Some(copy) = self.fetch(replica.identity(), key, damaged).await {
            replica.supersede(damaged, copy, Timestamp::LATEST).await?;
        }
        Ok(replica.ftl.probe(key, Timestamp::LATEST).await?.version != Some(damaged))
    }

    /// The write that made the `damaged` version, from the first other member that has it as its newest.
    async fn fetch(&self, identity: Identity, key: &Bytes, damaged: Version) -> Option<Write> {
        let shard = identity.shard?;
        let members = self.router.map().shard(shard).members.clone();
        for to in members.into_iter().filter(|&member| member != identity.node) {
            let message = ToReplica::Fetch { key: key.clone(), at: Timestamp::LATEST };
            let request = Request::Replica { to, shard, epoch: identity.epoch, message };
            let answer = self.router.call_node(to, request, RESEND + allowance(VALUE_BYTES)).await;
            if let Ok(Response::Version(Some((version, write)))) = answer
                && version.time == damaged.time
            {
                return Some(write);
            }
        }
        None
    }

    /// Where keys or versions are unknown, only a fresh copy of the shard helps. A primary makes way first.
    fn ask_to_be_replaced(&self, replica: &Replica) {
        replica.is_damaged.set(true);
        if let Some(primary) = self.acting_primary() {
            primary.note_fault(Fault::Damaged);
        }
    }
}
