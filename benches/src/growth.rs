//! MFTL with ten times the keys at the same fill, and the server's restart after a kill at both sizes.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use semel_ftl::FtlKind;

use crate::ledger::Ledger;
use crate::scores::{RATE, Scores, Target};
use crate::sides::{Engine, Fio, Server, Side, UNTIL_GC, read_through};
use crate::work::Work;
use crate::{Args, image_bytes};

const SIDES: [&str; 2] = ["10× the keys", "1×"];
const RUNS: [(&str, u32); 2] = [("Uniform gets", 100), ("Durable puts", 0)];

/// Kills a server while it takes writes, and gives its restart's seconds, its share of pages read and its memory.
fn restart(image: &Path, keys: u64, rounds: u64) -> anyhow::Result<[Vec<f64>; 3]> {
    let (ledger, mut figures) = (Arc::new(Ledger::new(keys)), <[Vec<f64>; 3]>::default());
    let mut server = Server::semel("server", image, ledger.clone())?;
    for seed in 0..rounds {
        server.run(Work { batch: 16, seed, ..Work::new(50, 0, Duration::from_millis(300)) })?;
        drop(server);
        let start = Instant::now();
        server = Server::semel("server", image, ledger.clone())?;
        let (seconds, pages) = (start.elapsed().as_secs_f64(), server.info("flash_reads")?.parse::<f64>()?);
        let found = [seconds, 100.0 * pages / (image_bytes(keys) / 4096) as f64, server.resident_mib()?];
        figures.iter_mut().zip(found).for_each(|(figures, figure)| figures.push(figure));
    }
    Ok(figures)
}

pub(crate) fn run(args: &Args, folder: &Path, scores: &mut Scores) -> anyhow::Result<()> {
    let sizes = [(folder.join("large"), 10 * args.keys), (folder.join("small"), args.keys)];
    let make = |index: usize| {
        let (image, keys) = &sizes[index];
        let mut engine = Engine::new(SIDES[index], image, FtlKind::Mftl, *keys)?;
        engine.load(*keys, UNTIL_GC).and_then(|()| engine.require_gc()).map(|()| engine)
    };
    let (mut large, mut small) = (make(0)?, make(1)?);
    read_through(&sizes[1].0)?;
    for (round, (name, get_percent)) in (0..args.rounds).flat_map(|round| RUNS.map(|run| (round, run))) {
        scores.round(round, name, Work::new(128, get_percent, args.turn), &mut [&mut large, &mut small])?;
    }
    RUNS.into_iter().for_each(|(name, _)| scores.compare(name, SIDES, RATE, Target::AtLeast(0.8)));
    scores.close(&[&large, &small]);
    // The disk itself may be slower over the larger range.
    let mut fio = Fio::new(&sizes[0].0)?;
    for round in 0..args.rounds {
        scores.round(round, RUNS[0].0, Work::new(128, 100, args.turn), &mut [&mut large, &mut fio])?;
    }
    scores.compare(RUNS[0].0, [SIDES[0], "fio"], RATE, Target::Open);
    scores.close(&[]);
    drop((large, small));
    let [large, small] = sizes.map(|(image, keys)| restart(&image, keys, args.rounds));
    let units = [
        ("seconds", Target::AtMost(10.0)),
        ("percent of pages read", Target::Open),
        ("resident MiB", Target::AtMost(10.0)),
    ];
    for ((unit, target), figures) in units.into_iter().zip(large?.into_iter().zip(small?)) {
        scores.compare_figures("Restart after kill -9", SIDES, unit, figures.into(), target);
    }
    Ok(())
}
