//! Opening an image as the device that its label describes.

use std::fs::File;
use std::path::Path;
use std::rc::{Rc, Weak};

use semel_runtime::Handle;

use super::enlargement::{Extensible, Size};
use super::label::Label;
use super::labelled::Labelled;
use super::target::Target;
use super::{Cause, DeviceKind, ImageError};
use crate::emu::{Cells, Places};
use crate::host::{FileDevice, HostFile, ZonedDevice, Zones};
use crate::{Device, Emulator, Profile, Share};

/// An open image. The lock lasts as long as `device` does.
#[derive(Clone)]
#[non_exhaustive]
pub struct Image {
    /// The device.
    pub device: Rc<dyn Device>,
    /// Its form.
    pub kind: DeviceKind,
    /// Its size in bytes when it was opened.
    pub size: u64,
    /// The same device, if it is emulated.
    pub emulator: Option<Rc<Emulator>>,
    /// The profile, if it is emulated.
    pub profile: Option<Profile>,
    /// Whether one copy of the label is damaged. Opening for writing repairs it.
    pub label_damaged: bool,
    /// What holds the lock.
    pub(super) file: Weak<File>,
    pub(super) writable: bool,
}

/// Only a device that can be written can grow, and so needs its label.
fn with_label<D: Device + Extensible + 'static>(device: Rc<D>, size: Size, writable: bool) -> Rc<dyn Device> {
    if writable { Rc::new(Labelled::new(device, size)) } else { device }
}

impl Image {
    /// Opens an image for reading and writing.
    pub fn open(handle: &Handle, path: &Path) -> Result<Self, ImageError> {
        Self::open_as(handle, path, true).map_err(|cause| ImageError::at(path, cause))
    }

    /// Opens an image in a way that cannot change it.
    pub fn open_read_only(handle: &Handle, path: &Path) -> Result<Self, ImageError> {
        Self::open_as(handle, path, false).map_err(|cause| ImageError::at(path, cause))
    }

    fn open_as(handle: &Handle, path: &Path, writable: bool) -> Result<Self, Cause> {
        let target = Target::lock(path, writable)?;
        if target.zoned {
            return Self::zoned(handle, target, None, writable);
        }
        let (label, both_whole) = Label::read(&target.file, target.length)?;
        if writable && !both_whole {
            label.write(&target.file)?;
        }
        Ok(Self {
            label_damaged: !writable && !both_whole,
            ..Self::labelled(handle, target, Size::new(label), None, writable)?
        })
    }

    /// With a `share`, the device is only that.
    pub(super) fn zoned(
        handle: &Handle,
        target: Target,
        share: Option<Share>,
        writable: bool,
    ) -> Result<Self, Cause> {
        let mut zones = Zones::read(&target.file)?;
        let size = u64::from(zones.geometry.chunks) * zones.geometry.chunk_bytes();
        if let Some(share) = share {
            zones = zones.of_share(share);
        }
        let host = target.direct(handle)?;
        Ok(Self {
            file: Rc::downgrade(&host.file),
            device: Rc::new(ZonedDevice::new(handle, host, zones)?),
            kind: DeviceKind::Zoned,
            size,
            emulator: None,
            profile: None,
            label_damaged: false,
            writable,
        })
    }

    /// Likewise.
    pub(super) fn labelled(
        handle: &Handle,
        target: Target,
        known_size: Size,
        share: Option<Share>,
        writable: bool,
    ) -> Result<Self, Cause> {
        let label = known_size.label();
        let Label { device: kind, size, length, .. } = label;
        let profile = label.profile.clone();
        let (mut device, emulator, file) = match (kind, profile.as_ref().zip(label.formatted_drive()?)) {
            (DeviceKind::Emu, Some((profile, formatted))) => {
                let geometry = profile.geometry(size)?;
                let places = Places::new(&formatted);
                if formatted.chunks > geometry.chunks || places.image_bytes(geometry.chunks) != length {
                    return Err(Cause::DamagedLabel);
                }
                let file = Rc::new(target.file);
                let cells = Cells::in_file(file.clone(), &geometry, places, share, writable)?;
                let host = HostFile::new(handle, file.clone(), 1)?;
                let emulator = Rc::new(Emulator::new(handle, profile, geometry, cells, Some(host)));
                (with_label(emulator.clone(), known_size, writable), Some(emulator), file)
            }
            (DeviceKind::File, None) => {
                let host = target.direct(handle)?;
                let file = host.file.clone();
                let device = Rc::new(FileDevice::new(host, label.file_geometry()));
                (with_label(device, known_size, writable), None, file)
            }
            _ => return Err(Cause::DamagedLabel),
        };
        if let Some(share) = share {
            device = share.of(device);
        }
        let file = Rc::downgrade(&file);
        Ok(Self { device, kind, size, emulator, profile, label_damaged: false, file, writable })
    }
}

impl std::fmt::Debug for Image {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Image").field("kind", &self.kind).field("size", &self.size).finish_non_exhaustive()
    }
}
