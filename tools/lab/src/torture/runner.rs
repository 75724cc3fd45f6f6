//! Trials on every core, until a limit is reached.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use semel_ftl::{FtlKind, GcPolicy, MAX_PARTITIONS, Options, PlantedBug};
use semel_runtime::Runtime;
use semel_sim::collections::Journal;
use semel_store::PlantedFault;

use super::coverage::Coverage;
use super::drive::BufferKind;
use super::harness::Harness;
use super::{partitions, trial};
use crate::error::{Result, check_setting};
use crate::progress::Progress;

/// What to torture, and for how long. A run ends at the first limit that it reaches, or at a violation.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// The FTLs, which take turns. Default: all four.
    pub ftls: Vec<FtlKind>,
    /// The first seed. Default 1.
    pub seed: u64,
    /// No trial but the first starts after this long. Default: 10 if there is no other limit.
    pub seconds: Option<f64>,
    /// A limit on the number of trials.
    pub seeds: Option<u64>,
    /// A limit on the number of power cuts.
    pub cuts: Option<u64>,
    /// Trials to run at once. Default: one for each core.
    pub threads: Option<NonZeroUsize>,
    /// A bug to plant, to see it caught.
    pub planted: Option<PlantedBug>,
    /// How GC chooses its victims. Default: greedily.
    pub gc: GcPolicy,
    /// Gives every drive such a write buffer, and by its seed planes, read-first scheduling and suspension.
    pub write_buffer: Option<BufferKind>,
    /// Whether the key-value FTLs run transactions on collections, and the reaper, instead of plain writes.
    pub collections: bool,
    /// With more than one, each drive is divided into so many partitions, and transactions run across them. Default 1.
    pub partitions: u32,
    /// A fault to plant in such a store.
    pub planted_fault: Option<PlantedFault>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ftls: vec![FtlKind::Mftl, FtlKind::Skimpy, FtlKind::Vftl, FtlKind::Sftl],
            seed: 1,
            seconds: None,
            seeds: None,
            cuts: None,
            threads: None,
            planted: None,
            gc: GcPolicy::GREEDY,
            write_buffer: None,
            collections: false,
            partitions: 1,
            planted_fault: None,
        }
    }
}

impl Settings {
    fn time_limit_seconds(&self) -> f64 {
        let has_other_limit = self.seeds.is_some() || self.cuts.is_some();
        self.seconds.unwrap_or(if has_other_limit { f64::INFINITY } else { 10.0 })
    }
}

/// A trial in which an FTL broke a promise. Running that FTL alone from that seed shows it again.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The FTL.
    pub ftl: FtlKind,
    /// The trial's seed.
    pub seed: u64,
    /// What went wrong.
    pub message: String,
}

/// What the trials found.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Results {
    /// Empty if every FTL kept its promises.
    pub failures: Vec<Failure>,
    /// What the trials went through.
    pub coverage: Coverage,
    /// How long they took on the wall clock.
    pub seconds: f64,
}

/// Runs trials until a limit is reached. Progress counts power cuts.
pub fn run(settings: &Settings, progress: &dyn Progress) -> Result<Results> {
    check_setting(!settings.ftls.is_empty(), "ftls", "a list of at least one")?;
    check_setting((1..=MAX_PARTITIONS).contains(&settings.partitions), "partitions", "from 1 to 64")?;
    let can_divide = settings.partitions == 1 || !settings.ftls.iter().any(|ftl| ftl.stores_blocks());
    check_setting(can_divide, "ftls", "key-value FTLs if there are partitions")?;
    progress.start(settings.cuts);
    progress.describe("cuts");
    let runner = Runner {
        settings,
        progress,
        start: Instant::now(),
        next_trial: AtomicU64::new(0),
        results: Mutex::default(),
    };
    let threads = settings.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| runner.work());
        }
    });
    let mut results = runner.results.into_inner().unwrap_or_else(PoisonError::into_inner);
    results.seconds = runner.start.elapsed().as_secs_f64();
    Ok(results)
}

/// What one trial went through, and what broke if anything did.
fn run_trial(settings: &Settings, ftl: FtlKind, seed: u64) -> (Coverage, Option<String>) {
    let mut options = Options::default();
    options.planted = settings.planted;
    options.gc = settings.gc;
    let runtime = Runtime::simulated();
    let mut harness = Harness::new(runtime.handle(), ftl, settings.write_buffer, settings.partitions, seed);
    harness.journal = settings.collections.then(Journal::default);
    let trial = async {
        match semel_ftl::format(&harness.handle, harness.ssd.clone(), &harness.setup.format).await {
            Err(error) if harness.explains(&error) => return Ok(()),
            outcome => outcome?,
        }
        match settings.partitions {
            1 => trial::run_rounds(&harness, &options).await,
            _ => partitions::run_rounds(&harness, &options, settings.planted_fault).await,
        }
    };
    let violation = runtime.block_on(trial).err();
    let coverage = harness.coverage.take();
    (coverage, violation.map(|violation| format!("after {} cuts, {violation}", coverage.cuts)))
}

/// What the threads share.
struct Runner<'a> {
    settings: &'a Settings,
    progress: &'a dyn Progress,
    start: Instant,
    next_trial: AtomicU64,
    results: Mutex<Results>,
}

impl Runner<'_> {
    /// The number of the next trial, if another may start.
    fn claim_trial(&self) -> Option<u64> {
        let number = self.next_trial.fetch_add(1, Relaxed);
        if self.settings.seeds.is_some_and(|seeds| number >= seeds) {
            return None;
        }
        if number > 0 && self.start.elapsed().as_secs_f64() >= self.settings.time_limit_seconds() {
            return None;
        }
        Some(number)
    }

    fn work(&self) {
        let settings = self.settings;
        while let Some(number) = self.claim_trial() {
            let seed = settings.seed.wrapping_add(number);
            let ftl = settings.ftls[number as usize % settings.ftls.len()];
            let outcome = std::panic::catch_unwind(|| run_trial(settings, ftl, seed));
            let (coverage, failure) =
                outcome.unwrap_or_else(|_| (Coverage::default(), Some("the code panicked".into())));
            self.progress.advance(coverage.cuts);

            let mut results = self.results.lock().unwrap_or_else(PoisonError::into_inner);
            results.coverage.add(&coverage);
            if let Some(message) = failure {
                results.failures.push(Failure { ftl, seed, message });
            }
            let has_enough_cuts = settings.cuts.is_some_and(|cuts| results.coverage.cuts >= cuts);
            if has_enough_cuts || !results.failures.is_empty() {
                return;
            }
        }
    }
}
