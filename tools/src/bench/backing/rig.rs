//! A PostgreSQL server, and Semel in front of it. PostgreSQL alone and Semel each get a database of their own.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread::JoinHandle;

use anyhow::{Context, bail, ensure};
use semel_kv::server::{Server, Stop};
use semel_kv::{DeviceKind, Options};
use semel_postgres::{Scratch, Session};
use semel_redis::client::Client;
use tempfile::TempDir;

pub(super) const ALONE: &str = "alone";
pub(super) const CACHED: &str = "cached";

const IMAGE_BYTES: u64 = 4 << 30;
/// Each server gets as much memory for its cache, which the default data fits.
const CACHE_MIB: u64 = 512;

pub(super) struct Rig {
    pub(super) postgres: Scratch,
    folder: TempDir,
}

/// A running Semel. Dropping it stops it.
pub(super) struct Front {
    address: String,
    stop: Stop,
    thread: Option<JoinHandle<semel_kv::Result<()>>>,
}

/// The standard output of a program that must succeed.
pub(super) fn output_of(command: &mut Command) -> anyhow::Result<String> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

impl Rig {
    pub(super) fn new(parent: &Path) -> anyhow::Result<Self> {
        let folder =
            TempDir::with_prefix_in("semel-bench-", parent).with_context(|| parent.display().to_string())?;
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let settings = format!("shared_buffers = {CACHE_MIB}MB\nmax_connections = 600");
        let rig = Self { postgres: Scratch::new(parent, port, &settings)?, folder };
        for database in [ALONE, CACHED] {
            rig.session("postgres")?.run(&format!("CREATE DATABASE {database}"))?;
        }
        Ok(rig)
    }

    pub(super) fn session(&self, database: &str) -> anyhow::Result<Session> {
        Ok(Session::connect(&self.postgres.url(database))?)
    }

    /// The one value that a statement gives.
    pub(super) fn value(&self, database: &str, sql: &str) -> anyhow::Result<String> {
        let rows = self.session(database)?.run(sql)?;
        rows.into_iter().flatten().flatten().next().with_context(|| format!("{sql} gave nothing"))
    }

    pub(super) fn version(&self) -> anyhow::Result<String> {
        self.value(ALONE, "SELECT split_part(current_setting('server_version'), ' ', 1)")
    }

    /// Serves the image `name`, with each table under its key pattern.
    pub(super) fn serve(&self, name: &str, tables: &[(&str, &str)], policy: &str) -> anyhow::Result<Front> {
        let mut config = format!("[database]\nurl = {:?}\n", self.postgres.url(CACHED));
        for (table, key) in tables {
            config += &format!("[[table]]\nname = {table:?}\nkey = {key:?}\npolicy = {policy:?}\n");
        }
        let path = self.folder.path().join("backing.toml");
        std::fs::write(&path, config)?;
        let options =
            Options::new().create(true).device(DeviceKind::File).size(IMAGE_BYTES).cache(CACHE_MIB << 20);
        let server = Server::new(self.folder.path().join(name), options)
            .listen(([127, 0, 0, 1], 0).into())
            .backing(path);

        let stop = Stop::new();
        let own_stop = stop.clone();
        let (ready, address) = mpsc::channel();
        let thread =
            std::thread::spawn(move || server.run(&own_stop, |address| ready.send(address).unwrap_or(())));
        let Ok(address) = address.recv() else {
            let cause = thread.join().ok().and_then(Result::err).map(|error| error.to_string());
            bail!("Semel did not start: {}", cause.unwrap_or_default());
        };
        Ok(Front { address: address.to_string(), stop, thread: Some(thread) })
    }
}

impl Front {
    pub(super) fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::connect(&self.address, None)?)
    }
}

impl Drop for Front {
    fn drop(&mut self) {
        self.stop.trigger();
        self.thread.take().map(JoinHandle::join);
    }
}
