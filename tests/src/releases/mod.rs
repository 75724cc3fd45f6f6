//! Images and dumps that releases wrote, in `tests/releases/`. They must open, whole, for ever, so neither they nor
//! the contents described here may change. `tests/releases/save` adds those of a new release.

mod archives;
mod messages;

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use semel_ftl::{BlockFtl, Ftl, Options as MountOptions};
use semel_kv::{Batch, Bytes, Db, Entry, Options, Value};
use semel_nvme_emu::image::Image;
use semel_nvme_emu::runtime::Runtime;

use crate::harness::{Folder, binary, repository, succeed};
use crate::script::Script;

/// Each image's FTL and device.
const IMAGES: [(&str, &str); 5] =
    [("mftl", "emu"), ("mftl", "file"), ("skimpy", "file"), ("vftl", "emu"), ("sftl", "emu")];
/// An FTL that release 0.1 did not have.
const DFTL: (&str, &str) = ("dftl", "emu");
/// The images that have a checkpoint beside them, since release 0.2.
const CHECKPOINTED: [(&str, &str); 2] = [("mftl", "file"), ("skimpy", "file")];
/// In the year 2500.
const FAR_OFF_MS: i64 = 16_725_225_600_000;

fn stores_blocks(ftl: &str) -> bool {
    ["sftl", "dftl"].contains(&ftl)
}

fn releases() -> Vec<PathBuf> {
    let entries = std::fs::read_dir(repository().join("tests/releases")).unwrap();
    let folders: Vec<_> = entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!folders.is_empty());
    folders
}

/// Those that came after 0.1.
fn later_releases() -> Vec<PathBuf> {
    let later: Vec<_> = releases().into_iter().filter(|release| !release.ends_with("0.1.0")).collect();
    assert!(!later.is_empty());
    later
}

/// Adds a file to the folder that `SAVE_RELEASE` names, if it is set.
fn save(name: &str, bytes: &[u8]) {
    let Some(release) = std::env::var_os("SAVE_RELEASE") else { return };
    let file = std::fs::File::create_new(Path::new(&release).join(format!("{name}.gz"))).unwrap();
    let mut packed = GzEncoder::new(file, Compression::best());
    packed.write_all(bytes).unwrap();
    packed.finish().unwrap();
}

fn string(bytes: impl Into<Bytes>) -> Value {
    Value::String(bytes.into())
}

/// What each key-value image and the dump hold, sorted by key.
fn entries() -> Vec<Entry> {
    let hash = Value::Hash(vec![("b".into(), "1".into()), ("a".into(), "long ".repeat(100).into())]);
    let special: [(&[u8], _, _); 7] = [
        (b"", string(""), None),
        (b"\xff\x00binary", string(&b"\x80\r\n"[..]), None),
        (b"changed", string("second"), None),
        (b"expiring", string("later"), Some(FAR_OFF_MS)),
        (b"hash", hash, Some(FAR_OFF_MS + 1)),
        (b"large", string("in many parts ".repeat(10_000)), None),
        (&[b'k'; 4096], string("the longest key"), None),
    ];
    let special =
        special.into_iter().map(|(key, value, expires)| (Bytes::copy_from_slice(key), value, expires));
    let plain = (0..500).map(|number| (format!("key:{number}").into(), string("v".repeat(number)), None));
    let mut entries: Vec<_> =
        special.chain(plain).map(|(key, value, expires)| Entry::new(key, value, expires).unwrap()).collect();
    entries.sort_by(|a, b| a.key.cmp(&b.key));
    entries
}

/// What a block of the block image holds. The rest are zeros, blocks 10 to 19 after a trim.
fn block(number: u64) -> Bytes {
    let is_written = (0..10).contains(&number) || (20..100).contains(&number);
    vec![if is_written { number as u8 + 1 } else { 0 }; 4096].into()
}

fn open_keys(path: &Path) -> Db {
    Db::open(path, Options::new().timing(false).retain(Duration::MAX)).unwrap()
}

