//! Passes over this process's image: what is damaged is reported, and repaired if the store has another copy.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashSet;
use semel_ftl::{Damage, ScrubCursor, ScrubStep};
use semel_runtime::yield_now;
use semel_store::{KeyName, Result, Store, logs};

/// A pass names at most this many repaired keys, and as many lost ones.
const MAX_NAMES: usize = 100;
/// The first pass starts after this fraction of the interval, so as not to slow a server's start.
const FIRST_PAUSE_DIVISOR: u32 = 1000;
/// A longer interval counts as this one, which the clock can still add.
const MAX_INTERVAL: Duration = Duration::from_secs(10 * 365 * 86_400);

/// What some scrubbing has come to.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) bytes: u64,
    pub(super) damaged_pages: u64,
    /// Those of them whose keys are unknown.
    pub(super) hidden_pages: u64,
    pub(super) repaired_values: u64,
    pub(super) lost_values: u64,
    pub(super) rewritten_segments: u64,
    pub(super) rewritten_superblocks: u64,
}

/// The outcome of one pass.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) tally: Tally,
    pub(super) repaired_keys: Vec<String>,
    pub(super) lost_keys: Vec<String>,
    /// A large value comes up in each step that has a damaged part of it.
    lost: HashSet<Damage>,
}

pub(super) struct Scrubber {
    store: Rc<dyn Store>,
    /// Of every pass since the server started.
    pub(super) totals: Cell<Tally>,
    pub(super) passes: Cell<u64>,
    /// How far the pass in the background has come, from 0 to 1.
    pub(super) progress: Cell<f64>,
    /// What the last whole pass could not repair, or a later one so far if that is more.
    pub(super) lost_values: Cell<u64>,
    pub(super) last_damaged_key: RefCell<String>,
    /// In seconds since 1970, or 0.
    pub(super) last_pass_ended_s: Cell<u64>,
    /// Passes that clients ask for take turns.
    turn: tokio::sync::Mutex<()>,
}

impl Scrubber {
    pub(super) fn new(store: Rc<dyn Store>) -> Self {
        Self {
            store,
            totals: Cell::default(),
            passes: Cell::default(),
            progress: Cell::default(),
            lost_values: Cell::default(),
            last_damaged_key: RefCell::default(),
            last_pass_ended_s: Cell::default(),
            turn: tokio::sync::Mutex::new(()),
        }
    }

    /// Spreads one pass after another over `interval` each. Between steps it only sleeps.
    pub(super) async fn keep_scrubbing(&self, interval: Duration) {
        let handle = self.store.handle();
        let interval = interval.min(MAX_INTERVAL);
        handle.sleep(interval / FIRST_PAUSE_DIVISOR).await;
        loop {
            let start = handle.now();
            let keep_pace = async |progress: f64| {
                self.progress.set(progress);
                handle.sleep_until(start + interval.mul_f64(progress)).await;
                yield_now().await;
            };
            if let Err(error) = self.pass(keep_pace).await {
                tracing::warn!("a scrub was broken off: {error}");
            }
            self.progress.set(0.0);
            handle.sleep_until(start + interval).await;
            yield_now().await;
        }
    }

    /// One pass, as fast as the device reads.
    pub(super) async fn scrub_now(&self) -> Result<Findings> {
        let _turn = self.turn.lock().await;
        self.pass(async |_| yield_now().await).await
    }

    /// `pause` runs between steps, and is told the share of the pass that is done.
    async fn pass(&self, pause: impl AsyncFn(f64)) -> Result<Findings> {
        let mut findings = Findings::default();
        // A server that restarts more often than a pass takes must not always scrub the same part.
        let count = logs::count(&*self.store);
        let first = rand::random_range(0..count);
        for done in 0..count {
            let pause = async |progress: f64| pause((done as f64 + progress) / count as f64).await;
            self.scrub_log((first + done) % count, &mut findings, pause).await?;
        }
        self.finish(&findings.tally);
        Ok(findings)
    }

