//! Transactions against real processes and etcd on loopback, through the Rust client.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use rand::SeedableRng;
use semel_cluster::{Conditions, with_conditions};
use semel_kv::cluster::{Cluster, Reads, Replication};
use semel_kv::{AsyncDb, AsyncTransaction, Batch, Bytes, Error};
use semel_lab::workload::{TxnGenerator, TxnKeys, TxnMix, is_value, key_bytes, value};
use semel_lab::{Column, Report};
use semel_redis::client::Client;
use serde_json::{Value, json};

use crate::cluster::local::{LocalCluster, NodeFlags};
use crate::cluster::shape::Shape;

const SHAPE: Shape = Shape {
    shards: 3,
    replicas: 3,
    replication: Replication::Primary,
    reads: Reads::Primary,
    ownership: false,
    hash_tags: false,
};
const IN_FLIGHT: u64 = 32;
const VALUE_BYTES: usize = 1024;
const CACHE_BYTES: u64 = 32 << 20;
const STALENESS: Duration = Duration::from_millis(500);
const LOAD_BATCH_KEYS: u64 = 500;
/// The variants of a group take this many short turns each, so that changes in the machine's speed fall on all alike.
const ROUNDS: u64 = 20;
const NOTE: &str =
    "Measured on the real clock. The client, etcd and every node share this machine's cores and disk.";
const COLUMNS: [Column; 6] = [
    Column::new("variant", "variant", 0),
    Column::new("Zipf", "zipf", 2),
    Column::new("txn/s", "txn_per_sec", 0),
    Column::new("aborts %", "abort_percent", 2),
    Column::new("mean µs", "mean_latency_us", 0),
    Column::new("server reads/txn", "server_reads_per_txn", 2),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Caching {
    Off,
    Leases,
    /// Leases, and transactions that only read use a recent snapshot.
    Bounded,
}

/// One row of the report.
struct Variant {
    name: &'static str,
    caching: Caching,
    /// Whether every transaction is validated at the servers, as in the thesis.
    validates_remotely: bool,
    zipf: f64,
    mix: TxnMix,
}

/// Variants that take turns on the same cluster.
struct Group {
    variants: Vec<Variant>,
    /// Sharded validators to start first. They stay, and every later writer must consult them.
    validators: usize,
}

/// What all variants of a run share.
#[derive(Clone, Copy)]
struct Setup {
    keys: u64,
    /// The length of a turn.
    seconds: f64,
    one_way_delay: Duration,
    seed: u64,
}

#[derive(Default)]
struct Totals {
    commits: u64,
    attempts: u64,
    latency: Duration,
    seconds: f64,
    server_reads: u64,
}

/// A variant's client, and what its measured turns add up to.
struct Contestant<'a> {
    variant: &'a Variant,
    db: AsyncDb,
    generator: TxnGenerator,
    totals: RefCell<Totals>,
}

/// Retwis. A turn takes `seconds`.
pub(super) fn transactions(keys: u64, seconds: f64, seed: u64) -> anyhow::Result<Report> {
    let zipf = 0.5;
    let mix = TxnMix::Retwis { read_only_percent: 75, zipf };
    let variant = Variant { name: "milana", caching: Caching::Off, validates_remotely: false, zipf, mix };
    let setup = Setup { keys: keys.min(50_000), seconds, one_way_delay: Duration::ZERO, seed };
    run(&[Group { variants: vec![variant], validators: 0 }], setup)
}

