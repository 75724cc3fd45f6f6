//! What the turns measured, and the ratios between the sides.

use crate::sides::Side;
use crate::work::{Sample, Work};

/// A figure of a sample.
#[derive(Clone, Copy)]
pub(crate) struct Metric {
    name: &'static str,
    of: fn(&Sample) -> Option<f64>,
}

pub(crate) const RATE: Metric = Metric { name: "a second", of: |sample| Some(sample.per_sec) };
pub(crate) const CPU: Metric = Metric { name: "CPU µs each", of: |sample| sample.cpu_us };
pub(crate) const MEAN: Metric = Metric { name: "mean get µs", of: |sample| sample.get_mean_us };
pub(crate) const TAIL: Metric = Metric { name: "99.9th percentile get µs", of: |sample| sample.get_p999_us };
pub(crate) const WRITTEN: Metric = Metric { name: "bytes written a byte", of: |sample| sample.amplification };

/// What Semel's figure, divided by the peer's, should be.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    AtLeast(f64),
    AtMost(f64),
    Open,
}

/// The least, the median and the greatest.
#[derive(Clone, Copy)]
pub(crate) struct Spread(pub(crate) [f64; 3]);

impl Spread {
    fn of(figures: impl Iterator<Item = f64>) -> Option<Self> {
        let mut figures: Vec<_> = figures.collect();
        figures.sort_by(f64::total_cmp);
        let median = (figures.get(figures.len().checked_sub(1)? / 2)? + figures[figures.len() / 2]) / 2.0;
        Some(Self([figures[0], median, *figures.last()?]))
    }
}

pub(crate) struct Comparison {
    pub(crate) work: &'static str,
    pub(crate) sides: [&'static str; 2],
    pub(crate) is_rate: bool,
    unit: &'static str,
    medians: [f64; 2],
    pub(crate) ratio: Spread,
    target: Target,
}

#[derive(Default)]
pub(crate) struct Scores {
    /// The work, the side, and a sample from each round.
    samples: Vec<(&'static str, &'static str, Vec<Sample>)>,
    closed: Vec<(&'static str, &'static str, Vec<Sample>)>,
    settings: Vec<String>,
    pub(crate) comparisons: Vec<Comparison>,
}

/// Three significant digits, or a whole number.
fn show(figure: f64) -> String {
    let decimals = [100.0, 10.0, 1.0]
        .into_iter()
        .filter(|&limit| figure < limit)
        .count()
        .min(if figure < 0.1 { 3 } else { 2 });
    format!("{figure:.decimals$}")
}

impl Scores {
    /// Gives each side one turn at the work. Who goes first changes with the round.
    pub(crate) fn round(
        &mut self,
        round: u64,
        name: &'static str,
        work: Work,
        sides: &mut [&mut dyn Side],
    ) -> anyhow::Result<()> {
        for place in 0..sides.len() {
            let side = &mut *sides[(place + round as usize) % sides.len()];
            let sample = side.run(Work {
                seed: work.seed + 100 * self.samples_of(name, side.name()).len() as u64 + name.len() as u64,
                ..work
            })?;
            eprintln!("{name}: {} {:.0} a second", side.name(), sample.per_sec);
            match self.samples.iter_mut().find(|known| (known.0, known.1) == (name, side.name())) {
                Some(known) => known.2.push(sample),
                None => self.samples.push((name, side.name(), vec![sample])),
            }
        }
        Ok(())
    }

    /// Ends a contest: notes the settings of `sides`, and keeps its samples out of later comparisons.
    pub(crate) fn close(&mut self, sides: &[&dyn Side]) {
        for line in sides.iter().map(|side| format!("- {}: {}\n", side.name(), side.settings())) {
            if !self.settings.contains(&line) {
                self.settings.push(line);
            }
        }
        self.closed.append(&mut self.samples);
    }

    fn samples_of(&self, work: &str, side: &str) -> &[Sample] {
        self.samples.iter().find(|known| (known.0, known.1) == (work, side)).map_or(&[], |known| &known.2)
    }

    /// Compares one figure of two sides, round by round.
    pub(crate) fn compare(
        &mut self,
        work: &'static str,
        sides: [&'static str; 2],
        metric: Metric,
        target: Target,
    ) {
        let figures = sides.map(|side| self.samples_of(work, side).iter().filter_map(metric.of).collect());
        self.compare_figures(work, sides, metric.name, figures, target);
    }

    pub(crate) fn compare_figures(
        &mut self,
        work: &'static str,
        sides: [&'static str; 2],
        unit: &'static str,
        figures: [Vec<f64>; 2],
        target: Target,
    ) {
        let ratio = Spread::of(figures[0].iter().zip(&figures[1]).map(|(ours, theirs)| ours / theirs));
        let medians =
            figures.map(|figures| Spread::of(figures.into_iter()).map_or(f64::NAN, |spread| spread.0[1]));
        let ratio = ratio.unwrap_or(Spread([f64::NAN; 3]));
        self.comparisons.push(Comparison {
            work,
            sides,
            is_rate: unit == RATE.name,
            unit,
            medians,
            ratio,
            target,
        });
    }

    /// The settings, every side's medians, and the comparisons, in Markdown.
    pub(crate) fn report(&self) -> String {
        let metrics = [RATE, CPU, MEAN, TAIL, WRITTEN];
        let mut text = format!(
            "{}\n| Work | Side | {} |\n{}|\n",
            self.settings.concat(),
            metrics.map(|metric| metric.name).join(" | "),
            "|---".repeat(7)
        );
        for (work, side, samples) in &self.closed {
            let median = |metric: Metric| {
                Spread::of(samples.iter().filter_map(metric.of))
                    .map(|spread| show(spread.0[1]))
                    .unwrap_or_default()
            };
            text += &format!("| {work} | {side} | {} |\n", metrics.map(median).join(" | "));
        }
        text += "\n| Work | Figure | Semel | Beside | Ratio (range) | Target |\n|---|---|---|---|---|---|\n";
        for Comparison { work, sides: [ours, theirs], unit, medians, ratio, target, .. } in &self.comparisons
        {
            let ([own, other], [least, median, most]) = (medians.map(show), ratio.0.map(show));
            let verdict = |is_met: bool| if is_met { "met" } else { "**missed**" };
            let target = match *target {
                Target::AtLeast(bound) => format!("≥ {}, {}", show(bound), verdict(ratio.0[1] >= bound)),
                Target::AtMost(bound) => format!("≤ {}, {}", show(bound), verdict(ratio.0[1] <= bound)),
                Target::Open => String::new(),
            };
            let range = if least == most { String::new() } else { format!(" ({least} to {most})") };
            text += &format!(
                "| {work} | {unit} | {ours} {own} | {theirs} {other} | {median}{range} | {target} |\n"
            );
        }
        text
    }
}
