//! The files of `semel dump`.

use semel::fuzzing::rewrite_dump;

const HEADER: &str = "{\"semel_dump\":2}\n";

fn check(dump: &[u8]) {
    match rewrite_dump(dump) {
        Ok(written) => assert_eq!(rewrite_dump(&written).unwrap(), written),
        Err(error) => drop(format!("{error:#}")),
    }
}

/// Gives lines a header, and the last line that counts them, which serves as a checksum.
fn whole(lines: &[u8]) -> Vec<u8> {
    let text = String::from_utf8_lossy(lines);
    let continued = text.matches("\"continued\":true").count();
    let keys = text.lines().count().saturating_sub(continued);
    let end = format!("\n{{\"end\":{{\"keys\":{keys},\"continued_lines\":{continued},\"time\":\"5\"}}}}\n");
    [HEADER.as_bytes(), lines, end.as_bytes()].concat()
}

pub(super) fn run(input: &[u8]) {
    match input {
        [b'd', dump @ ..] => check(dump),
        [b'l', lines @ ..] => check(&whole(lines)),
        _ => {}
    }
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let bodies = [
        r#"{"key":"a\u00e9\n","value":{"base64":"/wA="},"expires_at_ms":1700000000000}"#,
        r#"{"db":3,"key":"h","hash":[["f","v"],["g",""]]}"#,
        r#"{"key":"l","elements":{"list":["a","b"]}}
{"key":"l","continued":true,"elements":{"list":["c"]}}
{"key":"s","elements":{"set":["a"]}}"#,
        r#"{"key":"z","elements":{"sorted_set":[["a","1.5"],["b","-inf"]]}}
{"key":"t","elements":{"tree":[["a","b"]]}}
{"key":"h","elements":{"hash":[["a","b"]]}}"#,
        r#"{"key":"x","elements":{"stream":[{"entry":{"id":"1-1","fields":["f","v"]}},{"state":{"last_id":"2-0","max_deleted_id":"0-0","entries_added":2}}]}}
{"key":"x","continued":true,"elements":{"stream":[{"group":{"name":"g","last_id":"1-1","entries_read":1}},{"consumer":{"group":"g","name":"c","seen_ms":5}},{"delivery":{"group":"g","id":"1-1","consumer":"c","delivered_ms":5,"count":1}}]}}"#,
    ];
    let mut seeds = Vec::new();
    for body in bodies {
        rewrite_dump(&whole(body.as_bytes())).unwrap();
        seeds.push([b"l", body.as_bytes()].concat());
    }
    let dump = String::from_utf8(whole(bodies[0].as_bytes())).unwrap();
    let utf16: Vec<u8> = dump.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    seeds.push([b"d", dump.as_bytes()].concat());
    seeds.push([b"d", &utf16[..]].concat());
    seeds
}
