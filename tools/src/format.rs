//! `semel format`.

use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::bail;
use semel_ftl::{Format, FtlKind, MAX_IMAGE_BYTES, MAX_PARTITIONS};
use semel_lab::SkimpySettings;
use semel_nvme_emu::Profile;
use semel_nvme_emu::image::DeviceKind;
use semel_nvme_emu::text::{format_size, parse_size};
use semel_runtime::Runtime;

use crate::flags::SkimpyArgs;
use crate::misuse::Misuse;
use crate::output;

/// Make an image
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  semel format ssd.img\n  semel format data.img --size 20GiB --device file --ftl skimpy\n  semel format data.img --size 200GiB --device file --partitions 8"
)]
pub(crate) struct Args {
    /// A file to make, or a block device
    image: PathBuf,
    /// From 64MiB to 4TiB [default: 1GiB, or all of a block device]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// mftl, skimpy or vftl for keys and values; sftl or dftl for blocks
    #[arg(long, default_value_t)]
    ftl: FtlKind,
    /// emu for an emulated SSD; file for a file or a plain block device; zoned for a zoned one
    #[arg(long, default_value_t)]
    device: DeviceKind,
    /// The emulated drive: paper, femu, mqsim, mqsim-full, mqsim-cached, tlc or a TOML file [default: paper]
    #[arg(long, value_name = "NAME|FILE")]
    profile: Option<String>,
    /// The share of flash that each layer of the FTL keeps free of live data
    #[arg(long, value_name = "PERCENT", default_value_t = 10, value_parser = clap::value_parser!(u8).range(0..=50))]
    spare: u8,
    /// Stripe writes over as many dies as possible, though a small drive then holds much less
    #[arg(long)]
    wide_stripes: bool,
    /// Divide it into this many logs, so that as many threads can serve it; for the key-value FTLs
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_PARTITIONS)))]
    partitions: u32,
    /// Overwrite whatever is there
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    skimpy: SkimpyArgs,
}

const DEFAULT_SIZE_BYTES: u64 = 1 << 30;
/// The thesis's drive holds a key for each 1,600 bytes.
const THESIS_BYTES_PER_KEY: u64 = 1600;

/// The size of the block device at `path`, if that is one.
fn block_device_bytes(path: &Path) -> Option<u64> {
    if !std::fs::metadata(path).ok()?.file_type().is_block_device() {
        return None;
    }
    std::fs::File::open(path).ok()?.seek(SeekFrom::End(0)).ok()
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let Args { image: path, ftl, device, .. } = args;
    if args.profile.is_some() && *device != DeviceKind::Emu {
        bail!(Misuse(format!(
            "--profile describes an emulated drive, and does not go with --device {device}"
        )));
    }
    let skimpy = args.skimpy.settings();
    let mut allowed = SkimpySettings::default();
    if ftl.stores_blocks() && *ftl != FtlKind::Sftl {
        allowed.translation_cache = skimpy.translation_cache;
    }
    if skimpy != allowed && *ftl != FtlKind::Skimpy {
        bail!(Misuse("SkimpyFTL's flags need --ftl skimpy".into()));
    }
    let profile = Profile::load(args.profile.as_deref().unwrap_or("paper"))?;
    let size = args.size.or_else(|| block_device_bytes(path)).unwrap_or(DEFAULT_SIZE_BYTES);
    let mut format = Format::new(*ftl);
    format.skimpy = skimpy.options(size.min(MAX_IMAGE_BYTES) / THESIS_BYTES_PER_KEY);
    format.partitions = args.partitions;
    format.spare_percent = args.spare;
    format.least_segments = args.wide_stripes.then_some(0);

    let runtime = Runtime::real()?;
    let handle = runtime.handle();
    let formatting =
        semel_ftl::format_image(&handle, path, *device, args.size, &profile, &format, args.force);
    let image = runtime.block_on(formatting)?;
    let size = format_size(image.size.min(MAX_IMAGE_BYTES));
    let division =
        if args.partitions > 1 { format!(", {} partitions", args.partitions) } else { String::new() };
    output::print(&format!("formatted {}: {size}, {ftl} on {}{division}\n", path.display(), image.kind))
}
