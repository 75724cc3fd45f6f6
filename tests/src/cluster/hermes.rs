//! Hermes on real processes.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use semel_kv::Db;
use semel_kv::cluster::Cluster;

use super::{Finish, Rig};
use crate::harness::{amount, eventually};
use crate::script::{Script, connect};

fn hermes_cluster(shards: usize) -> Rig {
    let mut rig = Rig::formatted_as(&format!("--shards {shards} --replication hermes"), 3 * shards, "");
    for index in 0..3 * shards {
        rig.start(index);
    }
    rig.await_ready();
    rig
}

/// What the clients of one counter have been told.
#[derive(Default)]
struct Counter {
    /// The value that each acknowledged increment gave, and when.
    increments: Mutex<Vec<(u64, Instant)>>,
    in_doubt: AtomicU64,
    highest_seen: AtomicU64,
    done: AtomicBool,
}

impl Counter {
    /// Increments and reads the counter through one node.
    fn use_through(&self, port: u16) {
        while !self.done.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(10));
            let Ok(mut client) = connect(&format!("127.0.0.1:{port}")) else { continue };
            for command in ["INCR counter", "GET counter"].repeat(5) {
                let seen_before = self.highest_seen.load(SeqCst);
                let reply =
                    client.pipeline(&[command]).map_or("-INDOUBT".into(), |mut replies| replies.remove(0));
                let is_increment = command.starts_with("INCR");
                let Ok(value) = reply.parse::<u64>() else {
                    assert!(reply.starts_with("-INDOUBT") || reply.starts_with("-TRYAGAIN"), "{reply}");
                    self.in_doubt.fetch_add(u64::from(is_increment && reply.starts_with("-INDOUBT")), SeqCst);
                    break;
                };
                assert!(
                    value >= seen_before + u64::from(is_increment),
                    "{command} gave {value} after {seen_before}"
                );
                self.highest_seen.fetch_max(value, SeqCst);
                if is_increment {
                    self.increments.lock().unwrap().push((value, Instant::now()));
                }
            }
        }
    }

    fn await_increments(&self) {
        let before = self.increments.lock().unwrap().len();
        eventually("increments", || (self.increments.lock().unwrap().len() > before + 60).then_some(()));
    }

    /// The longest time without an increment since `start`.
    fn longest_gap(&self, start: Instant) -> Duration {
        let times: Vec<_> = self.increments.lock().unwrap().iter().map(|&(_, at)| at).collect();
        times.windows(2).filter(|pair| pair[1] >= start).map(|pair| pair[1] - pair[0]).max().unwrap()
    }
}

