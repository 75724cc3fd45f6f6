//! Scripted histories of keys that move to their users, of pipelined commits, and of reads on backups.
#![allow(clippy::unwrap_used)]

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join, join_all};
use semel_cluster::Reads;
use semel_cluster::map::{Map, Protocols};
use semel_cluster::reshape::{Reshard, reshard};
use semel_cluster::timing::COLD;
use semel_collections::get_string;
use semel_ftl::{FtlKind, Timestamp};
use semel_replication::ShardId;
use semel_store::{Error, Result, Scope, Store, Transaction, Value};

use crate::owners::Owners;
use crate::residents::Resident;
use crate::stage::{Stage, text};
use crate::trial::small_flash;
use crate::world::Host;
use crate::{Behaviour, Plant};

const HOME: ShardId = ShardId(0);
const HOSTS: [ShardId; 2] = [ShardId(1), ShardId(2)];

fn play(protocols: Protocols, script: impl AsyncFnOnce(&Stage) -> Result<()>) -> Result<()> {
    let map = Map::new(1, 3, 3)?.with_protocols(protocols)?;
    Stage::run_on(&map, None, Duration::from_secs(3600), None, async |stage| {
        stage.world.network.has_loopback.set(true);
        script(stage).await?;
        stage.world.handle.sleep(Duration::from_secs(1)).await;
        assert_eq!(Owners::of(&stage.world).check(&stage.world), Ok(()));
        Ok(())
    })
}

fn with_ownership(script: impl AsyncFnOnce(&Stage) -> Result<()>) -> Result<()> {
    play(Protocols { ownership: true, ..Protocols::default() }, script)
}

fn client_on(host: &Host) -> Rc<dyn Store> {
    Resident::new(host.node().unwrap(), Behaviour::default()).store
}

fn outsider(stage: &Stage) -> Rc<dyn Store> {
    stage.world.start_client(0, &Behaviour::default(), Duration::ZERO)
}

fn guests_of(stage: &Stage, shard: ShardId) -> usize {
    stage.primary_of(shard).unwrap().node().unwrap().replica().unwrap().titles().guests()
}

async fn put(
    store: &Rc<dyn Store>,
    key: &Bytes,
    value: &'static str,
    expires: Option<Timestamp>,
) -> Result<Timestamp> {
    let mut txn = Transaction::begin(store.clone()).await?;
    txn.put(key, &text(value), expires)?;
    Ok(txn.commit(false).await?.time)
}

async fn get(store: &Rc<dyn Store>, key: &Bytes) -> Result<Option<Bytes>> {
    store.read_latest(key).await?.into_string()
}

/// Appends a byte as a Redis command does, and returns the new length.
async fn append(store: &Rc<dyn Store>, key: &Bytes) -> Result<usize> {
    let scope = Scope { keys: Some([key.clone()].into()), writes: true };
    let body = async |txn: &mut Transaction| {
        let longer = [&get_string(txn, key).await?.0.unwrap_or_default()[..], b"."].concat();
        txn.put(key, &Value::String(longer.clone().into()), None)?;
        Ok(longer.len())
    };
    semel_store::run(store, &scope, body).await.0
}

/// Has a shard's primary read a key until it has moved there.
async fn attract(stage: &Stage, key: &Bytes, shard: ShardId) -> Result<()> {
    let store = client_on(stage.primary_of(shard).unwrap());
    let before = stage.world.keys_moved();
    for _ in 0..100 {
        get(&store, key).await?;
        stage.world.handle.sleep(Duration::from_millis(100)).await;
        if stage.world.keys_moved() > before {
            return Ok(());
        }
    }
    panic!("the key did not move");
}

