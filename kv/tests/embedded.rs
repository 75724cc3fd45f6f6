//! The library, from threads and from async code.
#![allow(clippy::unwrap_used)]

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use semel_ftl::Ftl;
use semel_kv::{AsyncDb, Batch, Db, DeviceKind, Entry, Error, FtlKind, Options, Timestamp, Value};
use semel_nvme_emu::image::Image;
use semel_nvme_emu::runtime::Runtime;

fn options() -> Options {
    Options::new().create(true).size(64 << 20).device(DeviceKind::File)
}

fn number(bytes: Option<semel_kv::Bytes>) -> i64 {
    bytes.map_or(0, |bytes| std::str::from_utf8(&bytes).unwrap().parse().unwrap())
}

#[test]
fn transfers_from_many_threads_keep_the_total_in_every_snapshot() {
    let divided = [1, 2, 4].map(|threads| options().partitions(4).threads(threads));
    for options in FtlKind::KEY_VALUE.iter().map(|&ftl| options().ftl(ftl)).chain(divided) {
        let folder = tempfile::tempdir().unwrap();
        let db = Db::open(folder.path().join("db"), options).unwrap();
        let transfer = |db: Db, from: u8| {
            for to in (0..50).map(|step| (from + 1 + step % 3) % 4) {
                let moved = db.transaction(|txn| {
                    let source = number(txn.get([from])?);
                    let target = number(txn.get([to])?);
                    txn.put([from], (source - 1).to_string());
                    txn.put([to], (target + 1).to_string());
                    txn.get("count").map(number).map(|count| txn.put("count", (count + 1).to_string()))
                });
                let snapshot = moved.and_then(|()| db.snapshot()).unwrap();
                assert_eq!((0..4).map(|account| number(snapshot.get([account]).unwrap())).sum::<i64>(), 0);
            }
        };
        std::thread::scope(|scope| {
            for from in 0..4 {
                let db = db.clone();
                scope.spawn(move || transfer(db, from));
            }
        });
        assert_eq!(number(db.get("count").unwrap()), 200);
    }
}

#[test]
fn history_and_snapshots_survive_a_reopening_and_a_second_open_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("db");
    let db = Db::open(&path, options()).unwrap();
    let times = [db.put(b"\xff\x00", "one").unwrap(), db.delete(b"\xff\x00").unwrap()];
    assert!(matches!(Db::open(&path, options()), Err(Error::InUse(why)) if why.contains("in use")));
    drop(db);
    let db = Db::open(&path, Options::new()).unwrap();
    let changes: Vec<_> =
        db.history(b"\xff\x00", 9).unwrap().into_iter().map(|change| (change.time, change.value)).collect();
    assert_eq!(changes, [(times[1], None), (times[0], Some(Value::String("one".into())))]);
    assert_eq!(db.snapshot_at(times[0]).unwrap().scan(0).unwrap(), (vec![b"\xff\x00"[..].into()], 0));
    assert_eq!(db.snapshot_at(times[0]).unwrap().keys().collect::<Vec<_>>(), [Ok(b"\xff\x00"[..].into())]);
    db.to_async().to_blocking().close().unwrap();
    assert_eq!(db.get("k"), Err(Error::Closed));
}

/// Runs `work` on the log of an image that is not in use.
fn with_log<T>(path: &std::path::Path, work: impl AsyncFnOnce(&Ftl) -> T) -> T {
    let runtime = Runtime::simulated();
    runtime.block_on(async {
        let image = Image::open(&runtime.handle(), path).unwrap();
        work(&Ftl::mount(&runtime.handle(), image.device, &Default::default()).await.unwrap()).await
    })
}

