//! One seed's run: transactions through random faults, then healing, then the checks.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_cluster::Reads;
use semel_cluster::map::{Map, Protocols};
use semel_cluster::replica::Replica;
use semel_ftl::{FtlKind, Timestamp};
use semel_nvme_emu::Profile;
use semel_replication::ownership::Standing;
use semel_runtime::{Handle, Runtime};
use semel_store::keys::user_key;
use semel_store::{Error, Result};

use crate::checker::{self, Observed, Stored, Violation, receipt};
use crate::collections::{self, Journal};
use crate::faults::{CLIENTS, Nemesis, VALIDATORS};
use crate::network::Costs;
use crate::owners::{Origin, Owners};
use crate::reshaper::Reshaper;
use crate::residents::Residents;
use crate::workload::{self, SHORT_LIFE, Workload};
use crate::world::{Flash, World, client_address};
use crate::{Behaviour, Plant, Policy};

/// Time for every node's reaper to make two laps.
const REAPING: Duration = Duration::from_secs(12);

/// What a seed's run has beside plain keys and faults.
#[derive(Debug, Clone, Copy, Default)]
pub struct Trial {
    /// The clients have caches, and there are validators where the protocols allow them.
    pub kairos: bool,
    /// The clients work on collections, and each node has a reaper.
    pub collections: bool,
    /// An operator changes the number of shards and removes nodes, and history is kept for replicas that return.
    pub reshape: bool,
    /// Which replicas answer reads. With any, each node runs a client too.
    pub reads: Reads,
    /// Each node runs a client too, and keys move to the shards whose nodes use them.
    pub ownership: bool,
    /// A bug for the checks to find.
    pub plant: Option<Plant>,
}

/// What one seed came to.
#[derive(Debug, Clone, Default)]
pub struct Verdict {
    /// Transactions that committed.
    pub committed: u64,
    /// Transactions whose client did not learn the outcome.
    pub in_doubt: u64,
    /// New epochs after each shard's first.
    pub failovers: u64,
    /// Reads served from a client's cache.
    pub cache_hits: u64,
    /// Reads that a node answered with no message.
    pub local_reads: u64,
    /// Committed transactions that listed or counted keys.
    pub scans: u64,
    /// Times that the map was rebuilt.
    pub recoveries: u64,
    /// Damaged records that were written again from a backup.
    pub repairs: u64,
    /// Times that a range of keys changed hands.
    pub moves: u64,
    /// Keys that changed hands, singly or in those ranges.
    pub keys_moved: u64,
    /// Nodes that were asked to leave.
    pub removals: u64,
    /// Replicas that came back and got only what they had missed.
    pub resumptions: u64,
    /// What went wrong.
    pub violation: Option<String>,
}

impl Verdict {
    pub(crate) fn of_violation(violation: Violation) -> Self {
        Self { violation: Some(violation.to_string()), ..Self::default() }
    }
}

/// Each user key of a replica at the time `at`. A stub has no writer.
async fn contents(replica: &Replica, at: Timestamp) -> Result<BTreeMap<Bytes, Stored>> {
    let mut found = BTreeMap::new();
    let mut cursor = 0;
    loop {
        let page = replica.ftl.scan(cursor, 1000, at).await?;
        for listed in page.keys {
            if !listed.present || user_key(listed.key.clone()).is_none() {
                continue;
            }
            let value = replica.ftl.get(&listed.key, at).await?.unwrap_or_default();
            let standing = replica.titles().standing(&listed.key, at, Some(Timestamp::ZERO));
            let writer = match standing {
                Standing::Away(_) => 0,
                _ => workload::writer(&semel_store::value::decode(value)?.into_string()?),
            };
            found
                .insert(listed.key, Stored { written: listed.version.time, writer, expires: listed.expires });
        }
        cursor = page.cursor;
        if cursor == 0 {
            return Ok(found);
        }
    }
}

/// A member of each shard and what it holds at `at`, if the members agree. One whose drive was damaged may not have
/// noticed, and is left out.
async fn shard_contents(
    world: &World,
    at: Timestamp,
) -> Result<Vec<(Rc<Replica>, BTreeMap<Bytes, Stored>)>, Violation> {
    let mut shards = BTreeMap::new();
    for (host, replica) in world.members() {
        let held = match contents(&replica, at).await {
            Err(Error::Corrupt) if host.was_damaged.get() => continue,
            Err(Error::TooOld) => continue,
            held => held?,
        };
        let (_, first) = shards.entry(replica.identity().shard).or_insert((replica, held.clone()));
        if *first != held {
            return Err(Violation::ReplicasDiffer);
        }
    }
    Ok(shards.into_values().collect())
}

