//! `semel load`. Nothing is written until all that is to be loaded has been checked.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use semel_collections::reaper::reap_all;
use semel_collections::transfer;
use semel_kv::{Entry, Error, Value};
use semel_nvme_emu::text::format_size;
use semel_store::{Database, Scope, Store, Transaction};

use super::batches::{Batch, READS_AT_ONCE, stored_bytes};
use super::opened::{Opened, for_loading, for_reading, read_entries};
use super::progress::{Progress, Unit};
use super::redis::{self, RedisUrl};
use super::remote::{self, RemoteArgs};
use super::source::Source;
use crate::misuse::Misuse;
use crate::output;
use crate::tls::TlsFiles;

/// Load a dump, an RDB file or a running Redis, after checking all of it; other keys stay as they are
#[derive(clap::Args)]
#[command(
    override_usage = "semel load IMAGE FILE\n       semel load IMAGE --from-redis URL\n       \
                      semel load --server ADDR FILE\n       semel load --server ADDR --from-redis URL",
    after_help = "Examples:\n  semel load new.img backup.jsonl\n  semel load new.img dump.rdb\n  \
                  semel load new.img --from-redis redis://127.0.0.1:6379\n  \
                  semel load --server 127.0.0.1:6379 backup.jsonl.gz"
)]
pub(crate) struct LoadArgs {
    /// The image, which `semel format` has made, and the dump or RDB file: plain, gzip, or - for standard input
    #[arg(value_name = "IMAGE FILE", required_unless_present = "from_redis", num_args = 1..=2)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    remote: RemoteArgs,
    /// Copy all databases of a running Redis, in place of a file: redis://[[USER]:PASSWORD@]HOST[:PORT], or rediss:// for TLS
    #[arg(long, value_name = "URL")]
    from_redis: Option<String>,
    /// A file whose first line is that Redis's password, which keeps it off the command line
    #[arg(long, value_name = "FILE", requires = "from_redis")]
    redis_password_file: Option<PathBuf>,
    /// The CAs to trust for a rediss:// URL, as PEM [default: the system's]
    #[arg(long, value_name = "FILE", requires = "from_redis", help_heading = "TLS")]
    redis_tls_ca: Option<PathBuf>,
    /// The certificate to show to that Redis, as PEM
    #[arg(long, value_name = "FILE", requires = "from_redis", help_heading = "TLS")]
    redis_tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "from_redis", help_heading = "TLS")]
    redis_tls_key: Option<PathBuf>,
}

/// How much a source holds.
#[derive(Clone, Copy, Default)]
struct Amount {
    keys: u64,
    footprint: u64,
    has_collections: bool,
    last_database: Database,
}

/// Checks the whole source, and returns how much it holds.
fn check(source: &Source) -> anyhow::Result<Amount> {
    let mut progress = Progress::new("checked", Unit::Keys, None, source.is_from_redis);
    let mut total = Amount::default();
    let left_out = source.read_batches(|batch| {
        total.keys += batch.keys;
        total.footprint += batch.footprint();
        for (&database, section) in &batch.sections {
            total.has_collections |= !section.pieces.is_empty();
            total.last_database = total.last_database.max(database);
        }
        progress.advance(batch.keys);
        Ok(())
    })?;
    progress.finish();
    for what in left_out {
        output::note(&format!("left out {what}"));
    }
    Ok(total)
}

/// About the flash that a collection takes now.
async fn collection_bytes(snapshot: &mut Transaction, key: &Bytes) -> semel_store::Result<u64> {
    let mut bytes = 0;
    let mut cursor = 0;
    while let Some((piece, next)) = transfer::export(snapshot, key, cursor).await? {
        snapshot.forget_bytes_read();
        bytes += transfer::stored_bytes(&piece);
        if next == 0 {
            break;
        }
        cursor = next;
    }
    Ok(bytes)
}

/// About the flash that some keys take now.
async fn present_bytes(snapshot: &mut Transaction, keys: &[Bytes]) -> semel_store::Result<u64> {
    let mut bytes = 0;
    for keys in keys.chunks(READS_AT_ONCE) {
        for entry in read_entries(snapshot, keys).await? {
            bytes += match entry.value {
                Value::Collection(_) => collection_bytes(snapshot, &entry.key).await?,
                _ => stored_bytes(&entry),
            };
        }
    }
    Ok(bytes)
}

/// The most room that the load takes at any moment. What a batch replaces makes room, as after a load that was
/// interrupted, but only for later batches.
fn peak_growth(Opened { store, runtime, .. }: &Opened, source: &Source) -> anyhow::Result<u64> {
    let mut snapshot = runtime.block_on(Transaction::snapshot(store.clone(), None))?;
    let mut written = 0u64;
    let mut replaced = 0;
    let mut peak = 0;
    source.read_batches(|batch| {
        written += batch.footprint();
        peak = written.saturating_sub(replaced).max(peak);
        for (&database, section) in &batch.sections {
            snapshot.select(database);
            replaced += runtime.block_on(present_bytes(&mut snapshot, &section.replaced_keys()))?;
        }
        Ok(())
    })?;
    Ok(peak)
}

