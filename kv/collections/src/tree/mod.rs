//! A counted B+tree. `docs/format.md` describes its bytes.
//!
//! A collection's roots lie in its header, so a small one is a single record. Every other node is a key of its own, and
//! is rewritten under the same number. The invariants:
//!
//! - All leaves of a tree are at the same depth, and no node but a root is empty.
//! - An inner entry has its child's number, the count of the leaf entries below that, and a separator: a key that is
//!   above all keys to its left, and at most the child's first. The first entry's separator is empty.
//! - A tree is used either by key or, with empty keys, by position alone.
//! - Each node number below the header's `next` is in exactly one place: a tree, an overflow cell or the free list.

mod entry;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod header;
mod node;
mod range;
mod search;
mod update;
mod verify;

pub(crate) use header::{CollectionId, NodeNumber, TreeId, Trees};
pub(crate) use node::LeafSize;
pub use range::{Order, Pair};
pub use search::prefix_end;
