//! Scripted histories after which a shard must serve again: wrong clocks, backlogs, broken copies, faulty
//! drives and an etcd that has lost changes.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_cluster::map::MapError;
use semel_cluster::timing::{DEADLINE, PATIENCE};
use semel_collections::get_string;
use semel_ftl::FtlKind;
use semel_nvme_emu::Profile;
use semel_store::{Error, Result, Transaction, Value};

use crate::stage::{SHARDS, Stage, require};
use crate::trial::small_flash;
use crate::world::{Flash, Host};

const HOUR_NS: i64 = 3_600_000_000_000;

impl Stage {
    /// The keys of shard 0 other than the one that prepared transactions write.
    fn free_keys(&self) -> impl Iterator<Item = Bytes> {
        let keys = (0u32..).map(|number| Bytes::from(format!("free:{number}")));
        keys.filter(|key| self.router.shard_of(key) == SHARDS[0])
    }

    async fn write(&self, key: &Bytes, len: usize) -> Result<()> {
        let mut txn = Transaction::new(self.client(0));
        txn.put(key, &Value::String(vec![7; len].into()), None)?;
        txn.commit(false).await.map(drop)
    }

    async fn length(&self, key: &Bytes) -> Result<Option<usize>> {
        Ok(get_string(&mut Transaction::new(self.client(0)), key).await?.0.map(|value| value.len()))
    }

    async fn put(&self, key: &Bytes, value: &[u8]) -> Result<()> {
        let mut txn = Transaction::new(self.client(0));
        txn.put(key, &Value::String(value.to_vec().into()), None)?;
        txn.commit(false).await.map(drop)
    }

    async fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        Ok(get_string(&mut Transaction::new(self.client(0)), key).await?.0)
    }

    async fn sleep(&self, duration: Duration) {
        self.world.handle.sleep(duration).await;
    }

    fn backups(&self) -> Vec<&Rc<Host>> {
        let primary = self.primary_of(SHARDS[0]).unwrap().address;
        self.hosts_of(SHARDS[0]).into_iter().filter(|host| host.address != primary).collect()
    }
}

#[test]
fn a_primary_whose_clock_jumps_ahead_makes_way_and_bars_no_successor() -> Result<()> {
    for is_corrected_at_once in [false, true] {
        Stage::run(None, async |stage| {
            let jumper = stage.primary_of(SHARDS[0]).unwrap();
            let key = stage.key_on(SHARDS[0]);
            jumper.set_clock_offset_ns(HOUR_NS);
            if is_corrected_at_once {
                stage.world.handle.sleep(Duration::from_millis(250)).await;
                jumper.set_clock_offset_ns(0);
                stage.world.crash_node(jumper, false);
                stage.world.start_node(jumper);
            }
            stage.world.handle.sleep(DEADLINE).await;
            stage.write(&key, 1).await?;
            stage.fail_over(SHARDS[0]).await;
            stage.world.handle.sleep(DEADLINE).await;
            stage.write(&key, 2).await
        })?;
    }
    Ok(())
}

#[test]
fn a_member_whose_clock_is_far_behind_does_not_block_an_election() -> Result<()> {
    Stage::run(None, async |stage| {
        let primary = stage.primary_of(SHARDS[0]).unwrap();
        let slow = stage.backups()[1];
        slow.set_clock_offset_ns(-HOUR_NS);
        // It cannot stand itself.
        slow.node().unwrap().is_leaving.set(true);
        stage.world.crash_node(primary, false);
        stage.world.start_node(primary);
        stage.world.handle.sleep(DEADLINE).await;
        stage.write(&stage.key_on(SHARDS[0]), 1).await
    })
}

#[test]
fn a_primary_does_not_make_way_for_one_slow_clock_while_the_other_backup_is_down() -> Result<()> {
    Stage::run(None, async |stage| {
        let primary = stage.primary_of(SHARDS[0]).unwrap().address;
        let backups = stage.backups();
        backups[0].set_clock_offset_ns(-HOUR_NS);
        stage.world.crash_node(backups[1], false);
        stage.world.handle.sleep(PATIENCE / 2).await;
        stage.world.start_node(backups[1]);
        stage.write(&stage.key_on(SHARDS[0]), 1).await?;
        require(stage.primary_of(SHARDS[0]).unwrap().address == primary, "it made way")
    })
}

