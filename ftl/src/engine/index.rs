//! What an FTL adds to the log: a way from a key to its records.

use std::io;
use std::rc::Rc;

use super::room::{Room, SpacePolicy};
use crate::checkpoint::{Loader, Saver};
use crate::error::Result;
use crate::log::{Draft, Entry, Loc, Log, Need, Reader, Record, Segment, SegmentId};
use crate::{Batch, GroupCensus, Timestamp};

/// How many keys are worth loading ahead at once.
pub(crate) const WARM_KEYS: usize = 32;

/// The list of a key's versions ends once their values reach this.
pub(crate) const MAX_HISTORY_BYTES: usize = 64 << 20;

/// An index sees values, tombstones and the heads of blobs. It tells the log which records it still needs,
/// through [`Log::retain`] and [`Log::discard`].
pub(crate) trait Index: Sized + 'static {
    /// Whether records name each other, so that moving one means moving others.
    const LINKED: bool = false;
    /// Segments kept for deletes, beyond those kept for GC.
    const DELETE_RESERVE: u32 = 2;
    /// The two above, for the code that keeps free space.
    const SPACE: SpacePolicy = SpacePolicy { linked: Self::LINKED, delete_reserve: Self::DELETE_RESERVE };
    /// Longer values are stored in parts.
    const MAX_INLINE_BYTES: usize = usize::MAX;
    /// Whether it has [`Index::save`] and [`Index::load`].
    const HAS_CHECKPOINT: bool = false;

    /// What lasts from the start of a recovery to its end.
    type Replay: Default;
    /// What lasts from the start of a segment's collection to its end. One that fails is dropped.
    type Sweep: Default;

    fn new(log: Rc<Log>, room: Rc<Room>) -> Self;

    /// Takes note that the log has grown.
    fn resize(&self) {}

    /// Whether records are blocks that each fit a page, and must never be split to save space.
    fn keeps_records_in_one_page(&self) -> bool {
        false
    }

    /// Says that a few keys are about to be used, so that the memory they need can be loaded meanwhile.
    fn warm<'a>(&self, _keys: impl Iterator<Item = &'a [u8]>) {}

    /// The same for keys whose values are about to be read.
    fn warm_values<'a>(&self, _keys: impl Iterator<Item = &'a [u8]>) {}

    /// Takes a record that recovery found: the moved stream and then the fresh one, each newest first.
    fn replay(&self, replay: &mut Self::Replay, entry: &Entry<'_>);
    fn finish_replay(&self, replay: Self::Replay);

    /// Writes itself to a checkpoint, once the log takes no more writes.
    fn save(&self, _saver: &mut Saver) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Takes the place of a replay, with the segments' counts already as they were. If it fails, it changes nothing.
    fn load(&self, _loader: &mut Loader) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether every key of `batch` can be inserted now. If not, [`Log::progress`] says when to ask again.
    fn is_ready(&self, _batch: &Batch) -> bool {
        true
    }

    /// Appends a record to the fresh stream and indexes it.
    fn insert(&self, draft: Draft<'_>) -> Result<()>;

    /// The youngest record of `key` at or before `at`, which is not behind the watermark.
    async fn find(
        &self,
        reader: &mut Reader<'_>,
        key: &[u8],
        at: Timestamp,
        with_value: bool,
    ) -> Result<Option<Record>>;

    /// Where that record probably is, and its length if known, as far as memory tells. Any value of `key`
    /// that lies there and is not after `at` must be the one. It spares most gets the way through `find`.
    fn guess(&self, _key: &[u8], _at: Timestamp) -> Option<(Loc, Option<usize>)> {
        None
    }

    /// Up to `limit` records of `key`, newest first, back to the one in force at the watermark.
    async fn versions(
        &self,
        reader: &mut Reader<'_>,
        key: &[u8],
        limit: usize,
        with_values: bool,
    ) -> Result<Vec<Record>>;

    /// What [`Index::find`] gives, without values, for about `effort` keys, and the next cursor or 0.
    async fn scan(&self, cursor: u64, effort: usize, at: Timestamp) -> Result<(Vec<Record>, u64)>;

    /// The same, but it may pass over keys that are in no group.
    async fn scan_counted(&self, cursor: u64, effort: usize, at: Timestamp) -> Result<(Vec<Record>, u64)> {
        self.scan(cursor, effort, at).await
    }

    /// Copies what is needed of `entries`, which lie in `victim`, to the moved stream.
    async fn evacuate(&self, victim: SegmentId, sweep: &mut Self::Sweep, entries: &[Entry<'_>])
    -> Result<()>;
    /// Forgets `victim`, all of whose entries have been evacuated.
    fn finish_sweep(&self, victim: SegmentId, sweep: Self::Sweep);

    /// About how many bytes collecting `segment` would write.
    fn cost(&self, segment: &Segment) -> u64 {
        segment.bytes(Need::Live) + segment.bytes(Need::History) + segment.bytes(Need::Tombstone)
    }

    /// Discards the history that the watermark has passed, and says when the next of it will go.
    fn trim_history(&self) -> Option<Timestamp> {
        None
    }

    /// Stops counting as live what has expired or been overwritten, until `enough`. It may raise the
    /// watermark as far as `ceiling`.
    async fn reclaim(&self, _ceiling: Timestamp, _enough: &dyn Fn() -> bool) -> Result<()> {
        Ok(())
    }

    /// Whether moving records might drop some that are counted as live.
    fn may_overcount(&self) -> bool {
        false
    }

    /// A cheap pass over what the watermark has expired, before GC picks a victim.
    fn expire(&self) {}

    /// Background work, for as long as the log is writable.
    async fn maintain(&self) {}

    /// Does now what [`Index::maintain`] would do when idle.
    async fn compact(&self) -> Result<()> {
        Ok(())
    }

    /// The number of keys present at `at`, if that is known without a scan.
    fn census(&self, _at: Timestamp) -> Option<GroupCensus> {
        None
    }

    /// About how many keys there are.
    fn keys(&self) -> u64;

    /// The bytes of memory that the index takes.
    fn memory(&self) -> u64;
}
