//! The hot cache: what it saves, and that its reads are never stale.

use nix::sys::signal::Signal;
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use semel_redis::client::Client;

use super::Rig;
use crate::blocking::{next, send};
use crate::harness::eventually;
use crate::script::Script;

const KEYS: usize = 5000;
const READS: usize = 2000;

/// Reads `key` until the cache answers for it, and returns that value.
fn await_copy(client: &mut Client, key: &str) -> String {
    let gets = vec![format!("GET {key}"); 100];
    eventually("a copy", || {
        let before = client.figure("hot_cache_hits");
        let mut replies = client.pipeline(&gets).unwrap();
        replies.pop().filter(|_| client.figure("hot_cache_hits") - before == gets.len() as f64)
    })
}

fn halves_forwarded_reads(client: &mut Client) {
    let zipf = WeightedIndex::new((1..=KEYS).map(|rank| (rank as f64).powf(-0.99))).unwrap();
    let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    // Without the cache a backup forwards every read.
    eventually("half of the reads to be local", || {
        let before = client.figure("reads_forwarded");
        for key in (0..READS).map(|_| zipf.sample(&mut rng)) {
            assert_eq!(client.ask(&format!("GET key:{key}")), key.to_string());
        }
        (client.figure("reads_forwarded") - before < READS as f64 / 2.0).then_some(())
    });
}

#[test]
#[ignore = "needs etcd; tests/run runs it"]
fn hot_keys_are_read_locally_and_never_stale() {
    let rig = Rig::new(1, 3, "--hot-cache 4MiB");
    let [reading, writing] = [1, 2].map(|step| (rig.primary(0) + step) % 3);
    let mut reader = rig.node(reading).client();
    let mut writer = rig.node(writing).client();
    writer.expect(
        &((0..KEYS).fold("MSET".to_owned(), |line, key| line + &format!(" key:{key} {key}")) + " -> OK"),
    );
    halves_forwarded_reads(&mut reader);

    // The cold key is forwarded, beside the hot one in the same pipeline.
    for round in 0..20 {
        await_copy(&mut reader, "key:0");
        writer.expect(&format!("MSET key:0 {round} cold:{round} {round} -> OK"));
        let replies = reader.pipeline(&[format!("GET cold:{round}"), "GET key:0".into()]).unwrap();
        assert_eq!(replies, [round.to_string(), round.to_string()]);
    }

    // The read is waiting when the node wakes, with its copy intact and the invalidation unread.
    assert_eq!(await_copy(&mut reader, "key:1"), "1");
    rig.node(reading).signal(Signal::SIGSTOP);
    writer.expect("SET key:1 new -> OK");
    send(&mut reader, "GET key:1");
    rig.node(reading).signal(Signal::SIGCONT);
    assert_eq!(next(&mut reader), "new");
    assert_eq!(await_copy(&mut reader, "key:1"), "new");

    writer.expect("PEXPIRE key:1 50 -> 1");
    eventually("the expiry", || (writer.ask("EXISTS key:1") == "0").then_some(()));
    reader.expect("GET key:1 -> nil");
}
