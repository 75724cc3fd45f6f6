//! The old owner's side of a transfer.
//!
//! It fences the keys, so that their last values are known and no read comes after the transfer's time. The other parties
//! prepare first. Until this one has too, it can abort by itself, so a party that is silent holds the keys up only briefly.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use semel_collections::node_keys;
use semel_ftl::{Timestamp, Write};
use semel_replication::ownership::{Arrival, Standing};
use semel_replication::{ShardId, Status};
use semel_store::keys::KeyClass;
use semel_store::limits::MAX_SKEW;
use semel_store::value::{self, stored_kind};
use semel_store::{Error, Found, Result};
use semel_txn::{KeyHash, Refusal};

use crate::primary::Primary;
use crate::protocol::{Response, ToPrimary};
use crate::timing::{DEADLINE, TRANSFER, allowance};
use crate::transfer::{Parties, Transfer, Transferred};

const TRANSFERS_AT_ONCE: usize = 4;
/// A transfer takes up to this many keys, and no more once their values come to this.
const BATCH_KEYS: usize = 128;
const BATCH_BYTES: usize = 256 << 10;
/// A longer value moves only to go home.
const MAX_VALUE_BYTES: usize = 64 << 10;
/// The nodes of a collection follow it at once if it has no more than this. Otherwise each moves when it is used.
const FOLLOWING_NODES: u32 = 1024;
/// A transfer that is too early for a party is tried this often.
const ATTEMPTS: usize = 3;
/// A shard that has declined a transfer, or been silent, is left alone for this long.
const SHUNNING: Duration = Duration::from_secs(1);

/// Keys that nobody reads or writes for as long as this lives.
struct Fence<'a> {
    primary: &'a Primary,
    keys: Vec<Bytes>,
}

impl<'a> Fence<'a> {
    fn new(primary: &'a Primary, keys: Vec<Bytes>) -> Self {
        for key in &keys {
            primary.transfers.begin_transit(key);
        }
        Self { primary, keys }
    }

    /// Whether none of the keys has a write under way.
    fn is_quiet(&self) -> bool {
        let validator = self.primary.validator.borrow();
        self.keys.iter().all(|key| validator.prepared(KeyHash::of(key)).is_none())
    }
}

impl Drop for Fence<'_> {
    fn drop(&mut self) {
        for key in &self.keys {
            self.primary.transfers.end_transit(key);
        }
        self.primary.progress.notify();
    }
}

impl Primary {
    fn is_shunned(&self, shard: ShardId) -> bool {
        let until = self.transfers.shunned.borrow().get(&shard).copied();
        until.is_some_and(|until| self.router.handle.now() < until)
    }

    /// Whether it may start a transfer. One that takes keys home always may.
    fn may_give(&self, parties: Parties) -> bool {
        let map = self.router.map();
        let is_in_reach = |&shard: &ShardId| map.has_shard(shard) && !self.is_shunned(shard);
        let has_room = parties.to == parties.home || self.has_room_for_titles();
        has_room && parties.to != self.shard && parties.others(self.shard).iter().all(is_in_reach)
    }

    /// What a fenced key has, unless that is damaged or out of reach.
    async fn last_state(&self, key: &Bytes) -> Option<Transferred> {
        let Standing::Own(tenancy) = self.standing_of(key, Timestamp::LATEST) else { return None };
        let at = self.validator.borrow().latest_write(KeyHash::of(key)).max(self.replica.table().stable());
        let found = Found::new(self.lookup(key, at).await.ok()?.ok()?, at);
        let arrival = Arrival {
            written: tenancy.last_write(found.written, found.value.is_some()),
            bounces: tenancy.bounces_at(self.router.wall(), self.replica.titles().uses(key)),
        };
        let write = match found.value {
            Some(value) => Write::put(key.clone(), value).expiring(found.expires),
            None => Write::delete(key.clone()),
        };
        Some(Transferred { write, arrival })
    }

    /// Reads as many of the keys as one transfer takes. The rest wait for the next.
    async fn pack(&self, keys: &[Bytes], parties: Parties) -> Vec<Transferred> {
        let mut packed = Vec::new();
        let mut bytes = 0;
        for window in keys.chunks(16) {
            if bytes >= BATCH_BYTES {
                for key in window {
                    self.transfers.nominate(key, parties);
                }
                continue;
            }
            for state in join_all(window.iter().map(|key| self.last_state(key))).await.into_iter().flatten() {
                if bytes >= BATCH_BYTES {
                    self.transfers.nominate(&state.write.key, parties);
                } else if state.write.size() <= MAX_VALUE_BYTES || parties.to == parties.home {
                    bytes += state.write.size();
                    packed.push(state);
                }
            }
        }
        packed
    }

