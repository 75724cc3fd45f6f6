//! The server beside Redis.

use std::path::Path;

use anyhow::ensure;

use crate::Args;
use crate::ledger::Ledger;
use crate::scores::{RATE, Scores, Target};
use crate::sides::{Server, Side, UNTIL_GC, read_through};
use crate::work::{Choice, End, Work};

const CLIENTS: usize = 50;
/// The keys that are read. They take a third of Semel's cache.
const CACHED_KEYS: u64 = 20_000;
/// Each run's name, its share of gets, its pipeline and its target.
const RUNS: [(&str, u32, usize, f64); 4] = [
    ("SET", 0, 1, 1.0),
    ("SET, pipelines of 16", 0, 16, 1.5),
    ("Cached GET", 100, 1, 1.0),
    ("Cached GET, pipelines of 16", 100, 16, 1.0),
];

pub(crate) fn run(args: &Args, folder: &Path, scores: &mut Scores) -> anyhow::Result<()> {
    let start = |name, ftl, share| {
        Server::format(&folder.join(ftl), ftl, args.keys)?;
        let mut server = Server::semel(name, &folder.join(ftl), Ledger::new(args.keys).into())?;
        server.load(args.keys, share).map(|()| server)
    };
    let skimpy_mib = start("SkimpyFTL server", "skimpy", 0.0)?.resident_mib()?;
    std::fs::remove_file(folder.join("skimpy"))?;
    let (semel, redis) = (&mut start("server", "mftl", UNTIL_GC)?, &mut Server::redis(folder, args.keys)?);
    ensure!(semel.info("gc_collections")? != "0", "GC has not run on the server");
    redis.load(args.keys, 0.0)?;
    read_through(folder)?;
    let (mftl_mib, redis_mib) = (semel.resident_mib()?, redis.resident_mib()?);
    for (round, (name, get_percent, batch, _)) in
        (0..args.rounds).flat_map(|round| RUNS.map(|run| (round, run)))
    {
        let mut work = Work { batch, ..Work::new(CLIENTS, get_percent, args.turn) };
        if get_percent > 0 {
            let warm_up =
                Work { batch: 16, choice: Choice::InOrder, end: End::Requests(CACHED_KEYS), ..work };
            semel.run(warm_up).and_then(|_| redis.run(warm_up))?;
            work.choice = Choice::First(CACHED_KEYS);
        }
        scores.round(round, name, work, &mut [semel, redis])?;
    }
    RUNS.into_iter().for_each(|(name, .., target)| {
        scores.compare(name, ["server", "Redis"], RATE, Target::AtLeast(target))
    });
    scores.close(&[semel, redis]);
    for (name, mib, target) in [
        ("SkimpyFTL server", skimpy_mib, Target::AtMost(1.0 / 15.0)),
        ("MFTL server", mftl_mib, Target::Open),
    ] {
        scores.compare_figures(
            "Memory once loaded",
            [name, "Redis"],
            "resident MiB",
            [vec![mib], vec![redis_mib]],
            target,
        );
    }
    Ok(())
}
