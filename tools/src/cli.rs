//! The list of commands, and what their outcomes mean for the exit code.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::{bench, cluster, dump, format, inspect, mount, serve, torture};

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
    Mount(mount::Args),
    Dump(dump::DumpArgs),
    Load(dump::LoadArgs),
    Cluster(cluster::Args),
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
}

/// A call that is wrong in a way that the parser cannot see. It exits with 2, as the parser's errors do.
#[derive(Debug)]
pub(crate) struct Misuse(pub(crate) String);

impl std::fmt::Display for Misuse {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Misuse {}

/// Runs the command that the process was called with.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let level = cli.log.unwrap_or(if matches!(cli.command, Command::Serve(_)) {
        tracing::Level::INFO
    } else {
        tracing::Level::WARN
    });
    // Simulated faults are not worth a word.
    let is_simulation = matches!(&cli.command, Command::Torture(_) | Command::Bench(_))
        || matches!(&cli.command, Command::Cluster(args) if args.is_simulation());
    if !is_simulation || cli.log.is_some() {
        tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_max_level(level)
            .with_target(false)
            .log_internal_errors(false)
            .init();
    }
    crate::signals::ignore_file_size_limit();
    let outcome = match cli.command {
        Command::Format(args) => format::run(&args),
        Command::Serve(args) => serve::run(*args),
        Command::Info(args) => inspect::info(&args),
        Command::Check(args) => inspect::check(&args),
        Command::Mount(args) => mount::run(&args),
        Command::Dump(args) => dump::dump(&args),
        Command::Load(args) => dump::load(&args),
        Command::Cluster(args) => cluster::run(&args),
        Command::Torture(args) => torture::run(&args),
        Command::Bench(args) => bench::run(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "semel", &mut script);
            crate::output::print(&String::from_utf8_lossy(&script))
        }
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // A reader that has seen enough, such as `head`, needs no message.
    if error
        .downcast_ref::<std::io::Error>()
        .is_none_or(|error| error.kind() != std::io::ErrorKind::BrokenPipe)
    {
        eprintln!("semel: {}", crate::output::one_line(&format!("{error:#}")));
    }
    ExitCode::from(if error.is::<Misuse>() { 2 } else { 1 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_help_has_an_example_that_parses() {
        fn visit(command: &clap::Command) {
            let help = command
                .get_after_help()
                .unwrap_or_else(|| panic!("{} has no example", command.get_name()))
                .to_string();
            let examples: Vec<_> = help
                .lines()
                .filter_map(|line| {
                    line.trim().split(['>', '|', '&']).next().filter(|line| line.starts_with("semel "))
                })
                .collect();
            assert!(!examples.is_empty());
            examples.iter().for_each(|example| {
                drop(
                    Cli::try_parse_from(example.split_whitespace())
                        .unwrap_or_else(|error| panic!("{example}: {error}")),
                )
            });
            command.get_subcommands().for_each(visit);
        }
        visit(&Cli::command());
    }
}