    async fn ask_party(&self, shard: ShardId, transfer: &Transfer) -> Response {
        let message = ToPrimary::Transfer(transfer.part_for(shard));
        let limit = TRANSFER + allowance(message.bytes());
        let asked =
            self.router.handle.timeout(limit, self.router.ask_within(shard, &message, DEADLINE)).await;
        let vote = asked.and_then(Result::ok).unwrap_or(Response::Busy);
        if !matches!(vote, Response::Status(_) | Response::Refused(_)) {
            self.transfers.shunned.borrow_mut().insert(shard, self.router.handle.now() + SHUNNING);
        }
        vote
    }

    /// Two-phase commit of a transfer. Returns the vote that ended it.
    async fn commit_transfer(&self, transfer: &Transfer) -> Result<Response> {
        let is_in_favour =
            |vote: &Response| matches!(vote, Response::Status(Status::Prepared | Status::Committed));
        let others = transfer.parties.others(self.shard);
        let votes = join_all(others.iter().map(|&shard| self.ask_party(shard, transfer))).await;
        let vote = match votes.into_iter().find(|vote| !is_in_favour(vote)) {
            Some(against) => against,
            None => {
                let is_due = || self.may_take_part(transfer);
                self.vote_on_own(transfer.id, &others, &transfer.writes_on(self.shard), &is_due).await?
            }
        };
        // Only this task could have prepared it here, so any other vote means that it never commits.
        let committed = is_in_favour(&vote);
        for &shard in &others {
            self.router.tell(shard, ToPrimary::Decide(transfer.id, committed));
        }
        self.decide(transfer.id, committed).await?;
        Ok(vote)
    }

    /// Counts the keys that have left, and has the nodes of their collections follow them.
    fn note_given(&self, transfer: &Transfer) {
        let Parties { to, home, .. } = transfer.parties;
        self.replica.keys_moved.set(self.replica.keys_moved.get() + transfer.keys.len() as u64);
        for Transferred { write, .. } in &transfer.keys {
            self.router.learn_owner(&write.key, Some(to).filter(|&to| to != home));
            let header = write.value.clone().filter(|_| KeyClass::of(&write.key).is_listed());
            let Some(Ok(value)) = header.filter(|value| stored_kind(value).is_some()).map(value::decode)
            else {
                continue;
            };
            for node in node_keys(&value, FOLLOWING_NODES).unwrap_or_default() {
                self.nominate(&node, to);
            }
        }
    }

    async fn give(&self, parties: Parties, mut keys: Vec<Bytes>) -> Result<()> {
        keys.retain(|key| self.tenancy(key, Timestamp::LATEST).is_some());
        if keys.is_empty() || !self.may_give(parties) {
            return Ok(());
        }
        let fence = Fence::new(self, keys);
        if !self.wait(TRANSFER, || fence.is_quiet()).await {
            return Ok(());
        }
        let packed = self.pack(&fence.keys, parties).await;
        let mut after = Timestamp::ZERO;
        for _ in 0..if packed.is_empty() { 0 } else { ATTEMPTS } {
            for key in &fence.keys {
                after = after.max(self.validator.borrow().latest_use(KeyHash::of(key)));
            }
            if self.earliest_own_time(after) > self.router.wall() + MAX_SKEW {
                break;
            }
            let transfer = Transfer { id: self.own_id_now(after), parties, keys: packed.clone() };
            let began = self.router.handle.now();
            self.transfers.proposed.borrow_mut().insert(transfer.id.time);
            let vote = self.commit_transfer(&transfer).await;
            self.transfers.proposed.borrow_mut().remove(&transfer.id.time);
            match vote? {
                Response::Refused(Refusal::TooEarly(bar)) => {
                    // Scans keep raising the bar, so the next attempt aims past where it will be by its end.
                    let lead = (2 * (self.router.handle.now() - began)).min(MAX_SKEW / 2);
                    after = bar.max(self.router.wall() + lead);
                }
                Response::Declined(Error::Full) if parties.to == parties.home => {
                    self.note_lack_of_room(Some(parties.home));
                    break;
                }
                Response::Status(Status::Prepared | Status::Committed) => {
                    self.note_lack_of_room(None);
                    self.note_given(&transfer);
                    break;
                }
                _ => break,
            }
        }
        Ok(())
    }

    async fn give_in_turn(&self) {
        let transfers = &self.transfers;
        while !self.is_deposed() {
            transfers.nominated.until(|| transfers.waiting_count() > 0).await;
            let Some((parties, keys)) = transfers.next_batch(BATCH_KEYS) else { continue };
            if let Err(error) = self.give(parties, keys).await {
                tracing::debug!(
                    "shard {} could not give keys to shard {}: {error}",
                    self.shard.0,
                    parties.to.0
                );
            }
        }
    }

    /// Transfers the keys that are nominated.
    pub(in crate::primary) async fn give_keys(self: Rc<Self>) {
        join_all((0..TRANSFERS_AT_ONCE).map(|_| self.give_in_turn())).await;
    }
}
