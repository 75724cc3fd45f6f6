//! The store across shards of 2f+1 replicas.
//!
//! ```no_run
//! use semel_kv::Db;
//! use semel_kv::cluster::Cluster;
//!
//! let db = Db::connect(Cluster::new("http://127.0.0.1:2379").cache(64 << 20))?;
//! db.put("greeting", "hello")?;
//! # Ok::<_, semel_kv::Error>(())
//! ```

pub use semel_cluster::{
    Cluster, ClusterStatus, Reads, Recovery, Replication, Reshard, ReshardProgress, ShardStatus,
};
