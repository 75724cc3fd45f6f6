//! One suite for every FTL, on simulated drives.
#![allow(clippy::unwrap_used)]

mod damage;
mod model;
mod rig;
mod space;
