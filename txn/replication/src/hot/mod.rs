//! The symmetric hot cache: which keys every node caches, and when a copy may be read.
//!
//! | Module | Job |
//! |---|---|
//! | `sampler`, `popularity` | Counting a node's reads, and choosing the hot set from all the counts |
//! | `galene` | The messages between a shard's primary and a cache |
//! | `copies` | A cache's side of those |
//! | `subscribers` | The primary's side |
//!
//! Times of the type `Duration` count from any fixed moment of the caller's monotonic clock.

mod copies;
mod galene;
mod popularity;
mod sampler;
mod subscribers;

pub use copies::Copies;
pub use galene::{Cached, Renewal, Renewed, Stamp, Subscriber, Update};
pub use popularity::{HotKey, Popularity};
pub use sampler::{Sample, Sampler};
pub use subscribers::Subscribers;
