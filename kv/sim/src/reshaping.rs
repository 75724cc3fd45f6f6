//! Scripted histories of moves and of replicas that return.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join, join_all, select};
use semel_cluster::replica::Disk;
use semel_cluster::reshape::{Reshard, remove, reshard};
use semel_cluster::timing::PATIENCE;
use semel_ftl::{FtlKind, Timestamp};
use semel_store::{Error, Result, Store, Transaction, Value};

use crate::stage::{SHARDS, Stage, require};
use crate::trial::small_flash;

fn key(number: usize) -> Bytes {
    format!("key:{number}").into()
}

async fn put(store: &Rc<dyn Store>, key: &Bytes, len: usize) -> Result<()> {
    let mut txn = Transaction::new(store.clone());
    txn.put(key, &Value::String(vec![7; len].into()), None)?;
    txn.commit(false).await.map(drop)
}

async fn fill(store: &Rc<dyn Store>, keys: usize, len: usize) -> Result<()> {
    for number in 0..keys {
        put(store, &key(number), len).await?;
    }
    Ok(())
}

#[test]
fn a_move_keeps_to_its_rate() -> Result<()> {
    Stage::run(None, async |stage| {
        fill(&stage.client(0), 400, 1000).await?;
        let start = stage.world.handle.now();
        reshard(&stage.router, Reshard::to(1).rate(4 << 10), |progress| {
            // Half of 400 kB moves.
            let most = (stage.world.handle.now() - start).as_secs_f64() * 4096.0 / 180_000.0;
            assert!(progress.keys_moved == 0 || most >= 1.0);
        })
        .await?;
        require(stage.router.routes().owners(Timestamp::LATEST).len() == 1, "the keys did not move")
    })
}

#[test]
fn a_move_ends_under_heavy_writes_and_holds_none_up_for_a_second() -> Result<()> {
    Stage::run(None, async |stage| {
        let handle = &stage.world.handle;
        let store = stage.client(0);
        let has_moved = || stage.router.routes().owners(Timestamp::LATEST).len() == 1;
        let write = async |writer: usize| {
            let mut longest = Duration::ZERO;
            let mut count = 0;
            while !has_moved() {
                let began = handle.now();
                count += 1;
                put(&store, &key(writer * 1000 + count % 100), 20_000).await.unwrap();
                longest = longest.max(handle.now() - began);
            }
            longest
        };
        let begin_later = async {
            handle.sleep(Duration::from_millis(200)).await;
            reshard(&stage.router, Reshard::to(1), |_| {}).await
        };
        let (waits, outcome) = join(join_all((0..16).map(write)), begin_later).await;
        require(waits.iter().all(|&wait| wait < Duration::from_secs(1)), "a write waited too long")?;
        outcome
    })
}

#[test]
fn a_scan_misses_no_key_that_moves_to_a_shard_it_has_passed() -> Result<()> {
    Stage::run(None, async |stage| {
        let store = stage.client(0);
        fill(&store, 100, 1).await?;
        let mut seen = BTreeSet::new();
        let mut cursor = 0;
        let mut is_resharded = false;
        loop {
            let (keys, next) = Transaction::new(store.clone()).scan(cursor, 5).await?;
            if !is_resharded && keys.iter().any(|key| stage.router.shard_of(key) == SHARDS[1]) {
                reshard(&stage.router, Reshard::to(1), |_| {}).await?;
                is_resharded = true;
            }
            seen.extend(keys);
            cursor = next;
            if cursor == 0 {
                return require(is_resharded && seen.len() == 100, "a key was missed");
            }
        }
    })
}

#[test]
fn a_reshard_onto_a_shard_without_room_says_so_and_can_be_taken_back() -> Result<()> {
    Stage::run(Some(&small_flash(FtlKind::Mftl)), async |stage| {
        let store = stage.client(0);
        let stats = || stage.primary_of(SHARDS[0]).unwrap().node().unwrap().stats();
        let mut keys = 0;
        while stats().live_bytes < stats().capacity_bytes / 10 * 7 {
            put(&store, &key(keys), 5000).await?;
            keys += 1;
            stage.world.handle.sleep(Duration::from_millis(100)).await;
        }
        let refusal = reshard(&stage.router, Reshard::to(1), |_| {}).await;
        require(
            matches!(refusal, Err(Error::Invalid(why)) if why.contains("shard 0 has no room")),
            "it was not refused",
        )?;
        reshard(&stage.router, Reshard::to(2), |_| {}).await?;
        require(Transaction::new(store).count().await? == keys as u64, "keys were lost")
    })
}

#[test]
fn keys_that_moved_under_a_plan_that_everyone_has_lost_are_still_found() -> Result<()> {
    Stage::run(Some(&small_flash(FtlKind::Mftl)), async |stage| {
        let world = &stage.world;
        fill(&stage.client(0), 50, 10).await?;
        let snapshot = world.network.etcd.writes();
        let has_moved = async {
            while world.network.etcd.map().routes().moves().is_empty() {
                world.handle.sleep(Duration::from_millis(1)).await;
            }
        };
        select(pin!(reshard(&stage.router, Reshard::to(1), |_| {})), pin!(has_moved)).await;
        for host in &world.hosts {
            world.crash_node(host, true);
        }
        world.network.etcd.restore(snapshot);
        world.start_operator();
        for host in &world.hosts {
            world.start_node(host);
        }
        world.handle.sleep(5 * PATIENCE).await;
        let map = world.network.etcd.map();
        require(
            !map.routes().moves().is_empty() && map.routes().surplus(map.shard_count()) == 0,
            "it is lopsided",
        )?;
        require(Transaction::new(stage.client(0)).count().await? == 50, "keys were lost")
    })
}