/// Each kind of cache beside none. A turn takes `seconds`.
pub(super) fn caches(seconds: f64, one_way_delay: Duration, seed: u64) -> anyhow::Result<Report> {
    let variant = |name, caching, zipf| {
        let write_zipf = if zipf == 0.0 { 0.0 } else { 0.75 };
        let mix = TxnMix::Ycsb { read_only_percent: 90, read_zipf: zipf, write_zipf, four_keys: true };
        Variant { name, caching, validates_remotely: false, zipf, mix }
    };
    let thesis = |name, caching| Variant { validates_remotely: true, ..variant(name, caching, 0.99) };
    let group = |variants: [Variant; 2]| Group { variants: variants.into(), validators: 0 };
    let groups = [
        group([variant("none", Caching::Off, 0.99), variant("lease", Caching::Leases, 0.99)]),
        group([variant("none", Caching::Off, 0.99), variant("bounded", Caching::Bounded, 0.99)]),
        group([variant("none", Caching::Off, 0.0), variant("lease", Caching::Leases, 0.0)]),
        group([thesis("thesis-none", Caching::Off), thesis("thesis-lease", Caching::Leases)]),
        Group { variants: vec![thesis("thesis-kairos", Caching::Leases)], validators: SHAPE.shards },
    ];
    run(&groups, Setup { keys: 100_000, seconds, one_way_delay, seed })
}

fn server_reads(cluster: &LocalCluster) -> anyhow::Result<u64> {
    let mut total = 0;
    for node in &cluster.nodes {
        let mut client = Client::connect(node, None)?;
        let reads = client.info("cluster", "reads_served")?.context("a node has no count of reads")?;
        total += reads.parse::<u64>()?;
    }
    Ok(total)
}

fn check_value(key: u64, found: Option<Bytes>) -> Result<(), Error> {
    match found {
        Some(bytes) if is_value(&bytes, key, 0) => Ok(()),
        _ => Err(Error::Corrupt),
    }
}

async fn load(db: &AsyncDb, keys: u64) -> Result<(), Error> {
    for first in (0..keys).step_by(LOAD_BATCH_KEYS as usize) {
        let mut batch = Batch::new();
        for key in first..keys.min(first + LOAD_BATCH_KEYS) {
            batch.put(key_bytes(key), value(key, 0, VALUE_BYTES));
        }
        db.write(batch).await?;
    }
    Ok(())
}

impl<'a> Contestant<'a> {
    async fn connect(cluster: &LocalCluster, variant: &'a Variant, setup: Setup) -> anyhow::Result<Self> {
        let cache_bytes = if variant.caching == Caching::Off { 0 } else { CACHE_BYTES };
        let conditions =
            Conditions { one_way_delay: setup.one_way_delay, validates_remotely: variant.validates_remotely };
        let access = Cluster::new(&cluster.etcd).cache(cache_bytes);
        let db = AsyncDb::connect(with_conditions(access, conditions)).await?;
        Ok(Self {
            variant,
            db,
            generator: TxnGenerator::new(variant.mix, setup.keys)?,
            totals: RefCell::default(),
        })
    }

    /// Runs one transaction until it commits, and returns its attempts.
    async fn transact(&self, keys: &TxnKeys) -> Result<u64, Error> {
        if self.variant.caching == Caching::Bounded && keys.writes.is_empty() {
            let snapshot = self.db.snapshot_within(STALENESS).await?;
            for &key in &keys.reads {
                check_value(key, snapshot.get(key_bytes(key)).await?)?;
            }
            return Ok(1);
        }
        let mut attempts = 0;
        let body = async |txn: &mut AsyncTransaction| {
            attempts += 1;
            for &key in &keys.reads {
                check_value(key, txn.get(key_bytes(key)).await?)?;
            }
            for &key in &keys.writes {
                txn.put(key_bytes(key), value(key, 0, VALUE_BYTES));
            }
            Ok::<_, Error>(())
        };
        self.db.transaction(body).await?;
        Ok(attempts)
    }

