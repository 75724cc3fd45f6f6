//! Commands on keys of any type, and on all keys.

use bytes::Bytes;
use rand::Rng;
use semel_ftl::Write;
use semel_runtime::yield_now;
use semel_store::{Error, Result, Transaction, Want, limits};

use super::scan_options::{ScanOptions, cursor, scan_reply};
use super::{Args, Command, Outcome, commands, database, is, matches, syntax_error};
use crate::resp::Reply;

pub(super) static COMMANDS: &[Command] = commands! {
    "del" -2 All Write delete, "@keyspace";
    "unlink" -2 All Write delete, "fast @keyspace";
    "exists" -2 All Read exists, "fast @keyspace";
    "touch" -2 All Read exists, "fast @keyspace";
    "type" 2 First Read type_of, "fast @keyspace";
    "rename" 3 FirstTwo Write rename, "@keyspace";
    "renamenx" 3 FirstTwo Write rename, "fast @keyspace";
    "copy" -3 FirstTwo Write copy, "denyoom @keyspace";
    "keys" 2 Whole Read list, "@keyspace @dangerous";
    "scan" -2 Whole Read scan, "@keyspace";
    "randomkey" 1 Whole Read random, "@keyspace";
    "dbsize" 1 Whole Read count, "fast @keyspace";
};

/// Keys that a walk over all of them takes at a step.
const STEP: usize = 1024;
/// One SCAN returns after this many keys or this many steps, whatever its COUNT.
const MAX_SCAN_KEYS: usize = 50_000;
const MAX_SCAN_STEPS: usize = 64;

pub(super) async fn delete(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let mut keys = args[1..].to_vec();
    keys.sort_unstable();
    keys.dedup();
    let found = txn.read_many(&keys, Want::Presence).await?;
    let mut deletes = Vec::new();
    for (key, found) in keys.iter().zip(found) {
        if found.value.is_some() {
            deletes.push(Write::delete(txn.stored_key(key)?));
        }
    }
    let count = deletes.len();
    txn.write_all(deletes)?;
    Ok(count.into())
}

pub(super) async fn exists(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let found = txn.read_many(&args[1..], Want::Presence).await?;
    let count = found.iter().filter(|found| found.value.is_some()).count();
    Ok(count.into())
}

pub(super) async fn type_of(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    Ok(Reply::Status(txn.get(&args[1]).await?.map_or("none", |item| item.value.type_name())))
}

pub(super) async fn rename(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let only_if_absent = is(&args[0], "renamenx");
    let item = txn.get(&args[1]).await?.ok_or_else(|| Error::invalid("no such key"))?;
    let is_blocked = only_if_absent && txn.exists(&args[2]).await?;
    let moves = args[1] != args[2] && !is_blocked;
    if moves {
        semel_collections::rename(txn, &item, &args[1], &args[2]).await?;
    }
    Ok(if only_if_absent { moves.into() } else { Reply::OK })
}

pub(super) async fn copy(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let mut replace = false;
    let source = txn.database();
    let mut destination = source;
    let mut options = args[3..].iter();
    while let Some(word) = options.next() {
        if is(word, "replace") {
            replace = true;
        } else if is(word, "db") {
            destination = database(options.next().ok_or_else(syntax_error)?)?;
        } else {
            return Err(syntax_error());
        }
    }
    if args[1] == args[2] && source == destination {
        return Err(Error::invalid("source and destination objects are the same"));
    }
    let Some(item) = txn.get(&args[1]).await? else { return Ok(false.into()) };
    let copy = async |txn: &mut Transaction| {
        if !replace && txn.exists(&args[2]).await? {
            return Ok(false.into());
        }
        semel_collections::copy(txn, &item, &args[2]).await?;
        Ok(true.into())
    };
    txn.in_database(destination, copy).await
}

/// Hands `visit` every key from `cursor` on, a step at a time, until it returns false. Returns the cursor.
async fn walk(
    txn: &mut Transaction,
    mut cursor: u64,
    effort: usize,
    mut visit: impl FnMut(Vec<Bytes>) -> Result<bool>,
) -> Result<u64> {
    loop {
        let (keys, next) = txn.scan(cursor, effort).await?;
        if !visit(keys)? || next == 0 {
            return Ok(next);
        }
        cursor = next;
        yield_now().await;
    }
}

pub(super) async fn list(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    limits::check_key(args[1].len())?;
    if txn.store().orders_single_keys() {
        return Err(limits::needs_transactions("all keys at once"));
    }
    let mut found = Vec::new();
    let mut bytes = 0;
    let collect = |keys: Vec<Bytes>| {
        for key in keys.into_iter().filter(|key| matches(&args[1], key)) {
            let reply = Reply::Bulk(key);
            bytes += reply.size();
            found.push(reply);
        }
        limits::check_reply(bytes)?;
        Ok(true)
    };
    walk(txn, 0, STEP, collect).await?;
    Ok(Reply::Array(found))
}

async fn keep_of_type(txn: &mut Transaction, keys: Vec<Bytes>, type_name: &[u8]) -> Result<Vec<Bytes>> {
    let mut kept = Vec::new();
    for key in keys {
        let before = txn.bytes_read();
        let item = txn.get(&key).await?;
        if item.is_some_and(|item| is(type_name, item.value.type_name())) {
            kept.push(key);
        }
        // The value is no part of the reply.
        txn.set_bytes_read(before)?;
    }
    Ok(kept)
}

pub(super) async fn scan(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let start = cursor(&args[1])?;
    let options = ScanOptions::parse(&args[2..], true)?;
    let count = options.count.min(MAX_SCAN_KEYS);
    let mut found = Vec::new();
    let mut steps = 0;
    let collect = |keys| {
        found.extend(keys);
        steps += 1;
        Ok(found.len() < count && steps < MAX_SCAN_STEPS)
    };
    let next = walk(txn, start, count.clamp(16, STEP), collect).await?;
    found.retain(|key: &Bytes| options.matches(key));
    if let Some(type_name) = options.type_name {
        found = keep_of_type(txn, found, type_name).await?;
    }
    Ok(scan_reply(next, Reply::array(found)))
}

pub(super) async fn random(txn: &mut Transaction, _args: Args<'_>) -> Outcome {
    // One FTL's cursors fill 32 bits, and another's count its keys.
    let chance = rand::rng().random::<u32>();
    for start in [u64::from(chance), u64::from(chance) % txn.store().stats().keys.max(1), 0] {
        let mut chosen = None;
        walk(txn, start, 16, |keys| {
            chosen = keys.get(chance as usize % keys.len().max(1)).cloned();
            Ok(chosen.is_none())
        })
        .await?;
        if chosen.is_some() {
            return Ok(chosen.into());
        }
    }
    Ok(Reply::Nil)
}

pub(super) async fn count(txn: &mut Transaction, _args: Args<'_>) -> Outcome {
    Ok((txn.count().await? as i64).into())
}
