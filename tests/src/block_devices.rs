//! Block devices: loop devices, QEMU's zoned NVMe drive, and a stand-in for a zoned drive that fails.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::harness::{FTLS, Folder, Process, STORES, binary, eventually, repository, server, succeed};
use crate::script::Script;

struct Loop<'a>(&'a Folder, String);

impl<'a> Loop<'a> {
    fn new(folder: &'a Folder, size: &str) -> Self {
        folder.run(&format!("truncate -s {size} backing"));
        Self(folder, folder.run("losetup --find --show backing").trim().into())
    }
}

impl Drop for Loop<'_> {
    fn drop(&mut self) {
        self.0.output("umount fs");
        self.0.output(&format!("losetup -d {}", self.1));
    }
}

fn script(name: &str) -> PathBuf {
    repository().join("tests/devices").join(name)
}

#[test]
#[ignore = "needs root, loop devices, e2fsprogs and redis-cli; tests/run runs it"]
fn a_plain_block_device_works_with_each_sector_size() {
    for sector in [512, 4096] {
        let folder = Folder::new();
        folder.run("truncate -s 24M backing");
        let device = Loop(
            &folder,
            folder.run(&format!("losetup --find --show --sector-size {sector} backing")).trim().into(),
        );
        let path = &device.1;
        folder.refuses(&format!("semel format {path} --device zoned"), "use --device file");
        succeed(folder.command("sh -ec").arg(format!("mkfs.ext4 -q {path}; mkdir fs; mount {path} fs")));
        folder.refuses(&format!("semel format {path} --device file --force"), "in use");
        folder.run("umount fs");
        folder.refuses(&format!("semel format {path} --device file"), "--force");
        for ftl in STORES {
            let port = crate::harness::free_port().to_string();
            succeed(
                folder
                    .command("sh")
                    .arg(script("cycle"))
                    .arg(binary())
                    .args([path, "file", ftl, "24", &port]),
            );
        }
    }
}

#[test]
#[ignore = "needs QEMU and a kernel; tests/run runs it"]
fn a_zoned_nvme_drive_works_under_each_scheduler() {
    let folder = Folder::new();
    let console = succeed(
        folder.command("bash").arg(script("zoned")).arg(binary()).arg(repository().join("target/kernel")),
    );
    assert_eq!(console.matches("cycle passed").count(), 7, "{console}");
    assert!(console.contains("cannot be divided into 4 partitions"), "{console}");
    assert!(console.contains("use --device zoned") && console.contains("pass --force"), "{console}");
}

fn overwrite(path: impl AsRef<std::path::Path>, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

#[test]
fn format_refuses_more_than_an_image_can_hold() {
    let folder = Folder::new();
    for flags in ["--size 8TiB", "--size 4097GiB --ftl sftl"] {
        folder.refuses(&format!("semel format image --profile femu {flags}"), "at most 4 TiB");
        assert!(!folder.path("image").exists());
    }
}

#[test]
#[ignore = "needs root and loop devices; tests/run runs it"]
fn a_device_larger_than_an_image_can_be_is_formatted_as_4_tib() {
    let folder = Folder::new();
    let device = Loop::new(&folder, "8T");
    let said = folder.run(&format!("semel format {} --device file", device.1));
    assert!(said.contains(": 4 TiB,"), "{said}");
    overwrite(&device.1, 0, &[0; 4096]);
    folder.run(&format!("semel info {}", device.1));
}

#[test]
fn the_spare_label_is_found_in_a_file_that_has_grown() {
    for device in ["emu", "file"] {
        let (process, folder) = server(&format!("--size 64MiB --device {device}"), "");
        process.client().expect("SET k v -> OK");
        process.stop();
        folder.run("truncate -s +12345678 image");
        overwrite(folder.path("image"), 0, &[0; 4096]);
        let process = folder.serve("");
        process.client().expect("GET k -> v");
        process.stop();
        folder.run("semel check image");
    }
}

#[test]
#[ignore = "needs root and loop devices; tests/run runs it"]
fn the_spare_label_is_found_on_a_device_larger_than_the_image() {
    let folder = Folder::new();
    let device = Loop::new(&folder, "100M");
    let path = &device.1;
    let serve = format!("semel serve {path} --listen 127.0.0.1:0");
    folder.run(&format!("semel format {path} --device file --size 64MiB"));
    folder.run(&format!("semel format {path} --device file --size 80MiB --force"));
    folder.start(&serve).client().expect("SET k v -> OK");
    for damaged in [0, (100 << 20) - 4096] {
        overwrite(path, 0, &[0; 4096]);
        overwrite(path, damaged, &[0; 4096]);
        folder.start(&serve).client().expect("GET k -> v");
    }

    // Of two images' labels, neither is guessed to be the right one.
    folder.run("semel format other --device file --size 90MiB");
    overwrite(path, (90 << 20) - 4096, &std::fs::read(folder.path("other")).unwrap()[..4096]);
    overwrite(path, 0, &[0; 4096]);
    folder.refuses(&format!("semel info {path}"), "[83886080, 94371840] bytes");
}

/// The drive of `tests/devices/zones.c`.
struct StandIn<'a>(Loop<'a>);

