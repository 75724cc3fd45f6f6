//! Opening an image, and making one if it is missing.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use semel_ftl::{Format, Ftl, FtlKind, Timestamp};
use semel_nvme_emu::Profile;
use semel_nvme_emu::image::{Cause, DeviceKind, Image};
use semel_runtime::Handle;

use crate::keys::{IDENTITY_KEY, key_group};
use crate::{Error, Local, Result, Store};

/// What `semel_kv::Options` sets. Its methods say what each field means.
#[derive(Debug, Clone)]
#[allow(missing_docs, reason = "the builder documents each")]
pub struct ImageSettings {
    pub create: bool,
    pub size: Option<u64>,
    pub ftl: FtlKind,
    pub device: DeviceKind,
    pub timing: bool,
    pub retain: Duration,
    pub mount: semel_ftl::Options,
}

/// Why an image cannot be a store.
#[derive(Debug, thiserror::Error)]
enum OpenError {
    #[error("{ftl} makes a block image, which holds no keys")]
    BlockFtl { ftl: FtlKind },
    #[error("{} belongs to a cluster; serve it with --etcd", path.display())]
    ClusterImage { path: PathBuf },
    #[error("{}: {cause}", path.display())]
    Mount { path: PathBuf, cause: semel_ftl::Error },
}

impl From<OpenError> for Error {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::Mount { .. } => Self::Io(error.to_string()),
            _ => Self::Invalid(error.to_string()),
        }
    }
}

impl Default for ImageSettings {
    fn default() -> Self {
        Self {
            create: false,
            size: None,
            ftl: FtlKind::default(),
            device: DeviceKind::default(),
            timing: true,
            retain: Duration::from_secs(60),
            mount: semel_ftl::Options::default(),
        }
    }
}

fn is_missing_or_empty(path: &Path) -> bool {
    match std::fs::metadata(path) {
        Ok(found) => found.is_file() && found.len() == 0,
        Err(_) => true,
    }
}

/// Where the checkpoint of an image goes if that is a file. The path stays right if the working directory changes.
fn checkpoint_beside(image: &Path) -> Option<PathBuf> {
    let mut path = image.canonicalize().ok().filter(|path| path.is_file())?.into_os_string();
    path.push(".checkpoint");
    Some(path.into())
}

async fn is_cluster_image(ftl: &Ftl) -> bool {
    ftl.probe(IDENTITY_KEY, Timestamp::LATEST).await.is_ok_and(|found| found.value.is_some())
}

impl ImageSettings {
    /// Opens the image at `path`, after formatting it if that is called for.
    pub async fn open_image(&self, handle: &Handle, path: &Path) -> Result<Image> {
        if self.create && !self.mount.read_only && is_missing_or_empty(path) {
            return self.format(handle, path).await;
        }
        let open = if self.mount.read_only { Image::open_read_only } else { Image::open };
        open(handle, path).map_err(|error| match error.cause() {
            Cause::InUse => Error::InUse(error.to_string()),
            _ => Error::Io(error.to_string()),
        })
    }

    async fn format(&self, handle: &Handle, path: &Path) -> Result<Image> {
        if !FtlKind::KEY_VALUE.contains(&self.ftl) {
            return Err(OpenError::BlockFtl { ftl: self.ftl }.into());
        }
        let format = Format::new(self.ftl);
        Ok(semel_ftl::format_image(handle, path, self.device, self.size, &Profile::paper(), &format, false)
            .await?)
    }

    /// Mounts at full speed, and only then lets an emulator keep time.
    pub async fn mount(&self, handle: &Handle, image: &Image) -> Result<Ftl, semel_ftl::Error> {
        if let Some(emulator) = &image.emulator {
            emulator.set_timed(false);
        }
        let mut options = self.mount.clone();
        options.key_group = Some(key_group);
        let mounted = Ftl::mount(handle, image.device.clone(), &options).await;
        if let Some(emulator) = &image.emulator {
            emulator.set_timed(self.timing);
        }
        mounted
    }

    /// Mounts the image that was opened at `path` as a store of its own.
    pub async fn standalone(&self, handle: &Handle, path: &Path, image: &Image) -> Result<Rc<dyn Store>> {
        let mut settings = self.clone();
        settings.mount.checkpoint = self.mount.checkpoint.clone().or_else(|| checkpoint_beside(path));
        let mounted = settings.mount(handle, image).await;
        let ftl = mounted.map_err(|cause| OpenError::Mount { path: path.into(), cause })?;
        // GC must not move the watermark of a node's image.
        ftl.limit_watermark(Timestamp::ZERO);
        if !self.mount.read_only && is_cluster_image(&ftl).await {
            return Err(OpenError::ClusterImage { path: path.into() }.into());
        }
        ftl.limit_watermark(ftl.horizon());
        Ok(Local::open(handle, ftl, self.retain).await)
    }
}
