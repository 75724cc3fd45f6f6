//! `semel dump` and `semel load`.

mod lines;
mod remote;

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use indicatif::ProgressBar;
use semel_kv::{Batch, Db, Entry, Error, Options, Timestamp, Value};
use semel_nvme_emu::text::format_size;

use crate::cli::Misuse;
use crate::client::Client;
use crate::output;
use crate::serve::read_password;
use lines::Writer;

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

/// Load a dump, after checking all of it; keys that it does not name stay as they are
#[derive(clap::Args)]
#[command(
    override_usage = "semel load IMAGE FILE\n       semel load --server ADDR FILE",
    after_help = "Examples:\n  semel load new.img backup.jsonl\n  semel load --server 127.0.0.1:6379 backup.jsonl.gz"
)]
pub(crate) struct LoadArgs {
    /// The image, which `semel format` has made, and the dump: plain, gzip, or - for standard input
    #[arg(value_name = "IMAGE FILE", required = true, num_args = 1..=2)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    remote: Remote,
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
    let db = Db::open(path, options().read_only(true).salvage(args.salvage).retain(Duration::MAX))?;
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

/// The dump as a file that can be read twice.
fn open_dump(path: &Path) -> anyhow::Result<File> {
    let mut file = File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path })?;
    if file.metadata()?.is_file() {
        return Ok(file);
    }
    let mut spool = tempfile::tempfile()?;
    std::io::copy(&mut file, &mut spool)?;
    Ok(spool)
}

/// Reads the dump from its start, and hands `visit` its entries in batches, each with its size.
fn read_batches(
    mut file: &File,
    mut visit: impl FnMut(Vec<Entry>, u64) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    file.rewind()?;
    let (mut batch, mut bytes) = (Vec::new(), 0);
    let gather = |entry| {
        bytes += size(&entry);
        batch.push(entry);
        if bytes < BATCH_BYTES / 4 {
            Ok(())
        } else {
            visit(std::mem::take(&mut batch), std::mem::take(&mut bytes))
        }
    };
    lines::read(crate::gzip::unpack(file)?, gather)?;
    visit(batch, bytes)
}

pub(crate) fn load(args: &LoadArgs) -> anyhow::Result<()> {
    let (image, path) = match (&args.paths[..], &args.remote.server) {
        ([image, path], None) => (Some(image), path),
        ([path], Some(_)) => (None, path),
        _ => return Err(Misuse("load takes IMAGE FILE, or --server ADDR FILE".into()).into()),
    };
    let (mut keys, mut needed, checking) = (0, 0, output::progress(None).with_message("keys checked"));
    let count = |batch: Vec<Entry>, bytes| {
        (keys, needed) = (keys + batch.len() as u64, needed + bytes);
        checking.set_position(keys);
        Ok(())
    };
    let file = open_dump(path)
        .and_then(|file| read_batches(&file, count).map(|()| file))
        .with_context(|| path.display().to_string())?;
    drop(checking);
    let bar = output::progress(Some(keys));
    let Some(image) = image else {
        let mut client = args.remote.connect()?;
        read_batches(&file, |batch, _| {
            remote::load(&mut client, &batch).map(|()| bar.inc(batch.len() as u64))
        })?;
        return output::print(&format!("loaded {keys} keys\n"));
    };
    let stats = Db::open(image, options().read_only(true))?.stats()?;
    // SkimpyFTL's records also hold their links. Keys that the image has already are counted twice.
    let (needed, free) =
        (needed + needed / 100 + 24 * keys, stats.capacity_bytes.saturating_sub(stats.live_bytes));
    ensure!(
        needed <= free,
        "the dump needs {} and {} has room for {}; format a larger image",
        format_size(needed),
        image.display(),
        format_size(free)
    );
    let db = Db::open(image, options().retain(Duration::ZERO))?;
    read_batches(&file, |entries, _| {
        let mut batch = Batch::new();
        entries.iter().for_each(|entry| _ = batch.put_entry(entry));
        bar.inc(entries.len() as u64);
        Ok(db.write(batch).map(drop)?)
    })?;
    db.close()?;
    output::print(&format!("loaded {keys} keys\n"))
}
