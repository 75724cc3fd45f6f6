//! A seeded slice of the hot cache's simulation, and proof that the check of linearizability can fail.

use semel_sim::{Plant, Protocol, RegisterTrial};

const TRIAL: RegisterTrial = RegisterTrial { protocol: Protocol::HotCache, reshape: false, plant: None };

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
fn every_bug_planted_in_the_cache_is_caught() {
    for plant in [Plant::ReadInvalid, Plant::ReadWithoutLease, Plant::SkipInvalidation] {
        let trial = RegisterTrial { plant: Some(plant), ..TRIAL };
        let run = |seed| trial.run(seed).violation.map(|violation| (seed, violation));
        let (seed, violation) = (1..200).find_map(run).unwrap_or_else(|| panic!("{plant:?} went unnoticed"));
        assert!(violation.contains("not linearizable"), "{plant:?}: {violation}");
        assert_eq!(run(seed), Some((seed, violation)), "a seed must replay");
    }
}
