//! Results on standard output, and progress on standard error.

use std::io::Write;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// Writes to standard output. Unlike `print!`, it does not panic when that is closed.
pub(crate) fn print(text: &str) -> anyhow::Result<()> {
    let mut out = std::io::stdout().lock();
    out.write_all(text.as_bytes())?;
    Ok(out.flush()?)
}

pub(crate) fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    print(&(serde_json::to_string_pretty(value)? + "\n"))
}

/// Text that may come from a user, made unable to start a line or steer a terminal.
pub(crate) fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// Lines up rows under a heading: the first column to the left, the others to the right.
pub(crate) fn table(heading: &[&str], rows: &[Vec<String>]) -> String {
    let heading: Vec<String> = heading.iter().map(|&title| title.into()).collect();
    let all = || std::iter::once(&heading).chain(rows);
    let width = |column: usize| all().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..heading.len()).map(width).collect();
    let cell = |(column, text): (usize, &String)| match (column, widths[column], one_line(text)) {
        (0, width, text) => format!("{text:<width$}"),
        (_, width, text) => format!("  {text:>width$}"),
    };
    all()
        .map(|row| row.iter().enumerate().map(cell).collect::<String>().trim_end().to_owned() + "\n")
        .collect()
}

/// A bar of `steps`, or a spinner. It shows only on a terminal, and clears itself.
pub(crate) fn progress(steps: Option<u64>) -> ProgressBar {
    let template = if steps.is_some() {
        "{bar:30} {percent:>3}% {elapsed} {msg}"
    } else {
        "{spinner} {human_pos} {msg} {elapsed}"
    };
    let style = ProgressStyle::with_template(template).expect("the template is fixed");
    steps
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}
