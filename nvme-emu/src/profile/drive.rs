//! A profile's fields, their limits, and the geometry that they give.

use serde::{Deserialize, Serialize};

use super::details::{Bus, Firmware, PageTypes, Planes, ReadRetry, Scheduler, Suspension, WriteBuffer};
use super::error::{Flaw, ProfileError};
use super::fields::{MAX_US, check_range, is_default, size};
use crate::{Geometry, text};

/// An emulated drive. In a TOML file, a field that is left out keeps its value from [`Profile::paper`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Profile {
    /// A label for reports.
    pub name: String,
    /// Channels (groups). Each carries one transfer at a time.
    pub channels: u32,
    /// Dies (parallel units) on a channel. Each does one thing at a time.
    pub dies_per_channel: u32,
    /// Bytes in a page.
    #[serde(deserialize_with = "size")]
    pub page_size: u32,
    /// Bytes of out-of-band area beside each page.
    pub oob_size: u32,
    /// Pages in an erase block (chunk).
    pub pages_per_block: u32,
    /// Time to read a page.
    pub read_us: f64,
    /// Time to program a page.
    pub program_us: f64,
    /// Time to erase a block.
    pub erase_us: f64,
    /// Time that a flush takes.
    pub flush_us: f64,
    /// A channel's speed in 10^6 bytes a second. At 0 a transfer takes no time.
    pub channel_mb_per_sec: f64,
    /// Without write pointers the drive acts like a file: a reset leaves the old bytes in place.
    pub write_pointers: bool,
    /// How often things go wrong.
    pub faults: Faults,
    /// A zoned drive's limits.
    pub zoned: Zoned,
    /// The order in which a die works. `None` is the order of arrival.
    #[serde(skip_serializing_if = "is_default")]
    pub scheduler: Option<Scheduler>,
    /// Chips, commands and the link to the host.
    #[serde(skip_serializing_if = "is_default")]
    pub bus: Bus,
    /// The planes of a die.
    #[serde(skip_serializing_if = "is_default")]
    pub planes: Planes,
    /// Times that differ between the pages of a block.
    #[serde(skip_serializing_if = "is_default")]
    pub page_types: PageTypes,
    /// What a read may interrupt.
    #[serde(skip_serializing_if = "is_default")]
    pub suspension: Suspension,
    /// The controller's write buffer.
    #[serde(skip_serializing_if = "is_default")]
    pub write_buffer: WriteBuffer,
    /// How reads slow down with wear.
    #[serde(skip_serializing_if = "is_default")]
    pub read_retry: ReadRetry,
    /// The FTL that the drive would have as a conventional SSD.
    #[serde(skip_serializing_if = "is_default")]
    pub firmware: Firmware,
}

/// Seeded faults. A rate is a probability from 0 to 1, and all are 0 by default.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Faults {
    /// Decides which operations fail.
    pub seed: u32,
    /// The share of chunks that are bad from the start.
    pub factory_bad: f64,
    /// How often a page fails to program, which makes its chunk bad.
    pub program_failure: f64,
    /// How often an erase fails, which makes its chunk bad.
    pub erase_failure: f64,
    /// How often a flush fails.
    pub flush_failure: f64,
    /// How often a page is stored with one bit flipped.
    pub bit_flip: f64,
    /// The erases that a chunk survives, give or take a tenth. At 0 it never wears out.
    pub endurance: u32,
}

/// The limits of a zoned drive. At 0 a limit does not apply.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Zoned {
    /// The pages of a block that can be written.
    pub capacity_pages: u32,
    /// How many blocks may be partly written at once.
    pub max_active: u32,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            name: "custom".into(),
            channels: 8,
            dies_per_channel: 4,
            page_size: 4096,
            oob_size: 0,
            pages_per_block: 32,
            read_us: 50.0,
            program_us: 100.0,
            erase_us: 1000.0,
            flush_us: 0.0,
            channel_mb_per_sec: 0.0,
            write_pointers: true,
            faults: Faults::default(),
            zoned: Zoned::default(),
            scheduler: None,
            bus: Bus::default(),
            planes: Planes::default(),
            page_types: PageTypes::default(),
            suspension: Suspension::default(),
            write_buffer: WriteBuffer::default(),
            read_retry: ReadRetry::default(),
            firmware: Firmware::default(),
        }
    }
}

