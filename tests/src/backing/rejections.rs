//! Writes that the database refuses after they have been acknowledged.

use super::rig::{ACCOUNTS, Rig, accounts, await_state, table};
use crate::harness::{Process, eventually};
use crate::script::Script;

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_batch_that_merging_would_break_is_applied_in_its_order() {
    let cards = "CREATE TABLE cards (id int PRIMARY KEY, account int REFERENCES accounts)";
    let mut rig =
        Rig::new(&format!("{ACCOUNTS} {cards}"), &(accounts("back") + &table("cards", "card:{id}", "back")));
    let server = rig.serve();
    let mut client = server.client();
    client.expect("HSET account:1 owner ann -> 1; HSET account:2 owner bob -> 1; SEMEL.SYNC -> OK");
    client.expect("EXISTS account:500 card:1 card:2 -> 0");
    rig.begin_outage(&mut client);
    client.expect(
        "HSET account:1 owner nobody -> 0; HSET account:2 owner ann -> 0; HSET account:1 owner bob -> 0;
        HSET card:1 account 1 -> 1; HSET account:500 balance 5 -> 1; HSET card:2 account 500 -> 1;
        HSET card:2 account 2 -> 0; DEL account:500 -> 1",
    );
    rig.end_outage(&mut client);
    rig.admin(&server, "drain");
    assert_eq!(rig.sql("SELECT id, owner FROM accounts WHERE id IN (1, 2, 500) ORDER BY id"), "1 bob, 2 ann");
    assert_eq!(rig.sql("SELECT * FROM cards ORDER BY id"), "1 1, 2 2");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_rejected_transaction_is_kept_whole_and_can_be_retried_or_dropped() {
    let mut rig =
        Rig::new(&format!("{ACCOUNTS} UPDATE accounts SET owner = 'änn' WHERE id = 9"), &accounts("back"));
    let server = rig.serve();
    let mut client = server.client();
    client.expect("EXISTS account:1 account:2 account:3 -> 3");
    rig.begin_outage(&mut client);
    client.expect(
        "MULTI -> OK; HSET account:1 owner änn -> QUEUED; HINCRBY account:2 balance 5 -> QUEUED; EXEC -> [1 1005];
        HINCRBY account:2 balance 1 -> 1006; HINCRBY account:3 balance 1 -> 1001",
    );
    rig.end_outage(&mut client);
    rig.admin_refuses(&server, "drain", "2 rejected transactions are kept");
    client.expect(
        "HGET account:1 owner -> nil; HGET account:2 balance -> 1000; HGET account:3 balance -> 1001",
    );
    assert_eq!([2, 3].map(|id| rig.balance(id)), ["1000", "1001"]);
    rig.folder.await_log("is kept as number 1");

    drop(server);
    let server = rig.serve();
    let listed = rig.admin(&server, "rejected");
    for part in
        ["1: duplicate key", "update account:1 {\"owner\":\"änn\"}", "2: it changes a value that came from"]
    {
        assert!(listed.contains(part), "{listed}");
    }
    rig.admin(&server, "rejected --drop 2");
    rig.admin_refuses(&server, "rejected --drop 2", "no rejected transaction has the number 2");
    rig.admin_refuses(&server, "rejected --retry 1", "rejected again, as number 3");
    server.client().expect("HDEL account:9 owner -> 1");
    rig.admin(&server, "rejected --retry 3");
    rig.admin(&server, "drain");
    assert_eq!(rig.sql("SELECT * FROM accounts WHERE id IN (1, 2) ORDER BY id"), "1 1000 änn, 2 1005 NULL");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn write_through_tells_its_client_of_a_rejection() {
    let rig = Rig::new(ACCOUNTS, &accounts("through"));
    let server = rig.serve();
    let mut client = server.client();
    client.expect("HSET account:1 owner ann -> 1; HSET account:2 owner ann -> -ERR the database rejected");
    client.expect("HGET account:2 owner -> nil; HSET account:2 owner bob -> 1");
    rig.sql("DELETE FROM accounts WHERE id = 2");
    assert!(client.ask("HSET account:2 balance 1").contains("no longer exists"));
    client.expect("EXISTS account:2 -> 0");
    assert_eq!(client.figure("backing_rejected"), 2.0);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_value_that_the_cache_holds_already_is_written_all_the_same() {
    let mut rig =
        Rig::new(&format!("{ACCOUNTS} UPDATE accounts SET owner = 'ann' WHERE id = 9"), &accounts("back"));
    let server = rig.serve();
    let mut client = server.client();
    client.expect("EXISTS account:1 account:2 account:3 -> 3");
    rig.sql("UPDATE accounts SET balance = 99, owner = id WHERE id IN (2, 3)");
    client.expect("HSET account:2 balance 1000 -> 0; HDEL account:2 owner -> 0");
    client.expect("MULTI -> OK; HINCRBY account:3 balance 1 -> QUEUED; HINCRBY account:3 balance -1 -> QUEUED; EXEC -> [1001 1000]; SEMEL.SYNC -> OK");
    assert_eq!(rig.sql("SELECT * FROM accounts WHERE id IN (2, 3) ORDER BY id"), "2 1000 NULL, 3 1000 3");

    rig.begin_outage(&mut client);
    client.expect("HSET account:1 owner ann balance 5 -> 1; HSET account:1 balance 5 -> 0");
    rig.end_outage(&mut client);
    rig.admin_refuses(&server, "drain", "2 rejected transactions are kept");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_row_may_come_to_refer_to_a_parent_that_its_transaction_makes_later() {
    let cards = "CREATE TABLE cards (id int PRIMARY KEY, name text, account int REFERENCES accounts); INSERT INTO cards VALUES (1)";
    let rig = Rig::new(
        &format!("{ACCOUNTS} {cards}"),
        &(accounts("through") + &table("cards", "card:{id}", "through")),
    );
    rig.serve().client().expect(
        "MULTI -> OK; HSET card:1 name gold -> QUEUED; HSET account:500 balance 1 -> QUEUED;
        HSET card:1 account 500 -> QUEUED; EXEC -> [1 1 1]",
    );
    assert_eq!(rig.sql("TABLE cards"), "1 gold 500");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn one_write_cannot_hold_up_the_others_for_good() {
    let schema = "
        CREATE TABLE docs (id int PRIMARY KEY, words tsvector, level int, fixed int); INSERT INTO docs VALUES (1), (2), (3);
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE lock_not_available; END';
        CREATE TRIGGER unlucky BEFORE UPDATE ON docs FOR EACH ROW WHEN (NEW.level = 13) EXECUTE FUNCTION refuse();
        CREATE USER app PASSWORD 'sesame'; GRANT CREATE ON SCHEMA public TO app; GRANT SELECT, UPDATE (words, level) ON docs TO app;
        ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY low ON docs USING (true) WITH CHECK (coalesce(level, 0) < 100)";
    let rig = Rig::new(schema, "");
    let login = format!("[database]\nurl = 'postgresql://app:sesame@127.0.0.1:{}/postgres'\n", rig.port);
    rig.folder.write("backing.toml", login + &table("docs", "doc:{id}", "back"));
    let server = rig.serve();
    let mut client = server.client();
    client.expect("HSET doc:1 words 'open -> -ERR the column words; HSET doc:1 fixed 1 -> -ERR the database's user lacks");
    client.expect("HSET doc:1 level 100 -> 1");
    rig.admin_refuses(&server, "drain", "1 rejected transactions are kept");
    rig.admin_refuses(&server, "rejected --add-first", "not stalled");

    let writes = ["HSET doc:1 level 1", "HSET doc:2 level 13", "HSET doc:3 level 3"];
    assert_eq!(client.pipeline(&writes).unwrap(), ["1"; 3]);
    eventually("the write before", || (rig.sql("SELECT level FROM docs WHERE id = 1") == "1").then_some(()));
    await_state(&mut client, "stalled");
    assert!(rig.admin(&server, "rejected --add-first").contains("transaction 2"));
    await_state(&mut client, "up");
    client.expect("SEMEL.SYNC -> OK; HGET doc:2 level -> nil");
    assert_eq!(rig.sql("SELECT level FROM docs ORDER BY id"), "1, NULL, 3");
}

/// A server whose user has only these privileges on `accounts`.
fn serve_with_privileges(rig: &Rig, privileges: &str) -> Process {
    rig.sql("CREATE USER app PASSWORD 'sesame'; GRANT CREATE ON SCHEMA public TO app");
    rig.sql(&format!("GRANT {privileges} ON accounts TO app"));
    let login = format!("[database]\nurl = 'postgresql://app:sesame@127.0.0.1:{}/postgres'\n", rig.port);
    rig.folder.write("backing.toml", login + &accounts("back"));
    rig.serve()
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_write_needs_the_privileges_for_the_columns_that_it_does_not_name() {
    let rig = Rig::new(ACCOUNTS, "");
    let server = serve_with_privileges(&rig, "SELECT, DELETE, INSERT (balance, owner), UPDATE (balance)");
    let lack = "-ERR the database's user lacks the privilege";
    let mut client = server.client();
    client.expect(&format!("HSET account:500 balance 1 -> {lack} INSERT on the column id"));
    server.stop();
    rig.sql("GRANT INSERT ON accounts TO app");
    rig.serve().client().expect(&format!(
        "MULTI -> OK; DEL account:1 -> QUEUED; HSET account:1 balance 1 -> QUEUED; EXEC -> {lack} UPDATE on the column owner;
        HSET account:500 balance 1 -> 1; HSET account:1 balance 1 -> 0; SEMEL.SYNC -> OK"
    ));
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_write_to_a_table_that_is_gone_can_be_set_aside_and_retried_at_once() {
    let schema = format!(
        "{ACCOUNTS} CREATE TABLE notes (id int PRIMARY KEY, body text, made timestamp DEFAULT now())"
    );
    let rig = Rig::new(&schema, &(accounts("back") + &table("notes", "note:{id}", "back")));
    let server = rig.serve();
    let mut client = server.client();
    client.expect("EXISTS note:1 account:2 -> 1");
    rig.sql("ALTER TABLE notes RENAME TO away");
    client.expect("HSET note:1 body one -> 1; HSET account:1 balance 1 -> 0");
    await_state(&mut client, "stalled");
    client.expect("SEMEL.BACKING REJECT -> 1");
    eventually("the write behind it", || (rig.balance(1) == "1").then_some(()));
    await_state(&mut client, "up");

    rig.sql("ALTER TABLE away RENAME TO notes; ALTER TABLE accounts RENAME TO away");
    client.expect("HSET account:2 balance 2 -> 0");
    await_state(&mut client, "stalled");
    let mut session = rig.session();
    client.expect("SEMEL.BACKING REJECT -> 2");
    session.run("ALTER TABLE away RENAME TO accounts").unwrap();
    client.expect("SEMEL.BACKING RETRY 2 -> OK; SEMEL.BACKING RETRY 1 -> OK");
    assert_eq!([rig.balance(2), rig.sql("SELECT body FROM notes")], ["2", "one"]);
}
