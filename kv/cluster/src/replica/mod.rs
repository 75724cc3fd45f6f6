//! A node's durable state: its shard's keys, its transaction table and its promises, all in one FTL.
//!
//! A record and the writes that it commits go into one atomic batch. `docs/format.md` describes the keys.

mod identity;
mod titles;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use semel_ftl::{Batch, ClientId, Ftl, Lookup, Ticket, Timestamp, Version, Write};
use semel_replication::ownership::Titles;
use semel_replication::{Epoch, Record, ShardId, Status, Table};
use semel_runtime::{Handle, Instant};
use semel_store::keys::{IDENTITY_KEY, KeyClass};
use semel_store::{Error, Pending, Result};
use serde::Serialize;

use crate::map::{Map, NodeId};
use crate::protocol::{Fenced, Forget};
use crate::timing::{COOLING_OFF, LEASE};
use crate::transfer::titled_key;
pub use identity::Identity;

const MAP: &[u8] = b"\xff\x00map";
const PREPARED: &[u8] = b"\xff\x00p";
const DECIDED: &[u8] = b"\xff\x00d";

/// Records dropped in one batch.
const FORGET_BATCH: usize = 2000;
/// Titles that are looked at for each heartbeat, and that are read at once.
const PRUNED_TITLES: usize = 2000;
const LOADED_TITLES: usize = 64;

/// A node's image.
pub trait Disk {
    /// Recovers its FTL.
    fn mount(&self, read_only: bool) -> Pending<'_, Ftl>;
    /// Empties it. It must not be mounted.
    fn wipe(&self) -> Pending<'_, ()>;
}

/// The end of the leases that a replica has granted.
#[derive(Debug, Clone, Copy)]
struct Granted {
    timestamp: Timestamp,
    /// On this machine's monotonic clock.
    until: Instant,
}

/// A mounted image with its transaction table.
pub struct Replica {
    handle: Handle,
    /// Holds all of it.
    pub ftl: Ftl,
    identity: Cell<Identity>,
    table: RefCell<Table>,
    titles: RefCell<Titles>,
    /// How many keys of each keyspace are away.
    stubs: [Cell<u64>; semel_ftl::KEY_GROUPS],
    /// The time of the latest holding that it has stored since it started.
    pub(crate) holding_written: Cell<Timestamp>,
    granted: Cell<Granted>,
    durable_lease: Cell<Timestamp>,
    forgetting: Cell<bool>,
    /// The map that it has made durable since it started.
    saved_map: RefCell<Option<Rc<Map>>>,
    saving_map: tokio::sync::Mutex<()>,
    /// Whether it has met damage that could not be repaired.
    pub(crate) is_damaged: Cell<bool>,
    /// How many damaged records have been written again.
    pub repaired: Cell<u64>,
    /// How many keys it has given to other shards, as a primary.
    pub keys_moved: Cell<u64>,
    /// The keys and values that catch-ups have brought it, in bytes.
    pub copied_bytes: Cell<u64>,
    /// When it last gave up being primary because of a fault.
    pub(crate) made_way_at: Cell<Option<Instant>>,
}

fn key(prefix: &[u8], id: Version) -> Bytes {
    [prefix, &id.time.0.to_be_bytes(), &id.client.0.to_be_bytes()].concat().into()
}

fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("a vector takes any length").into()
}

/// The latest map that a node's image has saved.
pub(crate) async fn remembered_map(ftl: &Ftl) -> Result<Option<Map>> {
    match ftl.get(MAP, Timestamp::LATEST).await? {
        Some(json) => Ok(Some(Map::decode(&json, 0)?)),
        None => Ok(None),
    }
}

/// The write that made what a lookup found, unless the key was absent.
pub(crate) fn as_write(key: Bytes, found: Lookup) -> Option<(Version, Write)> {
    Some((found.version?, Write::put(key, found.value?).expiring(found.expires)))
}

/// Every transaction record that an image holds, and the keys of its titles.
async fn survey(ftl: &Ftl) -> Result<(Vec<Record>, Vec<Bytes>)> {
    let mut records = Vec::new();
    let mut titles = Vec::new();
    let mut cursor = 0;
    loop {
        let mut page = ftl.scan(cursor, 4096, Timestamp::LATEST).await?;
        let keys = page.keys.iter().map(|listed| &listed.key);
        titles.extend(keys.filter(|key| titled_key(key).is_some()).cloned());
        page.keys.retain(|listed| {
            listed.present && (listed.key.starts_with(PREPARED) || listed.key.starts_with(DECIDED))
        });
        for bytes in
            try_join_all(page.keys.iter().map(|listed| ftl.get(&listed.key, Timestamp::LATEST))).await?
        {
            records.push(postcard::from_bytes(&bytes.unwrap_or_default()).map_err(|_| Error::Corrupt)?);
        }
        cursor = page.cursor;
        if cursor == 0 {
            return Ok((records, titles));
        }
    }
}

