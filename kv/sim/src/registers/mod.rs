//! Trials in which each key is a register of its own, and is judged only by what clients saw and when.
//!
//! | Module | Job |
//! |---|---|
//! | `trial` | One seed: its cluster, its faults, and the last reads |
//! | `clients` | Operations on single keys, from the nodes and from outside |
//! | `linearizability` | The search for an order that explains one key's history |

mod clients;
mod linearizability;
mod trial;

pub use trial::{Protocol, RegisterTrial};
