//! Redis's data types and an ordered map, as B+trees whose nodes are ordinary multi-version keys.
//!
//! This is a part of `semel-kv`, which is the crate to depend on. Only what that re-exports is stable.
//!
//! | Module | Job |
//! |---|---|
//! | `tree` | The counted B+tree, and the header that holds a collection's roots |
//! | `collection` | A header under a user's key: opening, saving, renaming and copying |
//! | `types` | Lists, hashes, sets, sorted sets, streams, long strings and ordered maps |
//! | `sequence` | Reading any of those a batch at a time |
//! | `registry`, [`reaper`] | The list of collections that have nodes, and deleting the nodes of those that are gone |
//! | [`transfer`] | A collection as a series of pieces, for dumps |
//! | [`check`] | Finding orphaned and missing nodes |
//!
//! Every change of a collection rewrites its header. So a transaction validates only the header, and a snapshot of
//! the store is a snapshot of every collection.
//!
//! ```
//! use std::rc::Rc;
//! use semel_collections::{End, List, Sequence};
//! use semel_store::{Local, Store, Transaction};
//!
//! let runtime = semel_runtime::Runtime::simulated();
//! runtime.block_on(async {
//!     let ftl = semel_ftl::Ftl::in_memory();
//!     let store: Rc<dyn Store> = Local::open(&runtime.handle(), ftl, Default::default()).await;
//!     let mut txn = Transaction::begin(store).await?;
//!     let mut jobs = List::open(&mut txn, &"jobs".into()).await?;
//!     jobs.push(&mut txn, End::Back, b"first").await?;
//!     assert_eq!(jobs.len(), 1);
//!     jobs.save(&mut txn).await?;
//!     txn.commit(false).await
//! })?;
//! # Ok::<_, semel_store::Error>(())
//! ```

pub mod check;
mod collection;
pub mod reaper;
mod registry;
mod sequence;
mod text;
pub mod transfer;
mod tree;
mod types;

pub use collection::{adopt, copy, node_count, node_keys, rename};
pub use registry::is_registry_key;
pub use sequence::{Sequence, Walk};
pub use text::Text;
#[cfg(feature = "fuzzing")]
pub use tree::fuzzing;
pub use tree::{Order, Pair, prefix_end};
pub use types::*;
