//! Real kills and restarts of a real server.

use std::collections::HashMap;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use semel_redis::client::Client;

use crate::harness::{FTLS, STORES, amount, server};
use crate::script::{Script, connect};

const WRITERS: usize = 4;
const KEYS: u64 = 500;

/// For each pair of keys, the last round acknowledged and the last sent.
type Ledger = HashMap<u64, (u64, u64)>;

/// Every seventh round deletes.
fn value(round: u64) -> Option<String> {
    (!round.is_multiple_of(7)).then(|| {
        format!("{round}:").repeat(if round.is_multiple_of(101) { 5000 } else { 1 + round as usize % 150 })
    })
}

fn write_until_killed(
    address: &str,
    writer: usize,
    ledger: &mut Ledger,
    round: &mut u64,
) -> semel_redis::client::Result<()> {
    let mut client = connect(address)?;
    loop {
        let rounds: Vec<_> = (*round + 1..=*round + 16).map(|round| (round * 31 % KEYS, round)).collect();
        *round += 16;
        let command = |&(key, round): &(u64, u64)| match value(round) {
            Some(value) => format!("MSET a{writer}:{key} {value} b{writer}:{key} {value}"),
            None => format!("DEL a{writer}:{key} b{writer}:{key}"),
        };
        for &(key, round) in rounds.iter() {
            ledger.entry(key).or_default().1 = round;
        }
        let replies = client.pipeline(&rounds.iter().map(command).collect::<Vec<_>>())?;
        assert!(replies.iter().all(|reply| !reply.starts_with('-')), "{replies:?}");
        ledger.extend(rounds.into_iter().map(|(key, round)| (key, (round, round))));
    }
}

/// Set `KILLS` for more than two on each FTL and device.
#[test]
fn kill_9_under_load_loses_nothing_and_tears_no_batch() {
    let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    for (ftl, device) in STORES.into_iter().flat_map(|ftl| [(ftl, "emu"), (ftl, "file")]) {
        let (mut process, folder) = server(&format!("--size 64MiB --ftl {ftl} --device {device}"), "");
        let mut writers = vec![(Ledger::new(), 0); WRITERS];
        for _ in 0..amount("KILLS", 2) {
            let address = process.address.clone();
            std::thread::scope(|scope| {
                for (writer, (ledger, round)) in writers.iter_mut().enumerate() {
                    let address = &address;
                    scope.spawn(move || write_until_killed(address, writer, ledger, round));
                }
                std::thread::sleep(Duration::from_millis(rng.random_range(100..500)));
                drop(process);
            });
            process = folder.serve("");
            let mut client = process.client();
            for (writer, (ledger, _)) in writers.iter_mut().enumerate() {
                for (key, (acknowledged, sent)) in ledger {
                    let pair = |round| format!("[{0} {0}]", value(round).unwrap_or("nil".into()));
                    let found = client.ask(&format!("MGET a{writer}:{key} b{writer}:{key}"));
                    *acknowledged = *[*acknowledged, *sent]
                        .iter()
                        .find(|&&round| pair(round) == found)
                        .unwrap_or_else(|| panic!("{ftl} on {device} lost round {acknowledged}"));
                    *sent = *acknowledged;
                }
            }
        }
        assert!(writers.iter().all(|(ledger, _)| !ledger.is_empty()));
        process.stop();
        folder.run("semel check image");
    }
}

#[test]
fn a_clean_stop_leaves_a_checkpoint_that_the_next_start_uses_once() {
    const KEYS: u64 = 130_000;
    for ftl in FTLS {
        let (process, folder) = server(&format!("--size 128MiB --ftl {ftl} --device file"), "--retain 1h");
        let mut client = process.client();
        for first in (0..KEYS).step_by(1000) {
            let pairs: String = (first..first + 1000).map(|key| format!(" key:{key} {key}")).collect();
            client.expect(&format!("MSET{pairs} -> OK"));
        }
        let before = client.ask("SEMEL.NOW");
        client.expect("SET key:1 new -> OK; DEL key:2 -> 1; EXPIRE key:3 1000 -> 1; RPUSH list a b -> 2");
        let check = |client: &mut Client| {
            client.expect(&format!("MGET key:1 key:2 key:99999 -> [new nil 99999]; DBSIZE -> {KEYS}"));
            client.expect(&format!("SEMEL.GETAT key:2 {before} -> 2; LRANGE list 0 -1 -> [a b]"));
            assert!(client.ask("TTL key:3").parse::<u32>().unwrap() > 0);
        };
        process.stop();
        folder.run("semel check image");
        assert!(folder.path("image.checkpoint").exists());

        let process = folder.serve("--retain 1h");
        let reads_with_checkpoint = process.client().figure("flash_reads");
        assert!(!folder.path("image.checkpoint").exists());
        check(&mut process.client());
        drop(process);
        let process = folder.serve("--retain 1h --checkpoint elsewhere");
        assert!(process.client().figure("flash_reads") > reads_with_checkpoint + 500.0);
        check(&mut process.client());
        process.stop();
        assert!(folder.path("elsewhere").exists() && !folder.path("image.checkpoint").exists());
    }
}

/// Set `IMAGE_MIB=256` for the full size.
#[test]
#[ignore = "needs redis-benchmark; tests/run runs it"]
fn five_times_the_image_is_written_and_survives_a_kill() {
    let mib = amount("IMAGE_MIB", 64);
    let (tests, devices) = if mib > 64 { ("set,get", &["emu", "file"][..]) } else { ("set", &["file"][..]) };
    for device in devices {
        let (process, folder) = server(&format!("--size {mib}MiB --device {device}"), "");
        let requests = 5 * (mib << 20) / 480;
        let keys = 100_000 * mib / 256;
        let output = folder.output(&format!(
            "redis-benchmark -p {} -t {tests} -d 480 -r {keys} -P 16 -n {requests} -q",
            process.port()
        ));
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        let read_all = |client: &mut Client| {
            client.pipeline(&(0..keys).map(|key| format!("GET key:{key:012}")).collect::<Vec<_>>()).unwrap()
        };
        let before = read_all(&mut process.client());
        assert!(
            before.iter().all(|value| value != "nil") && process.client().figure("gc_collections") > 100.0
        );
        drop(process);
        assert!(read_all(&mut folder.serve("").client()) == before);
    }
}
