//! A connection that has moved to another thread is still a connection of one server.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use semel_redis::client::Client;

use crate::cluster::Finish;
use crate::harness::{Folder, Process, eventually, server};
use crate::script::Script;

fn threaded() -> (Process, Folder) {
    server("--size 64MiB --device file --partitions 4", "--threads 4")
}

/// Enough commands for a connection to move.
fn keep_busy(client: &mut Client) {
    for _ in 0..12 {
        client.ask("PING");
    }
}

/// A client that is on another thread than the first.
fn visitor(process: &Process) -> Client {
    let mut observer = process.client();
    eventually("a connection that moves", || {
        let before = observer.figure("clients_on_other_threads");
        let mut client = process.client();
        keep_busy(&mut client);
        (observer.figure("clients_on_other_threads") > before).then_some(client)
    })
}

#[test]
fn a_connection_takes_its_state_along_and_brings_it_home() {
    let (process, _folder) = threaded();
    let mut client = visitor(&process);
    client.expect("CLIENT SETNAME rover -> OK; SELECT 3 -> OK");
    keep_busy(&mut client);
    client.expect("SET a 1 -> OK; WATCH a -> OK; MULTI -> OK; INCR a -> QUEUED; PUBLISH news x -> QUEUED; EXEC -> [2 0]");
    keep_busy(&mut client);
    client.expect("WATCH a -> OK; SELECT 4 -> OK; GET a -> nil");
    let mut other = process.client();
    let list = other.ask("CLIENT LIST");
    assert!(
        list.lines()
            .any(|line| line.contains("name=rover") && line.contains("db=4") && line.contains("cmd=get")),
        "{list}"
    );
    other.expect("SELECT 3 -> OK; INCR a -> 3");
    client.expect("MULTI -> OK; SET b 1 -> QUEUED; EXEC -> nil");
}

#[test]
fn blocked_clients_subscribers_and_monitors_hear_of_writes_on_other_threads() {
    let (process, _folder) = threaded();
    let mut blocked = process.client();
    blocked.send_raw(b"BLPOP jobs 0\r\n").unwrap();
    let mut observer = process.client();
    eventually("a blocked client", || (observer.figure("blocked_clients") == 1.0).then_some(()));
    let mut client = visitor(&process);
    assert_eq!(client.pipeline(&["RPUSH jobs first", "LLEN jobs"]).unwrap(), ["1", "0"]);
    assert_eq!(blocked.receive().unwrap().text(), "[jobs first]");

    observer.expect("CONFIG SET notify-keyspace-events KA -> OK");
    observer.ask("SUBSCRIBE __keyspace@0__:a");
    client.expect("SET a 1 -> OK");
    assert_eq!(observer.receive().unwrap().text(), "[message __keyspace@0__:a set]");
    blocked.expect("CONFIG SET notify-keyspace-events  -> OK");

    let mut client = visitor(&process);
    blocked.expect("MONITOR -> OK");
    client.expect("GET a -> 1");
    assert!(blocked.receive().unwrap().text().ends_with("\"GET\" \"a\""));
}

#[test]
fn an_operator_sees_and_reaches_the_clients_of_every_thread() {
    let (process, _folder) = threaded();
    let mut operator = process.client();
    operator.expect("CONFIG SET slowlog-log-slower-than 0 -> OK");
    let mut client = visitor(&process);
    client.expect("SET a 1 -> OK; APPEND a 2 -> 2; LPUSH a x -> -WRONGTYPE");
    assert!(operator.ask("SLOWLOG GET 10").contains("[APPEND a 2]"));
    let info = operator.ask("INFO all");
    assert!(
        info.contains("cmdstat_append:calls=1,") && info.contains("errorstat_WRONGTYPE:count=1"),
        "{info}"
    );
    assert_eq!(operator.figure("txn_commits"), 2.0);
    assert_eq!(operator.ask("CLIENT KILL TYPE normal"), "1");
    assert!(client.pipeline(&["GET a"]).is_err());

    let mut busy = visitor(&process);
    busy.expect("SET b 1 -> OK");
    process.stop();
}

/// A writer sets the keys in rising order, so whoever reads them in falling order must never see an older value.
#[test]
fn the_commands_of_a_pipeline_take_effect_in_their_order() {
    let (process, _folder) = threaded();
    let done = AtomicBool::new(false);
    let read = || {
        let mut client = process.client();
        let gets: Vec<_> = (0..12).rev().map(|key| format!("GET {key}")).collect();
        let get_all = (0..12).rev().fold("MGET".to_owned(), |line, key| format!("{line} {key}"));
        while !done.load(Relaxed) {
            let together =
                client.ask(&get_all).trim_matches(['[', ']']).split(' ').map(String::from).collect();
            for replies in [client.pipeline(&gets).unwrap(), together] {
                assert!(replies.is_sorted_by_key(|reply| reply.parse::<u32>().unwrap_or(0)), "{replies:?}");
            }
        }
    };
    std::thread::scope(|scope| {
        let _finish = Finish(&done);
        for _ in 0..3 {
            scope.spawn(read);
        }
        let mut writer = process.client();
        for round in 1..=500 {
            let sets: Vec<_> = (0..12).map(|key| format!("SET {key} {round}")).collect();
            assert!(writer.pipeline(&sets).unwrap().iter().all(|reply| reply == "OK"));
        }
    });
}

