//! A PostgreSQL with some tables, and a config for a server in front of it.

use semel_postgres::{Scratch, Session};
use semel_redis::client::Client;

use crate::harness::{Folder, Process, eventually, free_port};

/// 100 accounts, each with a balance of 1000.
pub(crate) const ACCOUNTS: &str = "
    CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL DEFAULT 0, owner text UNIQUE);
    INSERT INTO accounts SELECT id, 1000 FROM generate_series(0, 99) id;";

pub(crate) fn table(name: &str, key: &str, policy: &str) -> String {
    format!("[[table]]\nname = '{name}'\nkey = '{key}'\npolicy = '{policy}'\n")
}

pub(crate) fn accounts(policy: &str) -> String {
    table("accounts", "account:{id}", policy)
}

pub(crate) fn await_state(client: &mut Client, state: &str) {
    eventually(state, || (client.info("backing", "backing_state").unwrap().unwrap() == state).then_some(()));
}

pub(crate) struct Rig {
    pub(crate) postgres: Scratch,
    pub(crate) port: u16,
    pub(crate) folder: Folder,
}

impl Rig {
    /// `mapping` is the config after the database's URL.
    pub(crate) fn new(schema: &str, mapping: &str) -> Self {
        let port = free_port();
        let postgres = Scratch::new(&std::env::temp_dir(), port, "").unwrap();
        let rig = Self { postgres, port, folder: Folder::new() };
        rig.sql(schema);
        rig.map(mapping);
        rig.folder.format("--size 64MiB --device file");
        rig
    }

    pub(crate) fn url(&self) -> String {
        self.postgres.url("postgres")
    }

    /// A config that reaches the database on `port`.
    pub(crate) fn config(&self, port: u16, mapping: &str) -> String {
        let url = self.url().replace(&format!(":{}/", self.port), &format!(":{port}/"));
        format!("[database]\nurl = '{url}'\n{mapping}")
    }

    pub(crate) fn map(&self, mapping: &str) {
        self.folder.write("backing.toml", self.config(self.port, mapping));
    }

    pub(crate) fn serve(&self) -> Process {
        self.folder.serve("--backing backing.toml")
    }

    pub(crate) fn session(&self) -> Session {
        Session::connect(&self.url()).unwrap()
    }

    /// The rows of some statements, parted by commas, with spaces between their columns.
    #[track_caller]
    pub(crate) fn sql(&self, sql: &str) -> String {
        let row_text = |row: Vec<Option<String>>| {
            let cells: Vec<_> = row.into_iter().map(|cell| cell.unwrap_or("NULL".into())).collect();
            cells.join(" ")
        };
        self.session().run(sql).unwrap().into_iter().map(row_text).collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn balance(&self, id: u32) -> String {
        self.sql(&format!("SELECT balance FROM accounts WHERE id = {id}"))
    }

    /// Runs `semel backing` against a server, which must succeed.
    #[track_caller]
    pub(crate) fn admin(&self, server: &Process, words: &str) -> String {
        self.folder.run(&format!("semel backing {words} --server {}", server.address))
    }

    #[track_caller]
    pub(crate) fn admin_refuses(&self, server: &Process, words: &str, cause: &str) {
        self.folder.refuses(&format!("semel backing {words} --server {}", server.address), cause);
    }

    /// Stops the database, and waits until a client's server has noticed.
    pub(crate) fn begin_outage(&mut self, client: &mut Client) {
        self.postgres.stop_immediately().unwrap();
        await_state(client, "away");
    }

    pub(crate) fn end_outage(&mut self, client: &mut Client) {
        self.postgres.start().unwrap();
        await_state(client, "up");
    }
}
