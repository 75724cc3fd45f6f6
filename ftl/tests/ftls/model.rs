//! Every key-value FTL against a model, through writes in and out of order, snapshots, GC, crashes and
//! clean restarts.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use semel_ftl::{Batch, Error, Format, Ftl, FtlKind, Options, Timestamp, Version, Write};

use crate::rig::{Rig, key, small, value, with_checkpoint, with_drive};

const KEYS: u64 = 120;

#[derive(Debug, Clone)]
enum Step {
    /// Keys with a value's length, or none for a delete; how far back the version lies; a time to live.
    Write(Vec<(u64, Option<usize>)>, u64, Option<u64>),
    Repeat,
    Get(u64, u64),
    History(u64),
    Scan(u64),
    Watermark(u64),
    Remount,
    /// A clean stop, and a mount from its checkpoint.
    Restart,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let key = || prop_oneof![0..3u64, 0..KEYS];
    let len = prop_oneof![2 => Just(None), 12 => (0..700usize).prop_map(Some), 1 => (700..6000usize).prop_map(Some)];
    let write = (
        prop::collection::vec((key(), len), 1..4),
        prop_oneof![6 => Just(0), 1 => 0..30u64],
        prop::option::weighted(0.1, 0..200u64),
    );
    let step = prop_oneof![
        400 => write.prop_map(|(writes, back, ttl)| Step::Write(writes, back, ttl)),
        10 => Just(Step::Repeat),
        150 => (key(), 0..300u64).prop_map(|(key, back)| Step::Get(key, back)),
        20 => key().prop_map(Step::History),
        3 => (0..100u64).prop_map(Step::Scan),
        8 => (0..400u64).prop_map(Step::Watermark),
        2 => Just(Step::Remount),
        4 => Just(Step::Restart),
    ];
    prop::collection::vec(step, 3000)
}

#[derive(Default)]
struct Model(BTreeMap<Bytes, BTreeMap<Version, Write>>);

impl Model {
    fn get(&self, key: &[u8], at: Timestamp) -> Option<Bytes> {
        let (_, write) = self.0.get(key)?.iter().rev().find(|(version, _)| version.time <= at)?;
        write.value.clone().filter(|_| write.expires.is_none_or(|expires| expires > at))
    }

    fn history(&self, key: &[u8], watermark: Timestamp) -> Vec<Option<Bytes>> {
        let recent =
            self.0.get(key).into_iter().flatten().rev().filter(|(version, _)| version.time > watermark);
        recent.map(|(_, write)| write.value.clone()).chain(self.get(key, watermark).map(Some)).collect()
    }
}

async fn present_keys(ftl: &Ftl, at: Timestamp) -> Result<Vec<Bytes>, Error> {
    let mut keys = Vec::new();
    let mut cursor = 0;
    loop {
        let page = ftl.scan(cursor, 20, at).await?;
        keys.extend(page.keys.into_iter().filter(|listed| listed.present).map(|listed| listed.key));
        cursor = page.cursor;
        if cursor == 0 {
            keys.sort();
            return Ok(keys);
        }
    }
}

/// Closes `ftl`, and mounts it again from a checkpoint.
async fn restart(ftl: Ftl, rig: &Rig, checkpoint: &Path) -> Ftl {
    ftl.close().await.unwrap();
    let before = ftl.stats();
    drop(ftl);
    let replayed = rig.mount_with(&Options::inspect()).await.stats();
    let ftl = rig.mount_with(&with_checkpoint(checkpoint)).await;
    let after = ftl.stats();
    // VFTL's lower layer outweighs what the checkpoint saves on so small a drive. And while it closes, an audit of large
    // values may go on above it and change the counts.
    if rig.kind != FtlKind::Vftl {
        assert!(after.pages_read < replayed.pages_read, "the checkpoint was not used");
        assert_eq!([after.live_bytes, after.history_bytes], [before.live_bytes, before.history_bytes]);
    }
    ftl
}

