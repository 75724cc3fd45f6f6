//! An image whose shares are opened on different threads.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use semel_runtime::Handle;

use super::enlargement::Size;
use super::label::Label;
use super::target::Target;
use super::{Cause, Image, ImageError};
use crate::Share;

/// A locked image, from which any thread can open a [`Share`]. The lock lasts as long as this or a clone does, so keep one
/// until all shares are closed.
///
/// Each share of an emulated drive has a timing model of its own.
#[derive(Clone)]
pub struct Divided {
    path: PathBuf,
    lock: Arc<File>,
    /// A zoned drive has no label.
    size: Option<Size>,
    writable: bool,
}

impl Divided {
    /// Takes over an image that was opened at `path`. Its own device must never have been written, nor be used any more.
    pub fn new(image: &Image, path: &Path) -> Result<Self, ImageError> {
        Self::take_over(image, path).map_err(|cause| ImageError::at(path, cause))
    }

    fn take_over(image: &Image, path: &Path) -> Result<Self, Cause> {
        let lock = image.file.upgrade().ok_or(Cause::Missing)?.try_clone()?;
        let target = Target::reopen(path, &lock, false)?;
        let size =
            if target.zoned { None } else { Some(Size::new(Label::read(&target.file, target.length)?.0)) };
        Ok(Self { path: path.canonicalize()?, lock: Arc::new(lock), size, writable: image.writable })
    }

    /// Opens one share, which nobody else may have open.
    pub fn open(&self, handle: &Handle, share: Share) -> Result<Image, ImageError> {
        let open = || {
            let target = Target::reopen(&self.path, &self.lock, self.writable)?;
            match self.size.clone() {
                Some(size) => Image::labelled(handle, target, size, Some(share), self.writable),
                None => Image::zoned(handle, target, Some(share), self.writable),
            }
        };
        open().map_err(|cause| ImageError::at(&self.path, cause))
    }
}

impl std::fmt::Debug for Divided {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Divided").field("path", &self.path).finish_non_exhaustive()
    }
}
