//! What the experiment on locality found.

use semel_sim::READ_CACHE_BYTES;
use serde_json::json;

use super::applications::{CONTESTANTS, STATIONS};
use super::row::Row;
use super::settings::{LEARNING, REPLICAS, Settings, VALUE_BYTES, Variant, WARM_UP, Workload};
use super::targets::target_notes;
use crate::experiments::simulated::cost_note;
use crate::experiments::txn::COSTS;
use crate::report::document::{Report, to_values};
use crate::report::plot::Plot;
use crate::report::table::Column;

const VARIANTS_NOTE: &str = "static leaves each row where its hash puts it, and ownership starts from there. hash-tags starts each \
                             row at its user's node and leaves it, which the application must arrange. ideal is that with no \
                             remote transaction, and with the pipelined commits that ownership has too.";
const COLUMNS: [Column; 11] = [
    Column::new("workload", "workload", 0),
    Column::new("variant", "variant", 0),
    Column::new("remote %", "remote_percent", 1),
    Column::new("txn/s", "ops_per_sec", 0),
    Column::new("× static", "speedup", 2),
    Column::new("mean µs", "mean_latency_us", 0),
    Column::new("p99 µs", "p99_latency_us", 0),
    Column::new("one shard %", "single_shard_percent", 1),
    Column::new("moves/s", "moves_per_sec", 0),
    Column::new("messages/txn", "messages_per_op", 2),
    Column::new("busiest CPU %", "busiest_cpu_percent", 0),
];

/// What the experiment found.
#[derive(Debug, Clone)]
pub struct Results {
    /// A row for each run, workload by workload.
    pub rows: Vec<Row>,
    pub(super) settings: Settings,
}

impl Results {
    fn workloads(&self) -> impl Iterator<Item = Workload> {
        let ideals = self.rows.iter().filter(|row| row.parameters.variant == Variant::Ideal);
        ideals.map(|row| row.parameters.workload)
    }

    fn notes(&self) -> Vec<String> {
        let Settings { shards, users, depth, seconds, .. } = self.settings;
        let setup = format!(
            "Set-up: {shards} shards of {REPLICAS} replicas; MFTL on the paper drive, with a read cache of {} MiB. Each shard \
             has {users} equally active users, {STATIONS} base stations and {CONTESTANTS} contestants; a row is one key of \
             {VALUE_BYTES} bytes. Each primary has {depth} transactions in flight, which it runs as it does scripts, and a \
             remote one takes its users from the whole cluster. {seconds} s are measured.",
            READ_CACHE_BYTES >> 20
        );
        let flattery = format!(
            "In favour of ownership: it is measured after {LEARNING} transactions for each user, so the first move of \
             each row is left out (the others after {WARM_UP}). A node's messages to itself cost nothing, and so does \
             the application's own work."
        );
        let mut notes = vec![cost_note(COSTS), setup, VARIANTS_NOTE.into(), flattery];
        notes.extend(self.workloads().flat_map(|workload| target_notes(&self.rows, workload)));
        notes
    }

    fn plot(&self, workload: Workload) -> Plot {
        let mut plot = Plot::new(workload.name(), "remote transactions, percent", "transactions a second");
        for row in self.rows.iter().filter(|row| row.parameters.workload == workload) {
            let name = json!(row.parameters.variant);
            let name = name.as_str().unwrap_or_default();
            let mut shares = vec![row.parameters.remote_percent];
            if row.parameters.variant == Variant::Ideal {
                shares.extend(self.settings.remote_percent.iter().copied().reduce(f64::max));
            }
            for share in shares {
                plot.add(name, share, row.ops_per_sec);
            }
        }
        plot
    }

    /// The rows with their plots.
    pub fn report(&self) -> Report {
        let mut settings = json!(self.settings);
        settings["experiment"] = json!("locality");
        settings["costs"] = json!(COSTS);
        Report {
            title: "Ownership against static sharding".into(),
            notes: self.notes(),
            settings,
            results: to_values(&self.rows),
            columns: COLUMNS.into(),
            plots: self.workloads().map(|workload| self.plot(workload)).collect(),
            ..Report::default()
        }
    }
}
