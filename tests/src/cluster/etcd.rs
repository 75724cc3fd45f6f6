//! A real etcd that is moved, restored, emptied, full or set up otherwise than Semel expects.

use super::{Rig, start_etcd};
use crate::harness::{Folder, Process, eventually, free_port, succeed};
use crate::script::Script;

pub(super) fn etcdctl(folder: &Folder, etcd: &Process, line: &str) -> std::process::Command {
    let mut command = folder.command(&format!("etcdctl --endpoints http://{} {line}", etcd.address));
    command.env("ETCDCTL_API", "3");
    command
}

fn init(folder: &Folder, url: &str, shards: usize) {
    let line = format!("semel cluster init --etcd {url} --shards {shards}");
    eventually("etcd", || folder.output(&line).status.success().then_some(()));
}

impl Rig {
    pub(super) fn stored_map(&self) -> String {
        succeed(&mut etcdctl(&self.folder, &self.etcd, "get semel/map --print-value-only"))
    }

    /// Puts a new etcd in the place of the old, holding `map` or nothing.
    fn replace_etcd(&mut self, data: &str, map: Option<&str>) {
        let port = self.etcd.port().parse().unwrap();
        self.etcd.child.kill().unwrap();
        self.etcd.child.wait().unwrap();
        self.etcd = start_etcd(&self.folder, "127.0.0.1", port, data, "");
        let mut command =
            etcdctl(&self.folder, &self.etcd, if map.is_some() { "put semel/map" } else { "get any" });
        command.args(map.map(str::trim));
        eventually("etcd", || command.output().unwrap().status.success().then_some(()));
    }

    /// Kills the primary, and returns a node that is left.
    fn kill_primary(&mut self) -> usize {
        let shard = &self.status()["shards"][0];
        let primary = self.index(&shard["primary"]);
        self.nodes[primary] = None;
        self.index(&shard["backups"][0])
    }

    fn await_reply(&self, node: usize, command: &str, reply: &str) {
        eventually(command, || (self.node(node).client().ask(command) == reply).then_some(()));
    }

    fn recover(&self, node: usize) {
        self.folder.run(&format!(
            "semel cluster recover --etcd {} --node {}",
            self.url(),
            self.node(node).address
        ));
    }
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_cluster_outlasts_the_move_the_restore_and_the_loss_of_its_etcd() {
    let mut rig = Rig::new(1, 4, "");
    let snapshot = rig.stored_map();
    rig.replace_etcd("moved", Some(&snapshot));
    let node = rig.kill_primary();
    rig.await_reply(node, "SET key kept", "OK");
    rig.await_ready();

    rig.replace_etcd("restored", Some(&snapshot));
    let status = rig.status();
    assert_eq!(status["ready"], false);
    assert!(status["problems"][0].as_str().unwrap().contains("semel cluster recover"), "{status}");
    rig.await_reply(node, "GET key", "kept");
    rig.recover(node);
    rig.await_ready();

    let running: Vec<_> = (0..4).filter(|&index| rig.nodes[index].take().is_some()).collect();
    rig.replace_etcd("empty", None);
    rig.folder.refuses(&format!("semel cluster status --etcd {}", rig.url()), "semel cluster recover");
    for &index in &running {
        rig.start(index);
    }
    rig.recover(node);
    rig.await_ready();
    let node = rig.kill_primary();
    rig.await_reply(node, "GET key", "kept");
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn status_shows_that_etcd_is_full() {
    let folder = Folder::new();
    let etcd = start_etcd(&folder, "127.0.0.1", free_port(), "etcd", "--quota-backend-bytes 200000");
    init(&folder, &etcd.address, 1);
    let mut fill = etcdctl(&folder, &etcd, "put filler");
    fill.arg("x".repeat(100_000));
    eventually("the quota", || (!fill.output().unwrap().status.success()).then_some(()));
    let line = format!("semel cluster status --etcd {}", etcd.address);
    eventually("the alarm", || (folder.json(&line)["alarms"][0] == "NOSPACE").then_some(()));
    assert!(folder.run(&line).contains("no shard can fail over"));
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn the_history_of_the_map_is_compacted() {
    let folder = Folder::new();
    let etcd = start_etcd(&folder, "127.0.0.1", free_port(), "etcd", "");
    // This map takes some 70 kB, and each validator writes it once.
    init(&folder, &etcd.address, 1024);
    let has_first_map =
        || etcdctl(&folder, &etcd, "get semel/map --rev 2").output().unwrap().status.success();
    assert!(has_first_map());
    for _ in 0..16 {
        folder.start(&format!("semel cluster validator --etcd {} --peer 127.0.0.1:0", etcd.address));
    }
    assert!(!has_first_map());
}

#[test]
#[ignore = "needs etcd and IPv6 on loopback; tests/run runs it"]
fn etcd_is_reached_over_ipv6() {
    let folder = Folder::new();
    let port = free_port();
    let _etcd = start_etcd(&folder, "[::1]", port, "etcd", "");
    init(&folder, &format!("http://[::1]:{port}"), 2);
    assert_eq!(folder.json(&format!("semel cluster status --etcd [::1]:{port}"))["shards"][1]["id"], 1);
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn an_error_names_every_endpoint_and_a_gateway_that_is_off_but_no_password() {
    let folder = Folder::new();
    let etcd = start_etcd(&folder, "127.0.0.1", free_port(), "etcd", "--enable-grpc-gateway=false");
    let stopped = start_etcd(&folder, "127.0.0.1", free_port(), "stopped", "").address.clone();
    let complaint = |urls: &str| {
        let output = folder.output(&format!("semel cluster status --etcd {urls}"));
        String::from_utf8(output.stderr).unwrap()
    };
    let both = format!("{},{stopped}", etcd.address);
    let message =
        eventually("etcd", || Some(complaint(&both)).filter(|text| text.contains("--enable-grpc-gateway")));
    assert!(message.contains(&etcd.address) && message.contains(&stopped), "{message}");
    let message = complaint(&format!("http://root:sesame@{}", etcd.address));
    assert!(message.contains("password") && !message.contains("sesame"), "{message}");
}
