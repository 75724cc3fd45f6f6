//! A *transfer* moves the ownership of single keys. It is one transaction over their old owner, their new one and their
//! home, so two-phase commit makes it atomic and finishes it whoever dies.
//!
//! Each of them writes both the key and its title. A key that is away leaves a *stub* at its home, so that a scan there
//! meets it in the same place whoever owns it.

use bytes::Bytes;
use semel_ftl::{Version, Write};
use semel_replication::ShardId;
use semel_replication::ownership::{Arrival, Title};
use semel_store::keys::TITLE_PREFIX;
use semel_store::{Error, Result};
use serde::{Deserialize, Serialize};

const TITLE_VERSION: u8 = 1;

/// The value of a stub. No type of value starts with this byte.
pub(crate) const STUB: &[u8] = b"\xff";

/// The key that a stored key is the title of, if it is one.
pub(crate) fn titled_key(stored: &[u8]) -> Option<&[u8]> {
    stored.strip_prefix(TITLE_PREFIX)
}

fn title_key(key: &[u8]) -> Bytes {
    [TITLE_PREFIX, key].concat().into()
}

fn put_title(key: &[u8], title: Title) -> Write {
    Write::put(
        title_key(key),
        postcard::to_stdvec(&(TITLE_VERSION, title)).expect("a vector takes any length"),
    )
}

/// The title that a stored value stands for.
pub(crate) fn decode_title(bytes: &[u8]) -> Result<Title> {
    match postcard::from_bytes(bytes) {
        Ok((TITLE_VERSION, title)) => Ok(title),
        _ => Err(Error::invalid("the title of a key that has moved is of a newer version; upgrade Semel")),
    }
}

/// A key that changes hands. Fields keep their order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Transferred {
    /// What gives it its value, or leaves it absent.
    pub(crate) write: Write,
    pub(crate) arrival: Arrival,
}

/// The shards that take part in a transfer. The home may be one of the other two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Parties {
    pub(crate) from: ShardId,
    pub(crate) to: ShardId,
    pub(crate) home: ShardId,
}

impl Parties {
    /// Those beside `shard`.
    pub(crate) fn others(self, shard: ShardId) -> Vec<ShardId> {
        let mut others = vec![self.from, self.to];
        if !others.contains(&self.home) {
            others.push(self.home);
        }
        others.retain(|&other| other != shard);
        others
    }
}

/// A transfer, as its old owner proposes it. Fields keep their order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Transfer {
    pub(crate) id: Version,
    pub(crate) parties: Parties,
    pub(crate) keys: Vec<Transferred>,
}

impl Transfer {
    /// How many keys it moves.
    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    /// The same with only what `shard` needs to know.
    pub(crate) fn part_for(&self, shard: ShardId) -> Self {
        let mut part = self.clone();
        if shard != self.parties.to {
            for transferred in &mut part.keys {
                transferred.write.value = None;
            }
        }
        part
    }

    /// What it writes on one of its parties.
    pub(crate) fn writes_on(&self, shard: ShardId) -> Vec<Write> {
        let Parties { to, home, .. } = self.parties;
        let mut writes = Vec::new();
        for Transferred { write, arrival } in &self.keys {
            let key = &write.key;
            writes.extend(match (shard == to, shard == home) {
                (true, false) => [write.clone(), put_title(key, Title::Guest(*arrival))],
                (true, true) => {
                    let title = put_title(key, Title::Returned(*arrival));
                    [write.clone(), title.expiring(Some(self.id.time + Title::RETURNED_FOR))]
                }
                (false, true) => [Write::put(key.clone(), STUB), put_title(key, Title::Away(to))],
                (false, false) => [Write::delete(key.clone()), Write::delete(title_key(key))],
            });
        }
        writes
    }
}