#[test]
fn a_backlog_of_many_messages_reaches_a_successor_that_lacks_it() -> Result<()> {
    Stage::run(None, async |stage| {
        stage.prepare_apart().await?;
        let primary = stage.primary_of(SHARDS[0]).unwrap().address;
        let backups = stage.backups();
        stage.world.network.cut.borrow_mut().insert((primary, backups[0].address));
        backups[1].node().unwrap().is_leaving.set(true);
        for key in stage.free_keys().take(20) {
            stage.write(&key, 300_000).await?;
        }
        stage.fail_over(SHARDS[0]).await;
        assert_eq!(stage.primary_of(SHARDS[0]).unwrap().address, backups[0].address);
        for key in stage.free_keys().take(20) {
            assert_eq!(stage.length(&key).await?, Some(300_000));
        }
        Ok(())
    })
}

#[test]
fn writes_leave_room_to_decide_a_transaction_that_waits_for_another_shard() -> Result<()> {
    Stage::run(
        Some(&Flash { kind: FtlKind::Mftl, profile: Profile::paper(), size: 64 << 20 }),
        async |stage| {
            stage.prepare_apart().await?;
            stage.world.handle.sleep(DEADLINE).await;
            let key = stage.free_keys().next().unwrap();
            let refusal = loop {
                if let Err(error) = stage.write(&key, 500_000).await {
                    break error;
                }
            };
            assert!(
                matches!(&refusal, Error::Unavailable(why) if why.contains("another shard")),
                "{refusal}"
            );
            stage.world.network.cut.take();
            stage.world.handle.sleep(DEADLINE).await;
            assert_eq!(stage.length(&stage.key_on(SHARDS[0])).await?, Some("new".len()));
            stage.write(&key, 500_000).await
        },
    )
}

#[test]
fn a_transaction_is_refused_if_there_is_room_to_prepare_it_but_not_to_commit_it() -> Result<()> {
    let flash = Flash { kind: FtlKind::Mftl, profile: Profile::paper(), size: 32 << 20 };
    Stage::run(Some(&flash), async |stage| {
        let capacity = stage.primary_of(SHARDS[0]).unwrap().node().unwrap().stats().capacity_bytes;
        let mut txn = Transaction::new(stage.client(0));
        for key in stage.free_keys().take(8).chain([stage.key_on(SHARDS[1])]) {
            txn.put(&key, &Value::String(vec![7; capacity as usize / 10].into()), None)?;
        }
        assert_eq!(txn.commit(false).await.err(), Some(Error::Full));
        stage.write(&stage.free_keys().next().unwrap(), 500_000).await
    })
}

#[test]
fn a_recruit_that_restarts_at_any_point_of_its_copy_is_recruited_again() -> Result<()> {
    for steps in 0..16 {
        Stage::run(None, async |stage| {
            let world = &stage.world;
            let recruit = stage.backups()[0];
            let name = || recruit.node()?.id();
            let old = name();
            world.crash_node(recruit, false);
            world.handle.sleep(2 * PATIENCE).await;
            world.start_node(recruit);
            while name().is_none() || name() == old {
                world.handle.sleep(Duration::from_micros(100)).await;
            }
            world.handle.sleep(Duration::from_micros(400) * steps).await;
            world.crash_node(recruit, false);
            world.start_node(recruit);
            require(world.await_health(|| true).await, "the shard stayed a replica short")
        })?;
    }
    Ok(())
}

#[test]
fn a_shard_takes_writes_after_electing_a_node_whose_clock_is_far_behind() -> Result<()> {
    for restarts in [false, true] {
        Stage::run(None, async |stage| {
            let backups = stage.backups();
            backups[0].set_clock_offset_ns(-HOUR_NS);
            // The other cannot stand.
            backups[1].node().unwrap().is_leaving.set(true);
            if restarts {
                stage.world.crash_node(backups[0], false);
                stage.world.start_node(backups[0]);
            }
            stage.fail_over(SHARDS[0]).await;
            stage.sleep(DEADLINE).await;
            assert!(backups[0].is_primary());
            stage.write(&stage.key_on(SHARDS[0]), 1).await?;
            // Setting the clock must not put the node an hour ahead.
            backups[0].set_clock_offset_ns(0);
            stage.write(&stage.key_on(SHARDS[0]), 2).await
        })?;
    }
    Ok(())
}

