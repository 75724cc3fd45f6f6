//! The keys and values that this crate stores. `docs/format.md` describes these bytes.

use bytes::Bytes;
use semel_store::keys::{BACKING_PREFIX, LANE_PREFIX};
use semel_store::{Error, Found, Receipt, Result, Scope, Store, Want, logs};
use semel_txn::{Proposal, Read};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::record::{Place, RowId};

/// Every value starts with this.
const VERSION: u8 = 1;

pub(crate) const MANIFEST_KEY: Bytes = Bytes::from_static(b"\xff\x04manifest");
pub(crate) const PROGRESS_KEY: Bytes = Bytes::from_static(b"\xff\x04progress");
/// After the class's prefix, starts the key of a cached row.
const ROW: u8 = b'r';
/// The same for a blind write, which is under that key only until its commit.
const BLIND: u8 = b'b';
/// Likewise for an intent.
const INTENT: u8 = b'i';

pub(crate) fn head_key(lane: u8) -> Bytes {
    [LANE_PREFIX, &[lane]].concat().into()
}

pub(crate) fn record_key(place: Place) -> Bytes {
    [LANE_PREFIX, &[place.lane], &place.number.to_be_bytes()].concat().into()
}

/// No name and no value has a zero byte.
fn key_of_row(kind: u8, row: &RowId) -> Bytes {
    let value_bytes: usize = row.key.iter().map(|value| 1 + value.len()).sum();
    let mut key = Vec::with_capacity(BACKING_PREFIX.len() + 1 + row.table.len() + value_bytes);
    key.extend_from_slice(BACKING_PREFIX);
    key.push(kind);
    key.extend_from_slice(row.table.as_bytes());
    for value in &row.key {
        key.push(0);
        key.extend_from_slice(value.as_bytes());
    }
    key.into()
}

fn row_of_key(kind: u8, key: &[u8]) -> Option<RowId> {
    let names = key.strip_prefix(BACKING_PREFIX)?.strip_prefix(&[kind])?;
    let mut parts = str::from_utf8(names).ok()?.split('\0').map(String::from);
    Some(RowId { table: parts.next()?, key: parts.collect() })
}

pub(crate) fn entry_key(row: &RowId) -> Bytes {
    key_of_row(ROW, row)
}

pub(crate) fn row_of_entry_key(key: &[u8]) -> Option<RowId> {
    row_of_key(ROW, key)
}

pub(crate) fn blind_key(row: &RowId) -> Bytes {
    key_of_row(BLIND, row)
}

pub(crate) fn row_of_blind_key(key: &[u8]) -> Option<RowId> {
    row_of_key(BLIND, key)
}

pub(crate) fn intent_key(row: &RowId) -> Bytes {
    key_of_row(INTENT, row)
}

pub(crate) fn row_of_intent_key(key: &[u8]) -> Option<RowId> {
    row_of_key(INTENT, key)
}

/// The version, the postcard of `value`, and then `tail`.
pub(crate) fn encode_with_tail(value: &impl Serialize, tail: &[u8]) -> Bytes {
    let mut bytes = Vec::with_capacity(128 + tail.len());
    bytes.push(VERSION);
    let mut bytes = postcard::to_extend(value, bytes).expect("plain data can be encoded");
    bytes.extend_from_slice(tail);
    bytes.into()
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    encode_with_tail(value, &[])
}

pub(crate) fn decode_with_tail<T: DeserializeOwned>(bytes: &Bytes) -> Result<(T, Bytes)> {
    let (&version, rest) = bytes.split_first().ok_or(Error::Corrupt)?;
    if version != VERSION {
        return Err(Error::Io(format!(
            "the backing journal has version {version}, which takes a newer Semel"
        )));
    }
    let (value, tail) = postcard::take_from_bytes(rest).map_err(|_| Error::Corrupt)?;
    Ok((value, bytes.slice_ref(tail)))
}

/// What a read has found, unless the key is absent.
pub(crate) fn decode<T: DeserializeOwned>(found: &Found) -> Result<Option<T>> {
    found.value.as_ref().map(|bytes| Ok(decode_with_tail(bytes)?.0)).transpose()
}

/// A linearizable read that a commit can be validated against.
pub(crate) async fn read_current(store: &dyn Store, key: &Bytes) -> Result<Found> {
    if !store.is_sole_writer() {
        let scope = Scope { keys: Some([key.clone()].into()), writes: false };
        store.catch_up(&scope).await?;
    }
    store.read(key, store.now(), Want::Value).await
}

/// The condition that a key is still as it was found.
pub(crate) fn unchanged(key: &Bytes, found: &Found) -> Read {
    Read::new(key.clone(), found.fresh_until, found.value.is_some())
}

/// Commits work of this crate's own. A transaction that holds off other writers may be waiting for it, so it is not held off.
pub(crate) async fn commit_own(store: &dyn Store, proposal: Proposal) -> Result<Receipt> {
    logs::barrier(store).await?;
    store.commit(proposal, true).await
}