#[test]
fn a_key_keeps_its_value_its_expiry_and_its_past_through_three_owners() -> Result<()> {
    with_ownership(async |stage| {
        let store = outsider(stage);
        let key = stage.key_on(HOME);
        let expires = stage.router.wall() + Duration::from_secs(60);
        let mut writes = vec![(put(&store, &key, "home", None).await?, "home")];
        for (shard, value) in [(HOSTS[0], "first"), (HOSTS[1], "second"), (HOME, "back")] {
            attract(stage, &key, shard).await?;
            let found = store.read_latest(&key).await?;
            assert_eq!(found.written, writes.last().unwrap().0, "a move is no write");
            assert_eq!(Transaction::begin(store.clone()).await?.count().await?, 1);
            writes.push((put(&store, &key, value, Some(expires)).await?, value));
        }
        attract(stage, &key, HOSTS[0]).await?;
        for &(at, value) in &writes {
            let mut past = Transaction::snapshot(store.clone(), Some(at)).await?;
            assert_eq!(get_string(&mut past, &key).await?.0.unwrap(), value);
            assert_eq!(past.count().await?, 1);
        }
        let history: Vec<_> =
            store.history(&key, 10).await?.iter().rev().map(|found| found.written).collect();
        assert_eq!(history, writes.iter().map(|&(at, _)| at).collect::<Vec<_>>());
        assert_eq!(store.read_latest(&key).await?.expires, Some(expires));
        stage.world.handle.sleep(Duration::from_secs(60)).await;
        assert_eq!(get(&store, &key).await?, None);
        assert_eq!(Transaction::begin(store.clone()).await?.count().await?, 0);
        Ok(())
    })
}

#[test]
fn a_move_between_a_read_and_its_commit_is_no_conflict_but_a_write_is() -> Result<()> {
    with_ownership(async |stage| {
        let store = outsider(stage);
        let key = stage.key_on(HOME);
        put(&store, &key, "old", None).await?;
        for (shard, is_written) in [(HOSTS[0], false), (HOSTS[1], true)] {
            let mut txn = Transaction::begin(store.clone()).await?;
            txn.get(&key).await?;
            if is_written {
                put(&store, &key, "other", None).await?;
            }
            attract(stage, &key, shard).await?;
            txn.put(&key, &text("new"), None)?;
            assert_eq!(txn.commit(false).await.is_err(), is_written);
        }
        Ok(())
    })
}

#[test]
fn a_guest_goes_home_when_it_is_cold_and_before_a_reshard() -> Result<()> {
    with_ownership(async |stage| {
        let store = outsider(stage);
        let key = stage.key_on(HOME);
        put(&store, &key, "kept", None).await?;
        attract(stage, &key, HOSTS[0]).await?;
        stage.world.handle.sleep(COLD / 2).await;
        assert_eq!(guests_of(stage, HOSTS[0]), 1);
        stage.world.handle.sleep(COLD).await;
        assert_eq!(guests_of(stage, HOSTS[0]), 0);

        attract(stage, &key, HOSTS[1]).await?;
        reshard(&stage.router, Reshard::to(2), |_| {}).await?;
        assert_eq!(get(&store, &key).await?.unwrap(), "kept");
        Ok(())
    })
}

#[test]
fn a_key_that_two_shards_take_turns_at_moves_ever_more_rarely() -> Result<()> {
    with_ownership(async |stage| {
        let key = stage.key_on(HOME);
        let stores = HOSTS.map(|shard| client_on(stage.primary_of(shard).unwrap()));
        let mut length = 0;
        for turn in 0..300 {
            for _ in 0..6 {
                length += 1;
                assert_eq!(append(&stores[turn % 2], &key).await?, length);
            }
            stage.world.handle.sleep(Duration::from_millis(100)).await;
        }
        assert!((8..=12).contains(&stage.world.keys_moved()), "{}", stage.world.keys_moved());
        Ok(())
    })
}

#[test]
fn a_key_is_served_after_all_three_parties_to_its_move_have_failed_over() -> Result<()> {
    with_ownership(async |stage| {
        let key = stage.key_on(HOME);
        put(&outsider(stage), &key, "kept", None).await?;
        for shard in HOSTS {
            attract(stage, &key, shard).await?;
        }
        join_all([HOME, HOSTS[0], HOSTS[1]].map(|shard| stage.fail_over(shard))).await;
        assert_eq!(get(&outsider(stage), &key).await?.unwrap(), "kept");
        assert_eq!(guests_of(stage, HOSTS[1]), 1);
        Ok(())
    })
}

