//! Semel in this process: an FTL driven on its own thread, and the library called from others.

use std::cell::Cell;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use bytes::Bytes;
use futures_util::future::try_join_all;
use semel_ftl::{Format, Ftl, FtlKind, Timestamp, Write};
use semel_kv::{AsyncDb, Db, DeviceKind};
use semel_nvme_emu::Profile;
use semel_nvme_emu::runtime::{Runtime, yield_now};
use semel_nvme_emu::text::format_size;

use super::side::Side;
use super::threads::{Blocking, Threads};
use crate::args::{CACHE_BYTES, image_bytes};
use crate::ledger::Ledger;
use crate::work::{Call, Client, Get, Put, Sample, Turn, Work};

pub(super) fn describe(keys: u64, cache_bytes: u64) -> String {
    let image = format_size(image_bytes(keys));
    let cache = format_size(cache_bytes);
    format!("file device of {image}, direct I/O, cache {cache}, no history retained")
}

pub(crate) struct Engine {
    name: &'static str,
    ftl: Ftl,
    runtime: Runtime,
    ledger: Arc<Ledger>,
    last_version: Rc<Cell<u64>>,
}

impl Engine {
    pub(crate) fn new(name: &'static str, path: &Path, kind: FtlKind, keys: u64) -> anyhow::Result<Self> {
        Self::with_size(name, path, kind, keys, image_bytes(keys))
    }

    pub(crate) fn with_size(
        name: &'static str,
        path: &Path,
        kind: FtlKind,
        keys: u64,
        size: u64,
    ) -> anyhow::Result<Self> {
        let runtime = Runtime::real()?;
        let handle = runtime.handle();
        let size = Some(size);
        let ftl = runtime.block_on(async {
            let profile = Profile::paper();
            let format = Format::new(kind);
            let image =
                semel_ftl::format_image(&handle, path, DeviceKind::File, size, &profile, &format, false)
                    .await?;
            Ftl::mount(&handle, image.device, &semel_ftl::Options::default().with_cache(CACHE_BYTES)).await
        })?;
        Ok(Self { name, ftl, runtime, ledger: Ledger::new(keys).into(), last_version: Rc::default() })
    }

    /// Does the housekeeping that an idle FTL would.
    pub(crate) fn quiesce(&self) -> anyhow::Result<()> {
        Ok(self.runtime.block_on(self.ftl.compact())?)
    }

    pub(crate) fn index_bytes_per_key(&self) -> f64 {
        self.ftl.stats().index_bytes as f64 / self.ledger.keys() as f64
    }

    pub(crate) fn require_gc(&self) -> anyhow::Result<()> {
        ensure!(self.ftl.stats().collections > 0, "GC has not run on {}", self.name);
        Ok(())
    }
}

async fn drive_ftl(ftl: Ftl, last_version: Rc<Cell<u64>>, mut client: Client) -> anyhow::Result<Client> {
    while let Some(call) = client.next_call() {
        match call {
            Call::Gets(gets) => {
                for get in &gets {
                    let found = ftl.lookup(&get.key, Timestamp::LATEST).await?;
                    ftl.durable(found.ticket).await?;
                    client.got(get, found.value.as_deref())?;
                    // A cached get never waits, and would keep the other clients from their turn.
                    if found.flash_reads == 0 {
                        yield_now().await;
                    }
                }
            }
            Call::Puts(mut puts) => {
                let write = |put: &mut Put| {
                    Write::put(Bytes::copy_from_slice(&put.key), std::mem::take(&mut put.value))
                };
                let batch = puts.iter_mut().map(write).collect();
                ftl.ready(&batch).await?;
                last_version.set(last_version.get() + 1);
                let ticket = ftl.apply(&batch, Timestamp(last_version.get()).into())?;
                ftl.advance_watermark(Timestamp(last_version.get()));
                ftl.durable(ticket).await?;
                client.acknowledged(&puts);
            }
        }
    }
    Ok(client)
}

