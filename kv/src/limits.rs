//! The limits, and the errors that name them.

use std::time::Duration;

use crate::{Error, Result};

pub(crate) const KEY_BYTES: usize = 4 << 10;
/// The longest value, and the most bytes in a whole hash.
pub const VALUE_BYTES: usize = 16 << 20;
/// Of a request, and of a transaction's keys and written values.
pub(crate) const REQUEST_BYTES: usize = 64 << 20;
pub(crate) const REQUEST_KEYS: usize = 100_000;
/// The values that one command, or one MULTI, may read.
pub(crate) const REPLY_BYTES: usize = 512 << 20;
/// How far ahead of a server's clock a timestamp may be.
pub(crate) const MAX_SKEW: Duration = Duration::from_millis(250);

fn check(size: usize, limit: usize, message: &str) -> Result<()> {
    if size > limit { Err(Error::Limit(message.into())) } else { Ok(()) }
}

pub(crate) fn check_key(len: usize) -> Result<()> {
    check(len, KEY_BYTES, "key is over the limit of 4 KiB (4096 bytes)")
}

pub(crate) fn check_value(len: usize) -> Result<()> {
    check(len, VALUE_BYTES, "value is over the limit of 16 MiB (16777216 bytes)")
}

pub(crate) fn check_request(bytes: usize, keys: usize) -> Result<()> {
    check(bytes, REQUEST_BYTES, "request or transaction is over the limit of 64 MiB (67108864 bytes)")?;
    check(keys, REQUEST_KEYS, "request or transaction is over the limit of 100000 keys")
}

pub(crate) fn check_reply(bytes: usize) -> Result<()> {
    check(bytes, REPLY_BYTES, "reply is over the limit of 512 MiB")
}

pub(crate) fn in_the_future() -> Error {
    Error::invalid("that time is more than 250 ms ahead of the server's clock")
}
