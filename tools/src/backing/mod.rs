//! `semel backing`: writing and checking a config (`config`), and looking after a running server (`served`).

mod config;
mod served;

/// Set up and look after the PostgreSQL database behind a server
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  semel backing init postgresql://app@127.0.0.1/shop > shop.toml\n  semel serve --create shop.img --backing shop.toml"
)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Init(config::InitArgs),
    Check(config::CheckArgs),
    /// Show the database's state, the backlog and the lag
    #[command(after_help = "Example:\n  semel backing status --server 127.0.0.1:6379 --json")]
    Status(served::ReportArgs),
    /// Wait until the database has every write acknowledged so far
    #[command(after_help = "Example:\n  semel backing drain --server 127.0.0.1:6379")]
    Drain(served::ServerArgs),
    /// Compare the cached rows with the database; exit 1 if any differ
    #[command(after_help = "Example:\n  semel backing verify --server 127.0.0.1:6379")]
    Verify(served::ReportArgs),
    Rejected(served::RejectedArgs),
    /// Go on with a database that has lost writes, as after a restore
    #[command(after_help = "Example:\n  semel backing resume --server 127.0.0.1:6379")]
    Resume(served::ServerArgs),
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    match &args.command {
        Command::Init(args) => config::init(args),
        Command::Check(args) => config::check(args),
        Command::Status(args) => served::status(args),
        Command::Drain(args) => served::drain(args),
        Command::Verify(args) => served::verify(args),
        Command::Rejected(args) => served::rejected(args),
        Command::Resume(args) => served::resume(args),
    }
}
