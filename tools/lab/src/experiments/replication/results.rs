//! What an experiment on replication found.

use semel_sim::READ_CACHE_BYTES;
use serde_json::json;

use super::plots::plots;
use super::row::Row;
use super::runs::{LEARNING, WARM_UP};
use super::settings::{Experiment, Settings, VALUE_BYTES};
use super::targets::target_notes;
use crate::experiments::simulated::cost_note;
use crate::experiments::txn::COSTS;
use crate::report::document::{Report, to_values};
use crate::report::table::Column;

const CRAQ_NOTE: &str = "craq exists only in the simulator, on the same network, costs and storage. It has no failure \
                         handling, so it pays for no leases or heartbeats, and has no run through a death.";
const READS_NOTE: &str = "With primary, a get that arrives at a backup is forwarded. With reads-any it is forwarded only if its key \
                          has just been written.";
const FAILURE_NOTE: &str = "In a row with a stall, the first shard's primary, which with Hermes manages the views, is killed under a \
                            light load. Clients stop using that node at once, and each waits for its request in flight.";
const COLUMNS: [Column; 16] = [
    Column::new("variant", "variant", 0),
    Column::new("puts %", "write_percent", 1),
    Column::new("Zipf", "zipf", 2),
    Column::new("replicas", "replicas", 0),
    Column::new("depth", "depth", 0),
    Column::new("cache bytes", "hot_cache_bytes", 0),
    Column::new("ops/s", "ops_per_sec", 0),
    Column::new("× baseline", "speedup", 2),
    Column::new("mean µs", "mean_latency_us", 0),
    Column::new("p99 µs", "p99_latency_us", 0),
    Column::new("put µs", "put_mean_us", 0),
    Column::new("hits %", "hit_percent", 1),
    Column::new("messages/op", "messages_per_op", 3),
    Column::new("busiest CPU %", "busiest_cpu_percent", 0),
    Column::new("stall ms", "failure.stall_ms", 0),
    Column::new("failed", "failure.failed_requests", 0),
];

/// What an experiment found.
#[derive(Debug, Clone)]
pub struct Results {
    /// A row for each run, variant by variant.
    pub rows: Vec<Row>,
    pub(super) settings: Settings,
}

impl Results {
    fn notes(&self) -> Vec<String> {
        let Settings { experiment, keys, seconds, failure, .. } = self.settings;
        let setup = format!(
            "Set-up: MFTL on the paper drive, with a read cache of {} MiB; {keys} keys, all loaded, with values of \
             {VALUE_BYTES} bytes; {seconds} s measured after {WARM_UP:?} of warm-up. Each request goes to a random \
             node, which pays for it as for any request. Latencies include the wait behind the others in flight. \
             Where the busiest CPU is well under 100%, latency bounds the rate, and a greater --depth raises it.",
            READ_CACHE_BYTES >> 20
        );
        let variants = match experiment {
            Experiment::Hermes => CRAQ_NOTE.into(),
            Experiment::Reads => READS_NOTE.into(),
            Experiment::HotCache => {
                format!(
                    "The hot cache first has {LEARNING:?} of a light load to find its keys, which never change."
                )
            }
        };
        let mut notes = vec![cost_note(COSTS), setup, variants];
        notes.extend(failure.then(|| FAILURE_NOTE.into()));
        notes.extend(target_notes(&self.settings, &self.rows));
        notes
    }

    /// The rows with their plots.
    pub fn report(&self) -> Report {
        let title = match self.settings.experiment {
            Experiment::Hermes => "Hermes against primary-backup and CRAQ: single gets and puts on one shard",
            Experiment::HotCache => "The hot cache: single gets and puts on 9 nodes",
            Experiment::Reads => "Reads on any replica: single gets and puts on one shard",
        };
        let mut settings = json!(self.settings);
        settings["costs"] = json!(COSTS);
        Report {
            title: title.into(),
            notes: self.notes(),
            settings,
            results: to_values(&self.rows),
            columns: COLUMNS.into(),
            plots: plots(&self.settings, &self.rows),
            ..Report::default()
        }
    }
}
