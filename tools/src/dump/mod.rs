//! `semel dump`, and what it shares with `semel load`.

mod lines;
mod load;
mod remote;

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use indicatif::ProgressBar;
use semel_kv::{Db, Entry, Error, Options, Timestamp, Value};
use semel_nvme_emu::image::Cause;

use crate::client::Client;
use crate::output;
use crate::serve::read_password;
use lines::Writer;
pub(crate) use load::{LoadArgs, load};

const BATCH_BYTES: u64 = 1 << 20;

/// Write one consistent snapshot to standard output, as JSON Lines
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  semel dump ssd.img > backup.jsonl\n  semel dump --server 127.0.0.1:6379 | gzip > backup.jsonl.gz"
)]
pub(crate) struct DumpArgs {
    /// An image that is not in use
    #[arg(required_unless_present = "server", conflicts_with = "server")]
    image: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
    /// The snapshot's time: nanoseconds since 1970, or RFC 3339 [default: now]
    #[arg(long, value_name = "TIME", value_parser = semel_kv::parse_time)]
    at: Option<Timestamp>,
    /// Save what is whole of a damaged image, and name the keys left out
    #[arg(long, conflicts_with = "server")]
    salvage: bool,
}

#[derive(clap::Args)]
struct Remote {
    /// A running server or cluster node, in place of an image
    #[arg(long, value_name = "ADDR")]
    server: Option<String>,
    /// A file whose first line is the server's password
    #[arg(long, value_name = "FILE", requires = "server")]
    password_file: Option<PathBuf>,
}

impl Remote {
    fn connect(&self) -> anyhow::Result<Client> {
        Client::connect(
            self.server.as_deref().unwrap_or_default(),
            self.password_file.as_deref().map(read_password).transpose()?.as_deref(),
        )
    }
}

fn options() -> Options {
    Options::new().timing(false).cache(0)
}

fn dump_image(path: &Path, args: &DumpArgs, out: impl Write, bar: &ProgressBar) -> anyhow::Result<()> {
    let db = Db::open(path, options().read_only(true).salvage(args.salvage).retain(Duration::MAX)).map_err(
        |error| {
            let advice = if error.to_string().contains(&Cause::InUse.to_string()) {
                "; if it is being served, pass --server"
            } else {
                ""
            };
            anyhow::anyhow!("{error}{advice}")
        },
    )?;
    let (snapshot, mut cursor) = (args.at.map_or_else(|| db.snapshot(), |at| db.snapshot_at(at))?, 0);
    let (mut writer, mut window) = (Writer::new(out)?, 1);
    loop {
        let (keys, next) =
            snapshot.scan(cursor).context("cannot list the keys; --salvage saves what is left")?;
        let mut rest = &keys[..];
        while let Some(some) = rest.get(..window.min(rest.len())).filter(|some| !some.is_empty()) {
            match snapshot.entries(some) {
                Err(Error::Corrupt) if some.len() > 1 => {
                    window = 1;
                    continue;
                }
                Err(Error::Corrupt) if args.salvage => {
                    bar.suspend(|| eprintln!("left out the damaged key {}", some[0].escape_ascii()))
                }
                Err(Error::Corrupt) => {
                    bail!("the key {} is damaged; --salvage saves the others", some[0].escape_ascii())
                }
                entries => {
                    let entries: Vec<_> = entries?.into_iter().flatten().collect();
                    entries.iter().try_for_each(|entry| writer.write(entry))?;
                    // Small values are read many at a time, and large ones alone.
                    window = if entries.iter().map(size).sum::<u64>() > BATCH_BYTES {
                        1
                    } else {
                        (2 * window).min(32)
                    };
                }
            }
            rest = &rest[some.len()..];
        }
        bar.set_position(writer.keys);
        cursor = next;
        if cursor == 0 {
            return writer.finish(snapshot.time().to_string());
        }
    }
}

pub(crate) fn dump(args: &DumpArgs) -> anyhow::Result<()> {
    let (out, bar) = (
        BufWriter::with_capacity(1 << 16, std::io::stdout().lock()),
        output::progress(None).with_message("keys"),
    );
    match &args.image {
        Some(path) => dump_image(path, args, out, &bar),
        None => remote::dump(&mut args.remote.connect()?, args.at, out, &bar),
    }
}

/// About the flash that an entry takes.
fn size(entry: &Entry) -> u64 {
    let value = match &entry.value {
        Value::String(bytes) => bytes.len(),
        Value::Hash(fields) => fields.iter().map(|(field, value)| field.len() + value.len() + 2).sum(),
        _ => 0,
    };
    (2 * entry.key.len() + value + 40) as u64
}