const READ_ONLY: u8 = b'r';
const OFFLINE: u8 = b'o';
const ZONE_PAGES: u8 = 16;
/// The first sequential zone holds the superblock, and the log starts two further on.
const FIRST_ZONE: usize = 4;
const FIRST_LOG_ZONE: usize = FIRST_ZONE + 2;
const KEYS: u32 = 100;

impl<'a> StandIn<'a> {
    fn new(folder: &'a Folder) -> Self {
        succeed(folder.command("cc -shared -fPIC -o zones.so").arg(script("zones.c")).arg("-ldl"));
        folder.write("pointers", [0; 256]);
        folder.write("faults", [0; 256]);
        Self(Loop::new(folder, "16M"))
    }

    fn line(&self, command: &str, flags: &str) -> String {
        format!("env LD_PRELOAD=./zones.so {} {command} {} {flags}", binary().display(), self.0.1)
    }

    fn format(&self, ftl: &str) {
        self.0.0.run(&self.line("format", &format!("--device zoned --force --ftl {ftl}")));
    }

    fn serve(&self) -> Process {
        self.0.0.start(&self.line("serve", "--listen 127.0.0.1:0 --cache 0 --retain 0s"))
    }

    fn spoil(&self, zone: usize, fault: u8) {
        overwrite(self.0.0.path("faults"), zone as u64, &[fault]);
    }

    /// The first good zone of the log whose count of written pages is `wanted`.
    fn zone_where(&self, wanted: impl Fn(u8) -> bool) -> Option<usize> {
        let pointers = std::fs::read(self.0.0.path("pointers")).unwrap();
        let faults = std::fs::read(self.0.0.path("faults")).unwrap();
        (FIRST_LOG_ZONE..240).find(|&zone| faults[zone] == 0 && wanted(pointers[zone]))
    }

    /// Writes until a zone is partly written, and returns that.
    fn open_zone(&self, process: &Process) -> usize {
        eventually("an open zone", || {
            process.client().expect("SET filler v -> OK");
            self.zone_where(|pages| (1..ZONE_PAGES - 2).contains(&pages))
        })
    }
}

fn value(round: u32, key: u32) -> String {
    format!("{round}:{key:020000}")
}

/// Writes 2 MB, an eighth of the drive.
fn write_round(process: &Process, round: u32) {
    let lines: Vec<_> = (0..KEYS).map(|key| format!("SET {key} {}", value(round, key))).collect();
    for reply in process.client().pipeline(&lines).unwrap() {
        assert_eq!(reply, "OK");
    }
}

fn expect_round(process: &Process, round: u32) {
    let mut client = process.client();
    for key in 0..KEYS {
        assert!(client.ask(&format!("GET {key}")) == value(round, key), "key {key} is wrong");
    }
}

