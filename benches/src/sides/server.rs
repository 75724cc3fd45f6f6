//! A server on loopback, Semel or Redis.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use semel_redis::client::Client as Connection;

use super::sessions;
use super::side::Side;
use crate::args::{CACHE_BYTES, image_bytes};
use crate::ledger::Ledger;
use crate::work::{Sample, Turn, Work, proc_figure};

/// Dropping it is a kill -9.
pub(crate) struct Server {
    name: &'static str,
    settings: String,
    child: Child,
    port: u16,
    ledger: Arc<Ledger>,
}

fn connect(port: u16) -> anyhow::Result<Connection> {
    Ok(Connection::connect(&format!("127.0.0.1:{port}"), None)?)
}

fn semel() -> anyhow::Result<Command> {
    Ok(Command::new(std::env::current_exe()?.with_file_name("semel")))
}

impl Server {
    pub(crate) fn format(image: &Path, ftl: &str, keys: u64) -> anyhow::Result<()> {
        Self::format_with(image, &format!("--ftl {ftl} --size {}", image_bytes(keys)))
    }

    pub(crate) fn format_with(image: &Path, flags: &str) -> anyhow::Result<()> {
        let flags = ["--device", "file"].into_iter().chain(flags.split(' '));
        let output = semel()?
            .arg("format")
            .arg(image)
            .args(flags)
            .output()
            .context("cannot run semel; `benches/run` builds it")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    pub(crate) fn semel(name: &'static str, image: &Path, ledger: Arc<Ledger>) -> anyhow::Result<Self> {
        Self::semel_with_cache(name, image, ledger, CACHE_BYTES)
    }

    pub(crate) fn semel_with_cache(
        name: &'static str,
        image: &Path,
        ledger: Arc<Ledger>,
        cache_bytes: u64,
    ) -> anyhow::Result<Self> {
        let settings = format!("`semel serve`; {}", super::semel::describe(ledger.keys(), cache_bytes));
        Self::semel_with(name, image, ledger, &format!("--cache {cache_bytes}"), settings)
    }

    pub(crate) fn semel_with(
        name: &'static str,
        image: &Path,
        ledger: Arc<Ledger>,
        flags: &str,
        settings: String,
    ) -> anyhow::Result<Self> {
        let flags = "--listen 127.0.0.1:0 --retain 0s --log warn".split(' ').chain(flags.split(' '));
        let child = semel()?.arg("serve").arg(image).args(flags).stdout(Stdio::piped()).spawn()?;
        let mut server = Self { name, settings, child, port: 0, ledger };
        let mut line = String::new();
        BufReader::new(server.child.stdout.as_mut().context("no output")?).read_line(&mut line)?;
        let (_, port) = line.trim().rsplit_once(':').context("semel did not start")?;
        server.port = port.parse()?;
        Ok(server)
    }

    pub(crate) fn redis(folder: &Path, keys: u64) -> anyhow::Result<Self> {
        let flags = "--appendonly yes --appendfsync always";
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let mut command = Command::new("redis-server");
        command.args(flags.split(' ')).args([
            "--save",
            "",
            "--bind",
            "127.0.0.1",
            "--port",
            &port.to_string(),
        ]);
        let child = command
            .current_dir(folder)
            .stdout(Stdio::null())
            .spawn()
            .context("cannot run Redis; `benches/run` installs it")?;
        let mut server = Self {
            name: "Redis",
            settings: format!("`{flags}`"),
            child,
            port,
            ledger: Ledger::new(keys).into(),
        };
        // Only the server that was started here may get any writes.
        while server.info("process_id").ok() != Some(server.child.id().to_string()) {
            ensure!(server.child.try_wait()?.is_none(), "Redis did not start");
            std::thread::sleep(Duration::from_millis(50));
        }
        server.settings = format!("version {}, {}", server.info("redis_version")?, server.settings);
        Ok(server)
    }

    pub(crate) fn info(&self, field: &str) -> anyhow::Result<String> {
        connect(self.port)?.info("all", field)?.with_context(|| format!("INFO has no {field}"))
    }

    /// The CPU time of all its threads so far.
    fn cpu_seconds(&self) -> anyhow::Result<f64> {
        let seconds = |field| anyhow::Ok(self.info(field)?.parse::<f64>()?);
        Ok(seconds("used_cpu_user")? + seconds("used_cpu_sys")?)
    }

    /// Redis's rewriting of its log must not run into the next side's turn.
    pub(crate) fn wait_until_idle(&self) -> anyhow::Result<()> {
        let mut connection = self.connect()?;
        while connection.info("persistence", "aof_rewrite_in_progress")?.as_deref() == Some("1") {
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    /// Stops it cleanly.
    pub(crate) fn stop(mut self) -> anyhow::Result<()> {
        let mut connection = self.connect()?;
        connection.send(&["SHUTDOWN"])?;
        connection.flush()?;
        ensure!(self.child.wait()?.success(), "{} did not stop cleanly", self.name);
        Ok(())
    }

    pub(crate) fn connect(&self) -> anyhow::Result<Connection> {
        connect(self.port)
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub(crate) fn peak_mib(&self) -> anyhow::Result<f64> {
        Ok(proc_figure(&format!("/proc/{}/status", self.child.id()), "VmHWM:")? as f64 / 1024.0)
    }

    pub(crate) fn resident_mib(&self) -> anyhow::Result<f64> {
        Ok(proc_figure(&format!("/proc/{}/status", self.child.id()), "VmRSS:")? as f64 / 1024.0)
    }
}

impl Side for Server {
    fn name(&self) -> &'static str {
        self.name
    }

    fn settings(&self) -> String {
        self.settings.clone()
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let connections =
            (0..work.clients).map(|_| connect(self.port)).collect::<anyhow::Result<Vec<_>>>()?;
        let cpu_before = self.cpu_seconds()?;
        let turn = Turn::start(work, &self.ledger)?;
        let clients = sessions::run(&turn, connections)?;
        // The CPU time and the bytes written are this process's, not the server's.
        let sample = turn.finish(clients, || {})?;
        let cpu_us = (self.cpu_seconds()? - cpu_before) * 1e6 / sample.requests;
        self.wait_until_idle()?;
        Ok(Sample { cpu_us: Some(cpu_us), amplification: None, ..sample })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // One that has ended already cannot be killed, and need not be.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