    /// Keeps transactions in flight for `seconds`, and adds them to `totals`.
    async fn drive(&self, seconds: f64, seed: u64, totals: &RefCell<Totals>) -> Result<(), Error> {
        let start = Instant::now();
        let slot = async |slot: u64| {
            let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(seed << 8 | slot);
            while start.elapsed().as_secs_f64() < seconds {
                let keys = self.generator.draw(&mut rng);
                let began = Instant::now();
                let attempts = self.transact(&keys).await?;
                let mut totals = totals.borrow_mut();
                totals.commits += 1;
                totals.attempts += attempts;
                totals.latency += began.elapsed();
            }
            Ok::<_, Error>(())
        };
        try_join_all((0..IN_FLIGHT).map(slot)).await?;
        totals.borrow_mut().seconds += start.elapsed().as_secs_f64();
        Ok(())
    }

    async fn take_turn(
        &self,
        cluster: &LocalCluster,
        round: u64,
        seconds: f64,
        seed: u64,
    ) -> anyhow::Result<()> {
        let seed = seed << 8 | round << 1;
        // A cache has gone stale during the other's turn, so it runs unmeasured first.
        if round == 0 || self.variant.caching != Caching::Off {
            let warm_up = if round == 0 { 4.0 * seconds } else { seconds };
            self.drive(warm_up, seed | 1, &RefCell::default()).await?;
        }
        let reads_before = server_reads(cluster)?;
        self.drive(seconds, seed, &self.totals).await?;
        self.totals.borrow_mut().server_reads += server_reads(cluster)? - reads_before;
        Ok(())
    }

    fn result(&self) -> Value {
        let totals = self.totals.borrow();
        let commits = totals.commits as f64;
        json!({
            "variant": self.variant.name,
            "zipf": self.variant.zipf,
            "txn_per_sec": commits / totals.seconds,
            "abort_percent": 100.0 * (1.0 - commits / totals.attempts as f64),
            "mean_latency_us": totals.latency.as_secs_f64() * 1e6 / commits,
            "server_reads_per_txn": totals.server_reads as f64 / commits,
        })
    }
}

async fn run_group(cluster: &mut LocalCluster, group: &Group, setup: Setup) -> anyhow::Result<Vec<Value>> {
    if group.validators > 0 {
        cluster.start_validators(group.validators)?;
    }
    let connecting = group.variants.iter().map(|variant| Contestant::connect(cluster, variant, setup));
    let contestants = try_join_all(connecting).await?;
    for round in 0..ROUNDS {
        for contestant in &contestants {
            contestant.take_turn(cluster, round, setup.seconds, setup.seed).await?;
        }
    }
    Ok(contestants.iter().map(Contestant::result).collect())
}

fn run(groups: &[Group], setup: Setup) -> anyhow::Result<Report> {
    let Setup { keys, seconds, .. } = setup;
    let delay_us = setup.one_way_delay.as_micros() as u64;
    let flags = NodeFlags {
        format: &["--device", "file", "--size", "256MiB"],
        serve: &["--peer-delay", &format!("{delay_us}us")],
    };
    let mut cluster = LocalCluster::start(SHAPE, 0, flags)?;
    let results = futures_executor::block_on(async {
        load(&AsyncDb::connect(Cluster::new(&cluster.etcd)).await?, keys).await?;
        let mut results = Vec::new();
        for group in groups {
            results.extend(run_group(&mut cluster, group, setup).await?);
        }
        anyhow::Ok(results)
    })?;
    let status = Cluster::new(&cluster.etcd).status()?;
    ensure!(status.shards.iter().all(|shard| shard.epoch == 1), "a shard failed over during the run");

    let Shape { shards, replicas, .. } = SHAPE;
    let mut report = Report::default();
    report.title = format!(
        "{shards} shards of {replicas} real processes on loopback, {keys} keys of 1 KiB, \
         {IN_FLIGHT} transactions in flight, {delay_us} µs added to each message"
    );
    report.notes = vec![NOTE.into()];
    report.settings = json!({ "keys": keys, "seconds": seconds, "rounds": ROUNDS, "delay_us": delay_us, "mix": groups[0].variants[0].mix.to_string() });
    report.results = results;
    report.columns = COLUMNS.into();
    Ok(report)
}
