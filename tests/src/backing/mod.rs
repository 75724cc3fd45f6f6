//! A server in front of a real PostgreSQL.

mod bank;
mod cluster;
mod commands;
mod eviction;
mod outages;
mod policies;
mod proxy;
mod rejections;
pub(crate) mod rig;
mod setup;
mod types;
