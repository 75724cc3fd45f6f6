//! Every target on its seeds, on seeded mutations of them, and on each input that has ever failed.

use std::path::Path;

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use crate::targets::Target;

const MUTATIONS: usize = 500;
/// What lies at the edges of numbers, in binary and in text.
const EXTREMES: &[&[u8]] = &[&[0], &[0x7f], &[0x80], &[0xff], &[0xff; 8], b"-1", b"18446744073709551615"];

fn mutate(input: &mut Vec<u8>, random: &mut Pcg64) {
    let start = random.random_range(0..=input.len());
    let end = input.len().min(start + random.random_range(0..8));
    let new = match random.random_range(0..4) {
        0 => Vec::new(),
        1 => input[start..end].repeat(2),
        2 => EXTREMES.choose(random).unwrap().to_vec(),
        _ => (start..end).map(|_| random.random()).collect(),
    };
    input.splice(start..end, new);
}

fn past_failures(name: &str) -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("failures").join(name);
    let files = std::fs::read_dir(folder).into_iter().flatten();
    files.map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect()
}

fn withstands(name: &str) {
    let target = Target::named(name);
    let seeds = target.seeds();
    let mut inputs = [seeds.clone(), past_failures(name)].concat();
    let mut random = Pcg64::seed_from_u64(1);
    for seed in seeds.iter().cycle().take(MUTATIONS) {
        let mut input = seed.clone();
        for _ in 0..random.random_range(1..4) {
            mutate(&mut input, &mut random);
        }
        inputs.push(input);
    }
    for input in inputs {
        let outcome = std::panic::catch_unwind(|| target.run(&input));
        assert!(outcome.is_ok(), "{name} fails on b\"{}\"", input.escape_ascii());
    }
}

#[test]
fn resp_withstands_bad_input() {
    withstands("resp");
}

#[test]
fn peers_withstand_bad_input() {
    withstands("peers");
}

#[test]
fn rdb_withstands_bad_input() {
    withstands("rdb");
}

#[test]
fn dumps_withstand_bad_input() {
    withstands("dumps");
}

#[test]
fn traces_withstand_bad_input() {
    withstands("traces");
}

#[test]
fn configs_withstand_bad_input() {
    withstands("configs");
}

#[test]
fn pages_withstand_bad_input() {
    withstands("pages");
}

#[test]
fn labels_withstand_bad_input() {
    withstands("labels");
}
