//! The store as a library. [`AsyncDb`] does the work on threads of its own, and [`Db`] waits for it.

mod asynchronous;
mod batch;
mod blocking;
mod direct;
mod jobs;
mod lane;
mod tree;
mod tree_batch;
mod tree_queues;
mod wait;
mod worker;

pub use asynchronous::{AsyncDb, AsyncSnapshot, AsyncTransaction, Change};
pub use batch::Batch;
pub use blocking::{Db, Snapshot, Transaction};
pub use tree::{
    AsyncIter, AsyncSnapshotTree, AsyncTransactionTree, AsyncTree, Iter, SnapshotTree, TransactionTree, Tree,
};
pub use tree_batch::TreeBatch;