#[test]
#[ignore = "needs root, loop devices and cc; tests/run runs it"]
fn zones_that_go_bad_are_retired() {
    for ftl in FTLS {
        let folder = Folder::new();
        let drive = StandIn::new(&folder);
        drive.format(ftl);
        drive.spoil(100, OFFLINE);
        let process = drive.serve();
        write_round(&process, 0);
        drive.spoil(drive.open_zone(&process), READ_ONLY);
        drive.spoil(drive.zone_where(|pages| pages == ZONE_PAGES).unwrap(), READ_ONLY);
        drive.spoil(FIRST_ZONE, READ_ONLY);
        write_round(&process, 1);
        expect_round(&process, 1);
        drive.spoil(drive.open_zone(&process), READ_ONLY);
        drop(process);

        let process = drive.serve();
        expect_round(&process, 1);
        for round in 2..12 {
            write_round(&process, round);
        }
        drop(process);
        let process = drive.serve();
        expect_round(&process, 11);
        process.stop();
        folder.run(&drive.line("check", ""));
        // Two were met by a write or a mount. The other two are retired only if GC has come to them.
        let retired = folder.json(&drive.line("info", ""))["bad_chunks"].as_u64().unwrap();
        assert!((2..=4).contains(&retired), "{ftl} retired {retired}");

        // The read-only zones still hold this store's superblock and pages.
        drive.format(ftl);
        drive.serve().client().expect("DBSIZE -> 0; SET k v -> OK");
        drive.serve().client().expect("DBSIZE -> 1");
    }
}

#[test]
#[ignore = "needs root, loop devices and cc; tests/run runs it"]
fn writes_lost_with_an_offline_zone_are_not_taken_for_a_torn_end() {
    let folder = Folder::new();
    let drive = StandIn::new(&folder);
    drive.format("mftl");
    drive.serve().client().expect("SET k v -> OK");
    drive.spoil(FIRST_LOG_ZONE, OFFLINE);
    drive.spoil(FIRST_LOG_ZONE + 1, OFFLINE);
    drive.serve().client().expect("GET k -> -CORRUPT");
}

#[test]
#[ignore = "needs root, loop devices and cc; tests/run runs it"]
fn a_server_answers_during_a_zone_reset() {
    let folder = Folder::new();
    let drive = StandIn::new(&folder);
    drive.format("mftl");
    let process = drive.serve();
    process.client().expect("SET k v -> OK");
    folder.write("hold-resets", "");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0..9 {
                write_round(&process, round);
            }
        });
        eventually("a reset", || folder.path("reset-waits").exists().then_some(()));
        process.client().expect("GET k -> v");
        std::fs::remove_file(folder.path("hold-resets")).expect("the answer came only after the reset");
    });
}

#[test]
#[ignore = "needs root, loop devices and cc; tests/run runs it"]
fn a_forced_format_clears_the_signatures_in_conventional_zones() {
    let folder = Folder::new();
    let drive = StandIn::new(&folder);
    let path = &drive.0.1;
    for offset in [512, (16 << 20) - 512] {
        overwrite(path, offset, b"EFI PART");
        folder.refuses(&drive.line("format", "--device zoned"), "--force");
    }
    drive.format("mftl");
    let bytes = std::fs::read(path).unwrap();
    assert!(!bytes.chunks(512).any(|sector| sector.starts_with(b"EFI PART")));
}

#[test]
#[ignore = "needs root and loop devices; tests/run runs it"]
fn an_image_on_a_block_device_grows_once_the_device_has() {
    let folder = Folder::new();
    let device = Loop::new(&folder, "64M");
    let path = &device.1;
    folder.run(&format!("semel format {path} --device file"));
    let process = folder.start(&format!("semel serve {path} --listen 127.0.0.1:0"));
    process.client().expect("SET key value -> OK");
    let grow = format!("semel grow --server {} --size 80MiB", process.address);
    folder.refuses(&grow, "the block device is too small for 80 MiB: it has 64 MiB");
    folder.run("truncate -s 100M backing");
    folder.run(&format!("losetup --set-capacity {path}"));
    folder.run(&grow);
    drop(process);

    overwrite(path, 0, &[0; 4096]);
    assert_eq!(folder.json(&format!("semel info {path}"))["size_bytes"], 80 << 20);
    folder.run(&format!("semel grow {path} --size 100MiB"));
    folder.run(&format!("semel check {path}"));
    folder.start(&format!("semel serve {path} --listen 127.0.0.1:0")).client().expect("GET key -> value");
}

#[test]
#[ignore = "needs root, loop devices and a C compiler; tests/run runs it"]
fn an_image_on_a_zoned_drive_says_why_it_cannot_grow() {
    let folder = Folder::new();
    let drive = StandIn::new(&folder);
    drive.format("mftl");
    folder.refuses(&drive.line("grow", "--size 1GiB --log error"), "has all of its zones already");
}
