//! Machines that each hold a replica of several shards, one in each partition of their image.

use super::Rig;
use crate::harness::eventually;
use crate::script::Script;

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn each_partition_is_a_node_and_the_loss_of_a_machine_costs_a_shard_one_replica() {
    let mut rig = Rig::formatted_as("--shards 2", 0, "");
    // Each machine has a loopback address of its own, so that the ports after the first are free.
    let host = |machine: u32| {
        format!("127.{}.{}.{}", 1 + machine, std::process::id() / 256 % 256, std::process::id() % 254 + 1)
    };
    let start = |rig: &Rig, machine: u32| {
        let host = host(machine);
        rig.folder.start(&format!(
            "semel serve {machine} --etcd {} --listen {host}:7000 --peer {host}:8000",
            rig.url()
        ))
    };
    for machine in 0..3 {
        rig.folder.run(&format!("semel format {machine} --size 128MiB --device file --partitions 2"));
        rig.nodes.push(Some(start(&rig, machine)));
    }
    rig.await_ready();
    for shard in rig.status()["shards"].as_array().unwrap() {
        let members = format!("{}{}", shard["primary"], shard["backups"]);
        assert!((0..3).all(|machine| members.contains(&format!("{}:", host(machine)))), "{members}");
    }
    let pairs: String = (0..20).map(|key| format!(" key:{key} {key}")).collect();
    rig.node(0).client().expect(&format!("MSET{pairs} -> OK"));

    rig.nodes[0] = None;
    eventually("a failover", || (rig.node(1).client().ask("DBSIZE") == "20").then_some(()));
    rig.folder.refuses("semel serve 0 --listen 127.0.0.1:0", "belongs to a cluster");
    rig.nodes[0] = Some(start(&rig, 0));
    rig.await_ready();
    rig.node(0).client().expect("MGET key:0 key:19 -> [0 19]");
    rig.nodes[0].take().unwrap().stop();
    rig.folder.run("semel check 0");
}
