//! Bringing a spare up to date while the shard serves.
//!
//! A spare starts empty, so it needs no tombstones. It gets every new record as a backup does, and meanwhile
//! the transaction table and a copy of the keys.

use std::pin::pin;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::{Either, select, try_join_all};
use semel_ftl::{Listed, Timestamp, Version, Write};
use semel_replication::{Record, weight};
use semel_store::keys::KeyClass;
use semel_store::{Error, Result};

use super::follower::Follower;
use super::{Fault, Primary};
use crate::error::ClusterError;
use crate::map::NodeId;
use crate::protocol::{Response, ToReplica};
use crate::replica::as_write;
use crate::timing::{DEADLINE, HEARTBEAT, allowance};

const COPY_BYTES: usize = 2 << 20;

impl Primary {
    /// Has a spare wipe itself, and copies the shard to it. Returns it as a follower, unless that fails.
    pub(super) async fn copy_to_spare(self: &Rc<Self>, spare: NodeId) -> Option<Rc<Follower>> {
        let session = self.router.random();
        let node = self.enlist(spare, ToReplica::Recruit(session)).await?;
        let follower = self.add_follower(node);
        let table: Vec<_> = self.replica.table().all().cloned().collect();
        let copy = async {
            if let Some(hermes) = &self.hermes {
                return self.copy_by_hermes(hermes, node).await;
            }
            self.copy_table(node, &table).await;
            let current =
                async |listed: Listed| Ok(self.stable_version(&listed.key).await?.into_iter().collect());
            self.copy_keys(node, session, current).await
        };
        self.catch_up(follower, session, copy).await
    }

    /// Runs `copy`, which gives the time from which a new follower is whole, and waits for that to have the log too.
    /// If that fails, the follower is removed.
    pub(super) async fn catch_up(
        &self,
        follower: Rc<Follower>,
        session: u64,
        copy: impl Future<Output = Result<Timestamp>>,
    ) -> Option<Rc<Follower>> {
        if self.finish_or_give_up(&follower, session, copy).await {
            return Some(follower);
        }
        self.remove_follower(&follower);
        None
    }

    async fn finish_or_give_up(
        &self,
        follower: &Follower,
        session: u64,
        copy: impl Future<Output = Result<Timestamp>>,
    ) -> bool {
        let copy = async {
            let at = copy.await?;
            self.send_step(follower.node, ToReplica::Copied(session, at), 0).await?;
            follower.is_whole.set(true);
            let end = self.end();
            self.progress.until(|| self.has_all_before(follower, end)).await;
            Ok::<_, Error>(())
        };
        let silence = async {
            while self.is_live(follower) && self.router.map().nodes.contains_key(&follower.node) {
                self.router.handle.sleep(HEARTBEAT).await;
            }
        };
        match select(pin!(copy), pin!(silence)).await {
            Either::Left((Ok(()), _)) => true,
            Either::Left((Err(error), _)) => {
                tracing::warn!("cannot bring a replica of shard {} up to date: {error}", self.shard.0);
                if error == Error::Corrupt {
                    self.note_fault(Fault::Damaged);
                }
                false
            }
            Either::Right(_) => false,
        }
    }

    /// Sends one step of a copy. A node that has restarted has lost its place, and the copy fails.
    pub(super) async fn send_step(&self, to: NodeId, step: ToReplica, bytes: usize) -> Result<()> {
        for _ in 0..8 {
            match self.call(to, step.clone(), DEADLINE / 4 + allowance(bytes)).await {
                Some(Response::Done) => return Ok(()),
                Some(Response::Failed(error)) => return Err(Error::Io(format!("it says: {error}"))),
                Some(Response::Elsewhere) => break,
                _ => self.router.handle.sleep(HEARTBEAT).await,
            }
        }
        Err(ClusterError::CopyAbandoned.into())
    }

    pub(super) async fn send_copy(
        &self,
        to: NodeId,
        session: u64,
        versions: Vec<(Version, Write)>,
    ) -> Result<()> {
        let bytes = versions.iter().map(|(_, write)| write.size() + 100).sum();
        self.send_step(to, ToReplica::Copy(session, versions), bytes).await
    }

    pub(super) async fn copy_table(&self, to: NodeId, table: &[Rc<Record>]) {
        for records in table.chunks(256) {
            let bytes = records.iter().map(|record| weight(&record.writes)).sum();
            self.deliver(to, ToReplica::Append(records.to_vec()), bytes).await;
        }
    }

    /// What a key holds at a stable time. Whatever is later is in the table, or comes as a new record.
    async fn stable_version(&self, key: &Bytes) -> Result<Option<(Version, Write)>> {
        loop {
            let stable = self.replica.table().stable();
            match self.lookup(key, stable).await {
                Err(Error::TooOld) => {}
                outcome => {
                    let found = outcome?.map_err(|lost| Error::Io(lost.to_string()))?;
                    return Ok(as_write(key.clone(), found));
                }
            }
        }
    }

    /// Copies the `wanted` versions of each key, and returns the time from which the copy is whole.
    pub(super) async fn copy_keys(
        &self,
        to: NodeId,
        session: u64,
        wanted: impl AsyncFn(Listed) -> Result<Vec<(Version, Write)>>,
    ) -> Result<Timestamp> {
        let mut cursor = 0;
        let mut versions = Vec::new();
        let mut bytes = 0;
        loop {
            // Every key is listed, present or not: what a later write has replaced may still be needed.
            let mut page = self.replica.ftl.scan(cursor, 2048, Timestamp::LATEST).await?;
            page.keys.retain(|listed| KeyClass::of(&listed.key).is_replicated());
            // Reads keep GC from erasing, so none is left waiting while a message is on its way.
            for window in page.keys.chunks(16) {
                let found = try_join_all(window.iter().map(|listed| wanted(listed.clone()))).await?;
                for (version, write) in found.into_iter().flatten() {
                    bytes += write.size() + 100;
                    versions.push((version, write));
                    if bytes >= COPY_BYTES {
                        self.send_copy(to, session, std::mem::take(&mut versions)).await?;
                        bytes = 0;
                    }
                }
            }
            cursor = page.cursor;
            if cursor == 0 {
                self.send_copy(to, session, versions).await?;
                return Ok(self.replica.table().stable());
            }
            semel_runtime::yield_now().await;
        }
    }
}
