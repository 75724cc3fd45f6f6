//! Semel's experiments as a library. Each takes its `Settings`, runs on scratch devices of its own, and
//! returns `Results`: typed rows, and a [`Report`] of them. On the virtual clock the rows are a function of
//! the settings and the seed.
//!
//! | Module | Job |
//! |---|---|
//! | [`device`] | The emulator's timing against its model |
//! | [`compare`], [`replay`] | The FTLs side by side, under a synthetic workload or a trace |
//! | [`txn`], [`cache`] | Milana's and Kairos's experiments on a simulated cluster |
//! | [`replication`], [`locality`] | Hermes, the hot cache and Zeus against their baselines, on the same |
//! | [`torture`] | Power cuts and flash faults against a model |
//! | [`workload`] | Keys, values and mixes of requests |
//! | [`input`], `trace` | Pipes and compressed files; the formats of traces |
//! | `rig` | One FTL on a scratch device, with every request timed |
//! | `firmware`, `flash_use` | A conventional drive's FTL, as MQSim models it; where a drive's time went |
//! | `report` | Tables, JSON, CSV, plots and HTML |
//!
//! ```
//! use semel_ftl::FtlKind;
//! use semel_lab::{Silent, Subject, compare, workload::Mix};
//!
//! let mut settings = compare::Settings::default();
//! settings.subjects = vec![Subject::Ftl(FtlKind::Mftl)];
//! settings.mixes = vec![Mix::Gets(100)];
//! settings.keys = 1000;
//! settings.seconds = 0.01;
//! settings.rig.size_bytes = Some(64 << 20);
//!
//! let results = compare::run(&settings, &Silent)?;
//! assert!(results.rows[0].get_mean_us >= 50.0); // a flash read takes 50 µs
//! assert!(results.report().html(settings.seed)?.contains("<svg"));
//! # Ok::<_, semel_lab::Error>(())
//! ```

mod error;
mod experiments;
mod firmware;
mod flash_use;
pub mod input;
mod latencies;
mod memory;
mod mounted;
mod parallel;
mod progress;
mod report;
mod rig;
pub mod torture;
mod trace;
pub mod workload;

pub use error::Error;
pub use experiments::simulated::TxnFigures;
pub use experiments::{cache, compare, device, locality, replay, replication, txn};
pub use flash_use::{Busy, DriveTime, TimeSplit};
pub use latencies::Percentile;
pub use memory::NotEnoughMemory;
pub use mounted::{Mounted, Wear};
pub use parallel::parallel_map;
pub use progress::{Progress, Silent};
pub use report::document::Report;
pub use report::table::{Column, Table};
pub use rig::amplification::{Theory, WriteParts};
pub use rig::host_cost::HostCost;
pub use rig::meter::Moment;
pub use rig::row::FtlRow;
pub use rig::settings::{Clock, RigSettings, SkimpySettings};
pub use rig::subject::{Subject, UnknownSubject};
pub use trace::error::{LineError, TraceError};
