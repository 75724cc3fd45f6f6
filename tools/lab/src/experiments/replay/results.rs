//! What a replay found, and what a reader must know of how.

use std::path::PathBuf;

use semel_nvme_emu::text::format_size;
use serde::Serialize;
use serde_json::{Value, json};

use super::conventional;
use super::pace::Pace;
use super::settings::Settings;
use crate::flash_use::DriveTime;
use crate::report::charts::ftl_plots;
use crate::report::document::{Report, to_values};
use crate::report::table::Column;
use crate::rig::row::{FtlRow, columns, write_part_columns};
use crate::rig::setup::Setup;
use crate::rig::subject::Subject;
use crate::trace::survey::{Survey, Timeline};

const LEGEND: &str = "Gets are the trace's reads, and puts its writes and deletes. The second table splits write \
    amplification into its parts. The third splits the mean time of a flash read and of a program, in µs.";
const UNSTEADY: &str = "In a row that is not steady, GC never ran or the mean latency still moved by over 5% near the \
    end. Its figures hold for this trace, but a longer one would give others.";

/// How the trace was played.
#[derive(Debug, Clone)]
pub(super) struct Method {
    trace: PathBuf,
    speed: Option<f64>,
    precondition: u8,
    is_default_precondition: bool,
    timeline: Timeline,
    is_of_keys: bool,
    /// The subjects that cannot be as full as was asked.
    pub(super) capped: Vec<Subject>,
    /// Whether a conventional drive's FTL took SFTL's place.
    pub(super) has_firmware: bool,
}

impl Method {
    pub(super) fn new(settings: &Settings, precondition: u8, timeline: Timeline, is_of_keys: bool) -> Self {
        Self {
            trace: settings.trace.clone(),
            speed: settings.speed,
            precondition,
            is_default_precondition: settings.precondition.is_none(),
            timeline,
            is_of_keys,
            capped: Vec::new(),
            has_firmware: false,
        }
    }

    fn notes_on_time(&self) -> Vec<String> {
        let Some(speed) = self.speed else {
            return vec!["Requests start in the trace's order, as fast as the depth allows; --timed uses their arrival times.".into()];
        };
        let mut notes = vec![format!(
            "Requests arrive at the trace's times, at {speed} times its speed. A latency runs from a request's arrival \
             until all of it is read or durable, and includes queueing."
        )];
        let Timeline { out_of_order, most_early_ns, has_fractions_of_seconds, .. } = self.timeline;
        if out_of_order > 0 {
            let seconds = most_early_ns as f64 / 1e9;
            notes.push(format!(
                "Rows stamped earlier than a row above them arrive with that row: {out_of_order}, early by up to \
                 {seconds} s. Sort the trace by time to avoid that."
            ));
        }
        if !has_fractions_of_seconds {
            notes.push(
                "The trace's times are whole seconds, so each second's requests arrive in one burst.".into(),
            );
        }
        notes
    }

    fn notes_on_device(&self, read_first_bytes: u64) -> Vec<String> {
        let percent = self.precondition;
        let read_first = format_size(read_first_bytes);
        let mut note = match (percent, read_first_bytes) {
            (0, 0) => "The device starts empty; --precondition ages it.".into(),
            (0, _) => format!(
                "The device is not aged. It starts with only the {read_first} that the trace reads before writing, so \
                 that such a read gets a real flash page, as in MQSim."
            ),
            _ => format!(
                "The device is aged first: filled to {percent}%, then overwritten at random until its flash has been written twice."
            ),
        };
        if percent > 0 && self.is_default_precondition {
            note += &format!(
                " That is the default, as the trace reads {read_first} that it never wrote; --precondition 0 turns it off."
            );
        }
        let mut notes = vec![note];
        for subject in &self.capped {
            notes.push(format!("{subject} cannot be {percent}% full, and is as full as it can be."));
        }
        if self.has_firmware {
            notes.push(conventional::NOTE.into());
        } else if !self.is_of_keys {
            notes.push(
                "The volumes lie side by side, without the addresses that the trace never touches.".into(),
            );
        }
        notes
    }
}

/// What a replay tells of one subject beside its row.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Details {
    /// `None` unless the replay was timed.
    #[serde(flatten)]
    pub pace: Option<Pace>,
}

/// What a replay found.
#[derive(Debug, Clone)]
pub struct Results {
    /// A row for each subject.
    pub rows: Vec<FtlRow>,
    /// The details of each of those rows.
    pub details: Vec<Details>,
    /// The name of the trace's format, for people.
    pub format: &'static str,
    /// The number of its requests.
    pub requests: u64,
    /// What it holds.
    pub survey: Survey,
    pub(super) method: Method,
    pub(super) setup: Setup,
}

impl Results {
    fn notes(&self) -> Vec<String> {
        let mut notes = self.survey.notes.clone();
        notes.extend(
            self.rows.iter().zip(&self.details).filter_map(|(row, details)| details.pace?.warning(&row.ftl)),
        );
        notes.push(LEGEND.into());
        if self.rows.iter().any(|row| row.steady == Some(false)) {
            notes.push(UNSTEADY.into());
        }
        notes.push(self.setup.note());
        notes.extend(self.method.notes_on_time());
        notes.extend(self.method.notes_on_device(self.survey.read_first_bytes));
        notes.extend(self.rows.iter().find_map(|row| self.setup.note_on_dies(row)));
        notes
    }

    fn results(&self) -> Vec<Value> {
        let mut results = to_values(&self.rows);
        for (result, details) in results.iter_mut().zip(&self.details) {
            if let (Value::Object(result), Value::Object(details)) = (result, json!(details)) {
                result.extend(details);
            }
        }
        results
    }

    /// The rows with their plots.
    pub fn report(&self) -> Report {
        let Self { format, requests, setup, method, .. } = self;
        let name = method.trace.display().to_string();
        let size = format_size(setup.size_bytes);
        let mut settings = json!(setup);
        settings["trace"] = json!(name);
        settings["format"] = json!(format);
        settings["requests"] = json!(requests);
        settings["timed"] = json!(method.speed.is_some());
        settings["speed"] = json!(method.speed);
        settings["precondition_percent"] = json!(method.precondition);
        Report {
            title: format!("{name}: {requests} requests ({format}), depth {}, on {size}", setup.depth),
            notes: self.notes(),
            settings,
            trace: Some(json!(self.survey)),
            results: self.results(),
            columns: columns(Column::new("gets %", "get_percent", 1)),
            write_part_columns: write_part_columns(Column::new("gets %", "get_percent", 1)),
            drive_time_columns: DriveTime::columns(Column::new("gets %", "get_percent", 1)),
            plots: ftl_plots(&self.rows, "ftl"),
            ..Report::default()
        }
    }
}
