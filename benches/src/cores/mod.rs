//! What partitions and threads bring, and what they cost. The images are in memory, so the device is not the limit.

mod library;
mod server;
mod sizes;

use anyhow::Context;

use crate::args::Args;
use crate::scores::Scores;

pub(crate) fn run(args: &Args, scores: &mut Scores) -> anyhow::Result<()> {
    let folder = tempfile::TempDir::with_prefix_in("peers-", "/dev/shm")
        .context("cannot make a folder in /dev/shm")?;
    library::run(args, folder.path(), scores)?;
    server::run(args, folder.path(), scores)
}
