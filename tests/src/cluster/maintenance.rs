//! Scrubbing and growing the images of running nodes.

use std::os::unix::fs::FileExt;

use super::Rig;
use crate::harness::eventually;
use crate::script::Script;
use crate::scrubs::spoil;

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_scrub_repairs_each_replica_from_the_others_and_each_can_grow() {
    let mut rig = Rig::new(1, 3, "");
    let value = |index: usize| format!("the-value-that-node-{index}-loses");
    for index in 0..3 {
        rig.node(0).client().expect(&format!("SET key:{index} {} -> OK", value(index)));
    }
    // The nodes are a primary and two backups, each with another FTL.
    for index in 0..3 {
        let mut client = rig.node(index).client();
        eventually("the node's own copies", || client.ask("INFO keyspace").contains("keys=3").then_some(()));
        spoil(&rig.folder.path(&index.to_string()), &value(index));
        let reply = client.ask("SEMEL.SCRUB");
        assert!(
            reply.ends_with(&format!("repaired_keys [key:{index}] lost_keys []]")),
            "node {index}: {reply}"
        );
        assert_eq!(client.figure("scrub_repaired_values"), 1.0);

        let before = client.figure("capacity_bytes");
        rig.folder.run(&format!("semel grow --server {} --size 160MiB", rig.node(index).address));
        assert!(client.figure("capacity_bytes") > before * 1.2);
    }
    for index in 0..3 {
        rig.node(index).client().expect(&format!("GET key:{index} -> {}", value(index)));
    }
    for index in 0..3 {
        rig.nodes[index].take().unwrap().stop();
        assert_eq!(rig.folder.json(&format!("semel check {index}"))["damaged_pages"], 0);
        rig.folder.run(&format!("semel grow {index} --size 170MiB"));
    }
    for index in 0..3 {
        rig.start(index);
    }
    rig.await_ready();
    rig.node(0).client().expect(&format!("GET key:1 -> {}", value(1)));
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_node_whose_damage_hides_the_keys_is_copied_afresh() {
    let mut rig = Rig::new(1, 3, "");
    let value = "v".repeat(10_000);
    let mut client = rig.node(0).client();
    for key in 0..150 {
        client.expect(&format!("SET {key} {value} -> OK"));
    }
    // The label and the superblock's two chunks come before the first segment.
    let chunk_bytes = 512 << 10;
    let image = std::fs::File::options().write(true).open(rig.folder.path("0")).unwrap();
    image.write_all_at(&vec![0; chunk_bytes], 4096 + 2 * chunk_bytes as u64).unwrap();
    client.ask("SEMEL.SCRUB");
    assert!(client.figure("scrub_hidden_pages") > 0.0);

    eventually("a fresh copy", || client.ask("SEMEL.SCRUB").contains("damaged_pages 0").then_some(()));
    eventually("every key", || client.ask("INFO keyspace").contains("keys=150").then_some(()));
    rig.await_ready();
    rig.nodes[0].take().unwrap().stop();
    rig.folder.run("semel check 0");
}
