//! What follows a move: publishing it, deleting the keys that are no longer the shard's, and at last retiring.

use std::time::Duration;

use semel_ftl::{Timestamp, Write};
use semel_replication::weight;
use semel_store::Result;
use semel_store::keys::KeyClass;

use super::role::Role;
use crate::map::Map;
use crate::primary::Primary;
use crate::primary::upkeep::possible_askers;
use crate::timing::RESEND;

impl Primary {
    /// Puts the shard's moves into the map, where clients look first. Without etcd that can wait.
    pub(super) async fn publish_moves(&self) {
        let routes = self.holding().routes.clone();
        if self.router.map().has_published(&routes) {
            return;
        }
        let publish = |map: &mut Map| {
            let is_news = !map.has_published(&routes);
            map.publish(&routes);
            is_news
        };
        self.router.update(publish).await.ok();
    }

    /// Deletes the strays. Reads of earlier times still find them.
    pub(super) async fn sweep(&self, bytes_per_sec: u64) -> Result<()> {
        let holding = self.holding();
        let is_stray = |key: &[u8]| {
            let is_own =
                holding.owned_since(self.shard, self.router.placement(key), Timestamp::LATEST).is_some();
            KeyClass::of(key).is_routed() && !is_own
        };
        let mut cursor = 0;
        loop {
            let page = self.replica.ftl.scan(cursor, 2048, Timestamp::LATEST).await?;
            let strays = page.keys.into_iter().filter(|listed| listed.present && is_stray(&listed.key));
            let deletes: Vec<_> = strays.map(|listed| Write::delete(listed.key)).collect();
            if !deletes.is_empty() {
                self.commit_own(&deletes, Timestamp::ZERO, || true).await?;
                let share = weight(&deletes) as f64 / bytes_per_sec as f64;
                self.router.handle.sleep(Duration::from_secs_f64(share)).await;
            }
            cursor = page.cursor;
            if cursor == 0 {
                break;
            }
            semel_runtime::yield_now().await;
        }
        self.commit_own(&[holding.with_strays(false).to_write()], Timestamp::ZERO, || true).await?;
        Ok(())
    }

    /// Whether nobody can need anything of a shard that has no keys: neither its history nor its transactions.
    fn is_needless(&self) -> bool {
        let table = self.replica.table();
        let last_move = self.holding().routes.last_move_of(self.shard, Timestamp::LATEST);
        let is_open = table.prepared().next().is_some()
            || table.all().any(|record| !possible_askers(record).is_empty());
        !is_open && self.replica.ftl.watermark() >= last_move
    }

    /// Whether the shard may have retired. Another may then have its number, and this one must not speak for that.
    pub(in crate::primary) fn is_retiring(&self) -> bool {
        matches!(*self.moves.role.borrow(), Role::Retiring)
    }

    /// Lets the members go, to be spares.
    pub(super) async fn retire_if_done(&self) {
        if !self.is_needless() {
            return;
        }
        let retire = |map: &mut Map| {
            let is_due = map.is_surplus(self.shard) && map.shard(self.shard).epoch == self.epoch;
            map.publish(&self.holding().routes);
            map.shard_mut(self.shard).retire();
            is_due
        };
        // After an error it may yet be retired, so it takes no keys until etcd has answered.
        let until_answered = async {
            while self.router.update(retire).await.is_err() {
                self.router.handle.sleep(RESEND).await;
            }
        };
        self.in_role(Role::Retiring, until_answered).await;
        if self.router.map().shard(self.shard).epoch != self.epoch {
            tracing::info!("this node's part in shard {} is over", self.shard.0);
            self.step_down();
        }
    }
}
