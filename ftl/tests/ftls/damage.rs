//! Damaged bytes and unreadable pages.

use std::rc::Rc;

use rand::{Rng, SeedableRng};
use semel_ftl::{Error, Ftl, Options, Timestamp, Write};
use semel_nvme_emu::{ChunkId, Device, DeviceError, PageAddr};

use crate::faulty::Faulty;
use crate::forge::forge_checksums;
use crate::rig::{Rig, churn, key, on_every_ftl, small, value};

const NOW: Timestamp = Timestamp::LATEST;

/// Writes 300 keys twice, so that each has an older version that must never show.
async fn populate(rig: &Rig) -> Ftl {
    let ftl = rig.mount().await;
    for round in [1000, 0] {
        for index in 0..300 {
            let batch = Write::put(key(index), value(index + round, 200)).into();
            ftl.ready(&batch).await.unwrap();
            ftl.apply(&batch, rig.next()).unwrap();
        }
    }
    ftl.durable(ftl.ticket()).await.unwrap();
    ftl
}

/// The keys that answer `Corrupt`. Every other must be right.
async fn damaged_keys(ftl: &Ftl) -> Vec<String> {
    let mut damaged = Vec::new();
    for index in 0..300 {
        match ftl.get(key(index).as_bytes(), NOW).await {
            Err(Error::Corrupt) => damaged.push(key(index)),
            other => assert_eq!(other.unwrap().unwrap(), value(index, 200), "{}", key(index)),
        }
    }
    damaged
}

#[test]
fn a_damaged_value_is_corrupt_through_gc_and_restarts_until_it_is_written_again() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        populate(rig).await.close().await.unwrap();
        assert!(rig.damage_where(&value(7, 32), |page, at| page[at + 3] ^= 1) > 0);
        let report = rig.mount_with(&Options::inspect()).await.check().await.unwrap();
        assert_eq!(
            (report.damaged_keys, report.keys_checked, report.records_lost),
            (vec![key(7).into()], 300, false)
        );
        let ftl = rig.mount().await;
        churn(rig, &ftl).await;
        drop(ftl);
        let ftl = rig.mount().await;
        assert_eq!(damaged_keys(&ftl).await, [key(7)]);
        ftl.put(key(7), value(7, 200), rig.next()).await.unwrap();
        assert!(damaged_keys(&ftl).await.is_empty());
    });
}

#[test]
fn gc_saves_the_neighbours_of_an_unreadable_page() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        populate(rig).await.close().await.unwrap();
        let drive = Faulty::unreadable(rig, &[rig.page_with(&value(100, 32))], DeviceError::Unreadable);
        let ftl = Ftl::mount(&rig.handle, drive.clone(), &Options::default().with_cache(0)).await.unwrap();
        for _ in 0..20 {
            if drive.has_bad_pages() {
                churn(rig, &ftl).await;
            }
        }
        assert!(!drive.has_bad_pages(), "GC must come to the page");
        let damaged = damaged_keys(&ftl).await;
        assert!(damaged.contains(&key(100)) && damaged.len() <= 6, "{damaged:?}");
    });
}

fn host_error(_: PageAddr) -> DeviceError {
    DeviceError::Host("Input/output error".into())
}

#[test]
fn a_salvage_gets_past_any_page_that_the_host_cannot_read() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        populate(rig).await.close().await.unwrap();
        let mut options = Options::inspect();
        options.salvage = true;
        for at in rig.pages() {
            let ftl =
                Ftl::mount(&rig.handle, Faulty::unreadable(rig, &[at], host_error), &options).await.unwrap();
            let report = ftl.check().await.unwrap();
            let damaged = damaged_keys(&ftl).await;
            assert!(damaged.len() <= 6 && report.damaged_keys.len() == damaged.len(), "{at}: {damaged:?}");
            assert!(at.chunk.0 < 2 || report.damaged_pages > 0, "{at}");
        }
    });
}

