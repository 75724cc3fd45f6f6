//! `semel bench`: the flags of the lab's experiments, and their output. Only `live` and `backing` measure anything
//! themselves.

mod backing;
mod cache;
mod compare;
mod cpu;
mod device;
mod flags;
mod live;
mod replay;
mod replication;
mod stages;
mod txn;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use semel_lab::{Error, Report};

use crate::misuse::Misuse;
use crate::output;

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
    /// Also write the results as CSV
    #[arg(long, global = true, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Also write each plot into this folder as SVG, with its points as CSV
    #[arg(long, global = true, value_name = "DIR")]
    plots: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Experiment {
    Device(device::Args),
    Compare(compare::Args),
    Cpu(cpu::Args),
    Replay(replay::Args),
    Txn(txn::Args),
    Cache(cache::Args),
    Replication(replication::Args),
    Backing(backing::Args),
}

fn cannot_write(report: &Path) -> String {
    format!("cannot write the report {}", report.display())
}

/// Finds out before the run whether the report can be written, and leaves an old one as it is.
fn check_writable(report: &Path) -> anyhow::Result<()> {
    ensure!(!report.is_dir(), "it is a folder");
    let folder = report.parent().filter(|folder| !folder.as_os_str().is_empty());
    tempfile::tempfile_in(folder.unwrap_or(Path::new(".")))?;
    Ok(())
}

/// Settings that the lab refuses outright are a wrong call.
fn mark_misuse(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(Error::Setting { .. } | Error::UnsupportedDevice | Error::UnsupportedComparison) => {
            Misuse(error.to_string()).into()
        }
        _ => error,
    }
}

fn to_text(report: &Report) -> String {
    let table = report.table();
    let mut text = format!("{}\n\n", output::one_line(&report.title));
    text += &output::table(&table.heading, &table.rows);
    text += "\n";
    for parts in report.write_parts().into_iter().chain(report.drive_time()) {
        text += &output::table(&parts.heading, &parts.rows);
        text += "\n";
    }
    for note in &report.notes {
        text += &output::one_line(note);
        text += "\n";
    }
    text
}

/// The command that this process was started with, as a shell would take it.
fn command_line() -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_.,/=:%+@".contains(letter);
    let mut words = Vec::new();
    for (index, argument) in std::env::args_os().enumerate() {
        let program = Path::new(&argument).file_name().filter(|_| index == 0);
        let word = program.unwrap_or(&argument).to_string_lossy();
        let needs_quotes = word.is_empty() || !word.chars().all(is_plain);
        words.push(if needs_quotes {
            format!("'{}'", word.replace('\'', r"'\''"))
        } else {
            word.into_owned()
        });
    }
    words.join(" ")
}

fn write_files(args: &Args, report: &Report) -> anyhow::Result<()> {
    if let Some(path) = &args.report {
        std::fs::write(path, report.html(args.seed)?).with_context(|| cannot_write(path))?;
    }
    if let Some(path) = &args.csv {
        std::fs::write(path, report.csv(args.seed)).with_context(|| cannot_write(path))?;
    }
    if let Some(dir) = &args.plots {
        report.write_plots(dir, args.seed).with_context(|| cannot_write(dir))?;
    }
    Ok(())
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    if let Experiment::Replay(experiment) = &args.experiment
        && experiment.survey
    {
        let writes_files = args.report.is_some() || args.csv.is_some() || args.plots.is_some();
        ensure!(
            !writes_files,
            Misuse("--survey runs nothing, so it writes no --report, --csv or --plots".into())
        );
        return replay::survey(experiment, args.json).map_err(mark_misuse);
    }
    for path in args.report.iter().chain(&args.csv) {
        check_writable(path).with_context(|| cannot_write(path))?;
    }
    if let Some(dir) = &args.plots {
        std::fs::create_dir_all(dir)
            .and_then(|()| tempfile::tempfile_in(dir))
            .with_context(|| cannot_write(dir))?;
    }
    let start = std::time::Instant::now();
    let outcome = match &args.experiment {
        Experiment::Device(experiment) => device::run(experiment),
        Experiment::Compare(experiment) => compare::run(experiment, args.seed),
        Experiment::Cpu(experiment) => cpu::run(experiment),
        Experiment::Txn(experiment) => txn::run(experiment, args.seed),
        Experiment::Cache(experiment) => {
            cache::run(experiment, args.report.is_some() || args.plots.is_some(), args.seed)
        }
        Experiment::Replication(experiment) => replication::run(experiment, args.seed),
        Experiment::Backing(experiment) => backing::run(experiment, args.seed),
        Experiment::Replay(experiment) => replay::run(experiment, args.seed),
    };
    let mut report = outcome.map_err(mark_misuse)?;
    report.command = Some(command_line());
    write_files(args, &report)?;
    if args.json {
        output::print_json(&report.json(args.seed, start.elapsed()))
    } else {
        output::print(&to_text(&report))
    }
}
