//! `semel mount`.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::harness::{Folder, Process, amount, eventually, repository, succeed};
use crate::script::Script;

/// A mounted image. A test that fails leaves nothing mounted.
pub(crate) struct Mounted<'a>(&'a Folder, Option<Process>);

impl<'a> Mounted<'a> {
    pub(crate) fn new(folder: &'a Folder) -> Self {
        Self::with_flags(folder, "")
    }

    pub(crate) fn with_flags(folder: &'a Folder, flags: &str) -> Self {
        folder.run("mkdir -p mnt fs");
        Self(folder, Some(folder.start(&format!("semel mount image mnt {flags}"))))
    }

    pub(crate) fn shell(&self, script: &str) -> String {
        succeed(self.0.command("sh -ec").arg(script))
    }

    /// Runs a script that has `os` imported.
    pub(crate) fn python(&self, script: &str) -> String {
        succeed(self.0.command("python3 -c").arg(format!("import os\n{script}")))
    }

    pub(crate) fn pid(&self) -> u32 {
        self.1.as_ref().unwrap().child.id()
    }

    /// A kill -9, which leaves the dead mount in place until this is dropped.
    pub(crate) fn kill(&mut self) {
        self.1 = None;
    }

    fn figure(&self, name: &str) -> f64 {
        self.shell("cat mnt/.stats")
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")?.parse().ok())
            .unwrap()
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.0.output("umount -l fs mnt");
    }
}

#[test]
#[ignore = "needs root, FUSE and e2fsprogs; tests/run runs it"]
fn ext4_on_a_block_image_keeps_a_source_tree() {
    let folder = Folder::new();
    let tree = repository().join("ftl").display().to_string();
    folder.run("semel format image --size 128MiB --ftl sftl");
    let mut mounted = Mounted::new(&folder);
    mounted.shell(&format!(
        "mkfs.ext4 -q mnt/disk; mount -o loop mnt/disk fs; cp -r {tree} fs/tree; umount fs; umount mnt"
    ));
    assert!(
        mounted.1.take().unwrap().child.wait().unwrap().success(),
        "an unmount from outside ends it cleanly"
    );
    drop(mounted);
    let mut mounted = Mounted::new(&folder);
    mounted
        .shell(&format!("e2fsck -fn mnt/disk; mount -o loop mnt/disk fs; diff -r {tree} fs/tree; umount fs"));
    let before = mounted.figure("live_bytes");
    assert_eq!(
        mounted
            .shell("fallocate -p -o 100 -l 90M mnt/disk; head -c 1M mnt/disk | tr -d '\\0' | wc -c")
            .trim(),
        "0"
    );
    assert!(mounted.figure("live_bytes") < before / 2.0, "a punched hole is a trim");
    mounted.1.take().unwrap().stop();
    assert_eq!(folder.run("ls mnt"), "");
}

#[test]
#[ignore = "needs root and FUSE; tests/run runs it"]
fn a_stop_after_an_unmount_from_outside_is_clean() {
    let folder = Folder::new();
    folder.run("semel format image --size 64MiB");
    let mut mounted = Mounted::new(&folder);
    // It keeps the session from ending.
    let held = File::open(folder.path("mnt")).unwrap();
    mounted.shell("echo red > mnt/colour; umount -l mnt");
    mounted.1.take().unwrap().stop();
    drop(held);
    assert!(folder.run("semel dump image").contains("colour"));
}

#[test]
#[ignore = "needs root, FUSE and fio; tests/run runs it"]
fn fio_verifies_a_block_image_while_gc_runs() {
    let folder = Folder::new();
    folder.run("semel format image --size 64MiB --ftl sftl");
    let mounted = Mounted::new(&folder);
    let fio = "fio --name=t --filename=mnt/disk --verify=crc32c --verify_fatal=1 --ioengine=libaio --direct=1 --iodepth=16";
    mounted.shell(&format!("{fio} --rw=write --bs=128k"));
    let before = mounted.figure("write_amplification");
    mounted.shell(&format!("{fio} --rw=randwrite --bs=4k; {fio} --rw=randwrite --bs=1536 --size=2M"));
    assert!(mounted.figure("gc_collections") > 0.0 && mounted.figure("write_amplification") > before + 0.2);
}