#[test]
fn a_salvage_does_not_take_an_unreadable_tail_for_a_torn_write() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        populate(rig).await.close().await.unwrap();
        let before = rig.pages();
        let ftl = rig.mount().await;
        let mut options = Options::inspect();
        ftl.delete(key(5), rig.next()).await.unwrap();
        ftl.close().await.unwrap();
        let tail: Vec<_> =
            rig.pages().into_iter().filter(|at| at.chunk.0 >= 2 && !before.contains(at)).collect();
        options.salvage = true;
        let ftl =
            Ftl::mount(&rig.handle, Faulty::unreadable(rig, &tail, host_error), &options).await.unwrap();
        assert!(ftl.check().await.unwrap().records_lost);
    });
}

#[test]
fn a_read_error_of_the_host_that_passes_loses_nothing() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        drop(populate(rig).await);
        let (first, second): (Vec<_>, Vec<_>) =
            rig.pages().into_iter().filter(|at| at.chunk.0 < 2).partition(|at| at.chunk.0 == 0);
        let mount = async |bad: &[PageAddr]| {
            Ftl::mount(
                &rig.handle,
                Faulty::unreadable(rig, bad, host_error),
                &Options::default().with_cache(0),
            )
            .await
        };
        let newest_copies = [first[first.len() - 1], second[second.len() - 1]];
        assert_eq!(mount(&newest_copies).await.unwrap_err(), host_error(first[0]).into());
        assert!(mount(&[rig.page_with(&value(299, 32))]).await.is_err());
        assert!(damaged_keys(&mount(&first).await.unwrap()).await.is_empty());
        let drive = Faulty::unreadable(rig, &[], host_error);
        let ftl = Ftl::mount(&rig.handle, drive.clone(), &Options::default().with_cache(0)).await.unwrap();
        drive.spoil(rig.page_with(&value(100, 32)));
        for index in 0..50_000 {
            if ftl.put(key(1000 + index % 50), value(index, 400), rig.next()).await.is_err() {
                break;
            }
            ftl.advance_watermark(rig.next().time);
        }
        assert!(ftl.stats().read_only.is_some(), "GC must come to the page");
        drop(ftl);
        assert!(damaged_keys(&rig.mount().await).await.is_empty());
    });
}

#[test]
fn any_one_destroyed_page_spoils_only_its_own_keys() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        populate(rig).await.close().await.unwrap();
        let mut spoiled = 0;
        for at in rig.pages() {
            let mut saved = Vec::new();
            rig.ssd.damage(at, |page| {
                saved = page.to_vec();
                page.fill(0x5a);
            });
            let damaged = damaged_keys(&rig.mount_with(&Options::inspect()).await).await;
            assert!(damaged.len() <= 6, "{at} spoils {} keys", damaged.len());
            spoiled += damaged.len();
            rig.ssd.damage(at, |page| page.copy_from_slice(&saved));
        }
        assert!(spoiled >= 300);
    });
}

#[test]
fn damage_in_the_middle_is_not_taken_for_the_end_after_a_crash() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        populate(rig).await.put("later", "v", rig.next()).await.unwrap();
        rig.damage_where(&value(100, 32), |page, at| page[at..at + 8].fill(0));
        assert_eq!(damaged_keys(&rig.mount().await).await, [key(100)]);
    });
}

#[test]
fn wide_damage_never_gives_a_wrong_answer() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        populate(rig).await.close().await.unwrap();
        let middle = rig.page_with(&value(100, 32)).chunk;
        for page in 0..16 {
            rig.ssd.damage(PageAddr::new(middle, page), |page| page.fill(0));
        }
        let Ok(ftl) = Ftl::mount(&rig.handle, rig.ssd.clone(), &Options::default()).await else {
            assert_eq!(rig.kind, semel_ftl::FtlKind::Vftl, "only VFTL's upper log may be unreadable");
            return;
        };
        assert!(damaged_keys(&ftl).await.contains(&key(100)));
        assert!(matches!(ftl.put("k", "v", rig.next()).await, Err(Error::ReadOnly(_))));
        assert!(ftl.check().await.unwrap().records_lost);
    });
}

