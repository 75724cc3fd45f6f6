//! Making, formatting and mounting a scratch device.

use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use semel_ftl::{Format, Ftl, FtlKind, GcPolicy, Options};
use semel_nvme_emu::image::{Blank, DeviceKind};
use semel_nvme_emu::text::format_size;
use semel_nvme_emu::{Device, Emulator, Profile};
use semel_runtime::{Handle, Runtime};
use serde::Serialize;

use super::host_cost::{HostCost, HostCpu};
use super::row::FtlRow;
use super::settings::{Clock, RigSettings, SkimpySettings};
use super::stripes;
use super::subject::Subject;
use super::testbed::{Conditions, Testbed};
use super::under_test::UnderTest;
use crate::error::{Error, Result, check_setting};
use crate::firmware::StaticFtl;
use crate::memory::check_memory;
use crate::mounted::Mounted;

/// No device grows beyond this by default just to reach every die.
const MAX_WIDENED_BYTES: u64 = 8 << 30;

/// Checked settings with every default filled in. A report shows them as they are here.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Setup {
    pub(crate) clock: Clock,
    device: DeviceKind,
    pub(crate) size_bytes: u64,
    cache_bytes: u64,
    pack_delay_us: f64,
    pub(crate) depth: u32,
    /// `None` on a file.
    pub(crate) profile: Option<Profile>,
    skimpy: SkimpySettings,
    spare_percent: u8,
    retain_seconds: f64,
    gc: GcPolicy,
    /// Empty on the real clock.
    host_costs: Vec<HostCost>,
    /// The share of the device that the workload may take.
    #[serde(skip)]
    fill: f64,
    #[serde(skip)]
    dir: Option<PathBuf>,
}

struct ScratchDevice {
    device: Rc<dyn Device>,
    /// The same device, if it is emulated.
    emulator: Option<Rc<Emulator>>,
}

fn widen(settings: &RigSettings, least_bytes: u64, wide_bytes: u64) -> u64 {
    let is_worth_it =
        settings.device == DeviceKind::Emu && wide_bytes <= MAX_WIDENED_BYTES + MAX_WIDENED_BYTES / 8;
    if is_worth_it { least_bytes.max(wide_bytes) } else { least_bytes }
}

impl Setup {
    /// The default size for a device that is to be `fill` full: `least_bytes`, or more if that reaches every die.
    pub(crate) fn size_for_fill(settings: &RigSettings, fill: f64, least_bytes: u64) -> u64 {
        widen(settings, least_bytes, stripes::size_for_fill(&settings.profile, fill))
    }

    /// For a workload that takes `live_bytes`. By default the device has `least_bytes`, or more if that reaches
    /// every die.
    pub(crate) fn for_live_bytes(settings: &RigSettings, live_bytes: u64, least_bytes: u64) -> Result<Self> {
        check_setting(settings.spare_percent <= 50, "spare", "from 0 to 50")?;
        check_setting(settings.host_costs.iter().all(HostCost::is_sane), "host_costs", "from 0 to 1 s")?;
        let wide_bytes = stripes::size_for_live_bytes(&settings.profile, live_bytes);
        let size_bytes = settings.size_bytes.unwrap_or(widen(settings, least_bytes, wide_bytes));
        check_setting((1..=65_536).contains(&settings.depth), "depth", "from 1 to 65536")?;
        let clock = match (settings.device, settings.clock) {
            (DeviceKind::Emu, clock) => clock.unwrap_or(Clock::Virtual),
            (DeviceKind::File, None | Some(Clock::Real)) => Clock::Real,
            _ => return Err(Error::UnsupportedDevice),
        };
        Ok(Self {
            clock,
            device: settings.device,
            size_bytes,
            cache_bytes: settings.cache_bytes,
            pack_delay_us: settings.pack_delay.as_secs_f64() * 1e6,
            depth: settings.depth,
            profile: (settings.device == DeviceKind::Emu).then(|| settings.profile.clone()),
            skimpy: settings.skimpy,
            spare_percent: settings.spare_percent,
            retain_seconds: settings.retain.as_secs_f64(),
            gc: settings.gc,
            host_costs: if clock == Clock::Virtual { settings.host_costs.clone() } else { Vec::new() },
            fill: live_bytes as f64 / size_bytes as f64,
            dir: settings.dir.clone(),
        })
    }

    pub(crate) fn check_memory(&self) -> Result<()> {
        if self.is_in_memory() {
            check_memory(self.size_bytes.saturating_add(self.size_bytes / 8))?;
        }
        Ok(())
    }

    fn is_in_memory(&self) -> bool {
        self.device == DeviceKind::Emu && self.dir.is_none()
    }

    /// What a reader must know of figures taken this way.
    pub(crate) fn note(&self) -> String {
        let note = match (self.clock, &self.profile) {
            (Clock::Virtual, _) if !self.host_costs.is_empty() => {
                "Simulated: times are those of the emulated drive on the virtual clock, and of one host CPU that takes \
                 a fixed time for each request and for what GC moves (host_costs in the settings; --host-cost off)."
            }
            (Clock::Virtual, _) => {
                "Simulated: times are those of the emulated drive on the virtual clock, where the host's CPU takes no time."
            }
            (Clock::Real, Some(_)) => {
                "Measured on the real clock against an emulated drive. CPU time includes the emulator's spinning."
            }
            (Clock::Real, None) => "Measured on a file on this machine's disk.",
        };
        note.into()
    }

