//! Each key's list of versions: the newest in its row, the others in the history queue, sorted by version.

use std::cmp::Ordering;
use std::io;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::mapping_table::{MappingTable, RowId, map_memory};
use super::slot::{Mapping, Slot};
use crate::census::group_of;
use crate::checkpoint::{Loader, Saver};
use crate::engine::{History, HistoryId};
use crate::log::{Kind, Loc, Log, Meta, Need};
use crate::{GroupCensus, KEY_GROUPS, KeyGroup, Tally, Timestamp};

/// So many links to versions that have gone are never worth a sweep.
const STALE_LINKS: usize = 256;

/// A version in the history queue.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct OldVersion {
    pub(super) slot: Slot,
    /// Its slot says whether this counts.
    expires: Timestamp,
    /// The version before it. Meaningless unless this one is above the watermark.
    older: HistoryId,
}

pub(super) struct Versions {
    pub(super) table: MappingTable,
    /// A queued slot's own location is stale; the queue has the true one.
    pub(super) history: History<OldVersion>,
    /// The version before each row's newest. Meaningless unless the newest is above the watermark.
    previous: HashMap<RowId, HistoryId>,
    /// When each row's newest version expires, for those that do.
    pub(super) expiries: HashMap<RowId, Timestamp>,
    /// The rows of each group whose newest version is not a tombstone.
    pub(super) present: [Tally; KEY_GROUPS],
    key_group: Option<KeyGroup>,
    /// The keys that have expired, and have been replaced or made tombstones since.
    expired: u64,
    /// No version is later.
    pub(super) latest: Timestamp,
    /// No entry of `expiries` is earlier.
    pub(super) next_expiry: Timestamp,
}

impl Versions {
    pub(super) fn new(seed: u64, key_group: Option<KeyGroup>) -> Self {
        Self {
            table: MappingTable::new(seed),
            history: History::default(),
            previous: HashMap::new(),
            expiries: HashMap::new(),
            present: [Tally::default(); KEY_GROUPS],
            key_group,
            expired: 0,
            latest: Timestamp::ZERO,
            next_expiry: Timestamp::LATEST,
        }
    }

    pub(super) fn newest(&self, id: RowId) -> Mapping {
        let slot = self.table.newest(id);
        Mapping { slot, expires: slot.expires().then(|| self.expiries[&id]) }
    }

    fn previous(&self, id: RowId) -> HistoryId {
        self.previous.get(&id).copied().unwrap_or(HistoryId::NONE)
    }

    /// The versions before a row's newest, back to the one in force at the watermark.
    fn older(&self, id: RowId, watermark: Timestamp) -> impl Iterator<Item = Mapping> {
        let mut newer_time = self.table.newest(id).version.time;
        let mut next = None;
        std::iter::from_fn(move || {
            if newer_time <= watermark {
                return None;
            }
            let old = self.history.get(next.unwrap_or_else(|| self.previous(id)))?;
            let OldVersion { slot, expires, older } = old.detail;
            newer_time = slot.version.time;
            next = Some(older);
            Some(Mapping { slot: slot.at(old.loc()), expires: slot.expires().then_some(expires) })
        })
    }

    /// A row's versions, newest first, back to the one in force at the watermark.
    pub(super) fn list(&self, id: RowId, watermark: Timestamp) -> impl Iterator<Item = Mapping> {
        std::iter::once(self.newest(id)).chain(self.older(id, watermark))
    }

    /// The group in which a key counts while its newest version is of this kind.
    fn group(&self, key: &[u8], newest: Kind) -> Option<usize> {
        if newest == Kind::Tombstone {
            return None;
        }
        group_of(self.key_group, key)
    }

    /// The newest versions that have not expired by `clock`.
    pub(super) fn census(&self, clock: Timestamp) -> GroupCensus {
        let mut census = GroupCensus { groups: self.present, ..GroupCensus::empty() };
        let mut expired = self.expired;
        if self.next_expiry > clock {
            census.next_expiry = self.next_expiry;
        } else {
            for (&id, &expires) in &self.expiries {
                if expires > clock {
                    census.next_expiry = census.next_expiry.min(expires);
                } else if let Some(group) = self.group(&self.table.key(id), self.table.newest(id).kind()) {
                    census.groups[group].remove(Some(expires));
                    census.last_expiry = census.last_expiry.max(expires);
                    expired += 1;
                }
            }
        }
        census.expired = Some(expired);
        census
    }