#[test]
#[ignore = "needs root and FUSE; tests/run runs it"]
fn kill_9_of_a_block_mount_keeps_a_prefix_with_every_synced_write() {
    const BLOCKS: u64 = 1000;
    // The writes are numbered from 1. Each fills a block with its number, and the blocks take turns.
    let block = |number: u64| number.to_le_bytes().repeat(512);
    for device in ["emu", "file"] {
        let folder = Folder::new();
        let synced = AtomicU64::new(0);
        folder.run(&format!("semel format image --size 64MiB --ftl sftl --device {device}"));
        for kills_left in (0..=amount("KILLS", 2)).rev() {
            let mut mounted = Mounted::new(&folder);
            let disk = File::options().read(true).write(true).open(folder.path("mnt/disk")).unwrap();
            let mut held = vec![0; BLOCKS as usize * 4096];
            disk.read_exact_at(&mut held, 0).unwrap();
            let numbers = held.chunks(4096).map(|bytes| u64::from_le_bytes(bytes[..8].try_into().unwrap()));
            let last = numbers.max().unwrap();
            assert!(last >= synced.load(Relaxed), "a synced write was lost");
            for (place, bytes) in (0..).zip(held.chunks(4096)) {
                let expected = last.saturating_sub((last + BLOCKS - place) % BLOCKS);
                assert!(bytes == block(expected), "block {place} is not as it was after write {last}");
            }
            let write_until_killed = || {
                (last + 1..).try_for_each(|number| {
                    disk.write_all_at(&block(number), number % BLOCKS * 4096)?;
                    if number % 16 == 0 {
                        disk.sync_data()?;
                        synced.store(number, Relaxed);
                    }
                    std::io::Result::Ok(())
                })
            };
            if kills_left > 0 {
                std::thread::scope(|scope| {
                    let process = mounted.1.take();
                    scope.spawn(write_until_killed);
                    eventually("writes", || (synced.load(Relaxed) > last + BLOCKS).then_some(()));
                    drop(process);
                });
            }
        }
    }
}

#[test]
#[ignore = "needs root and FUSE; tests/run runs it"]
fn a_file_that_overflows_is_never_reported_saved_and_a_truncation_is_saved_at_close() {
    let folder = Folder::new();
    folder.run("semel format image --size 64MiB");
    let mut mounted = Mounted::new(&folder);
    mounted.shell("echo old > mnt/log; echo whole > mnt/cut");
    let open = |name: &str| File::options().write(true).open(folder.path(name)).unwrap();
    let log = open("mnt/log");
    let cut = open("mnt/cut");
    log.write_all_at(b"more", 4).unwrap();
    assert_eq!(log.write_all_at(b"too far", 16 << 20).unwrap_err().kind(), ErrorKind::FileTooLarge);
    assert_eq!(log.sync_all().unwrap_err().kind(), ErrorKind::FileTooLarge);
    log.write_all_at(b"new", 0).unwrap();
    assert_eq!(log.sync_all().unwrap_err().kind(), ErrorKind::FileTooLarge);
    let sparse = File::create(folder.path("mnt/sparse")).unwrap();
    assert!(sparse.write_all_at(b"start", 0).is_ok() && sparse.set_len(20 << 20).is_err());
    assert_eq!(sparse.sync_all().unwrap_err().kind(), ErrorKind::FileTooLarge);
    cut.set_len(2).unwrap();
    // Closing a copy flushes the file, and the kill comes before its release.
    drop(cut.try_clone());
    drop(mounted.1.take());
    folder.serve("").client().expect("STRLEN log -> 4; GET cut -> wh");
}

#[test]
#[ignore = "needs root and FUSE; tests/run runs it"]
fn keys_are_files_and_the_past_is_a_folder() {
    let (process, folder) = crate::harness::server("--size 64MiB", "");
    process
        .client()
        .expect(&format!("MSET a/b slash .stats mine {} long -> OK; HSET hash f v -> 1", "k".repeat(300)));
    process.stop();
    let mut mounted = Mounted::new(&folder);
    assert_eq!(mounted.shell("cd mnt; ls | wc -l; cat a%2Fb %2Estats kkk*"), "3\nslashminelong");
    let script = "echo one > mnt/note; then=$(date +%s%N); echo two >> mnt/note; head -c 3M /dev/urandom > big; cp big mnt/tmp; mv mnt/tmp mnt/big; cmp big mnt/big
        rm mnt/a%2Fb; cat mnt/note mnt/.at/$then/note mnt/.at/$then/a%2Fb; ! (echo x > mnt/.at/$then/note) 2>/dev/null
        echo x > mnt/t; mv mnt/t mnt/hash 2>/dev/null || rm mnt/t
        ! head -c 17M /dev/zero > mnt/note";
    assert_eq!(mounted.shell(script), "one\ntwo\none\nslash");
    mounted.1.take().unwrap().stop();
    let process = folder.serve("");
    assert_eq!(process.client().call(&["SEMEL.HISTORY", "note"]).unwrap().items.len(), 2);
    process.client().expect("EXISTS a/b tmp -> 0; STRLEN big -> 3145728; HGET hash f -> v");
}
