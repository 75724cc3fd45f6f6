//! `semel man`: the help of each command as a man page.

use std::path::PathBuf;

use anyhow::Context;

use crate::output;

/// Print the man page, or write one for each command
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  semel man | man -l -\n  semel man --dir ~/.local/share/man/man1")]
pub(crate) struct Args {
    /// Write semel.1, semel-serve.1 and so on into this folder, which is made if it is missing
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

pub(crate) fn run(args: &Args, commands: clap::Command) -> anyhow::Result<()> {
    let commands = commands.disable_help_subcommand(true);
    let Some(dir) = &args.dir else {
        let mut page = Vec::new();
        clap_mangen::Man::new(commands).render(&mut page)?;
        return output::print(&String::from_utf8_lossy(&page));
    };
    let failure = || format!("cannot write the man pages to {}", dir.display());
    std::fs::create_dir_all(dir).with_context(failure)?;
    clap_mangen::generate_to(commands, dir).with_context(failure)
}
