//! The life of one drive: mount, verify, work, cut the power, and again.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, select, try_join_all};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use semel_ftl::{
    Batch, BlockFtl, ClientId, Error, Ftl, FtlKind, Options, PlantedBug, Timestamp, Version, Write,
};
use semel_nvme_emu::runtime::{Handle, Runtime};
use semel_nvme_emu::{DeviceError, Emulator};

use super::Tally;
use super::drive::Setup;
use super::model::{Model, Stored};
use crate::mounted::Mounted;

const CUTS: u64 = 100;
/// Simulated time after which work that has not reached its cut counts as stuck.
const PATIENCE: Duration = Duration::from_secs(20);
const MEAN_RECORD_BYTES: f64 = 1100.0;
/// Keys whose values are read back after a cut, beside those just written. Every tenth cut reads them all.
const SAMPLE: usize = 40;

/// Why work stopped.
enum Stop {
    Violation(String),
    /// The FTL takes no more writes, or the power is off.
    Refused(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

macro_rules! require {
    ($condition:expr, $($message:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err(Stop::Violation(format!($($message)*)));
        }
    };
}

struct Life {
    handle: Handle,
    ssd: Rc<Emulator>,
    setup: Setup,
    rng: RefCell<Pcg64Mcg>,
    model: RefCell<Model>,
    tally: RefCell<Tally>,
    clock: Cell<u64>,
}

fn name(key: usize) -> Bytes {
    format!("{key:0width$}", width = 1 + key % 24).into()
}

/// Lives one life, and returns what broke, if anything.
pub(super) fn run(kind: FtlKind, seed: u64, planted: Option<PlantedBug>) -> (Tally, Option<String>) {
    let (runtime, mut rng) = (Runtime::simulated(), Pcg64Mcg::seed_from_u64(seed));
    let (handle, setup) = (runtime.handle(), Setup::new(kind, &mut rng));
    let ssd = Rc::new(
        Emulator::scratch(&handle, &setup.profile, setup.size)
            .expect("the drive is small and its profile sound"),
    );
    tracing::debug!("{setup:?}");
    let tally = Tally { seeds: 1, ..Tally::default() }.into();
    let life = Life {
        handle,
        ssd,
        setup,
        rng: rng.into(),
        model: Model::new(0).into(),
        tally,
        clock: Cell::new(1000),
    };
    let violation = match runtime.block_on(life.live(planted)) {
        Err(Stop::Violation(message)) => Some(format!("after {} cuts, {message}", life.tally.borrow().cuts)),
        Err(Stop::Refused(error)) => {
            Some(format!("after {} cuts, an error that nothing explains: {error}", life.tally.borrow().cuts))
        }
        Ok(()) => None,
    };
    (life.tally.take(), violation)
}

impl Life {
    fn pick<T: rand::distr::uniform::SampleUniform + PartialOrd>(&self, range: std::ops::Range<T>) -> T {
        self.rng.borrow_mut().random_range(range)
    }

    fn chance(&self, probability: f64) -> bool {
        self.rng.borrow_mut().random_bool(probability)
    }

    fn pick_key(&self) -> usize {
        let keys = self.model.borrow().keys();
        self.pick(0..if self.chance(0.3) { 3 } else { keys })
    }

    /// Whether the faults of this drive account for an error.
    fn explains(&self, error: &Error) -> bool {
        let (faults, text) = (&self.setup.profile.faults, error.to_string());
        text.contains(&DeviceError::PowerLost.to_string())
            || (faults.flush_failure > 0.0 && text.contains("flush failed"))
            || (faults.erase_failure > 0.0 && text.contains("worn out"))
            || (faults.bit_flip > 0.0 && (text.contains("damage") || *error == Error::Corrupt))
    }

    /// Runs `work` until the power is cut, some operations from now. `None` if that came first.
    async fn until_cut<T>(
        &self,
        operations: u64,
        work: impl Future<Output = Result<T, Stop>>,
    ) -> Result<Option<T>, Stop> {
        self.ssd.cut_power_after(operations);
        match self.handle.timeout(PATIENCE, select(pin!(self.ssd.power_lost()), pin!(work))).await {
            None => Err(Stop::Violation("the FTL is stuck".into())),
            Some(Either::Left(_)) => Ok(None),
            Some(Either::Right((Err(Stop::Refused(error)), _))) if self.explains(&error) => Ok(None),
            Some(Either::Right((outcome, _))) => outcome.map(Some),
        }
    }

    async fn live(&self, planted: Option<PlantedBug>) -> Result<(), Stop> {
        match semel_ftl::format(&self.handle, self.ssd.clone(), &self.setup.format).await {
            Err(error) if self.explains(&error) => return Ok(()),
            other => other?,
        }
        for round in 0..CUTS {
            // Each mount is a process of its own, which the cut kills.
            let (process, mut options) =
                (self.handle.new_process(), Options::default().with_cache(self.pick(0..2) * 50_000));
            (options.planted, options.pack_delay) =
                (planted, Duration::from_micros(self.pick(0..2) * self.pick(0..300)));
            let operations = if self.chance(0.15) { self.pick(1..600) } else { u64::MAX };
            let mounted = self
                .until_cut(operations, async {
                    Ok(Mounted::mount(&process, self.ssd.clone(), self.setup.format.kind, &options).await?)
                })
                .await?;
            match &mounted {
                Some(mounted) if !self.use_once(mounted, round).await? => return Ok(()),
                Some(_) => {}
                None => self.tally.borrow_mut().cuts_in_recovery += 1,
            }
            process.kill();
            drop(mounted);
            // Now and then only the process dies, and the drive keeps what it had.
            if !self.chance(0.05) || self.setup.profile.faults.flush_failure > 0.0 {
                self.ssd.cut_power();
                self.tally.borrow_mut().cuts += 1;
            }
            self.ssd.power_on();
            // Let the dies finish what the dead process asked of them.
            self.handle.sleep(Duration::from_secs(1)).await;
        }
        Ok(())
    }

    /// Verifies and works. False if the drive's life is over.
    async fn use_once(&self, mounted: &Mounted, round: u64) -> Result<bool, Stop> {
        let before = mounted.stats();
        if self.model.borrow().keys() == 0 {
            let keys = match mounted {
                Mounted::Keys(_) => before.capacity_bytes as f64 * self.setup.fill / MEAN_RECORD_BYTES,
                Mounted::Blocks(disk) => disk.blocks() as f64 * self.setup.fill.min(1.0),
            };
            self.model.replace(Model::new((keys as usize).max(8)));
        }
        if self.until_cut(u64::MAX, self.verify(mounted, round)).await?.is_none() {
            return Ok(false);
        }
        if before.read_only.is_some() {
            let faults = &self.setup.profile.faults;
            require!(
                faults.erase_failure + faults.bit_flip + faults.flush_failure > 0.0,
                "a sound drive mounted read-only"
            );
            self.tally.borrow_mut().worn_out += u64::from(before.bad_chunks > 0);
            return Ok(faults.flush_failure > 0.0 && before.bad_chunks == 0);
        }
        let operations = self.pick(1..if self.chance(0.3) { 1500 } else { 150 });
        self.until_cut(operations, try_join_all((0..self.setup.clients).map(|_| self.client(mounted))))
            .await?;
        let (after, mut tally) = (mounted.stats(), self.tally.borrow_mut());
        tally.collections += after.collections - before.collections;
        tally.bad_chunks += u64::from(after.bad_chunks - before.bad_chunks);
        Ok(true)
    }

    async fn client(&self, mounted: &Mounted) -> Result<(), Stop> {
        for _ in 0..3000 {
            match (self.pick(0..100), mounted) {
                (0, _) if self.chance(0.3) => self.handle.sleep(Duration::from_millis(30)).await,
                (0..70, Mounted::Keys(ftl)) => self.write_keys(ftl).await?,
                (0..70, Mounted::Blocks(disk)) => self.write_block(disk).await?,
                _ => self.read(mounted, self.pick_key(), self.chance(0.4)).await?,
            }
        }
        Ok(())
    }

    fn tick(&self) -> u64 {
        self.clock.set(self.clock.get() + 1);
        self.clock.get()
    }

    async fn write_keys(&self, ftl: &Ftl) -> Result<(), Stop> {
        let count = if self.chance(0.02) { self.pick(5..30) } else { self.pick(1..4) };
        let write = |_| {
            let len = self
                .chance(0.8)
                .then(|| if self.chance(0.1) { self.pick(1000..12_000) } else { self.pick(0..1000) });
            let expires =
                (len.is_some() && self.chance(0.05)).then(|| Timestamp(self.clock.get() + self.pick(0..300)));
            (self.pick_key(), Stored { batch: 0, len, expires })
        };
        let mut writes: Vec<_> = (0..count).map(write).collect();
        let build = |writes: &[(usize, Stored)]| -> Batch {
            let write = |(key, stored): &(usize, Stored)| {
                stored.value(*key).map_or(Write::delete(name(*key)), |value| {
                    Write::put(name(*key), value).expiring(stored.expires)
                })
            };
            writes.iter().map(write).collect()
        };
        match ftl.ready(&build(&writes)).await {
            Err(Error::Full) => {
                let is_crowded =
                    self.model.borrow().live_bytes() + 13_000 * count > ftl.stats().capacity_bytes / 10 * 7;
                require!(
                    is_crowded && writes.iter().any(|write| write.1.len.is_some()),
                    "a write that should fit was refused as full"
                );
                self.tally.borrow_mut().full_writes += 1;
                return Ok(());
            }
            other => other?,
        }
        // Some versions arrive out of order.
        let (now, number) = (self.tick(), self.model.borrow().applied + 1);
        let version = Version::new(
            Timestamp(now - if self.chance(0.1) { self.pick(0..20) } else { 0 }),
            ClientId(now as u32),
        );
        if version.time <= ftl.watermark() {
            return Ok(());
        }
        writes.iter_mut().for_each(|write| write.1.batch = number);
        let ticket = ftl.apply(&build(&writes), version)?;
        self.model.borrow_mut().apply(version, &writes);
        ftl.advance_watermark(Timestamp(now - self.setup.retained));
        self.tally.borrow_mut().writes += 1;
        if self.chance(0.7) {
            ftl.durable(ticket).await?;
            self.model.borrow_mut().acknowledge(number);
        }
        Ok(())
    }

    async fn write_block(&self, disk: &BlockFtl) -> Result<(), Stop> {
        let key = self.pick_key();
        // The bytes are fixed before the write waits for room, so they cannot name its place in the order.
        let stored =
            Stored { batch: self.tick(), len: self.chance(0.85).then_some(disk.block_size()), expires: None };
        match stored.value(key) {
            Some(data) => disk.write(key as u64, data).await?,
            None => disk.trim(key as u64..key as u64 + 1).await?,
        }
        let number = self.model.borrow().applied + 1;
        self.model.borrow_mut().apply(
            Version::new(Timestamp(number), ClientId(stored.batch as u32)),
            &[(key, Stored { batch: number, ..stored })],
        );
        self.tally.borrow_mut().writes += 1;
        if self.chance(0.3) {
            disk.flush().await?;
            self.model.borrow_mut().acknowledge(number);
        }
        Ok(())
    }

    /// What a read of `key` at `at` gives if the first `batches` count.
    fn expected(&self, mounted: &Mounted, key: usize, at: Timestamp, batches: u64) -> (u64, Option<Bytes>) {
        let found = self.model.borrow().in_force(key, at, batches);
        let value =
            found.filter(|(_, stored)| stored.is_present_at(at)).and_then(
                |(version, stored)| match mounted {
                    Mounted::Keys(_) => stored.value(key),
                    Mounted::Blocks(_) => Stored { batch: version.client.0.into(), ..stored }.value(key),
                },
            );
        (found.map_or(0, |(_, stored)| stored.batch), value)
    }

    async fn fetch(&self, mounted: &Mounted, key: usize, at: Timestamp) -> Result<Option<Bytes>, Error> {
        match mounted {
            Mounted::Keys(ftl) => ftl.get(&name(key), at).await,
            Mounted::Blocks(disk) => {
                Ok(Some(disk.read(key as u64).await?).filter(|data| data.iter().any(|&byte| byte != 0)))
            }
        }
    }

    /// Reads a key, now or in the past. The answer must have been right at some moment during the read.
    async fn read(&self, mounted: &Mounted, key: usize, in_the_past: bool) -> Result<(), Stop> {
        let (first, now) = (self.model.borrow().applied, self.clock.get());
        let at = match mounted {
            Mounted::Keys(ftl) if in_the_past => {
                Timestamp(self.pick(ftl.watermark().0.clamp(1, now) - 1..now + 1))
            }
            Mounted::Keys(_) => Timestamp(now),
            Mounted::Blocks(_) => Timestamp::LATEST,
        };
        self.tally.borrow_mut().reads += 1;
        let found = match self.fetch(mounted, key, at).await {
            Err(Error::TooOld { watermark }) if at < watermark => return Ok(()),
            Err(Error::Corrupt) if self.explains(&Error::Corrupt) => {
                self.tally.borrow_mut().corrupt_reads += 1;
                return Ok(());
            }
            other => other?,
        };
        let last = self.model.borrow().applied;
        let seen = (first..=last)
            .map(|batches| self.expected(mounted, key, at, batches))
            .find(|(_, value)| *value == found);
        require!(
            seen.is_some(),
            "key {key} at {at} reads as {:?} bytes, which it never held then",
            found.map(|value| value.len())
        );
        // A value that has been shown must never be undone.
        if let (Mounted::Keys(_), Some((batch, Some(value)))) = (mounted, seen)
            && value.len() >= 8
        {
            self.model.borrow_mut().acknowledge(batch);
        }
        Ok(())
    }

    /// Checks that the store holds a prefix of the batches that includes all the acknowledged ones.
    async fn verify(&self, mounted: &Mounted, round: u64) -> Result<(), Stop> {
        let (uncertain, keys) = (self.model.borrow().uncertain_keys(), self.model.borrow().keys());
        let mut candidates: Vec<u64> = (self.model.borrow().durable..=self.model.borrow().applied).collect();
        tracing::debug!("round {round}: batches {candidates:?} may be the last; {:?}", mounted.stats());
        let others: Vec<usize> = if round % 10 == 9 || keys <= SAMPLE {
            (0..keys).collect()
        } else {
            (0..SAMPLE).map(|_| self.pick_key()).collect()
        };
        let watermark = if let Mounted::Keys(ftl) = mounted { ftl.watermark() } else { Timestamp::LATEST };
        for &key in uncertain.iter().chain(&others) {
            match mounted {
                Mounted::Keys(ftl) => {
                    let listed: Vec<_> = ftl
                        .versions(&name(key), usize::MAX)
                        .await?
                        .into_iter()
                        .filter_map(|found| Some((found.version?, found.value.is_some())))
                        .collect();
                    require!(ftl.watermark() >= watermark, "the watermark went back");
                    let expected = |batches| self.model.borrow().history(key, ftl.watermark(), batches);
                    let last = candidates.last().copied().unwrap_or(0);
                    candidates.retain(|&batches| expected(batches) == listed);
                    require!(
                        !candidates.is_empty(),
                        "key {key} has versions {listed:?}, where at most {:?} were written and acknowledged ones must stay",
                        expected(last)
                    );
                }
                Mounted::Blocks(_) if uncertain.contains(&key) => {
                    let found = self.fetch(mounted, key, watermark).await?;
                    candidates.retain(|&batches| self.expected(mounted, key, watermark, batches).1 == found);
                    require!(
                        !candidates.is_empty(),
                        "block {key} fits no prefix of the writes that has all the flushed ones"
                    );
                }
                Mounted::Blocks(_) => {}
            }
        }
        self.model.borrow_mut().settle(candidates[0], watermark);
        for &key in uncertain.iter().chain(&others) {
            self.read(mounted, key, self.chance(0.2)).await?;
        }
        Ok(())
    }
}
