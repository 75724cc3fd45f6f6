//! A host's disk that fills, or fails to read, write or sync.

use semel_redis::client::Client;

use crate::harness::{FTLS, Folder, binary, eventually, server, succeed};
use crate::script::Script;

const SERVE: &str = "semel serve disk/image --listen 127.0.0.1:0";

/// A mounted file system, and its place in the folder.
struct Mount<'a>(&'a Folder, &'static str);

impl<'a> Mount<'a> {
    fn new(folder: &'a Folder, what: &str, place: &'static str) -> Self {
        folder.run(&format!("mkdir -p {place}"));
        folder.run(&format!("mount {what} {place}"));
        Self(folder, place)
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        self.0.output(&format!("umount -l {}", self.1));
    }
}

#[test]
#[ignore = "needs root, to mount a small tmpfs; tests/run runs it"]
fn a_full_host_disk_gives_full_until_it_is_freed() {
    for ftl in FTLS {
        let folder = Folder::new();
        let _disk = Mount::new(&folder, "-t tmpfs -o size=60m tmpfs", "disk");
        folder.write("disk/ballast", vec![1; 35 << 20]);
        folder.run(&format!("semel format disk/image --size 128MiB --ftl {ftl}"));
        let value = "v".repeat(50_000);
        let process = folder.start(SERVE);
        for key in 0..100 {
            process.client().expect(&format!("SET {key} {value} -> OK"));
        }
        drop(process);
        let process = folder.start(SERVE);
        let mut client = process.client();
        let stored =
            (100..2000).find(|key| client.ask(&format!("SET {key} {value}")).starts_with("-FULL")).unwrap();
        drop(process);
        let process = folder.start(SERVE);
        let mut client = process.client();
        client.expect(&format!("EXISTS {stored} -> 0; STRLEN 0 -> 50000; DEL 1 -> 1"));
        std::fs::remove_file(folder.path("disk/ballast")).unwrap();
        for key in stored..stored + 200 {
            client.expect(&format!("SET {key} {value} -> OK"));
        }
    }
}

#[test]
#[ignore = "needs root, loop devices and e2fsprogs; tests/run runs it"]
fn a_restart_after_a_failed_sync_trusts_nothing_that_only_the_page_cache_has() {
    // The disk is a sparse file, and writes to its holes fail while the tmpfs beneath is full.
    let folder = Folder::new();
    let _beneath = Mount::new(&folder, "-t tmpfs -o size=40m tmpfs", "beneath");
    folder.run("truncate -s 200M beneath/sparse");
    folder.run("mkfs.ext4 -q -b 4096 -O ^has_journal beneath/sparse");
    let _disk = Mount::new(&folder, "-o loop beneath/sparse", "disk");
    folder.run("semel format disk/image --size 64MiB");
    let process = folder.start(SERVE);
    process.client().expect("SET k old -> OK");
    assert!(std::fs::write(folder.path("beneath/ballast"), vec![1; 40 << 20]).is_err());
    let refusal = process.client().ask("SET k new");
    assert!(refusal.starts_with("-INDOUBT") || refusal.starts_with("-READONLY"), "{refusal}");
    drop(process);
    let check = folder.output("semel check disk/image");
    std::fs::remove_file(folder.path("beneath/ballast")).unwrap();
    if !check.status.success() {
        // Newer kernels refuse to read a block that they failed to write, until the next mount.
        assert!(std::fs::read(folder.path("disk/image")).is_err(), "{check:?}");
        folder.run("umount disk");
        folder.run("mount -o loop beneath/sparse disk");
        folder.run("semel check disk/image");
    }

    let process = folder.start(SERVE);
    let recovered = process.client().ask("GET k");
    assert!(recovered == "old" || recovered == "new", "{recovered}");
    process.client().expect("SET later kept -> OK");
    process.stop();
    let table = &std::fs::read(folder.path("disk/image")).unwrap()[4096..];
    assert_eq!(table[12], 0, "a clean stop must let the next mount keep the cache");
    // This empties the page cache of the image, as a reboot would.
    folder.run("dd if=disk/image iflag=nocache count=0");
    folder.run("semel check disk/image");
    folder.start(SERVE).client().expect(&format!("GET k -> {recovered}; GET later -> kept"));
}

