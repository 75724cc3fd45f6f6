//! What a command on a stream starts from.

use bytes::Bytes;
use semel_collections::{Consumer, Stream};
use semel_store::{Error, Result, Transaction};

/// The wall clock's time at the snapshot, which the first read fixes.
pub(super) fn now_ms(txn: &Transaction) -> i64 {
    txn.era().millis(txn.present())
}

pub(super) async fn open_existing(txn: &mut Transaction, key: &Bytes) -> Result<Stream> {
    let stream = Stream::open(txn, key).await?;
    if stream.exists() { Ok(stream) } else { Err(Error::invalid("no such key")) }
}

/// Records that a consumer has been seen now, which makes it if it is new.
pub(super) async fn mark_seen(
    txn: &mut Transaction,
    key: &Bytes,
    stream: &mut Stream,
    group: &[u8],
    name: &Bytes,
) -> Result<()> {
    let consumer = Consumer { name: name.clone(), seen_ms: now_ms(txn) };
    if stream.put_consumer(txn, group, &consumer).await? {
        txn.note_event("xgroup-createconsumer", key);
    }
    Ok(())
}
