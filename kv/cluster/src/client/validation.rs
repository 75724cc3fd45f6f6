//! Validating a transaction's reads: at the sharded validators if there are any, and what they cannot vouch for at
//! the primaries.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use futures_util::future::join_all;
use semel_ftl::{Timestamp, Write};
use semel_replication::ShardId;
use semel_store::{Error, Result, Timekeeper, bump};
use semel_txn::{KeyHash, Proposal, Read, Refusal};

use super::{Client, Unresponsive, Validation};
use crate::PlantedBug;
use crate::protocol::{Request, Response, ToPrimary, Verdict};
use crate::router::unexpected;
use crate::timing::{HEARTBEAT, RESEND};

/// Why an attempt at a commit did not succeed.
#[derive(Debug, PartialEq)]
pub(super) enum Abort {
    /// Nothing is wrong with the transaction, but it needs a timestamp after this one.
    TooEarly(Timestamp),
    /// The validators have changed, keys are moving, or a node has lost track of it. It can be tried again as it is.
    Retry,
    /// Some keys have other owners, or are changing hands. It can be tried again at once.
    Redirected,
    Failed(Error),
}

impl Abort {
    /// The one of several that leaves the least hope.
    pub(super) fn most_final(aborts: impl IntoIterator<Item = Self>) -> Option<Self> {
        aborts.into_iter().max_by_key(|abort| match abort {
            Self::TooEarly(time) => (0, *time),
            Self::Redirected => (1, Timestamp::ZERO),
            Self::Retry => (2, Timestamp::ZERO),
            Self::Failed(Error::Conflict) => (3, Timestamp::ZERO),
            Self::Failed(_) => (4, Timestamp::ZERO),
        })
    }

    /// What it means for a snapshot, whose time cannot change.
    fn into_error(self) -> Error {
        match self {
            Self::Failed(error) => error,
            Self::TooEarly(_) | Self::Retry | Self::Redirected => Error::Conflict,
        }
    }
}

/// What the validators made of a transaction.
pub(super) struct Witnessed {
    /// The generation that has seen all its writes, if one has.
    pub(super) generation: Option<u64>,
    /// The reads that are left for the primaries.
    pub(super) reads_left: Vec<Read>,
}

/// Divides reads and writes among their owners.
pub(super) fn split<Owner: Ord>(
    reads: &[Read],
    writes: impl IntoIterator<Item = Write>,
    owner: impl Fn(&[u8]) -> Owner,
) -> BTreeMap<Owner, Proposal> {
    let mut parts = BTreeMap::<Owner, Proposal>::new();
    for read in reads {
        parts.entry(owner(&read.key)).or_default().reads.push(read.clone());
    }
    for write in writes {
        parts.entry(owner(&write.key)).or_default().writes.push(write);
    }
    parts
}

impl Client {
    /// What a refusal of `part` means. The reads that it blames leave the cache.
    pub(super) fn take_refusal(&self, refusal: Refusal, part: &Proposal) -> Abort {
        if let Refusal::TooEarly(time) = refusal
            && !self.behaviour.abort_if_early
        {
            return Abort::TooEarly(time);
        }
        if let Refusal::Stale(stale) = refusal
            && let Some(mut cache) = self.cache()
        {
            for read in stale.iter().filter_map(|&index| part.reads.get(index)) {
                cache.remove(&read.key);
            }
        }
        Abort::Failed(Error::Conflict)
    }

    async fn witness_part(
        &self,
        validator: SocketAddr,
        generation: u64,
        part: Proposal,
        at: Timestamp,
    ) -> Result<Witnessed, Abort> {
        let request = Request::Witness { generation, proposal: part.clone(), at };
        match self.router.call(validator, request, RESEND / 2).await {
            Ok(Response::Witnessed(unsure)) => {
                let reads_left = unsure.iter().filter_map(|&index| part.reads.get(index).cloned()).collect();
                Ok(Witnessed { generation: Some(generation), reads_left })
            }
            Ok(Response::Refused(refusal)) => Err(self.take_refusal(refusal, &part)),
            _ => Ok(Witnessed { generation: None, reads_left: part.reads }),
        }
    }

