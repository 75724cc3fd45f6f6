//! How to open an image.

use std::path::PathBuf;
use std::time::Duration;

use semel_ftl::FtlKind;
use semel_nvme_emu::image::DeviceKind;
use semel_store::ImageSettings;

/// How to open an image, and how to make one if it is missing.
#[derive(Debug, Clone, Default)]
pub struct Options {
    pub(crate) settings: ImageSettings,
}

impl Options {
    /// The defaults, which are those of `semel serve`.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to format the image if there is none. Default false.
    #[must_use]
    pub fn create(mut self, create: bool) -> Self {
        self.settings.create = create;
        self
    }

    /// The size of a new image in bytes. Default 1 GiB.
    #[must_use]
    pub fn size(mut self, bytes: u64) -> Self {
        self.settings.size = Some(bytes);
        self
    }

    /// The FTL of a new image. Default MFTL.
    #[must_use]
    pub fn ftl(mut self, ftl: FtlKind) -> Self {
        self.settings.ftl = ftl;
        self
    }

    /// The device of a new image. The default is the emulated SSD; [`DeviceKind::File`] is the one for speed.
    #[must_use]
    pub fn device(mut self, device: DeviceKind) -> Self {
        self.settings.device = device;
        self
    }

    /// Into how many partitions a new image is divided, from 1 to 64. Each has its own log, and can have its own thread.
    /// Default 1.
    #[must_use]
    pub fn partitions(mut self, partitions: u32) -> Self {
        self.settings.partitions = partitions;
        self
    }

    /// How many threads run the image's partitions: at least one, and at most one for each. Default: one for each core.
    #[must_use]
    pub fn threads(mut self, threads: usize) -> Self {
        self.settings.threads = Some(threads);
        self
    }

    /// Whether an emulated SSD takes as long as its profile says. Default true.
    #[must_use]
    pub fn timing(mut self, timing: bool) -> Self {
        self.settings.timing = timing;
        self
    }

    /// How long old versions stay readable, space allowing. Default 60 s.
    #[must_use]
    pub fn retain(mut self, retain: Duration) -> Self {
        self.settings.retain = retain;
        self
    }

    /// Memory for cached values in bytes. Default 64 MiB.
    #[must_use]
    pub fn cache(mut self, bytes: u64) -> Self {
        self.settings.mount.cache_bytes = bytes;
        self
    }

    /// How long a partly filled page waits for more writes. Default zero.
    #[must_use]
    pub fn pack_delay(mut self, delay: Duration) -> Self {
        self.settings.mount.pack_delay = delay;
        self
    }

    /// Where a clean close saves the index of a large store, so that the next open is quick. The default for an image
    /// that is a file is its name with `.checkpoint` added, and a block device has none. The file may be deleted at any time.
    #[must_use]
    pub fn checkpoint(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.mount.checkpoint = Some(path.into());
        self
    }

    /// Whether to leave the image exactly as it is, and refuse writes. Default false.
    #[must_use]
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.settings.mount.read_only = read_only;
        self
    }

    /// Whether to read what is left of an image that has lost records of unknown keys. An answer may then
    /// be out of date. With [`Options::read_only`], pages that the host cannot read count as damaged. Default false.
    #[must_use]
    pub fn salvage(mut self, salvage: bool) -> Self {
        self.settings.mount.salvage = salvage;
        self
    }
}
