//! One server with TLS, and the commands that connect to one.

use std::io::Write;
use std::net::TcpStream;

use nix::sys::signal::Signal;

use super::certificates::{self, LOOPBACK, connect, flags, issue, issue_at, redis_cli, redis_py_url};
use crate::clients::run_redis_py;
use crate::harness::{Folder, Process, eventually, free_port, succeed};
use crate::script::Script;

/// A server that requires client certificates.
fn server() -> (Process, Folder) {
    let folder = certificates::folder();
    folder.run("semel format image --size 128MiB --device file");
    (folder.serve(&flags("server")), folder)
}

#[test]
#[ignore = "needs openssl, redis-cli and redis-py; tests/run runs it"]
fn real_clients_work_while_others_stall_in_their_handshakes() {
    let (server, folder) = server();
    let _silent = TcpStream::connect(&server.address).unwrap();
    let mut halting = TcpStream::connect(&server.address).unwrap();
    halting.write_all(&[22, 3, 1]).unwrap();
    run_redis_py(&folder, &redis_py_url(&server));
    assert_eq!(folder.run(&format!("{} HGET session user", redis_cli(&server, "client"))), "7\n");
    let older = format!(
        "openssl s_client -tls1_2 -quiet -connect {} -cert client.crt -key client.key",
        server.address
    );
    folder.write("typed", "PING\r\nQUIT\r\n");
    let typed = std::fs::File::open(folder.path("typed")).unwrap();
    assert_eq!(succeed(folder.command(&older).stdin(typed)), "+PONG\r\n+OK\r\n");
    server.stop();
}

#[test]
#[ignore = "needs openssl; tests/run runs it"]
fn replies_that_overfill_the_socket_arrive_whole_and_in_order() {
    let (server, folder) = server();
    let value: Vec<u8> = (0..3_000_000u32).map(|index| (index % 251) as u8).collect();
    let mut client = connect(&folder, &server);
    client.call(&[&b"SET"[..], b"large", &value]).unwrap().accepted().unwrap();
    for _ in 0..8 {
        client.send(&["GET", "large"]).unwrap();
        client.send(&["INCR", "turn"]).unwrap();
    }
    client.flush().unwrap();
    let mut watcher = connect(&folder, &server);
    eventually("a reply", || (watcher.ask("EXISTS turn") == "1").then_some(()));
    for turn in 1..=8 {
        assert!(client.receive().unwrap().into_bytes().unwrap() == value);
        assert_eq!(client.receive().unwrap().text(), turn.to_string());
    }
}

#[test]
#[ignore = "needs openssl, libfaketime and redis-cli; tests/run runs it"]
fn a_client_without_the_right_certificate_gets_nothing() {
    let (server, folder) = server();
    issue_at(&folder, "old", "-5d");
    issue(&folder, "narrow", "ca", "-addext extendedKeyUsage=serverAuth");
    for (cli, logged) in [
        (format!("redis-cli -p {}", server.port()), "it does not speak TLS"),
        (format!("redis-cli -p {} --tls --cacert ca.crt", server.port()), "it has no TLS certificate"),
        (redis_cli(&server, "stranger"), "is not signed by a CA in ca.crt"),
        (redis_cli(&server, "old"), "expired 3 days ago"),
        (redis_cli(&server, "narrow"), "extendedKeyUsage"),
    ] {
        let output = folder.output(&format!("{cli} SET intruder 1"));
        assert!(!output.stdout.starts_with(b"OK"), "{cli}");
        folder.await_log(logged);
    }
    connect(&folder, &server).expect("DBSIZE -> 0");
}

#[test]
#[ignore = "needs openssl; tests/run runs it"]
fn dump_and_load_use_tls_and_say_why_they_cannot() {
    let (server, folder) = server();
    let mut client = connect(&folder, &server);
    client.expect("RPUSH list a b -> 2");
    let dump = format!("semel dump --server {}", server.address);
    folder.write("dump", folder.run(&format!("{dump} {}", flags("client"))));
    client.expect("FLUSHALL -> OK");
    folder.run(&format!("semel load --server {} {} dump", server.address, flags("client")));
    client.expect("LRANGE list 0 -1 -> [a b]");

    folder.refuses(&dump, "this port speaks only TLS");
    folder.refuses(&format!("{dump} --tls-ca ca.crt"), "requires a TLS client certificate");
    folder.refuses(&format!("{dump} --tls-ca other.crt"), "is not signed by a CA in other.crt");
    folder.refuses(
        &format!("{dump} {}", flags("stranger")),
        "does not trust the CA of the TLS certificate stranger.crt",
    );
    let by_name = format!("semel dump --server localhost:{} {}", server.port(), flags("client"));
    folder.refuses(&by_name, "is not valid for the name localhost");

    drop(server);
    let plain = folder.serve("");
    folder
        .refuses(&format!("semel dump --server {} --tls-ca ca.crt", plain.address), "it does not speak TLS");
    folder.await_log("which was given no certificate");
}

#[test]
#[ignore = "needs openssl; tests/run runs it"]
fn sighup_takes_a_good_certificate_refuses_a_bad_one_and_keeps_connections() {
    let (server, folder) = server();
    let mut early = connect(&folder, &server);
    early.expect("SET k v -> OK");
    let dump = format!("semel dump --server {} --tls-cert client.crt --tls-key client.key", server.address);

    issue(&folder, "next", "other", LOOPBACK);
    folder.run("cp next.crt server.crt");
    server.signal(Signal::SIGHUP);
    folder.await_log("keeping the old certificates: the TLS key server.key does not match");
    folder.run(&format!("{dump} --tls-ca ca.crt"));

    folder.run("cp next.key server.key");
    folder.run("cp ca.crt former.crt");
    folder.run("cp other.crt ca.crt");
    server.signal(Signal::SIGHUP);
    folder.await_log("read the TLS files again");
    folder.refuses(&format!("{dump} --tls-ca former.crt"), "is not signed by");
    folder.refuses(&format!("{dump} --tls-ca other.crt"), "does not trust the CA");
    folder.run(&format!("semel dump --server {} {}", server.address, flags("stranger")));
    early.expect("GET k -> v");
    server.stop();
}

fn start_redis(folder: &Folder, name: &str) -> Process {
    let port = free_port();
    let files = format!("--tls-cert-file {name}.crt --tls-key-file {name}.key --tls-ca-cert-file ca.crt");
    let line =
        format!("redis-server --port 0 --tls-port {port} --bind 127.0.0.1 --repl-diskless-sync-delay 0");
    folder.start_on(port, &format!("{line} {files}"))
}

#[test]
#[ignore = "needs openssl, libfaketime and redis-server; tests/run runs it"]
fn a_redis_with_tls_is_imported() {
    let folder = certificates::folder();
    folder.run("semel format image --size 64MiB --device file");
    let redis = start_redis(&folder, "server");
    connect(&folder, &redis).expect("HSET h f v -> 1");
    let files = flags("client").replace("--tls", "--redis-tls");
    let load = "semel load image --from-redis";
    folder.refuses(&format!("{load} redis://{}", redis.address), "rediss://");
    folder.refuses(&format!("{load} rediss://{} --redis-tls-ca ca.crt", redis.address), "client certificate");
    issue_at(&folder, "old", "-5d");
    let expired = start_redis(&folder, "old");
    folder.refuses(&format!("{load} rediss://{} {files}", expired.address), "certificate expired 3 days ago");

    folder.run(&format!("{load} rediss://{} {files}", redis.address));
    folder.serve("").client().expect("HGETALL h -> [f v]");
}