#[test]
fn a_connection_that_stays_at_home_takes_long_pipelines() {
    let (process, _folder) = threaded();
    for _ in 0..4 {
        let mut client = process.client();
        for _ in 0..3 {
            assert_eq!(client.pipeline(&["SET a 1"; 20]).unwrap(), ["OK"; 20]);
        }
    }
}

#[test]
fn a_key_that_got_its_expiry_on_another_thread_is_invalidated() {
    let (process, _folder) = threaded();
    let mut tracker = process.client();
    tracker.ask("HELLO 3");
    tracker.expect("CLIENT TRACKING on -> OK; CLIENT TRACKING off -> OK");
    visitor(&process).expect("SET k v PX 2000 -> OK");
    tracker.expect("CLIENT TRACKING on -> OK; GET k -> v");
    assert_eq!(tracker.receive().unwrap().text(), "[invalidate [k]]");

    tracker.ask("SUBSCRIBE news");
    tracker.expect("EXISTS k -> 0");
    tracker.send_raw(b"PUBLISH news last\r\nUNSUBSCRIBE news\r\n").unwrap();
    let heard = [(); 3].map(|()| tracker.receive().unwrap().text());
    assert!(heard.contains(&"[message news last]".into()), "{heard:?}");
}

#[test]
fn a_kill_ends_a_long_reply_on_another_thread() {
    let (process, _folder) = server("--size 256MiB --device file --partitions 2", "--threads 2");
    let mut operator = process.client();
    let elements = format!(" {}", "x".repeat(10_000)).repeat(100);
    operator.pipeline(&vec![format!("RPUSH big{elements}"); 40]).unwrap();
    let mut reader = visitor(&process);
    reader.send_raw(b"LRANGE big 0 -1\r\n").unwrap();
    reader.socket().peek(&mut [0]).unwrap();
    assert_eq!(operator.ask("CLIENT KILL TYPE normal"), "1");
    eventually("its end", || (operator.figure("clients_on_other_threads") == 0.0).then_some(()));
    assert!(reader.receive().is_err());
}

#[test]
fn a_stop_in_the_middle_of_serving_blocked_clients_loses_no_element() {
    const WAITERS: usize = 300;
    let (process, folder) = threaded();
    let block = |_| {
        let mut waiter = process.client();
        waiter.send_raw(b"BLPOP queue 0\r\n").unwrap();
        waiter
    };
    let waiters: Vec<_> = (0..WAITERS).map(block).collect();
    let mut pusher = process.client();
    eventually("all to block", || (pusher.figure("blocked_clients") == WAITERS as f64).then_some(()));
    pusher.send_raw(format!("RPUSH queue{}\r\n", " x".repeat(WAITERS)).as_bytes()).unwrap();
    process.stop();
    let pushed = pusher.receive().map_or(0, |_| WAITERS);
    let served = waiters
        .into_iter()
        .filter_map(|mut waiter| waiter.receive().ok())
        .filter(|reply| reply.items.len() == 2);
    assert_eq!(folder.serve("").client().ask("LLEN queue"), (pushed - served.count()).to_string());
}

/// Each swap puts the values back, so database 0 only ever holds `zero`.
#[test]
fn a_get_beside_swaps_never_shows_another_database() {
    const KEYS: [&str; 4] = ["a", "b", "c", "d"];
    let (process, _folder) = server("--size 64MiB --device file --partitions 4", "--threads 2");
    let mut swap = vec!["MULTI".to_owned(), "SWAPDB 0 1".to_owned()];
    for (database, value) in [(0, "zero"), (1, "one")] {
        swap.push(format!("SELECT {database}"));
        swap.extend(KEYS.map(|key| format!("SET {key} {value}")));
    }
    swap.push("EXEC".to_owned());
    let mut writer = process.client();
    writer.pipeline(&swap).unwrap();

    let done = AtomicBool::new(false);
    // The PINGs keep the GETs from being read as a batch.
    let gets: Vec<_> =
        KEYS.repeat(50).iter().flat_map(|key| [format!("GET {key}"), "PING".to_owned()]).collect();
    let read = |mut client: Client| {
        while !done.load(Relaxed) {
            for replies in client.pipeline(&gets).unwrap().chunks(2) {
                assert_eq!(replies, ["zero", "PONG"]);
            }
        }
    };
    std::thread::scope(|scope| {
        let _finish = Finish(&done);
        for client in [visitor(&process), visitor(&process)] {
            scope.spawn(|| read(client));
        }
        for _ in 0..1000 {
            let replies = writer.pipeline(&swap).unwrap();
            assert!(replies.last().is_some_and(|reply| reply.starts_with("[OK")), "{replies:?}");
        }
    });
}
