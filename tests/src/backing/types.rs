//! Values, keys and names of every kind make the round trip.

use super::rig::{Rig, table};
use crate::script::Script;

/// A type, a value as it is written, and that as PostgreSQL shows it.
const VALUES: [(&str, &str, &str); 40] = [
    ("smallint", "-32768", "-32768"),
    ("integer", " +007", "7"),
    ("bigint", "9223372036854775807", "9223372036854775807"),
    ("numeric", "001.500", "1.500"),
    ("numeric", "NaN", "NaN"),
    ("numeric(6, 2)", "1.005", "1.01"),
    ("numeric(6, 2)", "-0", "0.00"),
    ("numeric(3, -1)", "123", "120"),
    ("real", "0.1234567891", "0.12345679"),
    ("double precision", "1e100", "1e+100"),
    ("double precision", "-inf", "-Infinity"),
    ("money", "12.5", "$12.50"),
    ("boolean", "YES", "t"),
    ("text", "", ""),
    ("text", "NULL", "NULL"),
    ("text", "'); DROP TABLE t; --\"\\{,}\n\u{1f600}", "'); DROP TABLE t; --\"\\{,}\n\u{1f600}"),
    ("varchar(3)", "äöü  ", "äöü"),
    ("char(4)", "ab", "ab  "),
    ("bytea", "abc", "\\x616263"),
    ("uuid", "{A0EEBC999C0B4EF8BB6D6BB9BD380A11}", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
    ("date", "2024-02-29", "2024-02-29"),
    ("date", "January 8, 1999", "1999-01-08"),
    ("time", "4:05 PM", "16:05:00"),
    ("timestamp", "2024-01-02T03:04:05.60", "2024-01-02 03:04:05.6"),
    ("timestamp(0)", "2024-01-02 03:04:05.6", "2024-01-02 03:04:06"),
    ("timestamptz", "2024-01-02 03:04:05+02", "2024-01-02 01:04:05+00"),
    ("interval", "P1DT2H", "1 day 02:00:00"),
    ("json", "{\"b\":1,  \"a\":2}", "{\"b\":1,  \"a\":2}"),
    ("jsonb", "{\"b\":1,  \"a\":2}", "{\"a\": 2, \"b\": 1}"),
    ("jsonb", "null", "null"),
    ("integer[]", "{ 1, NULL }", "{1,NULL}"),
    ("text[]", "{\"a b\",\"c\"}", "{\"a b\",c}"),
    ("inet", "10.0.0.1/32", "10.0.0.1"),
    ("macaddr", "08-00-2B-01-02-03", "08:00:2b:01:02:03"),
    ("bit(3)", "101", "101"),
    ("int4range", "[1,3]", "[1,4)"),
    ("point", "1, 2", "(1,2)"),
    ("mood", "so so", "so so"),
    ("cents", "1.5", "1.50"),
    ("pair", "(,)", "(,)"),
];

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn every_type_and_null_make_the_round_trip() {
    let columns: String =
        VALUES.iter().enumerate().map(|(index, (name, ..))| format!(", c{index} {name}")).collect();
    let schema = format!(
        "CREATE TYPE mood AS ENUM ('so so'); CREATE DOMAIN cents AS numeric(8, 2); CREATE TYPE pair AS (a int, b text);
        CREATE TABLE t (id int PRIMARY KEY{columns}); ALTER DATABASE postgres SET datestyle = 'German';
        ALTER DATABASE postgres SET timezone = 'Asia/Tokyo'"
    );
    let mut rig = Rig::new(&schema, &table("t", "t:{id}", "back"));
    let server = rig.serve();
    let mut client = server.client();
    let write_all = |client: &mut semel_redis::client::Client, key: &str| {
        for (index, (name, written, _)) in VALUES.iter().enumerate() {
            assert_eq!(
                client.call(&["HSET", key, &format!("c{index}"), written]).unwrap().text(),
                "1",
                "{name}"
            );
        }
    };
    let shown = VALUES.map(|(_, _, shown)| shown).join(" ");
    write_all(&mut client, "t:1");
    assert_eq!(client.ask("HVALS t:1"), format!("[{shown}]"));

    // While the database is away, some values can only be normalized afterwards.
    client.expect("EXISTS t:2 -> 0");
    rig.begin_outage(&mut client);
    write_all(&mut client, "t:2");
    write_all(&mut client, "t:3");
    rig.end_outage(&mut client);
    client.expect("SEMEL.SYNC -> OK");
    for _ in ["from the cache", "from the database"] {
        for id in 1..=3 {
            assert_eq!(client.ask(&format!("HVALS t:{id}")), format!("[{shown}]"));
        }
        client.expect("FLUSHALL -> OK");
    }
    assert_eq!(
        rig.sql("SET datestyle = ISO; SET timezone = UTC; SELECT * FROM t WHERE id = 1"),
        format!("1 {shown}")
    );

    let every_field: String = (0..VALUES.len()).map(|index| format!(" c{index}")).collect();
    client.expect(&format!("HDEL t:1{every_field} -> 40; SEMEL.SYNC -> OK; FLUSHALL -> OK; HLEN t:1 -> 0"));
    assert_eq!(rig.sql("SELECT * FROM t WHERE id = 1"), format!("1{}", " NULL".repeat(VALUES.len())));
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn composite_keys_and_odd_names_make_the_round_trip() {
    let schema = r#"
        CREATE SCHEMA "My Shop";
        CREATE TABLE "My Shop"."Order ""Lines""; --" ("select" text, "Größe" int, "a""b $1" text, v int, place int,
            PRIMARY KEY ("Größe", "select"));
        CREATE TABLE days (day date, code char(3), id int GENERATED ALWAYS AS IDENTITY, body text, PRIMARY KEY (day, code, id))
            PARTITION BY RANGE (day);
        CREATE TABLE all_days PARTITION OF days DEFAULT"#;
    let lines = table(r#"My Shop.Order "Lines"; --"#, "line:{Größe}:{select}", "through");
    let rig = Rig::new(schema, &(lines + &table("days", "day:{id}/{code}/{day}", "through")));
    let server = rig.serve();
    let mut client = server.client();
    let key = "line:7:x:'); DROP TABLE days; --";
    let large = "z".repeat(100_000);
    assert_eq!(client.call(&["HSET", key, "a\"b $1", &large, "v", "1", "place", "2"]).unwrap().text(), "3");
    assert_eq!(client.call(&["HINCRBY", key, "v", "1"]).unwrap().text(), "2");
    client.expect(
        "HSET day:5/ab/2024-01-02 body x -> 1; FLUSHALL -> OK; HGETALL day:5/ab/2024-01-02 -> [body x];
        HSET day:5/ab/2024-1-2 body y -> -ERR the key of that row of public.days is spelled day:5/ab/2024-01-02;
        HGETALL day:5/ab/never -> -ERR the database refuses it",
    );
    assert_eq!(client.call(&["HVALS", key]).unwrap().text(), format!("[{large} 2 2]"));
    let stored =
        rig.sql(r#"SELECT "select", "Größe", v FROM "My Shop"."Order ""Lines""; --"; SELECT * FROM days"#);
    assert_eq!(stored, "x:'); DROP TABLE days; -- 7 2, 2024-01-02 ab  5 x");
    assert_eq!(client.call(&["DEL", key, "day:5/ab/2024-01-02"]).unwrap().text(), "2");
    assert_eq!(rig.sql("SELECT count(*) FROM days"), "0");
}
