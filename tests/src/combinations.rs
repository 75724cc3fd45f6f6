//! Every cell of the table in `docs/combinations.md`. What it allows is turned on all at once, and the rest one at a time.

use crate::backing::rig::{ACCOUNTS, Rig as Database, accounts, await_state};
use crate::cluster::start_etcd;
use crate::harness::{Folder, Process, eventually, free_port, repository};
use crate::script::Script;
use crate::security::certificates;

/// What a row of the table asks for.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Feature {
    /// Flags of `semel format`, of `semel cluster init`, and of `semel serve`.
    Format(&'static str),
    Init(&'static str),
    Serve(&'static str),
    Validator,
    Reshard,
    Dump,
    Transactions,
    TimeTravel,
}

const BACKING: Feature = Feature::Serve("--backing backing.toml");
const TLS: &str = "--tls-cert server.crt --tls-key server.key --tls-ca ca.crt";

impl Feature {
    fn named(label: &str) -> Self {
        match label {
            "serve" => Self::Serve(""),
            "format --partitions" => Self::Format("--partitions 2"),
            "serve --tls-cert" => Self::Serve(TLS),
            "serve --backing" => BACKING,
            "serve --hot-cache" => Self::Serve("--hot-cache 1MiB"),
            "serve --lease-cache" => Self::Serve("--lease-cache 1MiB"),
            "serve --zone" => Self::Serve("--zone rack-1"),
            "cluster init --hash-tags" => Self::Init("--hash-tags"),
            "cluster init --reads any" => Self::Init("--reads any"),
            "cluster init --ownership" => Self::Init("--ownership"),
            "cluster validator" => Self::Validator,
            "cluster reshard" => Self::Reshard,
            "dump" => Self::Dump,
            "Transactions on several keys" => Self::Transactions,
            "Time travel" => Self::TimeTravel,
            _ => panic!("no test tries the row {label:?}"),
        }
    }
}

#[derive(Default)]
struct Column {
    heading: String,
    allowed: Vec<Feature>,
    refused: Vec<Feature>,
}

impl Column {
    /// The flags of all that is allowed, for the command that `of_command` picks.
    fn flags(&self, of_command: fn(Feature) -> Option<&'static str>) -> String {
        self.allowed.iter().copied().filter_map(of_command).collect::<Vec<_>>().join(" ")
    }
}

fn format_flag(feature: Feature) -> Option<&'static str> {
    if let Feature::Format(flag) = feature { Some(flag) } else { None }
}

fn init_flag(feature: Feature) -> Option<&'static str> {
    if let Feature::Init(flag) = feature { Some(flag) } else { None }
}

fn serve_flag(feature: Feature) -> Option<&'static str> {
    if let Feature::Serve(flag) = feature { Some(flag) } else { None }
}

fn columns() -> Vec<Column> {
    let page = std::fs::read_to_string(repository().join("docs/combinations.md")).unwrap().replace('`', "");
    let mut rows = page
        .lines()
        .filter(|line| line.starts_with("| "))
        .map(|line| line.split_terminator('|').skip(1).map(str::trim).collect::<Vec<_>>());
    let headings = rows.next().unwrap();
    let mut columns: Vec<_> = headings[1..]
        .iter()
        .map(|&heading| Column { heading: heading.into(), ..Column::default() })
        .collect();
    for row in rows {
        let feature = Feature::named(row[0].split(['[', ']']).nth(1).unwrap());
        assert_eq!(row.len(), headings.len(), "{row:?}");
        for (column, &cell) in columns.iter_mut().zip(&row[1..]) {
            match cell {
                "yes" => column.allowed.push(feature),
                "no" => column.refused.push(feature),
                _ => assert_eq!(cell, ""),
            }
        }
    }
    columns
}

/// Checks that a command fails with one line that has all of `words`.
#[track_caller]
fn refuses(folder: &Folder, line: &str, words: &[&str]) {
    // A server that should have been refused would run for ever.
    let semel = crate::harness::binary();
    let output = folder.output(&format!("timeout 60 {} {line}", semel.display()));
    let message = String::from_utf8_lossy(&output.stderr);
    let is_clear = message.lines().count() == 1 && words.iter().all(|word| message.contains(word));
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && is_clear,
        "`{line}` gave {}: {message}",
        output.status
    );
}

fn first_word(flags: &str) -> &str {
    flags.split(' ').next().unwrap()
}

/// A database, and a folder with certificates and a config for it.
fn prepare() -> (Database, Folder) {
    let database = Database::new(ACCOUNTS, &accounts("back"));
    let folder = certificates::folder();
    folder.write("backing.toml", database.config(database.port, &accounts("back")));
    (database, folder)
}

