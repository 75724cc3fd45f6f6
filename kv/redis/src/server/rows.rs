//! Commands on keys that stand for rows of a backing database.
//!
//! A row is deleted only by DEL or UNLINK. A write that the schema forbids fails by itself, as a wrong command does.

use bytes::Bytes;
use semel_backing::{Backing, Row};
use semel_store::value::Fields;
use semel_store::{Database, Error, Item, Result, Transaction, Value, Want};
use smallvec::SmallVec;

use crate::commands::{self, Args, Command, Encodings, Handler, wrong_arity};
use crate::resp::Reply;

/// A command with what it takes to run it.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub(super) command: &'a Command,
    pub(super) handler: Handler,
    pub(super) args: Args<'a>,
    pub(super) encodings: &'a Encodings,
}

impl Call<'_> {
    async fn run(self, txn: &mut Transaction) -> Result<Reply> {
        (self.handler)(txn, self.args, self.encodings).await
    }
}

fn fields_of(item: Item) -> Result<Fields> {
    match item.value {
        Value::Hash(fields) => Ok(fields),
        _ => Err(Error::WrongType),
    }
}

/// Whether a read failed for want of the database, so that a write may go on without it.
fn allows_blind_write(backing: &Backing, error: &Error) -> bool {
    matches!(error, Error::Unavailable(_)) && backing.is_away()
}

async fn read(txn: &mut Transaction, key: &Bytes, row: &Row) -> Result<Option<Item>> {
    row.check_not_blind(txn)?;
    txn.get(key).await
}

/// HSET or HMSET on a row that cannot be read. Every field counts as new.
fn set_blindly(txn: &mut Transaction, row: &Row, Call { command, args, .. }: Call<'_>) -> Result<Reply> {
    if !args.len().is_multiple_of(2) {
        return Err(wrong_arity(command.name));
    }
    let fields: Vec<_> = args[2..].chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect();
    let count = fields.len();
    row.write_blindly(txn, fields)?;
    Ok(if command.name == "hmset" { Reply::OK } else { count.into() })
}

/// The fields that a command sets or deletes, whatever they hold.
fn named_fields<'a>(Call { command, args, .. }: Call<'a>) -> SmallVec<[&'a Bytes; 4]> {
    match command.name {
        "hset" | "hmset" | "hincrby" | "hincrbyfloat" => args[2..].iter().step_by(2).collect(),
        "hdel" => args[2..].iter().collect(),
        _ => SmallVec::new(),
    }
}

fn value_of<'a>(fields: &'a Fields, name: &Bytes) -> Option<&'a Bytes> {
    fields.iter().find(|(field, _)| field == name).map(|(_, value)| value)
}

/// Runs a command on the row as a hash, and then holds the outcome against the table.
async fn change(backing: &Backing, txn: &mut Transaction, row: &Row, call: Call<'_>) -> Result<Reply> {
    let key = &call.args[1];
    let name = call.command.name;
    txn.protect_rows(false);
    let old = match read(txn, key, row).await {
        Err(error) if matches!(name, "hset" | "hmset") && allows_blind_write(backing, &error) => {
            return set_blindly(txn, row, call);
        }
        outcome => outcome?,
    };
    let old_expires = old.as_ref().and_then(|item| item.expires);
    let old = old.map(fields_of).transpose()?;
    if old.is_none() && !matches!(name, "hset" | "hmset" | "hsetnx" | "hincrby" | "hincrbyfloat") {
        return call.run(txn).await;
    }
    let stored_key = txn.stored_key(key)?;
    let is_rewritten = txn.written_value(&stored_key).is_some();
    if txn.has_deleted(&stored_key) {
        row.make_anew(txn)?;
    }
    // An increment starts from the column's default. A field that is set counts as new all the same.
    let defaults = if old.is_none() && name.starts_with("hincrby") { row.defaults() } else { Vec::new() };
    if !defaults.is_empty() {
        txn.put(key, &Value::Hash(defaults), None)?;
    }
    let reply = call.run(txn).await?;
    let (written, expires) = match (txn.get(key).await?, &old) {
        (Some(item), _) => {
            let expires = item.expires;
            (fields_of(item)?, expires)
        }
        // An expiry time in the past has the row read again. Until the commit it must stay visible.
        (None, Some(old)) if name != "hdel" => (old.clone(), Some(txn.time().next())),
        (None, _) => (Vec::new(), old_expires),
    };
    let named = named_fields(call);
    if named.is_empty() && old.as_ref() == Some(&written) && expires.is_none() {
        return Ok(reply);
    }
    let stored = backing.write_row(txn, key, row, old.as_ref(), written, expires).await?;
    if let Some(old) = &old
        && (is_rewritten || named.iter().any(|name| value_of(old, name) == value_of(&stored, name)))
    {
        row.insist_on(txn, named.into_iter())?;
    }
    // The column may have rounded the sum.
    let sum = stored.into_iter().find(|(field, _)| name == "hincrbyfloat" && *field == call.args[2]);
    Ok(sum.map_or(reply, |(_, value)| value.into()))
}

/// DEL or UNLINK. A row that cannot be read counts as deleted.
async fn delete(backing: &Backing, txn: &mut Transaction, keys: Args<'_>) -> Result<Reply> {
    txn.protect_rows(false);
    let mut count = 0usize;
    for key in keys {
        let row = backing.row(&txn.stored_key(key)?).await?;
        let is_there = match txn.read(key, Want::Presence).await {
            Err(error) if row.is_some() && allows_blind_write(backing, &error) => true,
            outcome => outcome?.value.is_some(),
        };
        if is_there {
            txn.delete(key)?;
            count += 1;
        }
    }
    Ok(count.into())
}

/// Whether a command needs [`run`].
pub(super) fn is_concerned(backing: &Backing, txn: &Transaction, command: &Command, args: Args<'_>) -> bool {
    let is_row = |key: &&Bytes| txn.stored_key(key).is_ok_and(|key| backing.is_row(&key));
    command.name == "swapdb" || command.keys_in(args).iter().any(is_row)
}

/// Whether a command in `database` is a flush, after which the rows must be read again.
pub(super) fn are_flushed_by(command: &[u8], database: Database) -> bool {
    commands::is(command, "flushall") || (commands::is(command, "flushdb") && database == Database::default())
}

pub(super) async fn run(backing: &Backing, txn: &mut Transaction, call: Call<'_>) -> Result<Reply> {
    let Call { command, args, .. } = call;
    let mut rows = Vec::new();
    for key in command.keys_in(args) {
        rows.extend(backing.row(&txn.stored_key(key)?).await?);
    }
    let is_expiry = matches!(command.name, "expire" | "pexpire" | "expireat" | "pexpireat" | "persist");
    if let Some(row) =
        rows.first().filter(|_| command.writes() && (is_expiry || command.traits.ends_with("@hash")))
    {
        return change(backing, txn, row, call).await;
    }
    for row in &rows {
        row.check_not_blind(txn)?;
    }
    let has_rows =
        |number: &Bytes| commands::database(number).is_ok_and(|database| database == Database::default());
    match command.name {
        "del" | "unlink" => delete(backing, txn, &args[1..]).await,
        "swapdb" if args[1..].iter().any(has_rows) => {
            Err(Error::invalid("database 0 stands in front of a backing database, and cannot be swapped"))
        }
        "copy" if !backing.is_row(&txn.stored_key(&args[2])?) => call.run(txn).await,
        _ => match rows.first().filter(|_| command.writes()) {
            Some(row) => Err(row.only_hashes()),
            None => call.run(txn).await,
        },
    }
}