/// A stored decision lists only its keys. Another member may yet need the values.
async fn restore_values(ftl: &Ftl, record: &mut Record) -> Result<()> {
    let lookups =
        try_join_all(record.writes.iter().map(|write| ftl.lookup(&write.key, record.id.time))).await?;
    for (write, found) in record.writes.iter_mut().zip(lookups) {
        write.expires = found.expires.filter(|_| found.value.is_some());
        write.value = found.value;
    }
    Ok(())
}

impl Replica {
    /// Wipes `disk`, and starts a new life on it.
    pub(crate) async fn create(
        handle: &Handle,
        disk: &dyn Disk,
        cluster: u64,
        node: NodeId,
    ) -> Result<Rc<Self>> {
        disk.wipe().await?;
        let ftl = disk.mount(false).await?;
        let replica = Self::new(handle, ftl, Identity::new(cluster, node), handle.now());
        replica.save(Vec::new()).await?;
        Ok(replica)
    }

    fn new(handle: &Handle, ftl: Ftl, identity: Identity, granted_until: Instant) -> Rc<Self> {
        ftl.limit_watermark(identity.stable);
        let granted = Granted { timestamp: identity.lease, until: granted_until }.into();
        Rc::new(Self {
            handle: handle.clone(),
            ftl,
            identity: identity.into(),
            table: RefCell::default(),
            titles: RefCell::default(),
            stubs: Default::default(),
            holding_written: Cell::default(),
            granted,
            durable_lease: identity.lease.into(),
            forgetting: Cell::new(false),
            saved_map: RefCell::default(),
            saving_map: tokio::sync::Mutex::new(()),
            is_damaged: Cell::new(false),
            repaired: Cell::new(0),
            keys_moved: Cell::new(0),
            copied_bytes: Cell::new(0),
            made_way_at: Cell::new(None),
        })
    }

    pub(crate) async fn recover(handle: &Handle, ftl: Ftl, identity: Identity) -> Result<Rc<Self>> {
        // The watermark counts as proof of what is stable, so GC must not move it while the records are read.
        let stable = identity.stable.max(ftl.watermark());
        ftl.limit_watermark(stable);
        let (mut records, titles) = survey(&ftl).await?;
        for record in &mut records {
            if record.status == Status::Committed && record.id.time > stable {
                restore_values(&ftl, record).await?;
            }
        }
        // A decision replaces its prepare record, so it goes in after that.
        records.sort_by_key(|record| record.status != Status::Prepared);
        // It may have granted a lease just before it stopped.
        let replica = Self::new(handle, ftl, identity, handle.now() + LEASE);
        let mut table = replica.table.take();
        for record in records {
            table.insert(Rc::new(record));
        }
        table.advance_stable(stable);
        table.forget(identity.forgotten, &[]);
        replica.table.replace(table);
        for window in titles.chunks(LOADED_TITLES) {
            try_join_all(window.iter().map(|stored| replica.load_title(stored))).await?;
        }
        Ok(replica)
    }

    /// Who it is.
    pub fn identity(&self) -> Identity {
        self.identity.get()
    }

