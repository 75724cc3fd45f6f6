//! A Semel cluster of one shard on loopback.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use semel_kv::cluster::Cluster;

use super::etcd::Etcd;
use super::process::{Process, semel, wait_for};

pub(super) const FORMAT_FLAGS: &str = "--device file --size 512MiB";
pub(super) const SERVE_FLAGS: &str = "--retain 0s";

pub(super) struct Shard {
    cluster: Cluster,
    _nodes: Vec<Process>,
    /// It holds only the map.
    _etcd: Etcd,
}

fn start_node(image: &Path, etcd_url: &str, flags: &[&str]) -> anyhow::Result<Process> {
    let mut format = Command::new(semel()?);
    format.arg("format").arg(image).args(FORMAT_FLAGS.split(' '));
    let output = format.output().context("cannot run semel; `benches/run` builds it")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let mut serve = Command::new(semel()?);
    serve.arg("serve").arg(image).args(SERVE_FLAGS.split(' ')).args(flags);
    serve.args(["--etcd", etcd_url, "--listen", "127.0.0.1:0", "--peer", "127.0.0.1:0", "--log", "warn"]);
    let mut node = Process(serve.stdout(Stdio::piped()).spawn()?);
    let mut line = String::new();
    BufReader::new(node.0.stdout.as_mut().context("no output")?).read_line(&mut line)?;
    ensure!(line.starts_with("ready on "), "a node did not start");
    Ok(node)
}

impl Shard {
    /// Starts the nodes, with their images in `folder` and more `flags`. They are not ready yet.
    pub(super) fn start(folder: &Path, replicas: usize, flags: &[&str]) -> anyhow::Result<Self> {
        let mut etcd = Etcd::start(folder, 1)?;
        let url = format!("http://{}", etcd.addresses[0]);
        let cluster = Cluster::new(&url);
        wait_for("etcd", || {
            etcd.check_running()?;
            Ok(cluster.init(1, replicas)?)
        })?;
        let mut nodes = Vec::new();
        for index in 0..replicas {
            nodes.push(start_node(&folder.join(format!("node-{index}.img")), &url, flags)?);
        }
        Ok(Self { cluster, _nodes: nodes, _etcd: etcd })
    }

    /// Where each node serves Redis clients, under the same conditions as [`Self::primary`].
    pub(super) fn nodes(&self) -> anyhow::Result<Vec<SocketAddr>> {
        let mut nodes = vec![self.primary()?];
        nodes.extend(&self.cluster.status()?.shards[0].backups);
        Ok(nodes)
    }

    /// Where the first primary serves Redis clients, if it still does and every replica is keeping up.
    pub(super) fn primary(&self) -> anyhow::Result<SocketAddr> {
        let status = self.cluster.status()?;
        ensure!(status.ready, "a replica is missing or behind");
        ensure!(status.shards[0].epoch == 1, "the shard has failed over");
        status.shards[0].primary.context("the shard has no primary")
    }
}
