//! The commands on an image see its partitions as one store.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::cluster::Finish;
use crate::harness::{FTLS, Folder, amount, eventually, server};
use crate::mounts::Mounted;
use crate::script::{Script, connect};

#[test]
fn what_cannot_be_divided_is_refused_and_nothing_is_made() {
    let folder = Folder::new();
    folder.refuses("semel format image --ftl sftl --partitions 2", "a block image has one log");
    folder.refuses("semel format image --size 64MiB --device file --partitions 32", "take fewer");
    for line in ["format image --partitions 0", "format image --partitions 65", "serve image --threads 0"] {
        assert_eq!(folder.output(&format!("semel {line}")).status.code(), Some(2), "{line}");
    }
    assert!(!folder.path("image").exists());
}

#[test]
fn any_number_of_threads_opens_any_image_and_finds_the_same_store() {
    for (ftl, device) in FTLS.into_iter().zip(["emu", "file", "file"]) {
        let (process, folder) = server(
            &format!("--size 128MiB --ftl {ftl} --device {device} --partitions 3"),
            "--timing off --retain 1h",
        );
        let mut client = process.client();
        client.pipeline(&(0..300).map(|key| format!("SET key:{key} {key}")).collect::<Vec<_>>()).unwrap();
        let before = client.ask("SEMEL.NOW");
        client.expect(&format!("RPUSH list {}end -> 2001; RENAME list queue -> OK", "element ".repeat(2000)));
        client.expect("MSET key:1 a key:2 b key:3 c -> OK; SWAPDB 0 1 -> OK");
        drop(process);
        for (threads, started) in [(1, 1.0), (2, 2.0), (3, 3.0), (100, 3.0)] {
            let process = folder.serve(&format!("--threads {threads} --timing off --retain 1h"));
            let mut client = process.client();
            assert_eq!([client.figure("partitions"), client.figure("threads")], [3.0, started]);
            client.expect(&format!(
                "DBSIZE -> 0; SEMEL.GETAT key:2 {before} -> 2; SELECT 1 -> OK; DBSIZE -> 301"
            ));
            client.expect("MGET key:1 key:2 key:299 -> [a b 299]; LINDEX queue -1 -> end");
            assert_eq!(client.call(&["KEYS", "key:*"]).unwrap().items.len(), 300);
            process.stop();
        }
        let info = folder.json("semel info image");
        assert!(info["partitions"] == 3 && info["keys"] == 301, "{info}");
        assert!(
            info["partition_use"].as_array().unwrap().iter().all(|each| each["keys"].as_u64() > Some(50))
        );
        assert_eq!(folder.json("semel check image")["collections"]["checked"], 1);

        let sorted_dump = |image: &str| {
            let mut lines: Vec<_> =
                folder.run(&format!("semel dump {image}")).lines().map(String::from).collect();
            lines.retain(|line| line.contains("\"key\""));
            lines.sort();
            lines
        };
        folder.write("dump", folder.run("semel dump image"));
        folder.run("semel format other --size 64MiB --device file --partitions 2");
        folder.run("semel load other dump");
        assert!(sorted_dump("image").len() >= 301 && sorted_dump("image") == sorted_dump("other"));
    }
}

#[test]
fn a_full_partition_says_so_and_growth_gives_it_room() {
    for device in ["file", "emu"] {
        let (process, folder) =
            server(&format!("--size 64MiB --device {device} --partitions 4"), "--timing off");
        let value = "v".repeat(100_000);
        let mut keys = 0;
        let mut fill = |address: &str| {
            let mut client = connect(address).unwrap();
            let before = keys;
            loop {
                match client.ask(&format!("SET {{crowd}}{keys} {value}")) {
                    reply if reply == "OK" => keys += 1,
                    refusal => {
                        break assert!(
                            refusal.starts_with("-FULL") && refusal.contains("partition"),
                            "{refusal}"
                        );
                    }
                }
            }
            assert!(keys > before + 50, "only {} more keys fit", keys - before);
            keys
        };
        fill(&process.address);
        folder.await_log("that the others have free");
        let mut client = process.client();
        assert!(
            client.figure("fullest_partition_live_bytes")
                > 0.95 * client.figure("fullest_partition_capacity_bytes")
        );
        let everywhere: String = (0..20).map(|key| format!(" other:{key} v")).collect();
        client.expect(&format!(
            "MSET{everywhere} {{crowd}}x {value} -> -FULL; EXISTS other:0 other:1 other:2 -> 0"
        ));

        folder.run(&format!("semel grow --server {} --size 128MiB", process.address));
        folder.refuses(
            &format!("semel grow --server {} --size 128MiB", process.address),
            "has 128 MiB already",
        );
        fill(&process.address);
        drop(process);
        folder.run("semel grow image --size 192MiB");
        let process = folder.serve("--timing off");
        let total = fill(&process.address);
        process
            .client()
            .expect(&format!("DBSIZE -> {total}; STRLEN {{crowd}}0 -> 100000; FLUSHALL -> OK; DBSIZE -> 0"));
        process.stop();
        folder.run("semel check image");
    }
}