/// `FAILOVERS=N` repeats the faults.
#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_counter_loses_and_repeats_nothing_through_kills_and_pauses_of_any_replica() {
    let mut rig = hermes_cluster(1);
    rig.node(0).client().expect("SET counter 0 -> OK");
    let counter = Counter::default();
    std::thread::scope(|scope| {
        let _finish = Finish(&counter.done);
        for (port, _) in rig.ports.clone() {
            let counter = &counter;
            scope.spawn(move || counter.use_through(port));
        }
        let faults = [
            ("primary", Signal::SIGKILL),
            ("backup", Signal::SIGSTOP),
            ("backup", Signal::SIGKILL),
            ("primary", Signal::SIGSTOP),
        ];
        for (role, signal) in faults.repeat(amount("FAILOVERS", 1) as usize) {
            counter.await_increments();
            let victim = (rig.primary(0) + usize::from(role == "backup")) % 3;
            let start = Instant::now();
            rig.node(victim).signal(signal);
            counter.await_increments();
            println!("after {signal} of a {role}, writes resumed within {:.2?}", counter.longest_gap(start));
            if signal == Signal::SIGKILL {
                rig.nodes[victim] = None;
                rig.start(victim);
            } else {
                rig.node(victim).signal(Signal::SIGCONT);
            }
            rig.await_ready();
        }
        counter.await_increments();
        for node in rig.nodes.iter().flatten() {
            node.signal(Signal::SIGKILL);
        }
        for index in 0..3 {
            rig.nodes[index] = None;
            rig.start(index);
        }
        counter.await_increments();
    });
    let increments = counter.increments.into_inner().unwrap();
    let values: BTreeSet<_> = increments.iter().map(|&(value, _)| value).collect();
    assert_eq!(values.len(), increments.len(), "two increments gave one value");
    let possible = values.len() as u64..=values.len() as u64 + counter.in_doubt.into_inner();
    for index in 0..3 {
        let total = eventually("the total", || rig.node(index).client().ask("GET counter").parse().ok());
        assert!(possible.contains(&total), "{total} is not in {possible:?}");
    }
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn any_replica_serves_single_keys_locally_and_what_needs_more_is_refused() {
    let mut rig = hermes_cluster(2);
    assert_eq!(rig.status()["replication"], "hermes");
    let mut client = rig.node(0).client();
    client.expect(
        "SET a 1 -> OK; SET a 2 NX GET -> 1; APPEND a 0 -> 2; HSET h f v -> 1; RPUSH l x y -> 2; LPOP l -> x",
    );
    client.expect("MULTI -> OK; INCR a -> QUEUED; INCR a -> QUEUED; EXEC -> [11 12]; SET brief 1 PX 1 -> OK; DEL h -> 1");

    let long_list = (0..2000).fold("RPUSH l".to_owned(), |line, number| line + &format!(" {number}"));
    let refused =
        ["MSET a 0 b 0", "MGET a l", "RENAME a b", "WATCH a", "SEMEL.BEGIN", "SEMEL.NOW", "SEMEL.HISTORY a"];
    for command in refused.into_iter().chain(["DBSIZE", "KEYS *", "FLUSHALL", &long_list]) {
        assert!(client.ask(command).contains("--replication primary"), "{command:.30}");
    }
    client.expect("MULTI -> OK; SET a 0 -> QUEUED; SET b 0 -> QUEUED; EXEC -> -ERR this cluster uses Hermes");
    let script = "redis.call('SET', 'a', 0) redis.pcall('SET', 'b', 0)";
    assert!(
        client
            .call(&["EVAL", script, "0"])
            .map_or_else(|error| error.to_string(), |reply| reply.text())
            .contains("Hermes")
    );
    rig.folder
        .refuses(&format!("semel cluster reshard --etcd {} --shards 1", rig.url()), "cannot be resharded");
    rig.folder
        .refuses(&format!("semel cluster init --etcd {} --shards 2", rig.url()), "other kind of replication");

    let mut local_readers = 0;
    for index in 0..6 {
        let mut client = rig.node(index).client();
        eventually("a lease", || (client.figure("is_leased") == 1.0).then_some(()));
        let before = client.figure("reads_local");
        client.expect("GET a -> 12");
        local_readers += (client.figure("reads_local") - before) as usize;
        client.expect("LLEN l -> 1; EXISTS b -> 0; EXISTS brief -> 0");
    }
    assert_eq!(local_readers, 3);
    assert!(["[0 [a l]]", "[0 [l a]]"].contains(&client.ask("SCAN 0 COUNT 1000").as_str()));

    let db = Db::connect(Cluster::new(rig.url())).unwrap();
    db.put("from", "rust").unwrap();
    db.transaction(|txn| txn.get("from").map(|old| txn.put("from", [&old.unwrap()[..], b"!"].concat())))
        .unwrap();
    assert_eq!(db.get("from").unwrap().unwrap(), "rust!");
    assert!(
        db.snapshot().is_err() && db.transaction(|txn| txn.get("a").and_then(|_| txn.get("from"))).is_err()
    );

    rig.nodes[0].take().unwrap().stop();
    assert_eq!(rig.folder.json("semel check 0")["ok"], true);
}