impl Side for Engine {
    fn name(&self) -> &'static str {
        self.name
    }

    fn settings(&self) -> String {
        format!(
            "`semel_ftl::Ftl`, each client a task on the FTL's thread; {}",
            describe(self.ledger.keys(), CACHE_BYTES)
        )
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let turn = Turn::start(work, &self.ledger)?;
        let handle = self.runtime.handle();
        let start = |client| handle.spawn(drive_ftl(self.ftl.clone(), self.last_version.clone(), client));
        let clients = self.runtime.block_on(try_join_all(turn.clients().map(start)))?;
        turn.finish(clients, || {})
    }
}

pub(super) fn open_library(path: &Path, keys: u64, cache_bytes: u64) -> anyhow::Result<Db> {
    let options = semel_kv::Options::new().create(true).device(DeviceKind::File).size(image_bytes(keys));
    Ok(Db::open(path, options.cache(cache_bytes).retain(Duration::ZERO))?)
}

fn batch_of(puts: &[Put]) -> semel_kv::Batch {
    let mut batch = semel_kv::Batch::new();
    for put in puts {
        batch.put(put.key, &put.value);
    }
    batch
}

pub(crate) struct Library {
    db: AsyncDb,
    ledger: Arc<Ledger>,
}

impl Library {
    pub(crate) fn new(path: &Path, keys: u64) -> anyhow::Result<Self> {
        Ok(Self { db: open_library(path, keys, CACHE_BYTES)?.to_async(), ledger: Ledger::new(keys).into() })
    }

    /// The same store, called as its peers are.
    pub(crate) fn on_threads(&self) -> Threads<SyncLibrary> {
        let store =
            SyncLibrary { db: self.db.to_blocking(), keys: self.ledger.keys(), cache_bytes: CACHE_BYTES };
        Threads::with_ledger(store, self.ledger.clone())
    }
}

pub(crate) async fn drive_library(db: &AsyncDb, mut client: Client) -> anyhow::Result<Client> {
    while let Some(call) = client.next_call() {
        match call {
            Call::Gets(gets) => {
                for get in &gets {
                    client.got(get, db.get(get.key).await?.as_deref())?;
                }
            }
            Call::Puts(puts) => {
                db.write(batch_of(&puts)).await?;
                client.acknowledged(&puts);
            }
        }
    }
    Ok(client)
}

impl Side for Library {
    fn name(&self) -> &'static str {
        "library"
    }

    fn settings(&self) -> String {
        format!(
            "`semel_kv::AsyncDb` on MFTL, the clients on a second thread; {}",
            describe(self.ledger.keys(), CACHE_BYTES)
        )
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let turn = Turn::start(work, &self.ledger)?;
        let running = turn.clients().map(|client| drive_library(&self.db, client));
        let clients = futures_executor::block_on(try_join_all(running))?;
        turn.finish(clients, || {})
    }
}

/// The library's blocking interface.
pub(crate) struct SyncLibrary {
    db: Db,
    keys: u64,
    cache_bytes: u64,
}

impl SyncLibrary {
    pub(crate) fn open(path: &Path, keys: u64, cache_bytes: u64) -> anyhow::Result<Self> {
        Ok(Self { db: open_library(path, keys, cache_bytes)?, keys, cache_bytes })
    }
}

impl Blocking for SyncLibrary {
    const NAME: &str = "library";

    fn settings(&self) -> String {
        format!("`semel_kv::Db` on MFTL; {}", describe(self.keys, self.cache_bytes))
    }

    fn get(&self, gets: &[Get], client: &mut Client) -> anyhow::Result<()> {
        for get in gets {
            client.got(get, self.db.get(get.key)?.as_deref())?;
        }
        Ok(())
    }

    fn put(&self, puts: &[Put]) -> anyhow::Result<()> {
        self.db.write(batch_of(puts))?;
        Ok(())
    }

    fn is_busy(&self) -> bool {
        false
    }
}
