//! Why a trial's work stops.

use semel_ftl::{Timestamp, Version};

/// A key's versions, newest first, each with whether it has a value.
pub(super) type History = Vec<(Version, bool)>;

#[derive(Debug, thiserror::Error)]
pub(super) enum Violation {
    /// The FTL gave an error. That is a violation only if neither a cut nor the drive's faults explain it.
    #[error("an error that nothing explains: {0}")]
    Ftl(#[from] semel_ftl::Error),
    #[error("the FTL is stuck")]
    Stuck,
    #[error("a sound drive mounted read-only")]
    ReadOnly,
    #[error("a write that should fit was refused as full")]
    RefusedAsFull,
    #[error("key {key} at {at} reads as {len:?} bytes, which it never held then")]
    WrongRead { key: usize, at: Timestamp, len: Option<usize> },
    #[error("the watermark went back")]
    WatermarkWentBack,
    #[error(
        "key {key} has versions {found:?}, where at most {written:?} were written and acknowledged ones must stay"
    )]
    WrongHistory { key: usize, found: History, written: History },
    #[error("block {block} fits no prefix of the writes that has all the flushed ones")]
    WrongBlock { block: usize },
    #[error(
        "transaction {id} has committed on what it read of key {key}, which no commit before it left there"
    )]
    LostDependency { id: u64, key: usize },
    #[error("the history of key {key} shows transaction {id}, which never committed")]
    GhostVersion { key: usize, id: u64 },
    #[error("{0}")]
    Collections(semel_sim::collections::Mismatch),
}

pub(super) type Result<T> = std::result::Result<T, Violation>;
