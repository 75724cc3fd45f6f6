//! Keys that move to their users, on real processes.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use semel_kv::Db;
use semel_kv::cluster::Cluster;
use semel_redis::client::Client;

use super::{Finish, Rig};
use crate::blocking::{block, next};
use crate::harness::{amount, eventually};
use crate::script::{Script, connect};

const SHARDS: usize = 3;
/// The customers of each branch. Money moves only within one.
const CUSTOMERS: usize = 8;

/// The sum of a figure over the running nodes.
fn total(rig: &Rig, figure: &str) -> f64 {
    rig.nodes.iter().flatten().map(|node| node.client().figure(figure)).sum()
}

/// A bank with one branch for each shard.
#[derive(Default)]
struct Bank {
    /// The port of the node that each branch uses.
    ports: Mutex<[u16; SHARDS]>,
    acknowledged: [AtomicU64; SHARDS],
    in_doubt: [AtomicU64; SHARDS],
    audits: AtomicUsize,
    done: AtomicBool,
}

impl Bank {
    /// Has each branch use the primary of the shard that lies `shift` after its own.
    fn seat(&self, rig: &Rig, shift: usize) {
        *self.ports.lock().unwrap() =
            std::array::from_fn(|branch| rig.ports[rig.primary((branch + shift) % SHARDS)].0);
    }

    fn run_branch(&self, branch: usize) {
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(branch as u64);
        while !self.done.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(5));
            let port = self.ports.lock().unwrap()[branch];
            let Ok(mut client) = connect(&format!("127.0.0.1:{port}")) else { continue };
            let [from, to] = [(); 2].map(|()| rng.random_range(0..CUSTOMERS));
            let lines = [
                "MULTI".into(),
                format!("DECRBY account:{branch}:{from} 3"),
                format!("INCRBY account:{branch}:{to} 3"),
                format!("INCR transfers:{branch}"),
                "EXEC".into(),
            ];
            let reply = client.pipeline(&lines).map_or("-INDOUBT".into(), |mut replies| replies.remove(4));
            if reply.starts_with('[') {
                self.acknowledged[branch].fetch_add(1, SeqCst);
            } else if !reply.starts_with("-TRYAGAIN") {
                assert!(reply.starts_with("-INDOUBT"), "{reply}");
                self.in_doubt[branch].fetch_add(1, SeqCst);
            }
        }
    }

    /// Adds up every account, through one node after another.
    fn run_audits(&self, ports: &[(u16, u16)]) {
        let accounts =
            (0..SHARDS * CUSTOMERS).map(|number| format!(" account:{}:{}", number % SHARDS, number / SHARDS));
        let audit = format!("MGET{}", accounts.collect::<String>());
        for (port, _) in ports.iter().cycle().take_while(|_| !self.done.load(SeqCst)) {
            std::thread::sleep(Duration::from_millis(200));
            let Ok(replies) =
                connect(&format!("127.0.0.1:{port}")).and_then(|mut client| client.pipeline(&[&audit]))
            else {
                continue;
            };
            let Some(balances) = replies[0].strip_prefix('[') else { continue };
            let sum: i64 =
                balances.trim_end_matches(']').split(' ').map(|balance| balance.parse().unwrap_or(0)).sum();
            assert_eq!(sum, 0, "{balances}");
            self.audits.fetch_add(1, SeqCst);
        }
    }

    fn await_transfers(&self, count: u64) {
        for acknowledged in &self.acknowledged {
            let goal = acknowledged.load(SeqCst) + count;
            eventually("transfers", || (acknowledged.load(SeqCst) >= goal).then_some(()));
        }
    }

    /// The share of the next transfers that commit on one shard.
    fn single_shard_share(&self, rig: &Rig) -> f64 {
        let commits = || [total(rig, "txn_single_shard"), total(rig, "txn_multi_shard")];
        let before = commits();
        self.await_transfers(40);
        let after = commits();
        (after[0] - before[0]) / (after[0] - before[0] + after[1] - before[1])
    }

    fn await_locality(&self, rig: &Rig) {
        let share =
            eventually("locality", || Some(self.single_shard_share(rig)).filter(|&share| share > 0.9));
        println!("{:.1}% of transfers are on a single shard", 100.0 * share);
    }
}

