//! The sizes that all sides share.

/// Few enough to be in the cache, and in an image that fits in memory.
pub(super) const KEYS: u64 = 200_000;
pub(super) const IMAGE_BYTES: u64 = 256 << 20;
pub(super) const CACHE_BYTES: u64 = 256 << 20;
/// Overwriting the keys this often has GC at work.
pub(super) const UNTIL_GC: f64 = 2.0;

pub(super) fn describe() -> String {
    format!("{KEYS} keys, a file of {} MiB, all values cached, no history retained", IMAGE_BYTES >> 20)
}
