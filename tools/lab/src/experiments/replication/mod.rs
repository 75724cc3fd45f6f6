//! Hermes, the hot cache and reads on backups against their baselines, with the real cluster code in simulation.
//!
//! | Module | Job |
//! |---|---|
//! | `settings`, `row` | What to run, and the figures of one run |
//! | `sweeps`, `runs` | The runs that make up an experiment, and making one |
//! | `results`, `plots`, `targets` | The report |

mod plots;
mod results;
mod row;
mod runs;
mod settings;
mod sweeps;
mod targets;

pub use results::Results;
pub use row::{Failure, Parameters, Row};
pub use settings::{Experiment, Settings, Variant};
pub use sweeps::run;
