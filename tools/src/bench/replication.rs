//! `semel bench replication`.

use semel_lab::Report;
use semel_lab::locality;
use semel_lab::replication::{self, Experiment, Settings};
use semel_nvme_emu::text::parse_size;

use super::flags::parse_seconds;
use crate::misuse::Misuse;
use crate::output::Bar;

/// Hermes, the hot cache and Zeus against their baselines, simulated
#[derive(clap::Args)]
#[command(
    after_help = "Each list is swept with the others at their first values; for locality they multiply.\n\n\
Examples:\n  semel bench replication --experiment hermes --report hermes.html\n  \
semel bench replication --experiment hot-cache --write-percent 0 --zipf 0.99,1.2 --no-failure\n  \
semel bench replication --experiment locality --workload tatp --remote-percent 1,100"
)]
pub(super) struct Args {
    /// The experiment
    #[arg(long, default_value = "hermes")]
    experiment: Kind,
    /// The share of requests that are puts [default: 5,0,1,20,50,100; 0 first for reads; 1,0,5 for hot-cache]
    #[arg(long, value_name = "PERCENT", value_delimiter = ',')]
    write_percent: Vec<f64>,
    /// The skew of the keys; 0 is uniform [default: 0,0.9,0.99, or 0.99,0,0.9 for hot-cache]
    #[arg(long, value_name = "A", value_delimiter = ',')]
    zipf: Vec<f64>,
    /// The replicas of a shard [default: 5,3,7; 3,5,7 for reads; 1,3 for hot-cache]
    #[arg(long, value_name = "N", value_delimiter = ',')]
    replicas: Vec<usize>,
    /// Requests in flight for each node [default: 128; 16,128 for hot-cache; 64 for locality]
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
    /// For locality, the applications [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    workload: Vec<Workload>,
    /// For locality, the share of transactions whose users are from the whole cluster [default: 0,1,5,20,50,100]
    #[arg(long, value_name = "PERCENT", value_delimiter = ',')]
    remote_percent: Vec<f64>,
    /// For locality, the shards, each of three replicas [default: 6]
    #[arg(long, value_name = "N")]
    shards: Option<usize>,
    /// For locality, the users at each shard [default: 500]
    #[arg(long, value_name = "N")]
    users: Option<usize>,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Workload {
    /// Payments between customers
    Smallbank,
    /// A register of subscribers, mostly read
    Tatp,
    /// Phones that move between base stations
    Handover,
    /// Votes for a few contestants
    Voter,
}

impl Workload {
    fn simulated(self) -> locality::Workload {
        match self {
            Self::Smallbank => locality::Workload::Smallbank,
            Self::Tatp => locality::Workload::Tatp,
            Self::Handover => locality::Workload::Handover,
            Self::Voter => locality::Workload::Voter,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    /// Hermes against primary-backup and CRAQ, on one shard
    Hermes,
    /// Nine nodes with the hot cache and without
    HotCache,
    /// One shard with reads on its backups and without
    Reads,
    /// Ownership against static sharding, on four applications
    Locality,
}

fn replace_if_given<T: Clone>(list: &mut Vec<T>, given: &[T]) {
    if !given.is_empty() {
        *list = given.to_vec();
    }
}

/// Refuses the first of some flags that was given.
fn refuse(flags: &[(&str, bool)], why: &str) -> Result<(), Misuse> {
    match flags.iter().find(|(_, is_given)| *is_given) {
        Some((flag, _)) => Err(Misuse(format!("--{flag} {why}"))),
        None => Ok(()),
    }
}

fn run_locality(args: &Args, seed: u64) -> anyhow::Result<Report> {
    let of_others = [
        ("write-percent", !args.write_percent.is_empty()),
        ("zipf", !args.zipf.is_empty()),
        ("replicas", !args.replicas.is_empty()),
        ("hot-cache", !args.hot_cache.is_empty()),
        ("keys", args.keys.is_some()),
    ];
    refuse(&of_others, "does not apply to the experiment locality")?;
    refuse(&[("depth", args.depth.len() > 1)], "takes one value in the experiment locality")?;
    let mut settings = locality::Settings::default();
    let workloads: Vec<_> = args.workload.iter().map(|workload| workload.simulated()).collect();
    replace_if_given(&mut settings.workloads, &workloads);
    replace_if_given(&mut settings.remote_percent, &args.remote_percent);
    settings.shards = args.shards.unwrap_or(settings.shards);
    settings.users = args.users.unwrap_or(settings.users);
    settings.depth = args.depth.first().copied().unwrap_or(settings.depth);
    settings.seconds = args.seconds.unwrap_or(settings.seconds);
    settings.seed = seed;
    Ok(locality::run(&settings, &Bar::default())?.report())
}

pub(super) fn run(args: &Args, seed: u64) -> anyhow::Result<Report> {
    let mut settings = Settings::new(match args.experiment {
        Kind::Hermes => Experiment::Hermes,
        Kind::HotCache => Experiment::HotCache,
        Kind::Reads => Experiment::Reads,
        Kind::Locality => return run_locality(args, seed),
    });
    let of_locality = [
        ("workload", !args.workload.is_empty()),
        ("remote-percent", !args.remote_percent.is_empty()),
        ("shards", args.shards.is_some()),
        ("users", args.users.is_some()),
    ];
    refuse(&of_locality, "applies only to the experiment locality")?;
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
