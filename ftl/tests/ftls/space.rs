//! Capacity, a full device, and wear.

use std::cell::Cell;

use futures_util::future::{join, join_all};
use rand::{Rng, SeedableRng};
use semel_ftl::{Batch, Error, Format, Ftl, FtlKind, Timestamp, Write};
use semel_nvme_emu::Profile;

use crate::rig::{Rig, key, on_every_ftl, small, value, with_drive};

async fn write(rig: &Rig, ftl: &Ftl, batch: impl Into<Batch>) -> Result<(), Error> {
    let batch = batch.into();
    ftl.ready(&batch).await?;
    ftl.apply(&batch, rig.next()).map(drop)
}

/// Writes new keys until the device is full, and counts them.
async fn fill(rig: &Rig, ftl: &Ftl, first: u64, len: usize) -> u64 {
    for index in first.. {
        if let Err(error) = write(rig, ftl, Write::put(key(index), value(index, len))).await {
            assert_eq!(error, Error::Full);
            ftl.durable(ftl.ticket()).await.unwrap();
            return index - first;
        }
    }
    unreachable!()
}

async fn assert_holds(ftl: &Ftl, keys: std::ops::Range<u64>, len: usize) {
    for index in keys {
        assert_eq!(
            ftl.get(key(index).as_bytes(), Timestamp::LATEST).await.unwrap().unwrap(),
            value(index, len)
        );
    }
}

/// Set `ALL_PROFILES` for a longer run.
#[test]
fn an_image_of_256_mib_holds_what_is_promised() {
    let cases = [(Profile::mqsim(), 2100), (Profile::paper(), 500), (Profile::femu(), 70_000)];
    for (profile, len) in
        cases.into_iter().take(if std::env::var_os("ALL_PROFILES").is_some() { 3 } else { 1 })
    {
        on_every_ftl(&profile, 256 << 20, async |rig| {
            let ftl = rig.mount().await;
            let share = (fill(rig, &ftl, 0, len).await * (16 + len as u64)) as f64 / f64::from(256 << 20);
            assert!(
                share >= if rig.kind == FtlKind::Vftl { 0.6 } else { 0.7 },
                "{share} on {}",
                profile.name
            );
        });
    }
}

#[test]
fn a_full_device_refuses_writes_serves_reads_and_recovers_after_deletes() {
    on_every_ftl(&small(), 2 << 20, async |rig| {
        let ftl = rig.mount().await;
        let count = fill(rig, &ftl, 0, 300).await;
        let batch: Batch =
            [Write::put(key(0), "changed"), Write::put("big", vec![1; 100_000])].into_iter().collect();
        assert_eq!(write(rig, &ftl, batch).await, Err(Error::Full));
        assert_holds(&ftl, 0..count, 300).await;
        for index in 0..count / 2 {
            ftl.delete(key(index), rig.next()).await.unwrap();
        }
        assert!(fill(rig, &ftl, count, 300).await > count * 4 / 10);
        drop(ftl);
        assert_holds(&rig.mount().await, count / 2..count + count * 4 / 10, 300).await;
    });
}

#[test]
fn small_writers_do_not_starve_a_large_one_while_gc_is_short_of_room() {
    const WRITERS: u64 = 16;
    /// About two laps of the drive.
    const WARM_UP: u64 = 12_000;
    on_every_ftl(&small(), 4 << 20, async |rig| {
        let ftl = rig.mount().await;
        let small_writes = Cell::new(0);
        let is_done = Cell::new(false);
        let write_small = async |_| {
            while !is_done.get() && small_writes.get() < 3 * WARM_UP {
                let count = small_writes.replace(small_writes.get() + 1);
                let index = count.wrapping_mul(count) % 8009;
                write(rig, &ftl, Write::put(key(index), value(index, 400))).await.unwrap();
                ftl.advance_watermark(rig.next().time);
            }
        };
        let write_large = async {
            while small_writes.get() < WARM_UP {
                rig.handle.sleep(std::time::Duration::from_micros(100)).await;
            }
            let batch: Batch =
                (10_000..10_600).map(|index| Write::put(key(index), value(index, 400))).collect();
            let before = small_writes.get();
            write(rig, &ftl, batch).await.unwrap();
            is_done.set(true);
            small_writes.get() - before
        };
        let (_, overtaken_by) = join(join_all((0..WRITERS).map(write_small)), write_large).await;
        assert!(overtaken_by < 2000, "{overtaken_by} small writes went first");
        assert_holds(&ftl, 10_000..10_600, 400).await;
    });
}

