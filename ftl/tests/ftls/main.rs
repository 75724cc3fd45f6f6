//! One suite for every FTL, on simulated drives.
#![allow(clippy::unwrap_used)]

mod blocks;
mod checkpoints;
mod corrections;
mod crashes;
mod damage;
mod faulty;
mod forge;
mod growth;
mod model;
mod races;
mod rig;
mod scrubs;
mod space;
mod stretchy;
