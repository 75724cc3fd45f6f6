//! How a Hermes replica stores an update. The FTL's version is a local time, so the logical timestamp is in the value.
//!
//! An update must outlive its expiry, so the FTL is given an expiry time that is over a century later. That still lets the
//! index tell, with no read, which keys have expired or are deleted.

use bytes::Bytes;
use semel_ftl::{Listed, Timestamp, Write};
use semel_replication::hermes::{Contents, Stamp, Update};
use semel_store::{Error, Result};
use serde::{Deserialize, Serialize};

/// Starts the value, and is the version of this format. No value of a user's starts with it.
const FORMAT: u8 = 0xf1;
const EXPIRY_OFFSET_NS: u64 = 1 << 62;

#[derive(Serialize, Deserialize)]
struct Header {
    format: u8,
    stamp: Stamp,
    has_value: bool,
    expires: Option<Timestamp>,
    written: Timestamp,
}

pub(super) fn encode(key: &Bytes, Update { stamp, contents }: &Update) -> Write {
    let Contents { value, expires, written } = contents;
    let header = Header {
        format: FORMAT,
        stamp: *stamp,
        has_value: value.is_some(),
        expires: *expires,
        written: *written,
    };
    let mut bytes = postcard::to_stdvec(&header).expect("a vector takes any length");
    bytes.extend_from_slice(value.as_deref().unwrap_or_default());
    let ends = if value.is_some() { *expires } else { Some(Timestamp::ZERO) };
    let far_off =
        ends.filter(|ends| ends.0 < EXPIRY_OFFSET_NS).map(|ends| Timestamp(ends.0 + EXPIRY_OFFSET_NS));
    Write::put(key.clone(), bytes).expiring(far_off)
}

pub(super) fn decode(bytes: &Bytes) -> Result<Update> {
    let (header, rest) = postcard::take_from_bytes::<Header>(bytes).map_err(|_| Error::Corrupt)?;
    if header.format != FORMAT {
        return Err(Error::Corrupt);
    }
    let value = header.has_value.then(|| bytes.slice(bytes.len() - rest.len()..));
    Ok(Update {
        stamp: header.stamp,
        contents: Contents { value, expires: header.expires, written: header.written },
    })
}

/// Whether a listed record is a delete, or has expired by `now`.
pub(super) fn has_ended(listed: &Listed, now: Timestamp) -> bool {
    listed.expires.is_some_and(|far_off| far_off.0.saturating_sub(EXPIRY_OFFSET_NS) <= now.0)
}
