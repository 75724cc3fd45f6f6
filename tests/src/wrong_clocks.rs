//! Servers whose wall clock is, or has been, wrong.

use std::time::{Duration, SystemTime};

use crate::harness::{FTLS, Folder, Process, binary, eventually, server, with_clock};
use crate::script::Script;

/// Serves the folder's image with the wall clock off by `offset`, such as `+1h`.
fn serve_with_clock(folder: &Folder, offset: &str) -> Process {
    folder.start(&format!("{} {} serve image --listen 127.0.0.1:0", with_clock(offset), binary().display()))
}

#[test]
#[ignore = "needs libfaketime; tests/run runs it"]
fn after_the_wall_clock_steps_back_new_writes_still_win() {
    for ftl in FTLS {
        let (process, folder) = server(&format!("--size 64MiB --ftl {ftl}"), "");
        let mut client = process.client();
        client.expect("SET k old -> OK");
        std::thread::sleep(Duration::from_millis(300));
        let served = client.ask("SEMEL.NOW");
        drop(process);
        let process = serve_with_clock(&folder, "-1d");
        let mut client = process.client();
        assert!(client.ask("TIME")[1..11] < served[..10], "the clock must have stepped back");
        client.expect(&format!("SET k new -> OK; GET k -> new; SEMEL.GETAT k {served} -> old"));
        drop(process);
        folder.serve("").client().expect("GET k -> new");
    }
}

#[test]
#[ignore = "needs libfaketime; tests/run runs it"]
fn expiry_follows_the_real_clock_after_a_restart_from_a_fast_one() {
    for ftl in FTLS {
        let (process, folder) = server(&format!("--size 64MiB --ftl {ftl} --device file"), "");
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let soon = now + 600;
        let late = now + 7200;
        process.client().expect(&format!("SET passed v EXAT {soon} -> OK; SET older v EXAT {late} -> OK"));
        drop(process);
        let fast = serve_with_clock(&folder, "+1h");
        fast.client().expect("SET plain old -> OK; GET passed -> nil");
        drop(fast);

        let process = folder.serve("");
        let mut client = process.client();
        client.expect(&format!("SET k v EXAT {soon} -> OK; SET plain new -> OK; SET brief v PX 100 -> OK"));
        eventually("the key to expire", || (client.ask("EXISTS brief") == "0").then_some(()));
        let state = format!(
            "GET k -> v; EXPIRETIME k -> {soon}; EXPIRETIME older -> {late}; GET plain -> new; \
             EXISTS passed brief -> 0; DBSIZE -> 3"
        );
        client.expect(&state);
        drop(process);
        folder.serve("").client().expect(&state);
        assert_eq!(folder.json("semel info image")["keys"], 3);

        // A dump carries the times by the wall clock, so they hold in an image that was never ahead.
        folder.write("dump", folder.run("semel dump image"));
        folder.run("semel format image --size 64MiB --device file --force");
        folder.run("semel load image dump");
        folder.serve("").client().expect(&state);
    }
}

#[test]
#[ignore = "needs libfaketime; tests/run runs it"]
fn a_key_that_dbsize_left_out_stays_expired_when_the_clock_is_set_back() {
    for ftl in FTLS {
        let (process, folder) = server(&format!("--size 64MiB --ftl {ftl} --device file"), "");
        let mut client = process.client();
        client.expect("SET k v PX 400 -> OK");
        eventually("the key to expire", || (client.ask("DBSIZE") == "0").then_some(()));
        drop(process);
        serve_with_clock(&folder, "-1h").client().expect("EXISTS k -> 0");
    }
}
