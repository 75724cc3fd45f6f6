//! Real nodes and a real etcd.

mod counter;
mod etcd;
mod hermes;
mod hot_cache;
mod maintenance;
mod messages;
mod ownership;
mod partitions;
mod reads_any;
mod reshape;
mod upgrade;

use std::collections::HashSet;
use std::io::Write;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rand::{Rng, SeedableRng};
use semel_kv::cluster::Cluster;
use semel_kv::{Db, Error};

use crate::harness::{FTLS, Folder, Process, eventually, free_port};
use crate::script::{Script, connect};

const ACCOUNTS: u64 = 12;

pub(crate) struct Rig {
    pub(crate) nodes: Vec<Option<Process>>,
    /// Each node's port for Redis clients, and for peers.
    pub(crate) ports: Vec<(u16, u16)>,
    etcd: Process,
    pub(crate) folder: Folder,
    flags: &'static str,
}

/// Starts an etcd on `port` of the loopback address `host`, with its data in the folder `data`.
pub(crate) fn start_etcd(folder: &Folder, host: &str, port: u16, data: &str, flags: &str) -> Process {
    let clients = format!("http://{host}:{port}");
    let peers = format!("http://127.0.0.1:{}", free_port());
    let line = format!(
        "etcd --data-dir {data} --listen-client-urls {clients},http://127.0.0.1:{} --advertise-client-urls {clients} --listen-peer-urls {peers} --initial-advertise-peer-urls {peers} --initial-cluster default={peers} {flags}",
        if host == "127.0.0.1" { free_port() } else { port }
    );
    folder.start_on(port, &line)
}

impl Rig {
    /// An etcd, and ports for `nodes` nodes.
    pub(crate) fn empty(nodes: usize, flags: &'static str) -> Self {
        let folder = Folder::new();
        folder.write("secret", "sesame\n");
        Self {
            nodes: (0..nodes).map(|_| None).collect(),
            ports: (0..nodes).map(|_| (free_port(), free_port())).collect(),
            etcd: start_etcd(&folder, "127.0.0.1", free_port(), "etcd", ""),
            folder,
            flags,
        }
    }

    /// The same with a map, and an image for each node.
    fn formatted(shards: usize, nodes: usize, flags: &'static str) -> Self {
        Self::formatted_as(&format!("--shards {shards}"), nodes, flags)
    }

    /// The same, where `shape` is the flags of `cluster init`.
    pub(crate) fn formatted_as(shape: &str, nodes: usize, flags: &'static str) -> Self {
        let rig = Self::empty(nodes, flags);
        let init = format!("semel cluster init --etcd {} {shape} --replicas 3", rig.url());
        eventually("etcd", || rig.folder.output(&init).status.success().then_some(()));
        for index in 0..nodes {
            rig.folder
                .run(&format!("semel format {index} --size 128MiB --device file --ftl {}", FTLS[index % 3]));
        }
        rig
    }

    pub(crate) fn new(shards: usize, nodes: usize, flags: &'static str) -> Self {
        Self::started_as(&format!("--shards {shards}"), nodes, flags)
    }

    /// The same, where `shape` is the flags of `cluster init`.
    pub(crate) fn started_as(shape: &str, nodes: usize, flags: &'static str) -> Self {
        let mut rig = Self::formatted_as(shape, nodes, flags);
        for index in 0..nodes {
            rig.start(index);
        }
        rig.await_ready();
        rig
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.etcd.address)
    }

    pub(crate) fn start(&mut self, index: usize) {
        self.start_with(index, "");
    }

    pub(crate) fn start_with(&mut self, index: usize, more_flags: &str) {
        let (listen, peer) = self.ports[index];
        self.nodes[index] = Some(self.folder.start(&format!(
            "semel serve {index} --etcd {} --listen 127.0.0.1:{listen} --peer 127.0.0.1:{peer} {} {more_flags}",
            self.url(),
            self.flags
        )));
    }

    pub(crate) fn node(&self, index: usize) -> &Process {
        self.nodes[index].as_ref().unwrap()
    }

    fn status(&self) -> serde_json::Value {
        self.folder.json(&format!("semel cluster status --etcd {} --password-file secret", self.url()))
    }

    pub(crate) fn await_ready(&self) {
        eventually("the cluster", || (self.status()["ready"] == true).then_some(()));
    }

    fn index(&self, address: &serde_json::Value) -> usize {
        self.ports.iter().position(|ports| *address == format!("127.0.0.1:{}", ports.0)).unwrap()
    }

    pub(crate) fn primary(&self, shard: usize) -> usize {
        self.index(&self.status()["shards"][shard]["primary"])
    }
}

