//! One FTL on a scratch device, with every request timed and every value checked.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use semel_ftl::{Batch, Format, Ftl, FtlKind, Options, Stats, Timestamp, Write};
use semel_nvme_emu::image::{Blank, DeviceKind};
use semel_nvme_emu::runtime::{Handle, Instant, Runtime};
use semel_nvme_emu::text::{format_size, parse_duration, parse_size};
use semel_nvme_emu::{Device, Emulator, Profile};
use serde::Serialize;

use super::measure::{Latencies, cpu_time};
use super::report::Column;
use crate::cli::Misuse;
use crate::format::SkimpyArgs;
use crate::mounted::{Mounted, Wear};

/// A device, and the same device as an emulator if it is one.
type Made = (Rc<dyn Device>, Option<Rc<Emulator>>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum ClockKind {
    Virtual,
    Real,
}

/// An FTL, or the DRAM baseline.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Subject(pub(super) Option<FtlKind>);

impl std::str::FromStr for Subject {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        if name.eq_ignore_ascii_case("dram") {
            Ok(Self(None))
        } else {
            name.parse().map(|kind| Self(Some(kind))).map_err(|error| error + ", or dram")
        }
    }
}

impl std::fmt::Display for Subject {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.map_or_else(|| "dram".into(), |kind| kind.to_string()).fmt(f)
    }
}

/// The flags that describe the device and how it is mounted.
#[derive(clap::Args)]
pub(super) struct RigArgs {
    /// Requests in flight
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = clap::value_parser!(u32).range(1..=65_536))]
    pub(super) depth: u32,
    /// The size of the scratch device [default: to suit the workload]
    #[arg(long, value_parser = parse_size)]
    pub(super) size: Option<u64>,
    /// Memory for cached values; the thesis has none
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "0")]
    cache: u64,
    /// How long a partly filled page waits for more writes [default: 0, or 1ms in compare's presets]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pack_delay: Option<Duration>,
    /// The emulated drive: paper, femu, mqsim or a TOML file
    #[arg(long, value_name = "NAME|FILE", default_value = "paper")]
    profile: String,
    /// Simulated time, or the wall clock [default: virtual, or real with --device file]
    #[arg(long)]
    clock: Option<ClockKind>,
    /// emu or file
    #[arg(long, default_value_t)]
    device: DeviceKind,
    /// Where to keep the scratch device [default: memory for emu, the current folder for file]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    skimpy: SkimpyArgs,
}

#[derive(Serialize, Clone)]
pub(super) struct Setup {
    pub(super) clock: ClockKind,
    device: DeviceKind,
    pub(super) size_bytes: u64,
    cache_bytes: u64,
    pack_delay_us: f64,
    pub(super) depth: u32,
    pub(super) profile: Option<Profile>,
    skimpy: SkimpyArgs,
    #[serde(skip)]
    dir: Option<PathBuf>,
}

/// Refuses a run that would not fit in memory.
pub(super) fn check_memory(bytes: u64) -> anyhow::Result<()> {
    let info = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let kib = info
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok());
    let available = kib.map_or(u64::MAX, |kib| kib * 1024);
    ensure!(
        bytes <= available,
        "this run needs {} of memory and {} is free; pass --dir to keep the device on disk, or make it smaller",
        format_size(bytes),
        format_size(available)
    );
    Ok(())
}

impl RigArgs {
    pub(super) fn setup(&self, size: u64, pack_delay: Duration) -> anyhow::Result<Setup> {
        let clock = self.clock.unwrap_or(if self.device == DeviceKind::Emu {
            ClockKind::Virtual
        } else {
            ClockKind::Real
        });
        match self.device {
            DeviceKind::Emu => {}
            DeviceKind::File if clock == ClockKind::Real => {}
            _ => {
                return Err(Misuse(
                    "a benchmark runs on --device emu, or on --device file with the real clock".into(),
                )
                .into());
            }
        }
        let size_bytes = self.size.unwrap_or(size);
        if self.device == DeviceKind::Emu && self.dir.is_none() {
            check_memory(size_bytes.saturating_add(size_bytes / 8))?;
        }
        Ok(Setup {
            clock,
            device: self.device,
            size_bytes,
            cache_bytes: self.cache,
            pack_delay_us: self.pack_delay.unwrap_or(pack_delay).as_secs_f64() * 1e6,
            depth: self.depth,
            profile: (self.device == DeviceKind::Emu).then(|| Profile::load(&self.profile)).transpose()?,
            skimpy: self.skimpy,
            dir: self.dir.clone(),
        })
    }
}