/// Refuses a dump that would not fit in the image.
fn check_room(image: &Path, source: &Source, total: Amount) -> anyhow::Result<()> {
    let opened = Opened::new(image, &for_reading(false))?;
    let stats = opened.store.stats();
    let free = stats.capacity_bytes.saturating_sub(stats.live_bytes);
    let mut needed = total.footprint;
    if needed > free && stats.keys > 0 {
        needed = peak_growth(&opened, source)?;
    }
    ensure!(
        needed <= free,
        "the dump needs {} and {} has room for {}; format a larger image",
        format_size(needed),
        image.display(),
        format_size(free)
    );
    Ok(())
}

async fn write_batch(store: &Rc<dyn Store>, batch: &Batch) -> semel_store::Result<()> {
    let write = async |txn: &mut Transaction| {
        for (&database, section) in &batch.sections {
            txn.select(database);
            for Entry { key, value, expires_at_ms, .. } in &section.entries {
                txn.put(key, value, expires_at_ms.map(|millis| txn.era().expiry_at(millis)))?;
            }
            for piece in &section.pieces {
                transfer::import(txn, piece).await?;
            }
        }
        Ok(())
    };
    let (outcome, receipt) = semel_store::run(store, &Scope { keys: None, writes: true }, write).await;
    outcome.and(store.durable(receipt.ticket).await)
}

fn load_image(image: &Path, source: &Source, progress: &mut Progress) -> anyhow::Result<()> {
    let opened = Opened::new(image, &for_loading())?;
    let Opened { store, runtime, .. } = &opened;
    source.read_batches(|batch| {
        match runtime.block_on(write_batch(store, batch)) {
            // The collections that have been replaced still take their room.
            Err(Error::Full) => {
                runtime.block_on(reap_all(store))?;
                runtime.block_on(write_batch(store, batch))?;
            }
            outcome => outcome?,
        }
        progress.advance(batch.footprint());
        Ok(())
    })?;
    runtime.block_on(reap_all(store))?;
    Ok(runtime.block_on(store.close())?)
}

fn load_server(
    server: &RemoteArgs,
    source: &Source,
    total: Amount,
    progress: &mut Progress,
) -> anyhow::Result<()> {
    let mut client = server.connect()?;
    if !remote::is_current(&mut client)? {
        ensure!(!total.has_collections, "the dump has collections, and the server is too old for them");
        let has_databases = total.last_database != Database::default();
        ensure!(!has_databases, "the dump has several databases, and the server is too old for them");
    }
    let mut selected = Database::default();
    source.read_batches(|batch| {
        for (&database, section) in &batch.sections {
            remote::select(&mut client, &mut selected, database)?;
            remote::load_entries(&mut client, &section.entries)?;
            remote::load_pieces(&mut client, &section.pieces)?;
        }
        progress.advance(batch.footprint());
        Ok(())
    })?;
    Ok(())
}

/// A copy costs the Redis a fork and a transfer, so a target that cannot be used is found out first.
fn copy_redis(url: &str, args: &LoadArgs, image: Option<&PathBuf>) -> anyhow::Result<Source> {
    let files = TlsFiles {
        stem: "--redis-tls",
        cert: args.redis_tls_cert.as_deref(),
        key: args.redis_tls_key.as_deref(),
        ca: args.redis_tls_ca.as_deref(),
    };
    let url = RedisUrl::parse(url, args.redis_password_file.as_deref(), files)?;
    match image {
        Some(image) => drop(Opened::new(image, &for_reading(false))?),
        None => drop(remote::is_current(&mut args.remote.connect()?)?),
    }
    let name = format!("the Redis at {}", url.address);
    let file = redis::copy(&url).with_context(|| name.clone())?;
    let mut source = Source::new(file, name)?;
    source.is_from_redis = true;
    Ok(source)
}

pub(crate) fn load(args: &LoadArgs) -> anyhow::Result<()> {
    let (image, source) = match (&args.paths[..], &args.remote.server, &args.from_redis) {
        ([image, path], None, None) => (Some(image), Source::open(path)?),
        ([path], Some(_), None) => (None, Source::open(path)?),
        ([image], None, Some(url)) => (Some(image), copy_redis(url, args, Some(image))?),
        ([], Some(_), Some(url)) => (None, copy_redis(url, args, None)?),
        _ => bail!(Misuse("load takes IMAGE or --server ADDR, and then FILE or --from-redis URL".into())),
    };
    let total = check(&source).with_context(|| source.name.clone())?;
    if let Some(image) = image {
        check_room(image, &source, total)?;
    }
    let mut progress = Progress::new("written", Unit::Bytes, Some(total.footprint), source.is_from_redis);
    match image {
        Some(image) => load_image(image, &source, &mut progress)?,
        None => load_server(&args.remote, &source, total, &mut progress)?,
    }
    progress.finish();
    output::print(&format!("loaded {} keys\n", total.keys))
}
