//! Bringing a former member up to date with only what it has missed.
//!
//! It has every record up to its stable time. If this node has kept its history since then, the later versions are all
//! that it needs, deletes among them. Its own later records must first be checked: a write that the shard never took
//! cannot be taken back, and a replica that has one is wiped.

use std::rc::Rc;

use bytes::Bytes;
use semel_ftl::{Listed, Lookup, Timestamp, Version, Write};
use semel_replication::{Record, Status};
use semel_store::{Error, Result};

use super::Primary;
use super::follower::Follower;
use crate::error::ClusterError;
use crate::map::NodeId;
use crate::protocol::{Response, ToReplica};
use crate::timing::DEADLINE;

/// The most versions of a key that are read in one go.
const VERSIONS_AT_ONCE: usize = 16_384;

/// What one of a former member's unstable records is to the shard.
enum Standing {
    /// The table has it, and its outcome will be sent.
    Known,
    /// It has been forgotten, or never counted.
    Needless,
    /// The same, but the replica has applied its writes, which must be the shard's.
    Applied,
    /// The replica would ignore the shard's own outcome.
    Contradictory,
}

/// The version of a key that a lookup at its own time has found.
fn as_version(key: &Bytes, found: Lookup) -> Option<(Version, Write)> {
    let write = match found.value {
        Some(value) => Write::put(key.clone(), value).expiring(found.expires),
        None => Write::delete(key.clone()),
    };
    Some((found.version?, write))
}

/// The writes of the commits that a replica has without them, as an earlier attempt may have sent them. It would ignore
/// those records if they came again. `table` is in order.
fn writes_left_out(theirs: &[Rc<Record>], table: &[Rc<Record>]) -> Vec<(Version, Write)> {
    let mut versions = Vec::new();
    for bare in theirs.iter().filter(|record| record.status == Status::Committed && record.writes.is_empty())
    {
        if let Ok(index) = table.binary_search_by_key(&bare.id, |record| record.id) {
            versions.extend(table[index].writes.iter().map(|write| (bare.id, write.clone())));
        }
    }
    versions
}

impl Primary {
    /// Catches up a spare that has every record up to `from`. Returns it as a follower, unless that fails.
    pub(super) async fn resume(self: &Rc<Self>, spare: NodeId, from: Timestamp) -> Option<Rc<Follower>> {
        self.watermark.borrow_mut().pin(from);
        let follower = self.resume_pinned(spare, from).await;
        self.watermark.borrow_mut().unpin(from);
        follower
    }

    async fn resume_pinned(self: &Rc<Self>, spare: NodeId, from: Timestamp) -> Option<Rc<Follower>> {
        let session = self.router.random();
        let node = self.enlist(spare, ToReplica::Resume(session)).await?;
        let theirs = self.unstable_records_of(node).await?;
        let follower = self.add_follower(node);
        let table: Vec<_> = self.replica.table().all().cloned().collect();
        let standings: Vec<_> = theirs.iter().map(|record| self.standing(record)).collect();
        let copy = async {
            self.reconcile(node, session, &theirs, &standings).await?;
            self.copy_table(node, &table).await;
            self.send_copy(node, session, writes_left_out(&theirs, &table)).await?;
            let missed = async |listed: Listed| {
                if listed.version.time <= from {
                    Ok(Vec::new())
                } else {
                    self.versions_after(&listed.key, from).await
                }
            };
            let at = self.copy_keys(node, session, missed).await?;
            // Short of space, the watermark moves past any pin.
            if self.replica.ftl.watermark() > from {
                return Err(ClusterError::HistoryGone.into());
            }
            Ok(at)
        };
        self.catch_up(follower, session, copy).await
    }

    async fn unstable_records_of(&self, node: NodeId) -> Option<Vec<Rc<Record>>> {
        let mut records: Vec<Rc<Record>> = Vec::new();
        let mut failures = 0;
        while failures < 4 {
            let after = records.last().map(|record| record.id);
            match self.call(node, ToReplica::Fence(after), DEADLINE / 4).await {
                Some(Response::Fenced(share)) => {
                    records.extend(share.records);
                    if !share.has_more {
                        return Some(records);
                    }
                }
                _ => failures += 1,
            }
        }
        None
    }

    fn standing(&self, theirs: &Record) -> Standing {
        let may_yet_come = theirs.id.time > self.floor.max(self.replica.table().stable());
        match (theirs.status, self.status(theirs.id)) {
            (Status::Prepared, Some(_)) | (Status::Committed, Some(Status::Prepared)) => Standing::Known,
            (status, Some(own)) if status == own => Standing::Known,
            (_, Some(_)) => Standing::Contradictory,
            (_, None) if may_yet_come => Standing::Contradictory,
            (Status::Committed, None) => Standing::Applied,
            (_, None) => Standing::Needless,
        }
    }

    /// Whether the shard has the writes of a record that it no longer lists. They were applied all or none.
    async fn has_writes_of(&self, record: &Record) -> Result<bool> {
        let Some(write) = record.writes.first() else { return Ok(true) };
        let found = self.replica.ftl.probe(&write.key, record.id.time).await?;
        Ok(found.version.is_some_and(|version| version.time == record.id.time))
    }

    /// Has the replica drop the records that the table lacks, or tells it that it cannot be caught up.
    async fn reconcile(
        &self,
        node: NodeId,
        session: u64,
        theirs: &[Rc<Record>],
        standings: &[Standing],
    ) -> Result<()> {
        let mut needless = Vec::new();
        for (record, standing) in theirs.iter().zip(standings) {
            match standing {
                Standing::Known => {}
                Standing::Needless => needless.push(record.id),
                Standing::Applied if self.has_writes_of(record).await? => needless.push(record.id),
                Standing::Applied | Standing::Contradictory => {
                    self.send_step(node, ToReplica::Diverged(session), 0).await?;
                    return Err(ClusterError::Diverged.into());
                }
            }
        }
        for ids in needless.chunks(2000) {
            self.send_step(node, ToReplica::Discard(session, ids.to_vec()), 0).await?;
        }
        Ok(())
    }

    /// A key's stable versions that are later than `from`. Whatever is not stable is in the table, or comes as a new record.
    async fn versions_after(&self, key: &Bytes, from: Timestamp) -> Result<Vec<(Version, Write)>> {
        let ftl = &self.replica.ftl;
        let stable = self.replica.table().stable();
        let time = |found: &Lookup| found.version.map_or(Timestamp::ZERO, |version| version.time);
        let count =
            ftl.versions(key, VERSIONS_AT_ONCE).await?.iter().filter(|found| time(found) > from).count();
        let listed =
            self.versions_with_values(key, count).await?.map_err(|lost| Error::Io(lost.to_string()))?;
        let mut listed = listed.into_iter().peekable();
        let mut versions = Vec::new();
        let mut at = stable;
        loop {
            while listed.next_if(|found| time(found) > at).is_some() {}
            // The list may end early, and has no value for a version that has expired.
            let mut found = match listed.next() {
                Some(found) => found,
                None => {
                    let mut found = ftl.probe(key, at).await?;
                    found.value = None;
                    found
                }
            };
            let written = time(&found);
            if written <= from {
                return Ok(versions);
            }
            if found.value.is_none() {
                found = self.lookup(key, written).await?.map_err(|lost| Error::Io(lost.to_string()))?;
            }
            versions.extend(as_version(key, found));
            at = written.previous();
        }
    }
}
