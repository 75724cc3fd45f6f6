//! The experiments. Each has its `Settings`, a function `run`, and `Results` that make a report.

pub mod cache;
pub mod compare;
pub mod device;
pub mod locality;
pub mod replay;
pub mod replication;
pub(crate) mod simulated;
pub mod txn;
