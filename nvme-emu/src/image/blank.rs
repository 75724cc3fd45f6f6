//! Making an image, in two steps so that every refusal comes before the first change.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};

use super::enlargement::Size;
use super::label::Label;
use super::target::Target;
use super::{Cause, DeviceKind, Image, ImageError};
use crate::emu::Places;
use crate::geometry::LABEL_BYTES;
use crate::host::{FileDevice, Zones};
use crate::{Buf, Geometry, Profile};
use semel_runtime::Handle;

const DEFAULT_SIZE: u64 = 1 << 30;
/// File systems and partition tables keep their signatures this near to either end of a device.
const SIGNATURE_BYTES: u64 = 1 << 20;

/// An image that has been checked and can be made. Nothing has changed yet.
pub struct Blank {
    path: PathBuf,
    existing: Option<Target>,
    label: Label,
    geometry: Geometry,
}

impl Blank {
    /// Plans an image at `path`. Without a `size`, a file gets 1 GiB and a block device is used whole.
    /// Without `force`, a path that holds anything is refused.
    pub fn plan(
        path: &Path,
        kind: DeviceKind,
        size: Option<u64>,
        profile: &Profile,
        force: bool,
    ) -> Result<Self, ImageError> {
        Self::check(path, kind, size, profile, force).map_err(|cause| ImageError::at(path, cause))
    }

    fn check(
        path: &Path,
        kind: DeviceKind,
        size: Option<u64>,
        profile: &Profile,
        force: bool,
    ) -> Result<Self, Cause> {
        let existing = match Target::lock(path, true) {
            Err(Cause::Missing) => None,
            other => Some(other?),
        };
        let block = existing.as_ref().filter(|target| target.block);
        let zones = match block {
            Some(target) if target.zoned => Some(Zones::read(&target.file)?),
            _ => None,
        };
        let misfit = match (kind, block, &zones) {
            (DeviceKind::Zoned, _, Some(_)) => size.map(|_| "a zoned device is used whole; leave out --size"),
            (_, _, Some(_)) => Some("it is a zoned device; use --device zoned"),
            (DeviceKind::Zoned, _, None) => Some("it is not a zoned device; use --device file"),
            (DeviceKind::Emu, Some(_), _) => Some("it is a block device; use --device file"),
            _ => None,
        };
        if let Some(advice) = misfit {
            return Err(Cause::WrongDevice(advice));
        }
        let size = size.or(block.map(|target| target.length)).unwrap_or(DEFAULT_SIZE);
        if let Some(target) = block
            && size > target.length
        {
            return Err(Cause::TooLarge { size, available: target.length });
        }
        if let Some(target) = &existing
            && !force
        {
            check_empty(target, zones.as_ref())?;
        }
        let mut label = Label::new(kind, size, size - size % LABEL_BYTES);
        let geometry = match zones {
            Some(zones) => zones.geometry,
            None if kind == DeviceKind::File => FileDevice::geometry_for(label.length),
            None => {
                let geometry = profile.geometry(size)?;
                label.length = Places::new(&geometry).image_bytes(geometry.chunks);
                label.profile = Some(profile.clone());
                geometry
            }
        };
        Ok(Self { path: path.to_owned(), existing, label, geometry })
    }

    /// The shape that the device will have.
    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// Makes the image. If that fails, a file that was not there before is removed again.
    pub fn create(mut self, handle: &Handle) -> Result<Image, ImageError> {
        let made = match self.existing.take() {
            Some(target) => self.write(handle, target),
            None => self.write_new_file(handle),
        };
        made.map_err(|cause| ImageError::at(&self.path, cause))
    }

    fn write_new_file(&self, handle: &Handle) -> Result<Image, Cause> {
        create_private(&self.path)?;
        let made = Target::lock(&self.path, true).and_then(|target| self.write(handle, target));
        if made.is_err() {
            // The first error is the one worth reporting.
            let _ = std::fs::remove_file(&self.path);
        }
        made
    }

    fn write(&self, handle: &Handle, target: Target) -> Result<Image, Cause> {
        let file = &target.file;
        if target.zoned {
            empty_zoned(&target)?;
            return Image::zoned(handle, target, None, true);
        }
        if target.block {
            self.clear_block_device(&target)?;
        } else {
            self.clear_file(file)?;
        }
        self.label.write(file)?;
        file.sync_all()?;
        if !target.block {
            sync_name(&self.path, file)?;
        }
        let image = Image::labelled(handle, target, Size::new(self.label.clone()), None, true)?;
        if let Some(emulator) = &image.emulator {
            emulator.mark_factory_bad()?;
        }
        Ok(image)
    }

