//! Where a process last found the keys that have left their homes. It is only a hint: a shard that does not own a key
//! sends the asker to its home, and the home names the owner.

use lru::LruCache;
use semel_replication::ShardId;
use semel_txn::KeyHash;

const HINTS: usize = 1 << 20;

pub(crate) struct Owners(LruCache<KeyHash, ShardId>);

impl Default for Owners {
    fn default() -> Self {
        Self(LruCache::unbounded())
    }
}

impl Owners {
    pub(crate) fn get(&mut self, key: &[u8]) -> Option<ShardId> {
        if self.0.is_empty() { None } else { self.0.get(&KeyHash::of(key)).copied() }
    }

    /// Notes a key's owner, or with `None` that it must be asked for at its home.
    pub(crate) fn set(&mut self, key: &[u8], owner: Option<ShardId>) {
        let key = KeyHash::of(key);
        let Some(owner) = owner else {
            self.0.pop(&key);
            return;
        };
        self.0.put(key, owner);
        if self.0.len() > HINTS {
            self.0.pop_lru();
        }
    }
}
