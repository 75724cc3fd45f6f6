//! TLS, and the passwords of the metrics and of etcd.

pub(crate) mod certificates;
mod cluster;
mod etcd;
mod files;
mod metrics;
mod server;
