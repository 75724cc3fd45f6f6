//! Tests of the `semel` binary. Those that need another program are ignored unless `tests/run` runs them.
//! `SEMEL` names another binary to test, such as a release build.
#![cfg(test)]

mod cli;
mod clients;
mod crashes;
mod differential;
mod harness;
mod limits;
mod transactions;
mod wire;