    /// The transactions that it knows.
    pub fn table(&self) -> Ref<'_, Table> {
        self.table.borrow()
    }

    /// A version for this node's own keys, later than any before.
    pub(crate) fn own_version(&self) -> Version {
        self.ftl.horizon().next().into()
    }

    /// Makes the identity durable, in one batch with `more`.
    async fn save(&self, more: Vec<Write>) -> Result<()> {
        let build = || {
            let table = self.table();
            let mut identity = self.identity();
            identity.stable = table.stable();
            identity.forgotten = table.forgotten();
            more.iter()
                .cloned()
                .chain([Write::put(IDENTITY_KEY, encode(&identity))])
                .collect::<Batch>()
                .urgent()
        };
        loop {
            self.ftl.ready(&build()).await?;
            // The identity may have grown by a few bytes meanwhile.
            match self.ftl.apply(&build(), self.own_version()) {
                Err(semel_ftl::Error::Busy) => {}
                ticket => return Ok(self.ftl.durable(ticket?).await?),
            }
        }
    }

    pub(crate) fn saved_map(&self) -> Option<Rc<Map>> {
        self.saved_map.borrow().clone()
    }

    /// Makes the `latest` map durable. Saves take turns, so that an older map cannot land on a newer one.
    pub(crate) async fn save_map(&self, latest: impl FnOnce() -> Rc<Map>) -> Result<()> {
        let _turn = self.saving_map.lock().await;
        let map = latest();
        self.save(vec![Write::put(MAP, map.encode())]).await?;
        self.saved_map.replace(Some(map));
        Ok(())
    }

    pub(crate) fn has_just_made_way(&self) -> bool {
        self.made_way_at.get().is_some_and(|at| self.handle.now() - at < COOLING_OFF)
    }

    /// The write to a key that was in force at `at`, for a primary whose own copy is damaged.
    pub(crate) async fn version_at(&self, key: Bytes, at: Timestamp) -> Result<Option<(Version, Write)>> {
        let found = self.ftl.lookup(&key, at).await?;
        Ok(as_write(key, found))
    }

    /// Puts a good copy in the place of the `damaged` version, which was in force at `at`. The FTL would take the
    /// same version for a repeat, so the copy has the same time and the next client id.
    pub(crate) async fn supersede(&self, damaged: Version, copy: Write, at: Timestamp) -> Result<()> {
        let client = damaged.client.0.checked_add(1).ok_or(Error::Corrupt)?;
        let key = copy.key.clone();
        let batch = Batch::from(copy).backdated().urgent();
        self.ftl.ready(&batch).await?;
        // If it is still in force, no later delete has been collected that the copy could undo.
        if self.ftl.probe(&key, at).await?.version == Some(damaged) {
            let ticket = self.ftl.apply(&batch, Version::new(damaged.time, ClientId(client)))?;
            self.ftl.durable(ticket).await?;
            self.repaired.set(self.repaired.get() + 1);
        }
        Ok(())
    }

    /// What storing a record writes.
    pub(crate) fn batch(record: &Record) -> Batch {
        let mut batch = Batch::new();
        if record.status == Status::Prepared {
            batch.push(Write::put(key(PREPARED, record.id), encode(record)));
        } else {
            let writes = if record.status == Status::Committed { &record.writes[..] } else { &[] };
            let keys = writes.iter().map(|write| Write::delete(write.key.clone())).collect();
            let decision =
                Record { id: record.id, status: record.status, others: record.others.clone(), writes: keys };
            batch.push(Write::put(key(DECIDED, record.id), encode(&decision)));
            for write in writes {
                batch.push(write.clone());
            }
        }
        // Only a new transaction that adds data may be refused for lack of room.
        let is_data = |write: &Write| write.value.is_some() && KeyClass::of(&write.key) != KeyClass::Shard;
        let adds_data = record.writes.iter().any(is_data);
        let commits_alone = record.status == Status::Committed && record.others.is_empty();
        let is_new = record.status == Status::Prepared || commits_alone;
        if adds_data && is_new { batch.backdated() } else { batch.backdated().urgent() }
    }

    /// Stores a record whose batch is ready.
    pub(crate) fn apply(&self, record: &Rc<Record>, batch: &Batch) -> Result<Ticket> {
        // A refusal may be of a time far ahead, which must not become this node's.
        let version = if record.status == Status::Aborted { self.own_version() } else { record.id };
        let ticket = self.ftl.apply(batch, version)?;
        self.table.borrow_mut().insert(record.clone());
        if record.status == Status::Committed {
            for write in &record.writes {
                self.note_ownership(write, record.id.time)?;
            }
        }
        Ok(ticket)
    }

    /// Stores those of `records` that are news, unless the epoch changes first. False if it does.
    pub(crate) async fn append(&self, epoch: Epoch, records: &[Rc<Record>]) -> Result<bool> {
        for record in records.iter().filter(|record| self.table().is_news(record)) {
            // The primary has accepted it, so it may use the last of the room.
            let batch = Self::batch(record).urgent();
            self.ftl.ready(&batch).await?;
            if self.identity().epoch == epoch && self.table().is_news(record) {
                self.apply(record, &batch)?;
            }
        }
        let is_current = self.identity().epoch == epoch;
        self.ftl.durable(self.ftl.ticket()).await?;
        Ok(is_current)
    }

    /// Stores versions copied from the primary, for as long as `is_wanted`.
    pub(crate) async fn copy(
        &self,
        versions: Vec<(Version, Write)>,
        is_wanted: impl Fn() -> bool,
    ) -> Result<()> {
        for (version, write) in versions {
            self.copied_bytes.set(self.copied_bytes.get() + write.size() as u64);
            let batch = Batch::from(write.clone()).backdated();
            self.ftl.ready(&batch).await?;
            if is_wanted() {
                self.ftl.apply(&batch, version)?;
                self.note_ownership(&write, version.time)?;
            }
        }
        Ok(self.ftl.durable(self.ftl.ticket()).await?)
    }

    /// Ends a copy: the replica now has everything from `at` on, and no history before unless it `keeps_history`.
    pub(crate) async fn finish_copy(&self, at: Timestamp, keeps_history: bool) -> Result<()> {
        self.advance(if keeps_history { Timestamp::ZERO } else { at }, at);
        self.save(Vec::new()).await
    }

    /// Takes a new name, and keeps all else.
    pub(crate) async fn rename(&self, node: NodeId) -> Result<()> {
        let mut identity = self.identity();
        identity.node = node;
        self.identity.set(identity);
        self.save(Vec::new()).await
    }

    /// Drops records that its shard does not have, and never will.
    pub(crate) async fn discard(&self, ids: &[Version]) -> Result<()> {
        let mut deletes = Vec::new();
        for &id in ids {
            deletes.extend([DECIDED, PREPARED].map(|prefix| Write::delete(key(prefix, id))));
        }
        self.table.borrow_mut().forget(Timestamp::ZERO, ids);
        self.save(deletes).await
    }

    /// Shuts out every earlier epoch, and hands over what a new primary needs.
    pub(crate) async fn fence(&self, shard: ShardId, epoch: Epoch) -> Result<Fenced> {
        let mut identity = self.identity();
        identity.shard = Some(shard);
        identity.epoch = epoch;
        self.identity.set(identity);
        self.save(Vec::new()).await?;
        let table = self.table();
        let granted = self.granted.get();
        Ok(Fenced {
            lease: granted.timestamp,
            lease_left: granted.until - self.handle.now(),
            stable: table.stable(),
            forgotten: table.forgotten(),
            records: table.unstable().cloned().collect(),
            has_more: false,
        })
    }

    /// Promises to help no other primary for a lease's time, or to any timestamp up to `lease`.
    pub(crate) async fn grant(&self, lease: Timestamp) -> Result<()> {
        let timestamp = self.granted.get().timestamp.max(lease);
        self.granted.set(Granted { timestamp, until: self.handle.now() + LEASE });
        if lease > self.durable_lease.get() {
            // It promises a little more than is asked, so that not every heartbeat takes a write.
            let mut identity = self.identity();
            let bound = identity.lease.max(lease + LEASE / 2);
            identity.lease = bound;
            self.identity.set(identity);
            self.save(Vec::new()).await?;
            self.durable_lease.set(self.durable_lease.get().max(bound));
        }
        Ok(())
    }

    pub(crate) fn advance(&self, watermark: Timestamp, stable: Timestamp) {
        self.table.borrow_mut().advance_stable(stable);
        self.ftl.limit_watermark(self.table().stable());
        self.ftl.advance_watermark(watermark.min(stable));
        self.titles.borrow_mut().prune(self.ftl.watermark(), PRUNED_TITLES);
    }

    /// Drops the records that a heartbeat says nobody will ask for again.
    pub(crate) async fn forget(&self, forget: &Forget) -> Result<()> {
        if self.forgetting.replace(true) {
            return Ok(());
        }
        let outcome = self.forget_in_batches(forget).await;
        self.forgetting.set(false);
        outcome
    }

    async fn forget_in_batches(&self, forget: &Forget) -> Result<()> {
        loop {
            let mut ids = Vec::new();
            let mut deletes = Vec::new();
            let is_due = |record: &&Rc<Record>| !forget.except.contains(&record.id);
            for record in self.table().decided_by(forget.until).filter(is_due).take(FORGET_BATCH) {
                ids.push(record.id);
                deletes.push(Write::delete(key(DECIDED, record.id)));
                if !record.others.is_empty() {
                    deletes.push(Write::delete(key(PREPARED, record.id)));
                }
            }
            self.table.borrow_mut().forget(forget.until, &ids);
            if ids.is_empty() {
                return Ok(());
            }
            self.save(deletes).await?;
        }
    }
}
