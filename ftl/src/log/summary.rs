//! Summaries: a second copy of every record's key and metadata, written every hundred pages or so.
//!
//! A mount and GC read summaries instead of data, and when a page is damaged its summary says which keys it
//! held. `docs/format.md` describes these bytes.

use bytes::{Buf, BufMut};
use serde::{Deserialize, Deserializer, Serialize};

use super::address::{ALIGN, Loc, SegmentId};
use super::layout::Layout;
use super::page::StreamId;
use super::record::{Meta, footprint};
use crate::{ClientId, Timestamp, Version};

/// Stands before the entries of each page, followed by the page's stamp.
const PAGE_MARK: u8 = 0xff;
/// The same, followed by one byte: the step from the previous stamp.
const SHORT_PAGE_MARK: u8 = 0xfe;
/// In an entry's flags: its [`Shape`] is that of the previous entry, and is left out.
const SAME_SHAPE: u8 = 1 << 3;
/// The most that an entry takes beside its key, with a page mark.
pub(super) const MAX_ENTRY_BYTES: usize = 9 + 1 + 6 + 3 + 3 + 10 + 5 + 24;

/// Work done over the life of an image.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub(crate) user_bytes: u64,
    pub(crate) pages_written: u64,
    pub(crate) erases: u64,
    pub(crate) moved_bytes: u64,
    pub(crate) collections: u64,
}

impl Totals {
    /// No image does this much. A count that claims more is cut down to it, which leaves room to go on counting.
    const MOST: u64 = 1 << 62;

    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let claimed = Self::deserialize(deserializer)?;
        Ok(Self {
            user_bytes: claimed.user_bytes.min(Self::MOST),
            pages_written: claimed.pages_written.min(Self::MOST),
            erases: claimed.erases.min(Self::MOST),
            moved_bytes: claimed.moved_bytes.min(Self::MOST),
            collections: claimed.collections.min(Self::MOST),
        })
    }
}

/// The log's state, which every summary and the superblock carry. The one with the highest stamp counts.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct State {
    pub(super) stamp: u64,
    pub(super) committed: [u64; 2],
    pub(super) watermark: Timestamp,
    /// No version is later, nor any time that the owner has promised.
    pub(super) horizon: Timestamp,
    #[serde(deserialize_with = "Totals::read")]
    pub(super) totals: Totals,
    /// A bit for each segment that holds committed data.
    pub(super) in_use: Vec<u8>,
}

impl State {
    /// The most that a state and the rest of a summary's head take.
    pub(super) fn max_bytes(layout: &Layout) -> usize {
        21 + 5 + 10 * 10 + 3 + layout.segments.div_ceil(8) as usize
    }
}

/// What a summary says of one record.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub(crate) loc: Loc,
    pub(crate) meta: Meta,
    pub(crate) key: &'a [u8],
    pub(crate) value_len: usize,
    pub(crate) stream: StreamId,
    /// The stamp of the page that it starts on.
    pub(crate) stamp: u64,
}

impl Entry<'_> {
    pub(crate) fn len(&self) -> usize {
        self.meta.record_len(self.key.len(), self.value_len)
    }

    pub(crate) fn footprint(&self) -> u64 {
        footprint(self.len(), self.key.len(), self.meta.links.is_some())
    }
}

fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

fn get_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// Folds the sign into the low bit, so that a small step either way is a short varint.
fn zigzag(step: i64) -> u64 {
    (step << 1 ^ step >> 63) as u64
}

fn unzigzag(folded: u64) -> u64 {
    folded >> 1 ^ (folded & 1).wrapping_neg()
}

/// The fields of an entry that mostly repeat.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Shape {
    /// From the previous record, in units of [`ALIGN`].
    advance: u64,
    key_len: u64,
    value_len: u64,
    client: u64,
}

/// Entries being gathered, in the order of their records.
#[derive(Debug, Clone, Default)]
pub(super) struct Entries {
    pub(super) bytes: Vec<u8>,
    offset: u64,
    time: u64,
    /// Where the stamp of the current page goes.
    stamp_at: Option<usize>,
    /// Whether the image's format lets what repeats be left out.
    are_short: bool,
    shape: Option<Shape>,
    stamp: u64,
}

impl Entries {
    pub(super) fn new(layout: &Layout) -> Self {
        Self { are_short: layout.has_short_entries, ..Self::default() }
    }

