//! The store in which keys stand for rows. It hands all other keys to the store beneath.

use std::rc::Rc;

use bytes::Bytes;
use semel_ftl::{Damage, Ftl, GroupCensus, Stats, Ticket, Timestamp, Write};
use semel_runtime::Handle;
use semel_store::keys::{Keyspace, Placement};
use semel_store::{
    Admin, Committer, Counters, Databases, Durability, Era, Found, KeyCount, Listing, Partitions, Pending,
    Reader, Receipt, Result, Scope, Timekeeper, Turn, Want,
};
use semel_txn::Proposal;

use crate::backing::Backing;

pub(crate) struct Backed(pub(crate) Rc<Backing>);

impl Backed {
    /// An ordinary key from before the mapping is hidden by the row of its name.
    async fn without_rows(&self, listing: Pending<'_, Listing>) -> Result<Listing> {
        let mut listing = listing.await?;
        listing.keys.retain(|key| !self.0.is_row(key));
        Ok(listing)
    }
}

impl Timekeeper for Backed {
    fn handle(&self) -> &Handle {
        self.0.handle()
    }

    fn now(&self) -> Timestamp {
        self.0.inner.now()
    }

    fn era(&self, at: Timestamp) -> Era {
        self.0.inner.era(at)
    }

    fn databases(&self, at: Timestamp) -> Databases {
        self.0.inner.databases(at)
    }

    fn is_clock_stopped(&self) -> bool {
        self.0.inner.is_clock_stopped()
    }

    fn catch_up<'a>(&'a self, scope: &'a Scope) -> Pending<'a, ()> {
        Box::pin(async move {
            let mut scope = scope.clone();
            for key in scope.keys.iter_mut().flatten() {
                // A key that no row can have gets its error when it is read.
                if let Ok(Some(row)) = self.0.row(key).await {
                    *key = row.entry_key;
                }
            }
            self.0.inner.catch_up(&scope).await
        })
    }

    fn fix_time(&self, at: Timestamp, for_all_keys: bool) -> Pending<'_, ()> {
        self.0.inner.fix_time(at, for_all_keys)
    }

    fn pin(&self, at: Timestamp) {
        self.0.inner.pin(at);
    }

    fn unpin(&self, at: Timestamp) {
        self.0.inner.unpin(at);
    }
}

impl Reader for Backed {
    fn read<'a>(&'a self, key: &'a Bytes, at: Timestamp, want: Want) -> Pending<'a, Found> {
        Box::pin(async move {
            match self.0.row(key).await? {
                Some(row) => self.0.read_row(&row, at).await,
                None => self.0.inner.read(key, at, want).await,
            }
        })
    }

    fn read_latest<'a>(&'a self, key: &'a Bytes) -> Pending<'a, Found> {
        Box::pin(async move {
            match self.0.row(key).await? {
                Some(row) => self.0.read_latest_row(&row).await,
                None => self.0.inner.read_latest(key).await,
            }
        })
    }

    fn read_latest_now(&self, key: &[u8]) -> Option<Found> {
        if self.0.is_row(key) { None } else { self.0.inner.read_latest_now(key) }
    }

    fn has_copy(&self, key: &[u8]) -> bool {
        !self.0.is_row(key) && self.0.inner.has_copy(key)
    }

    fn is_row(&self, key: &[u8]) -> bool {
        self.0.is_row(key)
    }

    fn history<'a>(&'a self, key: &'a Bytes, limit: usize) -> Pending<'a, Vec<Found>> {
        Box::pin(async move {
            match self.0.row(key).await? {
                Some(row) => self.0.row_history(&row, limit).await,
                None => self.0.inner.history(key, limit).await,
            }
        })
    }