impl Setup {
    pub(super) fn note(&self) -> String {
        match (self.clock, &self.profile) {
            (ClockKind::Virtual, _) => "Simulated: times are those of the emulated drive on the virtual clock, where the host's CPU takes no time.".into(),
            (ClockKind::Real, Some(_)) => "Measured on the real clock against an emulated drive. CPU time includes the emulator's spinning.".into(),
            (ClockKind::Real, None) => "Measured on a file on this machine's disk.".into(),
        }
    }

    fn format(&self, kind: FtlKind, keys: u64, seed: u64) -> Format {
        let mut format = Format::new(kind).seeded(seed);
        format.skimpy = self.skimpy.options(keys);
        format
    }

    /// The live bytes that an FTL would take on this device, found on an empty one of the same shape.
    pub(super) fn capacity(&self, kind: FtlKind) -> anyhow::Result<u64> {
        let (runtime, mut profile) =
            (Runtime::simulated(), kind.fit(self.profile.as_ref().unwrap_or(&Profile::paper())));
        profile.faults.flush_failure = 0.0;
        let ssd = Rc::new(Emulator::scratch(&runtime.handle(), &profile, self.size_bytes)?);
        runtime.block_on(async {
            semel_ftl::format(&runtime.handle(), ssd.clone(), &self.format(kind, 0, 0)).await?;
            Ok(Mounted::mount(&runtime.handle(), ssd, kind, &Options::inspect())
                .await?
                .stats()
                .capacity_bytes)
        })
    }

    pub(super) fn runtime(&self) -> anyhow::Result<Runtime> {
        Ok(if self.clock == ClockKind::Real { Runtime::real()? } else { Runtime::simulated() })
    }

    fn make_device(&self, handle: &Handle, kind: FtlKind) -> anyhow::Result<Made> {
        let profile = kind.fit(self.profile.as_ref().unwrap_or(&Profile::paper()));
        if self.device == DeviceKind::Emu && self.dir.is_none() {
            let emulator = Rc::new(Emulator::scratch(handle, &profile, self.size_bytes)?);
            return Ok((emulator.clone(), Some(emulator)));
        }
        let dir = self.dir.clone().unwrap_or(".".into());
        // The file loses its name at once, so it goes however the process ends.
        let file = tempfile::NamedTempFile::with_prefix_in("semel-bench-", &dir)
            .with_context(|| format!("cannot make a scratch file in {}", dir.display()))?;
        let image =
            Blank::plan(file.path(), self.device, Some(self.size_bytes), &profile, false)?.create(handle)?;
        image.emulator.as_ref().inspect(|emulator| emulator.skip_host_syncs());
        Ok((image.device, image.emulator))
    }

    /// Formats and mounts a scratch device for about `keys` keys.
    pub(super) async fn mount(
        &self,
        handle: &Handle,
        subject: Subject,
        keys: u64,
        seed: u64,
    ) -> anyhow::Result<Rc<Rig>> {
        let mut options = Options::default().with_cache(self.cache_bytes);
        options.pack_delay = Duration::from_secs_f64(self.pack_delay_us / 1e6);
        let (mounted, emulator) = match subject.0 {
            None => (Mounted::Keys(Ftl::in_memory()), None),
            Some(kind) => {
                let (device, emulator) = self.make_device(handle, kind)?;
                semel_ftl::format(handle, device.clone(), &self.format(kind, keys, seed)).await?;
                (Mounted::mount(handle, device, kind, &options).await?, emulator)
            }
        };
        Ok(Rc::new(Rig {
            handle: handle.clone(),
            mounted,
            emulator,
            subject,
            clock: self.clock,
            last_version: Cell::new(0),
            meter: RefCell::default(),
        }))
    }
}

#[derive(Default)]
struct Meter {
    gets: Latencies,
    puts: Latencies,
    flash_reads: u64,
    most_flash_reads: u32,
}

