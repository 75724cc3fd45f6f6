//! Block devices: loop devices, and QEMU's zoned NVMe drive.

use std::path::PathBuf;

use crate::harness::{FTLS, Folder, binary, repository, succeed};

struct Loop<'a>(&'a Folder, String);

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
        for ftl in FTLS {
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
    assert_eq!(console.matches("cycle passed").count(), 6, "{console}");
    assert!(console.contains("use --device zoned") && console.contains("pass --force"), "{console}");
}
