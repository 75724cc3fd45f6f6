//! A cluster in front of PostgreSQL.

use std::sync::atomic::Ordering::SeqCst;

use nix::sys::signal::Signal;

use super::bank::{self, Bank};
use super::proxy::{HELD_TEXT, Proxy};
use super::rig::{ACCOUNTS, Rig, accounts, await_state};
use crate::cluster::Rig as Cluster;
use crate::harness::{amount, eventually};
use crate::script::Script;

const NODES: usize = 6;
const FLAGS: &str = "--backing backing.toml";

fn applier(cluster: &Cluster, candidates: impl Iterator<Item = usize> + Clone) -> usize {
    let is_applier = |&node: &usize| cluster.node(node).client().figure("backing_is_applier") == 1.0;
    eventually("an applier", || candidates.clone().find(is_applier))
}

/// With the ports of its nodes.
fn bank_cluster(rig: &Rig, shape: &str) -> (Cluster, Vec<u16>) {
    let mut cluster = Cluster::formatted_as(shape, NODES, FLAGS);
    cluster.folder.write("backing.toml", rig.config(rig.port, &bank::mapping()));
    for node in 0..NODES {
        cluster.start(node);
    }
    cluster.await_ready();
    let ports = cluster.ports.iter().map(|ports| ports.0).collect();
    (cluster, ports)
}

#[test]
#[ignore = "needs PostgreSQL and etcd; tests/run runs it"]
fn a_backlog_moves_with_a_reshard() {
    let mut rig = bank::rig();
    let (cluster, ports) = bank_cluster(&rig, "--shards 1 --hash-tags");
    let bank = Bank::default();
    bank.run(&rig.url(), &ports, || {
        for _ in 0..3 {
            bank.await_transfers();
        }
        rig.postgres.stop_immediately().unwrap();
        bank.await_transfers();
        cluster.folder.run(&format!("semel cluster reshard --etcd {} --shards 2", cluster.url()));
        rig.postgres.start().unwrap();
        bank.await_transfers();
    });
    bank.settle(&rig, cluster.node(0)).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL and etcd; tests/run runs it"]
fn transfers_reach_the_database_once_through_failovers() {
    let rig = bank::rig();
    let (mut cluster, ports) = bank_cluster(&rig, "--shards 2");
    let failovers = amount("FAILOVERS", 3);
    let bank = Bank::default();
    bank.run(&rig.url(), &ports, || {
        for round in 0..failovers {
            bank.await_transfers();
            let old = applier(&cluster, 0..NODES);
            // The applier is deposed while it sleeps, or is killed, or the other shard's primary is.
            if round % 3 == 0 {
                cluster.node(old).signal(Signal::SIGSTOP);
                applier(&cluster, (0..NODES).filter(|&node| node != old));
                std::thread::sleep(std::time::Duration::from_millis(500));
                cluster.node(old).signal(Signal::SIGCONT);
            } else {
                let other = (0..2).map(|shard| cluster.primary(shard)).find(|&node| node != old).unwrap();
                let victim = if round % 3 == 1 { old } else { other };
                cluster.nodes[victim] = None;
                bank.await_transfers();
                cluster.start(victim);
            }
            cluster.await_ready();
        }
        bank.await_transfers();
    });
    println!("{failovers} failovers: {}", bank.settle(&rig, cluster.node(0)).unwrap());
}

#[test]
#[ignore = "needs PostgreSQL and etcd; tests/run runs it"]
fn every_node_sees_every_write_and_a_late_fill_installs_nothing() {
    let query = "[query.total]\nsql = 'SELECT sum(balance) FROM accounts'\ndepends = ['accounts']";
    let mapping = accounts("through") + query;
    let rig = Rig::new(
        &format!("{ACCOUNTS} UPDATE accounts SET owner = '{HELD_TEXT}' || id WHERE id < 2"),
        &mapping,
    );
    let proxy = Proxy::new(rig.port);
    let mut cluster = Cluster::formatted_as("--shards 1", 3, "");
    for (node, port) in [proxy.port, rig.port, rig.port].into_iter().enumerate() {
        cluster.folder.write(&format!("{node}.toml"), rig.config(port, &mapping));
        cluster.start_with(node, &format!("--backing {node}.toml"));
    }
    cluster.await_ready();
    let mut clients = [0, 1, 2].map(|node| cluster.node(node).client());
    for client in &mut clients {
        await_state(client, "up");
    }

    for (id, write, after) in [(0, "HSET account:0 balance 7 -> 0", "7"), (1, "DEL account:1 -> 1", "nil")] {
        proxy.faults.holds.store(true, SeqCst);
        clients[0].send_raw(format!("HGET account:{id} balance\r\n").as_bytes()).unwrap();
        eventually("the fill", || proxy.faults.has_held.swap(false, SeqCst).then_some(()));
        clients[1].expect(write);
        proxy.faults.holds.store(false, SeqCst);
        let crossed = clients[0].receive().unwrap().text();
        assert!(crossed == "1000" || crossed == after, "{crossed}");
        for client in &mut clients {
            client.expect(&format!("HGET account:{id} balance -> {after}"));
        }
    }
    for round in 1..=9 {
        clients[round % 3].expect(&format!("HINCRBY account:5 balance 1 -> {}", 1000 + round));
        clients[round % 3].expect("SEMEL.SYNC -> OK");
        assert_eq!(rig.balance(5), (1000 + round).to_string());
        for client in &mut clients {
            client.expect(&format!("SEMEL.QUERY total -> [[{}]]", 98_007 + round));
        }
    }
}
