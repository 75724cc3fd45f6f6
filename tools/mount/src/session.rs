//! Mounting, serving and unmounting. However serving ends, the image is closed afterwards.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use fuser::{Config, Filesystem, MountOption, Session, SessionACL};
use nix::errno::Errno;
use semel_ftl::FtlKind;
use semel_kv::Db;
use semel_nvme_emu::image::Image;
use semel_runtime::Runtime;

use crate::disk::Disk;
use crate::error::Error;
use crate::keys::Requests;
use crate::worker::Worker;

/// Why serving ends.
#[derive(Debug, PartialEq, Eq)]
enum End {
    Unmounted,
    SessionFailed,
    Stopped,
}

/// An image to mount on a folder.
#[derive(Debug)]
pub struct Mount {
    image: PathBuf,
    dir: PathBuf,
    retain: Duration,
    cache_bytes: Option<u64>,
    timing: bool,
    allow_other: bool,
    end_sender: mpsc::Sender<End>,
    end_receiver: mpsc::Receiver<End>,
}

/// Stops a [`Mount`] from any thread.
#[derive(Debug, Clone)]
pub struct StopHandle(mpsc::Sender<End>);

impl StopHandle {
    /// Makes [`Mount::run`] unmount and return, now or as soon as it has mounted.
    pub fn trigger(&self) {
        // A mount that has ended needs no telling.
        let _ = self.0.send(End::Stopped);
    }
}

impl Mount {
    /// The image must exist, and so must the folder.
    pub fn new(image: impl Into<PathBuf>, dir: impl Into<PathBuf>) -> Self {
        let (end_sender, end_receiver) = mpsc::channel();
        Self {
            image: image.into(),
            dir: dir.into(),
            retain: Duration::from_secs(60),
            cache_bytes: None,
            timing: true,
            allow_other: false,
            end_sender,
            end_receiver,
        }
    }

    /// How long old versions stay readable under `.at`, space allowing. Default 60 s.
    pub fn retain(self, retain: Duration) -> Self {
        Self { retain, ..self }
    }

    /// Memory for cached values. Default 64 MiB, or 0 for a block image.
    pub fn cache(self, bytes: u64) -> Self {
        Self { cache_bytes: Some(bytes), ..self }
    }

    /// Whether an emulated SSD takes as long as its profile says. Default true.
    pub fn timing(self, timing: bool) -> Self {
        Self { timing, ..self }
    }

    /// Whether other users may enter. It needs `user_allow_other` in `/etc/fuse.conf`. Default false.
    pub fn allow_other(self, allow_other: bool) -> Self {
        Self { allow_other, ..self }
    }

    /// A way to stop [`run`](Self::run).
    pub fn stop_handle(&self) -> StopHandle {
        StopHandle(self.end_sender.clone())
    }

    /// Serves until the folder is unmounted or the mount is stopped. `ready` is called once the folder answers,
    /// and its error ends the mount.
    pub fn run(self, ready: impl FnOnce() -> io::Result<()>) -> Result<(), Error> {
        check_mount_point(&self.dir)?;
        if ftl_of(&self.image)?.stores_blocks() { self.serve_blocks(ready) } else { self.serve_keys(ready) }
    }

    fn serve_blocks(&self, ready: impl FnOnce() -> io::Result<()>) -> Result<(), Error> {
        let options = semel_ftl::Options::default().with_cache(self.cache_bytes.unwrap_or(0));
        let worker = Worker::start(self.image.clone(), options, self.timing)?;
        let served = self.serve(Disk::new(&worker), ready);
        let closed = worker.close();
        served.and(closed)
    }

    fn serve_keys(&self, ready: impl FnOnce() -> io::Result<()>) -> Result<(), Error> {
        let mut options = semel_kv::Options::new().retain(self.retain).timing(self.timing);
        if let Some(bytes) = self.cache_bytes {
            options = options.cache(bytes);
        }
        let db = Db::open(&self.image, options)?;
        let served = self.serve(Requests::new(db.clone()), ready);
        let closed = db.close().map_err(Error::Store);
        served.and(closed)
    }

    fn serve(
        &self,
        filesystem: impl Filesystem,
        ready: impl FnOnce() -> io::Result<()>,
    ) -> Result<(), Error> {
        let mut config = Config::default();
        config.mount_options = vec![MountOption::FSName("semel".into()), MountOption::DefaultPermissions];
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        let refused = |cause| Error::Mount { dir: self.dir.clone(), allow_other: self.allow_other, cause };
        let session = Session::new(filesystem, &self.dir, &config).map_err(refused)?;
        let end_sender = self.end_sender.clone();
        std::thread::spawn(move || {
            let end = if session.run().is_ok() { End::Unmounted } else { End::SessionFailed };
            end_sender.send(end)
        });

        // The first look at the folder returns once the session answers.
        if let Err(error) = std::fs::metadata(&self.dir).and_then(|_| ready()) {
            unmount(&self.dir)?;
            return Err(error.into());
        }
        if self.end_receiver.recv() != Ok(End::Unmounted) {
            unmount(&self.dir)?;
        }
        Ok(())
    }
}

fn check_mount_point(dir: &Path) -> Result<(), Error> {
    let is_dead =
        std::fs::metadata(dir).is_err_and(|error| error.raw_os_error() == Some(Errno::ENOTCONN as i32));
    if is_dead {
        return Err(Error::DeadMount { dir: dir.into() });
    }
    if !dir.is_dir() {
        return Err(Error::NotAFolder { dir: dir.into() });
    }
    if !Path::new("/dev/fuse").exists() {
        return Err(Error::NoFuse);
    }
    Ok(())
}

fn ftl_of(path: &Path) -> Result<FtlKind, Error> {
    let runtime = Runtime::real()?;
    let image = Image::open_read_only(&runtime.handle(), path)?;
    match runtime.block_on(semel_ftl::read_format(image.device)) {
        Ok(format) => Ok(format.kind),
        Err(cause) => Err(Error::Open { image: path.into(), cause }),
    }
}

/// Unmounts lazily, since something may still have a file open.
fn unmount(dir: &Path) -> Result<(), Error> {
    for (program, flags) in [("umount", "-l"), ("fusermount3", "-uz"), ("fusermount", "-uz")] {
        let status = Command::new(program).args([flags, "--"]).arg(dir).stderr(Stdio::null()).status();
        if status.is_ok_and(|status| status.success()) {
            return Ok(());
        }
    }
    // Someone else may have unmounted it, while the session has yet to end.
    if is_mount_point(dir) { Err(Error::Unmount { dir: dir.into() }) } else { Ok(()) }
}

/// In doubt, it is.
fn is_mount_point(dir: &Path) -> bool {
    match (std::fs::metadata(dir), std::fs::metadata(dir.join(".."))) {
        (Ok(own), Ok(parent)) => own.dev() != parent.dev(),
        (Err(error), _) | (_, Err(error)) => error.kind() != io::ErrorKind::NotFound,
    }
}
