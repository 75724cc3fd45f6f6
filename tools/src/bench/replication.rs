//! `semel bench replication`.

use semel_lab::Report;
use semel_lab::replication::{self, Experiment, Settings};
use semel_nvme_emu::text::parse_size;

use super::flags::parse_seconds;
use crate::output::Bar;

/// Hermes and the hot cache against their baselines, simulated
#[derive(clap::Args)]
#[command(after_help = "Each list is swept with the others at their first values.\n\n\
Examples:\n  semel bench replication --experiment hermes --report hermes.html\n  \
semel bench replication --experiment hot-cache --write-percent 0 --zipf 0.99,1.2 --no-failure")]
pub(super) struct Args {
    /// The experiment
    #[arg(long, default_value = "hermes")]
    experiment: Kind,
    /// The share of requests that are puts [default: 5,0,1,20,50,100, or 1,0,5 for hot-cache]
    #[arg(long, value_name = "PERCENT", value_delimiter = ',')]
    write_percent: Vec<f64>,
    /// The skew of the keys; 0 is uniform [default: 0,0.9,0.99, or 0.99,0,0.9 for hot-cache]
    #[arg(long, value_name = "A", value_delimiter = ',')]
    zipf: Vec<f64>,
    /// The replicas of a shard [default: 5,3,7, or 1,3 for hot-cache]
    #[arg(long, value_name = "N", value_delimiter = ',')]
    replicas: Vec<usize>,
    /// Requests in flight for each node [default: 128, or 16,128 for hot-cache]
    #[arg(long, value_name = "N", value_delimiter = ',')]
    depth: Vec<usize>,
    /// For hot-cache, the size of each node's cache [default: 1MiB,8MiB]
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = parse_size)]
    hot_cache: Vec<u64>,
    /// Keys [default: 20000, or 100000 for hot-cache]
    #[arg(long, value_name = "N")]
    keys: Option<u64>,
    /// The length of each measured run [default: 0.1, or 0.5 for hot-cache]
    #[arg(long, value_name = "N", value_parser = parse_seconds)]
    seconds: Option<f64>,
    /// Leave out the runs through a node's death
    #[arg(long)]
    no_failure: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    /// Hermes against primary-backup and CRAQ, on one shard
    Hermes,
    /// Nine nodes with the hot cache and without
    HotCache,
}

fn replace_if_given<T: Clone>(list: &mut Vec<T>, given: &[T]) {
    if !given.is_empty() {
        *list = given.to_vec();
    }
}

pub(super) fn run(args: &Args, seed: u64) -> anyhow::Result<Report> {
    let mut settings = Settings::new(match args.experiment {
        Kind::Hermes => Experiment::Hermes,
        Kind::HotCache => Experiment::HotCache,
    });
    replace_if_given(&mut settings.write_percent, &args.write_percent);
    replace_if_given(&mut settings.zipf, &args.zipf);
    replace_if_given(&mut settings.replicas, &args.replicas);
    replace_if_given(&mut settings.depth, &args.depth);
    replace_if_given(&mut settings.hot_cache_bytes, &args.hot_cache);
    settings.keys = args.keys.unwrap_or(settings.keys);
    settings.seconds = args.seconds.unwrap_or(settings.seconds);
    settings.failure = !args.no_failure;
    settings.seed = seed;
    Ok(replication::run(&settings, &Bar::default())?.report())
}