#[test]
fn expiry_follows_the_wall_clock_when_the_store_is_ahead_of_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("db");
    let written = Db::open(&path, options()).unwrap().put("k", "old").unwrap();
    with_log(&path, async |ftl| ftl.promise(written + Duration::from_secs(86_400)).await.unwrap());
    let db = Db::open(&path, options()).unwrap();
    let mut batch = Batch::new();
    batch.put_expiring("k", "new", Duration::from_secs(3600));
    db.write(batch).unwrap();
    assert_eq!(db.get("k").unwrap().unwrap(), "new");
    let now_ms = (written.0 / 1_000_000) as i64;
    let entry = Entry::new("at".into(), Value::String("v".into()), Some(now_ms + 600_000)).unwrap();
    let mut batch = Batch::new();
    batch.put_entry(&entry);
    db.write(batch).unwrap();
    drop(db);

    let snapshot = Db::open(&path, options()).unwrap().snapshot().unwrap();
    let entries = snapshot.entries(&["at".into(), "k".into()]).unwrap();
    assert_eq!(entries[0], Some(entry));
    let left_ms = entries[1].as_ref().unwrap().expires_at_ms.unwrap() - now_ms;
    assert!((3_599_000..3_700_000).contains(&left_ms), "{left_ms}");
    assert_eq!(snapshot.count(), Ok(2));
}

#[test]
fn a_restart_begins_above_every_time_that_was_handed_out() {
    let times: [fn(&Db) -> Timestamp; 3] = [
        |db| db.snapshot().unwrap().time(),
        |db| db.snapshot_within(Duration::ZERO).unwrap().time(),
        |db| db.begin().unwrap().commit().unwrap(),
    ];
    for time in times {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("db");
        let told = time(&Db::open(&path, options()).unwrap());
        assert!(with_log(&path, async |ftl| ftl.horizon()) >= told);
    }
}

#[test]
fn a_batch_or_a_transaction_that_fails_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(folder.path().join("db"), options()).unwrap();
    let mut batch = Batch::new();
    batch.put("a", "1").put_expiring([0; 5000], "2", Duration::from_secs(1));
    assert!(matches!(db.write(batch.clone()), Err(Error::Limit(_))));
    let mut txn = db.begin().unwrap();
    txn.write(batch);
    assert!(txn.get("a").is_err() && txn.commit().is_err());
    let refusal = db.transaction(|txn| {
        txn.put("a", "1");
        Err::<(), _>(Error::WrongType)
    });
    assert_eq!((refusal, db.snapshot().unwrap().count()), (Err(Error::WrongType), Ok(0)));
}

#[test]
fn a_long_transaction_is_judged_rightly_after_the_validator_has_forgotten_its_keys() {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(folder.path().join("db"), options()).unwrap();
    let [calm, stale] = ["calm", "stale"].map(|key| {
        let mut txn = db.begin().unwrap();
        let seen = txn.get(key).unwrap();
        txn.put("out", seen.unwrap_or_default());
        txn
    });
    db.put("stale", "changed").unwrap();
    let mut batch = Batch::new();
    for key in 0..90_000u32 {
        batch.put(key.to_le_bytes(), "");
    }
    db.write(batch).unwrap();
    assert_eq!(stale.commit(), Err(Error::Conflict));
    assert!(calm.commit().is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn async_tasks_share_a_store() {
    let folder = tempfile::tempdir().unwrap();
    let db = AsyncDb::open(folder.path().join("db"), options()).await.unwrap();
    let count = async |db: AsyncDb| {
        db.transaction(async |txn| txn.get("n").await.map(number).map(|n| txn.put("n", (n + 1).to_string())))
            .await
    };
    for task in (0..20).map(|_| tokio::spawn(count(db.clone()))).collect::<Vec<_>>() {
        task.await.unwrap().unwrap();
    }
    assert_eq!(db.get("n").await.unwrap().unwrap(), "20");
}

/// A get may be answered on its own thread, whenever the store's thread waits, as it does for every flush.
#[test]
fn a_get_beside_a_writer_sees_every_acknowledged_put_and_never_goes_back() {
    const PUTS: i64 = 400;
    for &ftl in FtlKind::KEY_VALUE {
        let folder = tempfile::tempdir().unwrap();
        let db = Db::open(folder.path().join("db"), options().ftl(ftl)).unwrap();
        let seen = AtomicI64::new(0);
        std::thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    while seen.load(SeqCst) < PUTS {
                        let at_least = seen.load(SeqCst);
                        let found = number(db.get("count").unwrap());
                        assert!(found >= at_least, "{found} after {at_least}");
                        seen.fetch_max(found, SeqCst);
                        std::thread::yield_now();
                    }
                });
            }
            for count in 1..=PUTS {
                db.put("count", count.to_string()).unwrap();
                seen.fetch_max(count, SeqCst);
            }
        });
        let other = db.clone();
        db.close().unwrap();
        assert_eq!(other.get("count"), Err(Error::Closed));
    }
}

