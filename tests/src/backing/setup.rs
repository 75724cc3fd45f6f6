//! Configs, logins and TLS, and the documented example.

use super::rig::{ACCOUNTS, Rig, accounts, table};
use crate::harness::{binary, repository, succeed};
use crate::script::Script;
use crate::security::certificates;

const SERVE: &str = "semel serve new.img --create --listen 127.0.0.1:0 --backing backing.toml";

/// Both commands must name the cause and keep the password to themselves, and no image may be made.
#[track_caller]
fn check_refusal(rig: &Rig, config: &str, cause: &str) {
    rig.folder.write("backing.toml", config);
    for line in ["semel backing check backing.toml", SERVE] {
        rig.folder.refuses(line, cause);
        assert!(!String::from_utf8_lossy(&rig.folder.output(line).stderr).contains("sesame"));
    }
    assert!(!rig.folder.path("new.img").exists());
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_wrong_config_gets_a_message_that_names_the_cause() {
    let others = "
        CREATE TABLE log (line text); CREATE DOMAIN span AS interval(0); CREATE TABLE spans (id span PRIMARY KEY);
        CREATE TABLE hidden (id int PRIMARY KEY); CREATE USER app PASSWORD 'sesame';
        GRANT SELECT, UPDATE ON accounts TO app; GRANT SELECT ON log, spans TO app; GRANT CREATE ON SCHEMA public TO app";
    let rig = Rig::new(&format!("{ACCOUNTS} {others}"), "");
    let url = format!("postgresql://app:sesame@127.0.0.1:{}/postgres", rig.port);
    let database = format!("[database]\nurl = '{url}'\n");
    let good = database.clone() + &accounts("back");
    let with_query = |sql: &str| format!("{good}[query.q]\nsql = '{sql}'\ndepends = ['accounts']");
    let wrong = [
        (good.replace("sesame", "sesame2"), "password authentication failed for user \"app\""),
        (good.replace(":sesame", ""), "password missing"),
        (good.replace("/postgres'", "/shop'"), "database \"shop\" does not exist"),
        (good.replace("/postgres'", "/postgres?sslmode=require'"), "does not support TLS"),
        (good.replace("url =", "uri ="), "line 2: unknown field `uri`"),
        (format!("database = '{url}'"), "a URL belongs in `url`"),
        (database.clone() + "password-file = 'absent'\n" + &accounts("back"), "password file absent"),
        (database.clone(), "it has no [[table]]"),
        (database.clone() + &accounts("behind"), "unknown variant `behind`"),
        (database.clone() + &table("Accounts", "a:{id}", "back"), "no table \"Accounts\""),
        (database.clone() + &table("accounts", "a:{number}", "back"), "no column \"number\""),
        (database.clone() + &table("accounts", "a:{owner}", "back"), "its primary key: {id}"),
        (database.clone() + &table("log", "log:{line}", "back"), "has no primary key"),
        (database.clone() + &table("spans", "span:{id}", "back"), "several spellings"),
        (database.clone() + &table("hidden", "hidden:{id}", "back"), "lacks the privilege SELECT"),
        (good.clone() + &table("public.accounts", "b:{id}", "back"), "mapped twice"),
        (with_query("SELECT colour FROM accounts"), "column \"colour\" does not exist"),
        (with_query("UPDATE accounts SET balance = 0 RETURNING id"), "must be a SELECT"),
    ];
    for (config, cause) in wrong {
        check_refusal(&rig, &config, cause);
    }

    let written = rig.folder.run(&format!("semel backing init {url}"));
    assert_eq!(
        written,
        format!("{database}\n{}", table("accounts", "accounts:{id}", "through"))
            .replace('\'', "\"")
            .replace(":sesame", "")
    );
    rig.folder.write("backing.toml", good);
    let server = rig.serve();
    server.client().expect(
        "HSET account:1 balance 1 -> 0; DEL account:1 -> -ERR the database's user lacks the privilege DELETE",
    );
    let shown = server.client().ask("INFO") + &std::fs::read_to_string(rig.folder.path("log")).unwrap();
    assert!(!shown.contains("sesame"), "{shown}");
}

#[test]
#[ignore = "needs PostgreSQL and openssl; tests/run runs it"]
fn the_database_is_reached_through_tls_and_its_certificate_is_checked() {
    let mut rig = Rig::new(ACCOUNTS, "");
    let keys = certificates::folder();
    let [certificate, key] = ["server.crt", "server.key"]
        .map(|name| rig.postgres.add_file(name, &std::fs::read(keys.path(name)).unwrap()).unwrap());
    rig.postgres
        .configure(&format!(
            "ssl = on\nssl_cert_file = '{}'\nssl_key_file = '{}'",
            certificate.display(),
            key.display()
        ))
        .unwrap();
    rig.postgres.stop_immediately().unwrap();
    rig.postgres.start().unwrap();
    let trusting = |ca: &str| format!("ca-file = {:?}\n{}", keys.path(ca), accounts("through"));
    check_refusal(&rig, &rig.config(rig.port, &trusting("other.crt")), "certificate");
    rig.map(&trusting("ca.crt"));
    let server = rig.serve();
    server.client().expect("HINCRBY account:1 balance 1 -> 1001");
    let sql = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE pid <> pg_backend_pid()";
    assert_eq!(rig.sql(sql), "t");
}

#[test]
#[ignore = "needs PostgreSQL and redis-cli; tests/run runs it"]
fn the_documented_example_works() {
    let page = std::fs::read_to_string(repository().join("docs/backing.md")).unwrap();
    let example = page.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let (before, rest) = example.split_once("semel serve").unwrap();
    let (flags, after) = rest.split_once('\n').unwrap();
    let rig = Rig::new("CREATE USER app PASSWORD 'sesame'; GRANT CREATE ON SCHEMA public TO app", "");
    rig.folder.write("secret", "sesame\n");
    let run = |lines: &str, port: &str| {
        let functions = r#"semel() { "$SEMEL" "$@"; }; redis-cli() { command redis-cli -p "$PORT" "$@"; }"#;
        let lines = lines.replace("127.0.0.1/shop", &format!("127.0.0.1:{}/postgres", rig.port));
        let mut shell = rig.folder.command("bash -ec");
        shell
            .arg(format!("{functions}\n{lines}"))
            .env("SEMEL", binary())
            .env("PORT", port)
            .env("PGPASSWORD", "sesame");
        succeed(&mut shell)
    };
    run(before, "");
    let server =
        rig.folder.start(&format!("semel serve {} --listen 127.0.0.1:0", flags.split('#').next().unwrap()));
    let url = before.lines().next().unwrap();
    for line in after.lines() {
        let (_, expected) = line.split_once("# prints ").unwrap();
        assert_eq!(run(&format!("{url}\n{line}"), server.port()).trim(), expected, "{line}");
    }
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_key_with_several_spellings_and_a_url_that_would_show_its_password_are_refused() {
    let rig = Rig::new(
        "CREATE TABLE prices (id numeric PRIMARY KEY)",
        "[[table]]\nname = 'prices'\nkey = 'price:{id}'\n",
    );
    rig.folder.refuses("semel backing check backing.toml", "several spellings");
    let url = format!("postgresql://127.0.0.1/shop?password=sesame@127.0.0.1:{}", rig.port);
    rig.folder.write(
        "backing.toml",
        format!("[database]\nurl = '{url}'\n[[table]]\nname = 'prices'\nkey = 'price:{{id}}'\n"),
    );
    rig.folder.refuses("semel backing check backing.toml", "%40");
}
