//! Keys and values as the FTL stores them. `docs/format.md` describes these bytes.

use bytes::{Buf, BufMut, Bytes};
use semel_ftl::{Timestamp, Write};

use crate::{Error, Result, limits};

const STRING: u8 = 0;
const HASH: u8 = 1;
/// Starts the store's own keys. A user's key that starts with it gets a second one.
const ESCAPE: u8 = 0xff;

/// A hash's fields and their values, in the order they were added.
pub type Fields = Vec<(Bytes, Bytes)>;

/// What a key holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// Bytes.
    String(Bytes),
    /// A Redis hash.
    Hash(Fields),
}

/// A key with all that it holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// Its value.
    pub value: Value,
    /// When it expires, in milliseconds since 1970.
    pub expires_at_ms: Option<i64>,
}

impl Entry {
    /// An entry, or the limit that it breaks.
    pub fn new(key: Bytes, value: Value, expires_at_ms: Option<i64>) -> Result<Self> {
        limits::check_key(key.len())?;
        value.check()?;
        Ok(Self { key, value, expires_at_ms })
    }

    pub(crate) fn write(&self) -> Result<Write> {
        put(&self.key, &self.value, self.expires_at_ms.map(crate::time::from_millis))
    }
}

impl Value {
    fn check(&self) -> Result<()> {
        match self {
            Self::String(bytes) => limits::check_value(bytes.len()),
            Self::Hash(fields) if fields.is_empty() => Err(Error::invalid("a hash has at least one field")),
            Self::Hash(fields) => {
                limits::check_value(fields.iter().map(|(field, value)| field.len() + value.len()).sum())
            }
        }
    }

    fn encode(&self) -> Bytes {
        match self {
            Self::String(bytes) => [&[STRING], &bytes[..]].concat().into(),
            Self::Hash(fields) => {
                let mut out = vec![HASH];
                for part in fields.iter().flat_map(|(field, value)| [field, value]) {
                    match u8::try_from(part.len()) {
                        Ok(short) if short < u8::MAX => out.put_u8(short),
                        _ => out.put_uint_le((part.len() as u64) << 8 | 0xff, 5),
                    }
                    out.put_slice(part);
                }
                out.into()
            }
        }
    }

    pub(crate) fn decode(mut bytes: Bytes) -> Result<Self> {
        fn part(bytes: &mut Bytes) -> Option<Bytes> {
            let len = match bytes.try_get_u8().ok()? {
                u8::MAX => bytes.try_get_u32_le().ok()? as usize,
                short => usize::from(short),
            };
            (len <= bytes.len()).then(|| bytes.split_to(len))
        }
        match bytes.try_get_u8() {
            Ok(STRING) => Ok(Self::String(bytes)),
            Ok(HASH) => {
                let pairs = std::iter::from_fn(|| {
                    (!bytes.is_empty()).then(|| part(&mut bytes).zip(part(&mut bytes)))
                });
                pairs.collect::<Option<_>>().map(Self::Hash).ok_or(Error::Corrupt)
            }
            _ => Err(Error::Corrupt),
        }
    }

    pub(crate) fn into_string(self) -> Result<Bytes> {
        if let Self::String(bytes) = self { Ok(bytes) } else { Err(Error::WrongType) }
    }

    pub(crate) fn type_name(&self) -> &'static str {
        match self {
            Self::String(_) => "string",
            Self::Hash(_) => "hash",
        }
    }
}

/// The key under which a user's key is stored.
pub(crate) fn stored_key(key: &Bytes) -> Result<Bytes> {
    limits::check_key(key.len())?;
    Ok(if key.first() == Some(&ESCAPE) { [&[ESCAPE], &key[..]].concat().into() } else { key.clone() })
}

/// The user's key for a stored one, or `None` for one of the store's own.
pub fn user_key(stored: Bytes) -> Option<Bytes> {
    match stored[..] {
        [ESCAPE, ESCAPE, ..] => Some(stored.slice(1..)),
        [ESCAPE, ..] => None,
        _ => Some(stored),
    }
}

pub(crate) fn put(key: &Bytes, value: &Value, expires: Option<Timestamp>) -> Result<Write> {
    value.check()?;
    Ok(Write::put(stored_key(key)?, value.encode()).expiring(expires))
}

pub(crate) fn delete(key: &Bytes) -> Result<Write> {
    stored_key(key).map(Write::delete)
}
