//! The FTLs and the library, beside the device and three other engines.

use std::path::Path;

use semel_ftl::FtlKind;

use crate::scores::Target::{AtLeast, AtMost, Open};
use crate::scores::{CPU, MEAN, RATE, Scores, TAIL, WRITTEN};
use crate::sides::{Engine, Fio, Fjall, Library, Redb, RocksDb, Side, Threads, UNTIL_GC};
use crate::work::{Choice, Work};
use crate::{Args, image_bytes};

const GETS: &str = "Uniform gets, 128 in flight";
const ONE_GET: &str = "One get at a time";
const PUTS: &str = "Durable puts, 128 in flight";
const BATCHES: &str = "Durable puts, in batches of 128";
const ONE_PUT: &str = "One durable put at a time";
const MIXED: &str = "Half gets, half puts, Zipf 0.99";
const OVERWRITE: &str = "Overwriting all three times";
const SKEWED: &str = "Zipf 0.99 gets";

pub(crate) fn run(args: &Args, folder: &Path, scores: &mut Scores) -> anyhow::Result<()> {
    let (keys, time) = (args.keys, args.turn);
    let fio = &mut Fio::new(&folder.join("fio"), image_bytes(keys))?;
    let mftl = &mut Engine::new("MFTL", &folder.join("mftl"), FtlKind::Mftl, keys)?;
    let skimpy = &mut Engine::new("SkimpyFTL", &folder.join("skimpy"), FtlKind::Skimpy, keys)?;
    let library = &mut Library::new(&folder.join("library"), keys)?;
    let rocksdb = &mut Threads::new(RocksDb::open(&folder.join("rocksdb"), &args.rocksdb)?, keys);
    let fjall = &mut Threads::new(Fjall::open(&folder.join("fjall"))?, keys);
    let redb = &mut Threads::new(Redb::open(&folder.join("redb"))?, keys);
    let others: [&mut dyn Side; 5] = [mftl, skimpy, rocksdb, fjall, redb];
    others.into_iter().try_for_each(|side| side.load(keys, 0.0))?;
    library.load(keys, UNTIL_GC)?;
    skimpy.settle()?;
    scores.round(0, OVERWRITE, Work::bulk(Choice::Uniform, 3 * keys), &mut [mftl, rocksdb])?;
    mftl.require_gc()?;
    rocksdb.tune_gets().and_then(|()| fjall.tune_gets()).and_then(|()| redb.tune_gets())?;
    let zipf = |get_percent| Work { choice: Choice::Zipf, ..Work::new(128, get_percent, time) };
    for round in 0..args.rounds {
        scores.round(
            round,
            GETS,
            Work::new(128, 100, time),
            &mut [fio, mftl, library, rocksdb, fjall, redb],
        )?;
        scores.round(round, ONE_GET, Work::new(1, 100, time / 2), &mut [fio, mftl, library, rocksdb])?;
        // The caches fill first.
        mftl.run(Work { seed: 7000 + round, ..zipf(100) })
            .and_then(|_| skimpy.run(Work { seed: 7000 + round, ..zipf(100) }))?;
        scores.round(round, SKEWED, zipf(100), &mut [mftl, skimpy])?;
        scores.round(round, MIXED, zipf(50), &mut [mftl, library, rocksdb])?;
        scores.round(round, PUTS, Work::new(128, 0, time), &mut [mftl, library, rocksdb, fjall, redb])?;
        scores.round(
            round,
            BATCHES,
            Work { batch: 128, ..Work::new(1, 0, time) },
            &mut [library, rocksdb, fjall, redb],
        )?;
        // Lone puts leave nearly empty segments. Until GC gets to those, it is still paying for the work before.
        mftl.run(Work::new(1, 0, time / 2)).and_then(|_| library.run(Work::new(1, 0, time / 2)))?;
        scores.round(round, ONE_PUT, Work::new(1, 0, time / 2), &mut [fio, mftl, library, rocksdb])?;
    }
    scores.note_settings(&[fio, mftl, skimpy, library, rocksdb, fjall, redb]);
    for (work, sides, metric, target) in [
        (GETS, ["MFTL", "fio"], RATE, AtLeast(0.9)),
        (GETS, ["MFTL", "RocksDB"], RATE, AtLeast(1.3)),
        (GETS, ["MFTL", "RocksDB"], CPU, AtMost(1.0 / 3.0)),
        (GETS, ["library", "RocksDB"], RATE, Open),
        (GETS, ["library", "fjall"], RATE, Open),
        (GETS, ["library", "redb"], RATE, Open),
        (ONE_GET, ["MFTL", "fio"], MEAN, AtMost(1.15)),
        (ONE_GET, ["library", "RocksDB"], MEAN, Open),
        (PUTS, ["MFTL", "RocksDB"], RATE, AtLeast(5.0)),
        (PUTS, ["library", "RocksDB"], RATE, Open),
        (PUTS, ["library", "fjall"], RATE, AtLeast(1.0)),
        (PUTS, ["library", "redb"], RATE, AtLeast(1.0)),
        (BATCHES, ["library", "RocksDB"], RATE, Open),
        (BATCHES, ["library", "fjall"], RATE, Open),
        (BATCHES, ["library", "redb"], RATE, Open),
        (ONE_PUT, ["MFTL", "fio"], RATE, AtLeast(0.8)),
        (ONE_PUT, ["library", "RocksDB"], RATE, Open),
        (MIXED, ["MFTL", "RocksDB"], RATE, AtLeast(3.0)),
        (MIXED, ["MFTL", "RocksDB"], TAIL, AtMost(1.0)),
        (MIXED, ["library", "RocksDB"], RATE, Open),
        (OVERWRITE, ["MFTL", "RocksDB"], WRITTEN, AtMost(0.5)),
        (SKEWED, ["SkimpyFTL", "MFTL"], RATE, AtLeast(0.85)),
    ] {
        scores.compare(work, sides, metric, target);
    }
    Ok(())
}
