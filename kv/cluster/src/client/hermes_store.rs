//! A cluster that uses Hermes, as a store. It orders single keys, and refuses what needs more.

use std::future::ready;
use std::rc::Rc;

use bytes::Bytes;
use semel_ftl::{Damage, Ftl, GroupCensus, Stats, Ticket, Timestamp};
use semel_replication::ShardId;
use semel_replication::hermes::Contents;
use semel_runtime::Handle;
use semel_store::keys::{KeyClass, Keyspace};
use semel_store::limits::needs_transactions;
use semel_store::{
    Admin, Committer, Counters, Durability, Found, KeyCount, Listing, Pending, Reader, Receipt, Result,
    Scope, Store, Timekeeper, Turn, Want, bump,
};
use semel_txn::Proposal;

use super::Client;
use super::hermes_replicas::{ReadCounts, Replicas};
use crate::hermes::Hermes;
use crate::hermes::messages::Change;
use crate::map::Replication;

/// A scan's cursor has a replica's own cursor, above that the shard's epoch, and above that the shard.
const EPOCH_SHIFT: u32 = 32;
const SHARD_SHIFT: u32 = 48;

struct HermesStore {
    /// It has the process's node, clock and counters, and sends nothing itself.
    client: Rc<Client>,
    replicas: Replicas,
}

fn refuse<'a, T: 'a>(what: &str) -> Pending<'a, T> {
    Box::pin(ready(Err(needs_transactions(what))))
}

impl Client {
    /// The cluster as a store, by whichever replication it has.
    pub fn into_store(self: Rc<Self>) -> Rc<dyn Store> {
        match self.router.protocols.replication {
            Replication::Primary => self,
            Replication::Hermes => {
                Rc::new(HermesStore { replicas: Replicas::new(&self.router), client: self })
            }
        }
    }
}

impl HermesStore {
    fn own(&self) -> Option<Rc<Hermes>> {
        self.client.node.borrow().as_ref()?.hermes()
    }

    async fn fetch(&self, key: &Bytes) -> Result<Found> {
        if KeyClass::of(key) != KeyClass::User {
            return Err(needs_transactions("a collection that outgrows one record"));
        }
        let counts = ReadCounts { local: &self.client.reads_local, forwarded: &self.client.reads_forwarded };
        let update = self.replicas.read(self.own(), key, counts).await?;
        let tag = update.tag();
        let Contents { value, expires, written } = update.contents;
        let expires = expires.filter(|_| value.is_some());
        Ok(Found { value, written, expires, fresh_until: self.now(), tag, ..Found::default() })
    }

    async fn commit_one(&self, proposal: Proposal) -> Result<Receipt> {
        let Ok([write]) = <[_; 1]>::try_from(proposal.writes) else {
            return Err(needs_transactions("several keys at once"));
        };
        let has_read_others =
            proposal.scanned_at.is_some() || proposal.reads.iter().any(|read| read.key != write.key);
        if has_read_others {
            return Err(needs_transactions("several keys at once"));
        }
        let read = proposal.reads.first();
        let written = self.client.clock.next(self.client.router.wall().0);
        let contents = Contents { value: write.value, expires: write.expires, written };
        let change = Change { key: write.key, contents, expected: read.map(|read| read.tag) };
        self.replicas.write(self.own(), &change).await?;
        bump(&self.client.single_shard_commits);
        Ok(Receipt { time: written, ticket: Ticket::default() })
    }

    async fn scan_step(&self, cursor: u64, effort: usize) -> Result<Listing> {
        let shards = self.client.router.map().shard_count() as u64;
        let shard = cursor >> SHARD_SHIFT;
        if shard >= shards {
            return Ok(Listing { keys: Vec::new(), cursor: 0, next_expiry: Timestamp::LATEST });
        }
        let prefix =
            |epoch: u64| shard << SHARD_SHIFT | (epoch % (1 << (SHARD_SHIFT - EPOCH_SHIFT))) << EPOCH_SHIFT;
        // After a failover the shard is scanned again from its start.
        let place =
            |epoch| Some(cursor ^ prefix(epoch)).filter(|place| place >> EPOCH_SHIFT == 0).unwrap_or(0);
        let (step, epoch) = self.replicas.scan(ShardId(shard as u16), place, effort).await?;
        let next = if step.cursor == 0 {
            ((shard + 1) % shards) << SHARD_SHIFT
        } else {
            prefix(epoch) | step.cursor
        };
        Ok(Listing { cursor: next, ..step })
    }
}