#[test]
fn a_primary_whose_drive_hangs_makes_way_and_returns_with_the_drive() -> Result<()> {
    Stage::run(Some(&small_flash(FtlKind::Mftl)), async |stage| {
        let key = stage.key_on(SHARDS[0]);
        stage.write(&key, 1).await?;
        let primary = stage.primary_of(SHARDS[0]).unwrap();
        primary.set_hung(true);
        assert_eq!(stage.length(&key).await.or(stage.length(&key).await)?, Some(1));
        assert!(!primary.is_primary());
        stage.write(&key, 2).await?;
        primary.set_hung(false);
        require(stage.world.await_health(|| true).await, "the shard stayed a replica short")
    })
}

#[test]
fn a_damaged_record_is_read_from_a_backup_and_repaired() -> Result<()> {
    for kind in [FtlKind::Mftl, FtlKind::Skimpy] {
        Stage::run(Some(&small_flash(kind)), async |stage| {
            let key = stage.key_on(SHARDS[0]);
            stage.put(&key, b"precious").await?;
            let primary = stage.primary_of(SHARDS[0]).unwrap();
            assert!(primary.damage(b"precious") > 0);
            let history = stage.client(1).history(&key, 10).await?;
            assert_eq!(history.len(), 1);
            assert_eq!(stage.get(&key).await?.unwrap(), "precious");
            assert_eq!(stage.client(1).history(&key, 10).await?[0].value, history[0].value);
            stage.sleep(DEADLINE).await;
            require(stage.world.await_health(|| true).await, "the shard stayed a replica short")?;
            let replica = primary.node().unwrap().replica().unwrap();
            let own_copy = replica.ftl.get(&key, stage.router.wall()).await?;
            require(own_copy.is_some_and(|bytes| bytes.ends_with(b"precious")), "it was not repaired")
        })?;
    }
    Ok(())
}

#[test]
fn a_spare_is_caught_up_though_each_member_has_a_damaged_record() -> Result<()> {
    Stage::run(Some(&small_flash(FtlKind::Mftl)), async |stage| {
        let keys: Vec<_> = stage.free_keys().take(2).collect();
        let values = [b"first value", b"other value"];
        stage.put(&keys[0], values[0]).await?;
        stage.put(&keys[1], values[1]).await?;
        let backups = stage.backups();
        stage.world.crash_node(backups[1], false);
        stage.sleep(2 * PATIENCE).await;
        assert!(stage.primary_of(SHARDS[0]).unwrap().damage(values[0]) > 0);
        assert!(backups[0].damage(values[1]) > 0);
        stage.world.start_node(backups[1]);
        require(stage.world.await_health(|| true).await, "the shard stayed a replica short")?;
        let copy = backups[1].node().unwrap().replica().unwrap();
        for (key, value) in keys.iter().zip(values) {
            assert!(copy.ftl.get(key, stage.router.wall()).await?.unwrap().ends_with(value));
        }
        Ok(())
    })
}

