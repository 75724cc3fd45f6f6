//! The classes of key that share one FTL.
//!
//! Every key that is not a user's starts with the byte `0xff`. A user's key that starts with that is stored with a
//! second one before it, so no user can name another class's key. That is how the first keyspace is spelled; the
//! others have a prefix. `docs/format.md` lists the keys.

use bytes::{Buf, Bytes};
use semel_txn::KeyHash;

use crate::{Result, limits};

const ESCAPE: u8 = 0xff;
/// After the escape, starts a user's key in a keyspace other than the first. The keyspace's number follows.
const LATER_KEYSPACE: u8 = 2;

/// Holds a cluster node's identity, and so marks its image as one.
pub const IDENTITY_KEY: &[u8] = b"\xff\x00node";

/// Holds a shard's record of which keys it has.
pub const HOLDING_KEY: &[u8] = b"\xff\x03holding";

/// Starts the key of a shard's title to a key that has moved. That stored key follows.
pub const TITLE_PREFIX: &[u8] = b"\xff\x03t";

/// Starts the key of a collection's node. The next eight bytes are the hash that places it.
pub const NODE_PREFIX: &[u8] = b"\xff\x01";

/// Starts the keys that stand in front of a backing database: its cached rows, and the journal of writes to them.
pub const BACKING_PREFIX: &[u8] = b"\xff\x04";

/// Starts the keys of that journal. The next byte is the lane, and all keys of a lane are placed together.
pub const LANE_PREFIX: &[u8] = b"\xff\x04j";

/// Whose a stored key is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyClass {
    /// A key that a user has named.
    User,
    /// A node of a collection, or of the registry of collections.
    Node,
    /// A cached row of a backing database, or a part of the journal of writes to those.
    Backing,
    /// The state of one shard, which is on all its replicas and never moves to another.
    Shard,
    /// The state of this one image: a replica's identity, its transaction records, the clock's eras.
    Local,
}

impl KeyClass {
    /// The class of a stored key.
    pub fn of(stored: &[u8]) -> Self {
        match stored {
            [ESCAPE, ESCAPE, ..] | [ESCAPE, LATER_KEYSPACE, _, ..] => Self::User,
            [ESCAPE, 1, ..] => Self::Node,
            [ESCAPE, 3, ..] => Self::Shard,
            [ESCAPE, 4, ..] => Self::Backing,
            [ESCAPE, ..] => Self::Local,
            _ => Self::User,
        }
    }

    /// Whether scans, counts and dumps show such keys.
    pub fn is_listed(self) -> bool {
        match self {
            Self::User => true,
            Self::Node | Self::Backing | Self::Shard | Self::Local => false,
        }
    }

    /// Whether such keys are part of a shard, and copied to every replica.
    pub fn is_replicated(self) -> bool {
        match self {
            Self::User | Self::Node | Self::Backing | Self::Shard => true,
            Self::Local => false,
        }
    }

    /// Whether such keys are written by clients, on the shard that their [`Placement`] routes them to.
    pub fn is_routed(self) -> bool {
        match self {
            Self::User | Self::Node | Self::Backing => true,
            Self::Shard | Self::Local => false,
        }
    }
}

/// Where the keys of one database are stored. SWAPDB changes which database has which keyspace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Keyspace(pub(crate) u8);

impl Keyspace {
    /// The one whose keys are stored as they are.
    pub const FIRST: Self = Self(0);

    /// The keyspace of a stored key, if that is a user's.
    #[inline]
    pub fn of(stored: &[u8]) -> Option<Self> {
        match stored {
            [ESCAPE, LATER_KEYSPACE, number, ..] => Some(Self(*number)),
            _ => KeyClass::of(stored).is_listed().then_some(Self::FIRST),
        }
    }

    /// Its place among the FTL's groups of keys.
    pub fn group(self) -> usize {
        self.0.into()
    }

    /// The key under which a user's key is stored in it.
    #[inline]
    pub fn stored_key(self, key: &Bytes) -> Result<Bytes> {
        limits::check_key(key.len())?;
        if self != Self::FIRST {
            return Ok([&[ESCAPE, LATER_KEYSPACE, self.0], &key[..]].concat().into());
        }
        if key.first() == Some(&ESCAPE) {
            return Ok([&[ESCAPE], &key[..]].concat().into());
        }
        Ok(key.clone())
    }

    /// The stored key that names in this keyspace what `stored` names in its own.
    #[inline]
    pub fn respell(self, stored: &Bytes) -> Result<Bytes> {
        if Self::of(stored) == Some(self) {
            return Ok(stored.clone());
        }
        user_key(stored.clone()).map_or_else(|| Ok(stored.clone()), |key| self.stored_key(&key))
    }
}

/// Has the FTL count each keyspace apart, and no key that is not a user's.
pub fn key_group(stored: &[u8]) -> Option<u8> {
    Keyspace::of(stored).map(|keyspace| keyspace.0)
}

/// The key under which a user's key is stored in the first keyspace.
#[inline]
pub fn stored_key(key: &Bytes) -> Result<Bytes> {
    Keyspace::FIRST.stored_key(key)
}

/// How many bytes of a stored key come before the user's key. `None` for one of another class.
fn prefix_length(stored: &[u8]) -> Option<usize> {
    match stored {
        [ESCAPE, ESCAPE, ..] => Some(1),
        [ESCAPE, LATER_KEYSPACE, _, ..] => Some(3),
        [ESCAPE, ..] => None,
        _ => Some(0),
    }
}

/// The user's key for a stored one of any keyspace, or `None` for one of another class.
pub fn user_key(mut stored: Bytes) -> Option<Bytes> {
    stored.advance(prefix_length(&stored)?);
    Some(stored)
}

/// How a stored key gives the hash that decides its shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Placement {
    /// All of the key counts.
    #[default]
    WholeKey,
    /// As in Redis Cluster, only its hash tag counts if it has one. Its keyspace does not.
    HashTags,
}

/// What lies between the first `{` and the first `}` after that, unless that is nothing.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let start = 1 + key.iter().position(|&byte| byte == b'{')?;
    let length = key[start..].iter().position(|&byte| byte == b'}')?;
    (length > 0).then(|| &key[start..start + length])
}

impl Placement {
    /// The hash of a stored key. A node goes where its collection was made.
    #[inline]
    pub fn of(self, stored: &[u8]) -> KeyHash {
        if let Some(home) = stored.strip_prefix(NODE_PREFIX).and_then(<[u8]>::first_chunk) {
            return KeyHash(u64::from_be_bytes(*home));
        }
        if stored.starts_with(LANE_PREFIX) {
            return KeyHash::of(stored.get(..=LANE_PREFIX.len()).unwrap_or(stored));
        }
        if self == Self::WholeKey {
            return KeyHash::of(stored);
        }
        let key = &stored[prefix_length(stored).unwrap_or(0)..];
        KeyHash::of(hash_tag(key).unwrap_or(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hash_tags_follow_the_rules_of_redis_cluster() {
        let counted = [
            ("{user1000}.following", "user1000"),
            ("foo{}{bar}", "foo{}{bar}"),
            ("foo{{bar}}zap", "{bar"),
            ("foo{bar}{zap}", "bar"),
            ("}open{", "}open{"),
        ];
        for (key, part) in counted {
            for keyspace in [Keyspace::FIRST, Keyspace(7)] {
                let stored = keyspace.stored_key(&key.into()).unwrap();
                assert_eq!(Placement::HashTags.of(&stored), KeyHash::of(part.as_bytes()), "{key}");
                assert_eq!(Placement::WholeKey.of(&stored), KeyHash::of(&stored));
            }
        }
    }
}
