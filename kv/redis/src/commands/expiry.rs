//! Expiry times, which are stored with the value and compared with the snapshot's time.

use semel_ftl::{Timestamp, Write};
use semel_store::{Error, Result, Transaction, Want, value};

use super::{Args, Command, Outcome, commands, integer, is, name, quote};
use crate::resp::Reply;

pub(super) static COMMANDS: &[Command] = commands! {
    "expire" -3 First Write expire, "fast @keyspace";
    "pexpire" -3 First Write expire, "fast @keyspace";
    "expireat" -3 First Write expire, "fast @keyspace";
    "pexpireat" -3 First Write expire, "fast @keyspace";
    "ttl" 2 First Read remaining, "fast @keyspace";
    "pttl" 2 First Read remaining, "fast @keyspace";
    "expiretime" 2 First Read remaining, "fast @keyspace";
    "pexpiretime" 2 First Read remaining, "fast @keyspace";
    "persist" 2 First Write persist, "fast @keyspace";
};

/// How a number stands for a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Unit {
    pub(super) millis: bool,
    /// Since 1970, and not from now.
    pub(super) absolute: bool,
}

impl Unit {
    pub(super) fn of_option(word: &[u8]) -> Option<Self> {
        match &word.to_ascii_lowercase()[..] {
            b"ex" => Some(Self { millis: false, absolute: false }),
            b"px" => Some(Self { millis: true, absolute: false }),
            b"exat" => Some(Self { millis: false, absolute: true }),
            b"pxat" => Some(Self { millis: true, absolute: true }),
            _ => None,
        }
    }

    fn of_command(args: Args<'_>) -> Self {
        let name = name(args);
        Self { millis: name.starts_with('p'), absolute: name.ends_with("at") || name.ends_with("time") }
    }

    /// Milliseconds since 1970.
    fn resolve(self, txn: &Transaction, args: Args<'_>, amount: i64) -> Result<i64> {
        let base = if self.absolute { 0 } else { now_millis(txn) };
        amount
            .checked_mul(if self.millis { 1 } else { 1000 })
            .and_then(|millis| millis.checked_add(base))
            .ok_or_else(|| invalid_time(args))
    }
}

/// What the wall clock showed at the transaction's snapshot.
fn now_millis(txn: &Transaction) -> i64 {
    txn.era().millis(txn.present())
}

fn invalid_time(args: Args<'_>) -> Error {
    Error::invalid(format!("invalid expire time in '{}' command", name(args)))
}

/// The expiry time that a positive `amount` stands for.
pub(super) fn deadline(txn: &Transaction, args: Args<'_>, unit: Unit, amount: &[u8]) -> Result<Timestamp> {
    match integer(amount)? {
        ..=0 => Err(invalid_time(args)),
        amount => unit.resolve(txn, args, amount).map(|millis| txn.era().expiry_at(millis)),
    }
}

/// The options of EXPIRE.
#[derive(Default)]
struct Conditions {
    unless_set: bool,
    if_set: bool,
    if_later: bool,
    if_earlier: bool,
}

impl Conditions {
    fn parse(words: Args<'_>) -> Result<Self> {
        let mut given = Self::default();
        for word in words {
            match word {
                _ if is(word, "nx") => given.unless_set = true,
                _ if is(word, "xx") => given.if_set = true,
                _ if is(word, "gt") => given.if_later = true,
                _ if is(word, "lt") => given.if_earlier = true,
                _ => return Err(Error::invalid(format!("Unsupported option {}", quote(word)))),
            }
        }
        if given.unless_set && (given.if_set || given.if_later || given.if_earlier) {
            return Err(Error::invalid("NX and XX, GT or LT options at the same time are not compatible"));
        }
        if given.if_later && given.if_earlier {
            return Err(Error::invalid("GT and LT options at the same time are not compatible"));
        }
        Ok(given)
    }

    fn allow(&self, old_ms: Option<i64>, new_ms: i64) -> bool {
        // A key without an expiry time counts as expiring later than any.
        let Some(old_ms) = old_ms else { return !self.if_set && !self.if_later };
        let too_early = self.if_later && new_ms <= old_ms;
        let too_late = self.if_earlier && new_ms >= old_ms;
        !(self.unless_set || too_early || too_late)
    }
}

pub(super) async fn expire(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let conditions = Conditions::parse(&args[3..])?;
    let new_ms = Unit::of_command(args).resolve(txn, args, integer(&args[2])?)?;
    let Some(item) = txn.get(&args[1]).await? else { return Ok(false.into()) };
    let old_ms = item.expires.map(|expires| txn.era().millis(expires));
    if !conditions.allow(old_ms, new_ms) {
        return Ok(false.into());
    }
    if new_ms <= now_millis(txn) {
        txn.delete(&args[1])?;
    } else {
        // Unlike a new hash, a row of a backing database may have no fields.
        let write = Write::put(txn.stored_key(&args[1])?, value::encode(&item.value));
        txn.write_all([write.expiring(Some(txn.era().expiry_at(new_ms)))])?;
    }
    Ok(true.into())
}

pub(super) async fn remaining(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let found = txn.read(&args[1], Want::Presence).await?;
    if found.value.is_none() {
        return Ok(Reply::Integer(-2));
    }
    let Some(expires) = found.expires else { return Ok(Reply::Integer(-1)) };
    let unit = Unit::of_command(args);
    let base = if unit.absolute { 0 } else { now_millis(txn) };
    let millis = txn.era().millis(expires) - base;
    let rounded_seconds = millis.saturating_add(500) / 1000;
    Ok(Reply::Integer(if unit.millis { millis } else { rounded_seconds }))
}

pub(super) async fn persist(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let Some(item) = txn.get(&args[1]).await?.filter(|item| item.expires.is_some()) else {
        return Ok(false.into());
    };
    txn.put(&args[1], &item.value, None)?;
    Ok(true.into())
}
