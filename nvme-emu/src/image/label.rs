//! The label at each end of an emulated or file image, which says how to open it.
//!
//! Layout: 8 bytes of magic, a CRC-32 of the rest, the version, the length of the text, then TOML.

use std::fs::File;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use super::{Cause, DeviceKind, LABEL_BYTES};
use crate::Profile;

const MAGIC: &[u8; 8] = b"SEMELIMG";
const VERSION: u32 = 1;
const TEXT_START: usize = 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Label {
    pub(super) device: DeviceKind,
    /// The size that was asked for.
    pub(super) size: u64,
    /// Where the second label ends.
    pub(super) length: u64,
    pub(super) profile: Option<Profile>,
}

impl Label {
    pub(super) fn write(&self, file: &File) -> std::io::Result<()> {
        let text = toml::to_string(self).map_err(std::io::Error::other)?;
        let mut body = [&VERSION.to_le_bytes(), &(text.len() as u32).to_le_bytes(), text.as_bytes()].concat();
        body.resize(LABEL_BYTES as usize - 12, 0);
        let page = [&MAGIC[..], &crc32fast::hash(&body).to_le_bytes(), &body].concat();
        file.write_all_at(&page, 0)?;
        file.write_all_at(&page, self.length - LABEL_BYTES)
    }

    /// Reads whichever copy is whole, and says whether the other one is too.
    pub(super) fn read(file: &File, length: u64) -> Result<(Self, bool), Cause> {
        let last = (length / LABEL_BYTES).saturating_sub(1) * LABEL_BYTES;
        let label = match Self::read_at(file, 0) {
            Ok(label) => label,
            Err(newer @ Cause::Newer { .. }) => return Err(newer),
            Err(first) => {
                return Self::read_at(file, last)
                    .ok()
                    .filter(|l| l.length <= length)
                    .map(|l| (l, false))
                    .ok_or(first);
            }
        };
        if length < label.length {
            return Err(Cause::Truncated { length, expected: label.length });
        }
        let both = Self::read_at(file, label.length.saturating_sub(LABEL_BYTES)).is_ok();
        Ok((label, both))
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
        let text =
            page[TEXT_START..].get(..word(16) as usize).and_then(|text| std::str::from_utf8(text).ok());
        text.and_then(|text| toml::from_str(text).ok()).ok_or(Cause::DamagedLabel)
    }
}
