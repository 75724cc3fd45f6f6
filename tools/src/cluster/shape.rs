//! What a cluster is made with: its shards, their replicas and its protocols.

use semel_kv::cluster::{Cluster, Reads, Replication};

use crate::misuse::Misuse;

#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) shards: usize,
    pub(crate) replicas: usize,
    pub(crate) replication: Replication,
    pub(crate) reads: Reads,
    pub(crate) ownership: bool,
    pub(crate) hash_tags: bool,
}

impl Shape {
    /// Writes it to the etcd of a cluster that is yet to be made.
    pub(crate) fn init(self, cluster: Cluster) -> anyhow::Result<()> {
        let cluster = cluster.replication(self.replication).reads(self.reads);
        let cluster = cluster.ownership(self.ownership).hash_tags(self.hash_tags);
        Ok(cluster.init(self.shards, self.replicas)?)
    }
}

#[derive(clap::Args, Clone, Copy)]
pub(super) struct ShapeArgs {
    /// Shards; `semel cluster reshard` changes the number later
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1024))]
    shards: u16,
    /// Replicas of each shard: 2f+1, to outlast f failures
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=9))]
    replicas: u8,
    /// How a shard's replicas are kept alike; it cannot change later
    #[arg(long, value_name = "PROTOCOL", default_value = "primary")]
    replication: ReplicationArg,
    /// Which replicas of a shard answer reads; it cannot change later
    #[arg(long, value_name = "WHERE", default_value = "primary")]
    reads: ReadsArg,
    /// Move keys to the shard whose nodes keep using them; it cannot change later
    #[arg(long)]
    ownership: bool,
    /// Start keys that share a {tag} on one shard, as Redis Cluster does; it cannot change later
    #[arg(long)]
    hash_tags: bool,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum ReplicationArg {
    /// A primary serves; transactions, large collections and time travel work
    Primary,
    /// Every replica reads and writes, but only single keys are ordered
    Hermes,
}

#[derive(clap::ValueEnum, Clone, Copy)]
pub(super) enum ReadsArg {
    /// Only the primary; a write waits for a majority
    Primary,
    /// The backups too; a write waits for all of them
    Any,
}

impl From<ReadsArg> for Reads {
    fn from(reads: ReadsArg) -> Self {
        match reads {
            ReadsArg::Primary => Self::Primary,
            ReadsArg::Any => Self::Any,
        }
    }
}

impl ShapeArgs {
    pub(super) fn checked(self) -> Result<Shape, Misuse> {
        if self.replicas.is_multiple_of(2) {
            return Err(Misuse("--replicas must be odd: 2f+1 replicas outlast f failures".into()));
        }
        let replication = match self.replication {
            ReplicationArg::Primary => Replication::Primary,
            ReplicationArg::Hermes => Replication::Hermes,
        };
        let reads = self.reads.into();
        if replication == Replication::Hermes && (reads == Reads::Any || self.ownership) {
            return Err(Misuse("--reads any and --ownership need --replication primary".into()));
        }
        let Self { ownership, hash_tags, .. } = self;
        Ok(Shape {
            shards: self.shards.into(),
            replicas: self.replicas.into(),
            replication,
            reads,
            ownership,
            hash_tags,
        })
    }
}
