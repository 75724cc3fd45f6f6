//! What makes a *joint* commit, one over several partitions, whole or absent after a crash.
//!
//! Each of its partitions writes a version of one key, the *marker*, in the same atomic batch as its share of the writes.
//! As in the cluster's two-phase commit, it has committed exactly when all of them have that on flash. A partition takes
//! commits in the order of their times and a crash keeps a prefix of its log, so its newest marker tells which it has.

use semel_ftl::{Ftl, Timestamp, Write};
use serde::{Deserialize, Serialize};

use super::routing::Set;
use crate::Result;

pub(super) const MARKER_KEY: &[u8] = b"\xff\x00joint";

/// The version of the log covers these fields, which keep their order.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Marker {
    pub(super) members: Set,
    /// Every commit up to this time was durable when this one began.
    pub(super) settled: Timestamp,
}

impl Marker {
    pub(super) fn to_write(self) -> Write {
        Write::put(MARKER_KEY, postcard::to_stdvec(&self).expect("a vector takes any length"))
    }
}

/// What one partition knows of the last joint commits.
pub(super) struct Markers {
    /// It has none after this.
    newest: Timestamp,
    /// Those that may not be durable elsewhere, with their times.
    recent: Vec<(Timestamp, Marker)>,
}

impl Markers {
    /// Those up to `known`, which is at least the watermark, need no look.
    pub(super) async fn read(ftl: &Ftl, mut known: Timestamp) -> Result<Self> {
        // Damage must not pass for a crash, which would undo commits that were acknowledged.
        let newest = match ftl.probe(MARKER_KEY, Timestamp::LATEST).await {
            _ if ftl.stats().records_lost => Timestamp::LATEST,
            Ok(found) => found.version.map_or(Timestamp::ZERO, |version| version.time),
            Err(semel_ftl::Error::Corrupt) => Timestamp::LATEST,
            Err(error) => return Err(error.into()),
        };
        let mut recent = Vec::new();
        let mut at = newest;
        while at > known {
            let found = match ftl.lookup(MARKER_KEY, at).await {
                Err(semel_ftl::Error::Corrupt) => break,
                other => other?,
            };
            let marker = found.value.and_then(|bytes| postcard::from_bytes::<Marker>(&bytes).ok());
            let Some((version, marker)) = found.version.zip(marker) else { break };
            if version.time > known {
                recent.push((version.time, marker));
            }
            known = known.max(marker.settled);
            at = version.time.previous();
        }
        Ok(Self { newest, recent })
    }
}

/// The time of the first joint commit that one of its partitions lacks.
pub(super) fn first_torn(all: &[Markers]) -> Option<Timestamp> {
    let recent = || all.iter().flat_map(|markers| &markers.recent);
    let settled = recent().map(|(_, marker)| marker.settled).max()?;
    let lacks = |partition: usize, time| all.get(partition).is_some_and(|markers| markers.newest < time);
    let is_torn = |time, marker: &Marker| marker.members.iter().any(|member| lacks(member, time));
    recent().filter(|(time, marker)| *time > settled && is_torn(*time, marker)).map(|(time, _)| *time).min()
}