    /// Shows a transaction to the validators.
    pub(super) async fn witness(&self, proposal: &Proposal, at: Timestamp) -> Result<Witnessed, Abort> {
        let map = self.router.map();
        let generation = map.validators.generation;
        let validators = &map.validators.list;
        let now = self.router.handle.now();
        let has_just_failed = self
            .unresponsive
            .get()
            .is_some_and(|last| last.generation == generation && now - last.since < HEARTBEAT);
        if validators.is_empty() || has_just_failed {
            return Ok(Witnessed { generation: None, reads_left: proposal.reads.clone() });
        }
        // A validator needs the keys of the writes, and not their values.
        let written_keys = proposal.writes.iter().map(|write| Write::delete(write.key.clone()));
        let parts =
            split(&proposal.reads, written_keys, |key| KeyHash::of(key).0 as u32 as usize % validators.len());
        let calls = parts.into_iter().map(|(index, part)| {
            let (_, address) = validators[index];
            self.witness_part(address, generation, part, at)
        });
        let mut whole = Witnessed { generation: Some(generation), reads_left: Vec::new() };
        let mut aborts = Vec::new();
        for answer in join_all(calls).await {
            match answer {
                Ok(part) => {
                    whole.generation = whole.generation.and(part.generation);
                    whole.reads_left.extend(part.reads_left);
                }
                Err(abort) => aborts.push(abort),
            }
        }
        if let Some(abort) = Abort::most_final(aborts) {
            return Err(abort);
        }
        if whole.generation.is_none() {
            self.unresponsive.set(Some(Unresponsive { generation, since: self.router.handle.now() }));
            self.router.refresh_soon();
        }
        Ok(whole)
    }

    /// Notes in the cache that `reads` have been found to hold until `at`.
    fn extend_freshness(&self, reads: &[Read], at: Timestamp) {
        let Some(mut cache) = self.cache() else { return };
        for read in reads {
            cache.extend(&read.key, read.fresh_until, at);
        }
    }

    /// Checks that what a read-only transaction took from the cache still held at `at`.
    pub(super) async fn validate_reads(&self, mut proposal: Proposal, mut at: Timestamp) -> Result<()> {
        if self.router.has_bug(PlantedBug::TrustCache) {
            return Ok(());
        }
        match &self.behaviour.validation {
            Validation::Local => proposal.reads.retain(|read| read.fresh_until < at),
            Validation::Remote => {}
            Validation::Centiman(watermark) => {
                if proposal.reads.iter().all(|read| read.written <= watermark.get()) {
                    return Ok(());
                }
            }
            Validation::SingleVersion => at = self.now(),
        }
        if proposal.reads.is_empty() {
            return Ok(());
        }
        bump(&self.remote_validations);
        proposal.scanned_at = None;
        proposal.scan_expires = None;
        let reads_left = self.witness(&proposal, at).await.map_err(Abort::into_error)?.reads_left;
        let owner =
            |key: &[u8]| self.router.hinted_owner(key).unwrap_or_else(|| self.router.home_at(key, at));
        let parts = split(&reads_left, [], owner);
        for outcome in
            join_all(parts.into_iter().map(|(shard, part)| self.validate_part(shard, part, at))).await
        {
            outcome?;
        }
        if reads_left.len() < proposal.reads.len() {
            self.extend_freshness(&proposal.reads, at);
        }
        Ok(())
    }

    async fn validate_part(&self, shard: ShardId, part: Proposal, at: Timestamp) -> Result<()> {
        if let Err(refusal) = self.ask_verdict(shard, &part, at).await? {
            return Err(self.take_refusal(refusal, &part).into_error());
        }
        self.extend_freshness(&part.reads, at);
        Ok(())
    }

    /// A primary's verdict on reads. The designs that are here for comparison send a message for each, as theirs do.
    async fn ask_verdict(&self, shard: ShardId, reads: &Proposal, at: Timestamp) -> Result<Verdict> {
        if matches!(self.behaviour.validation, Validation::Local)
            && let Some(verdict) = self.piggyback.validate(&self.router.handle, shard, reads, at).await
        {
            return Ok(verdict);
        }
        let response = self.router.ask(shard, &ToPrimary::Validate(reads.clone(), at)).await?;
        if let Response::Redirect(redirect) = &response {
            self.router.learn_owners(redirect);
        }
        match response {
            Response::Done => Ok(Ok(())),
            Response::Refused(refusal) => Ok(Err(refusal)),
            // What was read before a move does not hold after it.
            Response::Moved(_) | Response::Redirect(_) => {
                Ok(Err(Refusal::Stale((0..reads.reads.len()).collect())))
            }
            other => Err(unexpected(other)),
        }
    }
}
