//! Resharding, removing a node, zones, and catching up, on real processes.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rand::{Rng, SeedableRng};
use semel_redis::client::Client;

use super::{Finish, Rig};
use crate::harness::{Process, amount, eventually};
use crate::script::{Script, connect};

const ACCOUNTS: u64 = 24;
const LEDGERS: u64 = 6;

impl Rig {
    fn cluster_command(&self, line: &str) -> String {
        format!("semel cluster {line} --etcd {}", self.url())
    }

    fn address(&self, index: usize) -> String {
        format!("127.0.0.1:{}", self.ports[index].0)
    }

    fn members(&self, shard: usize) -> BTreeSet<usize> {
        let shard = &self.status()["shards"][shard];
        let backups = shard["backups"].as_array().unwrap().iter();
        backups.chain([&shard["primary"]]).map(|address| self.index(address)).collect()
    }

    fn total(&self, figure: &str) -> f64 {
        self.nodes.iter().flatten().map(|node| node.client().figure(figure)).sum()
    }

    /// Starts a reshard, which dropping the result kills.
    fn begin_reshard(&self, flags: &str) -> Process {
        let mut command = self.folder.command(&self.cluster_command(&format!("reshard {flags}")));
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let process = Process { child, address: String::new() };
        eventually("the reshard", || (self.status()["resharding"] == true).then_some(()));
        process
    }
}

fn fill(client: &mut Client, keys: impl Iterator<Item = u64>, value: &str) {
    let keys: Vec<_> = keys.collect();
    for some in keys.chunks(100) {
        let line = some.iter().fold("MSET".to_owned(), |line, key| line + &format!(" filler:{key} {value}"));
        eventually("a write", || (client.ask(&line) == "OK").then_some(()));
    }
}

fn items(reply: &str) -> impl Iterator<Item = &str> {
    reply.split(['[', ']', ' ']).filter(|item| !item.is_empty())
}

/// Accounts are strings, fields of hashes and scores of sorted sets, and each transfer is noted in a list.
#[derive(Default)]
struct Bank {
    acknowledged: Mutex<BTreeSet<String>>,
    audits: Mutex<u64>,
    /// When each request began, and how long it took.
    requests: Mutex<Vec<(Instant, Duration)>>,
    done: AtomicBool,
}

fn credit(account: u64, amount: i64) -> String {
    match account % 3 {
        0 => format!("INCRBY account:{account} {amount}"),
        1 => format!("HINCRBY account:{account} balance {amount}"),
        _ => format!("ZINCRBY account:{account} {amount} balance"),
    }
}

fn balance(account: u64) -> String {
    match account % 3 {
        0 => format!("GET account:{account}"),
        1 => format!("HGET account:{account} balance"),
        _ => format!("ZSCORE account:{account} balance"),
    }
}

impl Bank {
    /// Runs commands as one transaction, and gives their replies if it is known to have committed.
    fn transact(&self, client: &mut Client, commands: impl Iterator<Item = String>) -> Option<String> {
        let lines: Vec<_> = ["MULTI".into()].into_iter().chain(commands).chain(["EXEC".into()]).collect();
        let began = Instant::now();
        let reply = client.pipeline(&lines).ok().and_then(|mut replies| replies.pop());
        self.requests.lock().unwrap().push((began, began.elapsed()));
        let reply = reply?;
        assert!(["[", "-TRYAGAIN", "-INDOUBT"].iter().any(|start| reply.starts_with(start)), "{reply}");
        reply.starts_with('[').then_some(reply)
    }

    fn audit(&self, client: &mut Client) {
        let Some(balances) = self.transact(client, (0..ACCOUNTS).map(balance)) else { return };
        assert_eq!(
            items(&balances).map(|balance| balance.parse().unwrap_or(0)).sum::<i64>(),
            0,
            "{balances}"
        );
        *self.audits.lock().unwrap() += 1;
    }

    fn serve_customers(&self, ports: &[(u16, u16)], seed: u64) {
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
        while !self.done.load(Relaxed) {
            std::thread::sleep(Duration::from_millis(10));
            let port = ports[rng.random_range(0..ports.len())].0;
            let Ok(mut client) = connect(&format!("127.0.0.1:{port}")) else { continue };
            // It is long, so that the ledgers soon outgrow one record.
            let receipt = format!("{:064}", rng.random::<u64>());
            let transfer = [
                credit(rng.random_range(0..ACCOUNTS), -3),
                credit(rng.random_range(0..ACCOUNTS), 3),
                format!("RPUSH ledger:{} {receipt}", rng.random_range(0..LEDGERS)),
            ];
            if self.transact(&mut client, transfer.into_iter()).is_some() {
                self.acknowledged.lock().unwrap().insert(receipt);
            }
            self.audit(&mut client);
        }
    }

    fn await_business(&self) {
        let before = *self.audits.lock().unwrap();
        eventually("audits", || (*self.audits.lock().unwrap() > before + 20).then_some(()));
    }