/// Takes all but `left` bytes of the disk.
fn fill_disk(folder: &Folder, left: u64) {
    let disk = nix::sys::statvfs::statvfs(&folder.path("disk")).unwrap();
    let free = disk.blocks_available() * disk.fragment_size();
    folder.run(&format!("fallocate -l {} disk/ballast", free - left));
}

fn set(client: &mut Client, key: u32) -> String {
    client.ask(&format!("SET {key} {key:050000}"))
}

fn expect_values(client: &mut Client, keys: std::ops::Range<u32>) {
    for key in keys {
        assert!(client.ask(&format!("GET {key}")) == format!("{key:050000}"), "key {key} is wrong");
    }
}

/// Sets keys from `first` on, and returns the first that is refused, with the refusal.
fn set_until_refused(client: &mut Client, first: u32) -> (u32, String) {
    (first..700)
        .map(|key| (key, set(client, key)))
        .find(|(_, reply)| reply != "OK")
        .expect("no write was refused")
}

/// Makes the `file` image `disk/original`, with the keys 0 to 19.
fn make_original(folder: &Folder, ftl: &str) {
    folder.run(&format!("semel format disk/original --size 64MiB --device file --ftl {ftl}"));
    let process = folder.start("semel serve disk/original --listen 127.0.0.1:0");
    let mut client = process.client();
    for key in 0..20 {
        assert_eq!(set(&mut client, key), "OK");
    }
    process.stop();
}

/// Serves a copy of the original that lacks blocks, on a disk with too few.
fn outlast_full_disk(folder: &Folder) {
    fill_disk(folder, 12 << 20);
    let process = folder.start(SERVE);
    let mut client = process.client();
    let (stored, refusal) = set_until_refused(&mut client, 20);
    assert!(refusal.starts_with("-FULL"), "{refusal}");
    client.expect(&format!("EXISTS {stored} -> 0; DEL 0 -> 1"));
    expect_values(&mut client, 1..stored);
    folder.run("rm disk/ballast");
    // XFS frees a file's blocks a moment after its name.
    eventually("room", || (set(&mut client, stored) == "OK").then_some(()));
    for key in stored..stored + 100 {
        assert_eq!(set(&mut client, key), "OK");
    }
    drop(process);
    expect_values(&mut folder.start(SERVE).client(), 1..stored + 100);
}

fn mount_xfs(folder: &Folder) -> Mount<'_> {
    folder.run("truncate -s 320M xfs");
    folder.run("mkfs.xfs -q -m reflink=1 xfs");
    Mount::new(folder, "-o loop xfs", "disk")
}

#[test]
#[ignore = "needs root, to mount a small tmpfs; tests/run runs it"]
fn a_sparse_copy_of_a_file_image_gives_full_until_there_is_room() {
    for ftl in FTLS {
        let folder = Folder::new();
        let _disk = Mount::new(&folder, "-t tmpfs -o size=80m tmpfs", "disk");
        make_original(&folder, ftl);
        folder.run("cp --sparse=always disk/original disk/image");
        folder.run("rm disk/original");
        outlast_full_disk(&folder);
    }
}

#[test]
#[ignore = "needs root, to mount a small tmpfs; tests/run runs it"]
fn a_sparse_copy_can_be_read_on_a_disk_with_no_room_at_all() {
    let folder = Folder::new();
    let _disk = Mount::new(&folder, "-t tmpfs -o size=80m tmpfs", "disk");
    make_original(&folder, "mftl");
    folder.run("cp --sparse=always disk/original disk/image");
    fill_disk(&folder, 0);
    let process = folder.start(SERVE);
    let mut client = process.client();
    client.expect("SET k v -> -FULL");
    expect_values(&mut client, 0..20);
    folder.run("rm disk/ballast");
    client.expect("EXISTS k -> 0; SET k v -> OK");
}

