//! Zeus's ownership against static sharding, with the real cluster code in simulation.
//!
//! | Module | Job |
//! |---|---|
//! | `settings` | What to run |
//! | `applications` | Smallbank, TATP, handovers and Voter |
//! | `runs`, `row` | Making the runs, and the figures of each |
//! | `results`, `targets` | The report |

mod applications;
mod results;
mod row;
mod runs;
mod settings;
mod targets;

pub use results::Results;
pub use row::{Parameters, Row};
pub use runs::run;
pub use settings::{Settings, Variant, Workload};
