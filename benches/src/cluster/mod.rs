//! Clusters of real processes on loopback: one shard beside etcd, and transactions across shards beside the release.
//!
//! | Module | Job |
//! |---|---|
//! | `writes` | Durable writes, with the same clients for both sides |
//! | `shard`, `resp` | One shard of three replicas, and a connection to its primary |
//! | `etcd`, `grpc` | An etcd of three members, and a connection to its leader |
//! | `retwis`, `release` | Transactions across shards, and the released binary that they are compared with |
//! | `hot_cache` | A part of its own: one shard with the hot cache, and without |
//! | `caller`, `process` | What a connection can do, and child processes |

mod caller;
mod etcd;
mod grpc;
pub(crate) mod hot_cache;
mod process;
mod release;
mod resp;
mod retwis;
mod shard;
mod writes;

use std::path::Path;

use crate::args::Args;
use crate::scores::Scores;

pub(crate) fn run(args: &Args, folder: &Path, scores: &mut Scores) -> anyhow::Result<()> {
    // The children run in other folders.
    let folder = folder.canonicalize()?;
    writes::run(args, &folder, scores)?;
    retwis::run(args, &folder, scores)
}