#[test]
#[ignore = "needs root, loop devices and xfsprogs; tests/run runs it"]
fn a_reflinked_copy_of_a_file_image_gives_full_until_there_is_room() {
    let folder = Folder::new();
    let _disk = mount_xfs(&folder);
    make_original(&folder, "mftl");
    folder.run("cp --reflink=always disk/original disk/image");
    outlast_full_disk(&folder);
}

#[test]
#[ignore = "needs root, loop devices and xfsprogs; tests/run runs it"]
fn a_write_that_the_host_refuses_is_made_again_once_there_is_room() {
    for ftl in FTLS {
        let folder = Folder::new();
        let _disk = mount_xfs(&folder);
        folder.run(&format!("semel format disk/image --size 64MiB --device file --ftl {ftl}"));
        let process = folder.start(SERVE);
        let mut client = process.client();
        assert_eq!(set(&mut client, 0), "OK");
        // A copy made now shares the blocks that the server has claimed.
        folder.run("cp --reflink=always disk/image disk/copy");
        fill_disk(&folder, 256 << 10);
        let refusal = (0..1000).map(|_| client.ask("SET small v")).find(|reply| reply != "OK").unwrap();
        // It is FULL if the write that stalled was the log's own.
        assert!(refusal.starts_with("-INDOUBT") || refusal.starts_with("-FULL"), "{ftl}: {refusal}");
        assert!(std::fs::read_to_string(folder.path("log")).unwrap().contains("the host's disk is full"));
        client.expect("SET refused v -> -FULL");
        expect_values(&mut client, 0..1);
        folder.run("rm disk/ballast");
        eventually("room", || (set(&mut client, 1) == "OK").then_some(()));
        drop(process);
        let process = folder.start(SERVE);
        expect_values(&mut process.client(), 0..2);
        process.client().expect("GET small -> v; EXISTS refused -> 0");
    }
}

#[test]
fn a_read_that_the_host_fails_under_the_emulator_is_an_error() {
    let (process, folder) = server("--size 64MiB", "");
    process.client().expect("SET k v -> OK");
    process.stop();
    let process = folder.serve("--cache 0");
    let mut client = process.client();
    client.expect("GET k -> v");
    for length in [16384, 0] {
        folder.run(&format!("truncate -s {length} image"));
        let reply = client.ask("GET k");
        assert!(reply.starts_with('-') && reply.contains("truncated"), "{reply}");
    }
    client.expect("PING -> PONG");
}

#[test]
#[ignore = "needs strace; tests/run runs it"]
fn format_works_where_a_folder_cannot_be_synced() {
    let folder = Folder::new();
    folder.run("mkdir disk");
    let format_under = |fault: &str| {
        let mut command = folder.command(&format!("strace -f -o calls -e inject={fault} -P"));
        command.arg(folder.path("disk")).arg(binary()).args(["format", "--size", "64MiB"]);
        command.arg(folder.path("disk/image"));
        command
    };
    for fault in ["fsync:error=EINVAL", "fsync:error=EOPNOTSUPP", "openat:error=EACCES"] {
        succeed(&mut format_under(fault));
        assert!(std::fs::read_to_string(folder.path("calls")).unwrap().contains("(INJECTED)"));
        folder.run("semel check disk/image");
        folder.run("rm disk/image");
    }
    assert!(!format_under("fsync:error=EIO").output().unwrap().status.success());
    assert!(!folder.path("disk/image").exists());
}

#[test]
#[ignore = "needs root, to mount a small tmpfs; tests/run runs it"]
fn growing_past_the_room_on_the_host_is_refused_and_changes_nothing() {
    for device in ["emu", "file"] {
        let folder = Folder::new();
        let _disk = Mount::new(&folder, "-t tmpfs -o size=90m tmpfs", "disk");
        folder.run(&format!("semel format disk/image --size 64MiB --device {device}"));
        let before = std::fs::read(folder.path("disk/image")).unwrap();
        folder.refuses("semel grow disk/image --size 256MiB", "the host's disk is too full");
        assert!(std::fs::read(folder.path("disk/image")).unwrap() == before);
        let process = folder.start(SERVE);
        process.client().expect("SEMEL.GROW 256m -> -ERR the host's disk is too full");
        process.client().expect("SEMEL.GROW 80m -> OK; SET key value -> OK");
    }
}
