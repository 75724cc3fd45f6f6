//! The list of commands, and what their outcomes mean for the exit code.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::misuse::Misuse;
use crate::{
    backing, bench, cluster, dump, format, grow, inspect, man, mount, output, serve, signals, torture,
};

/// A multi-version flash translation layer, with a transactional key-value store on top.
#[derive(Parser)]
#[command(name = "semel", version, after_help = "Example:\n  semel serve --create ssd.img")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The least severe messages to log: error, warn, info or debug [default: info for serve, else warn]
    #[arg(long, global = true, value_name = "LEVEL", env = "SEMEL_LOG")]
    log: Option<tracing::Level>,
}

#[derive(Subcommand)]
enum Command {
    Format(format::Args),
    Serve(Box<serve::Args>),
    Info(inspect::InfoArgs),
    Check(inspect::CheckArgs),
    Grow(grow::Args),
    Mount(mount::Args),
    Dump(dump::DumpArgs),
    Load(dump::LoadArgs),
    Cluster(Box<cluster::Args>),
    Backing(Box<backing::Args>),
    Torture(torture::Args),
    Bench(Box<bench::Args>),
    /// Print a completion script for a shell
    #[command(
        after_help = "Example:\n  semel completions bash > ~/.local/share/bash-completion/completions/semel"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    Man(man::Args),
}

/// Runs the command that the process was called with.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    if let Some(level) = cli.log.or(default_log_level(&cli.command)) {
        start_logging(level);
    }
    signals::ignore_file_size_limit();
    let Err(error) = run(cli.command) else { return ExitCode::SUCCESS };
    // A reader that has seen enough, such as `head`, needs no message.
    let io_error = error.downcast_ref::<std::io::Error>();
    let is_broken_pipe = io_error.is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe);
    if !is_broken_pipe {
        eprintln!("semel: {}", output::one_line(&format!("{error:#}")));
    }
    ExitCode::from(if error.is::<Misuse>() { 2 } else { 1 })
}

fn start_logging(level: tracing::Level) {
    // FUSE's library warns of each optional request, such as `statx`, that the kernel then does without.
    let fuse_level = if level >= tracing::Level::DEBUG { level } else { tracing::Level::ERROR };
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false)
        .finish()
        .with(Targets::new().with_default(level).with_target("fuser", fuse_level))
        .init();
}

fn default_log_level(command: &Command) -> Option<tracing::Level> {
    match command {
        // Simulated faults are not worth a word.
        Command::Torture(_) | Command::Bench(_) => None,
        Command::Cluster(args) if args.is_simulation() => None,
        Command::Serve(_) => Some(tracing::Level::INFO),
        _ => Some(tracing::Level::WARN),
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Format(args) => format::run(&args),
        Command::Serve(args) => serve::run(*args),
        Command::Info(args) => inspect::info(&args),
        Command::Check(args) => inspect::check(&args),
        Command::Grow(args) => grow::run(&args),
        Command::Mount(args) => mount::run(&args),
        Command::Dump(args) => dump::dump(&args),
        Command::Load(args) => dump::load(&args),
        Command::Cluster(args) => cluster::run(&args),
        Command::Backing(args) => backing::run(&args),
        Command::Torture(args) => torture::run(&args),
        Command::Bench(args) => bench::run(&args),
        Command::Man(args) => man::run(&args, Cli::command()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "semel", &mut script);
            output::print(&String::from_utf8_lossy(&script))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_examples(command: &clap::Command) {
        let Some(help) = command.get_after_help() else { panic!("{} has no example", command.get_name()) };
        let mut examples = 0;
        for line in help.to_string().lines() {
            let example = line.trim().split(['>', '|', '&']).next().unwrap_or_default();
            if !example.starts_with("semel ") {
                continue;
            }
            if let Err(error) = Cli::try_parse_from(example.split_whitespace()) {
                panic!("{example}: {error}");
            }
            examples += 1;
        }
        assert!(examples > 0);
        for subcommand in command.get_subcommands() {
            check_examples(subcommand);
        }
    }

    #[test]
    fn every_help_has_an_example_that_parses() {
        check_examples(&Cli::command());
    }
}