#[test]
fn a_cached_get_does_not_show_a_put_that_is_not_yet_durable() {
    const PACK_DELAY: Duration = Duration::from_millis(300);
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(folder.path().join("db"), options().pack_delay(PACK_DELAY)).unwrap();
    let start = std::time::Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| db.put("key", "value").unwrap());
        while db.get("key").unwrap().is_none() {
            std::thread::sleep(Duration::from_millis(1));
        }
        // Its page cannot have gone to the device any sooner.
        assert!(start.elapsed() >= PACK_DELAY);
    });
}

/// With no cache, each call reads or writes the device on its own thread whenever it can.
#[test]
fn lone_calls_stay_right_while_gc_moves_their_records() {
    const KEYS: u32 = 2000;
    let value = |key: u32, round: u32| format!("{key}:{round:04} ").repeat(100 + key as usize % 900);
    let folder = tempfile::tempdir().unwrap();
    let options = options().cache(0).retain(Duration::ZERO);
    let db = Db::open(folder.path().join("db"), options.clone()).unwrap();
    let mut round = 0;
    while db.stats().unwrap().collections < 40 {
        round += 1;
        for first in (0..KEYS).step_by(50) {
            let mut batch = Batch::new();
            for key in first + 1..first + 50 {
                batch.put(key.to_string(), value(key, round));
            }
            db.write(batch).unwrap();
            db.put(first.to_string(), value(first, round)).unwrap();
            for key in (0..first + 50).rev().step_by(49) {
                assert_eq!(db.get(key.to_string()).unwrap().unwrap(), value(key, round));
            }
        }
    }
    db.close().unwrap();
    let db = Db::open(folder.path().join("db"), options).unwrap();
    for key in 0..KEYS {
        assert_eq!(db.get(key.to_string()).unwrap().unwrap(), value(key, round));
    }
}

#[test]
fn a_thread_can_call_the_store_while_it_exits() {
    struct Farewell(Db);

    impl Drop for Farewell {
        fn drop(&mut self) {
            let last = self.0.get("last").unwrap().unwrap();
            self.0.put("farewell", last).unwrap();
        }
    }

    thread_local!(static FAREWELL: std::cell::Cell<Option<Farewell>> = const { std::cell::Cell::new(None) });
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(folder.path().join("db"), options().cache(0)).unwrap();
    let own = db.clone();
    let thread = std::thread::spawn(move || {
        // It is the first of this thread's locals, and so the last to go.
        FAREWELL.set(Some(Farewell(own.clone())));
        for count in 1..=20 {
            own.put("last", count.to_string()).unwrap();
        }
    });
    thread.join().unwrap();
    assert_eq!(number(db.get("farewell").unwrap()), 20);
}

#[test]
fn a_store_with_partitions_is_one_store_and_lets_go_of_its_image() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("db");
    let db = Db::open(&path, options().partitions(4).threads(3)).unwrap();
    assert!(matches!(Db::open(&path, options()), Err(Error::InUse(_))));
    let tree = db.tree("tree");
    let mut last = Timestamp::ZERO;
    for key in 0..200u8 {
        let time = db.put([key], [key]).unwrap();
        assert!(std::mem::replace(&mut last, time) < time);
        assert_eq!(db.get([key]).unwrap().unwrap(), [key][..]);
        tree.put([key], [key; 100]).unwrap();
    }
    let before = db.stats().unwrap();
    db.grow(128 << 20).unwrap();
    assert!(db.stats().unwrap().capacity_bytes > 2 * before.capacity_bytes && before.keys > 200);
    drop((tree, db));

    let db = Db::open(&path, Options::new().threads(1).cache(0).read_only(true)).unwrap();
    assert_eq!(db.snapshot().unwrap().count().unwrap(), 201);
    assert!((0..200u8).all(|key| db.get([key]).unwrap().unwrap() == [key][..]));
    assert!(matches!(db.put("a", "b"), Err(Error::ReadOnly(_))));
}