fn with_blocks(path: &Path, work: impl AsyncFnOnce(&BlockFtl)) {
    let runtime = Runtime::simulated();
    runtime.block_on(async {
        let image = Image::open(&runtime.handle(), path).unwrap();
        let disk = BlockFtl::mount(&runtime.handle(), image.device, &MountOptions::default()).await.unwrap();
        work(&disk).await;
        disk.close().await.unwrap();
    });
}

/// Mounts an image and closes it with a checkpoint, however few its keys. Returns the pages that the mount read.
fn leave_checkpoint(folder: &Folder, name: &str) -> u64 {
    let mut options = MountOptions::default();
    options.checkpoint = Some(folder.path(&format!("{name}.checkpoint")));
    options.checkpoint_min_keys = 0;
    let runtime = Runtime::simulated();
    runtime.block_on(async {
        let image = Image::open(&runtime.handle(), &folder.path(name)).unwrap();
        let ftl = Ftl::mount(&runtime.handle(), image.device, &options).await.unwrap();
        let pages_read = ftl.stats().pages_read;
        ftl.close().await.unwrap();
        pages_read
    })
}

fn write_image(folder: &Folder, name: &str, (ftl, device): (&str, &str)) {
    folder.run(&format!("semel format {name} --size 64MiB --ftl {ftl} --device {device}"));
    if stores_blocks(ftl) {
        return with_blocks(&folder.path(name), async |disk| {
            for number in 0..100 {
                disk.write(number, vec![0xee; 4096].into()).await.unwrap();
                disk.write(number, vec![number as u8 + 1; 4096].into()).await.unwrap();
            }
            disk.trim(10..20).await.unwrap();
        });
    }
    let db = open_keys(&folder.path(name));
    let mut batch = Batch::new();
    batch.put("changed", "first").put("deleted", "gone").put_expiring("expired", "gone", Duration::ZERO);
    db.write(batch).and_then(|_| db.delete("deleted")).unwrap();
    for some in entries().chunks(50) {
        let mut batch = Batch::new();
        for entry in some.iter() {
            batch.put_entry(entry);
        }
        db.write(batch).unwrap();
    }
}

pub(crate) fn check_keys(db: &Db) {
    let snapshot = db.snapshot().unwrap();
    let mut keys: Vec<_> = snapshot.keys().map(Result::unwrap).collect();
    keys.sort();
    assert!(snapshot.entries(&keys).unwrap().into_iter().eq(entries().into_iter().map(Some)));
}

fn check_image(folder: &Folder, name: &str, ftl: &str) {
    folder.run(&format!("semel check {name}"));
    assert_eq!(folder.json(&format!("semel info {name}"))["ftl"], ftl);
    if stores_blocks(ftl) {
        return with_blocks(&folder.path(name), async |disk| {
            for number in 0..disk.blocks() {
                assert!(disk.read(number).await.unwrap() == block(number), "block {number}");
            }
            disk.write(0, block(1)).await.unwrap();
        });
    }
    let db = open_keys(&folder.path(name));
    check_keys(&db);
    let history =
        |key| db.history(key, 9).unwrap().into_iter().map(|change| change.value).collect::<Vec<_>>();
    assert_eq!(history("changed"), [Some(string("second")), Some(string("first"))]);
    assert_eq!(history("deleted"), [None, Some(string("gone"))]);
    db.put("changed", "third").unwrap();
    assert_eq!(db.get("changed").unwrap().unwrap(), "third");
}

fn check_dump(folder: &Folder, dump: &Path) {
    folder.run("semel format loaded --size 64MiB");
    succeed(folder.command("semel load loaded").arg(dump));
    check_keys(&open_keys(&folder.path("loaded")));
}

