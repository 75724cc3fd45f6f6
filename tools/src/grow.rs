//! `semel grow`.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use semel_nvme_emu::image::{Cause, Image};
use semel_nvme_emu::text::{format_size, parse_size};
use semel_runtime::Runtime;

use crate::dump::RemoteArgs;
use crate::output;

/// Make an image larger, whether or not it is being served
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  semel grow ssd.img --size 4GiB\n  semel grow --server 127.0.0.1:6379 --size 4GiB\n\nAfter a crash the image is whole, and the same command finishes the job."
)]
pub(crate) struct Args {
    /// An image that is not in use
    #[arg(required_unless_present = "server", conflicts_with = "server")]
    image: Option<PathBuf>,
    /// The new size; a block device must have that much already
    #[arg(long, value_parser = parse_size)]
    size: u64,
    #[command(flatten)]
    remote: RemoteArgs,
}

fn grow_image(path: &Path, size: u64) -> anyhow::Result<()> {
    let runtime = Runtime::real()?;
    let handle = runtime.handle();
    let image = match Image::open(&handle, path) {
        Err(error) if matches!(error.cause(), Cause::InUse) => {
            bail!("{error}; if a server has it, use `semel grow --server ADDR --size SIZE`")
        }
        opened => opened?,
    };
    if let Some(emulator) = &image.emulator {
        emulator.set_timed(false);
    }
    runtime.block_on(semel_ftl::grow(&handle, image.device, size)).with_context(|| path.display().to_string())
}

fn grow_served(remote: &RemoteArgs, size: u64) -> anyhow::Result<()> {
    remote.connect()?.call(&["SEMEL.GROW", &size.to_string()])?.accepted()?;
    Ok(())
}

pub(crate) fn run(Args { image, size, remote }: &Args) -> anyhow::Result<()> {
    let subject = match image {
        Some(path) => {
            grow_image(path, *size)?;
            path.display().to_string()
        }
        None => {
            grow_served(remote, *size)?;
            format!("the image of {}", remote.server.as_deref().unwrap_or_default())
        }
    };
    output::print(&format!("grew {subject} to {}\n", format_size(*size)))
}
