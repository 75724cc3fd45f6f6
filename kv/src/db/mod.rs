//! The store as a library. [`AsyncDb`] does the work, and [`Db`] waits for it.

mod asynchronous;
mod blocking;
mod worker;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use semel_ftl::{Timestamp, Write};

pub use asynchronous::{AsyncDb, AsyncSnapshot, AsyncTransaction};
pub use blocking::{Db, Snapshot, Transaction};

use crate::Result;
use crate::value::{self, Entry, Value};

fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// Writes that take effect together. A key or value past its limit fails the whole batch when it is written.
#[derive(Debug, Clone, Default)]
pub struct Batch(Vec<Result<Write>>);

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets a key.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.0.push(value::put(&owned(key), &Value::String(owned(value)), None));
        self
    }

    /// Sets a key that expires `ttl` from now.
    pub fn put_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> &mut Self {
        let end = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().saturating_add(ttl);
        let expires = crate::time::from_millis(end.as_millis().try_into().unwrap_or(i64::MAX));
        self.0.push(value::put(&owned(key), &Value::String(owned(value)), Some(expires)));
        self
    }

    /// Sets a key to a value of any type, with its expiry time.
    pub fn put_entry(&mut self, entry: &Entry) -> &mut Self {
        self.0.push(entry.write());
        self
    }

    /// Deletes a key.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.0.push(value::delete(&owned(key)));
        self
    }

    fn into_writes(self) -> Result<Vec<Write>> {
        self.0.into_iter().collect()
    }
}

/// One version of a key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// When it was committed.
    pub time: Timestamp,
    /// The value, or `None` for a delete.
    pub value: Option<Value>,
}
