//! What partitions and threads bring, and what they cost. The images are in memory, so that the device is not the
//! limit, and for the server also on the disk.

mod library;
mod server;
mod sizes;

use std::path::Path;

use anyhow::Context;

use crate::args::Args;
use crate::scores::Scores;

pub(crate) fn run(args: &Args, disk: &Path, scores: &mut Scores) -> anyhow::Result<()> {
    let folder = tempfile::TempDir::with_prefix_in("peers-", "/dev/shm")
        .context("cannot make a folder in /dev/shm")?;
    library::run(args, folder.path(), scores)?;
    server::run(args, folder.path(), &server::IN_MEMORY, scores)?;
    server::run(args, disk, &server::ON_DISK, scores)
}
