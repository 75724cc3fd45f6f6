//! `semel cluster`.

pub(crate) mod access;
pub(crate) mod local;
mod reshape;
mod simulate;

use std::net::SocketAddr;

use semel_kv::cluster::{Cluster, ClusterStatus, Replication};

use crate::flags::parse_address;
use crate::misuse::Misuse;
use crate::{output, signals};
use access::{Access, Reachable};
use local::{LocalCluster, NodeFlags, Shape};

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

#[derive(clap::Args, Clone, Copy)]
struct ShapeArgs {
    /// Shards; `semel cluster reshard` changes the number later
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1024))]
    shards: u16,
    /// Replicas of each shard: 2f+1, to outlast f failures
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=9))]
    replicas: u8,
    /// How a shard's replicas are kept alike; it cannot change later
    #[arg(long, value_name = "PROTOCOL", default_value = "primary")]
    replication: ReplicationArg,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum ReplicationArg {
    /// A primary serves; transactions, large collections and time travel work
    Primary,
    /// Every replica reads and writes, but only single keys are ordered
    Hermes,
}

impl Args {
    pub(crate) fn is_simulation(&self) -> bool {
        matches!(self.action, Action::Simulate(_))
    }
}

impl ShapeArgs {
    fn checked(self) -> Result<Shape, Misuse> {
        if self.replicas.is_multiple_of(2) {
            return Err(Misuse("--replicas must be odd: 2f+1 replicas outlast f failures".into()));
        }
        let replication = match self.replication {
            ReplicationArg::Primary => Replication::Primary,
            ReplicationArg::Hermes => Replication::Hermes,
        };
        Ok(Shape { shards: self.shards.into(), replicas: self.replicas.into(), replication })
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

fn init(access: &Access, Shape { shards, replicas, replication }: Shape) -> anyhow::Result<()> {
    access.cluster()?.replication(replication).init(shards, replicas)?;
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
