//! `semel info` and `semel check`. Neither changes the image.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use semel_collections::check::Findings;
use semel_ftl::{Format, FtlKind, Options, Report, Stats, Timestamp};
use semel_lab::{Mounted, Wear};
use semel_nvme_emu::Geometry;
use semel_nvme_emu::image::Image;
use semel_nvme_emu::text::format_size;
use semel_runtime::{Handle, Runtime};
use semel_store::keys::{IDENTITY_KEY, KeyClass, user_key};
use semel_store::{Local, Partitioned, Store, Transaction, logs};
use serde_json::{Value, json};

use crate::output;

/// Show an image's format, geometry, use and wear
#[derive(clap::Args)]
#[command(after_help = "Example:\n  semel info ssd.img --json")]
pub(crate) struct InfoArgs {
    /// The image
    image: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Verify every checksum, the index and the collections, and list the damaged keys
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  semel check ssd.img\n\nExits with 1 on damage. `semel dump --salvage` saves all that is whole."
)]
pub(crate) struct CheckArgs {
    /// The image
    image: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// SkimpyFTL must read flash to count its keys, so above this many its own estimate is shown.
const MAX_SKIMPY_KEYS_COUNTED: u64 = 1_000_000;

/// An image, mounted read-only however damaged it is.
struct Inspected {
    image: Image,
    format: Format,
    /// One for each partition.
    logs: Vec<Mounted>,
    /// The same as one store, unless they hold blocks or belong to a cluster.
    store: Option<Rc<dyn Store>>,
}

impl Inspected {
    fn wear(&self) -> Option<Wear> {
        Mounted::wear_of_all(&self.logs)
    }
}

async fn as_store(handle: &Handle, logs: &[Mounted]) -> semel_store::Result<Option<Rc<dyn Store>>> {
    let mut ftls = Vec::new();
    for log in logs {
        let Mounted::Keys(ftl) = log else { return Ok(None) };
        if ftl.probe(IDENTITY_KEY, Timestamp::LATEST).await.is_ok_and(|found| found.value.is_some()) {
            return Ok(None);
        }
        ftls.push(ftl.clone());
    }
    Ok(Some(match &ftls[..] {
        [only] => Local::open(handle, only.clone(), Duration::MAX).await,
        _ => Partitioned::over(handle, ftls, Duration::MAX, None).await?,
    }))
}

fn open(runtime: &Runtime, path: &Path) -> anyhow::Result<Inspected> {
    let handle = runtime.handle();
    runtime.block_on(async {
        let image = Image::open_read_only(&handle, path)?;
        if let Some(emulator) = &image.emulator {
            emulator.set_timed(false);
        }
        let name = || path.display().to_string();
        let format = semel_ftl::read_format(image.device.clone()).await.with_context(name)?;
        let mut options = Options::inspect();
        options.salvage = true;
        options.key_group = Some(semel_store::keys::key_group);
        let mut logs = Vec::new();
        for share in semel_ftl::shares(image.device.geometry(), format.partitions) {
            let whole = image.device.clone();
            let device = if format.partitions == 1 { whole } else { share.of(whole) };
            logs.push(Mounted::mount(&handle, device, format.kind, &options).await.with_context(name)?);
        }
        let store = as_store(&handle, &logs).await.with_context(name)?;
        Ok(Inspected { image, format, logs, store })
    })
}

/// A log's counters, with only the user's present keys counted where that is affordable.
fn user_stats(runtime: &Runtime, format: &Format, log: &Mounted) -> Stats {
    let mut stats = log.stats();
    let Mounted::Keys(ftl) = log else { return stats };
    if format.kind == FtlKind::Skimpy && stats.keys * u64::from(format.partitions) >= MAX_SKIMPY_KEYS_COUNTED
    {
        return stats;
    }
    let at = ftl.horizon().max(Timestamp(runtime.handle().wall_ns()));
    stats.keys = runtime.block_on(ftl.count(at)).unwrap_or(stats.keys);
    stats
}

fn info_json(inspected: &Inspected, stats: &Stats, each: &[Stats]) -> Value {
    let Inspected { image, format, .. } = inspected;
    let use_of = |stats: &Stats| json!({ "keys": stats.keys, "live_bytes": stats.live_bytes, "capacity_bytes": stats.capacity_bytes });
    let geometry = image.device.geometry();
    json!({
        "format_version": stats.format_version,
        "ftl": format.kind,
        "device": image.kind,
        "size_bytes": image.size,
        "profile": image.profile,
        "skimpy": (format.kind == FtlKind::Skimpy).then_some(format.skimpy),
        "geometry": {
            "page_size": stats.page_size,
            "pages_per_chunk": geometry.chunk_pages,
            "chunks": geometry.chunks,
            "dies": geometry.dies,
            "dies_used": stats.stripe_dies,
            "segments": stats.segments,
            "segment_bytes": stats.segment_bytes,
        },
        "partitions": format.partitions,
        "partition_use": each.iter().map(use_of).collect::<Vec<_>>(),
        "keys": stats.keys,
        "live_bytes": stats.live_bytes,
        "history_bytes": stats.history_bytes,
        "capacity_bytes": stats.capacity_bytes,
        "free_segments": stats.free_segments,
        "index_bytes": stats.index_bytes,
        "user_bytes": stats.user_bytes,
        "pages_written": stats.pages_written,
        "write_amplification": stats.write_amplification(),
        "erases": stats.erases,
        "wear": inspected.wear(),
        "bad_chunks": stats.bad_chunks,
        "watermark": stats.watermark.to_string(),
        "mount_pages_read": stats.pages_read,
    })
}

fn use_text(stats: &Stats) -> String {
    let live = format_size(stats.live_bytes);
    let capacity = format_size(stats.capacity_bytes);
    let percent = 100.0 * stats.live_bytes as f64 / stats.capacity_bytes as f64;
    let history = format_size(stats.history_bytes);
    format!("{live} of {capacity} ({percent:.1}%), and {history} of history")
}

fn info_text(inspected: &Inspected, stats: &Stats, each: &[Stats]) -> String {
    let Inspected { image, format, .. } = inspected;
    let mut text = String::new();
    let mut line = |name: &str, value: String| text += &format!("{name:<21}{}\n", output::one_line(&value));
    line("format version", stats.format_version.to_string());
    line("ftl", format.kind.to_string());

    let mut device = format!("{}, {}", image.kind, format_size(image.size));
    if let Some(profile) = &image.profile {
        device += &format!(", profile {}", profile.name);
    }
    line("device", device);

    let Geometry { chunks, chunk_pages, dies, .. } = image.device.geometry();
    let page = format_size(stats.page_size);
    line("geometry", format!("{chunks} chunks of {chunk_pages} pages of {page}; dies: {dies}"));
    let segment = format_size(stats.segment_bytes);
    line("segments", format!("{} of {segment}, {} free", stats.segments, stats.free_segments));
    line("dies in a stripe", stats.stripe_dies.to_string());
    line(if format.kind.stores_blocks() { "mapped blocks" } else { "keys" }, stats.keys.to_string());

    line("use", use_text(stats));
    if each.len() > 1 {
        for (number, stats) in each.iter().enumerate() {
            line(&format!("  partition {number}"), use_text(stats));
        }
    }
    line("index memory", format_size(stats.index_bytes));

    let written = format_size(stats.user_bytes);
    line("write amplification", format!("{:.2} over {written} written", stats.write_amplification()));
    let wear = match inspected.wear() {
        Some(wear) => format!("{} to {} erases a chunk, mean {:.1}", wear.min, wear.max, wear.mean),
        None => "not counted by this device".into(),
    };
    line("wear", wear);
    line("bad chunks", stats.bad_chunks.to_string());
    text
}

pub(crate) fn info(args: &InfoArgs) -> anyhow::Result<()> {
    let runtime = Runtime::real()?;
    let inspected = open(&runtime, &args.image)?;
    let each: Vec<_> =
        inspected.logs.iter().map(|log| user_stats(&runtime, &inspected.format, log)).collect();
    let stats = logs::total(&each);
    if args.json {
        output::print_json(&info_json(&inspected, &stats, &each))
    } else {
        output::print(&info_text(&inspected, &stats, &each))
    }
}

/// Stored keys as their user knows them, made printable.
fn key_names(stored_keys: &[Bytes]) -> Vec<String> {
    let mut names = Vec::new();
    for stored in stored_keys {
        let key = user_key(stored.clone()).unwrap_or(stored.clone());
        names.push(key.escape_ascii().to_string());
    }
    names
}

/// What the walk of an image's collections came to.
enum Collections {
    Checked(Findings),
    LeftOut { why: String },
}

impl Collections {
    async fn check(store: Option<Rc<dyn Store>>) -> Self {
        let Some(store) = store else {
            return Self::LeftOut { why: "a cluster node's image has only a part of their nodes".into() };
        };
        let walk =
            async { semel_collections::check::check(&mut Transaction::snapshot(store, None).await?).await };
        // The FTL's own check reports whatever damage keeps the keys from being listed.
        walk.await.map_or_else(|error| Self::LeftOut { why: error.to_string() }, Self::Checked)
    }