impl Profile {
    /// Parses and checks a profile.
    pub fn from_toml(text: &str) -> Result<Self, ProfileError> {
        let profile: Self = text::parse_toml(text).map_err(ProfileError)?;
        profile.check()?;
        Ok(profile)
    }

    /// Dies on the whole drive.
    pub fn dies(&self) -> u32 {
        self.channels.saturating_mul(self.dies_per_channel)
    }

    /// Whether any field from `scheduler` on is set. The drive then runs on event-driven queues, and its image
    /// needs a newer label.
    pub fn is_detailed(&self) -> bool {
        let is_plain = self.scheduler.is_none()
            && is_default(&self.bus)
            && is_default(&self.planes)
            && is_default(&self.page_types)
            && is_default(&self.suspension)
            && is_default(&self.write_buffer)
            && is_default(&self.read_retry)
            && is_default(&self.firmware);
        !is_plain
    }

    fn check(&self) -> Result<(), ProfileError> {
        let faults = &self.faults;
        check_range("channels", self.channels, 1.0, 256.0)?;
        check_range("dies_per_channel", self.dies_per_channel, 1.0, 256.0)?;
        check_range("page_size", self.page_size, 512.0, 32_768.0)?;
        check_range("oob_size", self.oob_size, 0.0, 4096.0)?;
        check_range("pages_per_block", self.pages_per_block, 2.0, 1_048_576.0)?;
        check_range("read_us", self.read_us, 0.001, MAX_US)?;
        check_range("program_us", self.program_us, 0.001, MAX_US)?;
        check_range("erase_us", self.erase_us, 0.001, MAX_US)?;
        check_range("flush_us", self.flush_us, 0.0, MAX_US)?;
        check_range("channel_mb_per_sec", self.channel_mb_per_sec, 0.0, 1e7)?;
        check_range("faults.factory_bad", faults.factory_bad, 0.0, 1.0)?;
        check_range("faults.program_failure", faults.program_failure, 0.0, 1.0)?;
        check_range("faults.erase_failure", faults.erase_failure, 0.0, 1.0)?;
        check_range("faults.flush_failure", faults.flush_failure, 0.0, 1.0)?;
        check_range("faults.bit_flip", faults.bit_flip, 0.0, 1.0)?;
        check_range("zoned.capacity_pages", self.zoned.capacity_pages, 0.0, f64::from(self.pages_per_block))?;
        check_range("the length of name", self.name.len() as f64, 0.0, 200.0)?;

        if !self.page_size.is_power_of_two() || !self.oob_size.is_multiple_of(8) {
            return Err(Flaw::Misaligned.into_error());
        }
        self.bus.check(self.dies_per_channel)?;
        self.planes.check()?;
        self.page_types.check()?;
        self.suspension.check(self.scheduler)?;
        self.write_buffer.check(self.page_size)?;
        self.read_retry.check()?;
        self.firmware.check(&self.write_buffer)
    }

    /// The shape of this drive at `size` bytes, not counting out-of-band areas.
    pub fn geometry(&self, size: u64) -> Result<Geometry, ProfileError> {
        self.check()?;
        let block = u64::from(self.page_size) * u64::from(self.pages_per_block);
        if !(1..=1 << 26).contains(&(size / block)) {
            return Err(Flaw::BlockCount { size, block }.into_error());
        }
        let chunks = (size / block) as u32;
        let faults = &self.faults;
        Ok(Geometry {
            page_size: (self.page_size + self.oob_size) as usize,
            chunk_pages: if self.zoned.capacity_pages == 0 {
                self.pages_per_block
            } else {
                self.zoned.capacity_pages
            },
            chunks,
            dies: (self.dies() * self.planes.per_die).min(chunks),
            max_active: Some(self.zoned.max_active).filter(|&limit| limit > 0),
            write_pointers: self.write_pointers,
            wears_out: faults.factory_bad + faults.program_failure + faults.erase_failure > 0.0
                || faults.endurance > 0,
            zoned: false,
            shares: 1,
        })
    }
}