    async fn scrub_log(&self, log: usize, findings: &mut Findings, pause: impl AsyncFn(f64)) -> Result<()> {
        let mut cursor = ScrubCursor::new(rand::random());
        loop {
            let step = logs::with_ftl(&*self.store, log, async move |ftl| ftl.scrub(cursor).await).await??;
            self.note_step(&step, findings);
            for damage in &step.damage {
                self.repair(damage, findings).await;
            }
            let Some(next) = step.next else { return Ok(()) };
            cursor = next;
            pause(step.progress).await;
        }
    }

    /// Counts something both for one pass and for all.
    fn count(&self, findings: &mut Findings, change: impl Fn(&mut Tally)) {
        let mut totals = self.totals.get();
        change(&mut totals);
        self.totals.set(totals);
        change(&mut findings.tally);
    }

    fn note_step(&self, step: &ScrubStep, findings: &mut Findings) {
        if step.superblock_rewritten {
            tracing::warn!("scrub: a copy of the superblock was damaged, and has been written again");
        }
        if step.damaged_pages > 0 && findings.tally.damaged_pages == 0 {
            tracing::warn!("scrub: the image has damaged pages");
        }
        self.count(findings, |tally| {
            tally.bytes += step.bytes;
            tally.damaged_pages += step.damaged_pages;
            tally.rewritten_segments += u64::from(step.segment_rewritten);
            tally.rewritten_superblocks += u64::from(step.superblock_rewritten);
        });
    }

    async fn repair(&self, damage: &Damage, findings: &mut Findings) {
        if findings.lost.contains(damage) {
            return;
        }
        let outcome = self.store.repair(damage).await;
        if let Err(error) = &outcome {
            tracing::warn!("scrub: a repair failed: {error}");
        }
        match damage {
            Damage::Value { key, .. } if outcome == Ok(true) => self.note_repair(key, findings),
            Damage::Value { key, .. } => {
                findings.lost.insert(damage.clone());
                self.note_loss(key, findings);
            }
            Damage::Hidden { pages } => {
                if findings.tally.hidden_pages == 0 {
                    tracing::error!("scrub: pages are damaged together with the list of their keys");
                }
                self.count(findings, |tally| tally.hidden_pages += pages);
            }
            _ => tracing::error!("scrub: the image is damaged: {damage:?}"),
        }
    }

    fn note_repair(&self, key: &Bytes, findings: &mut Findings) {
        self.count(findings, |tally| tally.repaired_values += 1);
        let name = self.name(key);
        self.last_damaged_key.replace(name.clone());
        if findings.repaired_keys.len() < MAX_NAMES {
            tracing::warn!("scrub: the value of the key {name} was damaged, and has been repaired");
            findings.repaired_keys.push(name);
        }
    }

    fn note_loss(&self, key: &Bytes, findings: &mut Findings) {
        self.count(findings, |tally| tally.lost_values += 1);
        self.lost_values.set(self.lost_values.get().max(findings.tally.lost_values));
        let name = self.name(key);
        self.last_damaged_key.replace(name.clone());
        if findings.lost_keys.len() < MAX_NAMES {
            tracing::error!(
                "scrub: the value of the key {name} is damaged, and no copy is at hand; write or delete it"
            );
            findings.lost_keys.push(name);
        }
    }

    /// A stored key as its user knows it, made printable. A node of a collection has only its stored name.
    fn name(&self, stored: &Bytes) -> String {
        match self.store.databases(self.store.now()).name(stored.clone()) {
            Some(KeyName { database, key }) if database == Default::default() => {
                key.escape_ascii().to_string()
            }
            Some(KeyName { database, key }) => format!("{} (database {database})", key.escape_ascii()),
            None => stored.escape_ascii().to_string(),
        }
    }

    fn finish(&self, tally: &Tally) {
        self.passes.set(self.passes.get() + 1);
        self.lost_values.set(tally.lost_values);
        self.last_pass_ended_s.set(self.store.handle().wall_ns() / 1_000_000_000);
        let Tally { bytes, damaged_pages, repaired_values, lost_values, .. } = *tally;
        if damaged_pages + repaired_values + lost_values == 0 {
            return tracing::debug!("scrub: {bytes} bytes are whole");
        }
        tracing::warn!(
            "scrub: a pass over {bytes} bytes has ended; damaged pages: {damaged_pages}, \
             values repaired: {repaired_values}, values lost: {lost_values}"
        );
    }
}
