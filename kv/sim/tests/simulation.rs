//! A seeded slice of the cluster's simulation, proof that its checker can fail, and message counts.
#![allow(clippy::unwrap_used)]

use semel_cluster::Reads;
use semel_sim::{
    Behaviour, Costs, Experiment, Plant, Policy, Scenario, Shape, Style, Trial, torture, torture_collections,
};

#[test]
fn faults_lose_no_write_and_make_no_cycle() {
    for kairos in [false, true] {
        let verdicts: Vec<_> = (1..=42).map(|seed| (seed, torture(seed, kairos, None))).collect();
        for (seed, verdict) in &verdicts {
            assert_eq!(verdict.violation, None, "seed {seed}, kairos {kairos}");
        }
        assert!(verdicts.iter().map(|(_, verdict)| verdict.failovers).sum::<u64>() > 30);
        assert_eq!(verdicts.iter().any(|(_, verdict)| verdict.cache_hits > 0), kairos);
    }
}

#[test]
fn faults_leave_collections_whole_and_their_garbage_reaped() {
    let mut committed = 0;
    for seed in 1..=14 {
        let verdict = torture_collections(seed, seed % 2 == 0, None);
        assert_eq!(verdict.violation, None, "seed {seed}");
        committed += verdict.committed;
    }
    assert!(committed > 1000);
}

#[test]
fn faults_lose_no_write_while_keys_move_and_nodes_leave_and_return() {
    let mut verdicts = Vec::new();
    for seed in 1..=28 {
        let trial =
            Trial { reshape: true, kairos: seed % 2 == 0, collections: seed % 5 == 0, ..Trial::default() };
        let verdict = trial.run(seed);
        assert_eq!(verdict.violation, None, "seed {seed}");
        verdicts.push(verdict);
    }
    assert!(verdicts.iter().map(|verdict| verdict.moves).sum::<u64>() > 50);
    assert!(verdicts.iter().any(|verdict| verdict.removals > 0));
    assert!(verdicts.iter().any(|verdict| verdict.resumptions > 0));
}

#[test]
fn what_a_move_left_is_swept_though_a_restore_of_etcd_has_lost_its_plan() {
    let trial = Trial { reshape: true, ownership: true, reads: Reads::Any, ..Trial::default() };
    assert_eq!(trial.run(3263).violation, None);
}

#[test]
fn a_planted_stale_route_is_caught() {
    let trial = Trial { reshape: true, plant: Some(Plant::StaleRoute), ..Trial::default() };
    let is_wrong_data =
        |violation: String| violation.contains("read key") || violation.contains("not its own");
    assert!((1..100).any(|seed| trial.run(seed).violation.is_some_and(is_wrong_data)));
}

#[test]
fn a_planted_bug_is_caught_in_collections() {
    assert!(
        (1..300).any(|seed| torture_collections(seed, false, Some(Plant::SkipMerge)).violation.is_some())
    );
}

#[test]
fn scripted_histories_end_as_they_must() {
    use Scenario::*;
    for scenario in [
        PreparedHoldsWatermark,
        CommitOutlivesPartition,
        OldTimestampIsRefused,
        KeyReadTwice,
        MisledReaderRetriesOnce,
        WriteAtTheSnapshotIsNoticed,
        ExpiredKeyStaysExpired,
        ExpirySpoilsScan,
    ] {
        assert_eq!(scenario.run(), Ok(()), "{scenario:?}");
    }
}

#[test]
fn in_a_busy_client_validations_are_piggybacked_on_reads() {
    let behaviour = Behaviour { cache: Some((Policy::IdealLease, 1 << 20)), ..Behaviour::default() };
    let experiment = Experiment {
        behaviour,
        depth: 16,
        ..Experiment::new(Costs { one_way_us: 500.0, ..Costs::default() })
    };
    let measured =
        experiment.run(1, |rng| Shape { reads: vec![rand::Rng::random(rng), 1], writes: vec![] }).unwrap();
    assert!(measured.fresh_hit_percent > 45.0 && measured.local_percent < 50.0, "{measured:?}");
    assert!(measured.messages_per_txn.get("validate").is_none_or(|&count| count < 0.25), "{measured:?}");
}

#[test]
fn every_planted_bug_is_caught() {
    for plant in [
        Plant::ForgetReadsAtValidation,
        Plant::GuessOutcomes,
        Plant::SkipMerge,
        Plant::TrustCache,
        Plant::TrustEtcd,
    ] {
        let run = |seed| {
            torture(seed, plant == Plant::TrustCache, Some(plant))
                .violation
                .map(|violation| (seed, violation))
        };
        let caught = (1..1000).find_map(run).unwrap_or_else(|| panic!("{plant:?} went unnoticed"));
        assert_eq!(run(caught.0), Some(caught), "a seed must replay");
    }
}

/// The kinds of request that each commit takes, and how many of each.
fn messages(
    experiment: &Experiment,
    reads: &'static [u64],
    writes: &'static [u64],
) -> Vec<(&'static str, f64)> {
    let measured = experiment.run(1, |_| Shape { reads: reads.to_vec(), writes: writes.to_vec() }).unwrap();
    measured
        .messages_per_txn
        .into_iter()
        .map(|(kind, count)| (kind, count.round()))
        .filter(|&(kind, count)| kind != "upkeep" && count > 0.0)
        .collect()
}

#[test]
fn a_read_only_commit_sends_nothing_and_one_shard_commits_in_one_round_to_a_quorum() {
    let experiment = Experiment {
        shards: 3,
        replicas: 3,
        ..Experiment::new(Costs { one_way_us: 500.0, ..Costs::default() })
    };
    assert_eq!(messages(&experiment, &[1, 2, 3, 4], &[]), [("read", 4.0)]);
    // The trailing backup's messages carry several commits each.
    assert_eq!(messages(&experiment, &[], &[1]), [("prepare", 1.0), ("replicate", 1.0)]);
    assert!(
        (1800.0..2200.0).contains(
            &experiment.run(1, |_| Shape { reads: vec![], writes: vec![1] }).unwrap().mean_latency_us
        )
    );
    let behaviour = Behaviour { cache: Some((Policy::IdealLease, 1 << 20)), ..Behaviour::default() };
    assert_eq!(
        messages(
            &Experiment {
                behaviour,
                style: Style::Within(std::time::Duration::from_millis(100)),
                ..experiment
            },
            &[1, 2, 3, 4],
            &[]
        ),
        []
    );
}
