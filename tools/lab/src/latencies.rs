//! The distribution of many latencies.

use std::time::Duration;

use hdrhistogram::Histogram;

/// A distribution is listed at this many points for each nine, up to the 99.99th percentile.
const POINTS_PER_NINE: u32 = 16;
const NINES: u32 = 4;

/// One point of a distribution of latencies.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Percentile {
    /// This share of the requests took no longer.
    pub percent: f64,
    /// How long.
    pub latency_us: f64,
}

/// Durations, kept to within 0.1%, with their exact mean and least.
#[derive(Clone)]
pub(crate) struct Latencies {
    histogram: Histogram<u64>,
    total_ns: u128,
    least: Option<Duration>,
}

impl Default for Latencies {
    fn default() -> Self {
        Self { histogram: Histogram::new(3).expect("3 digits are allowed"), total_ns: 0, least: None }
    }
}

fn micros(nanos: f64) -> f64 {
    nanos.round() / 1e3
}

impl Latencies {
    pub(crate) fn of<'a>(samples: impl IntoIterator<Item = &'a Duration>) -> Self {
        let mut latencies = Self::default();
        for &sample in samples {
            latencies.record(sample);
        }
        latencies
    }

    pub(crate) fn record(&mut self, latency: Duration) {
        // The histogram grows to take any value.
        let _ = self.histogram.record(latency.as_nanos() as u64);
        self.total_ns += latency.as_nanos();
        self.least = Some(self.least.map_or(latency, |least| least.min(latency)));
    }

    pub(crate) fn count(&self) -> u64 {
        self.histogram.len()
    }

    pub(crate) fn total_ns(&self) -> u128 {
        self.total_ns
    }

    /// The distribution, as far into the tail as there are samples for.
    pub(crate) fn cdf(&self) -> Vec<Percentile> {
        let mut points = Vec::new();
        for step in 0..=NINES * POINTS_PER_NINE {
            let tail = 0.1f64.powf(f64::from(step) / f64::from(POINTS_PER_NINE));
            if tail * (self.count() as f64) < 1.0 {
                break;
            }
            let percent = (1e6 * (1.0 - tail)).round() / 1e4;
            points.push(Percentile { percent, latency_us: self.percentile_us(percent) });
        }
        points
    }

    /// Zero if there are none, as are the others.
    pub(crate) fn mean_us(&self) -> f64 {
        micros(self.total_ns as f64 / self.count().max(1) as f64)
    }

    pub(crate) fn least_us(&self) -> f64 {
        micros(self.least.unwrap_or_default().as_nanos() as f64)
    }

    pub(crate) fn percentile_us(&self, percent: f64) -> f64 {
        micros(self.histogram.value_at_percentile(percent) as f64)
    }
}
