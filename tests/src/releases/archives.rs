//! The archives that `tests/releases/save` has made of each release since 0.2: images with every type of value, clusters,
//! and a cache of PostgreSQL.

use std::path::Path;

use semel_redis::client::Client;

use super::{check_keys, later_releases, open_keys};
use crate::backing::rig::{Rig as Database, accounts, await_state};
use crate::cluster::Rig as Cluster;
use crate::harness::{Folder, eventually, succeed};
use crate::script::Script;

/// Each image, with the versions of its label and of its log in release 0.2.
const IMAGES: [(&str, u32, u32); 6] = [
    ("mftl", 1, 2),
    ("skimpy", 1, 2),
    ("vftl", 1, 2),
    ("partitioned", 1, 4),
    ("grown", 3, 3),
    ("detailed", 2, 2),
];

fn extract(release: &Path, name: &str, folder: &Folder) {
    succeed(folder.command("tar -xzf").arg(release.join(format!("{name}.tar.gz"))));
}

/// What `fill` in the script has left in database 1.
fn check_collections(client: &mut Client) {
    client.expect("SELECT 2 -> OK; DBSIZE -> 0; SELECT 1 -> OK; DBSIZE -> 13");
    client.expect(
        "TYPE tree -> tree; PFCOUNT sketch -> 3; STRLEN sparse -> 200003; GETRANGE sparse -3 -1 -> end",
    );
    client.expect(
        "PEXPIRETIME set:large -> 16725225600000; XPENDING stream:large workers -> [2 1-0 2-0 [[first 2]]]",
    );
    for (size, count) in [("small", 3), ("large", 600)] {
        let mut items = |line: String| -> Vec<String> {
            let reply = client.call(&line.split(' ').collect::<Vec<_>>()).unwrap();
            reply.items.iter().map(|item| item.text()).collect()
        };
        let element = |number: u32| format!("element {number}");
        let is_large = size == "large";

        let mut list: Vec<_> = (1..=count).map(element).collect();
        let mut members = list.clone();
        list.extend(is_large.then(|| "overflow ".repeat(1000)));
        assert_eq!(items(format!("LRANGE list:{size} 0 -1")), list);

        members.sort();
        let mut found = items(format!("SMEMBERS set:{size}"));
        found.sort();
        assert_eq!(found, members);

        let scored = (1..=count).flat_map(|number| [element(number), (f64::from(number) / 2.0).to_string()]);
        assert_eq!(items(format!("ZRANGE zset:{size} 0 -1 WITHSCORES")), scored.collect::<Vec<_>>());

        let fields = items(format!("HGETALL hash:{size}"));
        assert_eq!(fields.len(), 2 * count as usize);
        assert!(fields.chunks(2).all(|pair| pair[0] == element(pair[1].parse().unwrap())));

        let kept = (1..=count).filter(|&number| number != 7);
        let entries = kept.map(|number| format!("[{number}-0 [field {}]]", element(number)));
        assert_eq!(items(format!("XRANGE stream:{size} - +")), entries.collect::<Vec<_>>());
    }
    client.expect("RPUSH list:large more -> 602");
}

fn check_image(folder: &Folder) {
    folder.run("semel check image");
    let server = folder.serve("--timing off");
    check_collections(&mut server.client());
    server.stop();
    assert!(folder.run("semel dump image").contains(r#"{"tree":[["a","1"],["b","2"]]}"#));
    check_keys(&open_keys(&folder.path("image")));
}

fn label_version(image: &Path) -> u32 {
    let mut start = [0; 16];
    std::io::Read::read_exact(&mut std::fs::File::open(image).unwrap(), &mut start).unwrap();
    u32::from_le_bytes(start[12..].try_into().unwrap())
}

#[test]
fn images_and_dumps_with_collections_open_whole() {
    for release in later_releases() {
        for (name, label, log) in IMAGES {
            let folder = Folder::new();
            extract(&release, name, &folder);
            if release.ends_with("0.2.0") {
                assert_eq!(label_version(&folder.path("image")), label, "{name}");
                assert_eq!(folder.json("semel info image")["format_version"], log, "{name}");
            }
            check_image(&folder);
        }
        let folder = Folder::new();
        folder.run("semel format image --size 64MiB");
        succeed(folder.command("semel load image").arg(release.join("collections.jsonl.gz")));
        check_image(&folder);
    }
}

fn start_cluster(release: &Path, name: &str, nodes: usize) -> Cluster {
    let mut cluster = Cluster::empty(nodes, "");
    extract(release, name, &cluster.folder);
    cluster.put_saved_map(&cluster.folder.path("map.json"));
    for node in 0..nodes {
        cluster.start(node);
    }
    cluster.await_ready();
    cluster
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn clusters_with_each_protocol_come_up_whole() {
    for release in later_releases() {
        let zeus = start_cluster(&release, "zeus", 6);
        assert!((0..6).any(|node| zeus.node(node).client().figure("keys_hosted") > 0.0));
        let mut client = zeus.node(0).client();
        check_collections(&mut client);
        client.expect("SELECT 3 -> OK; DBSIZE -> 20");
        for counter in 1..=20 {
            client.expect(&format!("INCR counter:{counter} -> 11"));
        }
        check_keys(&semel_kv::Db::connect(semel_kv::cluster::Cluster::new(zeus.url())).unwrap());
        drop(zeus);

        let hermes = start_cluster(&release, "hermes", 3);
        for node in 0..3 {
            let mut client = hermes.node(node).client();
            eventually("a lease", || (client.ask("GET plain") == "second").then_some(()));
            client.expect(
                "GET deleted -> nil; PEXPIRETIME expiring -> 16725225600000; LRANGE list 0 -1 -> [a b]",
            );
            client.expect(&format!("INCR counter -> {}", 3 + node));
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_journal_reaches_its_database_once() {
    for release in later_releases() {
        let database = Database::new("", &accounts("back"));
        extract(&release, "backing", &database.folder);
        database.sql(&std::fs::read_to_string(database.folder.path("database.sql")).unwrap());
        assert_eq!(database.balance(1), "110");

        let server = database.serve();
        let mut client = server.client();
        await_state(&mut client, "up");
        client.expect("SEMEL.SYNC -> OK; HGET account:1 balance -> 115");
        assert_eq!(database.sql("SELECT * FROM accounts ORDER BY id"), "1 115 ada, 2 100 NULL, 4 44 NULL");
        assert!(database.admin(&server, "rejected").contains("ada"));
        database.admin(&server, "verify");
    }
}
