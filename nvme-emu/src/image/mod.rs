//! Devices that live at a path.
//!
//! An open image holds an exclusive `flock`, which a second open in any process fails to take and which
//! the kernel frees when its holder dies.

mod blank;
mod divided;
mod enlargement;
mod error;
mod kind;
mod label;
mod labelled;
mod open;
mod relabel;
mod scratch;
mod target;

pub use blank::Blank;
pub use divided::Divided;
pub use error::{Cause, ImageError};
pub use kind::DeviceKind;
pub use open::Image;
