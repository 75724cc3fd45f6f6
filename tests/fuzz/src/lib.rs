//! Fuzz targets for Semel's parsers. `README.md` says what each covers.
//!
//! | Module | Job |
//! |---|---|
//! | `targets` | One function of bytes for each kind of input, with its seeds |
//! | `quick` | The test that runs them all for a few seconds |
//! | `fuzzer` | The program that runs one under libFuzzer. It is a root of its own |
#![cfg(test)]

mod quick;
mod targets;
