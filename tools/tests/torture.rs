//! A short seeded slice of `semel torture`, and proof that it catches what it looks for.
#![allow(clippy::unwrap_used)]

/// Whether the run passed, and its report.
fn torture(flags: &str) -> (bool, serde_json::Value) {
    let output = std::process::Command::new(env!("CARGO_BIN_EXE_semel"))
        .args(["torture", "--json"])
        .args(flags.split(' '))
        .output()
        .unwrap();
    (output.status.success(), serde_json::from_slice(&output.stdout).unwrap())
}

#[test]
fn no_ftl_loses_anything() {
    let (passed, report) = torture("--seeds 32");
    assert!(passed && report["violations"] == 0 && report["cuts"].as_u64() > Some(2000), "{report}");
}

#[test]
fn a_flush_that_fails_during_a_clean_stop_is_named_as_the_cause() {
    let (passed, report) = torture("--ftl vftl --seed 9111 --seeds 1");
    assert!(passed, "{report}");
}

#[test]
fn each_planted_bug_is_caught_on_every_ftl_and_its_seed_replays() {
    for bug in ["ack-before-flush", "erase-before-durable", "drop-tombstone-early"] {
        for ftl in ["mftl", "skimpy", "vftl", "sftl"] {
            let (passed, report) = torture(&format!("--plant {bug} --ftl {ftl} --seeds 60"));
            assert!(!passed, "{bug} went unnoticed on {ftl}");
            let failure = &report["failures"][0];
            let (_, again) =
                torture(failure["replay"].as_str().unwrap().trim_start_matches("semel torture "));
            assert_eq!(again["failures"][0], *failure);
        }
    }
}

#[test]
fn no_ftl_loses_anything_behind_a_write_buffer() {
    for kind in ["volatile", "protected"] {
        let (passed, report) = torture(&format!("--write-buffer {kind} --seeds 12"));
        assert!(passed && report["cuts"].as_u64() > Some(700), "{report}");
    }
}

#[test]
fn a_missing_flush_is_caught_unless_the_buffer_is_protected() {
    for ftl in ["mftl", "skimpy", "vftl", "sftl"] {
        let (passed, report) =
            torture(&format!("--write-buffer volatile --plant skip-flush --ftl {ftl} --seeds 5"));
        assert!(!passed, "it went unnoticed on {ftl}");
        assert!(report["failures"][0]["replay"].as_str().unwrap().contains("--write-buffer volatile"));
    }
    // VFTL is left out: its upper log flushes the lower one, whose open page no drive can protect.
    let (passed, report) =
        torture("--write-buffer protected --plant skip-flush --ftl mftl,skimpy,sftl --seeds 3");
    assert!(passed, "{report}");
}

#[test]
fn collections_stay_whole_on_every_key_value_ftl() {
    let (passed, report) = torture("--collections --ftl mftl,skimpy,vftl --seeds 6");
    assert!(passed && report["cuts"].as_u64() > Some(300), "{report}");
    assert!(report["coverage"]["writes"].as_u64() > Some(1000), "{report}");
}

#[test]
fn a_planted_bug_is_caught_in_collections_and_its_seed_replays() {
    for ftl in ["mftl", "skimpy", "vftl"] {
        let (passed, report) =
            torture(&format!("--collections --plant ack-before-flush --ftl {ftl} --seeds 30"));
        assert!(!passed, "it went unnoticed on {ftl}");
        let failure = &report["failures"][0];
        let (_, again) = torture(failure["replay"].as_str().unwrap().trim_start_matches("semel torture "));
        assert_eq!(again["failures"][0], *failure);
    }
}

#[test]
fn a_cut_between_the_flushes_of_partitions_leaves_a_transaction_whole_or_absent() {
    for flags in ["--seeds 9", "--seeds 3 --collections", "--seeds 3 --write-buffer volatile"] {
        let (passed, report) = torture(&format!("--partitions 4 {flags}"));
        assert!(passed && report["coverage"]["torn_commits"].as_u64() > Some(20), "{report}");
    }
}

#[test]
fn each_planted_bug_of_partitions_is_caught_and_its_seed_replays() {
    for bug in ["keep-torn-commit", "ignore-dependency", "ack-before-flush"] {
        let (passed, report) = torture(&format!("--partitions 4 --plant {bug} --seeds 30"));
        assert!(!passed, "{bug} went unnoticed");
        let failure = &report["failures"][0];
        let (_, again) = torture(failure["replay"].as_str().unwrap().trim_start_matches("semel torture "));
        assert_eq!(again["failures"][0], *failure);
    }
}
