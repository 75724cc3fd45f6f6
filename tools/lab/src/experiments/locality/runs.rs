//! Making the runs.

use std::time::Duration;

use semel_sim::locality::{self, Setup};

use super::applications::{Population, application};
use super::results::Results;
use super::row::{Parameters, Row, rate};
use super::settings::{LEARNING, REPLICAS, Settings, VALUE_BYTES, Variant, WARM_UP};
use crate::error::{Error, Result};
use crate::experiments::simulated::ratio;
use crate::experiments::txn::COSTS;
use crate::latencies::Latencies;
use crate::parallel::parallel_map;
use crate::progress::Progress;

fn simulate(settings: &Settings, parameters: Parameters) -> Result<Row> {
    let Settings { shards, users, depth, seconds, .. } = *settings;
    let Parameters { workload, variant, remote_percent } = parameters;
    let each_user = if variant == Variant::Ownership { LEARNING } else { WARM_UP };
    let setup = Setup {
        shards,
        replicas: REPLICAS,
        is_placed: matches!(variant, Variant::HashTags | Variant::Ideal),
        ownership: matches!(variant, Variant::Ownership | Variant::Ideal),
        costs: COSTS,
        value_bytes: VALUE_BYTES,
        depth,
        warm_up: each_user * (shards * users) as u64,
        duration: Duration::from_secs_f64(seconds),
    };
    let population = Population { shards, users, remote_share: remote_percent / 100.0 };
    let outcome = locality::run(&setup, settings.seed, application(workload, population));
    let outcome = outcome.map_err(|error| Error::Simulation(error.into()))?;

    let latencies = Latencies::of(&outcome.latencies);
    let per_op = |messages: u64| ratio(messages as f64, latencies.count() as f64);
    let commits = outcome.single_shard_commits + outcome.multi_shard_commits;
    Ok(Row {
        parameters,
        ops_per_sec: (latencies.count() as f64 / seconds).round(),
        speedup: None,
        mean_latency_us: latencies.mean_us(),
        p99_latency_us: latencies.percentile_us(99.0),
        single_shard_percent: ratio(100.0 * outcome.single_shard_commits as f64, commits as f64),
        moves_per_sec: (outcome.keys_moved as f64 / seconds).round(),
        busiest_cpu_percent: ratio(100.0 * outcome.busiest_cpu.as_secs_f64(), seconds).min(100.0),
        messages_per_op: per_op(outcome.messages.values().sum()),
        messages_by_kind: outcome.messages.iter().map(|(&kind, &count)| (kind, per_op(count))).collect(),
    })
}

fn all_runs(settings: &Settings) -> Vec<Parameters> {
    let mut shares = settings.remote_percent.clone();
    shares.sort_by(f64::total_cmp);
    shares.dedup();
    let mut runs = Vec::new();
    for &workload in &settings.workloads {
        let ideal = Parameters { workload, variant: Variant::Ideal, remote_percent: 0.0 };
        if runs.contains(&ideal) {
            continue;
        }
        runs.push(ideal);
        for variant in [Variant::Static, Variant::HashTags, Variant::Ownership] {
            runs.extend(shares.iter().map(|&remote_percent| Parameters {
                workload,
                variant,
                remote_percent,
            }));
        }
    }
    runs
}

/// Runs the experiment's simulations on every core.
pub fn run(settings: &Settings, progress: &dyn Progress) -> Result<Results> {
    settings.check()?;
    let measured = parallel_map(&all_runs(settings), progress, |&parameters| simulate(settings, parameters));
    let measured = measured.into_iter().collect::<Result<Vec<_>>>()?;
    let mut rows = measured.clone();
    for row in &mut rows {
        let baseline = rate(&measured, Parameters { variant: Variant::Static, ..row.parameters });
        row.speedup = baseline.map(|baseline| ratio(row.ops_per_sec, baseline));
    }
    Ok(Results { rows, settings: settings.clone() })
}
