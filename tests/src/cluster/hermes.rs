//! Hermes on real processes.

use semel_kv::Db;
use semel_kv::cluster::Cluster;

use super::Rig;
use super::counter::count_through_faults;
use crate::harness::eventually;
use crate::script::Script;

fn hermes_cluster(shards: usize) -> Rig {
    Rig::started_as(&format!("--shards {shards} --replication hermes"), 3 * shards, "")
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_counter_loses_and_repeats_nothing_through_kills_and_pauses_of_any_replica() {
    count_through_faults(hermes_cluster(1));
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
        .refuses(&format!("semel cluster init --etcd {} --shards 2", rig.url()), "--replication hermes");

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
