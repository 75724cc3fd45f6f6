//! Running a workload on PostgreSQL alone and under each policy.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rand_pcg::Pcg64Mcg;
use semel_redis::client::Client;
use serde_json::{Value, json};

use super::load::{Load, Measured, join, percentile};
use super::rig::{ALONE, CACHED, Front, Rig};
use crate::output;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);
const KEYS_PER_WARMING: usize = 1000;
const WARMERS: usize = 16;
const FIGURES: [&str; 6] =
    ["ops_per_sec", "burst_ops_per_sec", "mean_latency_us", "p99_latency_us", "p99_lag_ms", "max_backlog"];

pub(super) trait Workload: Sync {
    const NAME: &str;
    /// Each table with its key pattern.
    const TABLES: &[(&str, &str)];
    /// The variants that use PostgreSQL alone.
    const BASELINES: &[&str];

    /// Makes and fills the tables.
    fn create(&self, rig: &Rig, database: &str) -> anyhow::Result<()>;

    /// The keys of the rows that it starts with.
    fn keys(&self) -> Vec<String>;

    fn run_baseline(&self, rig: &Rig, variant: &str, load: Load) -> anyhow::Result<Measured>;

    /// One operation through Semel.
    fn operate(&self, client: &mut Client, rng: &mut Pcg64Mcg) -> anyhow::Result<()>;

    /// Checks what all those have left in PostgreSQL.
    fn check(&self, rig: &Rig) -> anyhow::Result<()>;
}

#[derive(Clone, Copy)]
pub(super) struct Plan<'a> {
    pub(super) clients: &'a [u64],
    pub(super) length: Duration,
    pub(super) repeat: u64,
    pub(super) seed: u64,
}

fn figures(Measured { ops, seconds, mut latencies_us }: Measured) -> Value {
    json!({
        "ops_per_sec": ops as f64 / seconds,
        "mean_latency_us": latencies_us.iter().sum::<f64>() / latencies_us.len() as f64,
        "p99_latency_us": percentile(&mut latencies_us, 99.0),
    })
}

fn figure(info: &str, name: &str) -> anyhow::Result<f64> {
    let text = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Ok(text.with_context(|| format!("INFO has no {name}"))?.parse()?)
}

/// The lags in milliseconds, and the backlogs.
fn sample(mut client: Client, is_done: &AtomicBool) -> anyhow::Result<[Vec<f64>; 2]> {
    let mut lags_ms = Vec::new();
    let mut backlogs = Vec::new();
    while !is_done.load(Relaxed) {
        let info = client.call(&["INFO", "backing"])?.text();
        ensure!(
            figure(&info, "backing_fallbacks")? == 0.0,
            "a write-through commit did not wait for PostgreSQL"
        );
        lags_ms.push(figure(&info, "backing_lag_seconds")? * 1e3);
        backlogs.push(figure(&info, "backing_backlog")?);
        std::thread::sleep(SAMPLE_INTERVAL);
    }
    Ok([lags_ms, backlogs])
}

fn run_through_semel(front: &Front, workload: &impl Workload, load: Load) -> anyhow::Result<Value> {
    let mut client = front.client()?;
    let is_done = AtomicBool::new(false);
    let (measured, samples) = std::thread::scope(|scope| {
        let sampler = scope.spawn(|| sample(front.client()?, &is_done));
        let outcome =
            load.run(|| front.client(), |client, rng| workload.operate(client, rng)).and_then(|measured| {
                let ended = Instant::now();
                client.call(&["SEMEL.SYNC"])?.accepted()?;
                Ok((measured, ended.elapsed()))
            });
        is_done.store(true, Relaxed);
        (outcome, join(sampler))
    });
    let (measured, drain) = measured?;
    let [mut lags_ms, mut backlogs] = samples?;
    let burst = measured.ops as f64 / measured.seconds;
    let mut result = figures(Measured { seconds: measured.seconds + drain.as_secs_f64(), ..measured });
    result["burst_ops_per_sec"] = json!(burst);
    result["p99_lag_ms"] = json!(percentile(&mut lags_ms, 99.0));
    result["max_backlog"] = json!(percentile(&mut backlogs, 100.0));
    Ok(result)
}

/// Reads every row, so that Semel has it cached.
fn warm(front: &Front, keys: &[String]) -> anyhow::Result<()> {
    let read = |share: &[String]| {
        let mut client = front.client()?;
        for some in share.chunks(KEYS_PER_WARMING) {
            let found = client.call(&[&["EXISTS".to_owned()], some].concat())?.accepted()?.text();
            ensure!(found == some.len().to_string(), "of {} rows, {found} were found", some.len());
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let shares = keys.chunks(keys.len().div_ceil(WARMERS));
        let threads: Vec<_> = shares.map(|share| scope.spawn(move || read(share))).collect();
        threads.into_iter().try_for_each(join)
    })
}

fn check_cache(front: &Front) -> anyhow::Result<()> {
    let mut client = front.client()?;
    let verified: Value = serde_json::from_slice(&client.call(&["SEMEL.BACKING", "VERIFY"])?.into_bytes()?)?;
    ensure!(verified["different"] == 0, "the cache differs from PostgreSQL: {verified}");
    ensure!(
        client.info("backing", "backing_rejected")?.as_deref() == Some("0"),
        "PostgreSQL rejected a transaction"
    );
    Ok(())
}

pub(super) fn run<W: Workload>(rig: &Rig, workload: &W, plan: Plan<'_>) -> anyhow::Result<Vec<Value>> {
    let progress = output::progress(None);
    let mut results = Vec::new();
    let mut seed = plan.seed << 24;
    // Adds a row of medians, and gives its rate.
    let mut measure = |variant: &str, clients, ops_per_sec, run: &dyn Fn(Load) -> anyhow::Result<Value>| {
        progress.set_message(format!("runs; now {} {variant}", W::NAME));
        let mut runs = Vec::new();
        rig.session(ALONE)?.run("CHECKPOINT")?;
        for _ in 0..plan.repeat {
            seed += 1;
            runs.push(run(Load { clients, length: plan.length, seed, ops_per_sec })?);
            progress.inc(1);
        }
        let mut result = json!({ "workload": W::NAME, "variant": variant, "clients": clients });
        for name in FIGURES {
            let mut values: Vec<_> = runs.iter().filter_map(|run| run[name].as_f64()).collect();
            result[name] = json!(percentile(&mut values, 50.0));
        }
        result["runs_ops_per_sec"] = runs.iter().map(|run| run["ops_per_sec"].clone()).collect();
        let rate = result["ops_per_sec"].as_f64().unwrap_or_default();
        results.push(result);
        anyhow::Ok(rate)
    };

    for database in [ALONE, CACHED] {
        workload.create(rig, database)?;
    }
    for &clients in plan.clients {
        for variant in W::BASELINES {
            measure(variant, clients, None, &|load| workload.run_baseline(rig, variant, load).map(figures))?;
        }
    }
    for policy in ["through", "back"] {
        let front = rig.serve(W::NAME, W::TABLES, policy)?;
        warm(&front, &workload.keys())?;
        let run = |load| run_through_semel(&front, workload, load);
        for &clients in plan.clients {
            let peak = measure(&format!("write-{policy}"), clients, None, &run)?;
            if policy == "back" {
                measure("write-back-half", clients, Some(peak / 2.0), &run)?;
            }
        }
        workload.check(rig)?;
        if policy == "back" {
            check_cache(&front)?;
        }
    }
    Ok(results)
}
