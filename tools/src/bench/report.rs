//! What an experiment found, as a table, as JSON and as one HTML file.

use serde::Serialize;
use serde_json::{Map, Value};

use super::plot::Plot;
use crate::output;

/// A column of the table: its title, the field of a result that fills it, and its decimal places.
pub(super) type Column = (&'static str, &'static str, usize);

#[derive(Default)]
pub(super) struct Report {
    pub(super) title: String,
    /// What the figures are and are not, such as that they are simulated.
    pub(super) notes: Vec<String>,
    pub(super) settings: Value,
    pub(super) results: Vec<Value>,
    pub(super) columns: Vec<Column>,
    pub(super) plots: Vec<Plot>,
    /// Figures that differ from run to run even on the virtual clock.
    pub(super) wall: Value,
}

pub(super) fn to_values<T: Serialize>(results: &[T]) -> anyhow::Result<Vec<Value>> {
    Ok(results.iter().map(serde_json::to_value).collect::<Result<_, _>>()?)
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

fn cell(value: &Value, places: usize) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        other => other.as_f64().map_or_else(|| other.to_string(), |number| format!("{number:.places$}")),
    }
}

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:1180px;margin:2em auto;padding:0 1em;color:#222}\
table{border-collapse:collapse;margin:1em 0;font-variant-numeric:tabular-nums}\
th,td{padding:.2em .7em;text-align:right;border-bottom:1px solid #ddd}th:first-child,td:first-child{text-align:left}\
figure{display:inline-block;margin:.5em;vertical-align:top;width:560px;max-width:100%}svg{max-width:100%;height:auto}\
figcaption{font-weight:600}pre{background:#f5f5f5;padding:1em;overflow:auto}";

impl Report {
    /// The titles and rows of the columns that any result fills.
    fn grid(&self) -> (Vec<&str>, Vec<Vec<String>>) {
        let columns: Vec<_> = self
            .columns
            .iter()
            .filter(|(_, field, _)| self.results.iter().any(|result| !result[field].is_null()))
            .collect();
        let rows = self
            .results
            .iter()
            .map(|result| columns.iter().map(|(_, field, places)| cell(&result[field], *places)).collect());
        (columns.iter().map(|column| column.0).collect(), rows.collect())
    }

    pub(super) fn text(&self) -> String {
        let ((heading, rows), notes) =
            (self.grid(), self.notes.iter().map(|note| output::one_line(note) + "\n").collect::<String>());
        format!("{}\n\n{}\n{notes}", output::one_line(&self.title), output::table(&heading, &rows))
    }

    pub(super) fn json(&self, seed: u64, wall_time: std::time::Duration) -> Value {
        let mut object = Map::new();
        object.insert("seed".into(), seed.into());
        object.insert("settings".into(), self.settings.clone());
        object.insert("notes".into(), self.notes.clone().into());
        object.insert("results".into(), self.results.clone().into());
        object.insert("wall_seconds".into(), wall_time.as_secs_f64().into());
        object.extend(self.wall.as_object().cloned().unwrap_or_default());
        object.into()
    }

    pub(super) fn html(&self, seed: u64) -> anyhow::Result<String> {
        let ((heading, rows), title) = (self.grid(), escape(&self.title));
        let row = |tag: &str, cells: Vec<&str>| {
            format!(
                "<tr>{}</tr>\n",
                cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect::<String>()
            )
        };
        let table = row("th", heading)
            + &rows
                .iter()
                .map(|cells| row("td", cells.iter().map(String::as_str).collect()))
                .collect::<String>();
        let notes: String = self.notes.iter().map(|note| format!("<p>{}</p>\n", escape(note))).collect();
        let figure = |plot: &Plot| {
            Ok(format!("<figure><figcaption>{}</figcaption>{}</figure>\n", escape(&plot.title), plot.svg()?))
        };
        let plots = self
            .plots
            .iter()
            .filter(|plot| !plot.is_empty())
            .map(figure)
            .collect::<anyhow::Result<String>>()?;
        let settings = escape(&serde_json::to_string_pretty(&self.settings)?);
        Ok(format!(
            "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{title}</title><style>{STYLE}</style></head>\n<body><h1>{title}</h1>\n{notes}{plots}\
             <h2>Results</h2>\n<table>\n{table}</table>\n<h2>Settings</h2>\n<p>Semel {}, seed {seed}.</p>\n<pre>{settings}</pre>\n</body></html>\n",
            env!("CARGO_PKG_VERSION")
        ))
    }
}
