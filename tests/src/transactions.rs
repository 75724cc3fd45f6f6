//! Serializability and time travel, through the server.

use std::collections::{HashMap, HashSet};
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use semel_ftl::Timestamp;
use semel_redis::client::Client;
use semel_txn::history::{self, Committed};

use crate::harness::{STORES, amount, eventually, server};
use crate::script::{Script, connect};

/// Runs two transactions side by side. The first commits, and the second must lose.
fn second_loses(first: &str, second: &str) {
    for ftl in STORES {
        let (process, _folder) = server(&format!("--size 64MiB --ftl {ftl}"), "");
        let mut a = process.client();
        let mut b = process.client();
        a.expect("MSET x 1 y 1 -> OK; SEMEL.BEGIN -> OK");
        b.expect("SEMEL.BEGIN -> OK");
        a.expect(first);
        b.expect(second);
        a.expect("SEMEL.COMMIT -> TIME");
        b.expect("SET loser 1 -> OK; SEMEL.COMMIT -> -CONFLICT; EXISTS loser -> 0");
    }
}

#[test]
fn write_skew_is_refused() {
    second_loses("MGET x y -> [1 1]; SET x 0 -> OK", "MGET x y -> [1 1]; SET y 0 -> OK");
}

#[test]
fn a_scan_cannot_outlive_a_key_that_it_saw() {
    for ftl in STORES {
        let (process, _folder) = server(&format!("--size 64MiB --ftl {ftl}"), "");
        let mut watcher = process.client();
        watcher.expect("SET lease x EX 3 -> OK");
        let scanners = ["KEYS * -> [lease]", "DBSIZE -> 1"].map(|scan| {
            let mut client = process.client();
            client.expect(&format!("SEMEL.BEGIN -> OK; {scan}; SET flag 1 -> OK"));
            client
        });
        eventually("the key expires", || (watcher.ask("EXISTS lease flag") == "0").then_some(()));
        for mut client in scanners {
            client.expect("SEMEL.COMMIT -> -CONFLICT");
        }
    }
}

#[test]
fn a_lost_update_is_refused() {
    second_loses("INCR x -> 2", "INCR x -> 2");
}

#[test]
fn a_phantom_on_an_absent_key_is_refused() {
    second_loses("EXISTS b -> 0; SET a 1 -> OK", "GET a -> nil; SET b 1 -> OK");
}

#[test]
fn a_count_of_the_keys_is_serializable() {
    second_loses("DBSIZE -> 2; SET a 1 -> OK; DBSIZE -> 3", "DBSIZE -> 2; KEYS a -> []");
}

#[test]
fn a_forgotten_transaction_times_out_and_frees_the_watermark() {
    let (process, _folder) = server("--size 64MiB", "--retain 0 --txn-timeout 1s");
    let mut idle = process.client();
    let mut busy = process.client();
    idle.expect("SET k old -> OK; SEMEL.BEGIN -> OK");
    let during = busy.ask("SEMEL.NOW");
    busy.expect(&format!("SET k new -> OK; SEMEL.GETAT k {during} -> old"));
    eventually("the watermark", || {
        busy.ask(&format!("SEMEL.GETAT k {during}")).starts_with("-TOOOLD").then_some(())
    });
    idle.expect("SET k stray -> -TOOOLD; SEMEL.COMMIT -> -TOOOLD; GET k -> new");
}

