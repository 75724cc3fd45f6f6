//! Reads on backups, and hash tags, on real processes.

use nix::sys::signal::Signal;

use super::Rig;
use super::counter::count_through_faults;
use crate::harness::{Folder, eventually};
use crate::script::Script;

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_counter_read_on_backups_never_goes_back_through_kills_and_pauses() {
    count_through_faults(Rig::started_as("--shards 1 --reads any", 3, ""));
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn a_backup_answers_by_itself_and_only_while_it_has_a_lease() {
    let rig = Rig::started_as("--shards 1 --reads any", 3, "");
    assert_eq!(rig.status()["reads"], "any");
    let primary = rig.primary(0);
    let backup = rig.node((primary + 1) % 3);
    let mut client = backup.client();
    let elements = "element ".repeat(1000);
    client
        .expect(&format!("MSET a 1 b 2 -> OK; RPUSH long {elements}last -> 1001; SET slow 1 EX 1000 -> OK"));
    eventually("reads that send nothing", || {
        let before = [client.figure("reads_local"), client.figure("reads_forwarded")];
        client.expect("GET a -> 1; MGET a b c -> [1 2 nil]; LINDEX long -1 -> last; GET slow -> 1");
        (client.figure("reads_local") >= before[0] + 6.0 && client.figure("reads_forwarded") == before[1])
            .then_some(())
    });

    backup.signal(Signal::SIGSTOP);
    eventually("a write without it", || (rig.node(primary).client().ask("SET a 3") == "OK").then_some(()));
    backup.signal(Signal::SIGCONT);
    let answer =
        eventually("an answer", || Some(client.ask("GET a")).filter(|answer| !answer.starts_with('-')));
    assert_eq!(answer, "3");
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn keys_with_one_hash_tag_commit_on_one_shard() {
    let rig = Rig::started_as("--shards 2 --hash-tags", 6, "");
    let mut client = rig.node(0).client();
    let set_all =
        |pattern: &str| (0..20).fold("MSET".to_owned(), |line, number| format!("{line} {pattern}{number} v"));
    for user in 0..10 {
        client.expect(&format!("{} -> OK", set_all(&format!("cart:{{{user}}}:"))));
    }
    assert_eq!([client.figure("txn_single_shard"), client.figure("txn_multi_shard")], [10.0, 0.0]);
    client.expect(&format!("{} -> OK; DBSIZE -> 220", set_all("{}")));
    assert_eq!(client.figure("txn_multi_shard"), 1.0);
    rig.folder.refuses(&format!("semel cluster init --etcd {} --shards 2", rig.url()), "--hash-tags");
}

#[test]
fn hermes_is_refused_with_ownership_or_reads_on_backups() {
    for option in ["--ownership", "--reads any"] {
        let line = format!("semel cluster dev --replication hermes {option}");
        let output = Folder::new().output(&line);
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains("need --replication primary"));
    }
}
