//! The experiments on replication, at a small size.

use semel_lab::replication::{Experiment, Results, Row, Settings, Variant, run};
use semel_lab::{Error, Silent};

/// One short run of each variant, on three replicas.
fn small(experiment: Experiment, write_percent: f64, zipf: f64) -> Settings {
    let mut settings = Settings::new(experiment);
    settings.write_percent = vec![write_percent];
    settings.zipf = vec![zipf];
    settings.replicas = vec![3];
    settings.depth = vec![32];
    settings.hot_cache_bytes.truncate(1);
    settings.keys = 500;
    settings.seconds = 0.02;
    settings.failure = false;
    settings
}

fn row(results: &Results, variant: Variant) -> &Row {
    results.rows.iter().find(|row| row.parameters.variant == variant).expect("every variant has a row")
}

#[test]
fn local_reads_run_at_the_rate_that_the_costs_allow() {
    let results = run(&small(Experiment::Hermes, 0.0, 0.0), &Silent).expect("it runs");
    // A get costs a node 9 µs. The primary pays that for every get, and the others each for a third of them.
    for (variant, nodes) in [(Variant::Primary, 1.0), (Variant::Craq, 3.0), (Variant::Hermes, 3.0)] {
        let share = row(&results, variant).ops_per_sec / (nodes * 1e6 / 9.0);
        assert!((0.93..1.02).contains(&share), "{variant:?} has {share} of the model's rate");
    }
    assert!(row(&results, Variant::Hermes).messages_per_op < 0.01);
    assert!((row(&results, Variant::Primary).messages_by_kind["read"] - 2.0 / 3.0).abs() < 0.05);
}

#[test]
fn contended_runs_read_back_right_and_repeat_from_their_seed() {
    let mut settings = small(Experiment::Hermes, 20.0, 0.99);
    settings.write_percent.push(50.0);
    let results = run(&settings, &Silent).expect("every value reads back");
    assert!(row(&results, Variant::Craq).messages_by_kind["version query"] > 0.05);

    let report = results.report();
    assert_eq!(report.results, run(&settings, &Silent).expect("it runs again").report().results);
    for field in ["ops_per_sec", "mean_latency_us", "p99_latency_us", "write_percent", "zipf", "replicas"] {
        assert!(report.results.iter().all(|result| result[field].as_f64() > Some(0.0)), "{field}");
    }
    let page = report.html(settings.seed).expect("it has a page");
    assert!(page.contains("Throughput against write ratio") && !page.contains("against skew"));
}

#[test]
fn throughput_stops_at_a_death_and_comes_back() {
    let mut settings = small(Experiment::Hermes, 5.0, 0.0);
    settings.failure = true;
    let results = run(&settings, &Silent).expect("it runs");
    let failures: Vec<_> = results.rows.iter().filter_map(|row| row.failure.as_ref()).collect();
    assert_eq!(failures.len(), 2);
    for failure in failures {
        assert!((100.0..2000.0).contains(&failure.stall_ms), "{failure:?}");
        assert!(failure.timeline[failure.timeline.len() - 1] > failure.timeline[0] / 3.0, "{failure:?}");
    }
}

#[test]
fn hot_cache_answers_skewed_reads_without_messages() {
    let results = run(&small(Experiment::HotCache, 0.0, 0.99), &Silent).expect("it runs");
    let cached = row(&results, Variant::HotCache);
    assert!(cached.hit_percent > Some(50.0), "{cached:?}");
    assert!(cached.messages_per_op < row(&results, Variant::None).messages_per_op / 2.0, "{cached:?}");
}

#[test]
fn replicas_that_do_not_divide_the_nodes_are_refused() {
    for replicas in [vec![5], vec![0], Vec::new()] {
        let mut settings = Settings::new(Experiment::HotCache);
        settings.replicas = replicas;
        assert!(matches!(run(&settings, &Silent), Err(Error::Setting { name: "replicas", .. })));
    }
}
