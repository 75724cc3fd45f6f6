//! The library with two partitions beside one.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use futures_util::future::try_join_all;
use semel_kv::{AsyncDb, Db, DeviceKind, Options};

use super::sizes::{CACHE_BYTES, IMAGE_BYTES, KEYS, UNTIL_GC, describe};
use crate::args::Args;
use crate::ledger::Ledger;
use crate::scores::{RATE, Scores, Target};
use crate::sides::{Side, drive_library};
use crate::work::{Client, Sample, Turn, Work};

const NAMES: [&str; 2] = ["2 partitions", "1 partition"];
const GETS: &str = "Cached gets, 2 callers";
const LONE_GETS: &str = "Cached gets, 1 caller";
const PUTS: &str = "Puts, 512 in flight";
const LONE_PUTS: &str = "Puts, 1 in flight";
const BATCHES: &str = "Batches of 4 puts, 128 in flight";

struct Divided {
    name: &'static str,
    db: AsyncDb,
    ledger: Arc<Ledger>,
}

impl Divided {
    fn loaded(name: &'static str, path: &Path, partitions: u32) -> anyhow::Result<Self> {
        let options =
            Options::new().create(true).device(DeviceKind::File).size(IMAGE_BYTES).cache(CACHE_BYTES);
        let db = Db::open(path, options.retain(Duration::ZERO).partitions(partitions))?.to_async();
        let mut side = Self { name, db, ledger: Ledger::new(KEYS).into() };
        side.load(KEYS, UNTIL_GC)?;
        Ok(side)
    }

    fn drive(&self, clients: Vec<Client>) -> anyhow::Result<Vec<Client>> {
        futures_executor::block_on(try_join_all(
            clients.into_iter().map(|client| drive_library(&self.db, client)),
        ))
    }
}

impl Side for Divided {
    fn name(&self) -> &'static str {
        self.name
    }

    fn settings(&self) -> String {
        format!(
            "`semel_kv::AsyncDb` on MFTL; a thread for each caller of gets, and one for all puts; {}",
            describe()
        )
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let turn = Turn::start(work, &self.ledger)?;
        let groups: Vec<Vec<_>> = match work.get_percent {
            100 => turn.clients().map(|client| vec![client]).collect(),
            _ => vec![turn.clients().collect()],
        };
        let mut clients = Vec::new();
        std::thread::scope(|scope| {
            let threads: Vec<_> = groups.into_iter().map(|group| scope.spawn(|| self.drive(group))).collect();
            for thread in threads {
                clients.extend(thread.join().map_err(|_| anyhow!("a client panicked"))??);
            }
            anyhow::Ok(())
        })?;
        turn.finish(clients, || {})
    }
}

pub(super) fn run(args: &Args, folder: &Path, scores: &mut Scores) -> anyhow::Result<()> {
    let mut two = Divided::loaded(NAMES[0], &folder.join("two"), 2)?;
    let mut one = Divided::loaded(NAMES[1], &folder.join("one"), 1)?;
    let runs = [
        (GETS, Work { batch: 64, ..Work::new(2, 100, args.turn) }, Target::AtLeast(1.6)),
        (LONE_GETS, Work { batch: 64, ..Work::new(1, 100, args.turn) }, Target::Open),
        (PUTS, Work::new(512, 0, args.turn), Target::AtLeast(1.5)),
        (LONE_PUTS, Work::new(1, 0, args.turn), Target::Open),
        (BATCHES, Work { batch: 4, ..Work::new(128, 0, args.turn) }, Target::Open),
    ];
    for round in 0..args.rounds {
        for side in [&mut two, &mut one] {
            side.run(Work { clients: 2, ..Work::warm_up(KEYS) })?;
        }
        for (name, work, _) in runs {
            scores.round(round, name, work, &mut [&mut two, &mut one])?;
        }
    }
    for (name, _, target) in runs {
        scores.compare(name, NAMES, RATE, target);
    }
    scores.close(&[&two, &one]);
    Ok(())
}