pub(super) struct Rig {
    pub(super) handle: Handle,
    pub(super) mounted: Mounted,
    emulator: Option<Rc<Emulator>>,
    subject: Subject,
    clock: ClockKind,
    last_version: Cell<u64>,
    meter: RefCell<Meter>,
}

/// One FTL under one workload.
#[derive(Serialize)]
pub(super) struct Row {
    pub(super) ftl: String,
    pub(super) workload: String,
    pub(super) get_percent: serde_json::Number,
    pub(super) ops: u64,
    pub(super) ops_per_sec: f64,
    get_mean_us: f64,
    get_p50_us: f64,
    get_p90_us: f64,
    get_p99_us: f64,
    get_p999_us: f64,
    put_mean_us: f64,
    put_p50_us: f64,
    put_p99_us: f64,
    put_p999_us: f64,
    reads_per_get: f64,
    max_reads_per_get: u32,
    write_amplification: f64,
    erases: u64,
    pub(super) collections: u64,
    wear: Option<Wear>,
    index_bytes_per_key: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    cpu_us_per_op: Option<f64>,
}

pub(super) const COLUMNS: &[Column] = &[
    ("ftl", "ftl", 0),
    ("workload", "workload", 0),
    ("ops/s", "ops_per_sec", 0),
    ("get µs", "get_mean_us", 0),
    ("p99", "get_p99_us", 0),
    ("put µs", "put_mean_us", 0),
    ("p99", "put_p99_us", 0),
    ("reads/get", "reads_per_get", 2),
    ("write amp", "write_amplification", 2),
    ("erases", "erases", 0),
    ("index B/key", "index_bytes_per_key", 2),
    ("CPU µs/op", "cpu_us_per_op", 2),
    ("thesis ops/s", "thesis_ops_per_sec", 0),
];

/// The start of a measured run.
pub(super) struct Lap(Instant, Stats, Duration);

fn pattern(key: u64, serial: u32) -> [u8; 16] {
    let low = key.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ u64::from(serial);
    (u128::from(key) << 96 | u128::from(serial) << 64 | u128::from(low)).to_le_bytes()
}

/// `len` bytes that tell which write made them, as far as they are long enough to.
pub(super) fn value(key: u64, serial: u32, len: usize) -> Bytes {
    let mut bytes = pattern(key, serial).repeat(len.div_ceil(16));
    bytes.truncate(len);
    bytes.into()
}

/// Whether `bytes` are those of [`value`].
pub(super) fn is_value(bytes: &[u8], key: u64, serial: u32) -> bool {
    let (word, head) = (pattern(key, serial), bytes.len().min(16));
    bytes[..head] == word[..head] && bytes[head..] == bytes[..bytes.len() - head]
}

impl Rig {
    /// Turns the emulator's timing off for setting up, and on for measuring.
    pub(super) fn set_timed(&self, timed: bool) {
        self.emulator.as_ref().inspect(|emulator| emulator.set_timed(timed));
    }

    /// Applies a write if it is still `wanted` once there is room, without waiting for it to be durable. Old
    /// versions are not retained.
    pub(super) async fn apply_if(
        &self,
        key: Bytes,
        value: Option<Bytes>,
        wanted: impl Fn() -> bool,
    ) -> anyhow::Result<bool> {
        let Mounted::Keys(ftl) = &self.mounted else { anyhow::bail!("sftl stores blocks, not keys") };
        let batch = Batch::from(match value {
            Some(value) => Write::put(key, value),
            None => Write::delete(key),
        });
        ftl.ready(&batch).await?;
        if !wanted() {
            return Ok(false);
        }
        self.last_version.set(self.last_version.get() + 1);
        ftl.apply(&batch, Timestamp(self.last_version.get()).into())?;
        ftl.advance_watermark(Timestamp(self.last_version.get()));
        Ok(true)
    }

    /// Waits until every write so far is durable.
    pub(super) async fn sync(&self) -> anyhow::Result<()> {
        match &self.mounted {
            Mounted::Keys(ftl) => ftl.durable(ftl.ticket()).await?,
            Mounted::Blocks(disk) => disk.flush().await?,
        }
        Ok(())
    }

    /// Finishes setting up: durable, and with the housekeeping of an idle FTL done.
    pub(super) async fn settle(&self) -> anyhow::Result<()> {
        if let Mounted::Keys(ftl) = &self.mounted {
            ftl.settle().await?;
        }
        self.sync().await
    }