/// What the cluster holds at `at`. A key that has moved is given the time at which its client wrote it.
async fn cluster_contents(world: &World, at: Timestamp) -> Result<BTreeMap<Bytes, Stored>, Violation> {
    let owners = Owners::of(world);
    let mut all = BTreeMap::new();
    for (replica, held) in shard_contents(world, at).await? {
        for (key, stored) in held {
            let written = match owners.origin(&replica, &key, stored.written, at)? {
                Origin::Written(written) => written,
                Origin::Range => {
                    world.network.watch.last_attempt(&receipt(stored.writer)).unwrap_or_default()
                }
                Origin::Stub => continue,
            };
            all.insert(key, Stored { written, ..stored });
        }
    }
    Ok(all)
}

/// Checks that the members of each shard agree on the past, as far as each of them keeps it.
async fn compare_histories(world: &World) -> Result<(), Violation> {
    for quarters in 1..4 {
        let at = Timestamp(world.handle.wall_ns()) - world.retain * quarters / 4;
        match shard_contents(world, at).await {
            Err(Violation::ReplicasDiffer) => return Err(Violation::HistoriesDiffer),
            outcome => outcome?,
        };
    }
    Ok(())
}

pub(crate) async fn await_health(world: &World) -> Result<(), Violation> {
    if world.await_health(|| true).await { Ok(()) } else { Err(Violation::NoHealing) }
}

async fn run(
    nemesis: &Nemesis,
    workload: &Workload,
    residents: &Rc<Residents>,
    seed: u64,
) -> Result<(), Violation> {
    let world = &nemesis.world;
    nemesis.heal();
    await_health(world).await.map_err(|_| Violation::NoStart)?;
    if nemesis.has_validators {
        for index in 0..VALIDATORS {
            world.start_validator(index);
        }
    }
    for index in 0..CLIENTS {
        (nemesis.restart_client)(index);
    }
    let _residents = world.protocols.has_zeus().then(|| world.handle.spawn(residents.clone().keep_up()));
    nemesis.torment(seed).await;
    if let Some(reshaper) = &nemesis.reshaper {
        world.handle.sleep(Duration::from_secs(2)).await;
        reshaper.stop();
    } else if seed % 4 == 1 && world.network.etcd.map().replicas > 1 {
        await_health(world).await?;
        nemesis.outlast_a_fault(workload).await?;
        nemesis.heal();
    }
    world.handle.sleep(Duration::from_millis(1000)).await;
    for index in 0..=CLIENTS {
        world.kill(client_address(index));
    }
    workload.stop().await;
    world.handle.sleep(Duration::from_millis(1100)).await;
    if let Some(reshaper) = &nemesis.reshaper {
        reshaper.finish().await?;
    }
    if world.reaps {
        await_health(world).await?;
        world.handle.sleep(REAPING).await;
    }
    let is_quiet = || world.members().iter().all(|(_, replica)| replica.table().prepared().next().is_none());
    if !world.await_health(is_quiet).await {
        return Err(if is_quiet() { Violation::NoHealing } else { Violation::StayedPrepared });
    }
    world.handle.sleep(Duration::from_millis(300)).await;
    Ok(())
}

async fn judge(world: &World, workload: &Workload) -> Result<Verdict, Violation> {
    // No watermark passes this while the replicas are read, and every short life is over by then.
    let end = Timestamp(world.handle.wall_ns()) + 100 * SHORT_LIFE;
    let stored = cluster_contents(world, end).await?;
    if !world.retain.is_zero() {
        compare_histories(world).await?;
    }
    let mut history = workload.history.take();
    let mut in_doubt = 0;
    for txn in workload.open.take().into_values().filter(|txn| !txn.writes.is_empty()) {
        in_doubt += 1;
        if let Some(found) = stored.get(&receipt(txn.id)) {
            history.push(Observed { at: found.written, ..txn });
        }
    }
    checker::check(&mut history, &stored, workload.keys, end)?;
    Ok(Verdict {
        committed: history.len() as u64,
        in_doubt,
        scans: history.iter().filter(|txn| txn.scan.is_some()).count() as u64,
        cache_hits: workload.cache_hits.get(),
        ..events(world)
    })
}

async fn judge_collections(
    world: &World,
    workload: &Workload,
    journal: &Journal,
) -> Result<Verdict, Violation> {
    if let Some(error) = workload.unexplained.take() {
        return Err(Violation::Unexplained(error));
    }
    let in_doubt = collections::judge(world, journal).await?;
    let committed = journal.commits() + journal.reads();
    Ok(Verdict { committed, in_doubt, cache_hits: workload.cache_hits.get(), ..events(world) })
}

