//! A shard's own record of which keys it has. It is a replicated key, and a move changes it in a transaction.

use std::rc::Rc;

use semel_ftl::{Ftl, Timestamp, Write};
use semel_replication::{Record, Routes, ShardId};
use semel_store::keys::HOLDING_KEY;
use semel_store::{Error, Result};
use semel_txn::KeyHash;
use serde::{Deserialize, Serialize};

use crate::map::Map;

const HOLDING_VERSION: u32 = 1;

/// Its fields keep their order within a version.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Holding {
    version: u32,
    /// They have every move that the shard took part in.
    pub(crate) routes: Rc<Routes>,
    /// When it first had keys. Any that the routes give it before then were those of a shard that has retired.
    pub(crate) since: Option<Timestamp>,
    /// Whether it may store keys that are not its own: ones that it has given away, or has not yet been given.
    pub(crate) has_strays: bool,
}

impl Holding {
    /// That of a shard which has taken part in no move.
    fn initial(map: &Map, shard: ShardId) -> Self {
        let routes = Rc::new(Routes::new(map.routes().first_shards()));
        let is_original = usize::from(shard.0) < routes.first_shards() && map.shard(shard).born.0 == 0;
        let since = is_original.then_some(Timestamp::ZERO);
        Self { version: HOLDING_VERSION, routes, since, has_strays: false }
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        match postcard::from_bytes::<Self>(bytes) {
            Ok(holding) if holding.version == HOLDING_VERSION => Ok(holding),
            _ => Err(Error::invalid("the shard's record of its keys is of a newer version; upgrade Semel")),
        }
    }

    /// The latest that a replica of `shard` has, and when that was written.
    pub(crate) async fn read(ftl: &Ftl, map: &Map, shard: ShardId) -> Result<(Self, Timestamp)> {
        let found = ftl.lookup(HOLDING_KEY, Timestamp::LATEST).await?;
        match found.value.zip(found.version) {
            Some((bytes, version)) => Ok((Self::decode(&bytes)?, version.time)),
            None => Ok((Self::initial(map, shard), Timestamp::ZERO)),
        }
    }

    /// The one that a record writes. Such a record writes nothing else.
    pub(crate) fn written_by(record: &Record) -> Option<Self> {
        let write = record.writes.first().filter(|write| write.key == HOLDING_KEY)?;
        Self::decode(write.value.as_ref()?).ok()
    }

    pub(crate) fn to_write(&self) -> Write {
        Write::put(HOLDING_KEY, postcard::to_stdvec(self).expect("a vector takes any length"))
    }

    pub(crate) fn with_strays(&self, has_strays: bool) -> Self {
        Self { has_strays, ..self.clone() }
    }

    /// What it becomes by the move at `at`, which `routes` have.
    pub(crate) fn after_move(&self, routes: Rc<Routes>, at: Timestamp, has_strays: bool) -> Self {
        Self { version: HOLDING_VERSION, routes, since: self.since.or(Some(at)), has_strays }
    }

    /// Whether the shard had begun to hold keys by `at`.
    pub(crate) fn reaches_back_to(&self, at: Timestamp) -> bool {
        self.since.is_some_and(|since| since <= at)
    }

    /// Since when `shard`, whose holding this is, had a key at `at`. `None` if it did not have it.
    pub(crate) fn owned_since(&self, shard: ShardId, hash: KeyHash, at: Timestamp) -> Option<Timestamp> {
        let tenure = self.routes.tenure(hash, at);
        (tenure.shard == shard && self.reaches_back_to(tenure.since)).then_some(tenure.since)
    }

    /// How many hashes `shard` has now.
    pub(crate) fn width(&self, shard: ShardId) -> u128 {
        if self.since.is_some() { self.routes.width_of(shard) } else { 0 }
    }
}