#[test]
fn a_former_primary_with_a_write_that_nobody_else_took_is_wiped() -> Result<()> {
    Stage::run_retaining(Some(&small_flash(FtlKind::Mftl)), Duration::from_secs(600), async |stage| {
        let world = &stage.world;
        let key = stage.key_on(SHARDS[0]);
        put(&stage.client(0), &key, 1).await?;
        for diverges in [false, true] {
            let primary = stage.primary_of(SHARDS[0]).unwrap();
            if diverges {
                for other in stage.hosts_of(SHARDS[0]).iter().filter(|other| other.address != primary.address)
                {
                    world.network.cut.borrow_mut().insert((primary.address, other.address));
                }
                world.handle.timeout(Duration::from_millis(100), put(&stage.client(0), &key, 2)).await;
            }
            world.crash_node(primary, false);
            world.network.cut.take();
            world.handle.sleep(3 * PATIENCE).await;
            world.start_node(primary);
            require(world.await_health(|| true).await, "it did not return")?;
            let held = primary.node().unwrap().replica().unwrap().ftl.history(&key, 9).await?;
            require(
                held.len() == 1 && world.network.watch.resumptions.get() == 1,
                "it kept the wrong things",
            )?;
        }
        Ok(())
    })
}

/// A replica takes its watermark as proof of what every member has.
#[test]
fn a_restart_on_a_crowded_drive_does_not_move_the_watermark_past_what_is_stable() -> Result<()> {
    let flash = small_flash(FtlKind::Skimpy);
    Stage::run(Some(&flash), async |stage| {
        let world = &stage.world;
        let undecided = stage.prepare_apart().await?;
        let store = stage.client(0);
        let free_keys: Vec<_> =
            (0..40).map(key).filter(|key| stage.router.shard_of(key) == SHARDS[0]).collect();
        // Nothing is stable beyond the undecided transaction, so history fills the drive.
        for key in free_keys.iter().cycle() {
            if put(&store, key, 3000).await.is_err() {
                break;
            }
        }
        for host in stage.hosts_of(SHARDS[0]) {
            for _ in 0..2 {
                world.crash_node(host, true);
                world.start_node(host);
                world.handle.sleep(Duration::from_secs(2)).await;
            }
            let replica = host.node().and_then(|node| node.replica()).unwrap();
            require(replica.table().stable() < undecided.time, "it takes too much for stable")?;
        }
        Ok(())
    })
}

#[test]
fn an_emptied_shard_whose_images_are_all_gone_retires_and_one_that_is_only_down_does_not() -> Result<()> {
    Stage::run_retaining(Some(&small_flash(FtlKind::Mftl)), Duration::from_secs(600), async |stage| {
        let world = &stage.world;
        fill(&stage.client(0), 50, 10).await?;
        let shrink = || reshard(&stage.router, Reshard::to(1), |_| {});
        shrink().await?;
        let hosts = stage.hosts_of(SHARDS[1]);
        for host in &hosts {
            world.crash_node(host, false);
        }
        require(world.handle.timeout(5 * PATIENCE, shrink()).await.is_none(), "it gave the shard up")?;
        for host in &hosts {
            host.attach(&world.handle, 0).wipe().await?;
            world.start_node(host);
        }
        require(world.handle.timeout(5 * PATIENCE, shrink()).await == Some(Ok(())), "it did not end")?;
        require(stage.router.map().live_shards().count() == 1, "the shard did not retire")?;
        require(Transaction::new(stage.client(0)).count().await? == 50, "keys were lost")
    })
}

#[test]
fn a_retirement_outlives_the_removal_of_its_nodes_a_power_cut_and_a_restore_of_etcd() -> Result<()> {
    Stage::run(Some(&small_flash(FtlKind::Mftl)), async |stage| {
        let world = &stage.world;
        let leavers = stage.hosts_of(SHARDS[1]);
        let stayers = stage.hosts_of(SHARDS[0]);
        let snapshot = world.network.etcd.writes();
        let has_retired = async {
            while !world.network.etcd.map().shard(SHARDS[1]).is_retired() {
                world.handle.sleep(Duration::from_millis(1)).await;
            }
        };
        let shrink = async {
            reshard(&stage.router, Reshard::to(1), |_| {}).await.ok();
            std::future::pending::<()>().await;
        };
        select(pin!(shrink), pin!(has_retired)).await;
        for outcome in join_all(leavers.iter().map(|host| remove(&stage.router, host.address))).await {
            outcome?;
        }
        for host in &world.hosts {
            world.crash_node(host, true);
        }
        world.network.etcd.restore(snapshot);
        world.start_operator();
        for host in stayers {
            world.start_node(host);
        }
        world.handle.sleep(5 * PATIENCE).await;
        require(world.network.etcd.map().shard(SHARDS[1]).is_retired(), "the retirement was lost")
    })
}