/// `FAILOVERS=N` repeats the change of nodes, and the kill that comes with it.
#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn accounts_follow_their_customers_and_add_up_through_kills() {
    let mut rig = Rig::started_as("--shards 3 --ownership --reads any", 9, "");
    let bank = Bank::default();
    let ports = rig.ports.clone();
    bank.seat(&rig, 0);
    std::thread::scope(|scope| {
        let _finish = Finish(&bank.done);
        let bank = &bank;
        for branch in 0..SHARDS {
            scope.spawn(move || bank.run_branch(branch));
        }
        scope.spawn(|| bank.run_audits(&ports));
        bank.await_locality(&rig);
        for round in 1..=amount("FAILOVERS", 2) as usize {
            let victim = rig.primary(round % SHARDS);
            bank.seat(&rig, round);
            // The kill comes while keys are on the move.
            bank.await_transfers(3);
            rig.nodes[victim] = None;
            rig.start(victim);
            rig.await_ready();
            bank.await_locality(&rig);
        }
    });
    assert!(bank.audits.load(SeqCst) > 3 && total(&rig, "keys_moved") > 0.0);
    for branch in 0..SHARDS {
        let made: u64 = eventually("the count", || {
            rig.node(0).client().ask(&format!("GET transfers:{branch}")).parse().ok()
        });
        let least = bank.acknowledged[branch].load(SeqCst);
        assert!((least..=least + bank.in_doubt[branch].load(SeqCst)).contains(&made), "{made} of {least}");
    }
}

/// Runs `reads` through a shard's primary until that sends none of them on.
fn attract(rig: &Rig, shard: usize, reads: &[String]) {
    let mut client = rig.node(rig.primary(shard)).client();
    eventually("the keys to move", || {
        let before = client.figure("reads_forwarded");
        client.pipeline(reads).unwrap();
        (client.figure("reads_forwarded") == before).then_some(())
    });
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_client_sees_no_sign_of_a_move() {
    let rig = Rig::started_as("--shards 2 --ownership", 6, "--retain 1h");
    assert_eq!(rig.status()["ownership"], true);
    let mut client = rig.node(0).client();
    let elements = "element ".repeat(3000);
    let mut reads = Vec::new();
    let mut watch = "WATCH".to_owned();
    for number in 0..6 {
        client.expect(&format!(
            "SET key:{number} old EX 1000 -> OK; RPUSH list:{number} {elements}last -> 3001"
        ));
        reads.extend([
            format!("GET key:{number}"),
            format!("LRANGE list:{number} 0 -1"),
            format!("GET absent:{number}"),
        ]);
        reads.push(format!("LLEN queue:{number}"));
        watch += &format!(" key:{number} list:{number} absent:{number}");
    }
    let before = client.ask("SEMEL.NOW");
    let mut waiting = block(rig.node(1), "BLPOP queue:0 0");
    let mut subscriber = rig.node(2).client();
    client.expect("CONFIG SET notify-keyspace-events KA -> OK");
    subscriber.expect("PSUBSCRIBE * -> [psubscribe * 1]");

    for shard in [0, 1] {
        let mut watcher = rig.node(3).client();
        watcher.expect(&format!("{watch} -> OK"));
        attract(&rig, shard, &reads);
        assert!(rig.node(rig.primary(shard)).client().figure("keys_hosted") > 0.0);
        watcher.expect("MULTI -> OK; DBSIZE -> QUEUED; EXEC -> [12]");
        let infos = [0, 1].map(|shard| rig.node(rig.primary(shard)).client().ask("INFO keyspace"));
        let stored = infos
            .iter()
            .filter_map(|info| info.split_once("keys=")?.1.split_once(',')?.0.parse::<u64>().ok());
        assert_eq!(stored.sum::<u64>(), 12, "{infos:?}");
        let listed = client.ask("KEYS *");
        let listed: Vec<_> = listed.trim_matches(['[', ']']).split(' ').collect();
        assert_eq!((listed.len(), BTreeSet::from_iter(&listed).len()), (12, 12));
    }
    client.expect("SET key:0 new KEEPTTL -> OK; RPUSH queue:0 job -> 1");
    assert_eq!(next(&mut subscriber), "[pmessage * __keyspace@0__:key:0 set]");
    assert_eq!(next(&mut waiting), "[queue:0 job]");
    let check = |client: &mut Client| {
        client.expect("GET key:0 -> new; DBSIZE -> 12");
        for number in 0..6 {
            client.expect(&format!("LINDEX list:{number} -1 -> last; EXISTS absent:{number} -> 0"));
            assert!((800..=1000).contains(&client.ask(&format!("TTL key:{number}")).parse::<i64>().unwrap()));
        }
    };
    check(&mut client);
    client.expect(&format!("SEMEL.GETAT key:0 {before} -> old"));
    assert_eq!(Db::connect(Cluster::new(rig.url())).unwrap().get("key:0").unwrap().unwrap(), "new");

    rig.folder.write("dump", rig.folder.run(&format!("semel dump --server {}", rig.node(0).address)));
    rig.folder.run("semel format copy --size 128MiB --device file");
    rig.folder.run("semel load copy dump");
    check(&mut rig.folder.start("semel serve copy --listen 127.0.0.1:0").client());

    rig.folder.run(&format!("semel cluster reshard --etcd {} --shards 1", rig.url()));
    check(&mut rig.node(rig.primary(0)).client());
    client.expect("FLUSHALL -> OK; DBSIZE -> 0");
}
