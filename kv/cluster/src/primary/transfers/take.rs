//! A party's vote on a transfer. Each checks its own role by its own holding and titles, in the step in which it validates.

use semel_ftl::Timestamp;
use semel_replication::ownership::Standing;
use semel_store::Result;
use semel_store::keys::KeyClass;
use semel_txn::Proposal;

use super::HOSPITABLE_FILL;
use crate::error::ClusterError;
use crate::primary::Primary;
use crate::protocol::Response;
use crate::timing::TRANSFER;
use crate::transfer::{Parties, Transfer};

impl Primary {
    /// Whether a key is to the shard what its role among `parties` says.
    fn fits_role(&self, key: &[u8], parties: Parties) -> bool {
        let is_home =
            self.holding().owned_since(self.shard, self.router.placement(key), Timestamp::LATEST).is_some();
        let has_standing = match self.standing_of(key, Timestamp::LATEST) {
            Standing::Own(_) => parties.from == self.shard,
            Standing::Away(owner) => parties.from == owner,
            Standing::Stranger => parties.to == self.shard,
        };
        has_standing && is_home == (parties.home == self.shard) && KeyClass::of(key).is_routed()
    }

    /// Whether it may prepare a transfer now.
    pub(super) fn may_take_part(&self, transfer: &Transfer) -> bool {
        let Parties { from, to, home } = transfer.parties;
        let takes_guests = to == self.shard && home != self.shard;
        let lets_own_keys_go = from == self.shard && home == self.shard;
        if takes_guests && self.fill() > HOSPITABLE_FILL {
            return false;
        }
        let has_room = !(takes_guests || lets_own_keys_go) || self.has_room_for_titles();
        has_room
            && transfer
                .keys
                .iter()
                .all(|transferred| self.fits_role(&transferred.write.key, transfer.parties))
    }

    /// Votes as the keys' new owner or their home.
    pub(in crate::primary) async fn vote_on_transfer(&self, transfer: Transfer) -> Result<Response> {
        if !self.router.protocols.ownership || transfer.parties.from == self.shard {
            return Err(ClusterError::WrongShard.into());
        }
        // The decision of the keys' last transfer may still be on its way.
        let is_at_rest =
            || !transfer.keys.iter().any(|transferred| self.is_changing_hands(&transferred.write.key));
        self.wait(TRANSFER / 4, || self.status(transfer.id).is_some() || is_at_rest()).await;
        let others = transfer.parties.others(self.shard);
        let admit = |_: &mut Proposal, others: &[_]| {
            let knows_parties = others.iter().all(|&other| self.router.map().has_shard(other));
            if knows_parties && self.may_take_part(&transfer) {
                Ok(())
            } else {
                Err(Response::Declined(ClusterError::MoveAbandoned.into()))
            }
        };
        self.vote(transfer.id, others, Proposal::new(Vec::new(), transfer.writes_on(self.shard)), admit).await
    }
}
