//! Transactions against real processes and etcd on loopback, through the Rust client.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;
use rand::SeedableRng;
use semel_kv::cluster::Cluster;
use semel_kv::{AsyncDb, Batch, Bytes, Error};
use serde_json::{Value, json};

use super::report::Report;
use super::rig::{is_value, value};
use super::txn::{COLUMNS, Mix};
use super::workload::key_bytes;
use crate::client::Client;
use crate::cluster::local::LocalCluster;

const SHAPE: (usize, usize) = (3, 3);
const IN_FLIGHT: u64 = 32;
const VALUE_BYTES: usize = 1024;
/// Two variants take this many short turns each, so that changes in the machine's speed fall on both alike.
const ROUNDS: u64 = 20;

#[derive(Default, Clone, Copy)]
struct Tally {
    commits: u64,
    attempts: u64,
    latency: Duration,
    seconds: f64,
    server_reads: u64,
}

fn is_cached(variant: &str) -> bool {
    matches!(variant, "lease" | "bounded")
}

fn server_reads(cluster: &LocalCluster) -> anyhow::Result<u64> {
    let count = |node: &String| {
        let info = Client::connect(node, None)?.call(&[b"INFO", b"cluster"])?.text()?;
        String::from_utf8_lossy(&info)
            .lines()
            .find_map(|line| line.strip_prefix("reads_served:")?.parse::<u64>().ok())
            .context("a node has no count of reads")
    };
    cluster.nodes.iter().map(count).sum()
}

async fn drive(
    db: &AsyncDb,
    variant: &str,
    (mix, keys): (Mix, u64),
    seconds: f64,
    seed: u64,
) -> anyhow::Result<Tally> {
    let (start, tally, draw) = (Instant::now(), Cell::new(Tally::default()), mix.drawer(keys));
    let check = |key: u64, found: Option<Bytes>| {
        if found.is_some_and(|bytes| is_value(&bytes, key, 0)) { Ok(()) } else { Err(Error::Corrupt) }
    };
    let slot = async |slot: u64| {
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(seed << 8 | slot);
        while start.elapsed().as_secs_f64() < seconds {
            let ((reads, writes), began, mut attempts) = (draw(&mut rng), Instant::now(), 0);
            if variant == "bounded" && writes.is_empty() {
                let snapshot = db.snapshot_within(Duration::from_millis(500)).await?;
                for &key in &reads {
                    check(key, snapshot.get(key_bytes(key)).await?)?;
                }
            } else {
                let body = async |txn: &mut semel_kv::AsyncTransaction| {
                    attempts += 1;
                    for &key in &reads {
                        check(key, txn.get(key_bytes(key)).await?)?;
                    }
                    writes.iter().for_each(|&key| txn.put(key_bytes(key), value(key, 0, VALUE_BYTES)));
                    Ok::<_, Error>(())
                };
                db.transaction(body).await?;
            }
            let so_far = tally.get();
            tally.set(Tally {
                commits: so_far.commits + 1,
                attempts: so_far.attempts + attempts.max(1),
                latency: so_far.latency + began.elapsed(),
                ..so_far
            });
        }
        Ok::<_, Error>(())
    };
    try_join_all((0..IN_FLIGHT).map(slot)).await?;
    Ok(Tally { seconds: start.elapsed().as_secs_f64(), ..tally.get() })
}

/// Runs the variants two by two, each at its Zipf exponent, where 0 makes all of `mix` uniform. A turn takes `seconds`.
pub(super) fn run(
    runs: &[(&str, f64)],
    mix: Mix,
    keys: u64,
    seconds: f64,
    seed: u64,
) -> anyhow::Result<Report> {
    let cluster = LocalCluster::start(SHAPE, 0, &["--device", "file", "--size", "256MiB"])?;
    let connect = async |variant| {
        AsyncDb::connect(Cluster::new(&cluster.etcd).cache(if is_cached(variant) { 32 << 20 } else { 0 }))
            .await
    };
    let mut totals = vec![Tally::default(); runs.len()];
    futures_executor::block_on(async {
        let clients = try_join_all(runs.iter().map(|run| connect(run.0))).await?;
        for first in (0..keys).step_by(500) {
            let mut batch = Batch::new();
            (first..keys.min(first + 500))
                .for_each(|key| _ = batch.put(key_bytes(key), value(key, 0, VALUE_BYTES)));
            clients[0].write(batch).await?;
        }
        let pairs = (0..runs.len()).step_by(2).map(|first| first..runs.len().min(first + 2));
        let turns = pairs.flat_map(|pair| {
            (0..ROUNDS).flat_map(move |round| pair.clone().map(move |index| (round, index)))
        });
        for (round, index) in turns {
            let ((variant, zipf), seed) = (runs[index], seed << 8 | round << 1);
            let load = (if zipf == 0.0 { Mix::Ycsb(90, 0.0, 0.0, true) } else { mix }, keys);
            // A cache has gone stale during the other's turn, so it runs unmeasured first.
            if round == 0 || is_cached(variant) {
                let warm_up = if round == 0 { 4.0 * seconds } else { seconds };
                drive(&clients[index], variant, load, warm_up, seed | 1).await?;
            }
            let before = server_reads(&cluster)?;
            let (tally, total) =
                (drive(&clients[index], variant, load, seconds, seed).await?, &mut totals[index]);
            (total.commits, total.attempts, total.latency) = (
                total.commits + tally.commits,
                total.attempts + tally.attempts,
                total.latency + tally.latency,
            );
            (total.seconds, total.server_reads) =
                (total.seconds + tally.seconds, total.server_reads + server_reads(&cluster)? - before);
        }
        anyhow::Ok(())
    })?;
    ensure!(
        Cluster::new(&cluster.etcd).status()?.shards.iter().all(|shard| shard.epoch == 1),
        "a shard failed over during the run"
    );
    let result = |(&(variant, zipf), tally): (&(&str, f64), &Tally)| -> Value {
        let commits = tally.commits as f64;
        json!({
            "variant": variant, "zipf": zipf, "txn_per_sec": commits / tally.seconds, "abort_percent": 100.0 * (1.0 - commits / tally.attempts as f64),
            "mean_latency_us": tally.latency.as_secs_f64() * 1e6 / commits, "server_reads_per_txn": tally.server_reads as f64 / commits,
        })
    };
    Ok(Report {
        title: format!("{} shards of {} real processes on loopback, {keys} keys of 1 KiB, {IN_FLIGHT} transactions in flight", SHAPE.0, SHAPE.1),
        notes: vec!["Measured on the real clock. The client, etcd and every node share this machine's cores and disk.".into()],
        settings: json!({ "keys": keys, "seconds": seconds, "rounds": ROUNDS, "mix": format!("{mix:?}") }),
        results: runs.iter().zip(&totals).map(result).collect(),
        columns: COLUMNS.iter().copied().chain([("server reads/txn", "server_reads_per_txn", 2)]).collect(),
        ..Report::default()
    })
}