#[test]
fn either_copy_of_the_superblock_is_enough() {
    for lost in [0, 1] {
        on_every_ftl(&small(), 1 << 20, async |rig| {
            drop(populate(rig).await);
            let wipe = |chunk| {
                for page in 0..rig.ssd.report(ChunkId(chunk)).written {
                    rig.ssd.damage(PageAddr::new(ChunkId(chunk), page), |page| page.fill(1));
                }
            };
            wipe(lost);
            assert!(rig.mount_with(&Options::inspect()).await.check().await.unwrap().superblock_damaged);
            assert!(damaged_keys(&rig.mount().await).await.is_empty());
            wipe(1 - lost);
            assert!(damaged_keys(&rig.mount().await).await.is_empty());
        });
    }
}

#[test]
fn a_value_that_imitates_pages_is_only_a_value() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        let ftl = rig.mount().await;
        ftl.put("ghost", "haunting", rig.next()).await.unwrap();
        let mut pages = Vec::new();
        for at in rig.pages() {
            rig.ssd.damage(at, |page| pages.extend_from_slice(page));
        }
        ftl.delete("ghost", rig.next()).await.unwrap();
        let shifted = |shift: usize| [&vec![0; shift * 8][..], &pages].concat();
        for shift in 0..130 {
            ftl.put("copy", shifted(shift), rig.next()).await.unwrap();
            ftl.advance_watermark(rig.next().time);
        }
        drop(ftl);
        let ftl = rig.mount().await;
        assert_eq!(ftl.get(b"ghost", NOW).await.unwrap(), None);
        assert_eq!(ftl.get(b"copy", NOW).await.unwrap().unwrap(), shifted(129));
    });
}

#[test]
fn deleted_key_stays_deleted_after_gc_and_restart() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        let mut ftl = populate(rig).await;
        ftl.delete(key(5), rig.next()).await.unwrap();
        for _ in 0..3 {
            churn(rig, &ftl).await;
            drop(ftl);
            ftl = rig.mount().await;
            assert_eq!(
                (ftl.get(key(5).as_bytes(), NOW).await.unwrap(), ftl.count(NOW).await.unwrap()),
                (None, 349)
            );
        }
        ftl.put(key(5), value(5, 200), rig.next()).await.unwrap();
        assert_eq!(
            (ftl.count(NOW).await.unwrap(), ftl.history(key(5).as_bytes(), 9).await.unwrap().len()),
            (350, 1)
        );
    });
}

/// Set `FUZZ_SECONDS` for a longer run.
#[test]
fn mangled_images_never_panic_or_hang() {
    let seconds = std::env::var("FUZZ_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let start = std::time::Instant::now();
    let mut seed = 0;
    while seed < 40 || start.elapsed().as_secs() < seconds {
        seed += 1;
        on_every_ftl(&small(), 1 << 20, async |rig| {
            let ftl = populate(rig).await;
            ftl.put("blob", value(1, 9000), rig.next()).await.unwrap();
            drop(ftl);
            let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
            let pages = rig.pages();
            // Half the runs mend the checksums, so that the parsers behind them see the mangled bytes.
            let forge = rng.random();
            for _ in 0..rng.random_range(1..30) {
                let at = pages[rng.random_range(0..pages.len())];
                rig.ssd.damage(at, |page| {
                    let reach = if rng.random() { 100 } else { page.len() };
                    for _ in 0..rng.random_range(1..6) {
                        page[rng.random_range(0..reach)] = [0, 0xff, rng.random()][rng.random_range(0..3)];
                    }
                    if forge {
                        forge_checksums(at, page);
                    }
                });
            }
            let device: Rc<dyn Device> = rig.ssd.clone();
            let Ok(ftl) = Ftl::mount(&rig.handle, device, &Options::default()).await else { return };
            let exercise = async {
                drop(ftl.check().await);
                for index in 0..1500 {
                    drop(ftl.put(key(index % 400), value(index, 400), ftl.horizon().next().into()).await);
                }
            };
            assert!(
                rig.handle.timeout(std::time::Duration::from_secs(600), exercise).await.is_some(),
                "seed {seed} hangs"
            );
        });
    }
    println!("{seed} seeds");
}
