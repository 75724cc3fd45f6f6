//! Scans and counts, which visit the shards that had keys at their time, in order.
//!
//! A key that moves to a later shard during a scan is met there. One that moves to an earlier shard could be missed,
//! so the cursor carries a count of such moves, and the scan starts over when that changes. Keys may then repeat.
//!
//! A key that has moved by itself is met at its home, as a stub. Its owner then says whether it is present.

use bytes::Bytes;
use futures_util::future::try_join_all;
use semel_ftl::Timestamp;
use semel_replication::{Routes, ShardId};
use semel_store::keys::Keyspace;
use semel_store::{KeyCount, Listing, Result, Want};

use super::Client;
use crate::protocol::{Response, SHARD_CURSOR_BITS, ToPrimary, When};
use crate::router::unexpected;

/// The bits of a cursor that count moves. They lie above the shard's own cursor, and the shard's number above them.
const MOVE_BITS: u32 = 8;
const SHARD_SHIFT: u32 = SHARD_CURSOR_BITS + MOVE_BITS;
const STUBS_AT_ONCE: usize = 128;
const NO_KEYS: KeyCount = KeyCount { keys: 0, next_expiry: Timestamp::LATEST };

/// What a shard says to one step of a scan.
enum Step {
    Listed(Listing),
    /// A failover has made the cursor useless.
    StartOver,
    Moved,
}

impl Client {
    /// Adds those of `keys` that were present at `at` to a listing.
    async fn add_present(&self, mut listing: Listing, keys: &[Bytes], at: Timestamp) -> Result<Listing> {
        for window in keys.chunks(STUBS_AT_ONCE) {
            let reads = window.iter().map(|key| self.fetch(key, When::At(at), Want::Presence, false));
            for (key, found) in window.iter().zip(try_join_all(reads).await?) {
                if found.value.is_some() {
                    listing.keys.push(key.clone());
                    listing.next_expiry = listing.next_expiry.min(found.expires.unwrap_or(Timestamp::LATEST));
                }
            }
        }
        Ok(listing)
    }

    async fn scan_shard(
        &self,
        routes: &Routes,
        shard: ShardId,
        cursor: u64,
        effort: usize,
        at: Timestamp,
    ) -> Result<Step> {
        match self
            .router
            .ask(shard, &ToPrimary::Scan { cursor, effort, at }.routed(routes, shard, at))
            .await?
        {
            Response::Keys(listing) => Ok(Step::Listed(listing)),
            Response::KeysAndStubs(listing, stubs) => {
                Ok(Step::Listed(self.add_present(listing, &stubs, at).await?))
            }
            Response::Forgotten => Ok(Step::StartOver),
            Response::Moved(_) => Ok(Step::Moved),
            other => Err(unexpected(other)),
        }
    }

    /// One step of a scan of the cluster. `None` if `routes` are out of date.
    pub(super) async fn scan_step(
        &self,
        routes: &Routes,
        mut cursor: u64,
        effort: usize,
        at: Timestamp,
    ) -> Result<Option<Listing>> {
        let moves = routes.downward_moves(at) as u64;
        let mark = (moves % (1 << MOVE_BITS)) << SHARD_CURSOR_BITS;
        if cursor != 0 {
            cursor ^= mark;
        }
        if moves > 0 && !(cursor >> SHARD_CURSOR_BITS).is_multiple_of(1 << MOVE_BITS) {
            cursor = 0;
        }
        let owners = routes.owners(at);
        let wanted = ShardId((cursor >> SHARD_SHIFT) as u16);
        let mut rest = owners.range(wanted..).copied();
        let Some(shard) = rest.next() else {
            return Ok(Some(Listing { keys: Vec::new(), cursor: 0, next_expiry: Timestamp::LATEST }));
        };
        let mut place = if shard == wanted { cursor % (1 << SHARD_SHIFT) } else { 0 };
        let step = loop {
            match self.scan_shard(routes, shard, place, effort, at).await? {
                Step::Listed(step) => break step,
                Step::StartOver => place = 0,
                Step::Moved => return Ok(None),
            }
        };
        let next_shard = if step.cursor == 0 { rest.next() } else { Some(shard) };
        let cursor = match next_shard {
            Some(shard) => u64::from(shard.0) << SHARD_SHIFT | mark | step.cursor,
            None => 0,
        };
        Ok(Some(Listing { cursor, ..step }))
    }

    async fn count_shard(
        &self,
        routes: &Routes,
        shard: ShardId,
        keyspace: Keyspace,
        at: Timestamp,
    ) -> Result<Option<KeyCount>> {
        let mut count = NO_KEYS;
        let mut cursor = 0;
        loop {
            let step = match self.scan_shard(routes, shard, cursor, 4096, at).await? {
                Step::Listed(step) => step,
                Step::StartOver => {
                    count.keys = 0;
                    cursor = 0;
                    continue;
                }
                Step::Moved => return Ok(None),
            };
            count.keys += step.keys.iter().filter(|key| Keyspace::of(key) == Some(keyspace)).count() as u64;
            count.next_expiry = count.next_expiry.min(step.next_expiry);
            cursor = step.cursor;
            if cursor == 0 {
                return Ok(Some(count));
            }
        }
    }

    /// The keys of all shards. `None` if `routes` are out of date.
    pub(super) async fn count_shards(
        &self,
        routes: &Routes,
        keyspace: Keyspace,
        at: Timestamp,
    ) -> Result<Option<KeyCount>> {
        let counts = routes.owners(at).into_iter().map(|shard| self.count_shard(routes, shard, keyspace, at));
        let mut total = NO_KEYS;
        for count in try_join_all(counts).await? {
            let Some(count) = count else { return Ok(None) };
            total.keys += count.keys;
            total.next_expiry = total.next_expiry.min(count.next_expiry);
        }
        Ok(Some(total))
    }
}