    fn clear_block_device(&self, target: &Target) -> io::Result<()> {
        let file = &target.file;
        let length = self.label.length;
        // A search for a spare label must not find that of an earlier image.
        if let Some(earlier) = Label::spare_offset(file).filter(|&at| at + LABEL_BYTES <= target.length) {
            write_zeros(file, earlier, earlier + LABEL_BYTES)?;
        }
        // The first chunks hold the superblocks of whatever was here before.
        write_zeros(file, 0, length.min(LABEL_BYTES + 8 * self.geometry.chunk_bytes()))?;
        let end = target.length - target.length % LABEL_BYTES;
        write_zeros(file, end.saturating_sub(SIGNATURE_BYTES), end)?;
        // Where the image is shorter than the device, this copy saves a search for the spare.
        self.label.write_at(file, end - LABEL_BYTES)
    }

    fn clear_file(&self, file: &File) -> io::Result<()> {
        let length = self.label.length;
        file.set_len(0)?;
        file.set_len(length)?;
        if self.label.device == DeviceKind::File {
            match fallocate(file, FallocateFlags::empty(), 0, length as i64) {
                Ok(()) | Err(Errno::EOPNOTSUPP) => {}
                Err(error) => return Err(error.into()),
            }
            // A flush after the first write to a merely allocated extent must also commit the journal.
            write_zeros(file, 0, length)?;
        }
        Ok(())
    }
}

/// Refuses a target that holds anything.
fn check_empty(target: &Target, zones: Option<&Zones>) -> Result<(), Cause> {
    if !target.block {
        return if target.length > 0 { Err(Cause::Exists) } else { Ok(()) };
    }
    if zones.is_some_and(Zones::hold_data) || has_signature(target)? {
        return Err(Cause::HoldsData);
    }
    Ok(())
}

/// Makes the name of a new file durable, as far as its file system allows.
fn sync_name(path: &Path, file: &File) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // A folder may be closed to reading, and some shared and FUSE file systems cannot sync one.
    let is_refusal = |errno| {
        matches!(
            errno,
            Errno::EACCES | Errno::EPERM | Errno::EINVAL | Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EBADF
        )
    };
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        Err(error) if error.raw_os_error().map(Errno::from_raw).is_some_and(is_refusal) => {}
        outcome => return outcome,
    }
    match nix::unistd::syncfs(file) {
        Err(errno) if is_refusal(errno) => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// Resets the sequential zones, and clears the signatures in the conventional ones.
fn empty_zoned(target: &Target) -> io::Result<()> {
    let zones = Zones::read(&target.file)?;
    zones.reset_all(&target.file)?;
    let tail = target.length.saturating_sub(SIGNATURE_BYTES);
    for zone in zones.conventional() {
        if zone.start < SIGNATURE_BYTES {
            write_zeros(&target.file, zone.start, zone.end.min(SIGNATURE_BYTES))?;
        }
        if zone.end > tail {
            write_zeros(&target.file, zone.start.max(tail), zone.end)?;
        }
    }
    target.file.sync_data()
}

/// Others on the machine must not get at the data behind a server's password.
fn create_private(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

fn has_signature(target: &Target) -> io::Result<bool> {
    let mut bytes = vec![0; SIGNATURE_BYTES.min(target.length) as usize];
    for offset in [0, target.length - bytes.len() as u64] {
        match target.file.read_exact_at(&mut bytes, offset) {
            // A zone that is empty or offline may be unreadable, and the report tells what the zones hold.
            Err(_) if target.zoned => continue,
            outcome => outcome?,
        }
        if bytes.iter().any(|&byte| byte != 0) && bytes.iter().any(|&byte| byte != 0xff) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn write_zeros(file: &File, from: u64, to: u64) -> io::Result<()> {
    let mut zeros = Buf::aligned(4 << 20);
    zeros.fill(0);
    // Direct I/O only keeps the zeros out of the page cache, so a refusal is of no account.
    let _ = fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT));
    let write = || {
        for at in (from..to).step_by(zeros.len()) {
            let len = zeros.len().min((to - at) as usize);
            file.write_all_at(&zeros[..len], at)?;
        }
        Ok(())
    };
    let direct: io::Result<()> = write();
    fcntl(file, FcntlArg::F_SETFL(OFlag::empty()))?;
    direct.or_else(|_| write())
}
