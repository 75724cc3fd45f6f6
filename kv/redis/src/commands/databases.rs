//! Commands on whole databases, and between two of them.

use semel_collections::adopt;
use semel_ftl::Write;
use semel_runtime::yield_now;
use semel_store::{Database, Error, KeyName, Result, Transaction, limits, logs};

use super::{Args, Command, Outcome, commands, database, is, syntax_error};
use crate::resp::{Reply, parse_integer};

pub(super) static COMMANDS: &[Command] = commands! {
    "move" 3 First Write move_key, "fast @keyspace";
    "swapdb" 3 Whole Write swap, "fast @keyspace @dangerous";
    "flushdb" -1 Whole Write flush, "@keyspace @dangerous";
    "flushall" -1 Whole Write flush, "@keyspace @dangerous";
};

/// Keys that a walk over all of them takes at a step.
const STEP: usize = 1024;

async fn move_key(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let key = &args[1];
    let destination = database(&args[2])?;
    if destination == txn.database() {
        return Err(Error::invalid("source and destination objects are the same"));
    }
    let Some(item) = txn.get(key).await? else { return Ok(false.into()) };
    if txn.in_database(destination, async |txn| txn.exists(key).await).await? {
        return Ok(false.into());
    }
    txn.in_database(destination, async |txn| adopt(txn, &item, key).await).await?;
    txn.delete(key)?;
    Ok(true.into())
}

async fn swap(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let number = |argument: &[u8], which: &str| {
        let number = parse_integer(argument).filter(|&number| i32::try_from(number).is_ok());
        number.ok_or_else(|| Error::invalid(format!("invalid {which} DB index")))
    };
    let first = number(&args[1], "first")?;
    let second = number(&args[2], "second")?;
    let first = Database::try_from(first)?;
    let second = Database::try_from(second)?;
    if first == second {
        return Ok(Reply::OK);
    }
    if txn.store().is_sole_writer() {
        txn.swap_databases(first, second)?;
    } else {
        exchange_keys(txn, first, second).await?;
    }
    Ok(Reply::OK)
}

/// In a cluster every command would have to read a table of databases from one shard. So the keys move instead.
async fn exchange_keys(txn: &mut Transaction, first: Database, second: Database) -> Result<()> {
    let mut names = Vec::new();
    let mut cursor = 0;
    loop {
        let (some, next) = txn.scan_all_databases(cursor, STEP).await?;
        names.extend(some.into_iter().filter(|name| name.database == first || name.database == second));
        limits::check_request(0, 2 * names.len())?;
        cursor = next;
        if cursor == 0 {
            break;
        }
    }
    // A failover may have listed a key twice.
    names.sort_unstable();
    names.dedup();

    let mut taken = Vec::new();
    for KeyName { database, key } in names {
        let take = async |txn: &mut Transaction| {
            let item = txn.get(&key).await?;
            txn.delete(&key).map(|()| item)
        };
        if let Some(item) = txn.in_database(database, take).await? {
            limits::check_request(txn.bytes_read(), 0)?;
            taken.push((if database == first { second } else { first }, key, item));
        }
    }
    for (destination, key, item) in taken {
        txn.in_database(destination, async |txn| adopt(txn, &item, &key).await).await?;
    }
    Ok(())
}

/// Deletes keys from `cursor` on, stopping short of a transaction's limits, and returns the next cursor or 0.
pub(crate) async fn flush_some(txn: &mut Transaction, args: Args<'_>, mut cursor: u64) -> Result<u64> {
    match &args[1..] {
        [] => {}
        [mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(syntax_error()),
    }
    let only = is(&args[0], "flushdb").then(|| txn.database());
    let mut deletes = Vec::new();
    let mut bytes = 0;
    let (_, fullest) = logs::fullest(&**txn.store());
    let room = (fullest.capacity_bytes as usize / 200).clamp(256 << 10, limits::REQUEST_BYTES / 2);
    // To undo a delete over several partitions after a crash takes room for its values. One within a partition is never torn.
    let is_crowded = fullest.live_bytes > fullest.capacity_bytes / 3;
    let partitions = logs::count(&**txn.store()) as u64;
    loop {
        let (names, next) = txn.scan_all_databases(cursor, STEP).await?;
        for name in names.into_iter().filter(|name| only.is_none_or(|only| only == name.database)) {
            bytes += name.key.len() + 32;
            let stored_key = txn.databases().keyspace(name.database).stored_key(&name.key)?;
            // The transaction's own writes are listed, even those of rows.
            if !txn.store().is_row(&stored_key) {
                deletes.push(Write::delete(stored_key));
            }
        }
        cursor = next;
        let leaves_partition = is_crowded && cursor < partitions;
        if cursor == 0 || leaves_partition || deletes.len() >= limits::REQUEST_KEYS / 2 || bytes >= room {
            break;
        }
        yield_now().await;
    }
    txn.write_all(deletes)?;
    Ok(cursor)
}

/// FLUSHDB or FLUSHALL within a transaction, whose limits it must keep.
async fn flush(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let mut cursor = flush_some(txn, args, 0).await?;
    while cursor != 0 {
        cursor = flush_some(txn, args, cursor).await?;
    }
    Ok(Reply::OK)
}
