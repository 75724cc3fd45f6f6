//! What trials went through.

use semel_ftl::Stats;

/// What trials went through. It shows whether a run that found nothing had the chance to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Coverage {
    /// Trials.
    pub seeds: u64,
    /// Power cuts.
    pub cuts: u64,
    /// Mounts that did not finish before the next cut.
    pub cuts_in_recovery: u64,
    /// Batches or blocks written.
    pub writes: u64,
    /// Reads checked.
    pub reads: u64,
    /// Segments that GC collected.
    pub collections: u64,
    /// Chunks that went bad.
    pub bad_chunks: u64,
    /// Reads refused because of a flipped bit.
    pub corrupt_reads: u64,
    /// Writes refused for lack of room.
    pub full_writes: u64,
    /// Drives that ended read-only through wear.
    pub worn_out: u64,
    /// Cuts that left a transaction in only some of its partitions.
    pub torn_commits: u64,
}

impl Coverage {
    /// Counts what a mount has done between two looks at its figures.
    pub(super) fn note_work(&mut self, before: &Stats, after: &Stats) {
        self.collections += after.collections - before.collections;
        self.bad_chunks += u64::from(after.bad_chunks - before.bad_chunks);
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.seeds += other.seeds;
        self.cuts += other.cuts;
        self.cuts_in_recovery += other.cuts_in_recovery;
        self.writes += other.writes;
        self.reads += other.reads;
        self.collections += other.collections;
        self.bad_chunks += other.bad_chunks;
        self.corrupt_reads += other.corrupt_reads;
        self.full_writes += other.full_writes;
        self.torn_commits += other.torn_commits;
        self.worn_out += other.worn_out;
    }
}