#[test]
fn a_spare_that_cannot_hold_the_shard_costs_etcd_next_to_nothing() -> Result<()> {
    // The larger shard plainly does not fit, and the smaller fails only when it is copied.
    for (excess_percent, most_writes) in [(50, 0), (5, 12)] {
        Stage::run(Some(&Flash { size: 8 << 20, ..small_flash(FtlKind::Mftl) }), async |stage| {
            let world = &stage.world;
            let spare = world.new_host(99, Some(&small_flash(FtlKind::Mftl)), 1).await?;
            world.start_node(&spare);
            stage.sleep(DEADLINE).await;
            let capacity = spare.node().unwrap().stats().capacity_bytes;
            let primary = stage.primary_of(SHARDS[0]).unwrap().node().unwrap();
            let mut keys = stage.free_keys();
            while primary.stats().live_bytes < capacity / 100 * (100 + excess_percent) {
                stage.write(&keys.next().unwrap(), 10_000).await?;
            }
            world.crash_node(stage.backups()[0], false);
            let before = world.network.etcd.writes();
            stage.sleep(Duration::from_secs(300)).await;
            // One write drops the dead member.
            let writes = world.network.etcd.writes() - before - 1;
            assert!(writes <= most_writes && (writes > 0) == (most_writes > 0), "{writes}");
            world.crash_node(&spare, false);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn failover_goes_on_after_the_map_moves_to_a_new_etcd() -> Result<()> {
    Stage::run(None, async |stage| {
        stage.world.network.etcd.move_to_new();
        stage.fail_over(SHARDS[0]).await;
        stage.write(&stage.key_on(SHARDS[0]), 1).await
    })
}

#[test]
fn a_restored_etcd_elects_no_dropped_member_and_is_recovered_from_the_nodes() -> Result<()> {
    for all_restart in [false, true] {
        Stage::run(None, async |stage| {
            let world = &stage.world;
            let key = stage.key_on(SHARDS[0]);
            let primary = stage.primary_of(SHARDS[0]).unwrap();
            let backups = stage.backups();
            let snapshot = world.network.etcd.writes();
            world.crash_node(backups[0], false);
            stage.sleep(2 * PATIENCE).await;
            stage.write(&key, 1).await?;
            stage.sleep(DEADLINE).await;
            // The dropped member, which lacks the write and knows no better, is the first to stand.
            world.crash_node(primary, false);
            world.network.etcd.restore(snapshot);
            if all_restart {
                world.crash_node(backups[1], false);
                world.start_node(backups[1]);
            }
            world.start_node(backups[0]);
            stage.sleep(DEADLINE).await;
            assert_eq!(backups[0].node().unwrap().router.problem(), Some(MapError::Outdated));
            assert!(stage.get(&key).await.unwrap_err().to_string().contains("semel cluster recover"));
            world.start_operator();
            stage.sleep(DEADLINE).await;
            assert_eq!(stage.length(&key).await?, Some(1));
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_shard_with_a_member_too_many_gives_one_up() -> Result<()> {
    Stage::run(None, async |stage| {
        let world = &stage.world;
        let backups = stage.backups();
        // Without a quorum nobody is dropped, so the spare joins as a fourth member.
        world.crash_node(backups[0], false);
        world.crash_node(backups[1], false);
        let spare = world.new_host(99, None, 1).await?;
        world.start_node(&spare);
        while world.network.etcd.map().shard(SHARDS[0]).members.len() < 4 {
            stage.sleep(Duration::from_millis(1)).await;
        }
        world.start_node(backups[0]);
        world.start_node(backups[1]);
        stage.sleep(2 * PATIENCE).await;
        assert_eq!(world.network.etcd.map().shard(SHARDS[0]).members.len(), 3);
        world.crash_node(&spare, false);
        Ok(())
    })
}

#[test]
fn one_machine_s_fast_clock_carries_no_shard_along_while_another_machine_is_down() -> Result<()> {
    Stage::run(None, async |stage| {
        let backups = stage.backups();
        backups[0].set_clock_offset_ns(HOUR_NS);
        stage
            .hosts_of(SHARDS[1])
            .into_iter()
            .find(|host| !host.is_primary())
            .unwrap()
            .set_clock_offset_ns(HOUR_NS);
        stage.world.crash_node(backups[1], false);
        stage.sleep(Duration::from_secs(30)).await;
        stage.write(&stage.key_on(SHARDS[0]), 1).await
    })
}

#[test]
fn a_damaged_primary_keeps_serving_while_etcd_is_down() -> Result<()> {
    Stage::run(Some(&small_flash(FtlKind::Skimpy)), async |stage| {
        // Damage to the key itself hides which version is due, so read repair cannot help.
        let mut keys = (0u32..).map(|number| Bytes::from(format!("precious {number}")));
        let key = keys.find(|key| stage.router.shard_of(key) == SHARDS[0]).unwrap();
        stage.put(&key, b"value").await?;
        stage.sleep(DEADLINE).await;
        let primary = stage.primary_of(SHARDS[0]).unwrap();
        stage.world.network.etcd.is_down.set(true);
        assert!(primary.damage(&key) > 0);
        assert_eq!(stage.get(&key).await, Err(Error::Corrupt));
        require(primary.is_primary(), "it made way for nobody")
    })
}

#[test]
fn a_value_that_every_replica_has_lost_costs_no_replica() -> Result<()> {
    for kind in [FtlKind::Mftl, FtlKind::Skimpy] {
        Stage::run(Some(&small_flash(kind)), async |stage| {
            let key = stage.key_on(SHARDS[0]);
            stage.put(&key, b"precious").await?;
            stage.sleep(DEADLINE).await;
            let members =
                || BTreeSet::from_iter(stage.world.network.etcd.map().shard(SHARDS[0]).members.clone());
            let before = members();
            for host in stage.hosts_of(SHARDS[0]) {
                assert!(host.damage(b"precious") > 0);
            }
            assert_eq!(stage.get(&key).await, Err(Error::Corrupt));
            stage.sleep(2 * PATIENCE).await;
            require(members() == before, "a member was wiped")
        })?;
    }
    Ok(())
}