    /// A key's durable value, and the flash pages read for it.
    pub(super) async fn get(&self, key: &[u8]) -> anyhow::Result<(Option<Bytes>, u32)> {
        let Mounted::Keys(ftl) = &self.mounted else { anyhow::bail!("sftl stores blocks, not keys") };
        let found = ftl.lookup(key, Timestamp::LATEST).await?;
        ftl.durable(found.ticket).await?;
        Ok((found.value, found.flash_reads))
    }

    pub(super) fn count_get(&self, start: Instant, flash_reads: u32) {
        let mut meter = self.meter.borrow_mut();
        meter.gets.record(self.handle.now() - start);
        meter.flash_reads += u64::from(flash_reads);
        meter.most_flash_reads = meter.most_flash_reads.max(flash_reads);
    }

    pub(super) fn count_put(&self, start: Instant) {
        self.meter.borrow_mut().puts.record(self.handle.now() - start);
    }

    pub(super) fn start_lap(&self) -> Lap {
        self.meter.take();
        Lap(self.handle.now(), self.mounted.stats(), cpu_time())
    }

    /// The figures since `lap` began, with `keys` keys stored.
    pub(super) fn finish_lap(&self, Lap(start, before, cpu): Lap, workload: String, keys: u64) -> Row {
        let (seconds, cpu, after) =
            ((self.handle.now() - start).as_secs_f64(), cpu_time() - cpu, self.mounted.stats());
        let Meter { gets, puts, flash_reads, most_flash_reads } = self.meter.take();
        let ops = gets.count() + puts.count();
        let per = |amount: f64, count: u64| (amount / count.max(1) as f64 * 1e4).round() / 1e4;
        Row {
            ftl: self.subject.to_string(),
            workload,
            get_percent: serde_json::Number::from_f64(per(100.0 * gets.count() as f64, ops))
                .unwrap_or(0.into()),
            ops,
            ops_per_sec: if seconds > 0.0 { (ops as f64 / seconds).round() } else { 0.0 },
            get_mean_us: gets.mean_us(),
            get_p50_us: gets.percentile_us(50.0),
            get_p90_us: gets.percentile_us(90.0),
            get_p99_us: gets.percentile_us(99.0),
            get_p999_us: gets.percentile_us(99.9),
            put_mean_us: puts.mean_us(),
            put_p50_us: puts.percentile_us(50.0),
            put_p99_us: puts.percentile_us(99.0),
            put_p999_us: puts.percentile_us(99.9),
            reads_per_get: per(flash_reads as f64, gets.count()),
            max_reads_per_get: most_flash_reads,
            write_amplification: per(after.write_amplification_since(&before), 1),
            erases: after.erases - before.erases,
            collections: after.collections - before.collections,
            wear: Wear::of(&self.mounted.wear()),
            index_bytes_per_key: per(after.index_bytes as f64, keys),
            cpu_us_per_op: (self.clock == ClockKind::Real).then(|| per(cpu.as_secs_f64() * 1e6, ops)),
        }
    }

    /// Runs `depth` copies of a client to their end.
    pub(super) async fn run_clients<F: Future<Output = anyhow::Result<()>> + 'static>(
        &self,
        depth: u32,
        client: impl FnMut(u32) -> F,
    ) -> anyhow::Result<()> {
        let tasks = (0..depth).map(client).map(|client| self.handle.spawn(client));
        futures_util::future::try_join_all(tasks).await.map(drop)
    }

    /// A request that took no simulated time, such as a cache hit, is followed by a pause of 1 µs, so that a
    /// run has an end. On the real clock the others get a turn.
    pub(super) async fn charge_cache_hit(&self, start: Instant) {
        match self.clock {
            ClockKind::Virtual if self.handle.now() == start => {
                self.handle.sleep(Duration::from_micros(1)).await
            }
            ClockKind::Real if self.handle.now() - start < Duration::from_micros(5) => {
                semel_nvme_emu::runtime::yield_now().await
            }
            _ => {}
        }
    }

    /// A hash table takes no time on the virtual clock, so it is charged this much a request.
    pub(super) async fn charge_dram(&self) {
        if self.subject.0.is_none() && self.clock == ClockKind::Virtual {
            self.handle.sleep(Duration::from_micros(1)).await;
        }
    }
}
