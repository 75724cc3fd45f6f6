//! Real clients, with their default settings.

use redis::Commands;

use crate::harness::{Folder, repository, server, succeed};
use crate::script::Script;

#[test]
fn redis_rs_works_in_both_protocols() {
    let (process, _folder) = server("--size 64MiB", "");
    for protocol in ["resp2", "resp3"] {
        let mut connection = redis::Client::open(format!("redis://{}/?protocol={protocol}", process.address))
            .unwrap()
            .get_connection()
            .unwrap();
        let () = connection.set_ex("n", 41, 100).unwrap();
        let increment = |connection: &mut redis::Connection, pipe: &mut redis::Pipeline| {
            let old: i64 = connection.get("n")?;
            pipe.set("n", old + 1).ignore().get("n").query(connection)
        };
        let (new,): (i64,) = redis::transaction(&mut connection, &["n"], increment).unwrap();
        let () = connection.hset("h", "f", protocol).unwrap();
        assert_eq!(
            (new, connection.hgetall("h").unwrap()),
            (42, std::collections::HashMap::from([("f".to_owned(), protocol.to_owned())]))
        );
    }
}

/// Checks that redis-py works against the empty MFTL server at `url`.
pub(crate) fn run_redis_py(folder: &Folder, url: &str) {
    let mut python = folder.command("python3");
    python.env("PYTHONPATH", repository().join("target/clients/python"));
    python.arg(repository().join("tests/clients/client.py")).arg(url);
    assert_eq!(succeed(&mut python).trim(), "ok");
}

#[test]
#[ignore = "needs redis-py and node-redis; tests/run runs it"]
fn redis_py_and_node_redis_work() {
    let (process, folder) = server("--size 64MiB", "");
    let installed = repository().join("target/clients");
    let scripts = repository().join("tests/clients");
    run_redis_py(&folder, &format!("redis://{}", process.address));
    let node = succeed(
        folder
            .command("node")
            .env("NODE_PATH", installed.join("node_modules"))
            .arg(scripts.join("client.cjs"))
            .arg(process.port()),
    );
    assert_eq!(node.trim(), "ok");
}

#[test]
#[ignore = "needs redis-cli and redis-benchmark; tests/run runs it"]
fn the_redis_tools_work() {
    let (process, folder) = server("--size 64MiB --ftl skimpy", "");
    let cli = format!("redis-cli -p {}", process.port());
    let input = |name| std::fs::File::open(folder.path(name)).unwrap();
    folder.write("bulk", (0..5000).map(|key| format!("SET key:{key} {key}\r\n")).collect::<String>());
    assert!(
        succeed(folder.command(&format!("{cli} --pipe")).stdin(input("bulk")))
            .contains("errors: 0, replies: 5000")
    );
    assert_eq!(
        folder.run(&format!("{cli} --scan")).lines().collect::<std::collections::HashSet<_>>().len(),
        5000
    );
    let statistics = folder.output(&format!("timeout 1 stdbuf -oL {cli} --stat -i 0.1")).stdout;
    assert!(String::from_utf8_lossy(&statistics).lines().any(|line| line.starts_with("5000 ")));
    // `script` gives it a terminal, so that it fetches its hints and prompts.
    folder.write("typed", "get key:77\rquit\r");
    let typing = format!("(sleep 0.5; cat typed; sleep 0.5) | script -qec 'stty cols 80; {cli}' /dev/null");
    assert!(
        succeed(
            folder.command("sh -c").arg(typing).env("TERM", "xterm").env("REDISCLI_HISTFILE", "/dev/null")
        )
        .contains("\"77\"")
    );
    let benchmark = folder
        .output(&format!("redis-benchmark -p {} -n 2000 -q -t ping,set,get,incr,hset,mset", process.port()));
    assert!(benchmark.status.success() && benchmark.stderr.is_empty(), "{benchmark:?}");
    assert_eq!(process.client().ask("GET counter:__rand_int__"), "2000");
}
