//! A sharded validator: it validates the reads of its keys in the primaries' place.
//!
//! Every write of its keys is shown to it first, and a primary takes no write that was not. It treats each
//! as committed, so it needs no outcomes and has nothing to recover: a read that such a write may have outdated
//! is left to its primary, which knows whether the write took effect. It may vouch only for times within its lease
//! from the key's primary, and a primary that stops relying on it takes no write within that lease.

use hashbrown::HashMap;
use semel_ftl::Timestamp;
use semel_txn::{Proposal, Read, Refusal, Validator};
use serde::{Deserialize, Serialize};

use crate::{ShardId, Tenure};

/// A primary's leave to validate its keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// Writes after this time have all been shown to the validators.
    pub since: Timestamp,
    /// The lease's end.
    pub until: Timestamp,
}

/// One validator of one generation of validators.
#[derive(Debug)]
pub struct ShardedValidator {
    validator: Validator,
    leases: HashMap<ShardId, Timestamp>,
}

impl ShardedValidator {
    /// A validator that remembers at most `keys` keys.
    pub fn new(keys: usize) -> Self {
        Self { validator: Validator::with_capacity(Timestamp::ZERO, keys), leases: HashMap::new() }
    }

    /// Takes a lease.
    pub fn renew(&mut self, shard: ShardId, grant: Grant) {
        self.validator.note_unknown_writes(grant.since);
        let until = self.leases.entry(shard).or_default();
        *until = grant.until.max(*until);
    }

    /// Witnesses a transaction's writes, whose values may be left out, and checks its reads. It returns the
    /// reads, by index, that it cannot vouch for and that their primaries must check. `tenure` says who has a key.
    pub fn witness(
        &mut self,
        proposal: &Proposal,
        at: Timestamp,
        tenure: impl Fn(&[u8]) -> Tenure,
    ) -> Result<Vec<usize>, Refusal> {
        self.validator.validate(&Proposal::new(Vec::new(), proposal.writes.clone()), at)?;
        let vouches = |read: &Read| {
            let Tenure { shard, since } = tenure(&read.key);
            // The key's former owner may have taken writes that no validator saw.
            since <= read.fresh_until
                && self.leases.get(&shard).is_some_and(|&until| at <= until)
                && self.validator.validate(&Proposal::new(vec![read.clone()], Vec::new()), at).is_ok()
        };
        let unsure = (0..proposal.reads.len()).filter(|&index| !vouches(&proposal.reads[index])).collect();
        self.validator.commit(proposal, at);
        Ok(unsure)
    }
}

#[cfg(test)]
mod tests {
    use semel_ftl::Write;

    use super::*;

    #[test]
    fn it_vouches_only_within_its_lease_and_for_what_it_has_seen() {
        let mut validator = ShardedValidator::new(100);
        let tenure = |_: &[u8]| Tenure { shard: ShardId(0), since: Timestamp::ZERO };
        let read = |fresh| Proposal::new(vec![Read::new("k".into(), Timestamp(fresh), true)], Vec::new());
        assert_eq!(validator.witness(&read(20), Timestamp(30), tenure), Ok(vec![0]));
        validator.renew(ShardId(0), Grant { since: Timestamp(10), until: Timestamp(100) });
        assert_eq!(
            [(20, 50), (5, 50), (20, 101)].map(|(fresh, at)| validator.witness(
                &read(fresh),
                Timestamp(at),
                tenure
            )),
            [Ok(vec![]), Ok(vec![0]), Ok(vec![0])]
        );
        let write = Proposal::new(Vec::new(), vec![Write::delete("k")]);
        assert_eq!(validator.witness(&write, Timestamp(60), tenure), Err(Refusal::TooEarly(Timestamp(101))));
        assert_eq!(validator.witness(&write, Timestamp(102), tenure), Ok(vec![]));
        assert_eq!(validator.witness(&read(20), Timestamp(103), tenure), Ok(vec![0]));
    }
}
