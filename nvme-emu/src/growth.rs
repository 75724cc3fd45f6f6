//! Making a device larger while it is in use.

use std::cell::OnceCell;
use std::ops::Deref;
use std::pin::Pin;

use crate::text::format_size;
use crate::{DeviceError, Geometry};

/// A step of a [`Growth`] that is under way.
pub type GrowthStep<'a, E> = Pin<Box<dyn Future<Output = Result<(), E>> + 'a>>;

/// A change of size that has been checked. A device has one at a time, and dropping it before
/// [`Growth::commit`] leaves the device as it was.
///
/// Growing only adds chunks at the end. Every other chunk keeps its number, its size and its bytes.
pub trait Growth {
    /// The size that the device has so far.
    fn old_size(&self) -> u64;

    /// The shape that it will have.
    fn geometry(&self) -> &Geometry;

    /// Gets the new chunks ready. That can take long, and other operations go on meanwhile.
    fn prepare(&mut self) -> GrowthStep<'_, GrowError>;

    /// Adds the chunks for good: a crash leaves the old shape or the new. It counts as a flush, so it may be the one
    /// that hears of a failed write.
    fn commit(&mut self) -> GrowthStep<'_, DeviceError>;
}

/// Why a device does not grow. Nothing has changed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum GrowError {
    #[error("this device cannot grow")]
    Unsupported,
    #[error(
        "an image on a zoned device has all of its zones already, and cannot grow; dump it and load a larger device"
    )]
    Zoned,
    #[error("{} is smaller than the image, which has {}; an image cannot shrink", format_size(*size), format_size(*current))]
    Smaller { size: u64, current: u64 },
    #[error("the block device is too small for {}: it has {}; enlarge it first", format_size(*size), format_size(*available))]
    DeviceTooSmall { size: u64, available: u64 },
    #[error("the host's disk is too full: growing needs {}, and {} is free", format_size(*needed), format_size(*available))]
    HostFull { needed: u64, available: u64 },
    #[error("the image is growing already; if that was broken off, open it again first")]
    Busy,
    #[error("{0}")]
    Other(String),
}

/// A value that is replaced now and then behind a shared reference, such as the [`Geometry`] of a device that grows.
/// It dereferences to the latest. The earlier ones are kept, since references to them may live on.
#[derive(Debug)]
pub struct Latest<T> {
    value: T,
    next: OnceCell<Box<Self>>,
}

impl<T> Latest<T> {
    /// Starts with `value`.
    pub fn new(value: T) -> Self {
        Self { value, next: OnceCell::new() }
    }

    /// Makes `value` the latest.
    pub fn replace(&self, value: T) {
        self.last().next.get_or_init(|| Box::new(Self::new(value)));
    }

    #[inline]
    fn last(&self) -> &Self {
        let mut link = self;
        while let Some(next) = link.next.get() {
            link = next;
        }
        link
    }
}

impl<T> Deref for Latest<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.last().value
    }
}
