//! `semel bench backing`: a server in front of PostgreSQL, beside PostgreSQL alone. Both are started for the run.
//!
//! | Module | Job |
//! |---|---|
//! | `rig` | The two servers |
//! | `load` | Clients on threads, and their figures |
//! | `tpcb`, `ycsb` | The workloads, and the checks of what they leave |
//! | `variants` | The runs of one workload, and their medians |

mod load;
mod rig;
mod tpcb;
mod variants;
mod ycsb;

use std::path::PathBuf;
use std::time::Duration;

use semel_lab::{Column, Report};
use serde_json::json;

use super::flags::parse_seconds;
use rig::Rig;
use variants::Plan;

const COLUMNS: [Column; 9] = [
    Column::new("workload", "workload", 0),
    Column::new("variant", "variant", 0),
    Column::new("clients", "clients", 0),
    Column::new("ops/s", "ops_per_sec", 0),
    Column::new("burst ops/s", "burst_ops_per_sec", 0),
    Column::new("mean µs", "mean_latency_us", 0),
    Column::new("p99 µs", "p99_latency_us", 0),
    Column::new("p99 lag ms", "p99_lag_ms", 0),
    Column::new("most backlog", "max_backlog", 0),
];

const NOTES: [&str; 3] = [
    "Measured on the real clock. The clients, Semel and PostgreSQL share this machine's cores and disk, and both servers sync every commit.",
    "Each figure is the median of the runs. ops/s counts the time until PostgreSQL has every write, and burst ops/s does not.",
    "Lag is the age of the oldest write that PostgreSQL lacks, sampled from INFO. write-back-half is held to half the rate of write-back.",
];

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    Tpcb,
    YcsbA,
}

/// Measure write-back and write-through beside PostgreSQL alone; it needs initdb and pgbench
#[derive(clap::Args)]
#[command(after_help = "Example:\n  semel bench backing --workload tpcb --clients 16,64")]
pub(super) struct Args {
    /// The workloads
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "tpcb,ycsb-a")]
    workload: Vec<Kind>,
    /// The numbers of connections, each with one transaction in flight
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "32", value_parser = clap::value_parser!(u64).range(1..=512))]
    clients: Vec<u64>,
    /// The length of a run; pgbench rounds it up to a whole number
    #[arg(long, value_name = "N", default_value_t = 5.0, value_parser = parse_seconds)]
    seconds: f64,
    /// The runs of each variant
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
    repeat: u64,
    /// TPC-B's branches, each with 100,000 accounts
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=100))]
    scale: u64,
    /// YCSB's records, each with ten fields of 100 bytes
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    keys: u64,
    /// Where both servers keep their files [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

pub(super) fn run(args: &Args, seed: u64) -> anyhow::Result<Report> {
    let rig = Rig::new(&args.dir.clone().unwrap_or_else(std::env::temp_dir))?;
    let length = Duration::from_secs_f64(args.seconds);
    let plan = Plan { clients: &args.clients, length, repeat: args.repeat, seed };
    let mut report = Report::default();
    for kind in &args.workload {
        report.results.extend(match kind {
            Kind::Tpcb => variants::run(&rig, &tpcb::TpcB::new(args.scale), plan)?,
            Kind::YcsbA => variants::run(&rig, &ycsb::YcsbA::new(args.keys)?, plan)?,
        });
    }
    let version = rig.version()?;
    report.title = format!("Semel in front of PostgreSQL {version}, with every row cached");
    report.notes = NOTES.map(String::from).into();
    report.settings = json!({
        "postgres": version, "seconds": args.seconds, "repeat": args.repeat, "scale": args.scale, "keys": args.keys,
    });
    report.columns = COLUMNS.into();
    Ok(report)
}
