//! The end of a cluster's trial: the keys of all shards go into one store, where the collections are whole.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::{Ftl, Timestamp};
use semel_store::keys::KeyClass;
use semel_store::{Error, Local, Result, Store};

use super::journal::Journal;
use crate::checker::Violation;
use crate::owners::{Origin, Owners};
use crate::world::World;

#[derive(Clone, PartialEq)]
struct Record {
    written: Timestamp,
    value: Bytes,
}

async fn records(ftl: &Ftl) -> Result<BTreeMap<Bytes, Record>> {
    let mut records = BTreeMap::new();
    let mut cursor = 0;
    loop {
        let page = ftl.scan(cursor, 1000, Timestamp::LATEST).await?;
        for listed in page.keys {
            if listed.present && KeyClass::of(&listed.key).is_routed() {
                let value = ftl.get(&listed.key, Timestamp::LATEST).await?.unwrap_or_default();
                records.insert(listed.key, Record { written: listed.version.time, value });
            }
        }
        cursor = page.cursor;
        if cursor == 0 {
            return Ok(records);
        }
    }
}

/// Checks a cluster whose clients are gone and whose reapers have had their time. Returns how many transactions were
/// left in doubt.
pub(crate) async fn judge(world: &World, journal: &Journal) -> Result<u64, Violation> {
    let mut shards = BTreeMap::new();
    for (_, replica) in world.members() {
        let held = records(&replica.ftl).await?;
        let (_, first) = shards.entry(replica.identity().shard).or_insert((replica, held.clone()));
        if *first != held {
            return Err(Violation::ReplicasDiffer);
        }
    }
    let merged = Ftl::in_memory();
    let owners = Owners::of(world);
    for (replica, held) in shards.into_values() {
        for (key, Record { written, value }) in held {
            // A receipt must tell when its transaction committed.
            let written = match owners.origin(&replica, &key, written, Timestamp::LATEST)? {
                Origin::Written(written) => written,
                Origin::Range => world.network.watch.last_attempt(&key).unwrap_or(written),
                Origin::Stub => continue,
            };
            merged.put(key, value, written.into()).await.map_err(Error::from)?;
        }
    }
    let store: Rc<dyn Store> = Local::open(&world.handle, merged, Duration::ZERO).await;
    let in_doubt = journal.in_doubt();
    let findings =
        journal.settle(&store).await.map_err(|mismatch| Violation::Collections(mismatch.to_string()))?;
    if findings.garbage_nodes > 0 {
        return Err(Violation::NotReaped { nodes: findings.garbage_nodes });
    }
    Ok(in_doubt)
}
