//! What CLIENT, COMMAND and SHUTDOWN answer, beside a real Redis.

use semel_redis::client::{Client, Frame};

use crate::harness::{Folder, free_port, server};
use crate::script::Script;

/// Runs `test` with a connection to Semel and one to Redis, in each protocol.
fn beside_redis(test: impl Fn(&mut Client, &mut Client)) {
    let (process, _folder) = server("--size 64MiB --device file", "");
    let port = free_port();
    let folder = Folder::new();
    let redis = folder.start_on(port, &format!("redis-server --port {port} --bind 127.0.0.1"));
    let mut ours = process.client();
    let mut theirs = redis.client();
    for hello in ["HELLO 2", "HELLO 3"] {
        ours.ask(hello);
        theirs.ask(hello);
        test(&mut ours, &mut theirs);
    }
}

fn call(client: &mut Client, line: &str) -> Frame {
    client.call(&line.split(' ').collect::<Vec<_>>()).unwrap()
}

fn sorted_names(client: &mut Client, line: &str) -> Vec<String> {
    let mut names: Vec<_> = call(client, line).items.iter().map(Frame::text).collect();
    names.sort();
    names
}

/// The commands and subcommands that both servers have.
fn shared_names(ours: &mut Client) -> Vec<String> {
    let mut names = sorted_names(ours, "COMMAND LIST");
    names.retain(|name| !name.starts_with("semel.") && name != "client|setinfo");
    names
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn options_are_taken_and_refused_as_by_redis() {
    let lines = "SHUTDOWN SAVE NOSAVE; SHUTDOWN NOSAVE NOW SAVE; SHUTDOWN ABORT; SHUTDOWN ABORT ABORT; \
        SHUTDOWN NOW ABORT; SHUTDOWN x; CLIENT LIST TYPE x; CLIENT LIST TYPE master; CLIENT LIST TYPE slave; \
        CLIENT LIST TYPE replica; CLIENT LIST TYPE pubsub; CLIENT LIST TYPE; CLIENT LIST ID; CLIENT LIST ID x; \
        CLIENT LIST ID 0 -1 9999; CLIENT LIST TYPE normal ID 1; CLIENT LIST x; COMMAND LIST x; \
        COMMAND LIST FILTERBY; COMMAND LIST FILTERBY PATTERN; COMMAND LIST FILTERBY x y; \
        COMMAND LIST FILTERBY MODULE x; COMMAND LIST FILTERBY ACLCAT x; COMMAND LIST FILTERBY PATTERN GE?; \
        COMMAND LIST FILTERBY PATTERN a x; COMMAND INFO x client|x; COMMAND GETKEYS get; COMMAND GETKEYS get a b; \
        COMMAND GETKEYS x a; COMMAND GETKEYS ping a; COMMAND GETKEYS mset a 1 b 2; \
        COMMAND GETKEYS sort a STORE b GET store ALPHA; COMMAND GETKEYS sort a BY store DESC; \
        COMMAND GETKEYS georadiusbymember a store 1 km; COMMAND GETKEYS georadius a 0 0 1 km STORE store ASC";
    beside_redis(|ours, theirs| {
        for line in lines.split("; ") {
            assert_eq!(call(ours, line), call(theirs, line), "{line}");
        }
    });
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn commands_have_the_flags_and_categories_that_redis_gives_them() {
    beside_redis(|ours, theirs| {
        let names = shared_names(ours);
        for name in &names {
            let line = format!("COMMAND INFO {name}");
            let our = call(ours, &line).items.remove(0).items;
            let their = call(theirs, &line).items.remove(0).items;
            // Of the tips, key specifications and subcommands, only the types agree.
            assert_eq!(our[..7], their[..7]);
            assert!(our.iter().map(|item| item.mark).eq(their.iter().map(|item| item.mark)), "{name}");
        }
        let categories = sorted_names(theirs, "ACL CAT").into_iter().map(|name| format!("ACLCAT {name}"));
        for filter in categories.chain(["PATTERN *", "PATTERN C*|*"].map(String::from)) {
            let chosen = |client: &mut Client| {
                let mut chosen = sorted_names(client, &format!("COMMAND LIST FILTERBY {filter}"));
                chosen.retain(|name| names.contains(name));
                chosen
            };
            assert_eq!(chosen(ours), chosen(theirs), "{filter}");
        }
    });
}

/// The fields of Redis 7.0 in lines of `CLIENT LIST`, with the values that do not depend on the server.
fn fields(lines: &str) -> Vec<&str> {
    let comparable = ["name", "flags", "db", "sub", "psub", "ssub", "multi", "cmd", "user", "redir", "resp"];
    let mut fields = Vec::new();
    for field in lines.split_whitespace().filter(|field| field.contains('=') && !field.starts_with("lib-")) {
        let name = field.split('=').next().unwrap();
        fields.push(if comparable.contains(&name) { field } else { name });
    }
    fields
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn a_client_is_listed_with_the_fields_of_redis() {
    let replies = |client: &mut Client| {
        let id = client.ask("CLIENT ID");
        let twice = format!("CLIENT LIST ID {id} {id}");
        client
            .pipeline(&["CLIENT SETNAME me", "CLIENT INFO", &twice, "MULTI", "CLIENT INFO", "EXEC"])
            .unwrap()
    };
    beside_redis(|ours, theirs| {
        for (our, their) in replies(ours).iter().zip(replies(theirs)) {
            assert_eq!(fields(our), fields(&their));
        }
    });
}
