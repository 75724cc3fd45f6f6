//! The scrubber of a lone server.

use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::harness::{eventually, free_port, server};
use crate::script::Script;

/// Flips bytes wherever the first 16 MiB of an image have `needle`, once they do.
pub(crate) fn spoil(image: &Path, needle: &str) {
    let file = std::fs::File::options().read(true).write(true).open(image).unwrap();
    let needle = needle.as_bytes();
    let mut bytes = vec![0; 16 << 20];
    let places = eventually("the value to be on flash", || {
        file.read_exact_at(&mut bytes, 0).unwrap();
        let places: Vec<_> = (0..bytes.len())
            .filter(|&at| bytes[at] == needle[0] && bytes[at..].starts_with(needle))
            .collect();
        (!places.is_empty()).then_some(places)
    });
    for at in places {
        file.write_all_at(&[!needle[0], !needle[1]], at as u64).unwrap();
    }
    file.sync_all().unwrap();
}

#[test]
fn a_lone_server_reports_damage_until_the_key_is_written_again() {
    let port = free_port();
    let flags = format!("--scrub-interval 200ms --metrics 127.0.0.1:{port}");
    let (process, folder) = server("--size 64MiB --device file", &flags);
    process.client().expect("SET whole fine -> OK; SET victim a-value-to-be-damaged -> OK");
    process.stop();
    spoil(&folder.path("image"), "a-value-to-be-damaged");

    let process = folder.serve(&flags);
    let mut client = process.client();
    eventually("the scrubber", || (client.figure("scrub_lost_values") == 1.0).then_some(()));
    assert_eq!(client.info("scrub", "scrub_last_damaged_key").unwrap().unwrap(), "victim");
    assert!(std::fs::read_to_string(folder.path("log")).unwrap().contains("the key victim is damaged"));
    let mut scrape = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    scrape.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    let mut page = String::new();
    scrape.read_to_string(&mut page).unwrap();
    assert!(page.contains("\nsemel_scrub_lost_values 1\n"), "{page}");
    let reply = client.ask("SEMEL.SCRUB");
    assert!(reply.ends_with("repaired_keys [] lost_keys [victim]]"), "{reply}");

    client.expect("GET victim -> -CORRUPT; GET whole -> fine; SET victim new -> OK");
    eventually("the page to go", || (client.figure("scrub_rewritten_segments") > 0.0).then_some(()));
    eventually("a clean pass", || (client.figure("scrub_lost_values") == 0.0).then_some(()));
    process.stop();
    folder.run("semel check image");
}

#[test]
fn with_the_scrubber_off_a_pass_runs_only_when_asked_for() {
    let (process, _folder) = server("--size 64MiB", "--timing off --scrub-interval 0");
    let mut client = process.client();
    client.expect("SET key value -> OK");
    assert_eq!(client.figure("scrub_bytes"), 0.0);
    let reply = client.ask("SEMEL.SCRUB");
    assert!(reply.contains("damaged_pages 0"), "{reply}");
    assert!(client.figure("scrub_bytes") > 0.0);
    assert_eq!(client.figure("scrub_passes"), 1.0);
}
