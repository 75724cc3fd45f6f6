//! What threads share state through. `tests/interleavings.rs` puts loom's models in the place of these.

pub(crate) use std::sync::Mutex;
pub(crate) use std::sync::atomic::AtomicBool;