    fn check_ledgers(&self, client: &mut Client) {
        let mut noted = BTreeSet::new();
        for ledger in 0..LEDGERS {
            for receipt in items(&client.ask(&format!("LRANGE ledger:{ledger} 0 -1"))) {
                assert!(noted.insert(receipt.to_owned()), "{receipt} is noted twice");
            }
        }
        assert!(self.acknowledged.lock().unwrap().is_subset(&noted), "a transfer was lost");
    }

    /// The longest that a request took, of those that met none of `failovers`.
    fn longest_wait(&self, failovers: &[(Instant, Instant)]) -> Duration {
        let requests = self.requests.lock().unwrap();
        let is_clear = |&&(began, took): &&(Instant, Duration)| {
            failovers.iter().all(|&(start, end)| began + took < start || began > end)
        };
        requests.iter().filter(is_clear).map(|&(_, took)| took).max().unwrap()
    }
}

/// Kills a shard's primary and starts it again. Returns when that was, and when the cluster was ready again.
fn kill_primary(rig: &mut Rig, shard: usize) -> (Instant, Instant) {
    let victim = eventually("a primary", || {
        let status = rig.status();
        let mut shards = status["shards"].as_array()?.iter().chain(status["retiring"].as_array()?);
        let found = shards.find(|found| found["id"] == shard && found["ready"] == true)?;
        Some(rig.index(&found["primary"]))
    });
    let killed_at = Instant::now();
    rig.nodes[victim] = None;
    rig.start(victim);
    rig.await_ready();
    (killed_at, Instant::now())
}

