//! The label at each end of an emulated or file image, which says how to open it.
//!
//! Layout: 8 bytes of magic, a CRC-32 of the rest, the version, the length of the text, then TOML.
//!
//! Invariant: a label has the lowest version that can hold it, so older builds open every image that they understand.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};
use serde::{Deserialize, Serialize};

use super::{Cause, DeviceKind};
use crate::emu::Places;
use crate::geometry::LABEL_BYTES;
use crate::host::FileDevice;
use crate::{Geometry, Profile, ProfileError};

const MAGIC: &[u8; 8] = b"SEMELIMG";
const FIRST_VERSION: u32 = 1;
/// Version 2 adds the fields of a detailed profile.
const DETAILED_VERSION: u32 = 2;
/// Version 3 adds the size that a grown image was formatted with.
const VERSION: u32 = 3;
const TEXT_START: usize = 20;
/// Labels and the superblocks of logs both begin with this.
const FAMILY: &[u8] = b"SEMEL";
/// How much of a device's start is searched for signs of an image.
const HEAD_BYTES: u64 = 16 << 20;
const SEARCH_STEP_BYTES: u64 = 1 << 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Label {
    pub(super) device: DeviceKind,
    /// The size that was asked for.
    pub(super) size: u64,
    /// Where the second label ends.
    pub(super) length: u64,
    /// The size before the image first grew, if the places of its chunks depend on that.
    formatted_size: Option<u64>,
    pub(super) profile: Option<Profile>,
}

impl Label {
    pub(super) fn new(device: DeviceKind, size: u64, length: u64) -> Self {
        Self { device, size, length, formatted_size: None, profile: None }
    }

    fn formatted_size(&self) -> u64 {
        self.formatted_size.unwrap_or(self.size)
    }

    /// The shape that an emulated drive was formatted with.
    pub(super) fn formatted_drive(&self) -> Result<Option<Geometry>, ProfileError> {
        self.profile.as_ref().map(|profile| profile.geometry(self.formatted_size())).transpose()
    }

    /// The shape of a file image.
    pub(super) fn file_geometry(&self) -> Geometry {
        FileDevice::grown_geometry(self.formatted_size(), self.length)
    }

    /// The label and the shape of the same image once it has grown to `size`.
    pub(super) fn resized(&self, size: u64) -> Result<(Self, Geometry), ProfileError> {
        let mut label = Self { size, formatted_size: Some(self.formatted_size()), ..self.clone() };
        if let Some(profile) = &self.profile {
            let geometry = profile.geometry(size)?;
            label.length =
                Places::new(&profile.geometry(self.formatted_size())?).image_bytes(geometry.chunks);
            return Ok((label, geometry));
        }
        label.length = size - size % LABEL_BYTES;
        let geometry = label.file_geometry();
        if geometry == FileDevice::geometry_for(label.length) {
            label.formatted_size = None;
        }
        Ok((label, geometry))
    }

    pub(super) fn write(&self, file: &File) -> std::io::Result<()> {
        self.write_at(file, 0)?;
        self.write_at(file, self.length - LABEL_BYTES)
    }

    pub(super) fn write_at(&self, file: &File, offset: u64) -> std::io::Result<()> {
        file.write_all_at(&self.encode()?, offset)
    }

    fn version(&self) -> u32 {
        if self.formatted_size.is_some() {
            return VERSION;
        }
        let is_detailed = self.profile.as_ref().is_some_and(Profile::is_detailed);
        if is_detailed { DETAILED_VERSION } else { FIRST_VERSION }
    }

    pub(super) fn encode(&self) -> std::io::Result<Vec<u8>> {
        let text = toml::to_string(self).map_err(std::io::Error::other)?;
        let version = self.version();
        let mut body = [&version.to_le_bytes(), &(text.len() as u32).to_le_bytes(), text.as_bytes()].concat();
        body.resize(LABEL_BYTES as usize - 12, 0);
        Ok([&MAGIC[..], &crc32fast::hash(&body).to_le_bytes(), &body].concat())
    }