    pub(super) fn push(&mut self, offset: u64, meta: &Meta, key: &[u8], value_len: usize) {
        let out = &mut self.bytes;
        if self.stamp_at.is_none() {
            out.put_u8(PAGE_MARK);
            self.stamp_at = Some(out.len());
            out.put_u64_le(0);
        }
        let step = meta.version.time.0.wrapping_sub(self.time) as i64;
        let shape = Shape {
            advance: (offset - self.offset) / ALIGN as u64,
            key_len: key.len() as u64,
            value_len: value_len as u64,
            client: meta.version.client.0.into(),
        };
        if self.are_short && self.shape == Some(shape) {
            out.put_u8(meta.flags() | SAME_SHAPE);
            put_varint(out, zigzag(step));
        } else {
            out.put_u8(meta.flags());
            put_varint(out, shape.advance);
            put_varint(out, shape.key_len);
            put_varint(out, shape.value_len);
            put_varint(out, zigzag(step));
            put_varint(out, shape.client);
            self.shape = Some(shape);
        }
        meta.put_extras(out);
        out.put_slice(key);
        self.offset = offset;
        self.time = meta.version.time.0;
    }

    /// Gives the entries pushed since the last call their page's stamp.
    pub(super) fn end_page(&mut self, stamp: u64) {
        let Some(at) = self.stamp_at.take() else { return };
        match u8::try_from(stamp.wrapping_sub(self.stamp)) {
            Ok(step) if self.are_short => {
                self.bytes[at - 1] = SHORT_PAGE_MARK;
                self.bytes[at] = step;
                self.bytes.drain(at + 1..at + 8);
            }
            _ => self.bytes[at..at + 8].copy_from_slice(&stamp.to_le_bytes()),
        }
        self.stamp = stamp;
    }
}

/// The entries of one stretch of a segment.
pub(crate) struct Listing {
    pub(super) layout: Layout,
    pub(super) segment: SegmentId,
    pub(super) stream: StreamId,
    pub(super) bytes: Vec<u8>,
}

impl Listing {
    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut rest = &self.bytes[..];
        let mut offset = 0u64;
        let mut time = 0u64;
        let mut stamp = 0u64;
        let mut shape = Shape::default();
        let size = self.layout.segment_bytes();
        std::iter::from_fn(move || {
            let mut flags = *rest.split_off_first()?;
            if flags == PAGE_MARK {
                stamp = rest.try_get_u64_le().ok()?;
                flags = *rest.split_off_first()?;
            } else if flags == SHORT_PAGE_MARK {
                stamp = stamp.wrapping_add(rest.try_get_u8().ok()?.into());
                flags = *rest.split_off_first()?;
            }
            let has_shape = flags & SAME_SHAPE == 0;
            if has_shape {
                shape.advance = get_varint(&mut rest)?;
                shape.key_len = get_varint(&mut rest)?;
                shape.value_len = get_varint(&mut rest)?;
            }
            time = time.wrapping_add(unzigzag(get_varint(&mut rest)?));
            if has_shape {
                shape.client = get_varint(&mut rest)?;
            }
            offset = offset.checked_add(shape.advance.checked_mul(ALIGN as u64)?)?;
            if offset >= size {
                return None;
            }
            let key_len = usize::from(u16::try_from(shape.key_len).ok()?);
            let value_len = usize::from(u16::try_from(shape.value_len).ok()?);
            let version = Version::new(Timestamp(time), ClientId(shape.client as u32));
            let meta = Meta::with_extras(flags, version, &mut rest)?;
            let key = rest.split_off(..key_len)?;
            let entry = Entry {
                loc: self.layout.loc(self.segment, offset),
                meta,
                key,
                value_len,
                stream: self.stream,
                stamp,
            };
            (entry.len() < 1 << 15 && self.layout.end_of(offset, entry.len()) <= size).then_some(entry)
        })
    }
}

/// The value of a summary record.
pub(super) struct Summary {
    /// The page on which the segment's previous summary starts.
    pub(super) previous: u32,
    pub(super) state: State,
    pub(super) entries: Vec<u8>,
}

impl Summary {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes =
            postcard::to_stdvec(&(self.previous, &self.state)).expect("a vector takes any length");
        bytes.extend_from_slice(&self.entries);
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let ((previous, state), entries) = postcard::take_from_bytes(bytes).ok()?;
        Some(Self { previous, state, entries: entries.to_vec() })
    }
}
