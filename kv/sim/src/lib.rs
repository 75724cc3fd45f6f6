//! The real cluster code on a simulated clock, network, etcd and disks. A run is a function of its seed.
//!
//! It serves the project's own tests and benchmarks, and its interface is not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `world`, `network`, `drive`, `etcd` | The machines and what lies between them |
//! | `trial`, `workload`, `faults`, `checker` | One seed: its transactions, its faults, and the checks on its history |
//! | `residents`, `owners` | Clients in the nodes' processes, and the checks on who has which key |
//! | `reshaper`, `watch` | An operator who changes the cluster's shape, and aiming faults at that |
//! | [`collections`] | Transactions on collections, and their model |
//! | `registers` | Trials of single keys, checked for linearizability |
//! | `stage`, `scenarios`, `outages`, `batching`, `reshaping`, `transfers` | Scripted histories |
//! | `experiment` | Throughput and latency without faults |
//! | [`single_key`] | The same for single gets and puts, by each kind of replication, and through a node's death |
//! | [`locality`] | The same for an application whose users each keep to one node |
//!
//! ```
//! let verdict = semel_sim::torture(1, false, None);
//! assert!(verdict.committed > 0);
//! assert_eq!(verdict.violation, None);
//! ```

#[cfg(test)]
mod batching;
mod checker;
pub mod collections;
mod drive;
mod etcd;
mod experiment;
mod faults;
pub mod locality;
mod network;
#[cfg(test)]
mod outages;
mod owners;
mod registers;
mod reshaper;
#[cfg(test)]
mod reshaping;
mod residents;
mod scenarios;
pub mod single_key;
mod stage;
#[cfg(test)]
mod transfers;
mod trial;
mod watch;
mod workload;
mod world;

pub use experiment::{Experiment, Measured, Shape, Style};
pub use network::Costs;
pub use registers::{Protocol, RegisterTrial};
pub use scenarios::Scenario;
pub use semel_cluster::PlantedBug as Plant;
pub use semel_cluster::client::{Behaviour, Policy, Validation};
pub use trial::{Trial, Verdict, torture, torture_collections};
pub use world::READ_CACHE_BYTES;
