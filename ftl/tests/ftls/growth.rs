//! Growing, mounted or not, with the power failing at every step.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{Either, join, select};
use semel_ftl::{BlockFtl, Error, Format, Ftl, FtlKind, Options, Timestamp};
use semel_nvme_emu::runtime::{Handle, Runtime};
use semel_nvme_emu::{Emulator, Profile};

use crate::rig::{key, small, value, with_checkpoint};
use crate::stretchy::Stretchy;

const MIB: u64 = 1 << 20;
const VALUE_BYTES: usize = 600;

struct Bench {
    handle: Handle,
    drive: Rc<Stretchy>,
    /// The keys below this have been acknowledged.
    stored: Cell<u64>,
    clock: Cell<u64>,
}

/// Runs `test` on a formatted drive of `size` bytes, which can grow to `most`.
fn with_bench<T>(
    kind: FtlKind,
    profile: &Profile,
    size: u64,
    most: u64,
    test: impl AsyncFnOnce(&Bench) -> T,
) -> T {
    let runtime = Runtime::simulated();
    let handle = runtime.handle();
    let profile = kind.fit(profile);
    let drive = Stretchy::new(Emulator::scratch(&handle, &profile, most).unwrap(), profile, size);
    runtime.block_on(async {
        semel_ftl::format(&handle, drive.clone(), &Format::new(kind).seeded(7)).await.unwrap();
        test(&Bench { handle, drive, stored: Cell::new(0), clock: Cell::new(0) }).await
    })
}

impl Bench {
    async fn mount(&self) -> Ftl {
        Ftl::mount(&self.handle, self.drive.clone(), &Options::default().with_cache(0)).await.unwrap()
    }

    async fn grow(&self, size: u64) -> Result<(), Error> {
        semel_ftl::grow(&self.handle, self.drive.clone(), size).await
    }

    async fn put(&self, ftl: &Ftl, index: u64) -> Result<(), Error> {
        self.clock.set(self.clock.get() + 1);
        ftl.put(key(index), value(index, VALUE_BYTES), Timestamp(self.clock.get()).into()).await
    }

    async fn add(&self, ftl: &Ftl, count: u64) -> Result<(), Error> {
        for _ in 0..count {
            self.put(ftl, self.stored.get()).await?;
            self.stored.set(self.stored.get() + 1);
        }
        Ok(())
    }

    /// Returns how many keys there are then.
    async fn fill(&self, ftl: &Ftl) -> u64 {
        assert_eq!(self.add(ftl, u64::MAX).await, Err(Error::Full));
        self.stored.get()
    }

    async fn check(&self, ftl: &Ftl) {
        for index in 0..self.stored.get() {
            let found = ftl.get(key(index).as_bytes(), Timestamp::LATEST).await.unwrap();
            assert_eq!(found.unwrap(), value(index, VALUE_BYTES));
        }
    }

    /// Runs `work` until the power fails at operation `cut`, and restores it. Says whether the work had ended by then.
    async fn finishes_before_cut(&self, cut: u64, work: impl Future<Output = ()>) -> bool {
        let ssd = &self.drive.ssd;
        ssd.cut_power_after(cut);
        let has_finished = matches!(select(pin!(ssd.power_lost()), pin!(work)).await, Either::Right(_));
        ssd.cut_power();
        has_finished
    }
}

#[test]
fn a_full_store_takes_writes_again_after_growing() {
    for &kind in FtlKind::KEY_VALUE {
        with_bench(kind, &small(), MIB, 4 * MIB, async |bench| {
            let ftl = bench.mount().await;
            let first = bench.fill(&ftl).await;
            ftl.grow(2 * MIB).await.unwrap();
            let second = bench.fill(&ftl).await;
            drop(ftl);
            bench.grow(4 * MIB).await.unwrap();
            let ftl = bench.mount().await;
            let third = bench.fill(&ftl).await;
            assert!(
                second > first * 18 / 10 && third > second * 18 / 10,
                "{kind}: {first}, {second}, {third}"
            );
            bench.check(&ftl).await;
        });
    }
}

/// Cuts the power at operation `cut` of a growth, and says whether that came too late to matter.
async fn cut_while_growing(bench: &Bench, cut: u64, is_mounted: bool) -> bool {
    let ftl = bench.mount().await;
    bench.add(&ftl, 30).await.unwrap();
    let old_capacity = ftl.stats().capacity_bytes;
    let outcome = Cell::new(None);
    let has_finished = if is_mounted {
        let growing = async move {
            let (grown, _) = join(ftl.grow(2 * MIB), bench.add(&ftl, 8)).await;
            grown
        };
        bench.finishes_before_cut(cut, async { outcome.set(Some(growing.await)) }).await
    } else {
        drop(ftl);
        bench.finishes_before_cut(cut, async { outcome.set(Some(bench.grow(2 * MIB).await)) }).await
    };
    let was_acknowledged = has_finished && outcome.take() == Some(Ok(()));
    bench.drive.ssd.power_on();

    let ftl = bench.mount().await;
    bench.check(&ftl).await;
    let found_capacity = ftl.stats().capacity_bytes;
    bench.add(&ftl, 5).await.unwrap();
    drop(ftl);
    match bench.grow(2 * MIB).await {
        Ok(()) => assert!(found_capacity == old_capacity && !was_acknowledged),
        Err(refusal) => assert_eq!(refusal.to_string(), "the image has 2 MiB already"),
    }
    let ftl = bench.mount().await;
    assert!(ftl.stats().capacity_bytes > old_capacity * 18 / 10);
    bench.add(&ftl, 5).await.unwrap();
    bench.check(&ftl).await;
    was_acknowledged
}

