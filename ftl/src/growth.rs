//! Growing an image, whether or not it is mounted.

use std::rc::Rc;

use semel_nvme_emu::Device;
use semel_nvme_emu::runtime::Handle;

use crate::error::Result;
use crate::log::{Superblock, shares};
use crate::store::Pending;
use crate::{BlockFtl, Error, FtlKind, Options, vftl};

/// Makes the image on `device`, which is not mounted, `size` bytes large. [`Ftl::grow`](crate::Ftl::grow) is for one
/// that is.
///
/// No record is moved or dropped, and the watermark stays. A refusal changes nothing. After a crash the image is whole,
/// and the same call finishes the job.
pub async fn grow(handle: &Handle, device: Rc<dyn Device>, size: u64) -> Result<()> {
    let partitions = crate::registry::read_format(device.clone()).await?.partitions;
    if partitions == 1 {
        return grow_logs(handle, device, size).await;
    }
    let shares = shares(device.geometry(), partitions);
    grow_partitions(shares, async |share| grow_logs(handle, share.of(device.clone()), size).await).await
}

/// Grows one partition after another. Some may have the size already, as after a crash, but not all.
pub async fn grow_partitions<P>(
    partitions: impl IntoIterator<Item = P>,
    mut grow_one: impl AsyncFnMut(P) -> Result<()>,
) -> Result<()> {
    let mut refusal = None;
    let mut has_grown = false;
    for partition in partitions {
        match grow_one(partition).await {
            Ok(()) => has_grown = true,
            Err(error @ Error::NoGain(_)) => refusal = Some(error),
            Err(error) => return Err(error),
        }
    }
    refusal.filter(|_| !has_grown).map_or(Ok(()), Err)
}

#[inline(never)]
fn grow_logs(handle: &Handle, device: Rc<dyn Device>, size: u64) -> Pending<'_, ()> {
    Box::pin(async move {
        let superblock = Superblock::read(device.clone()).await?;
        if superblock.format().kind != FtlKind::Vftl {
            return superblock.grow(size).await;
        }
        // Only the lower layer is mounted, and it knows nothing of versions.
        let inspected = BlockFtl::recover(handle, superblock, &Options::inspect()).await?;
        Superblock::read(vftl::device(handle, &inspected)).await?.check_growth(size)?;
        drop(inspected);

        let superblock = Superblock::read(device).await?;
        let lower = BlockFtl::recover(handle, superblock, &Options::default().with_cache(0)).await?;
        let grown = Superblock::read(vftl::device(handle, &lower)).await?.grow(size).await;
        let closed = lower.close().await;
        grown.and(closed)
    })
}
