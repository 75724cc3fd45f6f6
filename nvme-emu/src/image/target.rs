//! The file or block device behind an image, and its lock.

use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::Once;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use semel_runtime::Handle;

use super::Cause;
use crate::Buf;
use crate::host::{self, HostFile};

/// A locked file or block device.
pub(super) struct Target {
    pub(super) file: File,
    pub(super) length: u64,
    pub(super) block: bool,
    pub(super) zoned: bool,
}

impl Target {
    pub(super) fn lock(path: &Path, writable: bool) -> Result<Self, Cause> {
        let kind = match std::fs::metadata(path) {
            Ok(metadata) => metadata.file_type(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(Cause::Missing),
            Err(error) => return Err(error.into()),
        };
        let block = kind.is_block_device();
        if !block && !kind.is_file() {
            return Err(Cause::NotStorage);
        }
        // On a block device O_EXCL fails if it is mounted or claimed, and keeps it from being so.
        let flags = if block { OFlag::O_EXCL } else { OFlag::empty() };

        // The kernel may take a moment to retire the I/O of a holder that was just killed.
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(1);
        let mut file = loop {
            match open_locked(path, writable, flags) {
                Err(Cause::InUse) if std::time::Instant::now() < deadline => {
                    std::thread::sleep(std::time::Duration::from_millis(10))
                }
                outcome => break outcome?,
            }
        };
        let length = file.seek(SeekFrom::End(0))?;
        let zoned = block && host::is_zoned(&file);
        Ok(Self { file, length, block, zoned })
    }

    /// Opens once more what `locked` has open. The kernel reports a failed write once to each opening, so a mere copy of
    /// the descriptor might never hear of one.
    pub(super) fn reopen(path: &Path, locked: &File, writable: bool) -> Result<Self, Cause> {
        let mut file = File::options().read(true).write(writable).open(path)?;
        let ours = file.metadata()?;
        let theirs = locked.metadata()?;
        if (ours.dev(), ours.ino()) != (theirs.dev(), theirs.ino()) {
            return Err(io::Error::other("it was replaced while it was being opened").into());
        }
        let block = ours.file_type().is_block_device();
        let length = file.seek(SeekFrom::End(0))?;
        let zoned = block && host::is_zoned(&file);
        Ok(Self { file, length, block, zoned })
    }

    /// Switches to direct I/O where the file system allows, and finds the smallest read that it takes.
    pub(super) fn direct(self, handle: &Handle) -> io::Result<HostFile> {
        let reads = |sector: usize| self.file.read_at(&mut Buf::aligned(sector), sector as u64).is_ok();
        let sector = match fcntl(&self.file, FcntlArg::F_SETFL(OFlag::O_DIRECT)) {
            Ok(_) if self.block => Some(host::sector_size(&self.file)?),
            Ok(_) => [512, host::PAGE_SIZE].into_iter().find(|&sector| reads(sector)),
            Err(_) => None,
        };
        if sector.is_some_and(|sector| sector > host::PAGE_SIZE) {
            return Err(io::Error::other("its sectors are larger than 4 KiB"));
        }
        if sector.is_none() {
            fcntl(&self.file, FcntlArg::F_SETFL(OFlag::empty()))?;
            host::empty_cache(&self.file);
            static WARNED: Once = Once::new();
            WARNED.call_once(|| tracing::warn!("this file system refuses O_DIRECT; using the page cache"));
        }
        HostFile::new(handle, Rc::new(self.file), sector.unwrap_or(1))
    }
}

fn open_locked(path: &Path, writable: bool, flags: OFlag) -> Result<File, Cause> {
    let file = match File::options().read(true).write(writable).custom_flags(flags.bits()).open(path) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => return Err(Cause::InUse),
        opened => opened?,
    };
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Cause::InUse),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}
