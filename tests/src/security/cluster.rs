//! Nodes with TLS, whose etcd has TLS and users.

use semel_kv::Db;
use semel_kv::cluster::Cluster;

use super::certificates::{self, connect, flags, issue, redis_cli, redis_py_url, tls};
use super::etcd::SecureEtcd;
use crate::clients::run_redis_py;
use crate::harness::{Folder, Process, eventually};
use crate::script::Script;

const PORTS: &str = "--listen 127.0.0.1:0 --peer 127.0.0.1:0";

fn start_node(folder: &Folder, image: &str, flags: &str) -> Process {
    folder.run(&format!("semel format {image} --size 64MiB --device file"));
    folder.start(&format!("semel serve {image} {PORTS} {flags}"))
}

/// The status, once it is ready.
fn await_ready(folder: &Folder, access: &str) -> serde_json::Value {
    let line = format!("semel cluster status {access}");
    eventually("the cluster", || Some(folder.json(&line)).filter(|status| status["ready"] == true))
}

/// The way to etcd, with no TLS for the nodes.
fn cluster(folder: &Folder, etcd: &SecureEtcd) -> Cluster {
    Cluster::new(etcd.url()).etcd_tls(tls(folder, "client")).etcd_user("semel", "sesame")
}

#[test]
#[ignore = "needs openssl, etcd, redis-cli and redis-py; tests/run runs it"]
fn a_cluster_serves_every_client_and_fails_over_after_etcd_ends_its_logins() {
    let folder = certificates::folder();
    let etcd = SecureEtcd::start(&folder);
    let as_node = format!("{} {}", etcd.flags(), flags("server"));
    let as_client = format!("{} {}", etcd.flags(), flags("client"));
    folder.run(&format!("semel cluster init {} --shards 1", etcd.flags()));
    let mut nodes = Vec::from(["a", "b", "c"].map(|image| start_node(&folder, image, &as_node)));
    await_ready(&folder, &as_client);
    run_redis_py(&folder, &redis_py_url(&nodes[1]));
    assert_eq!(folder.run(&format!("{} HGET session user", redis_cli(&nodes[2], "client"))), "7\n");

    let validator = folder.start(&format!("semel cluster validator --peer 127.0.0.1:0 {as_node}"));
    let db = Db::connect(cluster(&folder, &etcd).tls(tls(&folder, "client")).cache(1 << 20)).unwrap();
    db.transaction(|txn| txn.get("k").map(|_| txn.put("k", "v"))).unwrap();
    drop(db);
    validator.stop();
    folder.run(&format!("semel cluster recover {as_client} --node {}", nodes[0].address));

    let status = await_ready(&folder, &as_client);
    etcd.revoke_tokens(&folder);
    nodes.retain(|node| status["shards"][0]["primary"] != node.address);
    assert_eq!(nodes.len(), 2);
    let mut client = connect(&folder, &nodes[0]);
    eventually("a failover", || (client.ask("SET after 1") == "OK").then_some(()));
    client.expect("GET k -> v");
}

#[test]
#[ignore = "needs openssl and etcd; tests/run runs it"]
fn clusters_share_an_etcd_and_turn_away_peers_without_the_right_certificate() {
    let folder = certificates::folder();
    let etcd = SecureEtcd::start(&folder);
    let secure = etcd.flags();
    let plain = format!("{secure} --prefix semel/plain");
    for access in [&secure, &plain] {
        folder.run(&format!("semel cluster init {access} --shards 1 --replicas 1"));
    }
    let secure_node = start_node(&folder, "secure", &format!("{secure} {}", flags("server")));
    let plain_node = start_node(&folder, "plain", &plain);
    await_ready(&folder, &plain);
    let before = await_ready(&folder, &format!("{secure} {}", flags("client")));
    assert_eq!(etcd.keys(&folder), ["semel/map", "semel/plain/map"]);
    connect(&folder, &secure_node).expect("SET k secret -> OK");
    plain_node.client().expect("GET k -> nil; SET k open -> OK");
    let db = Db::connect(cluster(&folder, &etcd).prefix("semel/plain")).unwrap();
    assert_eq!(db.get("k").unwrap().unwrap(), "open");

    let refusal = |cluster| Db::connect(cluster).err().unwrap().to_string();
    assert!(refusal(cluster(&folder, &etcd)).contains("it speaks only TLS"));
    assert!(refusal(cluster(&folder, &etcd).tls(tls(&folder, "stranger"))).contains("does not trust the CA"));
    let status = folder.json(&format!("semel cluster status {secure} --tls-ca ca.crt"));
    assert!(
        status["problems"][0].as_str().unwrap().contains("requires a TLS client certificate"),
        "{status}"
    );

    issue(&folder, "nameless", "ca", "-addext subjectAltName=DNS:elsewhere");
    let both = ["ca.crt", "other.crt"].map(|name| std::fs::read(folder.path(name)).unwrap());
    folder.write("both.crt", both.concat());
    for (access, certificates, cause) in [
        (&secure, String::new(), "it speaks only TLS"),
        (&secure, flags("stranger"), "stranger.crt is not signed by a CA in ca.crt"),
        (&secure, flags("stranger").replace("ca.crt", "both.crt"), "does not trust the CA"),
        (&secure, flags("nameless"), "is not valid for the name 127.0.0.1"),
        (&plain, flags("server"), "it does not speak TLS"),
    ] {
        folder.refuses(&format!("semel serve new --create {PORTS} {access} {certificates}"), cause);
        folder.refuses(&format!("semel cluster validator --peer 127.0.0.1:0 {access} {certificates}"), cause);
    }
    assert!(!folder.path("new").exists());
    assert_eq!(await_ready(&folder, &format!("{secure} {}", flags("client"))), before);
    connect(&folder, &secure_node).expect("GET k -> secret");
}