/// Gives eight keys one value, again and again.
fn keep_setting_all(address: &str, done: &AtomicBool) -> Option<()> {
    let mut client = connect(address).ok()?;
    while !done.load(Relaxed) {
        let set_all = |_| {
            let value = rand::random::<u64>();
            (0..8).fold("MSET".to_owned(), |line, key| format!("{line} key:{key} {value}"))
        };
        client.pipeline(&(0..8).map(set_all).collect::<Vec<_>>()).ok()?;
    }
    Some(())
}

/// Set `KILLS` for more.
#[test]
fn a_dump_after_a_kill_shows_what_the_next_start_will() {
    let (mut process, folder) = server("--size 64MiB --device file --partitions 4", "");
    for _ in 0..amount("KILLS", 6) {
        let done = AtomicBool::new(false);
        let address = process.address.clone();
        std::thread::scope(|scope| {
            let _finish = Finish(&done);
            for _ in 0..3 {
                scope.spawn(|| keep_setting_all(&address, &done));
            }
            eventually("a write", || (process.client().ask("EXISTS key:0") == "1").then_some(()));
            std::thread::sleep(Duration::from_millis(rand::random_range(20..100)));
            drop(process);
        });
        folder.run("semel check image");
        let dump = folder.run("semel dump image");
        process = folder.serve("");
        let mut client = process.client();
        let value = client.ask("GET key:0");
        assert_eq!(dump.matches(&value).count(), 8, "{value} in {dump}");
        let histories = client
            .pipeline(&(0..8).map(|key| format!("SEMEL.HISTORY key:{key} COUNT 50")).collect::<Vec<_>>());
        assert!(histories.unwrap().windows(2).all(|pair| pair[0] == pair[1]));
    }
}

#[test]
#[ignore = "needs FUSE; tests/run runs it"]
fn a_mount_shows_all_partitions_as_one_folder() {
    let folder = Folder::new();
    folder.format("--size 64MiB --device file --partitions 4");
    let mounted = Mounted::new(&folder);
    mounted.shell("for name in $(seq 20); do echo $name > mnt/$name; done; mv mnt/1 mnt/first");
    assert_eq!(mounted.shell("ls mnt | wc -l; cat mnt/first mnt/20"), "20\n1\n20\n");
}

#[test]
fn damage_to_a_marker_is_not_taken_for_a_torn_transaction() {
    let (process, folder) = server("--size 128MiB --device file --partitions 2", "");
    let mut client = process.client();
    let mut set_many = |name: &str, count: u32| {
        client
            .pipeline(&(0..count).map(|key| format!("SET {name}:{key} {key:0500}")).collect::<Vec<_>>())
            .unwrap()
    };
    set_many("old", 3000);
    process.client().expect("MSET a 1 b 1 c 1 d 1 e 1 f 1 g 1 h 1 -> OK");
    set_many("new", 12_000);
    process.stop();
    let whole = std::fs::read(folder.path("image")).unwrap();
    let places =
        (0..whole.len()).filter(|&at| whole[at] == 0xff && whole[at..].starts_with(b"\xff\x00joint"));
    let chunk_bytes = 512 << 10;
    let mut chunks: Vec<_> = places.map(|at| (at - 4096) / chunk_bytes).collect();
    chunks.dedup();
    assert!(chunks.len() >= 2);
    for chunk in chunks {
        // The partition's next chunk has the summary.
        let mut damaged = whole.clone();
        for lost in [chunk, chunk + 2] {
            damaged[4096 + lost * chunk_bytes..][..chunk_bytes].fill(0x55);
        }
        folder.write("image", damaged);
        assert!(folder.run("semel dump image --salvage").matches("new:").count() > 9000);
        folder.serve("").client().expect("PING -> PONG");
    }
}