async fn run(rig: Option<&Rig>, steps: &[Step]) {
    let folder = tempfile::TempDir::new().unwrap();
    let checkpoint = folder.path().join("checkpoint");
    let mut ftl = match rig {
        Some(rig) => rig.mount_with(&with_checkpoint(&checkpoint)).await,
        None => Ftl::in_memory(),
    };
    let mut model = Model::default();
    let mut last = None;
    for (now, step) in (1000u64..).zip(steps) {
        let ago = |back: u64| Timestamp(now - back);
        match step {
            Step::Write(..) | Step::Repeat => {
                if let Step::Write(writes, back, ttl) = step {
                    let write = |&(index, len): &(u64, Option<usize>)| match len {
                        Some(len) => Write::put(key(index), value(now + index, len))
                            .expiring(ttl.map(|ttl| Timestamp(now + ttl))),
                        None => Write::delete(key(index)),
                    };
                    last = Some((
                        writes.iter().map(write).collect::<Batch>(),
                        Version::new(ago(*back), semel_ftl::ClientId(*back as u32)),
                    ));
                }
                let Some((batch, version)) = &last else { continue };
                match ftl.write(batch, *version).await {
                    Ok(()) => {
                        for write in batch.writes() {
                            model.0.entry(write.key.clone()).or_default().insert(*version, write.clone());
                        }
                    }
                    Err(error) => assert!(
                        matches!(error, Error::TooOld { watermark } if version.time <= watermark),
                        "{error}"
                    ),
                }
            }
            Step::Get(index, back) => match ftl.get(key(*index).as_bytes(), ago(*back)).await {
                Ok(found) => {
                    assert_eq!(found, model.get(key(*index).as_bytes(), ago(*back)), "at step {now}")
                }
                Err(error) => {
                    assert!(matches!(error, Error::TooOld { watermark } if ago(*back) < watermark), "{error}")
                }
            },
            Step::History(index) => {
                let before = ftl.watermark();
                let found: Vec<_> = ftl
                    .history(key(*index).as_bytes(), 1000)
                    .await
                    .unwrap()
                    .into_iter()
                    .map(|found| found.value)
                    .collect();
                assert!(
                    before != ftl.watermark() || found == model.history(key(*index).as_bytes(), before),
                    "at step {now}"
                );
            }
            Step::Scan(back) => match (present_keys(&ftl, ago(*back)).await, ftl.count(ago(*back)).await) {
                (Ok(keys), Ok(count)) => {
                    assert_eq!(
                        keys,
                        model
                            .0
                            .keys()
                            .filter(|key| model.get(key, ago(*back)).is_some())
                            .cloned()
                            .collect::<Vec<_>>()
                    );
                    assert_eq!(count, keys.len() as u64);
                }
                _ => assert!(ago(*back) < ftl.watermark()),
            },
            Step::Watermark(back) => ftl.advance_watermark(ago(*back)),
            Step::Remount => {
                let Some(rig) = rig else { continue };
                drop(ftl);
                ftl = rig.mount_with(&with_checkpoint(&checkpoint).with_cache(now % 2 * 100_000)).await;
            }
            Step::Restart => {
                let Some(rig) = rig else { continue };
                ftl = restart(ftl, rig, &checkpoint).await;
            }
        }
    }
    assert!(rig.is_none() || ftl.stats().collections > 20, "GC must have run");
}

fn check(test: impl Fn(&[Step])) {
    let cases = std::env::var("MODEL_CASES").map_or(12, |cases| cases.parse().unwrap());
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        max_shrink_iters: 0,
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&steps(), |steps| {
        test(&steps);
        Ok(())
    });
    assert!(outcome.is_ok(), "the FTL and the model disagree; see the panic above");
}

fn check_on_flash(format: Format) {
    check(|steps| with_drive(format.clone(), &small(), 1 << 20, async |rig| run(Some(rig), steps).await));
}

#[test]
fn mftl_matches_the_model() {
    check_on_flash(Format::new(FtlKind::Mftl));
}

#[test]
fn skimpy_matches_the_model() {
    check_on_flash(Format::new(FtlKind::Skimpy));
}

#[test]
fn the_thesis_design_of_skimpy_matches_the_model() {
    let mut format = Format::new(FtlKind::Skimpy);
    format.skimpy.thesis_keys = Some(KEYS);
    check_on_flash(format);
}

#[test]
fn vftl_matches_the_model() {
    check_on_flash(Format::new(FtlKind::Vftl));
}

#[test]
fn the_dram_baseline_matches_the_model() {
    check(|steps| semel_nvme_emu::runtime::Runtime::simulated().block_on(run(None, steps)));
}
