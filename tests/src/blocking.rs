//! Blocking commands: who is served, and what a client that has gone leaves behind.

use std::collections::BTreeSet;
use std::net::Shutdown;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use semel_redis::client::Client;

use crate::harness::{Process, eventually, server};
use crate::script::Script;

/// Sends a command without waiting for its reply.
pub(crate) fn send(client: &mut Client, line: &str) {
    client.send(&line.split(' ').collect::<Vec<_>>()).and_then(|()| client.flush()).unwrap();
}

fn await_blocked(server: &Process, count: usize) {
    let mut client = server.client();
    eventually("blocked clients", || (client.figure("blocked_clients") == count as f64).then_some(()));
}

/// A new client that is blocked in `line`.
pub(crate) fn block(server: &Process, line: &str) -> Client {
    let before = server.client().figure("blocked_clients") as usize;
    let mut client = server.client();
    send(&mut client, line);
    await_blocked(server, before + 1);
    client
}

pub(crate) fn next(client: &mut Client) -> String {
    client.receive().unwrap().text()
}

#[test]
fn clients_are_served_in_the_order_in_which_they_came_and_only_after_the_commit() {
    let (process, _folder) = server("--size 64MiB --device file", "");
    let mut waiting = ["BLPOP other jobs 0", "BLMOVE jobs taken LEFT LEFT 0", "BLPOP jobs 0"]
        .map(|line| block(&process, line));
    let mut second_hand = block(&process, "BRPOP taken 0");
    let mut client = process.client();
    client.expect("SEMEL.BEGIN -> OK; RPUSH jobs lost -> 1; BLPOP nothing 0 -> nil; SEMEL.ROLLBACK -> OK");
    client.expect("MULTI -> OK; RPUSH jobs gone -> QUEUED; DEL jobs -> QUEUED; BLPOP jobs 0 -> QUEUED; EXEC -> [1 1 nil]");
    client.expect("SEMEL.BEGIN -> OK; RPUSH jobs a b c d -> 4");
    await_blocked(&process, 4);
    client.expect("SEMEL.COMMIT -> TIME; LRANGE jobs 0 -1 -> [d]");
    assert_eq!(waiting.each_mut().map(next), ["[jobs a]", "b", "[jobs c]"]);
    assert_eq!(next(&mut second_hand), "[taken b]");
}

#[test]
fn nothing_is_taken_for_a_client_that_has_gone_even_if_the_server_has_not_read_that() {
    let (process, _folder) = server("--size 64MiB --device file", "");
    let mut writer = process.client();
    for _ in 0..5 {
        let gone = block(&process, "BLPOP jobs 0");
        // The push arrives first, and both are there when the server next looks.
        process.signal(Signal::SIGSTOP);
        send(&mut writer, "RPUSH jobs job");
        gone.socket().shutdown(Shutdown::Both).unwrap();
        process.signal(Signal::SIGCONT);
        assert_eq!(next(&mut writer), "1");
        writer.expect("LPOP jobs -> job");
        await_blocked(&process, 0);
    }
}

#[test]
fn a_blocked_client_that_has_closed_only_its_own_side_is_sent_no_error() {
    let (process, _folder) = server("--size 64MiB --device file", "");
    let mut writer = process.client();
    for _ in 0..5 {
        let mut leaving = block(&process, "BLPOP jobs 0");
        process.signal(Signal::SIGSTOP);
        send(&mut writer, "RPUSH jobs job");
        leaving.socket().shutdown(Shutdown::Write).unwrap();
        process.signal(Signal::SIGCONT);
        assert_eq!(next(&mut writer), "1");
        let heard = leaving.receive();
        assert!(matches!(heard, Err(semel_redis::client::Error::Closed)), "{heard:?}");
        writer.expect("LPOP jobs -> job");
    }
}

#[test]
fn a_blocked_client_holds_no_snapshot_and_its_pipeline_waits_behind_it() {
    let (process, _folder) = server("--size 64MiB --device file", "");
    let mut waiting = block(&process, "BLPOP jobs 0");
    send(&mut waiting, "SET after yes");
    let mut client = process.client();
    assert_eq!(client.figure("txn_open"), 0.0);
    client.expect(
        "BLPOP jobs 0.01 -> nil; GET after -> nil; SELECT 3 -> OK; RPUSH jobs a -> 1; SWAPDB 0 3 -> OK",
    );
    assert_eq!([next(&mut waiting), next(&mut waiting)], ["[jobs a]", "OK"]);
}

