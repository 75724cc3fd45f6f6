//! OBJECT and MEMORY USAGE: how a value is kept.

use std::time::Duration;

use bytes::Bytes;
use semel_collections::{
    Hash, List, LongString, Order, Pair, Scored, Sequence, Set, SortedSet, Stream, Walk, node_count,
};
use semel_ftl::Timestamp;
use semel_store::{Error, Result, Transaction, Want};

use super::help::help;
use super::{Args, Command, Encodings, Outcome, Subcommand, commands, integer, is, syntax_error};
use crate::resp::{Reply, parse_integer};

pub(super) static COMMANDS: &[Command] = commands! {
    "object" -2 Second TunedRead object, "", OBJECT;
    "memory" -2 Second Read memory, "", MEMORY;
};

static OBJECT: &[Subcommand] = &[
    Subcommand { name: "object|encoding", arity: 3, traits: "@keyspace" },
    Subcommand { name: "object|refcount", arity: 3, traits: "@keyspace" },
    Subcommand { name: "object|idletime", arity: 3, traits: "@keyspace" },
    Subcommand { name: "object|freq", arity: 3, traits: "@keyspace" },
    Subcommand { name: "object|help", arity: 2, traits: "loading stale @keyspace" },
];

static MEMORY: &[Subcommand] = &[
    Subcommand { name: "memory|usage", arity: -3, traits: "" },
    Subcommand { name: "memory|help", arity: 2, traits: "loading stale" },
];

const OBJECT_HELP: &[&str] = &[
    "OBJECT <subcommand> <key>, where the subcommand is one of:",
    "ENCODING <key>",
    "    Name the encoding that Redis, with the same settings, would load the value in.",
    "IDLETIME <key>",
    "    Give the seconds since the key was written. Reads leave no trace.",
    "REFCOUNT <key>",
    "    Give 1, since no value is shared.",
    "FREQ <key>",
    "    Give an error, since no key is ever evicted.",
];

const MEMORY_HELP: &[&str] = &[
    "MEMORY <subcommand> [<argument> ...], where the subcommand is one of:",
    "USAGE <key> [SAMPLES <count>]",
    "    Estimate the bytes that a key's present value takes on the device.",
];

/// Redis calls a longer string raw.
const EMBEDDED_BYTES: usize = 44;

/// About what a node of small elements takes.
const NODE_BYTES: u64 = 1 << 10;
/// The most that a node of a string's chunks does.
const FULL_NODE_BYTES: u64 = 4 << 10;
const DEFAULT_SAMPLES: u64 = 5;
const MAX_SAMPLES: u64 = 512;

