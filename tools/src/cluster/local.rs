//! A cluster of real processes on loopback, which ends with this one.
#![allow(unsafe_code)]

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nix::sys::signal::Signal;
use semel_kv::cluster::Cluster;

use super::shape::Shape;

/// More flags for each node's `semel format` and `semel serve`.
#[derive(Clone, Copy, Default)]
pub(crate) struct NodeFlags<'a> {
    pub(crate) format: &'a [&'a str],
    pub(crate) serve: &'a [&'a str],
}

pub(crate) struct LocalCluster {
    /// etcd's URL, and where each node serves Redis clients.
    pub(crate) etcd: String,
    pub(crate) nodes: Vec<String>,
    children: Vec<Child>,
    folder: tempfile::TempDir,
}

/// Holds a port on loopback: `wanted` if that is free.
fn hold_port(wanted: u16) -> std::io::Result<TcpListener> {
    TcpListener::bind(("127.0.0.1", wanted)).or_else(|_| TcpListener::bind("127.0.0.1:0"))
}

fn url_of(listener: &TcpListener) -> std::io::Result<String> {
    Ok(format!("http://{}", listener.local_addr()?))
}

impl LocalCluster {
    /// Starts etcd and the nodes, and waits until every shard is ready. The first node listens on `port` if that
    /// is free.
    pub(crate) fn start(shape: Shape, port: u16, flags: NodeFlags<'_>) -> anyhow::Result<Self> {
        let mut cluster = Self {
            etcd: String::new(),
            nodes: Vec::new(),
            children: Vec::new(),
            folder: tempfile::TempDir::with_prefix("semel-cluster-")?,
        };
        cluster.start_etcd()?;
        let etcd = Cluster::new(&cluster.etcd);
        cluster.wait_for("etcd", || shape.init(etcd.clone()).is_ok())?;
        for index in 0..shape.shards * shape.replicas {
            let wanted_port = (index == 0).then_some(port);
            cluster.start_node(&format!("node-{index}.img"), wanted_port, flags)?;
        }
        cluster.wait_for("the shards", || etcd.status().is_ok_and(|status| status.ready))?;
        Ok(cluster)
    }

    fn start_etcd(&mut self) -> anyhow::Result<()> {
        // Both ports are held at once, so they differ.
        let client_port = hold_port(0)?;
        let peer_port = hold_port(0)?;
        self.etcd = url_of(&client_port)?;
        let peer_url = url_of(&peer_port)?;
        drop(client_port);
        drop(peer_port);

        let mut etcd = Command::new("etcd");
        etcd.args(["--data-dir", "etcd"])
            .args(["--listen-client-urls", &self.etcd])
            .args(["--advertise-client-urls", &self.etcd])
            .args(["--listen-peer-urls", &peer_url])
            .args(["--initial-advertise-peer-urls", &peer_url])
            .args(["--initial-cluster", &format!("default={peer_url}")])
            .stdout(Stdio::null());
        self.spawn(&mut etcd)
            .context("cannot run etcd; install it, such as with `apt install etcd-server`")?;
        Ok(())
    }

    fn start_node(
        &mut self,
        image: &str,
        wanted_port: Option<u16>,
        flags: NodeFlags<'_>,
    ) -> anyhow::Result<()> {
        let semel = std::env::current_exe()?;
        let mut format = Command::new(&semel);
        format.args(["format", image]).args(flags.format).stdout(Stdio::null());
        let formatted = self.spawn(&mut format)?.wait()?;

        let listen = match wanted_port {
            Some(port) => hold_port(port)?.local_addr()?.to_string(),
            None => "127.0.0.1:0".into(),
        };
        let mut serve = Command::new(&semel);
        serve.args(["serve", image, "--etcd", &self.etcd, "--listen", &listen, "--peer", "127.0.0.1:0"]);
        serve.args(flags.serve);
        let node = self.spawn(serve.stdout(Stdio::piped()))?;
        let mut line = String::new();
        if let Some(out) = &mut node.stdout {
            BufReader::new(out).read_line(&mut line)?;
        }
        match line.trim_end().strip_prefix("ready on ") {
            Some(address) if formatted.success() => self.nodes.push(address.into()),
            _ => bail!("a node did not start: {}", self.last_log_line()),
        }
        Ok(())
    }

    /// Starts sharded validators, and waits until the map lists them.
    pub(crate) fn start_validators(&mut self, count: usize) -> anyhow::Result<()> {
        for _ in 0..count {
            let mut validator = Command::new(std::env::current_exe()?);
            validator.args(["cluster", "validator", "--etcd", &self.etcd, "--peer", "127.0.0.1:0"]);
            self.spawn(validator.stdout(Stdio::null()))?;
        }
        let etcd = Cluster::new(&self.etcd);
        self.wait_for("the validators", || etcd.status().is_ok_and(|status| status.validators.len() == count))
    }

    fn spawn(&mut self, command: &mut Command) -> std::io::Result<&mut Child> {
        let log = std::fs::File::options().create(true).append(true).open(self.folder.path().join("log"))?;
        command.current_dir(self.folder.path()).stdin(Stdio::null()).stderr(log).process_group(0);
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        self.children.push(command.spawn()?);
        Ok(self.children.last_mut().expect("one was just added"))
    }

    fn last_log_line(&self) -> String {
        let log = std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        log.lines().next_back().unwrap_or_default().into()
    }

    fn wait_for(&self, what: &str, is_ready: impl Fn() -> bool) -> anyhow::Result<()> {
        let start = Instant::now();
        while !is_ready() {
            anyhow::ensure!(
                start.elapsed() < Duration::from_secs(30),
                "{what} did not get ready: {}",
                self.last_log_line()
            );
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        for child in &mut self.children {
            // One that has ended already cannot be killed, and need not be.
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
