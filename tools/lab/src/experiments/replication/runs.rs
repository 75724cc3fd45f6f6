//! One run in the simulator.

use std::time::Duration;

use rand::Rng;
use semel_sim::single_key::{self, Death, Operation, Outcome, Protocol, Setup, TIMELINE_STEP};

use super::row::{Failure, Parameters, Row};
use super::settings::{Experiment, HOT_CACHE_NODES, Settings, VALUE_BYTES, Variant};
use crate::error::{Error, Result};
use crate::experiments::simulated::ratio;
use crate::experiments::txn::COSTS;
use crate::latencies::Latencies;
use crate::workload::keys::Popularity;

/// How long a hot cache has to find its keys.
pub(super) const LEARNING: Duration = Duration::from_secs(3);
pub(super) const WARM_UP: Duration = Duration::from_millis(50);
const DEATH: Death = Death { after: Duration::from_millis(300) };
const RUN_WITH_DEATH: Duration = Duration::from_millis(2500);

fn setup(settings: &Settings, parameters: Parameters) -> Setup {
    let Parameters { variant, replicas, depth, hot_cache_bytes, node_dies, .. } = parameters;
    let protocol = match variant {
        Variant::Primary | Variant::None | Variant::HotCache => Protocol::Primary,
        Variant::ReadsAny => Protocol::ReadsAny,
        Variant::Craq => Protocol::Craq,
        Variant::Hermes => Protocol::Hermes,
    };
    let shards = match settings.experiment {
        Experiment::Hermes | Experiment::Reads => 1,
        Experiment::HotCache => HOT_CACHE_NODES / replicas,
    };
    let duration = Duration::from_secs_f64(settings.seconds);
    Setup {
        protocol,
        shards,
        replicas,
        hot_cache_bytes: hot_cache_bytes.unwrap_or(0) as usize,
        costs: COSTS,
        keys: settings.keys,
        value_bytes: VALUE_BYTES,
        in_flight: depth * shards * replicas,
        learning: if hot_cache_bytes.is_some() { LEARNING } else { Duration::ZERO },
        warm_up: WARM_UP,
        duration: if node_dies { RUN_WITH_DEATH } else { duration },
        death: node_dies.then_some(DEATH),
    }
}

fn failure(death: Death, outcome: &Outcome) -> Failure {
    let step_seconds = TIMELINE_STEP.as_secs_f64();
    Failure {
        at_seconds: death.after.as_secs_f64(),
        stall_ms: outcome.longest_stall.as_micros() as f64 / 1e3,
        failed_requests: outcome.failed,
        step_seconds,
        timeline: outcome.timeline.iter().map(|&count| ratio(count as f64, step_seconds)).collect(),
    }
}

fn summarize(parameters: Parameters, setup: &Setup, outcome: &Outcome) -> Row {
    let all = Latencies::of(outcome.gets.iter().chain(&outcome.puts));
    let seconds = setup.duration.as_secs_f64();
    let mean_us = |samples: &[Duration]| (!samples.is_empty()).then(|| Latencies::of(samples).mean_us());
    let per_op = |messages: u64| ratio(messages as f64, all.count() as f64);
    let hit_percent = ratio(100.0 * outcome.hot_hits as f64, outcome.gets.len() as f64);
    Row {
        parameters,
        shards: setup.shards,
        ops_per_sec: (all.count() as f64 / seconds).round(),
        speedup: None,
        mean_latency_us: all.mean_us(),
        p99_latency_us: all.percentile_us(99.0),
        get_mean_us: mean_us(&outcome.gets),
        put_mean_us: mean_us(&outcome.puts),
        hit_percent: parameters.hot_cache_bytes.map(|_| hit_percent),
        // Work is counted when it joins a CPU's queue, which may be longer at the end than at the start.
        busiest_cpu_percent: ratio(100.0 * outcome.busiest_cpu.as_secs_f64(), seconds).min(100.0),
        messages_per_op: per_op(outcome.messages.values().sum()),
        messages_by_kind: outcome.messages.iter().map(|(&kind, &count)| (kind, per_op(count))).collect(),
        failure: setup.death.map(|death| failure(death, outcome)),
    }
}

pub(super) fn simulate(settings: &Settings, parameters: Parameters) -> Result<Row> {
    let setup = setup(settings, parameters);
    let popularity = Popularity::new(settings.keys, parameters.zipf);
    let outcome = single_key::run(&setup, settings.seed, move |rng| {
        let key = popularity.key(rng);
        let is_put = rng.random_bool(parameters.write_percent / 100.0);
        if is_put { Operation::Put(key) } else { Operation::Get(key) }
    });
    let outcome = outcome.map_err(|error| Error::Simulation(error.into()))?;
    Ok(summarize(parameters, &setup, &outcome))
}