    fn is_clean(&self) -> bool {
        match self {
            Self::Checked(findings) => findings.is_clean(),
            Self::LeftOut { .. } => true,
        }
    }

    fn json(&self) -> Value {
        match self {
            Self::Checked(findings) => json!({
                "checked": findings.collections,
                "broken": key_names(&findings.broken),
                "nodes": findings.nodes,
                "garbage_nodes": findings.garbage_nodes,
                "orphan_nodes": findings.orphan_nodes,
            }),
            Self::LeftOut { why } => json!({ "left_out": why }),
        }
    }

    fn text(&self) -> String {
        let Findings { collections, broken, nodes, garbage_nodes, orphan_nodes, .. } = match self {
            Self::Checked(findings) => findings,
            Self::LeftOut { why } => return format!("the check of collections is left out: {why}\n"),
        };
        let mut text = String::new();
        for (stored, name) in broken.iter().zip(key_names(broken)) {
            let noun = if KeyClass::of(stored).is_listed() { "collection" } else { "part of the registry" };
            text += &format!("broken {noun}: {name}\n");
        }
        text += &format!("{collections} collections checked, {} broken; ", broken.len());
        text + &format!("{nodes} nodes, {garbage_nodes} waiting to be deleted, {orphan_nodes} orphaned\n")
    }
}

fn check_json(report: &Report, collections: Option<&Collections>) -> Value {
    json!({
        "ok": report.is_clean() && collections.is_none_or(Collections::is_clean),
        "pages_checked": report.pages_checked,
        "damaged_pages": report.damaged_pages,
        "keys_checked": report.keys_checked,
        "damaged_keys": key_names(&report.damaged_keys),
        "superblock_damaged": report.superblock_damaged,
        "records_lost": report.records_lost,
        "collections": collections.map(Collections::json),
    })
}

/// `noun` is what the FTL stores.
fn check_text(report: &Report, noun: &str) -> String {
    let mut text = String::new();
    for key in key_names(&report.damaged_keys) {
        text += &format!("damaged {noun}: {key}\n");
    }
    if report.superblock_damaged {
        text += "one copy of the superblock is damaged; the next mount for writing repairs it\n";
    }
    if report.records_lost {
        text += "records were destroyed together with their summary, so any key may be out of date\n";
    }
    text += &format!("{} pages checked, {} damaged; ", report.pages_checked, report.damaged_pages);
    text += &format!("{} {noun}s checked, {} damaged\n", report.keys_checked, report.damaged_keys.len());
    text
}

pub(crate) fn check(args: &CheckArgs) -> anyhow::Result<()> {
    let runtime = Runtime::real()?;
    let Inspected { image, format, logs, store } = open(&runtime, &args.image)?;
    let mut report = Report::default();
    for log in &logs {
        report.merge(match log {
            Mounted::Keys(ftl) => runtime.block_on(ftl.check())?,
            Mounted::Blocks(ftl) => runtime.block_on(ftl.check())?,
        });
    }
    report.superblock_damaged |= image.label_damaged;
    let has_keys = !format.kind.stores_blocks();
    let collections = has_keys.then(|| runtime.block_on(Collections::check(store)));
    if args.json {
        output::print_json(&check_json(&report, collections.as_ref()))?;
    } else {
        let noun = if has_keys { "key" } else { "block" };
        output::print(&check_text(&report, noun))?;
        output::print(&collections.as_ref().map(Collections::text).unwrap_or_default())?;
    }
    let rescue = if has_keys {
        "`semel dump --salvage` saves what is whole"
    } else {
        "mount it, and `dd conv=noerror,sync bs=4k` copies the blocks that are whole"
    };
    let is_clean = report.is_clean() && collections.is_none_or(|collections| collections.is_clean());
    anyhow::ensure!(is_clean, "{} is damaged; {rescue}", args.image.display());
    Ok(())
}
