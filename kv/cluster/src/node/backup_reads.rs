//! Reads that a backup answers from its own flash. It answers only what it is sure of, and leaves the rest to the primary.
//!
//! A key's value is the latest if the backup has a lease, and has no record of the key that is undecided or lies above the
//! commit mark. Any time up to the mark is a snapshot that nothing can change.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use semel_ftl::{Lookup, Timestamp};
use semel_replication::ownership::{Standing, Tenancy};
use semel_store::keys::HOLDING_KEY;
use semel_store::{Found, Want};

use super::Node;
use crate::PlantedBug;
use crate::protocol::{ReadLease, Request, Response, ToPrimary};
use crate::read_lease::Held;
use crate::replica::Replica;
use crate::timing::{HEARTBEAT, READ_LEASE};

/// While reads meet records above the mark, the next mark is asked for this soon.
const EAGER_RENEWAL: Duration = Duration::from_millis(5);
/// A command takes its snapshot at the mark only if that is this recent, and it has no more keys than this.
const SNAPSHOT_AGE: Duration = Duration::from_secs(1);
const SNAPSHOT_KEYS: usize = 1024;

/// A backup with a lease that held when this was made.
struct Reader<'a> {
    node: &'a Node,
    replica: Rc<Replica>,
    held: Rc<Held>,
}

impl Reader<'_> {
    fn tenancy(&self, key: &[u8], at: Timestamp) -> Option<Tenancy> {
        let hash = self.node.router.placement(key);
        let home_since = self.held.lease.holding.owned_since(self.held.shard, hash, at);
        match self.replica.titles().standing(key, at, home_since) {
            Standing::Own(tenancy) => Some(tenancy),
            Standing::Away(_) | Standing::Stranger => None,
        }
    }

    /// The primary deals with damage, and with times behind the watermark.
    async fn lookup(&self, key: &[u8], at: Timestamp, want: Want) -> Option<Lookup> {
        let ftl = &self.replica.ftl;
        if want == Want::Presence { ftl.probe(key, at).await.ok() } else { ftl.lookup(key, at).await.ok() }
    }

    fn to_found(lookup: Lookup, tenancy: Tenancy, at: Timestamp) -> Found {
        let mut found = Found::new(lookup, at);
        if found.value.is_none() || found.expires.is_some_and(|expires| expires <= at) {
            found.value = None;
            found.expires = None;
        }
        found.written = tenancy.last_write(found.written, found.value.is_some());
        // What is below the mark is durable everywhere.
        Found { ticket: Default::default(), ..found }
    }

    async fn read_at(&self, key: &[u8], at: Timestamp, want: Want) -> Option<Found> {
        let tenancy = self.tenancy(key, at).filter(|_| at <= self.held.lease.mark)?;
        Some(Self::to_found(self.lookup(key, at, want).await?, tenancy, at))
    }

    async fn read_latest(&self, key: &[u8], want: Want) -> Option<Found> {
        let ReadLease { mark, horizon, holding_written, .. } = self.held.lease;
        let tenancy = self.tenancy(key, Timestamp::LATEST)?;
        let ignores_records = self.node.router.has_bug(PlantedBug::ReadInvalid);
        let is_prepared = |key| self.replica.table().is_prepared(key);
        let may_have_moved = tenancy.since > mark
            || is_prepared(HOLDING_KEY)
            || self.replica.holding_written.get() > holding_written;
        if may_have_moved || (is_prepared(key) && !ignores_records) {
            return self.ask_for_later_mark();
        }
        let lookup = self.lookup(key, if ignores_records { mark } else { Timestamp::LATEST }, want).await?;
        // Behind the watermark, a delete may be gone.
        let written = lookup.version.map_or(Timestamp::ZERO, |version| version.time);
        if written.max(self.replica.ftl.watermark()) > mark {
            return self.ask_for_later_mark();
        }
        // Someone may have seen it expired.
        if lookup.expires.is_some_and(|expires| mark < expires && expires <= horizon) {
            return None;
        }
        Some(Self::to_found(lookup, tenancy, mark))
    }

    /// Gives up on a read that a later mark would allow, and asks for one.
    fn ask_for_later_mark(&self) -> Option<Found> {
        self.node.backup_reads.wants_mark.set(true);
        self.node.backup_reads.mark_wanted.notify();
        None
    }
}

impl Node {
    fn reader(&self) -> Option<Reader<'_>> {
        let held = self.backup_reads.held.borrow().clone()?;
        let replica = self.replica()?;
        let identity = replica.identity();
        let is_in_force = identity.epoch == held.lease.epoch && self.router.handle.now() < held.until;
        let may_read = is_in_force || self.router.has_bug(PlantedBug::ReadWithoutLease);
        (may_read && identity.node == held.node).then_some(Reader { node: self, replica, held })
    }

    /// Whether it is a backup that may answer reads just now.
    pub(crate) fn has_read_lease(&self) -> bool {
        self.reader().is_some()
    }

    /// A linearizable read, if it can be sure of the answer.
    pub(crate) async fn read_latest_as_backup(&self, key: &[u8]) -> Option<Found> {
        self.reader()?.read_latest(key, Want::Value).await
    }

    /// What a key held at `at`, if it can be sure of that.
    pub(crate) async fn read_as_backup(&self, key: &[u8], at: Timestamp, want: Want) -> Option<Found> {
        self.reader()?.read_at(key, at, want).await
    }

    /// A time at which it can read `keys` by itself, and at which they had what they have now.
    pub(crate) async fn snapshot_as_backup(&self, keys: &[Bytes]) -> Option<Timestamp> {
        let reader = self.reader()?;
        let mark = reader.held.lease.mark;
        if !(1..=SNAPSHOT_KEYS).contains(&keys.len()) || mark + SNAPSHOT_AGE < self.router.wall() {
            return None;
        }
        let reads = join_all(keys.iter().map(|key| reader.read_latest(key, Want::Presence))).await;
        reads.iter().all(Option::is_some).then_some(mark)
    }

    async fn renew_read_lease(&self) -> Option<Held> {
        let node = self.id().filter(|_| self.acting_primary().is_none())?;
        let map = self.router.map();
        let shard = map.shard_of(node)?;
        let asked_at = self.router.handle.now();
        let request = Request::Primary(shard, ToPrimary::LeaseReads(node));
        match self.router.call_node(map.shard(shard).primary?, request, READ_LEASE / 2).await {
            Ok(Response::ReadLease(lease)) => {
                Some(Held { until: asked_at + lease.length, lease, shard, node })
            }
            _ => None,
        }
    }

    /// Keeps a lease for as long as it is a backup that keeps up.
    pub(super) async fn keep_read_lease(self: Rc<Self>) {
        let handle = &self.router.handle;
        let reads = &self.backup_reads;
        while !self.is_leaving.get() {
            let next_renewal = handle.now() + HEARTBEAT;
            reads.wants_mark.set(false);
            if let Some(held) = self.renew_read_lease().await {
                reads.held.replace(Some(Rc::new(held)));
            }
            handle.sleep(EAGER_RENEWAL).await;
            handle
                .timeout(next_renewal - handle.now(), reads.mark_wanted.until(|| reads.wants_mark.get()))
                .await;
        }
    }
}
