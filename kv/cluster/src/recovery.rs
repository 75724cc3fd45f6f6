//! Rebuilding the map from the nodes, after etcd has lost it or gone back to an older one.
//!
//! The result has the latest state of each shard that etcd or any node that answers knows. A node that is down may
//! know a later one, and that is safe: an election needs the consent of enough members to include one that does.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use futures_util::{StreamExt, stream};
use semel_store::{Error, Result};
use serde::Serialize;

use crate::map::{Addresses, Directory, Map, NodeId};
use crate::protocol::{Failure, Request, Response};
use crate::router::Router;
use crate::timing::DEADLINE;

/// Nodes asked at once.
const WINDOW: usize = 64;

/// What a recovery found.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Recovery {
    /// How many nodes gave their maps.
    pub nodes_asked: usize,
    /// The members that gave no map, being down or of version 0.1, by the addresses at which they serve Redis clients.
    pub silent_members: Vec<SocketAddr>,
}

/// Why the map cannot be rebuilt.
#[derive(Debug, thiserror::Error)]
enum RecoveryError {
    #[error("etcd holds another cluster, which has nodes; give this one an etcd of its own")]
    EtcdInUse,
    #[error("no node answers at its peer address; the map is rebuilt only from running nodes")]
    NoNode,
    #[error("{why}")]
    Rejected { why: String },
}

impl From<RecoveryError> for Error {
    fn from(error: RecoveryError) -> Self {
        Self::Io(error.to_string())
    }
}

/// Asks every node of `map`, and of their maps in turn, and merges what they know into it. Returns those that
/// answered, each at the addresses that it gives for itself.
async fn gather(router: &Router, map: &mut Map) -> Result<BTreeMap<NodeId, Addresses>> {
    let mut asked = BTreeSet::new();
    let mut answered = BTreeMap::new();
    let mut peers: BTreeSet<_> = map.nodes.values().map(|addresses| addresses.peer).collect();
    loop {
        let unasked: Vec<_> = peers.difference(&asked).copied().collect();
        if unasked.is_empty() {
            return Ok(answered);
        }
        asked.extend(&unasked);
        let calls = stream::iter(unasked).map(|peer| router.call(peer, Request::Map, DEADLINE / 2));
        let mut answers = calls.buffered(WINDOW);
        let mut rejection = None;
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(Response::Map { node, json }) => {
                    let theirs = Map::decode(&json, 0)?;
                    peers.extend(theirs.nodes.values().map(|addresses| addresses.peer));
                    answered.extend(theirs.nodes.get(&node).map(|&addresses| (node, addresses)));
                    map.merge(&theirs);
                }
                Err(Failure::Rejected(why)) => rejection = Some(why),
                _ => {}
            }
        }
        if answered.is_empty() {
            return Err(rejection
                .map_or(RecoveryError::NoNode, |why| RecoveryError::Rejected { why })
                .into());
        }
    }
}

/// Rebuilds the map in `directory`, starting from the one that `router` was made with.
pub async fn recover(router: &Router, directory: &dyn Directory) -> Result<Recovery> {
    let mut map = Map::clone(&router.map());
    loop {
        map.revision = 0;
        if let Some(stored) = directory.load().await? {
            map.revision = stored.revision;
            if stored.is_same_cluster(&map) {
                map.merge(&stored);
            } else if !stored.nodes.is_empty() {
                return Err(RecoveryError::EtcdInUse.into());
            }
        }
        let answered = gather(router, &mut map).await?;
        // The latest plan and the latest shards may have come from different maps.
        map.fit_shards_to_plan();
        // A spare that is only down lists itself again when it returns.
        let members: BTreeSet<_> = map.members().collect();
        map.nodes.retain(|node, _| members.contains(node));
        map.nodes.extend(&answered);
        map.profiles.retain(|node, _| map.nodes.contains_key(node));
        map.outdated = false;
        if directory.swap(&map).await?.is_some() {
            let silent = map.nodes.iter().filter(|(node, _)| !answered.contains_key(node));
            let silent_members = silent.map(|(_, addresses)| addresses.listen).collect();
            return Ok(Recovery { nodes_asked: answered.len(), silent_members });
        }
    }
}
