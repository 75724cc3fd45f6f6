//! The plots of a run of FTLs, with the thesis's figures beside ours.

use serde_json::Value;

use super::compare::Preset;
use super::plot::Plot;
use super::report::Report;

/// Table 3.1: the share of gets, and thousands of requests a second for MFTL and for VFTL.
const TABLE_3_1: [(u8, f64, f64); 4] =
    [(100, 456.0, 351.0), (75, 430.0, 295.0), (50, 277.0, 217.0), (25, 189.0, 215.0)];
/// Figure 5.6: the share of gets, and SkimpyFTL's throughput as a share of MFTL's.
const FIGURE_5_6: [(f64, f64); 2] = [(100.0, 91.0), (75.0, 72.0)];

/// The plots of any run of FTLs, against the field `x`.
pub(super) fn plots(results: &[Value], x: &'static str) -> Vec<Plot> {
    let axis = if x == "get_percent" { "gets, percent" } else { "workload" };
    let writing = || results.iter().filter(|result| result["write_amplification"].as_f64() > Some(0.0));
    let reading = || results.iter().filter(|result| result["get_mean_us"].as_f64() > Some(0.0));
    let mut tail = Plot::new("Get latency by percentile, in the last run that reads", "percentile", "µs");
    let last = reading().next_back().map(|result| &result["workload"]);
    let mut wear = Plot::new(
        "Wear at the end: erases of the least worn, the mean and the most worn chunk",
        "chunk",
        "erases",
    );
    for result in results.iter().filter(|result| Some(&result["workload"]) == last) {
        for (name, field) in
            [("50", "get_p50_us"), ("90", "get_p90_us"), ("99", "get_p99_us"), ("99.9", "get_p999_us")]
        {
            tail.add_at(result["ftl"].as_str().unwrap_or(""), name, result[field].as_f64().unwrap_or(0.0));
        }
    }
    for result in results
        .iter()
        .filter(|result| Some(&result["workload"]) == results.last().map(|last| &last["workload"]))
    {
        for (name, count) in
            ["min", "mean", "max"].into_iter().filter_map(|name| Some((name, result["wear"][name].as_f64()?)))
        {
            wear.add_at(result["ftl"].as_str().unwrap_or(""), name, count);
        }
    }
    vec![
        Plot::new("Throughput", axis, "requests a second").of(results, "ftl", x, "ops_per_sec"),
        Plot::new("Memory against throughput", "index bytes a key", "requests a second").of(
            results,
            "ftl",
            "index_bytes_per_key",
            "ops_per_sec",
        ),
        tail,
        Plot::new("Put latency, 99th percentile", axis, "µs").of(writing(), "ftl", x, "put_p99_us"),
        Plot::new("Write amplification", axis, "flash bytes for each user byte").of(
            writing(),
            "ftl",
            x,
            "write_amplification",
        ),
        wear,
    ]
}

/// Puts the thesis's figures beside ours.
pub(super) fn add_thesis(report: &mut Report, preset: Option<Preset>) {
    let mut share = Plot::new("Throughput as a share of MFTL's", "gets, percent", "percent");
    let of_mftl = |result: &Value| {
        report
            .results
            .iter()
            .find(|other| other["ftl"] == "mftl" && other["workload"] == result["workload"])?["ops_per_sec"]
            .as_f64()
    };
    for result in report.results.iter().filter(|result| result["ftl"] != "dram") {
        if let (Some(name), Some(x), Some(own), Some(mftl)) = (
            result["ftl"].as_str(),
            result["get_percent"].as_f64(),
            result["ops_per_sec"].as_f64(),
            of_mftl(result),
        ) {
            share.add(name, x, 100.0 * own / mftl);
        }
    }
    if preset != Some(Preset::Table31) {
        FIGURE_5_6.iter().for_each(|&(x, y)| share.add_thesis("skimpy", x, y));
    }
    if preset != Some(Preset::Figure56) {
        for (percent, mftl, vftl) in TABLE_3_1 {
            share.add_thesis("vftl", percent.into(), 100.0 * vftl / mftl);
            for (name, thousands) in [("mftl", mftl), ("vftl", vftl)] {
                report.plots[0].add_thesis(name, percent.into(), thousands * 1e3);
                let ours = report.results.iter_mut().filter(|result| {
                    preset.is_some() && result["ftl"] == name && result["get_percent"] == percent
                });
                ours.for_each(|result| result["thesis_ops_per_sec"] = (thousands * 1e3).into());
            }
        }
    }
    report.plots.insert(1, share);
    if preset.is_none() {
        report
            .notes
            .push("The thesis's figures in the plots come from its own set-ups; --preset runs those.".into());
    }
}
