//! Private parsers, for the targets in `tests/fuzz`. This is unstable, and may change in any release.

use super::address::{ALIGN, SegmentId};
use super::layout::Layout;
use super::page::{self, StreamId};
use super::record::Draft;
use super::summary::{Entries, Listing, Summary};

/// What was read from some bytes.
pub struct Rewritten {
    /// All of it, as text to compare.
    pub contents: String,
    /// What the log would write for it.
    pub bytes: Vec<u8>,
}

/// The checksum of a page or a record at `place`.
pub fn checksum(image: u64, place: u64, bytes: &[u8]) -> u32 {
    page::checksum(image, place, bytes)
}

/// The length that the record at the start of `bytes` claims.
pub fn record_len(bytes: &[u8]) -> Option<usize> {
    Draft::claimed_len(bytes)
}

/// Reads a record, whatever its checksum, and writes it again.
pub fn rewrite_record(record: &[u8]) -> Option<Rewritten> {
    let draft = Draft::parse(record)?;
    let mut bytes = Vec::new();
    draft.encode(0, 0, &mut bytes);
    Some(Rewritten { contents: format!("{draft:?}"), bytes })
}

/// Reads the value of a summary's record, and writes again what of it is sound.
pub fn rewrite_summary(value: &[u8], has_short_entries: bool) -> Option<Rewritten> {
    let layout =
        Layout { page_size: 512, chunk_pages: 16, width: 1, rows: 1, has_short_entries, ..Layout::default() };
    let Summary { previous, state, entries } = Summary::decode(value)?;
    let listing = Listing { layout, segment: SegmentId(0), stream: StreamId::Fresh, bytes: entries };
    let mut contents = format!("{previous} {state:?}");
    let mut again = Entries::new(&layout);
    for entry in listing.entries() {
        contents += &format!(" {entry:?}");
        again.push(entry.loc.0 * ALIGN as u64, &entry.meta, entry.key, entry.value_len);
        again.end_page(entry.stamp);
    }
    let bytes = Summary { previous, state, entries: again.bytes }.encode();
    Some(Rewritten { contents, bytes })
}
