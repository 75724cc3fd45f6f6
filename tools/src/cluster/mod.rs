//! `semel cluster`.

pub(crate) mod access;
pub(crate) mod local;
mod reshape;
pub(crate) mod shape;
mod simulate;

use std::net::SocketAddr;

use semel_kv::cluster::{Cluster, ClusterStatus, Reads, Replication};

use crate::flags::parse_address;
use crate::{output, signals};
use access::{Access, Reachable};
use local::{LocalCluster, NodeFlags};
use shape::{Shape, ShapeArgs};

/// Make, look at, change or try a cluster
#[derive(clap::Args)]
#[command(after_help = "Example:\n  semel cluster dev")]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write a new cluster's shape to etcd
    #[command(
        after_help = "Example:\n  semel cluster init --etcd http://127.0.0.1:2379 --shards 3 --replicas 3"
    )]
    Init {
        #[command(flatten)]
        access: Access,
        #[command(flatten)]
        shape: ShapeArgs,
    },
    /// Show who holds what
    #[command(after_help = "Example:\n  semel cluster status --etcd http://127.0.0.1:2379 --json")]
    Status {
        #[command(flatten)]
        access: Access,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    Reshard(reshape::ReshardArgs),
    Remove(reshape::RemoveArgs),
    /// Rebuild the map from the running nodes, after etcd has lost it or gone back to an older one
    #[command(
        after_help = "Example:\n  semel cluster recover --etcd http://127.0.0.1:2379 --node 127.0.0.1:6379"
    )]
    Recover {
        #[command(flatten)]
        access: Access,
        /// The --listen address of any running node
        #[arg(long, value_name = "ADDR")]
        node: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Run a whole cluster on loopback until Ctrl-C, with its own etcd and scratch images
    #[command(after_help = "Example:\n  semel cluster dev --shards 2 --replicas 3")]
    Dev {
        #[command(flatten)]
        shape: ShapeArgs,
        /// The first node's port, if it is free; the others take any
        #[arg(long, default_value_t = 6379)]
        port: u16,
    },
    /// Serve as one of Kairos's sharded validators
    #[command(
        after_help = "Example:\n  semel cluster validator --etcd http://127.0.0.1:2379 --peer 127.0.0.1:7390"
    )]
    Validator {
        #[command(flatten)]
        access: Access,
        /// Where clients reach it
        #[arg(long, value_name = "ADDR", value_parser = parse_address)]
        peer: SocketAddr,
        /// Listen beyond loopback even without a password or --tls-ca
        #[arg(long)]
        insecure: bool,
    },
    Simulate(simulate::Args),
}

impl Args {
    pub(crate) fn is_simulation(&self) -> bool {
        matches!(self.action, Action::Simulate(_))
    }
}

fn recover(access: &Access, node: &str, json: bool) -> anyhow::Result<()> {
    let node_map = access.connect(node)?.call(&["SEMEL.MAP"])?.into_bytes()?;
    let recovery = access.cluster()?.recover(&node_map)?;
    if json {
        return output::print_json(&recovery);
    }
    let mut text = format!("rebuilt the map from {} nodes\n", recovery.nodes_asked);
    for member in &recovery.silent_members {
        text += &format!(
            "member {member} is down or of version 0.1; if it asks for a recovery when it returns, run this again\n"
        );
    }
    output::print(&text)
}

fn address_list(addresses: &[SocketAddr]) -> String {
    if addresses.is_empty() {
        return "-".into();
    }
    let addresses: Vec<_> = addresses.iter().map(SocketAddr::to_string).collect();
    addresses.join(" ")
}

fn describe(status: &ClusterStatus) -> String {
    let mut rows = Vec::new();
    for shard in status.shards.iter().chain(&status.retiring) {
        rows.push(vec![
            shard.id.to_string(),
            shard.epoch.to_string(),
            if shard.ready { "yes" } else { "no" }.into(),
            address_list(shard.primary.as_slice()),
            address_list(&shard.backups),
        ]);
    }
    let mut text = output::table(&["shard", "epoch", "ready", "primary", "backups"], &rows);
    text += &format!("spares: {}\n", address_list(&status.spares));
    text += &format!("validators: {}\n", address_list(&status.validators));
    if status.replication == Replication::Hermes {
        text += "replication: hermes\n";
    }
    let options = [
        (status.reads == Reads::Any, "reads: any\n"),
        (status.ownership, "ownership: on\n"),
        (status.hash_tags, "hash tags: on\n"),
    ];
    text.extend(options.into_iter().filter_map(|(is_on, line)| is_on.then_some(line)));
    if status.resharding {
        text += &format!("resharding to {} shards\n", status.shards.len());
    }
    for shard in &status.retiring {
        text += &format!("retiring: shard {}\n", shard.id);
    }
    if !status.leaving.is_empty() {
        text += &format!("leaving: {}\n", address_list(&status.leaving));
    }
    for warning in &status.warnings {
        text += &format!("warning: {}\n", output::one_line(warning));
    }
    for problem in &status.problems {
        text += &format!("not ready: {problem}\n");
    }
    text
}

fn init(access: &Access, shape: Shape) -> anyhow::Result<()> {
    shape.init(access.cluster()?)?;
    let Shape { shards, replicas, .. } = shape;
    let nodes = shards * replicas;
    output::print(&format!(
        "{shards} shards of {replicas} replicas; start {nodes} nodes with `semel serve --etcd`\n"
    ))
}

fn status(access: &Access, json: bool) -> anyhow::Result<()> {
    let status = access.cluster()?.status()?;
    if json { output::print_json(&status) } else { output::print(&describe(&status)) }
}

fn dev(shape: Shape, port: u16) -> anyhow::Result<()> {
    let stop = signals::stop()?;
    let cluster = LocalCluster::start(shape, port, NodeFlags::default())?;
    let status = Cluster::new(&cluster.etcd).status()?;
    output::print(&format!("{}etcd: {}\nready on {}\n", describe(&status), cluster.etcd, cluster.nodes[0]))?;
    futures_executor::block_on(stop.triggered());
    Ok(())
}

fn validator(access: &Access, peer: SocketAddr, insecure: bool) -> anyhow::Result<()> {
    let Reachable { cluster, certificates } = access.load()?;
    let stop = signals::stop_or_reload(certificates)?;
    Ok(cluster.insecure(insecure).run_validator(peer, &stop, output::announce_ready)?)
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    match &args.action {
        Action::Init { access, shape } => init(access, shape.checked()?),
        Action::Status { access, json } => status(access, *json),
        Action::Reshard(args) => reshape::reshard(args),
        Action::Remove(args) => reshape::remove(args),
        Action::Recover { access, node, json } => recover(access, node, *json),
        Action::Dev { shape, port } => dev(shape.checked()?, *port),
        Action::Validator { access, peer, insecure } => validator(access, *peer, *insecure),
        Action::Simulate(args) => simulate::run(args),
    }
}
