//! Seeded slices of the simulations of ownership and of reads on backups, and proof that their checks can fail.

use semel_cluster::Reads;
use semel_sim::{Plant, Protocol, RegisterTrial, Trial};

fn zeus() -> Trial {
    Trial { ownership: true, reads: Reads::Any, ..Trial::default() }
}

#[test]
fn faults_leave_one_owner_for_every_key_and_no_stale_read() {
    let mut verdicts = Vec::new();
    for seed in 1..=28 {
        let reads = if seed % 3 == 0 { Reads::Primary } else { Reads::Any };
        let trial =
            Trial { reads, kairos: seed % 4 == 0, reshape: seed > 21, collections: seed % 9 == 0, ..zeus() };
        let verdict = trial.run(seed);
        assert_eq!(verdict.violation, None, "seed {seed}");
        verdicts.push(verdict);
    }
    assert!(verdicts.iter().map(|verdict| verdict.keys_moved).sum::<u64>() > 500);
    assert!(verdicts.iter().map(|verdict| verdict.failovers).sum::<u64>() > 20);
}

#[test]
fn a_planted_stale_owner_is_caught() {
    let trial = Trial { plant: Some(Plant::StaleOwner), ..zeus() };
    let is_wrong_data =
        |violation: String| violation.contains("read key") || violation.contains("not its own");
    assert!((1..100).any(|seed| trial.run(seed).violation.is_some_and(is_wrong_data)));
}

#[test]
fn reads_on_backups_stay_linearizable_through_faults_and_moves() {
    let mut local_reads = 0;
    for seed in 1..=14 {
        let trial = RegisterTrial {
            protocol: Protocol::ReadsAny,
            ownership: seed % 2 == 0,
            reshape: seed > 11,
            plant: None,
        };
        let verdict = trial.run(seed);
        assert_eq!(verdict.violation, None, "seed {seed}");
        local_reads += verdict.local_reads;
    }
    assert!(local_reads > 2000);
}