/// The simulated time that 50 commands on one key take when they all come at once.
fn time_for_contending_commands(protocols: Protocols) -> Result<Duration> {
    let mut taken = Duration::ZERO;
    play(protocols, async |stage| {
        let store = client_on(stage.primary_of(HOME).unwrap());
        let key = stage.key_on(HOME);
        let start = stage.world.handle.now();
        let lengths: Result<Vec<_>> =
            join_all((0..50).map(|_| append(&store, &key))).await.into_iter().collect();
        taken = stage.world.handle.now() - start;
        let mut lengths = lengths?;
        lengths.sort_unstable();
        assert!(lengths.into_iter().eq(1..=50));
        Ok(())
    })?;
    Ok(taken)
}

#[test]
fn commands_on_one_key_do_not_wait_for_each_others_replication() -> Result<()> {
    let pipelined = time_for_contending_commands(Protocols { ownership: true, ..Protocols::default() })?;
    assert!(5 * pipelined < time_for_contending_commands(Protocols::default())?, "{pipelined:?}");
    Ok(())
}

#[test]
fn nobody_hears_of_a_pipelined_commit_that_no_majority_has() -> Result<()> {
    with_ownership(async |stage| {
        let primary = stage.primary_of(HOME).unwrap();
        let store = client_on(primary);
        let key = stage.key_on(HOME);
        for host in stage.hosts_of(HOME) {
            stage.world.network.cut.borrow_mut().insert((primary.address, host.address));
        }
        let appends = join_all((0..3).map(|_| append(&store, &key)));
        let read = async {
            stage.world.handle.sleep(Duration::from_millis(5)).await;
            get(&store, &key).await
        };
        let (lengths, seen) = join(appends, read).await;
        // The commands may have gone on at the next primary.
        let kept = get(&outsider(stage), &key).await?.unwrap_or_default().len();
        assert!(lengths.iter().flatten().all(|&length| length <= kept), "{lengths:?}, but {kept} were kept");
        assert!(seen.into_iter().flatten().all(|seen| seen.len() <= kept));
        Ok(())
    })
}

#[test]
fn without_writes_a_backup_reads_one_key_or_several_with_no_message() -> Result<()> {
    play(Protocols { reads: Reads::Any, hash_tags: true, ..Protocols::default() }, async |stage| {
        let tag = stage.key_on(HOME).escape_ascii().to_string();
        let keys = ["a", "b"].map(|name| Bytes::from(format!("{{{tag}}}{name}")));
        for key in &keys {
            put(&outsider(stage), key, "value", None).await?;
        }
        stage.world.handle.sleep(Duration::from_secs(1)).await;
        let store = client_on(stage.hosts_of(HOME).into_iter().find(|host| !host.is_primary()).unwrap());
        stage.world.network.sent.take();
        assert_eq!(get(&store, &keys[0]).await?.unwrap(), "value");
        let scope = Scope { keys: Some(keys.iter().cloned().collect()), writes: false };
        let both =
            async |txn: &mut Transaction| Ok([txn.exists(&keys[0]).await?, txn.exists(&keys[1]).await?]);
        assert_eq!(semel_store::run(&store, &scope, both).await.0?, [true, true]);
        let sent = stage.world.network.sent.take();
        assert!(sent.keys().all(|&kind| kind == "upkeep"), "{sent:?}");
        Ok(())
    })
}

/// What a key comes to if a command reads a pipelined write of it, and commits only after that was lost in a failover.
fn outcome_of_a_lost_pipeline(plant: Option<Plant>) -> Result<Bytes> {
    let mut outcome = Bytes::new();
    let map = Map::new(1, 3, 3)?.with_protocols(Protocols { ownership: true, ..Protocols::default() })?;
    Stage::run_on(&map, None, Duration::ZERO, plant, async |stage| {
        let handle = &stage.world.handle;
        let store = outsider(stage);
        let key = stage.key_on(HOME);
        put(&store, &key, "kept", None).await?;
        let primary = stage.primary_of(HOME).unwrap();
        for backup in stage.hosts_of(HOME).into_iter().filter(|host| !host.is_primary()) {
            stage.world.network.cut.borrow_mut().insert((primary.address, backup.address));
        }
        let doomed = client_on(primary);
        assert_eq!(handle.timeout(Duration::from_millis(10), put(&doomed, &key, "lost", None)).await, None);

        let mut seen = Vec::new();
        let scope = Scope { keys: Some([key.clone()].into()), writes: true };
        let body = async |txn: &mut Transaction| {
            let value = get_string(txn, &key).await?.0.unwrap();
            if seen.is_empty() {
                stage.fail_over(HOME).await;
            }
            seen.push(value.clone());
            txn.put(&key, &Value::String([&value[..], b"."].concat().into()), None)
        };
        semel_store::run(&store, &scope, body).await.0?;
        assert_eq!(seen[0], "lost");
        outcome = get(&store, &key).await?.unwrap();
        Ok(())
    })?;
    Ok(outcome)
}