    fn scan(&self, cursor: u64, effort: usize, at: Timestamp) -> Pending<'_, Listing> {
        Box::pin(self.without_rows(self.0.inner.scan(cursor, effort, at)))
    }

    fn scan_listed(&self, cursor: u64, effort: usize, at: Timestamp) -> Pending<'_, Listing> {
        Box::pin(self.without_rows(self.0.inner.scan_listed(cursor, effort, at)))
    }

    fn count(&self, keyspace: Keyspace, at: Timestamp) -> Pending<'_, KeyCount> {
        self.0.inner.count(keyspace, at)
    }

    fn warm(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.0.inner.warm(keys);
    }

    fn warm_values(&self, keys: &mut dyn Iterator<Item = &[u8]>) {
        self.0.inner.warm_values(keys);
    }
}

impl Committer for Backed {
    fn is_sole_writer(&self) -> bool {
        self.0.inner.is_sole_writer()
    }

    fn placement(&self) -> Placement {
        self.0.inner.placement()
    }

    fn take_turn<'a>(
        &'a self,
        scope: &'a Scope,
        attempt: u32,
        last: &'a Proposal,
    ) -> Pending<'a, Option<Turn>> {
        Box::pin(async move {
            // A sole writer claims what was read, and a cluster's latches go by the names that commands give.
            if !self.is_sole_writer() {
                return self.0.inner.take_turn(scope, attempt, last).await;
            }
            let mut last = last.clone();
            self.0.point_at_entries(&mut last.reads).await?;
            self.0.inner.take_turn(scope, attempt, &last).await
        })
    }

    fn confirm(&self, mut reads: Proposal, at: Timestamp) -> Pending<'_, ()> {
        Box::pin(async move {
            self.0.point_at_entries(&mut reads.reads).await?;
            self.0.inner.confirm(reads, at).await
        })
    }

    fn commit(&self, proposal: Proposal, has_turn: bool) -> Pending<'_, Receipt> {
        Box::pin(self.0.commit(proposal, has_turn))
    }

    fn write_now(&self, write: &Write) -> Option<Receipt> {
        if self.0.is_row(&write.key) { None } else { self.0.inner.write_now(write) }
    }
}

impl Durability for Backed {
    fn ticket(&self) -> Ticket {
        self.0.inner.ticket()
    }

    fn is_durable(&self, ticket: Ticket) -> bool {
        self.0.inner.is_durable(ticket)
    }

    fn durable(&self, ticket: Ticket) -> Pending<'_, ()> {
        self.0.inner.durable(ticket)
    }
}

impl Admin for Backed {
    fn counters(&self) -> &Counters {
        self.0.inner.counters()
    }

    fn stats(&self) -> Stats {
        self.0.inner.stats()
    }

    fn partitions(&self) -> Option<&dyn Partitions> {
        self.0.inner.partitions()
    }

    fn own_ftl(&self) -> Option<Ftl> {
        self.0.inner.own_ftl()
    }

    fn own_census(&self, at: Timestamp) -> Pending<'_, GroupCensus> {
        self.0.inner.own_census(at)
    }

    fn broadcast(&self, notice: Bytes) {
        self.0.inner.broadcast(notice);
    }

    fn listen(&self, listener: Box<dyn Fn(Bytes)>) {
        let backing = Rc::downgrade(&self.0);
        self.0.inner.listen(Box::new(move |notice| {
            if !backing.upgrade().is_some_and(|backing| backing.take_notice(&notice)) {
                listener(notice);
            }
        }));
    }

    fn sure_backups(&self) -> usize {
        self.0.inner.sure_backups()
    }

    fn figures(&self) -> Vec<(&'static str, u64)> {
        self.0.inner.figures()
    }

    fn cluster_map(&self) -> Option<Bytes> {
        self.0.inner.cluster_map()
    }

    fn looks_after(&self, key: &[u8]) -> bool {
        self.0.inner.looks_after(key)
    }

    fn repair<'a>(&'a self, damage: &'a Damage) -> Pending<'a, bool> {
        self.0.inner.repair(damage)
    }

    fn close(&self) -> Pending<'_, ()> {
        self.0.inner.close()
    }
}
