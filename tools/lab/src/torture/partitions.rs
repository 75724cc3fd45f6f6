//! A trial of a store with several partitions on one drive, whose cut can fall between their flushes.

use std::ops::ControlFlow;
use std::rc::Rc;

use futures_util::future::try_join_all;
use semel_ftl::{Ftl, Options, Timestamp};
use semel_nvme_emu::{Device, Share};
use semel_runtime::Handle;
use semel_store::{Partitioned, PlantedFault, Store};

use super::collections::{Round, cause};
use super::harness::Harness;
use super::ledger::Ledger;
use super::shared_drive::SharedDrive;
use super::trial::{NEVER, ROUNDS, check_read_only, plan_mount, plan_work, power_cycle, until_cut};
use super::violation::Result;

async fn mount(
    harness: &Harness,
    process: &Handle,
    options: &Options,
    fault: Option<PlantedFault>,
) -> Result<Rc<dyn Store>> {
    let drive = SharedDrive::over(harness.ssd.clone());
    let mount_one = async |share: Share| {
        let ftl = Ftl::mount(process, share.of(drive.clone()), options).await?;
        ftl.limit_watermark(Timestamp::ZERO);
        Ok::<_, semel_ftl::Error>(ftl)
    };
    let shares = semel_ftl::shares(harness.ssd.geometry(), harness.setup.format.partitions);
    let ftls = try_join_all(shares.into_iter().map(mount_one)).await?;
    let store = Partitioned::over(process, ftls, harness.retain(), fault).await.map_err(cause)?;
    harness.coverage.borrow_mut().torn_commits += u64::from(store.has_found_torn_commit());
    Ok(store)
}

pub(super) async fn run_rounds(harness: &Harness, base: &Options, fault: Option<PlantedFault>) -> Result<()> {
    let ledger = Ledger::new(harness);
    for _ in 0..ROUNDS {
        let process = harness.handle.new_process();
        let (options, operations) = plan_mount(harness, base);
        let store = until_cut(harness, operations, mount(harness, &process, &options, fault)).await?;
        match &store {
            Some(store) if verify_and_work(harness, &ledger, store).await?.is_break() => return Ok(()),
            Some(_) => {}
            None => harness.coverage.borrow_mut().cuts_in_recovery += 1,
        }
        process.kill();
        drop(store);
        power_cycle(harness).await;
    }
    Ok(())
}

/// Breaks if the drive is of no more use.
async fn verify_and_work(
    harness: &Harness,
    ledger: &Ledger<'_>,
    store: &Rc<dyn Store>,
) -> Result<ControlFlow<()>> {
    let before = store.stats();
    // What a mount that cannot write shows may not be durable, and so cannot settle what was in doubt.
    if before.read_only.is_some() {
        return check_read_only(harness, &before);
    }
    let collections = harness.journal.as_ref().map(|journal| Round::new(harness, journal, store.clone()));
    let verified = match &collections {
        Some(collections) => until_cut(harness, NEVER, collections.verify()).await?,
        None => until_cut(harness, NEVER, ledger.verify(store)).await?,
    };
    if verified.is_none() {
        return Ok(ControlFlow::Break(()));
    }
    let operations = plan_work(harness);
    match &collections {
        Some(collections) => _ = until_cut(harness, operations, collections.work()).await?,
        None => _ = until_cut(harness, operations, ledger.work(store)).await?,
    }
    harness.coverage.borrow_mut().note_work(&before, &store.stats());
    Ok(ControlFlow::Continue(()))
}