#[test]
fn the_past_reads_right_after_gc_and_a_restart_or_is_too_old() {
    for ftl in STORES {
        let (mut process, folder) = server(&format!("--size 64MiB --ftl {ftl} --device file"), "--retain 1h");
        let mut client = process.client();
        let mut times = Vec::new();
        for round in 0..150 {
            let fill: Vec<_> = (0..300).map(|key| format!("SET {key} {}", "f".repeat(2000))).collect();
            client.pipeline(&fill).unwrap();
            client.ask(&if round % 5 == 4 { "DEL k".into() } else { format!("SET k {round}") });
            times.push(client.ask("SEMEL.NOW"));
        }
        assert!(client.figure("gc_collections") > 0.0);
        for _ in 0..2 {
            let mut client = process.client();
            let found = client
                .pipeline(&times.iter().map(|time| format!("SEMEL.GETAT k {time}")).collect::<Vec<_>>())
                .unwrap();
            let too_old = found.iter().take_while(|reply| reply.starts_with("-TOOOLD")).count();
            assert!((1..140).contains(&too_old), "{too_old} on {ftl}");
            for (round, value) in found.iter().enumerate().skip(too_old) {
                assert_eq!(*value, if round % 5 == 4 { "nil".into() } else { round.to_string() });
            }
            let history = client.call(&["SEMEL.HISTORY", "k", "COUNT", "2"]).unwrap();
            assert_eq!(
                history.items.iter().map(|pair| pair.items[1].text()).collect::<Vec<_>>(),
                ["nil", "148"]
            );
            client.expect(&format!(
                "SEMEL.BEGIN READONLY AT {} -> OK; GET k -> 147; DEL k -> -READONLY; SEMEL.ROLLBACK -> OK",
                times[147]
            ));
            client.expect(
                "SEMEL.GETAT k 2999-01-01T00:00:00Z -> -ERR; SEMEL.GETAT k 2001-01-01T00:00:00Z -> -TOOOLD",
            );
            drop(process);
            process = folder.serve("--retain 1h");
        }
    }
}

#[test]
fn scan_returns_every_key_that_stays_through_gc_and_growth() {
    for ftl in STORES {
        let (process, _folder) = server(&format!("--size 64MiB --ftl {ftl} --device file"), "--retain 0");
        let mut client = process.client();
        let mut seen = HashSet::new();
        let mut cursor = "0".to_owned();
        client.pipeline(&(0..2000).map(|key| format!("SET stay:{key} v")).collect::<Vec<_>>()).unwrap();
        for step in 0.. {
            let page = client.call(&["SCAN", &cursor, "COUNT", "200", "MATCH", "stay:*"]).unwrap();
            seen.extend(page.items[1].items.iter().map(|key| key.text()));
            cursor = page.items[0].text();
            if cursor.parse::<i64>().unwrap() == 0 {
                break;
            }
            let churn = (0..800)
                .filter(|_| step < 9)
                .map(|key| format!("MSET new:{step}:{key} v big:{key} {}", "x".repeat(12_000)));
            client.pipeline(&churn.collect::<Vec<_>>()).unwrap();
        }
        assert_eq!((seen.len(), client.ask("DBSIZE")), (2000, "10000".into()));
        assert!(client.figure("gc_collections") > 0.0);
    }
}

#[test]
fn counters_and_multi_never_conflict() {
    for ftl in STORES {
        let (process, _folder) = server(&format!("--size 64MiB --ftl {ftl}"), "--cache 0");
        let count = |index: usize| {
            let mut client = process.client();
            for _ in 0..20 {
                let lines: &[&str] = if index.is_multiple_of(10) {
                    &["MULTI", "INCR n", "DBSIZE", "HINCRBY h n 1", "EXEC"]
                } else {
                    &["INCR n"]
                };
                assert!(
                    client
                        .pipeline(lines)
                        .unwrap()
                        .iter()
                        .all(|reply| !reply.contains('-') && reply != "nil")
                );
            }
        };
        std::thread::scope(|scope| {
            for index in 0..50 {
                scope.spawn(move || count(index));
            }
        });
        process.client().expect("GET n -> 1000; HGET h n -> 100; SET short v PX 1 -> OK");
        std::thread::sleep(Duration::from_millis(5));
        process.client().expect("DBSIZE -> 2; GET short -> nil; KEYS s* -> []");
    }
}

