//! Milana's experiments, with the real cluster code in simulation.

mod results;
mod settings;
mod sweeps;

pub use results::{Parameters, Results, Row};
pub(super) use settings::COSTS;
pub use settings::{Experiment, Settings};
pub use sweeps::run;