#[test]
fn a_command_that_read_a_pipelined_write_fails_with_it() -> Result<()> {
    assert_eq!(outcome_of_a_lost_pipeline(None)?, "kept.");
    assert_eq!(outcome_of_a_lost_pipeline(Some(Plant::TrustPipeline))?, "lost.");
    Ok(())
}

#[test]
fn keys_move_under_a_stream_of_scans() -> Result<()> {
    with_ownership(async |stage| {
        let key = stage.key_on(HOME);
        let scan = async |index| {
            let store: Rc<dyn Store> = stage.world.start_client(index, &Behaviour::default(), Duration::ZERO);
            while stage.world.keys_moved() == 0 {
                Transaction::new(store.clone()).count().await.unwrap();
            }
        };
        let start = stage.world.handle.now();
        join(join_all((1..5).map(scan)), attract(stage, &key, HOSTS[0])).await.1?;
        assert!(stage.world.handle.now() - start < Duration::from_millis(600));
        Ok(())
    })
}

/// The share of a shard's drive that is live.
fn fill(stage: &Stage, shard: ShardId) -> f64 {
    let stats = stage.primary_of(shard).unwrap().node().unwrap().stats();
    stats.live_bytes as f64 / stats.capacity_bytes as f64
}

fn on_small_drives(script: impl AsyncFnOnce(&Stage) -> Result<()>) -> Result<()> {
    let map = Map::new(1, 3, 1)?.with_protocols(Protocols { ownership: true, ..Protocols::default() })?;
    Stage::run_on(&map, Some(&small_flash(FtlKind::Mftl)), Duration::ZERO, None, script)
}

async fn put_zeros(store: &Rc<dyn Store>, key: &Bytes, length: usize) -> Result<()> {
    let mut txn = Transaction::new(store.clone());
    txn.put(key, &Value::String(vec![0; length].into()), None)?;
    txn.commit(false).await.map(drop)
}

#[test]
fn reads_through_one_shard_do_not_fill_it() -> Result<()> {
    on_small_drives(async |stage| {
        let store = outsider(stage);
        let reader = client_on(stage.primary_of(HOME).unwrap());
        let mut keys = (0..).map(|number| Bytes::from(format!("key:{number}")));
        while [HOME, HOSTS[0], HOSTS[1]].map(|shard| fill(stage, shard)).iter().sum::<f64>() < 1.3 {
            let key = keys.next().unwrap();
            put_zeros(&store, &key, 5000).await?;
            for _ in 0..5 {
                get(&reader, &key).await?;
                stage.world.handle.sleep(Duration::from_millis(50)).await;
            }
        }
        assert!(guests_of(stage, HOME) > 0 && fill(stage, HOME) < 0.9);
        Ok(())
    })
}

#[test]
fn a_reshard_says_so_if_a_home_has_no_room_to_take_its_key_back() -> Result<()> {
    on_small_drives(async |stage| {
        let store = outsider(stage);
        let guest = stage.key_on(HOME);
        attract(stage, &guest, HOSTS[0]).await?;
        put_zeros(&store, &guest, 50_000).await?;
        let keys = (0..).map(|number| Bytes::from(format!("key:{number}")));
        for key in keys.filter(|key| stage.router.shard_of(key) == HOME) {
            stage.world.handle.sleep(Duration::from_millis(200)).await;
            if put_zeros(&store, &key, 5000).await == Err(Error::Full) {
                break;
            }
        }
        let outcome = stage
            .world
            .handle
            .timeout(Duration::from_secs(60), reshard(&stage.router, Reshard::to(2), |_| {}))
            .await;
        let refusal = outcome.unwrap().unwrap_err().to_string();
        assert!(refusal.contains("room"), "{refusal}");
        Ok(())
    })
}