    /// Makes `mapping` a row's newest version, and counts it.
    fn enter(&mut self, log: &Log, id: RowId, key: &[u8], mapping: Mapping) {
        let slot = mapping.slot;
        if let Some(group) = self.group(key, slot.kind()) {
            self.present[group].add(mapping.expires);
        }
        self.latest = self.latest.max(slot.version.time);
        if let Some(expires) = mapping.expires {
            self.expiries.insert(id, expires);
            self.next_expiry = self.next_expiry.min(expires);
        }
        self.table.set_newest(id, slot);
        self.account(log, id, key.len(), Log::retain);
    }

    /// Stops counting a row's newest version, and returns it.
    fn leave(&mut self, log: &Log, id: RowId, key: &[u8]) -> Mapping {
        let old = self.newest(id);
        self.account(log, id, key.len(), Log::discard);
        if let Some(group) = self.group(key, old.slot.kind()) {
            self.present[group].remove(old.expires);
        }
        if old.slot.expires() {
            self.expiries.remove(&id);
        }
        old
    }

    /// Counts the space of a row's newest version in or out. A tombstone that hides nothing is not needed.
    fn account(&self, log: &Log, id: RowId, key_len: usize, change: impl FnOnce(&Log, Loc, Need, u64)) {
        let slot = self.table.newest(id);
        if slot.need() == Need::Live || self.table.has_other_copies(id) {
            change(log, slot.loc(), slot.need(), slot.footprint(key_len));
        }
    }

    /// Counts one more or one fewer of a row's records on flash. With the last the row goes.
    pub(super) fn count_copy(&mut self, log: &Log, id: RowId, step: i64) {
        let is_tombstone = self.table.newest(id).kind() == Kind::Tombstone;
        if is_tombstone {
            self.account(log, id, self.table.key_len(id), Log::discard);
        }
        if self.table.count_copy(id, step) == 0 {
            self.leave(log, id, &self.table.key(id));
            self.table.remove(id);
            self.previous.remove(&id);
        } else if is_tombstone {
            self.account(log, id, self.table.key_len(id), Log::retain);
        }
    }

    /// Points to a copy of a row's newest record.
    pub(super) fn move_newest(&mut self, log: &Log, id: RowId, key_len: usize, loc: Loc) {
        self.account(log, id, key_len, Log::discard);
        self.table.set_newest(id, self.table.newest(id).at(loc));
        self.account(log, id, key_len, Log::retain);
    }

    /// Counts a record of `key`, and makes it the newest if it is. Returns the version that lost, if any.
    pub(super) fn offer(&mut self, log: &Log, key: &[u8], mapping: Mapping) -> Option<(RowId, Mapping)> {
        let hash = self.table.hash(key);
        let Some(id) = self.table.find_hashed(key, hash) else {
            let id = self.table.insert(key, hash);
            self.enter(log, id, key, mapping);
            return None;
        };
        self.count_copy(log, id, 1);
        match mapping.slot.version.cmp(&self.table.newest(id).version) {
            Ordering::Less => Some((id, mapping)),
            Ordering::Equal => None,
            Ordering::Greater => {
                let old = self.leave(log, id, key);
                if old.expires.is_some_and(|expires| expires <= mapping.slot.version.time) {
                    self.expired += u64::from(self.group(key, old.slot.kind()).is_some());
                }
                self.enter(log, id, key, mapping);
                Some((id, old))
            }
        }
    }