/// Whether there are at most `most` elements, and all of them fit.
async fn is_compact<S: Sequence>(
    txn: &Transaction,
    sequence: &S,
    most: u64,
    fits: impl Fn(&S::Element) -> bool,
) -> Result<bool> {
    if sequence.len() > most {
        return Ok(false);
    }
    let mut walk = Walk::over(sequence);
    while let Some(batch) = walk.next(sequence, txn).await? {
        if !batch.iter().all(&fits) {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn encoding(
    txn: &mut Transaction,
    key: &Bytes,
    type_name: &'static str,
    limits: &Encodings,
) -> Result<&'static str> {
    Ok(match type_name {
        "string" => {
            let string = LongString::open(txn, key).await?;
            if string.len() > EMBEDDED_BYTES {
                return Ok("raw");
            }
            if parse_integer(&string.read(txn, 0..string.len()).await?).is_some() { "int" } else { "embstr" }
        }
        "list" => "quicklist",
        "set" => {
            let set = Set::open(txn, key).await?;
            let fits = |member: &Bytes| parse_integer(member).is_some();
            if is_compact(txn, &set, limits.set_max_intset_entries as u64, fits).await? {
                "intset"
            } else {
                "hashtable"
            }
        }
        "hash" => {
            let hash = Hash::open(txn, key).await?;
            let fits =
                |pair: &Pair| pair.key.len().max(pair.value.len()) <= limits.hash_max_listpack_value as usize;
            if is_compact(txn, &hash, limits.hash_max_listpack_entries as u64, fits).await? {
                "listpack"
            } else {
                "hashtable"
            }
        }
        "zset" => {
            let set = SortedSet::open(txn, key).await?;
            let fits = |scored: &Scored| scored.member.len() <= limits.zset_max_listpack_value as usize;
            if is_compact(txn, &set, limits.zset_max_listpack_entries as u64, fits).await? {
                "listpack"
            } else {
                "skiplist"
            }
        }
        other => other,
    })
}

async fn object(txn: &mut Transaction, args: Args<'_>, encodings: &Encodings) -> Outcome {
    let [_, subcommand, key] = args else { return Ok(help(OBJECT_HELP)) };
    let found = txn.read(key, Want::Value).await?;
    let written = found.written;
    let Some(item) = found.into_item()? else { return Ok(Reply::Nil) };
    match &subcommand.to_ascii_lowercase()[..] {
        b"encoding" => Ok(encoding(txn, key, item.value.type_name(), encodings).await?.into()),
        b"refcount" => Ok(Reply::Integer(1)),
        b"idletime" if written == Timestamp::ZERO => Ok(Reply::Integer(0)),
        b"idletime" => Ok(Duration::from_nanos(txn.present().0.saturating_sub(written.0)).as_secs().into()),
        _ => Err(Error::invalid(
            "An LFU maxmemory policy is not selected, access frequency not tracked. Please note that when switching \
             between policies at runtime LRU and LFU data will take some time to adjust.",
        )),
    }
}

/// The bytes of all the elements, if they are like the first few.
async fn extrapolate<S: Sequence>(txn: &Transaction, sequence: S, samples: u64) -> Result<u64> {
    let batch = sequence.read(txn, &(0..sequence.len().min(samples)), Order::Ascending).await?;
    let bytes: usize = batch.iter().map(|element| S::size_of(element) - size_of::<S::Element>()).sum();
    Ok(((bytes / batch.len().max(1)) as u64).saturating_mul(sequence.len()))
}

async fn element_bytes(txn: &mut Transaction, key: &Bytes, type_name: &str, samples: u64) -> Result<u64> {
    match type_name {
        "list" => {
            let list = List::open(txn, key).await?;
            extrapolate(txn, list, samples).await
        }
        "set" => {
            let set = Set::open(txn, key).await?;
            extrapolate(txn, set, samples).await
        }
        "hash" => {
            let hash = Hash::open(txn, key).await?;
            extrapolate(txn, hash, samples).await
        }
        "zset" => {
            let set = SortedSet::open(txn, key).await?;
            // Each member is in two trees.
            Ok(extrapolate(txn, set, samples).await?.saturating_mul(2))
        }
        "stream" => {
            let stream = Stream::open(txn, key).await?;
            extrapolate(txn, stream, samples).await
        }
        "string" => Ok(LongString::open(txn, key).await?.len() as u64),
        _ => Ok(0),
    }
}

async fn memory(txn: &mut Transaction, args: Args<'_>) -> Outcome {
    let [_, _, key, options @ ..] = args else { return Ok(help(MEMORY_HELP)) };
    let mut samples = DEFAULT_SAMPLES;
    for option in options.chunks(2) {
        samples = match option {
            [word, count] if is(word, "samples") => match integer(count)? {
                ..0 => return Err(syntax_error()),
                0 => MAX_SAMPLES,
                count => MAX_SAMPLES.min(count as u64),
            },
            _ => return Err(syntax_error()),
        };
    }
    let found = txn.read(key, Want::Value).await?;
    let mut bytes = (key.len() + found.value.as_ref().map_or(0, Bytes::len)) as u64;
    let Some(item) = found.into_item()? else { return Ok(Reply::Nil) };
    let nodes = node_count(&item.value)?;
    if nodes > 0 {
        let type_name = item.value.type_name();
        let mut elements = element_bytes(txn, key, type_name, samples).await?;
        if type_name == "string" {
            // Its runs of zeros take no room.
            elements = elements.min(u64::from(nodes) * FULL_NODE_BYTES);
        }
        bytes = bytes.saturating_add(elements.max(u64::from(nodes) * NODE_BYTES));
    }
    Ok(bytes.into())
}
