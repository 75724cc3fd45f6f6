//! Formatting and mounting: the one place that knows every FTL.
//!
//! An `async fn` is compiled in each crate that awaits it. The ways into an engine are therefore boxed, so
//! that the engines are compiled once, here.

use std::path::Path;
use std::rc::Rc;

use semel_nvme_emu::image::{Blank, DeviceKind, Image};
use semel_nvme_emu::runtime::Handle;
use semel_nvme_emu::{Device, Geometry, Profile};

use crate::engine::{Engine, Index};
use crate::error::{Result, Unusable};
use crate::log::{Layout, Log, MAX_IMAGE_BYTES, MAX_SPARE_PERCENT, Superblock, shares};
use crate::mapping::designs::design;
use crate::mftl::Mftl;
use crate::skimpy::Skimpy;
use crate::store::Pending;
use crate::{BlockFtl, Format, Ftl, FtlKind, MAX_PARTITIONS, Options, vftl};

const MIN_IMAGE_BYTES: u64 = 64 << 20;

/// Says whether a device of this shape could take `format`, without touching one.
fn check_geometry(geometry: &Geometry, format: &Format) -> Result<()> {
    if !(1..=16).contains(&format.skimpy.keys_per_bucket) || format.skimpy.cache_percent > 100 {
        return Err(Unusable::SkimpyOptions.into());
    }
    if format.spare_percent > MAX_SPARE_PERCENT {
        return Err(Unusable::SparePercent.into());
    }
    design(format.kind)?;
    if format.partitions == 1 {
        return check_log(geometry, format);
    }
    if !(1..=MAX_PARTITIONS).contains(&format.partitions) {
        return Err(Unusable::PartitionCount.into());
    }
    if format.kind.stores_blocks() {
        return Err(Unusable::PartitionedBlocks.into());
    }
    for share in shares(geometry, format.partitions) {
        check_log(&share.geometry(geometry), format).map_err(|cause| Unusable::SmallPartitions {
            partitions: format.partitions,
            cause: cause.to_string(),
        })?;
    }
    Ok(())
}

fn check_log(geometry: &Geometry, format: &Format) -> Result<()> {
    let layout = Layout::plan(geometry, 0, format)?;
    if format.kind == FtlKind::Vftl {
        Layout::plan(&vftl::geometry(&layout), 0, &vftl::upper_format(format))?;
    }
    Ok(())
}

/// Makes `device` an empty store. One without write pointers must be blank.
pub async fn format(handle: &Handle, device: Rc<dyn Device>, format: &Format) -> Result<()> {
    check_geometry(device.geometry(), format)?;
    if format.partitions == 1 {
        return write_logs(handle, device, format).await;
    }
    // The first partition is the one that is looked for, so an image whose format did not finish is not taken for whole.
    for share in shares(device.geometry(), format.partitions).into_iter().rev() {
        let mut own = format.clone();
        own.id = format.id.map(|id| id.wrapping_add(share.index().into()));
        own.skimpy.thesis_keys =
            format.skimpy.thesis_keys.map(|keys| keys.div_ceil(format.partitions.into()));
        write_logs(handle, share.of(device.clone()), &own).await?;
    }
    Ok(())
}

#[inline(never)]
fn write_logs<'a>(handle: &'a Handle, device: Rc<dyn Device>, format: &'a Format) -> Pending<'a, ()> {
    Box::pin(async move {
        Log::format(device.clone(), format).await?;
        if format.kind == FtlKind::Vftl {
            let superblock = Superblock::read(device).await?;
            let lower = BlockFtl::recover(handle, superblock, &Options::default().with_cache(0)).await?;
            Log::format(vftl::device(handle, &lower), &vftl::upper_format(format)).await?;
            lower.close().await?;
        }
        Ok(())
    })
}

