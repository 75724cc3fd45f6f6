//! One shard of three replicas with the hot cache, beside the same without: what it costs on uniform keys, and gains
//! on skewed ones. The clients are spread over the nodes, and each turn has a new cluster.

use std::path::Path;
use std::time::Duration;

use futures_util::future::try_join_all;
use tempfile::TempDir;

use super::process::wait_for;
use super::resp::Resp;
use super::shard::{FORMAT_FLAGS, SERVE_FLAGS, Shard};
use super::writes::{KEYS, REPLICAS, runtime, take_turn};
use crate::args::Args;
use crate::scores::{RATE, Scores, Target};
use crate::sides::Side;
use crate::work::{Choice, Sample, Work};

const CLIENTS: usize = 48;
const GET_PERCENT: u32 = 99;
/// The hot set settles within this, and the records of the first writes are deleted.
const WARM_UP: Duration = Duration::from_secs(10);

struct CacheSide<'a> {
    folder: &'a Path,
    name: &'static str,
    flags: &'static [&'static str],
}

impl Side for CacheSide<'_> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn settings(&self) -> String {
        let flags = [&[SERVE_FLAGS], self.flags].concat().join(" ");
        format!(
            "{REPLICAS} replicas, `{FORMAT_FLAGS}`, `{flags}`; {KEYS} keys, {CLIENTS} clients of all nodes"
        )
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let folder = TempDir::new_in(self.folder)?;
        let shard = Shard::start(folder.path(), REPLICAS, self.flags)?;
        let nodes = wait_for("the shard", || shard.nodes())?;
        let sample = runtime()?.block_on(async {
            let addresses = nodes.iter().copied().cycle().take(work.clients);
            take_turn(&mut try_join_all(addresses.map(Resp::connect)).await?, work, WARM_UP).await
        })?;
        shard.primary()?;
        Ok(sample)
    }
}

pub(crate) fn run(args: &Args, folder: &Path, scores: &mut Scores) -> anyhow::Result<()> {
    // The children run in other folders.
    let folder = &folder.canonicalize()?;
    let mut cached = CacheSide { folder, name: "hot cache", flags: &["--hot-cache", "4MiB"] };
    let mut plain = CacheSide { folder, name: "no cache", flags: &[] };
    for (name, choice, least) in
        [("99% GET, uniform", Choice::Uniform, 0.95), ("99% GET, Zipf", Choice::Zipf, 1.0)]
    {
        let work = Work { choice, ..Work::new(CLIENTS, GET_PERCENT, args.turn) };
        for round in 0..args.rounds {
            scores.round(round, name, work, &mut [&mut cached, &mut plain])?;
        }
        scores.compare(name, [cached.name(), plain.name()], RATE, Target::AtLeast(least));
    }
    scores.close(&[&cached, &plain]);
    Ok(())
}
