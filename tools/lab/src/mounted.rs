//! A mounted FTL of keys or of blocks, for code that takes either.

use std::rc::Rc;

use semel_ftl::{BlockFtl, Ftl, FtlKind, Options, Stats};
use semel_nvme_emu::Device;
use semel_runtime::Handle;

/// Either kind of FTL.
#[derive(Clone)]
pub enum Mounted {
    /// One of keys and values.
    Keys(Ftl),
    /// One of blocks.
    Blocks(BlockFtl),
}

impl Mounted {
    /// Mounts a device that was formatted for `kind`.
    pub async fn mount(
        handle: &Handle,
        device: Rc<dyn Device>,
        kind: FtlKind,
        options: &Options,
    ) -> Result<Self, semel_ftl::Error> {
        if kind.stores_blocks() {
            return BlockFtl::mount(handle, device, options).await.map(Self::Blocks);
        }
        Ftl::mount(handle, device, options).await.map(Self::Keys)
    }

    /// The FTL's counters.
    pub fn stats(&self) -> Stats {
        match self {
            Self::Keys(ftl) => ftl.stats(),
            Self::Blocks(ftl) => ftl.stats(),
        }
    }

    /// The erase count of each chunk. Empty where the device does not count.
    pub(crate) fn erase_counts(&self) -> Vec<u32> {
        match self {
            Self::Keys(ftl) => ftl.wear(),
            Self::Blocks(ftl) => ftl.wear(),
        }
    }

    /// `None` if the device does not count erases.
    pub fn wear(&self) -> Option<Wear> {
        Wear::of(&self.erase_counts())
    }

    /// The same over the partitions of one device.
    pub fn wear_of_all(logs: &[Self]) -> Option<Wear> {
        Wear::of(&logs.iter().flat_map(Self::erase_counts).collect::<Vec<_>>())
    }
}

/// How often a device's chunks have been erased.
#[derive(Debug, Clone, Copy, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Wear {
    /// The count of the least worn chunk.
    pub min: u32,
    /// The mean count.
    pub mean: f64,
    /// The count of the most worn chunk.
    pub max: u32,
}

impl Wear {
    /// From the erase count of each chunk, if there are any.
    pub(crate) fn of(counts: &[u32]) -> Option<Self> {
        let min = *counts.iter().min()?;
        let max = *counts.iter().max()?;
        let total: f64 = counts.iter().map(|&count| f64::from(count)).sum();
        Some(Self { min, mean: total / counts.len() as f64, max })
    }
}