    /// Where the first label, if it is whole, says that the second one is.
    pub(super) fn spare_offset(file: &File) -> Option<u64> {
        let offset = Self::read_at(file, 0).ok()?.length - LABEL_BYTES;
        offset.is_multiple_of(LABEL_BYTES).then_some(offset)
    }

    /// Reads whichever copy is whole, and says whether the other one is too.
    pub(super) fn read(file: &File, length: u64) -> Result<(Self, bool), Cause> {
        let label = match Self::read_at(file, 0) {
            Ok(label) => label,
            Err(newer @ Cause::Newer { .. }) => return Err(newer),
            Err(damage) => {
                let spare = Self::find_spare(file, length)?.ok_or(damage)?;
                return Ok((spare, false));
            }
        };
        if length < label.length {
            return Err(Cause::Truncated { length, expected: label.length });
        }
        let both = Self::read_at(file, label.length - LABEL_BYTES).is_ok();
        Ok((label, both))
    }

    /// The spare is at the device's end, unless the device has grown or the image was copied to a larger one.
    fn find_spare(file: &File, length: u64) -> Result<Option<Self>, Cause> {
        let last = (length / LABEL_BYTES).saturating_sub(1) * LABEL_BYTES;
        if let Some(label) = Self::read_at(file, last).ok().filter(|label| label.length <= length) {
            return Ok(Some(label));
        }
        // A search reads the whole device, which a foreign one is spared.
        if pages_starting_with(file, FAMILY, length.min(HEAD_BYTES)).is_empty() {
            return Ok(None);
        }
        let mut found = Vec::new();
        for offset in pages_starting_with(file, MAGIC, length) {
            if let Ok(label) = Self::read_at(file, offset)
                && label.length == offset + LABEL_BYTES
            {
                found.push(label);
            }
        }
        if found.len() > 1 {
            return Err(Cause::SeveralLabels { lengths: found.iter().map(|label| label.length).collect() });
        }
        Ok(found.pop())
    }

    fn read_at(file: &File, offset: u64) -> Result<Self, Cause> {
        let mut page = [0; LABEL_BYTES as usize];
        let read = file.read_at(&mut page, offset)?;
        if !page.starts_with(MAGIC) {
            return Err(Cause::Foreign);
        }
        if read < page.len() {
            return Err(Cause::Truncated { length: read as u64, expected: LABEL_BYTES });
        }
        let word = |at: usize| u32::from_le_bytes([page[at], page[at + 1], page[at + 2], page[at + 3]]);
        if word(8) != crc32fast::hash(&page[12..]) {
            return Err(Cause::DamagedLabel);
        }
        if word(12) > VERSION {
            return Err(Cause::Newer { found: word(12), known: VERSION });
        }
        let text = page[TEXT_START..].get(..word(16) as usize).ok_or(Cause::DamagedLabel)?;
        let text = std::str::from_utf8(text).map_err(|_| Cause::DamagedLabel)?;
        let label: Self = toml::from_str(text).map_err(|_| Cause::DamagedLabel)?;
        let has_room_for_both = label.length >= 2 * LABEL_BYTES;
        if has_room_for_both { Ok(label) } else { Err(Cause::DamagedLabel) }
    }
}

/// The offsets of the readable pages before `end` that start with `prefix`.
fn pages_starting_with(file: &File, prefix: &[u8], end: u64) -> Vec<u64> {
    let mut found = Vec::new();
    let mut buffer = vec![0; SEARCH_STEP_BYTES as usize];
    let mut start = 0;
    loop {
        // Holes are skipped where the file system knows them.
        match lseek(file, start as i64, Whence::SeekData) {
            Ok(data) => start = start.max(data as u64 / LABEL_BYTES * LABEL_BYTES),
            Err(Errno::ENXIO) => return found,
            Err(_) => {}
        }
        if start >= end {
            return found;
        }
        let bytes = &mut buffer[..SEARCH_STEP_BYTES.min(end - start) as usize];
        let all_read = file.read_exact_at(bytes, start).is_ok();
        for page in bytes.chunks_mut(LABEL_BYTES as usize) {
            let is_read = all_read || file.read_exact_at(page, start).is_ok();
            if is_read && page.starts_with(prefix) {
                found.push(start);
            }
            start += LABEL_BYTES;
        }
    }
}
