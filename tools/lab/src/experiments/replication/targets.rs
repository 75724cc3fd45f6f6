//! The ratios that the designs aim at, each beside what was measured.

use super::row::{Parameters, Row};
use super::settings::{Experiment, Settings, Variant};
use crate::experiments::simulated::ratio;

/// Two runs, and the least that the first one's rate should be over the second's.
struct Target {
    what: String,
    run: Parameters,
    against: Parameters,
    /// The second run's rate is multiplied by this.
    scale: f64,
    least: f64,
}

fn hermes_targets(settings: &Settings) -> Vec<Target> {
    let centre = Parameters::centre(settings, Variant::Hermes);
    let hermes = |replicas| Parameters { write_percent: 5.0, zipf: 0.0, replicas, ..centre };
    let scaling = |replicas| Target {
        what: format!("At 5% writes, Hermes on {replicas} replicas over linear growth from 3"),
        run: hermes(replicas),
        against: hermes(3),
        scale: replicas as f64 / 3.0,
        least: 0.8,
    };
    let lead = |name, variant, least| Target {
        what: format!("At 5% writes on 5 replicas, Hermes over {name}"),
        run: hermes(5),
        against: Parameters { variant, ..hermes(5) },
        scale: 1.0,
        least,
    };
    vec![
        scaling(5),
        scaling(7),
        lead("CRAQ", Variant::Craq, 1.0),
        lead("primary-backup", Variant::Primary, 3.0),
    ]
}

fn hot_cache_targets(settings: &Settings) -> Vec<Target> {
    let at = |variant, write_percent| Parameters {
        write_percent,
        zipf: 0.99,
        ..Parameters::centre(settings, variant)
    };
    let gain = |write_percent, least| Target {
        what: format!("At Zipf 0.99 and {write_percent}% writes, the hot cache over none"),
        run: at(Variant::HotCache, write_percent),
        against: at(Variant::None, write_percent),
        scale: 1.0,
        least,
    };
    vec![gain(0.0, 3.0), gain(1.0, 2.2)]
}

fn reads_targets(settings: &Settings) -> Vec<Target> {
    let at = |variant| Parameters {
        write_percent: 0.0,
        zipf: 0.0,
        replicas: 3,
        ..Parameters::centre(settings, variant)
    };
    let what = "With no writes, reads on any of 3 replicas over the primary alone".into();
    vec![Target { what, run: at(Variant::ReadsAny), against: at(Variant::Primary), scale: 1.0, least: 2.5 }]
}

impl Target {
    /// `None` unless both runs were made.
    fn note(&self, rows: &[Row]) -> Option<String> {
        let Self { what, least, .. } = self;
        let find = |wanted| rows.iter().find(|row| row.parameters == wanted);
        let run = find(self.run)?;
        let figure = ratio(run.ops_per_sec, self.scale * find(self.against)?.ops_per_sec);
        if figure >= *least {
            return Some(format!("{what}: {figure:.2}, which meets the target of {least}."));
        }
        Some(format!(
            "{what}: {figure:.2}, which misses the target of {least}. Its busiest CPU is {:.0}% in use, with {:.2} \
             messages between nodes for each request.",
            run.busiest_cpu_percent, run.messages_per_op
        ))
    }
}

/// A sentence for each target whose runs are among `rows`.
pub(super) fn target_notes(settings: &Settings, rows: &[Row]) -> Vec<String> {
    let targets = match settings.experiment {
        Experiment::Hermes => hermes_targets(settings),
        Experiment::HotCache => hot_cache_targets(settings),
        Experiment::Reads => reads_targets(settings),
    };
    targets.iter().filter_map(|target| target.note(rows)).collect()
}