#[test]
fn filling_and_deleting_ten_times_leaks_no_space() {
    for len in [8, 300, 9000] {
        on_every_ftl(&small(), 2 << 20, async |rig| {
            let mut counts = Vec::new();
            for round in 0..10 {
                let ftl = rig.mount().await;
                let first = round * 1_000_000;
                counts.push(fill(rig, &ftl, first, len).await);
                for index in first..first + counts[round as usize] {
                    write(rig, &ftl, Write::delete(key(index))).await.unwrap();
                }
                ftl.close().await.unwrap();
            }
            assert!(counts.iter().all(|&count| count * 100 >= counts[0] * 97), "{counts:?} of {len} bytes");
        });
    }
}

#[test]
fn a_full_host_disk_is_like_a_full_device_until_it_is_freed() {
    // Each bit is a place at which to restart.
    for round in 0..8 {
        fill_the_host(round);
    }
}

fn fill_the_host(restarts: u8) {
    on_every_ftl(&small(), 4 << 20, async |rig| {
        let restart = async |ftl: Ftl, place: u8| {
            if restarts >> place & 1 == 0 {
                return ftl;
            }
            ftl.durable(ftl.ticket()).await.unwrap();
            drop(ftl);
            rig.mount().await
        };
        let ftl = rig.mount().await;
        for index in 0..1000 {
            write(rig, &ftl, Write::put(key(index), value(index, 300))).await.unwrap();
        }
        let ftl = restart(ftl, 0).await;
        rig.ssd.set_host_full(true);
        let ftl = restart(ftl, 1).await;
        let count = 1000 + fill(rig, &ftl, 1000, 300).await;
        let ftl = restart(ftl, 2).await;
        assert!(count < 3000);
        assert_holds(&ftl, 0..count, 300).await;
        for index in 0..500 {
            ftl.delete(key(index), rig.next()).await.unwrap();
        }
        let more = fill(rig, &ftl, count, 300).await;
        assert!(more > 100, "{more}");
        rig.ssd.set_host_full(false);
        assert!(fill(rig, &ftl, count + more, 300).await > 2000);
    });
}

#[test]
fn expired_keys_give_their_space_back() {
    for len in [300, 9000] {
        on_every_ftl(&small(), 2 << 20, async |rig| {
            let ftl = rig.mount().await;
            let life = (1 << 20) / len as u64 / 2;
            for index in 0..20 * life {
                let expires = Timestamp(rig.next().time.0 + 2 * life);
                write(rig, &ftl, Write::put(key(index), value(index, len)).expiring(Some(expires)))
                    .await
                    .unwrap();
            }
            assert_eq!(ftl.count(rig.next().time).await.unwrap(), life - 1);
        });
    }
}

#[test]
fn history_yields_to_live_data_and_a_read_behind_it_is_refused_after_a_restart() {
    on_every_ftl(&small(), 2 << 20, async |rig| {
        let ftl = rig.mount().await;
        let first = rig.next();
        ftl.put("early", "first", first).await.unwrap();
        ftl.put("early", "second", rig.next()).await.unwrap();
        for index in 0..20_000 {
            write(rig, &ftl, Write::put(key(index % 500), value(index, 300))).await.unwrap();
        }
        let recent = Timestamp(rig.next().time.0 - 200);
        assert!(ftl.get(key(499).as_bytes(), recent).await.unwrap().is_some(), "recent history must survive");
        drop(ftl);
        assert!(matches!(rig.mount().await.get(b"early", first.time).await, Err(Error::TooOld { .. })));
    });
}

