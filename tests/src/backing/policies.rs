//! The three policies, queries, and the benchmark.

use super::rig::{ACCOUNTS, Rig, accounts, await_state, table};
use crate::harness::{Folder, eventually, free_port};
use crate::script::Script;

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn write_through_and_write_around_wait_for_the_database() {
    let rig = Rig::new(ACCOUNTS, "");
    for (policy, id, fills) in [("through", 1, 1.0), ("around", 2, 21.0)] {
        rig.map(&accounts(policy));
        let server = rig.serve();
        let mut client = server.client();
        let mut session = rig.session();
        for balance in 1001..=1020 {
            client.expect(&format!("HINCRBY account:{id} balance 1 -> {balance}"));
            let stored = session.run(&format!("SELECT balance FROM accounts WHERE id = {id}")).unwrap();
            assert_eq!(stored, [[Some(balance.to_string())]]);
        }
        client.expect(&format!("HGET account:{id} balance -> 1020"));
        assert_eq!(client.figure("backing_fills"), fills, "{policy}");
    }
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn rows_that_are_read_ahead_of_a_sequence_hide_no_other_row() {
    let mut rig = Rig::new(&format!("{ACCOUNTS} INSERT INTO accounts VALUES (1041, 7)"), &accounts("back"));
    let server = rig.serve();
    let mut client = server.client();
    let inserts: String = (1000..1040).map(|id| format!("HSET account:{id} balance 1 -> QUEUED; ")).collect();
    client.expect(&format!("MULTI -> OK; {inserts} EXEC -> [{}]", ["1"; 40].join(" ")));
    eventually("reading ahead", || (client.figure("backing_fills") >= 50.0).then_some(()));
    client.expect("HSET account:1040 balance 1 -> 1; HINCRBY account:1041 balance 1 -> 8");
    rig.sql("INSERT INTO accounts VALUES (1042, 9), (1043, 0), (1044, 0)");
    eventually("the other program's row", || (client.ask("HGET account:1042 balance") == "9").then_some(()));

    // A row that was made stays cached.
    let fills = client.figure("backing_fills");
    client.expect("SEMEL.SYNC -> OK; HGET account:1040 balance -> 1");
    assert_eq!(client.figure("backing_fills"), fills);
    assert_eq!(rig.sql("SELECT sum(balance) FROM accounts WHERE id >= 1000"), "58");

    rig.begin_outage(&mut client);
    eventually("a lapse", || client.ask("EXISTS account:1044").starts_with("-TRYAGAIN").then_some(()));
    client.expect("HSET account:1043 balance 5 -> 1; DEL account:1044 -> 1");
    rig.end_outage(&mut client);
    client.expect("SEMEL.SYNC -> OK");
    assert_eq!(rig.sql("SELECT id, balance FROM accounts WHERE id > 1042"), "1043 5");
}

#[test]
#[ignore = "needs PostgreSQL and curl; tests/run runs it"]
fn write_back_goes_on_under_a_lock_and_coalesces_its_backlog() {
    let rig = Rig::new(ACCOUNTS, &accounts("back"));
    let metrics = format!("127.0.0.1:{}", free_port());
    let server = rig.folder.serve(&format!("--backing backing.toml --metrics {metrics}"));
    let mut client = server.client();
    let mut blocker = rig.session();
    blocker.run("BEGIN; SELECT FROM accounts WHERE id = 1 FOR UPDATE").unwrap();
    client.pipeline(&["HINCRBY account:1 balance 1"; 500]).unwrap();
    await_state(&mut client, "stalled");
    let status = rig.folder.json(&format!("semel backing status --server {}", server.address));
    assert!(status["backlog"] == 500 && status["lag_seconds"].as_f64() > Some(0.0), "{status}");
    assert!(status["reason"].as_str().unwrap().contains("lock timeout"), "{status}");
    let page = rig.folder.run(&format!("curl -s --noproxy * http://{metrics}/metrics"));
    assert!(
        page.contains("semel_backing_backlog 500\n") && page.contains("semel_backing_lag_seconds"),
        "{page}"
    );
    rig.admin_refuses(&server, "drain", "lock timeout");
    assert_eq!(rig.balance(1), "1000");

    blocker.run("COMMIT").unwrap();
    await_state(&mut client, "up");
    rig.admin(&server, "drain");
    assert_eq!(rig.balance(1), "1500");
    assert!(client.figure("backing_batches") <= 2.0 && client.figure("backing_lag_seconds") == 0.0);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_query_sees_every_write_and_is_cached_until_the_next() {
    let queries = "
        [query.richest]
        sql = 'SELECT id, owner, balance > 1000 FROM accounts ORDER BY balance DESC, id LIMIT $1; '
        depends = ['accounts']";
    let mapping = accounts("back") + &table("notes", "note:{id}", "back") + queries;
    let mut rig =
        Rig::new(&format!("{ACCOUNTS} CREATE TABLE notes (id int PRIMARY KEY, body text)"), &mapping);
    let server = rig.serve();
    let mut client = server.client();
    for id in 1..=10 {
        client.expect(&format!("HINCRBY account:{id} balance {id} -> {}", 1000 + id));
        client.expect(&format!("SEMEL.QUERY richest 1 -> [[{id} nil t]]"));
    }
    client.expect(
        "HSET note:1 body x -> 1; SEMEL.QUERY richest 1 -> [[10 nil t]]; SEMEL.QUERY richest 0 -> []",
    );
    assert_eq!([client.figure("backing_query_hits"), client.figure("backing_query_misses")], [1.0, 11.0]);
    client.expect(
        "SEMEL.QUERY poorest -> -ERR the backing config has no query; SEMEL.QUERY richest -> -ERR the database refuses;
        SEMEL.QUERY richest 1)-- -> -ERR the database refuses it: invalid input syntax",
    );
    rig.begin_outage(&mut client);
    client.expect(
        "SEMEL.QUERY richest 1 -> [[10 nil t]]; DEL account:10 -> 1; SEMEL.QUERY richest 1 -> -TRYAGAIN",
    );
    rig.end_outage(&mut client);
    client.expect("SEMEL.QUERY richest 1 -> [[9 nil t]]");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn the_benchmark_runs_every_variant() {
    let report = Folder::new()
        .json("semel bench backing --workload ycsb-a --keys 200 --clients 2 --seconds 0.2 --repeat 1");
    let results = report["results"].as_array().unwrap();
    let variants: Vec<_> = results.iter().map(|result| result["variant"].as_str().unwrap()).collect();
    assert_eq!(variants, ["postgres", "write-through", "write-back", "write-back-half"]);
    for result in results {
        assert!(
            ["ops_per_sec", "mean_latency_us", "p99_latency_us"]
                .iter()
                .all(|name| result[name].as_f64() > Some(0.0))
        );
    }
}
