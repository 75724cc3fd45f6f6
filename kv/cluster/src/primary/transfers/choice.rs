//! Which keys move: those that another shard's nodes keep using, and guests that this shard's nodes have stopped using.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_collections::is_registry_key;
use semel_ftl::{Timestamp, Version};
use semel_replication::ShardId;
use semel_replication::ownership::Use;
use semel_txn::KeyHash;

use super::{CROWDED_FILL, MAX_TITLES};
use crate::primary::Primary;
use crate::protocol::{Prepare, ToPrimary, keys_of};
use crate::timing::{COLD, HEARTBEAT, LATENESS};
use crate::transfer::Parties;

/// A longer key stays at home, which bounds the memory that titles take.
const MAX_KEY_BYTES: usize = 512;
/// The titles that are looked at in each round.
const TITLES_AT_ONCE: usize = 4096;

/// Every node uses the registry of collections, so that stays too.
fn may_move(key: &[u8]) -> bool {
    key.len() <= MAX_KEY_BYTES && !is_registry_key(key)
}

impl Primary {
    /// Has a key wait for a transfer to the shard `to`.
    pub(super) fn nominate(&self, key: &[u8], to: ShardId) {
        self.transfers.nominate(key, Parties { from: self.shard, to, home: self.router.shard_of(key) });
    }

    fn note_use(&self, key: &Bytes, user: ShardId, kind: Use) {
        let hash = KeyHash::of(key);
        if user == self.shard {
            self.transfers.streaks.borrow_mut().end(hash);
            return self.replica.note_use(key);
        }
        let Some(tenancy) = self.tenancy(key, Timestamp::LATEST) else { return };
        self.replica.note_use_by_other(key);
        if self.router.wall() < tenancy.cools_down_until() {
            return;
        }
        if self.transfers.streaks.borrow_mut().extend(hash, user, kind, self.router.uptime()) {
            self.nominate(key, user);
        }
    }

    /// Counts the keys of a message from a node of the shard `user`.
    pub(in crate::primary) fn note_uses(&self, user: ShardId, message: &ToPrimary) {
        match message {
            ToPrimary::Read(read) if may_move(&read.key) => self.note_use(&read.key, user, Use::Read),
            ToPrimary::Prepare(Prepare { proposal, .. }) if user == self.shard => {
                for key in keys_of(proposal) {
                    self.note_use(key, user, Use::Commit);
                }
            }
            ToPrimary::Prepare(Prepare { id, proposal, .. }) if !self.is_ahead(id.time) => {
                let mut keys: Vec<_> = keys_of(proposal).filter(|key| may_move(key)).collect();
                keys.sort_unstable();
                keys.dedup();
                let keys = keys.into_iter().map(|key| Bytes::copy_from_slice(key)).collect();
                self.transfers.note_attempt(*id, user, keys, self.router.wall() - LATENESS);
            }
            _ => {}
        }
    }

    /// Counts the keys of a transaction that has committed, if a node of another shard made it.
    pub(in crate::primary) fn note_commit(&self, id: Version) {
        let Some((user, keys)) = self.transfers.take_attempt(id) else { return };
        for key in &keys {
            self.note_use(key, user, Use::Commit);
        }
    }

    /// For how long a guest may go unused. They all leave for a reshard or a crowded device, and sooner when
    /// there are nearly too many.
    fn guests_welcome(&self) -> Duration {
        if self.is_resharding() || self.router.map().is_surplus(self.shard) || self.fill() > CROWDED_FILL {
            Duration::ZERO
        } else if self.replica.titles().len() > MAX_TITLES / 10 * 9 {
            COLD / 30
        } else {
            COLD
        }
    }

    pub(in crate::primary) async fn send_guests_home(self: Rc<Self>) {
        let mut place = 0;
        loop {
            self.router.handle.sleep(HEARTBEAT).await;
            let welcome = self.guests_welcome();
            // A new primary does not know when they were last used.
            let has_seen_enough = self.router.handle.now() - self.since >= welcome;
            if !has_seen_enough || self.transfers.waiting_count() > TITLES_AT_ONCE {
                continue;
            }
            let cold =
                self.replica.titles().idle_guests(&mut place, TITLES_AT_ONCE, self.router.uptime() - welcome);
            for key in cold {
                self.nominate(&key, self.router.shard_of(&key));
            }
        }
    }
}
