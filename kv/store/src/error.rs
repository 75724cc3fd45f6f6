//! What can go wrong.

use serde::{Deserialize, Serialize};

/// The result of an operation on the store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Only [`Error::InDoubt`] leaves open whether anything changed.
// The order is part of the cluster's protocol, so new variants go last.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("the transaction lost to another and changed nothing; run it again")]
    Conflict,
    #[error(
        "that time is behind the watermark: times are in nanoseconds, and history lasts as long as --retain and space allow"
    )]
    TooOld,
    #[error("the transaction was idle for too long, or a script in it was stopped, and has been rolled back")]
    TimedOut,
    #[error(
        "the device is full, or the partition of it that has the key; delete keys, or make it larger with `semel grow`"
    )]
    Full,
    #[error("stored bytes failed their checksum; run `semel check`")]
    Corrupt,
    #[error("{0}; nothing changed")]
    Unavailable(String),
    #[error("the write may or may not have happened: {0}")]
    InDoubt(String),
    #[error("the store is read-only: {0}")]
    ReadOnly(String),
    #[error("Operation against a key holding the wrong kind of value")]
    WrongType,
    /// A key, value, request or transaction is too large.
    #[error("{0}")]
    Limit(String),
    /// The request makes no sense as it stands.
    #[error("{0}")]
    Invalid(String),
    /// The image, the device or the network failed.
    #[error("{0}")]
    Io(String),
    #[error("the store has been closed")]
    Closed,
    /// The image is mounted, or open in another process or `Db`.
    #[error("{0}")]
    InUse(String),
}

impl Error {
    /// An [`Error::Invalid`].
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(message.into())
    }

    /// The word that starts the error's reply in the Redis protocol.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Conflict => "CONFLICT",
            Self::TooOld | Self::TimedOut => "TOOOLD",
            Self::Full => "FULL",
            Self::Corrupt => "CORRUPT",
            Self::Unavailable(_) => "TRYAGAIN",
            Self::InDoubt(_) => "INDOUBT",
            Self::ReadOnly(_) => "READONLY",
            Self::WrongType => "WRONGTYPE",
            Self::Limit(_) | Self::Invalid(_) | Self::Io(_) | Self::Closed | Self::InUse(_) => "ERR",
        }
    }
}

impl From<semel_ftl::Error> for Error {
    fn from(error: semel_ftl::Error) -> Self {
        use semel_ftl::Error as Ftl;
        match error {
            Ftl::Full => Self::Full,
            Ftl::TooOld { .. } => Self::TooOld,
            Ftl::Corrupt => Self::Corrupt,
            Ftl::ReadOnly(why) => Self::ReadOnly(why),
            Ftl::InDoubt(why) => Self::InDoubt(why),
            Ftl::TooLarge { .. } => Self::Limit(error.to_string()),
            _ => Self::Io(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error.to_string())
    }
}
