//! A mounted FTL of keys or of blocks, for the commands that take either.

use semel_ftl::{BlockFtl, Ftl, FtlKind, Options, Stats};
use semel_nvme_emu::runtime::Handle;

/// Either kind of FTL.
#[derive(Clone)]
pub(crate) enum Mounted {
    Keys(Ftl),
    Blocks(BlockFtl),
}

impl Mounted {
    pub(crate) async fn mount(
        handle: &Handle,
        device: std::rc::Rc<dyn semel_nvme_emu::Device>,
        kind: FtlKind,
        options: &Options,
    ) -> Result<Self, semel_ftl::Error> {
        match kind {
            FtlKind::Sftl => BlockFtl::mount(handle, device, options).await.map(Self::Blocks),
            _ => Ftl::mount(handle, device, options).await.map(Self::Keys),
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        match self {
            Self::Keys(ftl) => ftl.stats(),
            Self::Blocks(ftl) => ftl.stats(),
        }
    }

    pub(crate) fn wear(&self) -> Vec<u32> {
        match self {
            Self::Keys(ftl) => ftl.wear(),
            Self::Blocks(ftl) => ftl.wear(),
        }
    }
}

/// The least, mean and greatest erase count.
#[derive(Debug, Clone, Copy, Default, serde::Serialize)]
pub(crate) struct Wear {
    pub(crate) min: u32,
    pub(crate) mean: f64,
    pub(crate) max: u32,
}

impl Wear {
    pub(crate) fn of(counts: &[u32]) -> Option<Self> {
        let mean = counts.iter().map(|&count| f64::from(count)).sum::<f64>() / counts.len() as f64;
        Some(Self { min: *counts.iter().min()?, mean, max: *counts.iter().max()? })
    }
}