#[test]
fn wear_stays_level_under_zipf_writes_over_half_static_data() {
    on_every_ftl(&small(), 2 << 20, async |rig| {
        let ftl = rig.mount().await;
        let keys = ftl.stats().capacity_bytes * 7 / 10 / 400;
        for index in 0..keys {
            write(rig, &ftl, Write::put(key(index), value(index, 300))).await.unwrap();
        }
        let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let zipf = rand_distr::Zipf::new((keys / 2) as f64, 0.99).unwrap();
        let mean = || ftl.wear().iter().sum::<u32>() as f64 / ftl.wear().len() as f64;
        while mean() <= 100.0 {
            let puts: Vec<_> = (0..64)
                .map(|_| write(rig, &ftl, Write::put(key(rng.sample(zipf) as u64), value(0, 300))))
                .collect();
            for outcome in join_all(puts).await {
                outcome.unwrap();
            }
            ftl.durable(ftl.ticket()).await.unwrap();
            ftl.advance_watermark(rig.next().time);
        }
        let most = f64::from(*ftl.wear().iter().max().unwrap());
        println!("most worn {most}, mean {}", mean());
        assert!(most <= 1.5 * mean());
    });
}

#[test]
fn a_worn_out_device_turns_read_only_and_keeps_its_data() {
    let mut profile = small();
    profile.faults.endurance = 12;
    profile.faults.factory_bad = 0.03;
    profile.faults.program_failure = 0.0001;
    on_every_ftl(&profile, 2 << 20, async |rig| {
        let ftl = rig.mount().await;
        let mut written = 0;
        let refusal = loop {
            match ftl.put(key(written % 200), value(written % 200, 300), rig.next()).await {
                Ok(()) => written += 1,
                Err(error) => break error,
            }
        };
        assert!(refusal.to_string().contains("worn out"), "{refusal}");
        assert!(written > 5000 && ftl.stats().bad_chunks > 0);
        drop(ftl);
        assert_holds(&rig.mount().await, 0..200, 300).await;
    });
}

#[test]
fn skimpy_bounds_its_reads_and_its_memory() {
    with_drive(Format::new(FtlKind::Skimpy), &Profile::paper(), 256 << 20, async |rig| {
        const KEYS: u64 = 100_000;
        let ftl = rig.mount().await;
        for index in 0..KEYS {
            write(rig, &ftl, Write::put(key(index), value(index, 480))).await.unwrap();
        }
        let client = async |seed| {
            let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
            let zipf = rand_distr::Zipf::new(KEYS as f64, 0.99).unwrap();
            let mut worst = 0;
            let mut absent = 0;
            for _ in 0..5000 {
                let index = rng.sample(zipf) as u64 - 1;
                if rng.random_bool(0.25) {
                    write(rig, &ftl, Write::put(key(index), value(index, 480))).await.unwrap();
                    ftl.advance_watermark(rig.next().time);
                } else {
                    worst = worst
                        .max(ftl.lookup(key(index).as_bytes(), Timestamp::LATEST).await.unwrap().flash_reads);
                }
                absent += ftl
                    .lookup(key(KEYS + rng.random_range(0..1 << 30)).as_bytes(), Timestamp::LATEST)
                    .await
                    .unwrap()
                    .flash_reads;
            }
            (worst, absent)
        };
        let results = join_all((0..64).map(client)).await;
        let worst = results.iter().map(|r| r.0).max().unwrap();
        let absent = f64::from(results.iter().map(|r| r.1).sum::<u32>()) / 320_000.0;
        let bytes = ftl.stats().index_bytes as f64 / KEYS as f64;
        println!("worst get {worst} reads, absent key {absent:.3} reads, {bytes:.2} bytes a key");
        assert!(worst <= 16 && absent < 0.2 && bytes < 3.4);
    });
}

#[test]
fn writes_resume_once_the_watermark_may_pass_the_history_that_filled_the_device() {
    on_every_ftl(&small(), 2 << 20, async |rig| {
        let ftl = rig.mount().await;
        ftl.limit_watermark(Timestamp::ZERO);
        let mut index = 0;
        while write(rig, &ftl, Write::put(key(index % 50), value(index, 300))).await.is_ok() {
            index += 1;
        }
        let now = rig.next().time;
        ftl.limit_watermark(now);
        ftl.advance_watermark(now);
        assert_eq!(write(rig, &ftl, Write::put(key(0), value(0, 300))).await, Ok(()));
    });
}

