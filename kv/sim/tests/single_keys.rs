//! Seeded slices of the simulations of Hermes and of the hot cache, and proof that the check of linearizability can fail.

use semel_sim::{Plant, Protocol, RegisterTrial};

const TRIAL: RegisterTrial =
    RegisterTrial { protocol: Protocol::HotCache, ownership: false, reshape: false, plant: None };

#[test]
fn cached_reads_stay_linearizable_through_faults_and_moves() {
    let mut verdicts = Vec::new();
    for seed in 1..=28 {
        let verdict = RegisterTrial { reshape: seed > 21, ..TRIAL }.run(seed);
        assert_eq!(verdict.violation, None, "seed {seed}");
        verdicts.push(verdict);
    }
    assert!(verdicts.iter().map(|verdict| verdict.cache_hits).sum::<u64>() > 5000);
    assert!(verdicts.iter().map(|verdict| verdict.failovers).sum::<u64>() > 10);
    assert!(verdicts.iter().any(|verdict| verdict.moves > 0));
}

#[test]
fn hermes_stays_linearizable_through_faults() {
    let mut failovers = 0;
    for seed in 1..=28 {
        let verdict = RegisterTrial { protocol: Protocol::Hermes, ..TRIAL }.run(seed);
        assert_eq!(verdict.violation, None, "seed {seed}");
        failovers += verdict.failovers;
    }
    assert!(failovers > 10);
}

#[test]
fn every_planted_bug_is_caught_in_each_protocol() {
    for protocol in [Protocol::Hermes, Protocol::HotCache, Protocol::ReadsAny] {
        for plant in [Plant::ReadInvalid, Plant::ReadWithoutLease, Plant::SkipInvalidation] {
            let trial = RegisterTrial { protocol, plant: Some(plant), ..TRIAL };
            let run = |seed| trial.run(seed).violation.map(|violation| (seed, violation));
            let caught =
                (1..200).filter_map(run).find(|(_, violation)| violation.contains("not linearizable"));
            let (seed, violation) = caught.unwrap_or_else(|| panic!("{plant:?} went unnoticed"));
            assert_eq!(run(seed), Some((seed, violation)), "a seed must replay");
        }
    }
}