    /// What a reader must know of a row whose writes did not reach every die.
    pub(crate) fn note_on_dies(&self, row: &FtlRow) -> Option<String> {
        let profile = self.profile.as_ref().filter(|profile| (1..profile.dies()).contains(&row.dies_used))?;
        let note = format!("Writes reach only {} of the {} dies at once", row.dies_used, profile.dies());
        let wide_bytes = stripes::size_for_fill(profile, self.fill);
        if wide_bytes <= self.size_bytes {
            return Some(format!("{note}, since the drive limits its open chunks or has bad ones."));
        }
        Some(format!(
            "{note}: at this fill {} is too small for wider stripes, and it takes a --size of {} to use them all.",
            format_size(self.size_bytes),
            format_size(wide_bytes)
        ))
    }

    fn format(&self, kind: FtlKind, keys: u64, seed: u64) -> Format {
        let mut format = Format::new(kind).seeded(seed);
        format.skimpy = self.skimpy.options(keys);
        format.spare_percent = self.spare_percent;
        format.least_segments = stripes::least_segments(self.fill);
        format
    }

    fn profile_for(&self, kind: FtlKind) -> Profile {
        kind.fit(self.profile.as_ref().unwrap_or(&Profile::paper()))
    }

    /// The live bytes that an FTL would take on this device, found on an empty one of the same shape.
    pub(crate) fn capacity(&self, kind: FtlKind) -> Result<u64> {
        let runtime = Runtime::simulated();
        let handle = runtime.handle();
        let mut profile = self.profile_for(kind);
        profile.faults.flush_failure = 0.0;
        let ssd = Rc::new(Emulator::scratch(&handle, &profile, self.size_bytes)?);
        runtime.block_on(async {
            semel_ftl::format(&handle, ssd.clone(), &self.format(kind, 0, 0)).await?;
            let mounted = Mounted::mount(&handle, ssd, kind, &Options::inspect()).await?;
            Ok(mounted.stats().capacity_bytes)
        })
    }

    fn make_device(&self, handle: &Handle, profile: &Profile) -> Result<ScratchDevice> {
        if self.is_in_memory() {
            let emulator = Rc::new(Emulator::scratch(handle, profile, self.size_bytes)?);
            return Ok(ScratchDevice { device: emulator.clone(), emulator: Some(emulator) });
        }
        let dir = self.dir.clone().unwrap_or(".".into());
        // The file loses its name at once, so it goes however the process ends.
        let file = tempfile::NamedTempFile::with_prefix_in("semel-bench-", &dir)
            .map_err(|cause| Error::ScratchFile { dir, cause })?;
        let blank = Blank::plan(file.path(), self.device, Some(self.size_bytes), profile, false)?;
        let image = blank.create(handle)?;
        if let Some(emulator) = &image.emulator {
            emulator.skip_host_syncs();
        }
        Ok(ScratchDevice { device: image.device, emulator: image.emulator })
    }

    fn conditions(&self, subject: Subject) -> Conditions {
        Conditions {
            subject,
            clock: self.clock,
            size_bytes: self.size_bytes,
            retain_ns: (self.retain_seconds * 1e9) as u64,
            cpu: None,
            emulator: None,
        }
    }

    /// Puts the FTL of a conventional drive on a scratch device, as `subject`. It costs the host no time.
    pub(crate) fn mount_firmware(&self, handle: &Handle, subject: Subject) -> Result<Testbed> {
        let mut profile = self.profile.clone().ok_or(Error::UnsupportedDevice)?;
        profile.oob_size = 0;
        let emulator = self.make_device(handle, &profile)?.emulator.ok_or(Error::UnsupportedDevice)?;
        let ftl = UnderTest::Firmware(StaticFtl::new(handle, emulator.clone(), profile.firmware.hot_cache));
        Ok(Testbed::new(handle, ftl, Conditions { emulator: Some(emulator), ..self.conditions(subject) }))
    }

    /// Formats and mounts a scratch device for about `keys` keys.
    pub(crate) async fn mount(
        &self,
        handle: &Handle,
        subject: Subject,
        keys: u64,
        seed: u64,
    ) -> Result<Testbed> {
        let mut conditions = self.conditions(subject);
        let Subject::Ftl(kind) = subject else {
            return Ok(Testbed::new(handle, UnderTest::Own(Mounted::Keys(Ftl::in_memory())), conditions));
        };
        let ScratchDevice { device, emulator } = self.make_device(handle, &self.profile_for(kind))?;
        semel_ftl::format(handle, device.clone(), &self.format(kind, keys, seed)).await?;
        let mut options = Options::default().with_cache(self.cache_bytes);
        options.pack_delay = Duration::from_secs_f64(self.pack_delay_us / 1e6);
        options.gc = self.gc;
        let mounted = Mounted::mount(handle, device, kind, &options).await?;
        conditions.cpu = HostCost::of(&self.host_costs, kind).map(HostCpu::new);
        conditions.emulator = emulator;
        Ok(Testbed::new(handle, UnderTest::Own(mounted), conditions))
    }
}