#[test]
fn a_power_cut_at_any_step_leaves_the_store_whole_and_a_rerun_finishes() {
    let mut like_a_file = small();
    like_a_file.write_pointers = false;
    for &kind in FtlKind::KEY_VALUE {
        for (profile, is_mounted) in
            [(&small(), false), (&small(), true), (&like_a_file, false), (&like_a_file, true)]
        {
            let is_too_late = |&cut: &u64| {
                let mut profile = profile.clone();
                profile.faults.seed = cut as u32;
                with_bench(kind, &profile, MIB, 2 * MIB, async |bench| {
                    cut_while_growing(bench, cut, is_mounted).await
                })
            };
            let steps = (1..2000).find(is_too_late).unwrap();
            assert!(steps > 6, "{kind}: {steps}");
        }
    }
}

#[test]
fn growing_a_full_store_that_is_not_mounted_keeps_its_watermark() {
    for &kind in FtlKind::KEY_VALUE {
        with_bench(kind, &small(), MIB, 2 * MIB, async |bench| {
            let ftl = bench.mount().await;
            ftl.limit_watermark(Timestamp::ZERO);
            while bench.put(&ftl, bench.clock.get() % 10).await.is_ok() {}
            drop(ftl);
            bench.grow(2 * MIB).await.unwrap();
            let ftl = Ftl::mount(&bench.handle, bench.drive.clone(), &Options::inspect()).await.unwrap();
            assert_eq!(ftl.watermark(), Timestamp::ZERO);
            assert!(ftl.get(key(0).as_bytes(), Timestamp(1)).await.unwrap().is_some());
        });
    }
}

#[test]
fn spares_that_stand_in_for_bad_chunks_keep_their_data() {
    let mut profile = small();
    profile.faults.factory_bad = 0.05;
    profile.faults.program_failure = 0.0003;
    for &kind in FtlKind::KEY_VALUE {
        with_bench(kind, &profile, 2 * MIB, 4 * MIB, async |bench| {
            let ftl = bench.mount().await;
            bench.add(&ftl, 600).await.unwrap();
            assert!(ftl.stats().bad_chunks > 0);
            ftl.grow(3 * MIB).await.unwrap();
            ftl.grow(4 * MIB).await.unwrap();
            bench.fill(&ftl).await;
            drop(ftl);
            bench.check(&bench.mount().await).await;
        });
    }
}

#[test]
fn past_2048_segments_a_log_has_version_3_up_to_its_limit() {
    for &kind in FtlKind::KEY_VALUE {
        with_bench(kind, &small(), MIB, 60 * MIB, async |bench| {
            let ftl = bench.mount().await;
            bench.add(&ftl, 200).await.unwrap();
            ftl.grow(30 * MIB).await.unwrap();
            assert_eq!(ftl.stats().format_version, 2);
            let refusal = ftl.grow(200 * MIB).await.unwrap_err().to_string();
            assert!(refusal.contains("can grow to about"), "{refusal}");
            ftl.grow(60 * MIB).await.unwrap();
            bench.add(&ftl, 3000).await.unwrap();
            drop(ftl);
            let ftl = bench.mount().await;
            bench.check(&ftl).await;
            assert!(ftl.stats().capacity_bytes > 30 * MIB);
            assert_eq!(ftl.stats().format_version, 3, "{kind}");
        });
    }
}

#[test]
fn a_segment_is_closed_in_time_wherever_growing_finds_it() {
    for keys in 0..30 {
        with_bench(FtlKind::Mftl, &small(), MIB, 60 * MIB, async |bench| {
            let ftl = bench.mount().await;
            bench.add(&ftl, keys).await.unwrap();
            ftl.grow(60 * MIB).await.unwrap();
            bench.add(&ftl, 30).await.unwrap();
            ftl.close().await.unwrap();
            let ftl = Ftl::mount(&bench.handle, bench.drive.clone(), &Options::inspect()).await.unwrap();
            assert!(ftl.check().await.unwrap().is_clean());
            bench.check(&ftl).await;
        });
    }
}

#[test]
fn a_checkpoint_from_before_growing_gives_the_same_store() {
    for kind in [FtlKind::Mftl, FtlKind::Skimpy] {
        with_bench(kind, &small(), MIB, 2 * MIB, async |bench| {
            let folder = tempfile::tempdir().unwrap();
            let options = with_checkpoint(&folder.path().join("checkpoint"));
            let mount = async || Ftl::mount(&bench.handle, bench.drive.clone(), &options).await.unwrap();
            let ftl = mount().await;
            let before = bench.fill(&ftl).await;
            ftl.close().await.unwrap();
            bench.grow(2 * MIB).await.unwrap();
            let ftl = mount().await;
            assert!(bench.fill(&ftl).await > before * 18 / 10);
            bench.check(&ftl).await;
        });
    }
}

#[test]
fn a_disk_of_blocks_gains_blocks_at_its_end() {
    for kind in [FtlKind::Sftl, FtlKind::Dftl] {
        with_bench(kind, &small(), MIB, 2 * MIB, async |bench| {
            let options = Options::default().with_cache(0);
            let mount = async || BlockFtl::mount(&bench.handle, bench.drive.clone(), &options).await.unwrap();
            let mut written = 0;
            for size in [None, Some(2 * MIB)] {
                if let Some(size) = size {
                    bench.grow(size).await.unwrap();
                }
                let disk = mount().await;
                assert!(disk.blocks() > written * 18 / 10);
                for block in written..disk.blocks() {
                    disk.write(block, value(block, disk.block_size()).into()).await.unwrap();
                }
                written = disk.blocks();
                disk.close().await.unwrap();
            }
            let disk = mount().await;
            for block in 0..written {
                assert_eq!(disk.read(block).await.unwrap(), value(block, disk.block_size()));
            }
        });
    }
}
