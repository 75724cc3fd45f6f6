//! Reads at backups, in a cluster with `--reads any`. Whatever a backup leaves unanswered goes to the primary.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_store::{Found, Scope, Want, bump};

use super::Client;
use crate::node::Node;
use crate::protocol::{Request, Response};
use crate::timing::HEARTBEAT;

/// After a backup has been silent, other shards are read at their primaries for this long.
const SHUNNING: Duration = Duration::from_secs(2);

impl Client {
    fn own_backup(&self) -> Option<Rc<Node>> {
        self.node.borrow().clone().filter(|node| node.has_read_lease())
    }

    /// What a key held at `at`, if this process's own replica can say.
    pub(super) async fn read_at_own_backup(&self, key: &Bytes, at: Timestamp, want: Want) -> Option<Found> {
        let found = self.own_backup()?.read_as_backup(key, at, want).await?;
        bump(&self.reads_local);
        Some(found)
    }

    /// A time at which this process's own replica can answer a command that only reads.
    pub(super) async fn snapshot_at_own_backup(&self, scope: &Scope) -> Option<Timestamp> {
        let keys = scope.keys.as_ref().filter(|_| !scope.writes)?;
        let mark = self.own_backup()?.snapshot_as_backup(keys).await?;
        self.clock.observe(mark);
        Some(mark)
    }

    /// Asks a replica of the key's shard at random, unless that is the primary.
    async fn read_latest_at_other_backup(&self, key: &Bytes) -> Option<Found> {
        let router = &self.router;
        let shard = router.owner_of(key);
        let is_own_shard = self.node.borrow().as_ref().is_some_and(|node| node.shard() == Some(shard));
        // Only a primary can tell a cache how often a key is written.
        let has_cache = self.cache.is_some() || self.hot_cache.get().is_some();
        if is_own_shard || has_cache || router.handle.now() < self.backups_shunned_until.get() {
            return None;
        }
        let map = router.map();
        let state = map.shard(shard);
        let place = (router.random() as usize).checked_rem(state.members.len())?;
        let backup = Some(state.members[place]).filter(|&member| Some(member) != state.primary)?;
        match router.call_node(backup, Request::ReadAtBackup(key.clone()), HEARTBEAT).await {
            Ok(Response::Found(fetched)) => {
                bump(&self.reads_forwarded);
                Some(fetched.found)
            }
            Ok(_) => None,
            Err(_) => {
                self.backups_shunned_until.set(router.handle.now() + SHUNNING);
                None
            }
        }
    }

    /// A linearizable read: on this process's own replica if that has the key, and otherwise on any.
    pub(super) async fn read_latest_at_backup(&self, key: &Bytes) -> Option<Found> {
        if let Some(node) = self.own_backup()
            && let Some(found) = node.read_latest_as_backup(key).await
        {
            bump(&self.reads_local);
            return Some(found);
        }
        self.read_latest_at_other_backup(key).await
    }
}