impl Timekeeper for HermesStore {
    fn handle(&self) -> &Handle {
        &self.client.router.handle
    }

    fn now(&self) -> Timestamp {
        self.client.now()
    }

    /// Every read is of the latest value, so there is nothing to catch up with.
    fn catch_up<'a>(&'a self, _scope: &'a Scope) -> Pending<'a, ()> {
        Box::pin(ready(Ok(())))
    }

    fn fix_time(&self, _at: Timestamp, _for_all_keys: bool) -> Pending<'_, ()> {
        refuse("snapshots and time travel")
    }

    fn pin(&self, _at: Timestamp) {}

    fn unpin(&self, _at: Timestamp) {}
}

impl Reader for HermesStore {
    fn read<'a>(&'a self, key: &'a Bytes, _at: Timestamp, _want: Want) -> Pending<'a, Found> {
        Box::pin(self.fetch(key))
    }

    fn read_latest<'a>(&'a self, key: &'a Bytes) -> Pending<'a, Found> {
        Box::pin(self.fetch(key))
    }

    fn history<'a>(&'a self, _key: &'a Bytes, _limit: usize) -> Pending<'a, Vec<Found>> {
        refuse("time travel")
    }

    fn scan(&self, cursor: u64, effort: usize, _at: Timestamp) -> Pending<'_, Listing> {
        Box::pin(self.scan_step(cursor, effort))
    }

    fn count(&self, _keyspace: Keyspace, _at: Timestamp) -> Pending<'_, KeyCount> {
        refuse("all keys at once")
    }
}

impl Committer for HermesStore {
    fn is_sole_writer(&self) -> bool {
        false
    }

    fn orders_single_keys(&self) -> bool {
        true
    }

    fn take_turn<'a>(
        &'a self,
        scope: &'a Scope,
        attempt: u32,
        last: &'a Proposal,
    ) -> Pending<'a, Option<Turn>> {
        // A write that reads nothing never loses, so only a command that has lost takes its turn.
        if attempt == 0 { Box::pin(ready(Ok(None))) } else { self.client.take_turn(scope, attempt, last) }
    }

    /// Each read was linearizable by itself.
    fn confirm(&self, _reads: Proposal, _at: Timestamp) -> Pending<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    fn commit(&self, proposal: Proposal, _has_turn: bool) -> Pending<'_, Receipt> {
        Box::pin(self.commit_one(proposal))
    }
}

/// A replica answers only for what all have on flash, so there is never anything to wait for.
impl Durability for HermesStore {
    fn ticket(&self) -> Ticket {
        Ticket::default()
    }

    fn is_durable(&self, _ticket: Ticket) -> bool {
        true
    }

    fn durable(&self, _ticket: Ticket) -> Pending<'_, ()> {
        Box::pin(ready(Ok(())))
    }
}

impl Admin for HermesStore {
    fn counters(&self) -> &Counters {
        self.client.counters()
    }

    fn stats(&self) -> Stats {
        self.client.stats()
    }

    fn own_ftl(&self) -> Option<Ftl> {
        self.client.own_ftl()
    }

    fn own_census(&self, at: Timestamp) -> Pending<'_, GroupCensus> {
        self.client.own_census(at)
    }

    fn broadcast(&self, notice: Bytes) {
        self.client.broadcast(notice);
    }

    fn listen(&self, listener: Box<dyn Fn(Bytes)>) {
        self.client.listen(listener);
    }

    fn sure_backups(&self) -> usize {
        self.client.sure_backups()
    }

    fn figures(&self) -> Vec<(&'static str, u64)> {
        self.client.figures()
    }

    fn cluster_map(&self) -> Option<Bytes> {
        self.client.cluster_map()
    }

    /// No collection has nodes to reap.
    fn looks_after(&self, _key: &[u8]) -> bool {
        false
    }

    fn repair<'a>(&'a self, damage: &'a Damage) -> Pending<'a, bool> {
        self.client.repair(damage)
    }

    fn close(&self) -> Pending<'_, ()> {
        self.client.close()
    }
}
