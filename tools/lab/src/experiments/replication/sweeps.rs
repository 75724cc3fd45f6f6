//! The runs that make up an experiment.

use super::results::Results;
use super::row::{Parameters, Row};
use super::runs::simulate;
use super::settings::{Settings, Variant};
use crate::error::Result;
use crate::experiments::simulated::ratio;
use crate::parallel::parallel_map;
use crate::progress::Progress;

/// The requests in flight for each node in a run through a death. It lasts seconds, so its load is light.
const DEPTH_WITH_DEATH: usize = 4;

/// A variant's runs: each list in turn, and then the one through a death.
fn runs_of(settings: &Settings, variant: Variant) -> Vec<Parameters> {
    let centre = Parameters::centre(settings, variant);
    let mut runs = Vec::new();
    runs.extend(settings.write_percent.iter().map(|&write_percent| Parameters { write_percent, ..centre }));
    runs.extend(settings.zipf.iter().map(|&zipf| Parameters { zipf, ..centre }));
    runs.extend(settings.replicas.iter().map(|&replicas| Parameters { replicas, ..centre }));
    runs.extend(settings.depth.iter().map(|&depth| Parameters { depth, ..centre }));
    runs.extend(settings.hot_cache_bytes.iter().map(|&bytes| centre.with_hot_cache(Some(bytes))));
    if settings.failure && variant != Variant::Craq {
        // A shard of one replica would die with its node.
        let replicas = centre.replicas.max(3);
        runs.push(Parameters { replicas, depth: DEPTH_WITH_DEATH, node_dies: true, ..centre });
    }
    runs
}

fn add_speedups(rows: &mut [Row], baseline: Variant) {
    let rates: Vec<_> = rows.iter().map(|row| (row.parameters, row.ops_per_sec)).collect();
    for row in rows.iter_mut().filter(|row| !row.parameters.node_dies) {
        let wanted = Parameters { variant: baseline, hot_cache_bytes: None, ..row.parameters };
        let found = rates.iter().find(|(parameters, _)| *parameters == wanted);
        row.speedup = found.map(|&(_, rate)| ratio(row.ops_per_sec, rate));
    }
}

/// Runs the experiment's simulations on every core.
pub fn run(settings: &Settings, progress: &dyn Progress) -> Result<Results> {
    settings.check()?;
    let variants = settings.experiment.variants();
    let mut runs = Vec::new();
    for parameters in variants.iter().flat_map(|&variant| runs_of(settings, variant)) {
        if !runs.contains(&parameters) {
            runs.push(parameters);
        }
    }
    let rows = parallel_map(&runs, progress, |&parameters| simulate(settings, parameters));
    let mut rows = rows.into_iter().collect::<Result<Vec<_>>>()?;
    add_speedups(&mut rows, variants[0]);
    Ok(Results { rows, settings: settings.clone() })
}
