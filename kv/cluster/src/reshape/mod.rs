//! An operator's side of changing a cluster's shape. It checks that the change can be made, writes it into the map,
//! and watches. The nodes do the work.

mod abandoned;
mod remove;
mod reshard;

use std::net::SocketAddr;

use futures_util::future::join_all;
use semel_replication::MAX_SHARDS;
use semel_store::Error;

use crate::map::{Map, NodeId, PROTOCOL_VERSION};
use crate::protocol::{Request, Response};
use crate::router::Router;
use crate::timing::LEASE;
pub use remove::remove;
pub use reshard::{Reshard, ReshardProgress, reshard};

/// Why the shape cannot be changed.
#[derive(Debug, thiserror::Error)]
enum ReshapeError {
    #[error("a cluster has 1 to {MAX_SHARDS} shards")]
    Shards,
    #[error(
        "a cluster with Hermes replication cannot be resharded, since a move is a transaction across shards"
    )]
    Hermes,
    #[error("the rate must be at least 1 KiB a second")]
    Rate,
    #[error("the node at {node} runs an older version of Semel; upgrade every node first")]
    NotUpgraded { node: SocketAddr },
    #[error(
        "too few nodes: {shards} shards of {replicas} replicas need {needed} spare nodes, and {spares} are running; start {} more", needed - spares
    )]
    TooFewNodes { shards: usize, replicas: usize, needed: usize, spares: usize },
    #[error(
        "shard {to} has no room for the keys of shard {from}; grow its images, and the reshard goes on by itself, or reshard back"
    )]
    NoRoom { from: u16, to: u16 },
    #[error("someone else has since asked for {shards} shards")]
    Superseded { shards: usize },
    #[error("no node of the cluster serves Redis clients at {node}; `semel cluster status` lists them")]
    NoSuchNode { node: SocketAddr },
    #[error(
        "too few nodes: {node} holds a replica of shard {shard}, and no spare is running to take its place; start one"
    )]
    NoSpare { node: SocketAddr, shard: u16 },
}

impl From<ReshapeError> for Error {
    fn from(error: ReshapeError) -> Self {
        Self::Invalid(error.to_string())
    }
}

fn check_upgraded(map: &Map) -> Result<(), ReshapeError> {
    let old = map.members().filter(|&member| map.protocol_of(member) < PROTOCOL_VERSION);
    match old.filter_map(|member| map.nodes.get(&member)).next() {
        Some(addresses) => Err(ReshapeError::NotUpgraded { node: addresses.listen }),
        None => Ok(()),
    }
}

/// How many spares answer, and could be members.
async fn running_spares(router: &Router, map: &Map) -> usize {
    let is_running = async |spare: NodeId| {
        let answer = router.call_node(spare, Request::Probe, LEASE).await;
        matches!(answer, Ok(Response::Health(_))) && map.protocol_of(spare) >= PROTOCOL_VERSION
    };
    join_all(map.spares().map(|(spare, _)| is_running(spare))).await.into_iter().filter(|&runs| runs).count()
}
