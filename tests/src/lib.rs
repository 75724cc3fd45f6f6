//! Tests of the `semel` binary. Those that need another program are ignored unless `tests/run` runs them.
//! `SEMEL` names another binary to test, such as a release build.
#![cfg(test)]

mod applications;
mod backing;
mod backups;
mod block_devices;
mod blocking;
mod cli;
mod clients;
mod cluster;
mod collections;
mod combinations;
mod crashes;
mod databases;
mod differential;
mod growth;
mod harness;
mod host_disk;
mod imports;
mod introspection;
mod io_uring;
mod limits;
mod lua;
mod lua_pipelines;
mod manual;
mod mount_crashes;
mod mount_files;
mod mounts;
mod operators;
mod partitions;
mod pubsub;
mod releases;
mod script;
mod scrubs;
mod security;
mod tracking;
mod transactions;
mod wrong_clocks;
