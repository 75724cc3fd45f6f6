//! Random commands, wrong ones included, to Semel and to a real Redis. The replies must agree.

mod basics;
mod bits;
mod blocked;
mod collections;
mod databases;
mod events;
mod family;
mod geo;
mod sorting;
mod streams;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use semel_redis::client::{Client, Frame};

use crate::harness::{Folder, Process, STORES, amount, free_port, server};
use crate::script::Script;
use family::Family;

/// One connection to each server.
struct Twin {
    clients: [Client; 2],
    /// The names of the commands in its open MULTI.
    queued: Vec<Vec<u8>>,
}

impl Twin {
    fn connect(servers: [&Process; 2], protocol: u8) -> Self {
        let mut clients = servers.map(Process::client);
        for client in &mut clients {
            client.pipeline(&[format!("HELLO {protocol}"), "FLUSHALL".into()]).unwrap();
        }
        Self { clients, queued: Vec::new() }
    }

    /// Semel's reply and Redis's.
    fn call(&mut self, family: &Family, words: &[Vec<u8>]) -> [Frame; 2] {
        for client in &mut self.clients {
            client.send(words).and_then(|()| client.flush()).unwrap();
        }
        let mut replies = self.clients.each_mut().map(|client| client.receive().unwrap());
        for reply in &mut replies {
            (family.normalize)(&words[0], reply);
            if words[0].eq_ignore_ascii_case(b"exec") {
                for (item, name) in reply.items.iter_mut().zip(&self.queued) {
                    (family.normalize)(name, item);
                }
            }
        }
        match replies[0].bytes.as_deref() {
            Some(b"QUEUED") => self.queued.push(words[0].clone()),
            Some(b"OK") if words[0].eq_ignore_ascii_case(b"multi") => self.queued.clear(),
            _ => {}
        }
        replies
    }
}

/// The start of a command or a reply.
fn abridged(text: &str) -> String {
    text.chars().take(400).collect()
}

/// The first command whose replies differ.
fn first_difference(family: &Family, servers: [&Process; 2], protocol: u8, seed: u64) -> Option<String> {
    // Two connections to each, so that a WATCH can be disturbed.
    let mut twins = [(); 2].map(|()| Twin::connect(servers, protocol));
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    for _ in 0..amount("COMMANDS", 4000) {
        let twin = &mut twins[rng.random_range(0..2)];
        let words = family.command(&mut rng);
        let [mut ours, mut theirs] = twin.call(family, &words);
        if ours == theirs {
            continue;
        }
        let mut command = words.join(&b' ').escape_ascii().to_string();
        if ours.items.len() == theirs.items.len()
            && let Some(index) = ours.items.iter().zip(&theirs.items).position(|(our, their)| our != their)
        {
            let queued = twin.queued.get(index).filter(|_| words[0].eq_ignore_ascii_case(b"exec"));
            command =
                format!("item {index} of {command} {}", queued.map_or(&[][..], Vec::as_slice).escape_ascii());
            ours = ours.items.remove(index);
            theirs = theirs.items.remove(index);
        }
        let [command, ours, theirs] =
            [command, format!("{ours:?}"), format!("{theirs:?}")].map(|text| abridged(&text));
        return Some(format!("RESP{protocol}, {command}: Semel {ours}, Redis {theirs}"));
    }
    None
}

fn start_redis(folder: &Folder) -> Process {
    let port = free_port();
    // Redis notices a timeout only as often as `hz` says.
    folder.start_on(port, &format!("redis-server --port {port} --bind 127.0.0.1 --hz 500 --appendonly no"))
}

/// Runs a family on each FTL in each protocol. Set `COMMANDS` for longer runs, and `SEED` for others.
fn compare(family: &Family) {
    let folder = Folder::new();
    let mut differences = Vec::new();
    let mut seed = amount("SEED", 0);
    for ftl in STORES {
        for protocol in [2, 3] {
            let redis = start_redis(&folder);
            let (semel, folder) = server(&format!("--size 64MiB --ftl {ftl} --device file"), "");
            if let Some(difference) = first_difference(family, [&semel, &redis], protocol, seed) {
                differences.push(format!("{}, {ftl}, {difference}", family.name));
            }
            semel.stop();
            folder.run("semel check image");
            seed += 1;
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn basic_replies_agree_with_redis() {
    compare(&basics::FAMILY);
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn replies_on_lists_sets_hashes_and_sorted_sets_agree_with_redis() {
    compare(&collections::FAMILY);
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn replies_on_streams_agree_with_redis() {
    compare(&streams::FAMILY);
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn replies_on_bitmaps_and_hyperloglogs_agree_with_redis() {
    compare(&bits::FAMILY);
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn replies_on_places_agree_with_redis() {
    compare(&geo::FAMILY);
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn replies_to_sort_lcs_and_object_agree_with_redis() {
    compare(&sorting::FAMILY);
}

#[test]
#[ignore = "needs redis-server; tests/run runs it"]
fn replies_on_databases_settings_and_timeouts_agree_with_redis() {
    compare(&databases::FAMILY);
}
