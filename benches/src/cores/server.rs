//! The CPU that a request costs a server with two threads, beside one with one. The clients need the cores too.

use std::path::Path;

use super::sizes::{CACHE_BYTES, IMAGE_BYTES, KEYS, UNTIL_GC, describe};
use crate::args::Args;
use crate::ledger::Ledger;
use crate::scores::{CPU, RATE, Scores, Target};
use crate::sides::{Server, Side};
use crate::work::Work;

const CLIENTS: usize = 50;
const TWO_THREADS: &str = "2 threads";
const ONE_THREAD: &str = "1 thread";
const UNDIVIDED: &str = "no partitions";

/// The name, the percentage of GETs and the length of a pipeline.
type Run = (&'static str, u32, usize);

pub(super) const IN_MEMORY: [Run; 4] = [
    ("Cached GET", 100, 1),
    ("Cached GET, pipelines of 16", 100, 16),
    ("SET", 0, 1),
    ("SET, pipelines of 16", 0, 16),
];
pub(super) const ON_DISK: [Run; 2] = [("SET on the disk", 0, 1), ("SET on the disk, pipelines of 16", 0, 16)];

pub(super) fn run(args: &Args, folder: &Path, runs: &[Run], scores: &mut Scores) -> anyhow::Result<()> {
    let start = |name, partitions: u32, threads: u32| {
        let image = folder.join(name);
        Server::format_with(&image, &format!("--size {IMAGE_BYTES} --partitions {partitions}"))?;
        let flags = format!("--cache {CACHE_BYTES} --threads {threads}");
        let settings = format!("`semel serve --threads {threads}`, partitions: {partitions}; {}", describe());
        let mut server = Server::semel_with(name, &image, Ledger::new(KEYS).into(), &flags, settings)?;
        server.load(KEYS, UNTIL_GC)?;
        anyhow::Ok(server)
    };
    let mut servers = [start(TWO_THREADS, 2, 2)?, start(ONE_THREAD, 2, 1)?, start(UNDIVIDED, 1, 1)?];
    for round in 0..args.rounds {
        for server in &mut servers {
            server.run(Work::warm_up(KEYS))?;
        }
        for &(name, get_percent, batch) in runs {
            let work = Work { batch, ..Work::new(CLIENTS, get_percent, args.turn) };
            scores.round(round, name, work, &mut servers.each_mut().map(|server| server as &mut dyn Side))?;
        }
    }
    for &(name, ..) in runs {
        scores.compare(name, [TWO_THREADS, ONE_THREAD], CPU, Target::AtMost(1.25));
        scores.compare(name, [TWO_THREADS, UNDIVIDED], CPU, Target::Open);
        scores.compare(name, [TWO_THREADS, UNDIVIDED], RATE, Target::Open);
    }
    scores.close(&servers.each_ref().map(|server| server as &dyn Side));
    Ok(())
}
