//! Scrubbing a mounted FTL.

use futures_util::future::join;
use semel_ftl::{Damage, Error, Ftl, Options, ScrubCursor, Timestamp};
use semel_nvme_emu::{ChunkId, DeviceError, PageAddr};

use crate::faulty::Faulty;
use crate::rig::{Rig, churn, key, on_every_ftl, small, value};

#[derive(Debug, Default)]
struct Pass {
    bytes: u64,
    damaged_pages: u64,
    keys: Vec<String>,
    hidden_pages: u64,
    rewrote_superblock: bool,
}

async fn scrub(ftl: &Ftl) -> Pass {
    let mut pass = Pass::default();
    let mut next = Some(ScrubCursor::new(5));
    while let Some(cursor) = next {
        let step = ftl.scrub(cursor).await.unwrap();
        pass.bytes += step.bytes;
        pass.damaged_pages += step.damaged_pages;
        pass.rewrote_superblock |= step.superblock_rewritten;
        for damage in step.damage {
            match damage {
                Damage::Value { key, .. } => pass.keys.push(key.escape_ascii().to_string()),
                Damage::Hidden { pages } => pass.hidden_pages += pages,
                other => panic!("{other:?}"),
            }
        }
        next = step.next;
    }
    pass.keys.dedup();
    pass
}

/// Mounts with a read cache, which must not hide damage, and writes 200 keys.
async fn populate(rig: &Rig) -> Ftl {
    let ftl = rig.mount_with(&Options::default()).await;
    for index in 1..=200 {
        ftl.put(key(index), value(index, 200), rig.next()).await.unwrap();
    }
    ftl
}

async fn is_clean(rig: &Rig, ftl: Ftl) -> bool {
    ftl.close().await.unwrap();
    rig.mount_with(&Options::inspect()).await.check().await.unwrap().is_clean()
}

#[test]
fn a_damaged_value_is_named_until_it_is_written_again_and_then_its_page_goes() {
    // One lies in a closed segment, and one in the segment that is being written.
    for index in [7, 200] {
        on_every_ftl(&small(), 2 << 20, async |rig| {
            let ftl = populate(rig).await;
            rig.handle.sleep(std::time::Duration::from_secs(1)).await;
            assert!(rig.damage_where(&value(index, 32), |page, at| page[at + 3] ^= 0x55) > 0);
            for _ in 0..2 {
                assert_eq!(scrub(&ftl).await.keys, [key(index)]);
            }
            ftl.put(key(index), value(index, 200), rig.next()).await.unwrap();
            assert!(scrub(&ftl).await.keys.is_empty());
            assert_eq!(scrub(&ftl).await.damaged_pages, 0);
            assert!(is_clean(rig, ftl).await);
        });
    }
}

#[test]
fn a_damaged_part_of_a_large_value_names_its_key_also_after_gc_has_moved_it() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        let ftl = rig.mount().await;
        let large = [value(1, 9000), value(2, 100), value(3, 9000)].concat();
        ftl.put("large", large, rig.next()).await.unwrap();
        assert!(rig.damage_where(&value(2, 32), |page, at| page[at + 3] ^= 0x55) > 0);
        assert_eq!(scrub(&ftl).await.keys, ["large"]);
        churn(rig, &ftl).await;
        assert_eq!(scrub(&ftl).await.keys, ["large"]);
    });
}

#[test]
fn a_scrub_beside_writes_and_gc_finds_nothing_on_a_whole_drive() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        let ftl = populate(rig).await;
        let scrubbing = async {
            while ftl.stats().collections < 100 {
                let pass = scrub(&ftl).await;
                assert!(pass.bytes > 0 && pass.damaged_pages == 0, "{pass:?}");
                assert!(pass.keys.is_empty() && !pass.rewrote_superblock, "{pass:?}");
            }
        };
        join(churn(rig, &ftl), scrubbing).await;
    });
}

#[test]
fn a_damaged_copy_of_the_superblock_is_written_again() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        let ftl = populate(rig).await;
        for at in rig.pages().into_iter().filter(|at| at.chunk == ChunkId(0)) {
            rig.ssd.damage(at, |page| page[30] ^= 0x55);
        }
        assert!(scrub(&ftl).await.rewrote_superblock);
        assert!(is_clean(rig, ftl).await);
    });
}

#[test]
fn damage_that_gc_could_not_pass_is_reported_and_the_store_stays_writable() {
    on_every_ftl(&small(), 1 << 20, async |rig| {
        populate(rig).await.close().await.unwrap();
        let drive = Faulty::unreadable(rig, &[], |_| DeviceError::Host("Input/output error".into()));
        let ftl = Ftl::mount(&rig.handle, drive.clone(), &Options::default().with_cache(0)).await.unwrap();
        let chunk = rig.page_with(&value(100, 32)).chunk;
        for page in 0..16 {
            drive.spoil(PageAddr::new(chunk, page));
        }
        let pass = scrub(&ftl).await;
        assert!(pass.damaged_pages >= 16 && pass.hidden_pages > 0, "{pass:?}");
        ftl.put("more", "value", rig.next()).await.unwrap();
        assert_eq!(ftl.get(b"more", Timestamp::LATEST).await.unwrap().unwrap(), "value");
    });
}

/// Which of the 200 keys answer `Corrupt`. Every other must be right.
async fn unreadable_keys(ftl: &Ftl) -> Vec<String> {
    let mut unreadable = Vec::new();
    for index in 1..=200 {
        match ftl.get(key(index).as_bytes(), Timestamp::LATEST).await {
            Err(Error::Corrupt) => unreadable.push(key(index)),
            other => assert_eq!(other.unwrap().unwrap(), value(index, 200)),
        }
    }
    unreadable
}

#[test]
fn whichever_page_is_destroyed_a_scrub_reports_any_loss_and_adds_none() {
    for seed in 0..25 {
        on_every_ftl(&small(), 1 << 20, async |rig| {
            let ftl = rig.mount().await;
            for round in [1000, 0] {
                for index in 1..=200 {
                    ftl.put(key(index), value(index + round, 200), rig.next()).await.unwrap();
                }
            }
            ftl.close().await.unwrap();
            let ftl = rig.mount().await;
            let pages = rig.pages();
            rig.ssd.damage(pages[seed * 37 % pages.len()], |page| page.fill(0x5a));
            let before = unreadable_keys(&ftl).await;
            let pass = scrub(&ftl).await;
            assert_eq!(before.is_empty(), pass.keys.is_empty(), "{seed}: {before:?}, {pass:?}");
            assert!(pass.keys.iter().all(|key| before.contains(key)), "{seed}: {before:?}, {pass:?}");
            assert_eq!(unreadable_keys(&ftl).await, before);
            assert_eq!(ftl.stats().read_only, None);
        });
    }
}