pub(crate) fn unpack(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::new();
    GzDecoder::new(std::fs::File::open(path).unwrap()).read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn what_each_release_wrote_opens_whole() {
    for release in releases() {
        let folder = Folder::new();
        let is_later = later_releases().contains(&release);
        let restore = |name: &str| folder.write(name, unpack(&release.join(format!("{name}.gz"))));
        for (ftl, device) in IMAGES.into_iter().chain(is_later.then_some(DFTL)) {
            let name = format!("{ftl}-{device}.img");
            restore(&name);
            check_image(&folder, &name, ftl);
            if is_later && CHECKPOINTED.contains(&(ftl, device)) {
                let checkpoint = format!("{name}.checkpoint");
                restore(&name);
                restore(&checkpoint);
                check_image(&folder, &name, ftl);
                assert!(!folder.path(&checkpoint).exists(), "{checkpoint} was not looked at");
            }
        }
        check_dump(&folder, &release.join("dump.jsonl.gz"));
    }
}

#[test]
fn the_images_of_the_first_release_grow() {
    for (ftl, device) in IMAGES {
        let folder = Folder::new();
        folder.write(
            "image",
            unpack(&repository().join(format!("tests/releases/0.1.0/{ftl}-{device}.img.gz"))),
        );
        let capacity = || folder.json("semel info image")["capacity_bytes"].as_u64().unwrap();
        let before = capacity();
        // An emulated image is sparse, so it can cheaply pass the 2048 segments of earlier versions.
        let (size, version) = if device == "emu" { ("1200MiB", 3) } else { ("100MiB", 1) };
        folder.run(&format!("semel grow image --size {size}"));
        assert!(capacity() > before * 3 / 2);
        assert_eq!(folder.json("semel info image")["format_version"], version, "{ftl} on {device}");
        check_image(&folder, "image", ftl);
        folder.run("semel check image");
    }
}

#[test]
fn an_image_of_version_1_takes_collections_and_is_then_of_version_2() {
    for (ftl, device) in IMAGES.into_iter().filter(|(ftl, _)| *ftl != "sftl") {
        let folder = Folder::new();
        folder.write(
            "image",
            unpack(&repository().join(format!("tests/releases/0.1.0/{ftl}-{device}.img.gz"))),
        );
        let before = folder.json("semel info image");
        assert_eq!(before["format_version"], 1);
        let server = folder.serve("--timing off --retain 1000000h");
        let mut client = server.client();
        let elements = (0..2000).fold(String::new(), |line, number| line + &format!(" {number}"));
        client.expect(&format!("RPUSH new{elements} -> 2000; LINDEX new 1234 -> 1234"));
        assert_eq!(client.ask("DBSIZE"), (before["keys"].as_u64().unwrap() + 1).to_string());
        client.expect("DEL new -> 1");
        // A kill, so that only what the mount and the commands made durable counts.
        drop(server);
        assert_eq!(folder.json("semel info image")["format_version"], 2);
        check_image(&folder, "image", ftl);
    }
}

#[test]
fn this_build_writes_the_same_contents() {
    let folder = Folder::new();
    let save = |name: &str| save(name, &std::fs::read(folder.path(name)).unwrap());
    for (ftl, device) in IMAGES.into_iter().chain([DFTL]) {
        let name = format!("{ftl}-{device}.img");
        write_image(&folder, &name, (ftl, device));
        if CHECKPOINTED.contains(&(ftl, device)) {
            let read_to_rebuild = leave_checkpoint(&folder, &name);
            assert!(leave_checkpoint(&folder, &name) < read_to_rebuild, "{name} did not use its checkpoint");
            save(&format!("{name}.checkpoint"));
        }
        save(&name);
        if (ftl, device) == IMAGES[0] {
            folder.write("dump.jsonl", folder.run(&format!("semel dump {name}")));
            save("dump.jsonl");
        }
        check_image(&folder, &name, ftl);
    }
    check_dump(&folder, &folder.path("dump.jsonl"));
}

#[test]
#[ignore = "needs python3; tests/run runs it"]
fn every_released_command_and_flag_is_still_there() {
    let script = repository().join("tests/releases/flags");
    let present = succeed(std::process::Command::new(script).arg(binary()));
    for release in releases() {
        let name = format!("flags-{}.txt", release.file_name().unwrap().display());
        let released = std::fs::read_to_string(release.with_file_name(name)).unwrap();
        assert!(released.contains("semel serve --timing off\n"), "{release:?}");
        let gone: Vec<_> =
            released.lines().filter(|line| !present.lines().any(|kept| kept == *line)).collect();
        assert!(gone.is_empty(), "{gone:?} of {release:?}");
    }
}