/// Tells the clients' threads to end, even if the test fails.
pub(crate) struct Finish<'a>(pub(crate) &'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Moves money and audits the total through any node, and notes the receipts of acknowledged transfers.
fn bank(ports: &[(u16, u16)], seed: u64, receipts: &Mutex<HashSet<String>>, done: &AtomicBool) {
    let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
    let audit = (0..ACCOUNTS).fold("MGET".to_owned(), |line, account| line + &format!(" account:{account}"));
    while !done.load(Relaxed) {
        std::thread::sleep(Duration::from_millis(5));
        let Ok(mut client) = connect(&format!("127.0.0.1:{}", ports[rng.random_range(0..ports.len())].0))
        else {
            continue;
        };
        client.socket().set_read_timeout(Some(Duration::from_secs(1))).unwrap();
        let from = rng.random_range(0..ACCOUNTS);
        let to = rng.random_range(0..ACCOUNTS);
        let receipt = format!("receipt:{}", rng.random::<u64>());
        let lines = [
            "MULTI".into(),
            format!("DECRBY account:{from} 3"),
            format!("INCRBY account:{to} 3"),
            format!("INCR {receipt}"),
            "EXEC".into(),
            audit.clone(),
        ];
        let Ok(replies) = client.pipeline(&lines) else { continue };
        assert!(
            replies[4..]
                .iter()
                .all(|reply| ["[", "-TRYAGAIN", "-INDOUBT"].iter().any(|start| reply.starts_with(start))),
            "{replies:?}"
        );
        if replies[4].starts_with('[') {
            receipts.lock().unwrap().insert(receipt);
        }
        if let Some(balances) = replies[5].strip_prefix('[') {
            assert_eq!(
                balances
                    .trim_end_matches(']')
                    .split(' ')
                    .map(|balance| balance.parse().unwrap_or(0))
                    .sum::<i64>(),
                0,
                "{balances}"
            );
        }
    }
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn transfers_keep_their_total_through_kills_and_pauses() {
    let mut rig = Rig::new(3, 9, "--lease-cache 1MiB");
    let receipts = Mutex::new(HashSet::new());
    let done = AtomicBool::new(false);
    let ports = rig.ports.clone();
    let progress = || {
        let before = receipts.lock().unwrap().len();
        eventually("transfers", || (receipts.lock().unwrap().len() > before + 30).then_some(()));
    };
    std::thread::scope(|scope| {
        let _finish = Finish(&done);
        let ports = &ports;
        let receipts = &receipts;
        let done = &done;
        for seed in 0..4 {
            scope.spawn(move || bank(ports, seed, receipts, done));
        }
        // Every node coordinates, so each kill also takes a coordinator.
        for shard in 0..2 {
            progress();
            let victim = rig.primary(shard);
            let witness = rig.primary(2);
            rig.nodes[victim] = None;
            let start = Instant::now();
            let everywhere = (0..30).fold("MSET".to_owned(), |line, key| line + &format!(" probe:{key} 1"));
            eventually("a write", || (rig.node(witness).client().ask(&everywhere) == "OK").then_some(()));
            println!("writes resumed after {:.2?}", start.elapsed());
            rig.start(victim);
            rig.await_ready();
        }
        let sleeper = rig.primary(2);
        rig.node(sleeper).signal(Signal::SIGSTOP);
        eventually("a failover", || (rig.primary(2) != sleeper).then_some(()));
        progress();
        rig.node(sleeper).signal(Signal::SIGCONT);
        rig.await_ready();
        for node in rig.nodes.iter().flatten() {
            node.signal(Signal::SIGKILL);
        }
        for index in 0..9 {
            rig.nodes[index] = None;
        }
        for index in 0..9 {
            rig.start(index);
        }
        progress();
    });
    rig.await_ready();
    let reads: Vec<_> =
        receipts.into_inner().unwrap().iter().map(|receipt| format!("GET {receipt}")).collect();
    assert!(
        rig.node(0).client().pipeline(&reads).unwrap().iter().all(|count| count == "1"),
        "each transfer happens exactly once"
    );
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_shard_hands_over_outlasts_etcd_and_refuses_without_a_majority() {
    let mut rig = Rig::new(1, 4, "--password-file secret");
    let login = |node: &Process| {
        let mut client = node.client();
        client.expect("AUTH sesame -> OK");
        client
    };
    assert!(Db::connect(Cluster::new(rig.url())).err().unwrap().to_string().contains("password"));
    let validator = rig.folder.start(&format!(
        "semel cluster validator --etcd {} --peer 127.0.0.1:0 --password-file secret",
        rig.url()
    ));
    let db = Db::connect(
        Cluster::new(rig.url()).password("sesame").cache(1 << 20).host_validator(([127, 0, 0, 1], 0).into()),
    )
    .unwrap();
    let count = || {
        db.transaction(|txn| txn.get("n").map(|n| txn.put("n", [&n.unwrap_or_default()[..], b"."].concat())))
            .map_err(|error: Error| error.to_string())
    };
    for _ in 0..20 {
        count().unwrap();
    }
    drop(validator);
    for _ in 0..20 {
        count().unwrap();
    }
    eventually("the validator to be struck off", || {
        (rig.status()["validators"].as_array()?.len() == 1).then_some(())
    });
    login(rig.node(3))
        .expect("APPEND n . -> 41; SET gone 1 -> OK; KEYS g* -> [gone]; DBSIZE -> 2; SEMEL.NOW -> TIME");
    let mut stranger = std::net::TcpStream::connect(("127.0.0.1", rig.ports[0].1)).unwrap();
    stranger.write_all(b"\x08\0\0\0nonsense\xff\xff\xff\xff").unwrap();
    assert!(matches!(std::io::Read::read(&mut stranger, &mut [0; 8]), Ok(0) | Err(_)));

    let old = rig.primary(0);
    rig.nodes[old].take().unwrap().stop();
    assert_ne!(rig.primary(0), old, "a graceful stop hands over first");
    db.delete("gone").unwrap();
    drop(db);
    rig.await_ready();
    rig.folder.refuses(&format!("semel serve {old} --listen 127.0.0.1:0"), "belongs to a cluster");

    let status = rig.status();
    let primary = rig.primary(0);
    rig.etcd.signal(Signal::SIGSTOP);
    let mut client = login(rig.node(primary));
    client.expect("APPEND n . -> 42; EXISTS gone -> 0");
    let backups: Vec<_> =
        status["shards"][0]["backups"].as_array().unwrap().iter().map(|backup| rig.index(backup)).collect();
    for backup in backups {
        rig.nodes[backup] = None;
    }
    client.expect("SET n lost -> -INDOUBT; GET n -> -TRYAGAIN");
    rig.etcd.signal(Signal::SIGCONT);

    rig.folder.start("semel serve alone --create --listen 127.0.0.1:0").client().expect("SET k v -> OK");
    let before = rig.folder.run("cksum alone");
    rig.folder.refuses(
        &format!("semel serve alone --etcd {} --listen 127.0.0.1:0 --peer 127.0.0.1:0 --log warn", rig.url()),
        "standalone data",
    );
    assert_eq!(rig.folder.run("cksum alone"), before);
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn cluster_dev_serves_any_key_from_any_node() {
    let cluster = Folder::new();
    let process = cluster.start("semel cluster dev --shards 2 --port 0");
    process.client().expect("MSET a 1 b 2 c 3 d 4 -> OK; RENAME a z -> OK; MGET z b c d -> [1 2 3 4]; DBSIZE -> 4; FLUSHALL -> OK; DBSIZE -> 0");
    process.stop();
}

#[test]
fn collections_are_loaded_and_dumped_through_any_node() {
    let mut rig = Rig::new(2, 6, "");
    crate::backups::round_trip_collections(&rig.folder, &rig.node(0).address);
    rig.nodes.clear();
    let report = rig.folder.json("semel check 0");
    assert!(report["ok"] == true && report["collections"]["left_out"].is_string(), "{report}");
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn scripts_run_through_any_node() {
    let rig = Rig::new(1, 3, "");
    let digest = rig.node(0).client().call(&["SCRIPT", "LOAD", "return 'loaded'"]).unwrap().text();
    let mut client = rig.node(1).client();
    eventually("the script", || (client.ask(&format!("EVALSHA {digest} 0")) == "loaded").then_some(()));
    crate::lua::count_together((0..6).map(|index| rig.node(index % 3).client()).collect(), 5);
}