/// What the cluster went through.
pub(crate) fn events(world: &World) -> Verdict {
    let map = world.network.etcd.map();
    Verdict {
        failovers: map.live_shards().map(|id| map.shard(id).failovers()).sum(),
        moves: map.routes().moves().len() as u64,
        keys_moved: world.keys_moved(),
        removals: map.leaving.len() as u64,
        resumptions: world.network.watch.resumptions.get(),
        recoveries: world.recoveries.get(),
        repairs: world.members().iter().map(|(_, replica)| replica.repaired.get()).sum(),
        ..Verdict::default()
    }
}

/// A drive so small that GC runs within a trial.
pub(crate) fn small_flash(kind: FtlKind) -> Flash {
    let mut profile = Profile::paper();
    profile.channels = 1;
    profile.dies_per_channel = 2;
    profile.page_size = 1024;
    profile.pages_per_block = 32;
    profile.flush_us = 200.0;
    Flash { kind, profile, size: 3 << 19 }
}

async fn trial(handle: &Handle, seed: u64, trial: Trial) -> Result<Verdict, Violation> {
    let Trial { kairos, collections, reshape, reads, ownership, plant } = trial;
    let journal = collections.then(Journal::default);
    let mut flash = small_flash(if seed % 5 < 3 { FtlKind::Mftl } else { FtlKind::Skimpy });
    if journal.is_some() {
        flash.size *= 2;
    }
    let mut layouts = [(2, 3, 1), (2, 3, 0), (3, 1, 0), (2, 3, 1), (1, 5, 1), (2, 3, 0), (3, 3, 0)];
    if reshape {
        layouts = [(1, 3, 4), (2, 3, 1), (2, 1, 2), (2, 3, 3), (1, 3, 3), (3, 1, 1), (1, 1, 2)];
        // One shard may come to hold what all did.
        flash.size *= 2;
    }
    let (mut shards, replicas, spares) = layouts[(seed % 7) as usize];
    let protocols = Protocols { reads, ownership, ..Protocols::default() };
    if ownership {
        // With three, a key's home can be neither its old owner nor its new one.
        shards = shards.max(2 + seed as usize % 2);
    }
    if protocols.has_zeus() {
        // The nodes' clients write too.
        flash.size *= if collections { 6 } else { 2 };
    }
    let map = Map::new(1, shards, replicas)?.with_protocols(protocols)?;
    let costs = Costs { one_way_us: 300.0, ..Costs::default() };
    let mut world = World::with_map(handle, &map, spares, Some(&flash), costs, seed, plant).await?;
    world.network.has_loopback.set(protocols.has_zeus() && world.network.chance(0.5));
    let skew = Duration::from_millis(*world.choose(&[0, 1, 5, 100]));
    world.server_skew = skew;
    world.reaps = journal.is_some();
    if reshape || ownership {
        world.retain = Duration::from_secs(*world.choose(&[0, 10, 20]));
        world.zones = *world.choose(&[0, 3]);
    }
    world.make_fallible();
    let world = Rc::new(world);
    let policy = *world.choose(&[Policy::IdealLease, Policy::FixedRisk(0.5), Policy::Naive]);
    let behaviour = Behaviour { cache: kairos.then_some((policy, 100_000)), ..Behaviour::default() };
    let workload = Workload::new(&world, behaviour, skew, journal);
    let reshaper = reshape.then(|| Reshaper::new(&world));
    let restarted = workload.clone();
    let restart_client = Box::new(move |index| restarted.start_client(index));
    let has_validators = kairos && !protocols.has_zeus();
    let nemesis = Nemesis { world, restart_client, has_validators, restores_etcd: seed % 3 == 2, reshaper };
    let at_nodes = workload.clone();
    let residents = Residents::new(&nemesis.world, move |resident| at_nodes.start_resident(resident));
    run(&nemesis, &workload, &residents, seed).await?;
    Owners::of(&nemesis.world).check(&nemesis.world)?;
    let verdict = match &workload.journal {
        Some(journal) => judge_collections(&nemesis.world, &workload, journal).await?,
        None => judge(&nemesis.world, &workload).await?,
    };
    Ok(Verdict { local_reads: residents.tally().local_reads, ..verdict })
}

impl Trial {
    /// Runs one seed.
    pub fn run(self, seed: u64) -> Verdict {
        let runtime = Runtime::simulated();
        runtime.block_on(trial(&runtime.handle(), seed, self)).unwrap_or_else(Verdict::of_violation)
    }
}

/// Runs one seed. With `kairos` the clients have caches, and there are validators.
pub fn torture(seed: u64, kairos: bool, plant: Option<Plant>) -> Verdict {
    Trial { kairos, plant, ..Trial::default() }.run(seed)
}

/// The same with clients that work on collections, and a reaper on each node.
pub fn torture_collections(seed: u64, kairos: bool, plant: Option<Plant>) -> Verdict {
    Trial { kairos, plant, collections: true, ..Trial::default() }.run(seed)
}
