//! TARDIS: serving while the database is away, and what happens when it is back.

use std::time::{Duration, Instant};

use super::rig::{ACCOUNTS, Rig, accounts, await_state, table};
use crate::harness::amount;
use crate::script::Script;

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn no_write_to_a_cached_row_fails_in_an_outage() {
    let rows = amount("DIRTY_ROWS", 3000);
    let outage = Duration::from_secs(amount("OUTAGE_SECONDS", 1));
    let schema =
        format!("{ACCOUNTS} INSERT INTO accounts SELECT id, 1000 FROM generate_series(100, {rows} - 1) id");
    let mut rig = Rig::new(&schema, &accounts("through"));
    rig.folder.run("semel format image --force --size 512MiB --device file");
    let server = rig.serve();
    let mut client = server.client();
    let mut on_every_row = |command: &str, expected: u64| {
        let lines: Vec<_> = (0..rows).map(|id| command.replace('?', &id.to_string())).collect();
        for some in lines.chunks(500) {
            let replies = client.pipeline(some).unwrap();
            assert!(replies.iter().all(|reply| *reply == expected.to_string()), "{replies:?}");
        }
    };
    on_every_row("HGET account:? balance", 1000);
    rig.postgres.stop_immediately().unwrap();
    let began = Instant::now();
    let mut rounds = 0;
    // Each row is written once in 20 s, or as soon as that can be done.
    while began.elapsed() < outage {
        rounds += 1;
        on_every_row("HINCRBY account:? balance 1", 1000 + rounds);
        std::thread::sleep(outage.min(Duration::from_secs(20 * rounds)).saturating_sub(began.elapsed()));
    }
    assert_eq!(client.figure("backing_backlog"), (rows * rounds) as f64);
    rig.folder.await_log("every policy buffers its writes");

    rig.postgres.start().unwrap();
    let returned = Instant::now();
    await_state(&mut client, "up");
    client.expect(&format!("HGET account:0 balance -> {}; SEMEL.SYNC -> OK", 1000 + rounds));
    println!("{} writes of {rows} rows in {outage:?}, drained in {:.2?}", rows * rounds, returned.elapsed());
    assert_eq!(
        rig.sql(&format!("SELECT count(*) FROM accounts WHERE balance = 1000 + {rounds}")),
        rows.to_string()
    );
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn blind_writes_are_buffered_through_a_restart_and_merged() {
    let mut rig = Rig::new(ACCOUNTS, &accounts("around"));
    let server = rig.serve();
    let mut client = server.client();
    client.expect("CONFIG SET notify-keyspace-events KA -> OK");
    rig.begin_outage(&mut client);
    client.expect(
        "HGET account:1 balance -> -TRYAGAIN the database is away; HINCRBY account:1 balance 1 -> -TRYAGAIN;
        HSET account:1 owner ann -> 1; HGETALL account:1 -> -TRYAGAIN; HSET account:1 balance x -> -ERR the column;
        HMSET account:500 owner bob -> OK; DEL account:2 account:600 -> 2; EXISTS account:2 -> 0;
        DEL account:3 -> 1; HSET account:3 owner eve -> 1; HGETALL account:3 -> [balance 0 owner eve];
        MULTI -> OK; DEL account:4 -> QUEUED; HSET account:4 balance 4 -> QUEUED; EXEC -> [1 1];
        MULTI -> OK; HSET account:5 balance 5 -> QUEUED; HGET account:5 balance -> QUEUED; EXEC -> -TRYAGAIN;
        SEMEL.SYNC -> -TRYAGAIN",
    );
    drop(server);
    rig.folder.refuses("semel serve image --listen 127.0.0.1:0 --log error", "serve it with --backing");
    let server = rig.serve();
    let mut client = server.client();
    client.expect("HGET account:3 owner -> eve");

    // A read finds the blind write whether or not the database has it yet.
    rig.end_outage(&mut client);
    client.expect("HGETALL account:1 -> [balance 1000 owner ann]; SEMEL.SYNC -> OK");
    client.expect("HGETALL account:500 -> [balance 0 owner bob]");
    let stored = rig.sql("SELECT * FROM accounts WHERE id IN (1, 2, 3, 4, 5, 500, 600) ORDER BY id");
    assert_eq!(stored, "1 1000 ann, 3 0 eve, 4 4 NULL, 5 1000 NULL, 500 0 bob");
    server.stop();
    rig.folder
        .serve("")
        .client()
        .expect("EXISTS account:1 -> 0; SEMEL.SYNC -> -ERR this server was started without");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_full_backlog_pushes_back() {
    let mut rig = Rig::new(ACCOUNTS, &format!("max-backlog = '2KiB'\n{}", accounts("back")));
    let server = rig.serve();
    let mut client = server.client();
    let replies = client.pipeline(&["HINCRBY account:1 balance 1"; 300]).unwrap();
    assert!(replies[299] == "1300" && client.figure("backing_throttled") > 0.0, "{replies:?}");
    client.expect("SEMEL.SYNC -> OK");
    rig.begin_outage(&mut client);
    let replies = client.pipeline(&["HINCRBY account:1 balance 1"; 300]).unwrap();
    assert!(replies[299].starts_with("-TRYAGAIN the backlog has reached its limit"), "{replies:?}");
    assert!(client.figure("backing_backlog_bytes") < 2200.0);
    client.expect("SET plain 1 -> OK");
    rig.end_outage(&mut client);
    client.expect("SEMEL.SYNC -> OK");
    assert_eq!(&rig.balance(1), replies.iter().rfind(|reply| !reply.starts_with('-')).unwrap());
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn the_mapping_may_change_while_writes_wait() {
    let mut rig = Rig::new(
        &format!("{ACCOUNTS} CREATE TABLE notes (id int PRIMARY KEY, body text)"),
        &accounts("back"),
    );
    let server = rig.serve();
    let mut client = server.client();
    client.expect("HGET account:1 balance -> 1000");
    rig.begin_outage(&mut client);
    client.expect("HINCRBY account:1 balance 1 -> 1001");
    drop(server);
    rig.map(&table("accounts", "konto/{id}", "through"));
    rig.serve().client().expect("HINCRBY konto/1 balance 1 -> 1002; EXISTS account:1 -> 0");
    rig.map(&table("notes", "note:{id}", "back"));
    rig.folder
        .refuses("semel serve image --listen 127.0.0.1:0 --backing backing.toml", "the database is away");
    rig.postgres.start().unwrap();
    rig.serve().client().expect("SEMEL.SYNC -> OK");
    assert_eq!(rig.balance(1), "1002");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_database_that_has_gone_back_is_not_written_to() {
    let rig = Rig::new(ACCOUNTS, &accounts("back"));
    let server = rig.serve();
    let mut client = server.client();
    client.expect("HSET account:1 balance 1 -> 0; SEMEL.SYNC -> OK");
    rig.admin_refuses(&server, "resume", "has lost no writes");
    rig.sql("CREATE TABLE backup AS SELECT * FROM semel_progress");
    client.expect("HSET account:1 balance 2 -> 0; SEMEL.SYNC -> OK");
    rig.sql("DELETE FROM semel_progress; INSERT INTO semel_progress TABLE backup; UPDATE accounts SET balance = 1");
    client.expect("HGET account:2 balance -> -");
    await_state(&mut client, "halted");
    client.expect("HGET account:1 balance -> 2; HSET account:1 balance 3 -> -ERR the database lacks writes");
    rig.folder.await_log("as after a restore");
    assert!(rig.admin(&server, "resume").contains("without the 1 transactions"));
    await_state(&mut client, "up");
    client.expect("HINCRBY account:1 balance 10 -> 11; SEMEL.SYNC -> OK");
    assert_eq!(rig.balance(1), "11");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn an_old_copy_of_the_image_is_noticed_though_it_has_made_as_many_writes() {
    let mut rig = Rig::new(ACCOUNTS, &accounts("back"));
    let server = rig.serve();
    server.client().expect("HSET account:1 balance 1 -> 0; SEMEL.SYNC -> OK");
    server.stop();
    rig.folder.run("cp image copy");
    rig.serve().client().expect("HSET account:1 balance 2 -> 0; SEMEL.SYNC -> OK");
    rig.folder.run("mv copy image");
    rig.postgres.stop_immediately().unwrap();
    let server = rig.serve();
    let mut client = server.client();
    client.expect("HSET account:2 balance 3 -> 1; HSET account:3 balance 4 -> 1");
    rig.postgres.start().unwrap();
    await_state(&mut client, "halted");
    rig.admin_refuses(&server, "drain", "an old copy");
}
