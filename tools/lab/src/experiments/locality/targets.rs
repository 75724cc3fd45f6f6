//! The ratios that ownership aims at, each beside what was measured, and where it stops paying.

use super::row::{Parameters, Row, rate};
use super::settings::{Variant, Workload};
use crate::experiments::simulated::ratio;

/// The share of remote transactions that stands for "with locality". The thesis finds about this in payments between friends.
const LOCAL_PERCENT: f64 = 1.0;

/// Ownership's rate at a share of remote transactions over another variant's. `None` unless both runs were made.
fn lead(rows: &[Row], workload: Workload, remote_percent: f64, other: Variant) -> Option<f64> {
    let run = Parameters { workload, variant: Variant::Ownership, remote_percent };
    let remote_percent = if other == Variant::Ideal { 0.0 } else { remote_percent };
    Some(ratio(rate(rows, run)?, rate(rows, Parameters { workload, variant: other, remote_percent })?))
}

/// The share at which a lead first falls below 1, on the straight line between two of its (share, lead) points.
fn break_even(leads: &[(f64, f64)]) -> Option<f64> {
    let lost = leads.iter().position(|&(_, lead)| lead < 1.0)?;
    let (share, lead) = leads[lost];
    let Some(&(earlier_share, earlier_lead)) = leads[..lost].last() else { return Some(share) };
    Some(earlier_share + (share - earlier_share) * (earlier_lead - 1.0) / (earlier_lead - lead))
}

fn break_even_note(rows: &[Row], workload: Workload) -> String {
    let runs = rows
        .iter()
        .filter(|row| row.parameters.workload == workload && row.parameters.variant == Variant::Ownership);
    let leads: Vec<_> = runs.filter_map(|row| Some((row.parameters.remote_percent, row.speedup?))).collect();
    let name = workload.name();
    match break_even(&leads) {
        Some(share) => {
            format!("{name}: ownership is behind static sharding from about {share:.0}% remote on.")
        }
        None => format!("{name}: ownership is not behind static sharding at any share that was run."),
    }
}

/// A sentence for each of a workload's targets whose runs are among `rows`, and one for its break-even point.
pub(super) fn target_notes(rows: &[Row], workload: Workload) -> Vec<String> {
    let mut targets = vec![(LOCAL_PERCENT, Variant::Ideal, 0.9)];
    match workload {
        Workload::Smallbank => targets.push((LOCAL_PERCENT, Variant::Static, 1.35)),
        Workload::Tatp => targets.push((LOCAL_PERCENT, Variant::Static, 2.0)),
        Workload::Handover | Workload::Voter => {}
    }
    targets.push((100.0, Variant::Static, 0.85));
    let mut notes = Vec::new();
    for (share, other, least) in targets {
        let Some(figure) = lead(rows, workload, share, other) else { continue };
        let other = if other == Variant::Ideal { "the ideal" } else { "static sharding" };
        let verdict = if figure >= least { "meets" } else { "misses" };
        notes.push(format!(
            "{}, {share}% remote: ownership over {other} is {figure:.2}, which {verdict} the target of {least}.",
            workload.name()
        ));
    }
    notes.push(break_even_note(rows, workload));
    notes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_break_even_point_lies_between_the_runs_on_either_side() {
        assert_eq!(break_even(&[(0.0, 3.0), (50.0, 1.5), (100.0, 0.5)]), Some(75.0));
        assert_eq!(break_even(&[(20.0, 0.9), (100.0, 0.5)]), Some(20.0));
        assert_eq!(break_even(&[(0.0, 3.0), (100.0, 1.0)]), None);
    }
}
