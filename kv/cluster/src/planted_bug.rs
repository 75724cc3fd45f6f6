//! The bugs that `semel cluster simulate --plant` switches on. The code asks `Router::has_bug` at each place, and only
//! the simulator makes a router that has one.

/// A bug to plant, to show that the checker finds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PlantedBug {
    /// Passing validation does not count as a read.
    ForgetReadsAtValidation,
    /// A coordinator that times out aborts, and a participant does not remember a refusal.
    GuessOutcomes,
    /// A new primary neither spreads the merged records nor respects the old lease.
    SkipMerge,
    /// Reads from the cache are not validated.
    TrustCache,
    /// Nodes use whatever map etcd holds, even one older than their own.
    TrustEtcd,
    /// A shard serves a key that it has given away to a client whose route is stale.
    StaleRoute,
    /// A copy of a key is read though it has been invalidated.
    ReadInvalid,
    /// A copy of a key is read though its node's lease has run out.
    ReadWithoutLease,
    /// A write does not invalidate one of the copies.
    SkipInvalidation,
    /// A shard that has given a guest away still takes it for its own.
    StaleOwner,
    /// A commit is acknowledged though the pipelined one that it read has been lost.
    TrustPipeline,
}