/// Makes and formats an image of 64 MiB to 4 TiB, as [`Blank::plan`] describes. Of a larger block device it
/// takes the first 4 TiB. A refusal changes nothing.
pub async fn format_image(
    handle: &Handle,
    path: &Path,
    device: DeviceKind,
    size: Option<u64>,
    profile: &Profile,
    format: &Format,
    force: bool,
) -> Result<Image> {
    if size.is_some_and(|size| size < MIN_IMAGE_BYTES) {
        return Err(Unusable::TooSmall.into());
    }
    if size.is_some_and(|size| size > MAX_IMAGE_BYTES) {
        return Err(Unusable::TooLarge.into());
    }
    let profile = format.kind.fit(profile);
    let plan = |size| Blank::plan(path, device, size, &profile, force).map_err(Unusable::Image);
    let mut blank = plan(size)?;
    let raw_bytes = u64::from(blank.geometry().chunks) * blank.geometry().chunk_bytes();
    if raw_bytes > MAX_IMAGE_BYTES {
        tracing::warn!("an image holds at most 4 TiB, out-of-band areas included; the rest goes unused");
        if device != DeviceKind::Zoned {
            let fitting =
                u128::from(size.unwrap_or(raw_bytes)) * u128::from(MAX_IMAGE_BYTES) / u128::from(raw_bytes);
            drop(blank);
            blank = plan(Some(fitting as u64))?;
        }
    }
    check_geometry(blank.geometry(), format)?;
    let is_new = !path.exists();
    let image = blank.create(handle).map_err(Unusable::Image)?;
    let formatted = self::format(handle, image.device.clone(), format).await;
    if formatted.is_err() && is_new {
        // The first error is the one worth reporting.
        let _ = std::fs::remove_file(path);
    }
    formatted.map(|()| image)
}

/// Empties a key-value store that is not mounted, in one step: a crash leaves it whole or empty.
pub async fn wipe(handle: &Handle, device: Rc<dyn Device>) -> Result<()> {
    let superblock = Superblock::read(device).await?;
    if superblock.format().kind != FtlKind::Vftl {
        return superblock.wipe().await;
    }
    let lower = BlockFtl::recover(handle, superblock, &Options::default().with_cache(0)).await?;
    Superblock::read(vftl::device(handle, &lower)).await?.wipe().await?;
    lower.close().await
}

/// How `device` was formatted.
pub async fn read_format(device: Rc<dyn Device>) -> Result<Format> {
    Ok(Superblock::find(device).await?.format())
}

impl Ftl {
    /// Recovers the FTL that `device` was formatted with.
    pub async fn mount(handle: &Handle, device: Rc<dyn Device>, options: &Options) -> Result<Self> {
        mount(handle, device, options).await
    }
}

#[inline(never)]
fn mount<'a>(handle: &'a Handle, device: Rc<dyn Device>, options: &'a Options) -> Pending<'a, Ftl> {
    Box::pin(recover(handle, device, options))
}

async fn recover(handle: &Handle, device: Rc<dyn Device>, options: &Options) -> Result<Ftl> {
    let superblock = Superblock::read(device).await?;
    match superblock.format().kind {
        FtlKind::Mftl => start::<Mftl>(handle, superblock, options, None).await,
        FtlKind::Skimpy => start::<Skimpy>(handle, superblock, options, None).await,
        FtlKind::Vftl => {
            let lower_options = Options { cache_bytes: 0, pack_delay: Default::default(), ..options.clone() };
            let lower = BlockFtl::recover(handle, superblock, &lower_options).await?;
            let upper_options = Options { read_only: lower.stats().read_only.is_some(), ..options.clone() };
            let upper_superblock = Superblock::read(vftl::device(handle, &lower)).await?;
            start::<Mftl>(handle, upper_superblock, &upper_options, Some(lower)).await
        }
        _ => Err(Unusable::NotKeys.into()),
    }
}

async fn start<I: Index>(
    handle: &Handle,
    superblock: Superblock,
    options: &Options,
    lower: Option<BlockFtl>,
) -> Result<Ftl> {
    if !options.read_only {
        superblock.upgrade_key_log();
    }
    let (engine, tasks) = Engine::<I>::mount(handle, superblock, options).await?;
    let mut ftl = Ftl::new(engine, tasks, lower);
    ftl.key_group = options.key_group;
    Ok(ftl)
}