#[test]
fn each_element_goes_to_one_consumer_while_timeouts_race_with_pushes() {
    const JOBS: usize = 600;
    // Reads take simulated time, so that serving a client is full of waits.
    let (process, _folder) = server("--size 64MiB --ftl skimpy", "--cache 0");
    let consume = || {
        let mut client = process.client();
        let mut taken = Vec::new();
        loop {
            let reply = client.call(&["BLPOP", "left", "right", "0.002"]).unwrap().accepted().unwrap();
            match reply.items.get(1).map(|job| job.text()) {
                Some(job) => taken.push(job),
                None if client.ask("MGET done") == "[yes]" && client.ask("EXISTS left right") == "0" => {
                    return taken;
                }
                None => {}
            }
        }
    };
    let taken: Vec<_> = std::thread::scope(|scope| {
        let consumers: Vec<_> = (0..6).map(|_| scope.spawn(consume)).collect();
        let producers = ["left", "right"].map(|key| {
            let mut client = process.client();
            scope.spawn(move || {
                (0..JOBS / 2).all(|job| !client.ask(&format!("RPUSH {key} {key}{job}")).starts_with('-'))
            })
        });
        assert!(producers.map(|producer| producer.join().unwrap()) == [true; 2]);
        process.client().expect("SET done yes -> OK");
        consumers.into_iter().flat_map(|consumer| consumer.join().unwrap()).collect()
    });
    assert_eq!((taken.len(), taken.iter().collect::<BTreeSet<_>>().len()), (JOBS, JOBS));
}

#[test]
fn ten_thousand_blocked_clients_take_little_memory_and_are_served_in_order() {
    const CLIENTS: usize = 10_000;
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    assert!(most_files > CLIENTS as u64 + 2000, "this test needs more open files than {most_files}");
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();
    let (process, _folder) = server("--size 64MiB --device file", "--max-clients 11000");
    let mut waiting = Vec::new();
    for _ in 0..CLIENTS {
        let mut client = process.client();
        // The first reply comes when the second command has blocked.
        client.send(&["PING"]).and_then(|()| client.call(&["BLPOP", "jobs", "0"])).unwrap();
        waiting.push(client);
    }
    await_blocked(&process, CLIENTS);
    assert!(process.peak_memory() < 200 << 20, "{} bytes", process.peak_memory());

    let mut client = process.client();
    let jobs: Vec<_> = (0..CLIENTS / 2).map(|job| job.to_string()).collect();
    client.expect(&format!("RPUSH jobs {} -> {}; EXISTS jobs -> 0", jobs.join(" "), jobs.len()));
    for (client, job) in waiting.iter_mut().zip(&jobs) {
        assert_eq!(next(client), format!("[jobs {job}]"));
    }
    drop(waiting);
    await_blocked(&process, 0);
    client.expect("RPUSH jobs kept -> 1; LLEN jobs -> 1");
}

#[test]
fn the_pipeline_of_a_client_that_has_gone_takes_nothing() {
    let (process, _folder) = server("--size 64MiB --device file", "");
    let mut gone = process.client();
    gone.send_raw(&b"BLPOP jobs 0\r\n".repeat(3)).unwrap();
    await_blocked(&process, 1);
    let mut writer = process.client();
    writer.ask("PING");
    process.signal(Signal::SIGSTOP);
    send(&mut writer, "RPUSH jobs a b c");
    gone.socket().shutdown(Shutdown::Both).unwrap();
    process.signal(Signal::SIGCONT);
    assert_eq!(next(&mut writer), "3");
    eventually("it to be closed", || (writer.figure("connected_clients") == 1.0).then_some(()));
    writer.expect("LLEN jobs -> 3");
}

#[test]
fn a_client_that_is_served_after_a_long_wait_is_not_closed_as_idle() {
    let (process, _folder) = server("--size 64MiB --device file", "");
    process.client().expect("CONFIG SET timeout 1 -> OK");
    let mut waiting = block(&process, "BLPOP jobs 0");
    let mut writer = process.client();
    writer.ask("PING");
    // The push and the check for idle clients are then due at once.
    process.signal(Signal::SIGSTOP);
    writer
        .send(&["EVAL", "return redis.call('RPUSH', 'jobs', 'a')", "0"])
        .and_then(|()| writer.flush())
        .unwrap();
    std::thread::sleep(std::time::Duration::from_millis(1200));
    process.signal(Signal::SIGCONT);
    if writer.receive().is_err() {
        process.client().expect("RPUSH jobs a -> 1");
    }
    assert_eq!(next(&mut waiting), "[jobs a]");
}

#[test]
fn a_reader_that_joins_others_at_the_end_of_a_stream_costs_one_transaction() {
    const READERS: usize = 200;
    let (process, _folder) = server("--size 64MiB --device file", "");
    let mut writer = process.client();
    writer.expect("XADD s 1-1 f v -> 1-1");
    let mut readers: Vec<_> = (0..READERS).map(|_| block(&process, "XREAD BLOCK 0 STREAMS s $")).collect();
    assert!(writer.figure("txn_read_only_commits") < 3.0 * READERS as f64);
    writer.expect("XADD s 2-1 f v -> 2-1");
    for reader in &mut readers {
        assert_eq!(next(reader), "[[s [[2-1 [f v]]]]]");
    }
}

#[test]
fn a_reader_for_a_group_hears_that_its_stream_has_expired() {
    let (process, _folder) = server("--size 64MiB --device file", "");
    let mut writer = process.client();
    writer.expect("XGROUP CREATE s g $ MKSTREAM -> OK");
    let mut reader = block(&process, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
    writer.expect("PEXPIRE s 100 -> 1");
    assert!(next(&mut reader).starts_with("-UNBLOCKED"));
}
