//! `semel cluster reshard` and `semel cluster remove`.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use semel_kv::cluster::{Reshard, ReshardProgress};
use semel_nvme_emu::text::parse_size;

use super::access::Access;
use crate::flags::parse_address;
use crate::output;

/// Where there is no terminal to draw a bar on, a line is written at most this often.
const LINE_INTERVAL: Duration = Duration::from_secs(2);

/// Change the number of shards while the cluster serves
#[derive(clap::Args)]
#[command(
    after_help = "The nodes do the work, so it goes on if this command is stopped; run it again to wait for it.

Example:\n  semel cluster reshard --etcd http://127.0.0.1:2379 --shards 4"
)]
pub(super) struct ReshardArgs {
    #[command(flatten)]
    access: Access,
    /// Shards; each one more takes as many spare nodes as a shard has replicas
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024), help_heading = None)]
    shards: u16,
    /// The most that each shard copies in a second
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "64MiB", help_heading = None)]
    rate: u64,
}

/// Replace a node with a spare, and strike it off
#[derive(clap::Args)]
#[command(after_help = "Example:\n  semel cluster remove --etcd http://127.0.0.1:2379 127.0.0.1:6380")]
pub(super) struct RemoveArgs {
    /// The node's --listen address
    #[arg(value_name = "ADDR", value_parser = parse_address)]
    node: SocketAddr,
    #[command(flatten)]
    access: Access,
}

fn shard_list(shards: &[u16]) -> String {
    let numbers: Vec<_> = shards.iter().map(u16::to_string).collect();
    format!("shard {}", numbers.join(", "))
}

fn describe(progress: &ReshardProgress) -> String {
    let mut text = format!("{} keys handed over", progress.keys_moved);
    if !progress.waiting_for.is_empty() {
        text += &format!("; waiting for a primary of {}", shard_list(&progress.waiting_for));
    }
    if !progress.retiring.is_empty() {
        text += &format!("; waiting for the history on {} to expire", shard_list(&progress.retiring));
    }
    text
}

pub(super) fn reshard(args: &ReshardArgs) -> anyhow::Result<()> {
    let bar = output::progress(Some(100));
    let mut last = ReshardProgress::default();
    let mut last_line: Option<(Instant, String)> = None;
    let show = |progress: &ReshardProgress| {
        let percent = (progress.fraction * 100.0) as u64;
        bar.set_position(percent);
        bar.set_message(describe(progress));
        let line = format!("{percent}%: {}", describe(progress));
        let is_due =
            last_line.as_ref().is_none_or(|(at, text)| at.elapsed() >= LINE_INTERVAL && *text != line);
        if bar.is_hidden() && is_due {
            output::note(&line);
            last_line = Some((Instant::now(), line));
        }
        last.clone_from(progress);
    };
    args.access.cluster()?.reshard(Reshard::to(args.shards.into()).rate(args.rate), show)?;
    drop(bar);
    let mut text = format!("the cluster has {} shards\n", args.shards);
    if !last.retiring.is_empty() {
        let shards = shard_list(&last.retiring);
        text += &format!(
            "the nodes of {shards} become spares once their history has expired; see `semel cluster status`\n"
        );
    }
    output::print(&text)
}

pub(super) fn remove(args: &RemoveArgs) -> anyhow::Result<()> {
    let spinner = output::progress(None);
    spinner.set_message(format!("replacing {}", args.node));
    spinner.enable_steady_tick(Duration::from_millis(200));
    args.access.cluster()?.remove(args.node)?;
    drop(spinner);
    output::print(&format!("{} has been removed, and can be stopped\n", args.node))
}