/// `FILLER=N` sets how many other keys there are to move.
#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_bank_goes_from_one_shard_to_three_and_back_to_two_through_kills() {
    let filler = amount("FILLER", 3000);
    let value = "v".repeat(200);
    let mut rig = Rig::new(1, 9, "--retain 1s");
    fill(&mut rig.node(0).client(), 0..filler, &value);
    let bank = Bank::default();
    let ports = rig.ports.clone();
    let mut failovers = Vec::new();
    std::thread::scope(|scope| {
        let _finish = Finish(&bank.done);
        for seed in 0..3 {
            let bank = &bank;
            let ports = &ports;
            scope.spawn(move || bank.serve_customers(ports, seed));
        }
        bank.await_business();
        // Each reshard is slow at first, so that a source, a destination and the command itself die in the middle.
        for (shards, source, destination) in [(3, 0, 1), (2, 2, 0)] {
            let command = rig.begin_reshard(&format!("--shards {shards} --rate 16KiB"));
            failovers.push(kill_primary(&mut rig, destination));
            bank.await_business();
            failovers.push(kill_primary(&mut rig, source));
            drop(command);
            rig.folder.run(&rig.cluster_command(&format!("reshard --shards {shards}")));
            bank.await_business();
            let status = rig.status();
            assert!(
                status["shards"].as_array().unwrap().len() == shards && status["resharding"] == false,
                "{status}"
            );
        }
    });
    rig.await_ready();
    assert_eq!(rig.status()["spares"].as_array().unwrap().len(), 3);
    println!("outside failovers no request took over {:.0?}", bank.longest_wait(&failovers));
    let mut client = rig.node(8).client();
    bank.check_ledgers(&mut client);
    let reads: Vec<_> = (0..filler).map(|key| format!("GET filler:{key}")).collect();
    for some in reads.chunks(1000) {
        assert!(client.pipeline(some).unwrap().iter().all(|found| *found == value));
    }
    assert_eq!(items(&client.ask("KEYS filler:*")).count() as u64, filler);
    assert_eq!(client.ask("DBSIZE"), (filler + ACCOUNTS + LEDGERS).to_string());
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_reshard_moves_only_what_it_must_and_keeps_the_past() {
    let mut rig = Rig::formatted(1, 6, "");
    for index in 0..5 {
        rig.start(index);
    }
    rig.await_ready();
    let mut client = rig.node(0).client();
    fill(&mut client, 0..1000, "old");
    let then = client.ask("SEMEL.NOW");
    fill(&mut client, 0..1000, "new");
    client.expect("SET lasting 1 EX 5000 -> OK");
    let histories = |client: &mut Client| {
        client
            .pipeline(&(0..20).map(|key| format!("SEMEL.HISTORY filler:{key}")).collect::<Vec<_>>())
            .unwrap()
    };
    let before = histories(&mut client);

    // Each sees a lock taken and released, of which a move carries no trace.
    let mut watchers: Vec<_> = (0..12).map(|_| rig.node(1).client()).collect();
    for (lock, watcher) in watchers.iter_mut().enumerate() {
        watcher.expect(&format!("WATCH lock:{lock} -> OK"));
        client.expect(&format!("SET lock:{lock} 1 -> OK; DEL lock:{lock} -> 1"));
    }

    let map = rig.stored_map();
    rig.folder.refuses(&rig.cluster_command("reshard --shards 2"), "need 3 spare nodes, and 2 are running");
    rig.folder.refuses(&rig.cluster_command("reshard --shards 1 --rate 1"), "at least 1 KiB");
    assert_eq!(rig.stored_map(), map);

    rig.start(5);
    let output = rig.folder.output(&rig.cluster_command("reshard --shards 2"));
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("keys handed over"));
    assert!((440.0..560.0).contains(&rig.total("keys_moved")));
    assert_eq!(histories(&mut client), before);
    for watcher in &mut watchers {
        watcher.expect("MULTI -> OK; SET taken 1 -> QUEUED");
        assert!(!watcher.ask("EXEC").contains("OK"));
    }
    client.expect(&format!(
        "DBSIZE -> 1001; PERSIST lasting -> 1; SEMEL.BEGIN READONLY AT {then} -> OK; DBSIZE -> 1000"
    ));
    for key in 0..20 {
        client.expect(&format!("GET filler:{key} -> old"));
    }
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn replicas_spread_over_zones_and_a_removed_primary_is_drained_first() {
    let mut rig = Rig::formatted(1, 5, "");
    for (index, zone) in ["a", "a", "b"].into_iter().enumerate() {
        rig.start_with(index, &format!("--zone {zone}"));
    }
    rig.await_ready();
    fill(&mut rig.node(0).client(), 0..100, "kept");
    assert!(
        rig.folder
            .run(&rig.cluster_command("status"))
            .contains("warning: shard 0 has several replicas in zone a")
    );
    let map = rig.stored_map();
    rig.folder.refuses(&rig.cluster_command(&format!("remove {}", rig.address(0))), "no spare is running");
    rig.folder.refuses(&rig.cluster_command(&format!("remove {}", rig.address(4))), "no node of the cluster");
    assert_eq!(rig.stored_map(), map);

    rig.start_with(3, "--zone c");
    eventually("three zones", || rig.status()["warnings"].as_array()?.is_empty().then_some(()));
    assert!(rig.members(0).is_superset(&[2, 3].into()));

    rig.start_with(4, "--zone d");
    let leaver = rig.primary(0);
    rig.folder.run(&rig.cluster_command(&format!("remove {}", rig.address(leaver))));
    rig.nodes[leaver] = None;
    rig.await_ready();
    assert!(!rig.status().to_string().contains(&rig.address(leaver)));
    rig.node(4).client().expect("DBSIZE -> 100; GET filler:7 -> kept");
    let again = format!(
        "semel serve {leaver} --etcd {} --listen 127.0.0.1:0 --peer 127.0.0.1:0 --log warn",
        rig.url()
    );
    rig.folder.refuses(&again, "has been removed");
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_replica_that_missed_one_write_in_a_hundred_copies_little_and_keeps_its_history() {
    const KEYS: u64 = 10_000;
    let mut rig = Rig::new(1, 3, "--retain 10m");
    let primary = rig.primary(0);
    let absentee = (primary + 1) % 3;
    let mut client = rig.node(primary).client();
    let value = "v".repeat(200);
    client.expect("SET story first -> OK; SET doomed 1 -> OK");
    fill(&mut client, 0..KEYS, &value);
    // What is not yet known to be on every replica would be copied too.
    std::thread::sleep(Duration::from_secs(2));
    rig.nodes[absentee] = None;
    fill(&mut client, (0..KEYS).step_by(100), &value.to_uppercase());
    client.expect("SET story second -> OK; SET story third -> OK; DEL doomed -> 1");
    let story = client.ask("SEMEL.HISTORY story");
    eventually("the replica to be dropped", || (rig.members(0).len() == 2).then_some(()));
    rig.start(absentee);
    rig.await_ready();
    let share = rig.node(absentee).client().figure("catch_up_bytes") / (KEYS as f64 * 200.0);
    println!("it copied {:.2}% of the shard", 100.0 * share);
    assert!((0.009..0.05).contains(&share));

    // Only as a primary does it show what it has. A primary hands over to the longest-standing backup first.
    for _ in 0..6 {
        let other = rig.primary(0);
        if other != absentee {
            rig.nodes[other].take().unwrap().stop();
            eventually("the primary to be dropped", || (!rig.members(0).contains(&other)).then_some(()));
            rig.start(other);
            rig.await_ready();
        }
    }
    assert_eq!(rig.primary(0), absentee);
    let mut client = rig.node(absentee).client();
    assert_eq!(client.ask("SEMEL.HISTORY story"), story);
    client.expect(&format!(
        "EXISTS doomed -> 0; GET filler:100 -> {}; GET filler:101 -> {value}",
        value.to_uppercase()
    ));
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_key_that_has_moved_announces_its_expiry() {
    const KEYS: usize = 12;
    let rig = Rig::new(2, 6, "--retain 10m");
    let mut listener = rig.node(0).client();
    listener.expect("CONFIG SET notify-keyspace-events Ex -> OK");
    listener.ask("SUBSCRIBE __keyevent@0__:expired");
    let mut client = rig.node(0).client();
    for key in 0..KEYS {
        client.expect(&format!("SET brief:{key} 1 EX 5 -> OK"));
    }
    rig.folder.run(&rig.cluster_command("reshard --shards 1"));
    let expired: BTreeSet<_> = (0..KEYS).map(|_| listener.receive().unwrap().text()).collect();
    assert_eq!(expired.len(), KEYS);
}