/// Tries the rows that a client of a running server asks for.
fn use_server(column: &Column, folder: &Folder, server: &Process, database: &Database) {
    let mut client = certificates::connect(folder, server);
    eventually("a write", || (client.ask("SET colour red") == "OK").then_some(()));
    client.expect("GET colour -> red");
    let refusal = "-ERR this cluster uses Hermes";

    if column.allowed.contains(&Feature::Transactions) {
        client.expect("MULTI -> OK; SET a 1 -> QUEUED; GET colour -> QUEUED; EXEC -> [OK red]");
    } else {
        client.expect(&format!("MSET a 1 b 2 -> {refusal}; GET a -> nil"));
    }
    if column.allowed.contains(&Feature::TimeTravel) {
        let before = client.ask("SEMEL.NOW");
        client.expect(&format!("SET colour blue -> OK; SEMEL.GETAT colour {before} -> red"));
    } else {
        client.expect(&format!("SEMEL.GETAT colour 1 -> {refusal}"));
    }
    let dump = format!("dump --server {} {}", server.address, certificates::flags("client"));
    if column.allowed.contains(&Feature::Dump) {
        assert!(folder.run(&format!("semel {dump}")).contains(r#""key":"colour""#));
    } else {
        refuses(folder, &dump, &["Hermes"]);
    }
    if column.allowed.contains(&BACKING) {
        await_state(&mut client, "up");
        client.expect("HINCRBY account:1 balance 5 -> 1005; SEMEL.SYNC -> OK");
        assert_eq!(database.balance(1), "1005");
    }
}

#[test]
#[ignore = "needs PostgreSQL and openssl; tests/run runs it"]
fn a_block_image_and_one_node_take_what_the_table_says() {
    let (database, folder) = prepare();
    let columns = columns();
    let [blocks, node, ..] = &columns[..] else { panic!("too few columns") };

    assert!(blocks.heading == "Block image" && blocks.allowed.is_empty());
    folder.run("semel format blocks --size 64MiB --ftl sftl");
    for &feature in &blocks.refused {
        match feature {
            Feature::Format(flag) => {
                refuses(&folder, &format!("format other --ftl dftl {flag}"), &["block image"])
            }
            Feature::Serve(flag) if node.refused.contains(&feature) => {
                refuses(&folder, &format!("serve blocks {flag}"), &[first_word(flag)]);
            }
            Feature::Serve(flag) => {
                refuses(&folder, &format!("serve blocks --listen 127.0.0.1:0 {flag}"), &["block"]);
            }
            Feature::Dump => refuses(&folder, "dump blocks", &["block"]),
            _ => panic!("{feature:?} is not tried on a block image"),
        }
    }

    assert_eq!(node.heading, "One node");
    for &feature in &node.refused {
        let flag = serve_flag(feature).unwrap();
        refuses(&folder, &format!("serve image --create {flag}"), &[first_word(flag), "cluster"]);
    }
    assert!(!folder.path("image").exists());
    folder.run(&format!("semel format image --size 128MiB --device file {}", node.flags(format_flag)));
    use_server(node, &folder, &folder.serve(&node.flags(serve_flag)), &database);
}

const PORTS: &str = "--listen 127.0.0.1:0 --peer 127.0.0.1:0";
const SHAPE: &str = "--shards 1 --replicas 1";

/// `etcd` is the flags that name a cluster which is yet to be made.
fn refuse_in_cluster(column: &Column, folder: &Folder, etcd: &str, database: &Database) {
    let protocol = &column.heading;
    let tables = || database.sql("SELECT count(*) FROM pg_tables");
    let tables_before = tables();
    for flag in column.refused.iter().copied().filter_map(init_flag) {
        refuses(folder, &format!("cluster init {etcd} {SHAPE} {protocol} {flag}"), &[flag, "--replication"]);
    }
    let init = format!("semel cluster init {etcd} {SHAPE} {protocol}");
    eventually("etcd", || folder.output(&init).status.success().then_some(()));
    let status = || folder.json(&format!("semel cluster status {etcd}"));
    let status_before = status();

    for flag in column.refused.iter().copied().filter_map(serve_flag) {
        refuses(folder, &format!("serve new --create {etcd} {PORTS} {flag}"), &[first_word(flag), protocol]);
    }
    if column.refused.contains(&Feature::Validator) {
        refuses(folder, &format!("cluster validator {etcd} --peer 127.0.0.1:0"), &["validator", protocol]);
    }
    if column.refused.contains(&Feature::Reshard) {
        refuses(folder, &format!("cluster reshard {etcd} --shards 2"), &["Hermes"]);
    }
    assert!(!folder.path("new").exists());
    assert_eq!(status(), status_before);
    assert_eq!(tables(), tables_before);
}

/// The image's two partitions are a member and a spare, so there is a node to reshard to.
fn allow_in_cluster(column: &Column, folder: &Folder, etcd: &str, database: &Database) {
    folder.run(&format!("semel cluster init {etcd} {SHAPE} {} {}", column.heading, column.flags(init_flag)));
    folder.run(&format!(
        "semel format image --force --size 128MiB --device file {}",
        column.flags(format_flag)
    ));
    let server = folder.start(&format!("semel serve image {etcd} {PORTS} {}", column.flags(serve_flag)));
    let status = format!("semel cluster status {etcd} {TLS}");
    eventually("the cluster", || (folder.json(&status)["ready"] == true).then_some(()));

    let validator = format!("semel cluster validator {etcd} --peer 127.0.0.1:0 {TLS}");
    let _validator = column.allowed.contains(&Feature::Validator).then(|| folder.start(&validator));
    if column.allowed.contains(&Feature::Reshard) {
        folder.run(&format!("semel cluster reshard {etcd} --shards 2 {TLS}"));
    }
    use_server(column, folder, &server, database);
}

#[test]
#[ignore = "needs PostgreSQL, etcd and openssl; tests/run runs it"]
fn each_kind_of_cluster_takes_what_the_table_says() {
    let (database, folder) = prepare();
    let etcd = start_etcd(&folder, "127.0.0.1", free_port(), "etcd", "");
    let clusters = &columns()[2..];
    assert_eq!(clusters.len(), 4);
    for (number, column) in clusters.iter().enumerate() {
        let named = |name: &str| format!("--etcd {} --prefix {name}-{number}", etcd.address);
        refuse_in_cluster(column, &folder, &named("refusing"), &database);
        allow_in_cluster(column, &folder, &named("allowing"), &database);
    }
}