/// One transaction over a few of twelve keys, or `None` if it surely did not commit. One that writes also
/// leaves a receipt, so that a lost reply can be looked up. Its time is zero in that case.
fn transact(
    client: &mut Option<Client>,
    address: &RwLock<String>,
    id: u64,
    rng: &mut impl Rng,
) -> Option<Committed> {
    let mut connection = client.take().or_else(|| connect(&address.read().unwrap()).ok())?;
    let reads: Vec<u64> = (0..2).map(|_| rng.random_range(0..12)).collect();
    let mut writes: Vec<u64> = (0..rng.random_range(0..3)).map(|_| rng.random_range(0..12)).collect();
    writes.dedup();
    let opening: Vec<_> =
        std::iter::once("SEMEL.BEGIN".into()).chain(reads.iter().map(|key| format!("GET {key}"))).collect();
    let seen = connection.pipeline(&opening).ok()?;
    let reads = reads
        .into_iter()
        .zip(&seen[1..])
        .map(|(key, writer)| (key, if writer == "nil" { 0 } else { writer.parse().unwrap() }))
        .collect();
    let sets = writes.iter().map(|key| format!("MSET {key} {id} receipt:{id} 1"));
    let Ok(replies) = connection.pipeline(&sets.chain(["SEMEL.COMMIT".into()]).collect::<Vec<_>>()) else {
        return Some(Committed { id, at: Timestamp::ZERO, reads, writes });
    };
    *client = Some(connection);
    let outcome = replies.last().unwrap();
    (!outcome.starts_with("-CONFLICT")).then(|| Committed {
        id,
        at: Timestamp(outcome.parse().unwrap()),
        reads,
        writes,
    })
}

/// Set `TRANSACTIONS` for a longer run on each FTL.
#[test]
fn contended_transactions_with_crashes_among_them_are_serializable() {
    let wanted = amount("TRANSACTIONS", 4000);
    for ftl in STORES {
        let (mut process, folder) =
            server(&format!("--size 256MiB --ftl {ftl} --device file"), "--retain 1h");
        let address = RwLock::new(process.address.clone());
        let ids = AtomicU64::new(1);
        let committed = AtomicU64::new(0);
        let done = AtomicBool::new(false);
        let work = |seed| {
            let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
            let mut client = None;
            let mut history = Vec::new();
            while !done.load(Relaxed) {
                let Some(mut txn) = transact(&mut client, &address, ids.fetch_add(1, Relaxed), &mut rng)
                else {
                    continue;
                };
                if txn.at == Timestamp::ZERO {
                    let receipt = format!("receipt:{}", txn.id);
                    let versions = eventually("a restart", || {
                        connect(&address.read().unwrap()).ok()?.call(&["SEMEL.HISTORY", &receipt]).ok()
                    });
                    let Some(version) = versions.items.first() else { continue };
                    txn.at = Timestamp(version.items[0].text().parse().unwrap());
                }
                history.push(txn);
                committed.fetch_add(1, Relaxed);
            }
            history
        };
        let (mut history, process) = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..8).map(|seed| scope.spawn(move || work(seed))).collect();
            let crashes = 4 + wanted / 20_000;
            for crash in 1..=crashes {
                eventually("progress", || {
                    (committed.load(Relaxed) >= wanted * crash / crashes).then_some(())
                });
                let mut address = address.write().unwrap();
                drop(process);
                process = folder.serve("--retain 1h");
                address.clone_from(&process.address);
            }
            done.store(true, Relaxed);
            (workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect::<Vec<_>>(), process)
        });
        history.sort_by_key(|txn| txn.at);
        assert_eq!(history::check(&history), Ok(()));
        let last: HashMap<_, _> =
            history.iter().flat_map(|txn| txn.writes.iter().map(|&key| (key, txn.id))).collect();
        for (key, id) in last.iter() {
            process.client().expect(&format!("GET {key} -> {id}"));
        }
        println!("{ftl}: {} transactions committed of {}", history.len(), ids.into_inner());
    }
}

#[test]
fn commands_over_many_keys_finish_whatever_expires_or_is_read_again() {
    let (process, _folder) = server("--size 256MiB --device file", "");
    let mut client = process.client();
    client
        .pipeline(&(0..20_000).map(|key| format!("SET {key} v PX {}", 1 + 2 * key)).collect::<Vec<_>>())
        .unwrap();
    let replies = client.pipeline(&["MULTI", "KEYS none*", "DBSIZE", "SET counted 1", "EXEC"]).unwrap();
    assert!(replies[4].ends_with(" OK]"), "{replies:?}");
    assert!(
        client
            .ask(&(0..20_000).fold("DEL".to_owned(), |line, key| line + &format!(" {key}")))
            .parse::<u32>()
            .unwrap()
            > 5000
    );
    client.ask(&format!("HSET h big {} small s", "x".repeat(1 << 20)));
    let lines: Vec<_> = ["MULTI"].into_iter().chain(["HGET h small"; 600]).chain(["EXEC"]).collect();
    assert!(client.pipeline(&lines).unwrap()[601].starts_with("[s s"));
}
