//! Messages of the peer protocol as each release since 0.2 encoded them. A field or a variant that is put in among the
//! others, or changes its type, makes some of them read otherwise.

use std::collections::HashSet;
use std::fmt::Debug;

use rand::{Rng, SeedableRng};
use semel_cluster::protocol::{Request, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{later_releases, save, unpack};

/// Messages that between them show every variant and field that a seeded search comes upon. They are well formed, but
/// make no sense.
fn samples<T: Serialize + DeserializeOwned + Debug>() -> Vec<Vec<u8>> {
    let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    let mut seen = HashSet::new();
    let mut samples = Vec::new();
    for _ in 0..200_000 {
        // Variants are chosen near the start. After that, small numbers keep lists short and options valid.
        let byte = |place| rng.random_range(0..if place < 5 { 40 } else { 3 });
        let mut bytes: Vec<u8> = (0..80).map(byte).collect();
        for byte in bytes.iter_mut().take(5).skip(1).filter(|_| rng.random_bool(0.6)) {
            *byte %= 3;
        }
        let Ok(message) = postcard::from_bytes::<T>(&bytes) else { continue };
        let text = format!("{message:?}");
        let names: Vec<_> =
            text.split(|letter: char| !letter.is_alphabetic()).filter(|name| name.len() > 1).collect();
        let known = seen.len();
        seen.extend(names.iter().map(|name| format!("{} {name}", names[0])));
        if seen.len() > known {
            samples.push(postcard::to_stdvec(&message).unwrap());
        }
    }
    samples
}

/// How many of `samples` this build does not read to their end and write again as they are.
fn misread<T: Serialize + DeserializeOwned>(samples: &[Vec<u8>]) -> usize {
    let again = |sample: &[u8]| postcard::to_stdvec(&postcard::from_bytes::<T>(sample).ok()?).ok();
    samples.iter().filter(|&sample| again(sample).as_ref() != Some(sample)).count()
}

#[test]
fn this_build_reads_its_own_messages_and_would_notice_a_shifted_variant() {
    let requests = samples::<Request>();
    let responses = samples::<Response>();
    assert_eq!([misread::<Request>(&requests), misread::<Response>(&responses)], [0, 0]);
    let kinds = |samples: &[Vec<u8>]| samples.iter().map(|sample| sample[0]).collect::<HashSet<_>>().len();
    assert!(
        kinds(&requests) >= 13 && kinds(&responses) >= 31,
        "{} and {}",
        kinds(&requests),
        kinds(&responses)
    );

    let shifted: Vec<_> = requests.iter().map(|sample| [&[sample[0] + 1], &sample[1..]].concat()).collect();
    assert!(misread::<Request>(&shifted) > requests.len() / 2);
    save("messages.json", &serde_json::to_vec(&[requests, responses]).unwrap());
}

#[test]
fn the_messages_of_each_release_read_as_they_did() {
    for release in later_releases() {
        let saved = unpack(&release.join("messages.json.gz"));
        let [requests, responses]: [Vec<Vec<u8>>; 2] = serde_json::from_slice(&saved).unwrap();
        assert_eq!([misread::<Request>(&requests), misread::<Response>(&responses)], [0, 0], "{release:?}");
    }
}
