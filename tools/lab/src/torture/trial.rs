//! One drive's trial: mount, verify, work, cut the power, and again.

use std::ops::ControlFlow;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select, try_join_all};
use semel_ftl::{Options, Stats};
use semel_runtime::Handle;
use semel_store::Local;

use super::checks::{read, verify_recovery};
use super::collections::Round;
use super::harness::Harness;
use super::model::Model;
use super::violation::{Result, Violation};
use super::writes::{write_block, write_keys};
use crate::mounted::Mounted;

pub(super) const ROUNDS: u64 = 100;
const REQUESTS_PER_CLIENT: u32 = 3000;
/// Simulated time after which work that has not reached its cut counts as stuck.
const STUCK_AFTER: Duration = Duration::from_secs(20);
const MEAN_RECORD_BYTES: f64 = 1100.0;
/// As a number of device operations before a cut.
pub(super) const NEVER: u64 = u64::MAX;

pub(super) async fn run_rounds(harness: &Harness, base: &Options) -> Result<()> {
    for round in 0..ROUNDS {
        // Each mount is a process of its own, which the cut kills.
        let process = harness.handle.new_process();
        let mounted = mount(harness, &process, base).await?;
        if let Some(mounted) = &mounted {
            if verify_and_work(harness, mounted, round).await?.is_break() {
                return Ok(());
            }
        } else {
            harness.coverage.borrow_mut().cuts_in_recovery += 1;
        }
        process.kill();
        drop(mounted);
        power_cycle(harness).await;
    }
    Ok(())
}

/// Runs `work` until the power is cut, some device operations from now. `None` if that or a fault came first.
pub(super) async fn until_cut<T>(
    harness: &Harness,
    operations: u64,
    work: impl Future<Output = Result<T>>,
) -> Result<Option<T>> {
    harness.ssd.cut_power_after(operations);
    let power_lost = pin!(harness.ssd.power_lost());
    let work = pin!(work);
    let outcome = match harness.handle.timeout(STUCK_AFTER, select(power_lost, work)).await {
        None => return Err(Violation::Stuck),
        Some(Either::Left(_)) => return Ok(None),
        Some(Either::Right((outcome, _))) => outcome,
    };
    match outcome {
        Err(Violation::Ftl(error)) if harness.explains(&error) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// `base` with some random options, and the device operations before a cut, which sometimes falls in the recovery.
pub(super) fn plan_mount(harness: &Harness, base: &Options) -> (Options, u64) {
    // Half of the mounts have a cache, and half have a packing delay.
    let mut options = base.clone().with_cache(harness.pick(0..2) * 50_000);
    options.pack_delay = Duration::from_micros(harness.pick(0..2) * harness.pick(0..300));
    (options, if harness.chance(0.15) { harness.pick(1..600) } else { NEVER })
}

/// The device operations of a round's work.
pub(super) fn plan_work(harness: &Harness) -> u64 {
    let max_operations = if harness.chance(0.3) { 1500 } else { 150 };
    harness.pick(1..max_operations)
}

async fn mount(harness: &Harness, process: &Handle, base: &Options) -> Result<Option<Mounted>> {
    let (options, operations) = plan_mount(harness, base);
    let kind = harness.setup.format.kind;
    let mounting = async { Ok(Mounted::mount(process, harness.ssd.clone(), kind, &options).await?) };
    until_cut(harness, operations, mounting).await
}

pub(super) async fn power_cycle(harness: &Harness) {
    // Now and then only the process dies, and the drive keeps what it had.
    let keeps_power = harness.chance(0.05) && harness.setup.profile.faults.flush_failure == 0.0;
    if !keeps_power {
        harness.ssd.cut_power();
        harness.coverage.borrow_mut().cuts += 1;
    }
    harness.ssd.power_on();
    // Let the dies finish what the dead process asked of them.
    harness.handle.sleep(Duration::from_secs(1)).await;
}

fn key_count(mounted: &Mounted, capacity_bytes: u64, fill: f64) -> usize {
    let keys = match mounted {
        Mounted::Keys(_) => capacity_bytes as f64 * fill / MEAN_RECORD_BYTES,
        Mounted::Blocks(disk) => disk.blocks() as f64 * fill.min(1.0),
    };
    (keys as usize).max(8)
}

/// Breaks if the drive is of no more use.
async fn verify_and_work(harness: &Harness, mounted: &Mounted, round: u64) -> Result<ControlFlow<()>> {
    let before = mounted.stats();
    if harness.model.borrow().keys() == 0 {
        harness.model.replace(Model::new(key_count(mounted, before.capacity_bytes, harness.setup.fill)));
    }
    let collections = match (&harness.journal, mounted) {
        // What a mount that cannot write shows may not be durable, and so cannot settle what was in doubt.
        (Some(_), Mounted::Keys(_)) if before.read_only.is_some() => {
            return check_read_only(harness, &before);
        }
        (Some(journal), Mounted::Keys(ftl)) => {
            let store = Local::open(&harness.handle, ftl.clone(), harness.retain()).await;
            Some(Round::new(harness, journal, store))
        }
        _ => None,
    };
    let verified = match &collections {
        Some(collections) => until_cut(harness, NEVER, collections.verify()).await?,
        None => until_cut(harness, NEVER, verify_recovery(harness, mounted, round)).await?,
    };
    if verified.is_none() {
        return Ok(ControlFlow::Break(()));
    }
    if before.read_only.is_some() {
        return check_read_only(harness, &before);
    }

    let operations = plan_work(harness);
    let clients = (0..harness.setup.clients).map(|_| client(harness, mounted));
    match &collections {
        Some(collections) => _ = until_cut(harness, operations, collections.work()).await?,
        None => _ = until_cut(harness, operations, try_join_all(clients)).await?,
    }

    harness.coverage.borrow_mut().note_work(&before, &mounted.stats());
    Ok(ControlFlow::Continue(()))
}

/// Only a fault may make a mount read-only, and only a failed flush may have passed by the next one.
pub(super) fn check_read_only(harness: &Harness, stats: &Stats) -> Result<ControlFlow<()>> {
    let faults = &harness.setup.profile.faults;
    if faults.erase_failure + faults.bit_flip + faults.flush_failure == 0.0 {
        return Err(Violation::ReadOnly);
    }
    if stats.bad_chunks > 0 {
        harness.coverage.borrow_mut().worn_out += 1;
        return Ok(ControlFlow::Break(()));
    }
    Ok(if faults.flush_failure > 0.0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
}

async fn client(harness: &Harness, mounted: &Mounted) -> Result<()> {
    for _ in 0..REQUESTS_PER_CLIENT {
        let roll: i32 = harness.pick(0..100);
        if roll == 0 && harness.chance(0.3) {
            harness.handle.sleep(Duration::from_millis(30)).await;
        } else if roll < 70 {
            match mounted {
                Mounted::Keys(ftl) => write_keys(harness, ftl).await?,
                Mounted::Blocks(disk) => write_block(harness, disk).await?,
            }
        } else {
            let key = harness.pick_key();
            let in_the_past = harness.chance(0.4);
            read(harness, mounted, key, in_the_past).await?;
        }
    }
    Ok(())
}
