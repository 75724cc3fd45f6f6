//! Shards of 2f+1 replicas, with Milana across them and Kairos in the clients.
//!
//! This is a part of `semel-kv`, which is the crate to depend on. Only what that re-exports is stable. The modules
//! that are public here are the ones that the simulator drives.
//!
//! | Module | Job |
//! |---|---|
//! | `cluster`, `status`, [`recovery`] | Making, joining and surveying a cluster, and rebuilding its map |
//! | [`map`], `etcd` | Who holds what, and where that is kept |
//! | [`protocol`], `tcp`, [`router`] | The messages, their transport, and finding a shard's primary |
//! | `owners`, `transfer` | Where keys that have left their homes are thought to be, and what moving one writes |
//! | `read_lease` | What lets a backup answer reads |
//! | [`reshape`] | Changing the number of shards, and removing a node |
//! | [`replica`], `holding` | A node's durable state, and a shard's record of its keys |
//! | [`node`], `clock` | Membership, fencing and failover, and following the others' time |
//! | `primary` | Reads, validation, replication, catch-up and repair |
//! | [`hermes`] | Hermes replication, in which every replica serves |
//! | [`client`] | The coordinator and its cache |
//! | `hot_cache` | A node's copies of the cluster's hottest keys |
//! | [`validators`] | Kairos's sharded validators |
//! | `bus` | Broadcasts between the nodes' Redis servers |
//! | `features` | Which of a node's options go with which protocols |
//! | [`timing`], `error` | Every timeout, and what can go wrong |
//! | `conditions` | Delay and the thesis's validation, for experiments on real processes |
//! | `planted_bug` | The one seam through which the simulator breaks this code on purpose |
//!
//! ```no_run
//! let cluster = semel_cluster::Cluster::new("http://127.0.0.1:2379");
//! cluster.init(2, 3)?;
//! println!("ready: {}", cluster.status()?.ready);
//! # Ok::<_, semel_store::Error>(())
//! ```

mod bus;
pub mod client;
mod clock;
mod cluster;
mod conditions;
mod error;
mod etcd;
mod features;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
pub mod hermes;
mod holding;
mod hot_cache;
pub mod map;
pub mod node;
mod owners;
mod planted_bug;
mod primary;
pub mod protocol;
mod read_lease;
pub mod recovery;
pub mod replica;
pub mod reshape;
pub mod router;
mod status;
mod tcp;
pub mod timing;
mod transfer;
pub mod validators;

pub use cluster::{
    Cluster, Connected, check_options, connect, join, listen_for_peers, with_conditions, with_default_zone,
};
pub use conditions::Conditions;
pub use map::{Reads, Replication};
pub use planted_bug::PlantedBug;
pub use recovery::Recovery;
pub use reshape::{Reshard, ReshardProgress};
pub use status::{ClusterStatus, ShardStatus};
