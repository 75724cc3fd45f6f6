//! `semel dump` and `semel load`.
//!
//! | Module | Job |
//! |---|---|
//! | `save`, `load` | The two commands |
//! | `opened`, `image`, `remote` | An image that is not in use, and a running server |
//! | `source`, `progress` | What is loaded, and how far that has come |
//! | `lines` | The dump's format |
//! | `redis` | RDB files, and copying a running Redis |
//! | `batches` | How much is read or written at a time |

mod batches;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod image;
mod lines;
mod load;
mod opened;
mod progress;
mod redis;
mod remote;
mod save;
mod source;

pub(crate) use load::{LoadArgs, load};
pub(crate) use remote::RemoteArgs;
pub(crate) use save::{DumpArgs, dump};
