//! `semel bench`: the experiments, each on scratch devices of its own.

mod cache;
mod charts;
mod compare;
mod device;
mod live;
mod measure;
mod plot;
mod replay;
mod report;
mod rig;
mod trace;
mod txn;
mod workload;

use std::path::PathBuf;

use anyhow::Context;

use crate::output;
use report::Report;

/// Run an experiment
#[derive(clap::Args)]
#[command(after_help = "Example:\n  semel bench compare --report compare.html")]
pub(crate) struct Args {
    #[command(subcommand)]
    experiment: Experiment,
    /// On the virtual clock, the same seed gives the same results
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
    /// Also write a self-contained HTML report with plots
    #[arg(long, global = true, value_name = "FILE")]
    report: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Experiment {
    Device(device::Args),
    Compare(compare::Args),
    Replay(replay::Args),
    Txn(txn::Args),
    Cache(cache::Args),
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    // A report that cannot be written is found out before the run, and an old one stays until after it.
    let describe = |path: &PathBuf| format!("cannot write the report {}", path.display());
    let scratch = |path: &PathBuf| {
        anyhow::ensure!(!path.is_dir(), "it is a folder");
        Ok(tempfile::tempfile_in(
            path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref()),
        )?)
    };
    args.report.as_ref().map(|path| scratch(path).with_context(|| describe(path))).transpose()?;
    let start = std::time::Instant::now();
    let report: Report = match &args.experiment {
        Experiment::Device(experiment) => device::run(experiment)?,
        Experiment::Compare(experiment) => compare::run(experiment, args.seed)?,
        Experiment::Txn(experiment) => txn::run(experiment, args.seed)?,
        Experiment::Cache(experiment) => cache::run(experiment, args.report.is_some(), args.seed)?,
        Experiment::Replay(experiment) => replay::run(experiment, args.seed)?,
    };
    if let Some(path) = &args.report {
        std::fs::write(path, report.html(args.seed)?).with_context(|| describe(path))?;
    }
    if args.json {
        output::print_json(&report.json(args.seed, start.elapsed()))
    } else {
        output::print(&report.text())
    }
}
