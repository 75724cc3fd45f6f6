//! Opening an image, and making one if it is missing.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use semel_ftl::{Format, Ftl, FtlKind, Timestamp};
use semel_nvme_emu::image::{Cause, DeviceKind, Divided, Image};
use semel_nvme_emu::{Profile, Share};
use semel_runtime::Handle;

use crate::keys::{IDENTITY_KEY, key_group};
use crate::partitioned::Mount;
use crate::{Error, Local, Partitioned, Result, Routing, Store};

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
    pub partitions: u32,
    pub threads: Option<usize>,
    /// If it is there, this one partition stands for the image.
    pub share: Option<(Divided, Share)>,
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
            partitions: 1,
            threads: None,
            share: None,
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
        if let Some((divided, share)) = &self.share {
            return divided.open(handle, *share).map_err(|error| Error::Io(error.to_string()));
        }
        if self.create && !self.mount.read_only && is_missing_or_empty(path) {
            let formatted = self.format(handle, path).await?;
            // An image that is to be divided must not have been written through.
            if self.partitions == 1 {
                return Ok(formatted);
            }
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
        let mut format = Format::new(self.ftl);
        format.partitions = self.partitions;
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

    /// How many threads run so many partitions.
    pub fn threads_for(&self, partitions: usize) -> usize {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        self.threads.unwrap_or_else(cores).clamp(1, partitions)
    }

    /// The settings for each partition of the image that was opened at `path`. They divide the memory among them.
    pub fn divide(&self, path: &Path, image: &Image, partitions: u32) -> Result<Vec<Self>> {
        let divided = Divided::new(image, path).map_err(|error| Error::Io(error.to_string()))?;
        if let Some(profile) = image.profile.as_ref().filter(|_| self.timing)
            && (profile.is_detailed() || !profile.channels.is_multiple_of(partitions))
        {
            tracing::warn!(
                "each partition has a timing model of its own, so waits for what they share in this drive are left out"
            );
        }
        let for_share = |share: Share| {
            let mut own = self.clone();
            own.mount.cache_bytes /= u64::from(partitions);
            own.mount.checkpoint_min_keys /= u64::from(partitions);
            if let Some(checkpoint) = &mut own.mount.checkpoint {
                checkpoint.as_mut_os_string().push(format!(".{}", share.index()));
            }
            own.share = Some((divided.clone(), share));
            own
        };
        Ok(semel_ftl::shares(image.device.geometry(), partitions).into_iter().map(for_share).collect())
    }

    /// Mounts one log of an image that belongs to no cluster.
    async fn mount_alone(&self, handle: &Handle, path: &Path, image: &Image) -> Result<Ftl> {
        let mounted = self.mount(handle, image).await;
        let ftl = mounted.map_err(|cause| OpenError::Mount { path: path.into(), cause })?;
        // GC must not move the watermark of a node's image.
        ftl.limit_watermark(Timestamp::ZERO);
        // The partitions of such an image are shards of a cluster, and cannot even be read as one store.
        if (!self.mount.read_only || self.share.is_some()) && is_cluster_image(&ftl).await {
            return Err(OpenError::ClusterImage { path: path.into() }.into());
        }
        Ok(ftl)
    }

    /// How the image that was opened at `path` was formatted.
    pub async fn format_of(path: &Path, image: &Image) -> Result<Format> {
        let format = semel_ftl::read_format(image.device.clone()).await;
        Ok(format.map_err(|cause| OpenError::Mount { path: path.into(), cause })?)
    }

    /// Mounts the image that was opened at `path` as a store of its own. Its device must not be used afterwards.
    pub async fn standalone(&self, handle: &Handle, path: &Path, image: &Image) -> Result<Rc<dyn Store>> {
        let mut settings = self.clone();
        settings.mount.checkpoint = self.mount.checkpoint.clone().or_else(|| checkpoint_beside(path));
        let partitions = Self::format_of(path, image).await?.partitions;
        if partitions == 1 {
            let ftl = settings.mount_alone(handle, path, image).await?;
            ftl.limit_watermark(ftl.horizon());
            return Ok(Local::open(handle, ftl, self.retain).await);
        }
        let each = settings.divide(path, image, partitions)?;
        let routing = Routing::new(each.len(), self.threads_for(each.len()));
        let path = path.to_owned();
        let mount: Mount = Arc::new(move |handle, partition| {
            let settings = each[partition].clone();
            let path = path.clone();
            Box::pin(async move {
                let image = settings.open_image(&handle, &path).await?;
                settings.mount_alone(&handle, &path, &image).await
            })
        });
        Ok(Partitioned::open(handle, routing, self.retain, mount).await?)
    }
}
