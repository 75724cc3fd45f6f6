//! `semel grow`, on an image and on a server.

use semel_kv::{Db, Error, Options};
use semel_redis::client::Client;

use crate::harness::{Folder, server};
use crate::script::Script;

const VALUE_BYTES: usize = 500_000;

/// Sets large keys from the number `first` on until the store is full, and returns the number that it refused.
fn fill(client: &mut Client, first: u64) -> u64 {
    let value = "v".repeat(VALUE_BYTES);
    let is_refused = |key: &u64| {
        let reply = client.ask(&format!("SET {key} {value}"));
        assert!(reply == "OK" || reply.starts_with("-FULL"), "{reply}");
        reply != "OK"
    };
    (first..).find(is_refused).unwrap()
}

#[test]
fn a_full_server_takes_writes_again_after_growing_with_and_without_a_stop() {
    for format in ["--ftl mftl --device file", "--ftl vftl --device emu"] {
        let (process, folder) = server(&format!("--size 64MiB {format}"), "--timing off");
        let first = fill(&mut process.client(), 0);
        folder.refuses("semel grow image --size 80MiB", "semel grow --server ADDR");
        folder.run(&format!("semel grow --server {} --size 80MiB", process.address));
        let second = fill(&mut process.client(), first);
        drop(process);

        assert_eq!(folder.run("semel grow image --size 130MiB"), "grew image to 130 MiB\n");
        assert_eq!(folder.json("semel info image")["size_bytes"], 130 << 20);
        let process = folder.serve("--timing off");
        let mut client = process.client();
        let third = fill(&mut client, second);
        assert!(second > first + 15 && third > second + 50, "{first}, {second}, {third}");
        client.expect(&format!("DBSIZE -> {third}; STRLEN 0 -> {VALUE_BYTES}"));
        process.stop();
        folder.run("semel check image");
    }
}

#[test]
fn a_size_that_cannot_be_had_is_refused_and_changes_nothing() {
    let refusals = [
        ("32MiB", "an image cannot shrink"),
        ("64MiB", "has 64 MiB already"),
        ("65537KiB", "too little more"),
        ("1TiB", "can grow to about"),
    ];
    for format in ["--ftl skimpy --device file", "--ftl vftl --device emu"] {
        let folder = Folder::new();
        folder.run(&format!("semel format image --size 64MiB {format}"));
        let before = std::fs::read(folder.path("image")).unwrap();
        for (size, cause) in refusals {
            folder.refuses(&format!("semel grow image --size {size}"), cause);
        }
        assert!(std::fs::read(folder.path("image")).unwrap() == before);

        let process = folder.serve("--timing off");
        for (size, cause) in refusals {
            folder.refuses(&format!("semel grow --server {} --size {size}", process.address), cause);
        }
        process.client().expect("SEMEL.GROW much -> -ERR; SEMEL.GROW 70m -> OK; SET key value -> OK");
    }
}

#[test]
fn a_file_that_was_lengthened_but_not_relabelled_opens_and_grows() {
    for device in ["emu", "file"] {
        let (process, folder) = server(&format!("--size 64MiB --device {device}"), "--timing off");
        process.client().expect("SET key value -> OK");
        drop(process);
        let mut bytes = std::fs::read(folder.path("image")).unwrap();
        bytes.resize(100 << 20, 0xee);
        folder.write("image", bytes);
        assert_eq!(folder.json("semel info image")["size_bytes"], 64 << 20);
        folder.run("semel grow image --size 80MiB");
        assert_eq!(folder.json("semel info image")["bad_chunks"], 0);
        folder.serve("--timing off").client().expect("GET key -> value");
    }
}

#[test]
fn a_program_grows_its_own_store() {
    let folder = Folder::new();
    folder.run("semel format image --size 64MiB");
    let db = Db::open(folder.path("image"), Options::new().timing(false)).unwrap();
    db.put("key", "value").unwrap();
    let before = db.stats().unwrap().capacity_bytes;
    db.grow(128 << 20).unwrap();
    assert!(db.stats().unwrap().capacity_bytes > before * 19 / 10);
    assert!(matches!(db.grow(64 << 20), Err(Error::Io(why)) if why.contains("cannot shrink")));
    assert_eq!(db.get("key").unwrap().unwrap(), "value");
}
