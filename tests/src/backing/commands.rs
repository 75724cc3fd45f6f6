//! What commands do to rows.

use super::rig::{ACCOUNTS, Rig, accounts, table};
use crate::harness::eventually;
use crate::script::Script;

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_row_is_a_hash_and_only_del_deletes_it() {
    let notes =
        "CREATE TABLE notes (id int PRIMARY KEY, body text); INSERT INTO notes VALUES (1, 'a'), (2, NULL)";
    let rig =
        Rig::new(&format!("{ACCOUNTS} {notes}"), &(accounts("back") + &table("notes", "note:{id}", "back")));
    let server = rig.serve();
    let mut client = server.client();
    client.expect(
        "HGETALL account:1 -> [balance 1000]; TYPE account:1 -> hash; EXISTS account:1 account:500 -> 1;
        HSET account:1 owner ann -> 1; HSETNX account:1 owner bob -> 0; HINCRBY account:1 balance 5 -> 1005;
        HSET account:500 owner eve -> 1; HGETALL account:500 -> [balance 0 owner eve];
        HINCRBY account:501 balance 2 -> 2; DEL account:2 account:2 account:999 -> 1; HDEL account:999 owner -> 0;
        HDEL note:1 body -> 1; EXISTS note:1 note:2 -> 2; HGETALL note:2 -> []; HRANDFIELD note:2 3 -> [];
        HSET note:3 id 3 -> 1; HLEN note:3 -> 0; EXPIRE note:3 100 -> 1;
        SET plain 1 -> OK; COPY account:1 copy -> 1; HGET copy owner -> ann; DBSIZE -> 2;
        SET account:3 x -> -ERR that key is a row; RENAME account:3 other -> -ERR that key is a row;
        RENAME copy account:3 -> -ERR that key is a row; MOVE account:3 1 -> -ERR that key is a row;
        GET account:3 -> -WRONGTYPE; SWAPDB 0 1 -> -ERR database 0; SWAPDB 1 2 -> OK;
        HGETALL account:007 -> -ERR the key of that row of public.accounts is spelled account:7;
        HSET account:x balance 1 -> -ERR that key is a row of public.accounts, so its id must be an integer;
        EXPIRE account:4 0 -> 1; PEXPIRE account:5 1 -> 1; TTL account:5 -> -1;
        MULTI -> OK; EXPIRE account:6 -1 -> QUEUED; HINCRBY account:6 balance 1 -> QUEUED; FLUSHALL -> QUEUED;
        EXEC -> [1 1001 OK]; FLUSHALL -> OK; DBSIZE -> 0; EXISTS account:4 account:5 account:6 -> 3;
        SELECT 1 -> OK; SET account:3 x -> OK; SEMEL.SYNC -> OK",
    );
    assert_eq!(
        rig.sql("SELECT * FROM accounts WHERE id IN (1, 2, 3, 4, 5, 6, 500, 501) ORDER BY id"),
        "1 1005 ann, 3 1000 NULL, 4 1000 NULL, 5 1000 NULL, 6 1001 NULL, 500 0 eve, 501 2 NULL"
    );
    assert_eq!(rig.sql("SELECT * FROM notes ORDER BY id"), "1 NULL, 2 NULL, 3 NULL");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_write_that_the_schema_forbids_is_refused_and_changes_nothing() {
    let schema = "
        CREATE TYPE size AS ENUM ('small', 'large');
        CREATE TABLE items (id int PRIMARY KEY, name varchar(4) NOT NULL, stock smallint CHECK (stock >= 0), size size,
            price numeric(4, 2) CHECK (price > 0), made date, flags bit(2), twice int GENERATED ALWAYS AS (2 * stock) STORED);
        INSERT INTO items VALUES (1, 'nut', 1)";
    let rig = Rig::new(schema, &table("items", "item:{id}", "back"));
    let server = rig.serve();
    let mut client = server.client();
    let refusals = [
        ("HSET item:1 colour red", "has no column \"colour\""),
        ("HSET item:1 name washer", "at most 4 characters"),
        ("HSET item:1 stock 40000", "an integer from -32768"),
        ("HINCRBY item:1 stock -2", "must be >= 0"),
        ("HSET item:1 price 0", "must be > 0"),
        ("HSET item:1 price 100", "at most 2 digits"),
        ("HSET item:1 size huge", "one of small, large"),
        ("HSET item:1 made 2023-02-29", "out of range"),
        ("HSET item:1 flags 101", "does not match"),
        ("HSET item:1 twice 7", "is generated"),
        ("HSET item:1 id 2", "is in the key"),
        ("HSET item:1 name a\0b", "zero byte"),
        ("HDEL item:1 name", "NOT NULL"),
        ("HSET item:2 stock 1", "NOT NULL"),
    ];
    for (command, cause) in refusals {
        let reply = client.ask(command);
        assert!(reply.starts_with("-ERR") && reply.contains(cause), "{command} gave {reply}");
    }
    client.expect("HGETALL item:1 -> [name nut stock 1 twice 2]; EXISTS item:2 -> 0");
    let replies =
        client.pipeline(&["MULTI", "HSET item:1 stock x", "HINCRBY item:1 stock 2", "EXEC"]).unwrap();
    assert!(replies[3].starts_with("[-ERR") && replies[3].ends_with(" 3]"), "{replies:?}");
    client.expect("SEMEL.SYNC -> OK; HGET item:1 twice -> 6");
    assert_eq!(rig.sql("SELECT applied, rejections FROM semel_progress"), "1 0");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn transactions_and_scripts_write_rows_and_a_fill_does_not_trip_watch() {
    let rig = Rig::new(ACCOUNTS, &accounts("back"));
    let server = rig.serve();
    let mut client = server.client();
    let mut other = server.client();
    let add_one = "MULTI -> OK; HINCRBY account:1 balance 1 -> QUEUED; EXEC";
    client.expect("WATCH account:1 -> OK");
    other.expect("FLUSHALL -> OK; HGET account:1 balance -> 1000");
    client.expect(&format!("{add_one} -> [1001]; WATCH account:1 -> OK"));
    other.expect(
        "HSET account:1 balance 5 -> 0; SEMEL.SYNC -> OK; FLUSHALL -> OK; HGET account:1 balance -> 5",
    );
    client.expect(&format!("{add_one} -> nil"));

    client.expect("SEMEL.BEGIN -> OK; HGET account:2 balance -> 1000");
    other.expect("HSET account:3 balance 0 -> 0");
    client.expect(
        "HGET account:3 balance -> 1000; HINCRBY account:3 balance 1 -> 1001; SEMEL.COMMIT -> -CONFLICT",
    );
    client.expect("SEMEL.BEGIN -> OK; HINCRBY account:4 balance 1 -> 1001; SEMEL.COMMIT -> TIME");
    client.expect(
        "EVAL return(redis.call('hincrby',KEYS[1],'balance',2)) 1 account:4 -> 1003; SEMEL.SYNC -> OK",
    );
    client.expect("MULTI -> OK; KEYS * -> QUEUED; HINCRBY account:9 balance 1 -> QUEUED; EXEC -> [[] 1001]");
    assert_eq!([1, 3, 4].map(|id| rig.balance(id)), ["5", "0", "1003"]);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn many_waiters_share_one_fill() {
    let rig = Rig::new(ACCOUNTS, &accounts("back"));
    let server = rig.serve();
    let mut blocker = rig.session();
    blocker.run("BEGIN; LOCK accounts").unwrap();
    let mut clients: Vec<_> = (0..20).map(|_| server.client()).collect();
    for client in &mut clients {
        client.send_raw(b"HGET account:1 balance\r\n").unwrap();
    }
    server.client().expect("PING -> PONG");
    blocker.run("COMMIT").unwrap();
    for client in &mut clients {
        assert_eq!(client.receive().unwrap().text(), "1000");
    }
    clients[0].expect("EXISTS account:777 -> 0; EXISTS account:777 -> 0");
    assert_eq!(clients[0].figure("backing_fills"), 2.0);
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn what_the_database_makes_of_a_write_is_read_back_and_announced() {
    let schema = "
        CREATE TABLE tags (id int PRIMARY KEY, name text, serial serial, price numeric(6, 2) DEFAULT 1);
        CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.name = upper(NEW.name); RETURN NEW; END $$;
        CREATE TRIGGER shout BEFORE INSERT OR UPDATE ON tags FOR EACH ROW EXECUTE FUNCTION shout()";
    let rig = Rig::new(schema, &table("tags", "tag:{id}", "back"));
    let server = rig.serve();
    let mut client = server.client();
    let mut listener = server.client();
    client.expect("CONFIG SET notify-keyspace-events KA -> OK");
    listener.ask("SUBSCRIBE __keyspace@0__:tag:1");
    client.expect(
        "HSETNX tag:1 name new -> 1; SEMEL.SYNC -> OK; HGETALL tag:1 -> [name NEW serial 1 price 1.00]",
    );
    for _ in ["the write", "its correction"] {
        assert_eq!(listener.receive().unwrap().text(), "[message __keyspace@0__:tag:1 hset]");
    }
    client.expect("HINCRBYFLOAT tag:1 price 0.126 -> 1.13; HINCRBYFLOAT tag:2 price 0.5 -> 1.50");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn verify_finds_what_another_program_wrote_and_expiry_reads_it_again() {
    let rig = Rig::new(ACCOUNTS, &accounts("back"));
    let server = rig.serve();
    let mut client = server.client();
    client.expect("EXISTS account:1 account:2 account:3 account:200 -> 3");
    assert!(rig.admin(&server, "verify").contains("4 rows compared, 0 differ"));
    rig.sql("UPDATE accounts SET balance = 1 WHERE id = 1; DELETE FROM accounts WHERE id = 2");
    rig.sql("INSERT INTO accounts VALUES (200)");
    rig.admin_refuses(&server, "verify", "3 cached rows differ");
    client.expect("HGET account:1 balance -> 1000; PEXPIRE account:1 20 -> 1");
    eventually("the expiry", || (client.ask("HGET account:1 balance") == "1").then_some(()));
    client.expect(
        "MULTI -> OK; FLUSHDB -> QUEUED; EXEC -> [OK]; EXISTS account:2 -> 0; EXISTS account:200 -> 1",
    );
    assert!(rig.admin(&server, "verify").contains(" 0 differ"));
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn no_command_reaches_a_row_by_a_side_door() {
    let rig = Rig::new(ACCOUNTS, &accounts("through"));
    let server = rig.serve();
    server.client().expect(
        "SORT nothing STORE account:5 GET store ALPHA -> -ERR that key is a row; SELECT 1 -> OK; HSET account:500 owner x -> 1;
        COPY account:500 account:6 DB 0 REPLACE -> -ERR that key is a row; MOVE account:500 0 -> -ERR that key is a row",
    );
    assert_eq!(rig.sql("SELECT count(*), sum(balance) FROM accounts"), "100 100000");
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_row_that_one_transaction_deletes_and_makes_again_gets_its_defaults() {
    let schema = "CREATE TABLE notes (id int PRIMARY KEY, body text, made int DEFAULT 3 + 4); INSERT INTO notes VALUES (1, 'a', 1)";
    let rig = Rig::new(schema, "[[table]]\nname = 'notes'\nkey = 'note:{id}'\n");
    rig.serve()
        .client()
        .expect("MULTI -> OK; DEL note:1 -> QUEUED; HSET note:1 body b -> QUEUED; EXEC -> [1 1]");
    assert_eq!(rig.sql("TABLE notes"), "1 b 7");
}
