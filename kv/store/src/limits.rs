//! The limits, and the errors that name them.

use std::time::Duration;

use crate::{Error, Result};

/// The longest key.
pub const KEY_BYTES: usize = 4 << 10;
/// The longest value, and the most bytes in a whole hash.
pub const VALUE_BYTES: usize = 16 << 20;
/// The bytes of a request, and of a transaction's keys and written values.
pub const REQUEST_BYTES: usize = 64 << 20;
/// The keys of a request or a transaction.
pub const REQUEST_KEYS: usize = 100_000;
/// The values that one command, or one MULTI, may read.
pub const REPLY_BYTES: usize = 512 << 20;
/// How far ahead of a server's clock a timestamp may be.
pub const MAX_SKEW: Duration = Duration::from_millis(250);

/// A limit that was passed.
#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(crate) enum Exceeded {
    #[error("key is over the limit of 4 KiB ({KEY_BYTES} bytes)")]
    Key,
    #[error("value is over the limit of 16 MiB ({VALUE_BYTES} bytes)")]
    Value,
    #[error("request or transaction is over the limit of 64 MiB ({REQUEST_BYTES} bytes)")]
    RequestBytes,
    #[error("request or transaction is over the limit of {REQUEST_KEYS} keys")]
    RequestKeys,
    #[error("reply is over the limit of 512 MiB")]
    Reply,
    #[error("replies under way take 1 GiB of memory")]
    AllReplies,
    #[error("that time is more than 250 ms ahead of the server's clock")]
    Skew,
}

impl From<Exceeded> for Error {
    fn from(exceeded: Exceeded) -> Self {
        let message = exceeded.to_string();
        match exceeded {
            Exceeded::AllReplies => Self::Unavailable(message),
            Exceeded::Skew => Self::Invalid(message),
            _ => Self::Limit(message),
        }
    }
}

#[inline]
fn check(size: usize, limit: usize, exceeded: Exceeded) -> Result<()> {
    if size > limit { Err(exceeded.into()) } else { Ok(()) }
}

/// Checks the length of a key.
#[inline]
pub fn check_key(len: usize) -> Result<()> {
    check(len, KEY_BYTES, Exceeded::Key)
}

/// Checks the length of a value.
#[inline]
pub fn check_value(len: usize) -> Result<()> {
    check(len, VALUE_BYTES, Exceeded::Value)
}

/// Checks the size of a request or a transaction.
#[inline]
pub fn check_request(bytes: usize, keys: usize) -> Result<()> {
    check(bytes, REQUEST_BYTES, Exceeded::RequestBytes)?;
    check(keys, REQUEST_KEYS, Exceeded::RequestKeys)
}

/// Checks the size of a reply.
#[inline]
pub fn check_reply(bytes: usize) -> Result<()> {
    check(bytes, REPLY_BYTES, Exceeded::Reply)
}

/// The error for a time that is more than [`MAX_SKEW`] ahead.
pub fn in_the_future() -> Error {
    Exceeded::Skew.into()
}

/// The error of a store that orders single keys, for `what` it cannot do.
pub fn needs_transactions(what: &str) -> Error {
    Error::Limit(format!(
        "this cluster uses Hermes replication, which orders single keys only; for {what}, make a cluster with --replication primary"
    ))
}
