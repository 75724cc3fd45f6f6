//! The plots of each list, and the timeline through a death.

use serde_json::json;

use super::row::{Parameters, Row};
use super::settings::Settings;
use crate::report::plot::Plot;

/// A setting that takes a list.
struct Swept {
    name: &'static str,
    label: &'static str,
    /// A run's place on the axis.
    x: fn(&Parameters) -> Option<f64>,
    /// The first run with the second's value of the setting.
    copy: fn(Parameters, Parameters) -> Parameters,
}

const SWEPT: [Swept; 5] = [
    Swept {
        name: "write ratio",
        label: "puts, percent",
        x: |run| Some(run.write_percent),
        copy: |to, from| Parameters { write_percent: from.write_percent, ..to },
    },
    Swept {
        name: "skew",
        label: "Zipf exponent",
        x: |run| Some(run.zipf),
        copy: |to, from| Parameters { zipf: from.zipf, ..to },
    },
    Swept {
        name: "replicas",
        label: "replicas of a shard",
        x: |run| Some(run.replicas as f64),
        copy: |to, from| Parameters { replicas: from.replicas, ..to },
    },
    Swept {
        name: "load",
        label: "requests in flight for each node",
        x: |run| Some(run.depth as f64),
        copy: |to, from| Parameters { depth: from.depth, ..to },
    },
    Swept {
        name: "cache size",
        label: "MiB on each node",
        x: |run| run.hot_cache_bytes.map(|bytes| bytes as f64 / f64::from(1 << 20)),
        copy: |to, from| to.with_hot_cache(from.hot_cache_bytes),
    },
];

fn series_name(row: &Row) -> String {
    json!(row.parameters.variant).as_str().unwrap_or_default().into()
}

/// The plots against one setting. There are none if it has only one value.
fn sweep_plots(settings: &Settings, rows: &[Row], swept: &Swept) -> Vec<Plot> {
    let mut points = Vec::new();
    for row in rows {
        let centre = Parameters::centre(settings, row.parameters.variant);
        let is_in_sweep = (swept.copy)(centre, row.parameters) == row.parameters;
        points.extend((swept.x)(&row.parameters).filter(|_| is_in_sweep).map(|x| (x, row)));
    }
    if points.iter().all(|(x, _)| *x == points[0].0) {
        return Vec::new();
    }
    let plot = |title: &str, y_label, figure: fn(&Row) -> Option<f64>| {
        let mut plot = Plot::new(&format!("{title} against {}", swept.name), swept.label, y_label);
        for &(x, row) in &points {
            if let Some(y) = figure(row) {
                plot.add(&series_name(row), x, y);
            }
        }
        plot
    };
    vec![
        plot("Throughput", "requests a second", |row| Some(row.ops_per_sec)),
        plot("Put latency", "mean µs", |row| row.put_mean_us),
        plot("Hits", "percent of gets", |row| row.hit_percent),
    ]
}

fn timeline(rows: &[Row]) -> Plot {
    let mut plot =
        Plot::new("Throughput through a failure", "seconds since a node died", "requests a second");
    for row in rows {
        let Some(failure) = &row.failure else { continue };
        for (step, &rate) in failure.timeline.iter().enumerate() {
            let middle = (step as f64 + 0.5) * failure.step_seconds;
            plot.add(&series_name(row), (1e3 * (middle - failure.at_seconds)).round() / 1e3, rate);
        }
    }
    plot
}

pub(super) fn plots(settings: &Settings, rows: &[Row]) -> Vec<Plot> {
    let mut plots: Vec<_> = SWEPT.iter().flat_map(|swept| sweep_plots(settings, rows, swept)).collect();
    plots.push(timeline(rows));
    plots
}