#[test]
fn recent_tombstones_that_hide_nothing_neither_fill_the_device_nor_keep_gc_busy() {
    on_every_ftl(&small(), 2 << 20, async |rig| {
        let ftl = rig.mount().await;
        for index in 0..30_000 {
            let change = if (5000..7000).contains(&index) {
                Write::delete(key(index))
            } else {
                Write::put(key(index * 7 % 1500), value(index, 300))
            };
            write(rig, &ftl, change).await.unwrap();
        }
        rig.handle.sleep(std::time::Duration::from_secs(10)).await;
        let written = ftl.stats().pages_written;
        rig.handle.sleep(std::time::Duration::from_secs(10)).await;
        assert_eq!(ftl.stats().pages_written, written);
    });
}

#[test]
fn empty_buckets_do_not_count_as_keys() {
    let mut format = Format::new(FtlKind::Skimpy);
    format.skimpy.keys_per_bucket = 1;
    with_drive(format, &small(), 8 << 20, async |rig| {
        let ftl = rig.mount().await;
        for index in 0..1000 {
            write(rig, &ftl, Write::put(key(index), "v")).await.unwrap();
        }
        ftl.settle().await.unwrap();
        assert_eq!(ftl.stats().keys, 1000);
    });
}

/// SkimpyFTL sets no room aside for copies of what it takes for overwrites, so a change of workload must not trap it.
#[test]
fn skimpy_can_be_emptied_when_overwrites_turn_into_growth_on_a_crowded_device() {
    const LEN: usize = 300;
    // The first key and the length of the values that follow the overwrites.
    for (first, len) in [(0, 3 * LEN), (1_000_000, LEN), (1_000_000, 0)] {
        with_drive(Format::new(FtlKind::Skimpy), &small(), 4 << 20, async |rig| {
            let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
            let ftl = rig.mount().await;
            let keys = ftl.stats().capacity_bytes * 8 / 10 / (LEN as u64 + 90);
            for index in (0..keys).chain((0..keys).map(|_| rng.random_range(0..keys))) {
                write(rig, &ftl, Write::put(key(index), value(index, LEN))).await.unwrap();
                ftl.advance_watermark(rig.next().time);
            }
            let mut added = fill(rig, &ftl, first, len).await;
            drop(ftl);
            let ftl = rig.mount().await;
            added += fill(rig, &ftl, first + added, len).await;
            assert_holds(&ftl, first..first + added, len).await;
            for index in (0..keys).chain(first..first + added) {
                write(rig, &ftl, Write::delete(key(index))).await.unwrap();
            }
            assert!(fill(rig, &ftl, 2_000_000, LEN).await > keys);
        });
    }
}

/// GC then copies each overwrite and the version beneath it, which takes room of its own.
#[test]
fn skimpy_can_be_emptied_after_overwrites_under_a_watermark_that_stands_still() {
    const LEN: usize = 300;
    for overwritten_percent in [5, 10, 15, 20, 30] {
        let mut format = Format::new(FtlKind::Skimpy);
        format.skimpy.keys_per_bucket = 2;
        with_drive(format, &small(), 4 << 20, async |rig| {
            let ftl = rig.mount().await;
            let keys = ftl.stats().capacity_bytes * 85 / 100 / (LEN as u64 + 90);
            for index in (0..keys).chain(0..keys / 2) {
                write(rig, &ftl, Write::put(key(index), value(index, LEN))).await.unwrap();
                ftl.advance_watermark(rig.next().time);
            }
            ftl.compact().await.unwrap();
            for index in 0..keys * overwritten_percent / 100 {
                write(rig, &ftl, Write::put(key(index), value(index, LEN))).await.unwrap();
            }
            rig.handle.sleep(std::time::Duration::from_secs(5)).await;
            for index in 0..keys {
                write(rig, &ftl, Write::delete(key(index))).await.unwrap();
            }
        });
    }
}