    /// Links a version that is not a row's newest into its list, unless the watermark has passed it.
    pub(super) fn keep(&mut self, log: &Log, id: RowId, mapping: Mapping, was_newest: bool) {
        let version = mapping.slot.version;
        let mut until = self.table.newest(id).version.time;
        let mut holder = None;
        let mut next = if was_newest { HistoryId::NONE } else { self.previous(id) };
        while until > log.watermark()
            && let Some(old) = self.history.get(next)
        {
            match old.detail.slot.version.cmp(&version) {
                Ordering::Less => break,
                Ordering::Equal => return,
                Ordering::Greater => {
                    holder = Some(next);
                    until = old.detail.slot.version.time;
                    next = old.detail.older;
                }
            }
        }
        if until <= log.watermark() {
            return;
        }
        let Some(holder) = holder else { return self.link_first(log, id, mapping, until) };
        let added = self.queue(log, id, mapping, until, next);
        if let Some(holder) = self.history.get_mut(holder) {
            holder.detail.older = added;
        }
    }

    /// Links a version in straight after a row's newest.
    pub(super) fn link_first(&mut self, log: &Log, id: RowId, mapping: Mapping, until: Timestamp) {
        let added = self.queue(log, id, mapping, until, self.previous(id));
        self.previous.insert(id, added);
    }

    fn queue(
        &mut self,
        log: &Log,
        id: RowId,
        mapping: Mapping,
        until: Timestamp,
        older: HistoryId,
    ) -> HistoryId {
        let Mapping { slot, expires } = mapping;
        let footprint = slot.footprint(self.table.key_len(id));
        let old = OldVersion { slot, expires: expires.unwrap_or_default(), older };
        self.history.push(log, slot.loc(), footprint, until, old)
    }

    /// Drops the history that the watermark has passed, and says when more will go.
    pub(super) fn trim(&mut self, log: &Log) -> Option<Timestamp> {
        let next = self.history.trim(log);
        // Links to versions that have gone are harmless, and are swept out once they are the greater part.
        if self.previous.len() > STALE_LINKS + 2 * self.history.len() {
            self.previous.retain(|_, &mut old| self.history.get(old).is_some());
            self.previous.shrink_to(2 * (STALE_LINKS + self.previous.len()));
        }
        next
    }

    /// Turns the newest versions that expired before the watermark into tombstones.
    pub(super) fn expire(&mut self, log: &Log) {
        let mut due = Vec::new();
        let mut next = Timestamp::LATEST;
        for (&id, &expires) in &self.expiries {
            let gone_at = expires.max(self.table.newest(id).version.time);
            if gone_at <= log.watermark() {
                due.push(id);
            } else {
                next = next.min(gone_at);
            }
        }
        for id in due {
            let key = self.table.key(id);
            let slot = self.leave(log, id, &key).slot;
            self.expired += u64::from(self.group(&key, slot.kind()).is_some());
            let meta = Meta::new(Kind::Tombstone, slot.version);
            self.enter(log, id, &key, Mapping::new(&meta, slot.loc(), meta.record_len(key.len(), 0)));
        }
        self.next_expiry = next;
    }

    pub(super) fn memory(&self) -> usize {
        let maps = map_memory(&self.previous) + map_memory(&self.expiries);
        self.table.memory() + self.history.memory() + maps
    }

    pub(super) fn save(&self, saver: &mut Saver) -> io::Result<()> {
        self.table.save(saver)?;
        saver.put(&self.history)?;
        saver.put(&Vec::from_iter(&self.previous))?;
        saver.put(&Vec::from_iter(&self.expiries))?;
        saver.put(&self.present.map(Tally::to_sums))?;
        saver.put(&self.latest)?;
        saver.put(&self.next_expiry)
    }

    pub(super) fn load(seed: u64, key_group: Option<KeyGroup>, loader: &mut Loader) -> io::Result<Self> {
        Ok(Self {
            table: MappingTable::load(seed, loader)?,
            history: loader.take()?,
            previous: loader.take::<Vec<_>>()?.into_iter().collect(),
            expiries: loader.take::<Vec<_>>()?.into_iter().collect(),
            present: loader.take::<[_; KEY_GROUPS]>()?.map(Tally::from_sums),
            key_group,
            expired: 0,
            latest: loader.take()?,
            next_expiry: loader.take()?,
        })
    }
}
