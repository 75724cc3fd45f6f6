//! Making one store of the partitions' logs after a crash.
//!
//! If a joint commit is in only some of its partitions, it and every later commit are undone. None of those has been
//! acknowledged, since that waits until all earlier writes are durable, but any may rest on it.

use futures_util::{StreamExt, TryStreamExt, stream};
use semel_ftl::{Batch, Ftl, Timestamp, Write};

use super::hub::PlantedFault;
use super::marker::{MARKER_KEY, Markers, first_torn};
use super::view::Partitioned;
use super::voids::{Void, Voids};
use crate::databases::DATABASES_KEY;
use crate::timeline::read_eras;
use crate::{Error, Result};

/// It is in the first partition.
const VOIDS_KEY: &[u8] = b"\xff\x00voids";
const SCAN_STEP: usize = 4096;
const READ_WINDOW: usize = 32;

async fn read_voids(ftl: Ftl) -> Result<Voids> {
    // A salvage would read an older list, or none.
    if ftl.stats().records_lost {
        return Err(Error::Corrupt);
    }
    match ftl.lookup(VOIDS_KEY, Timestamp::LATEST).await?.value {
        Some(bytes) => postcard::from_bytes(&bytes).map_err(|_| Error::Corrupt),
        None => Ok(Voids::default()),
    }
}

/// Gives each key that was written in `void` the value that it had before. After a crash it can run again.
async fn undo(ftl: Ftl, void: Void) -> Result<()> {
    if ftl.horizon() < void.from {
        return Ok(());
    }
    let before = void.from.previous();
    ftl.limit_watermark(before);
    let mut cursor = 0;
    loop {
        let step = ftl.scan(cursor, SCAN_STEP, Timestamp::LATEST).await?;
        let written =
            step.keys.into_iter().filter(|listed| (void.from..void.until).contains(&listed.version.time));
        let keys = written.map(|listed| listed.key).filter(|key| key != MARKER_KEY && key != VOIDS_KEY);
        let ftl = &ftl;
        let put_back = async |key: bytes::Bytes| {
            let old = ftl.lookup(&key, before).await?;
            let write = match old.value {
                Some(value) => Write::put(key, value).expiring(old.expires),
                None => Write::delete(key),
            };
            let batch = Batch::from(write).urgent();
            ftl.ready(&batch).await?;
            ftl.apply(&batch, void.until.into()).map(drop)
        };
        stream::iter(keys).map(put_back).buffer_unordered(READ_WINDOW).try_collect::<()>().await?;
        cursor = step.cursor;
        if cursor == 0 {
            return Ok(ftl.durable(ftl.ticket()).await?);
        }
    }
}

impl Partitioned {
    async fn horizon(&self) -> Result<Timestamp> {
        let each = self.with_each_ftl(async |ftl| Ok(ftl.horizon())).await?;
        Ok(each.into_iter().max().unwrap_or_default())
    }

    async fn save_voids(&self, voids: &Voids) -> Result<()> {
        let bytes = postcard::to_stdvec(voids).expect("a vector takes any length");
        let batch = Batch::from(Write::put(VOIDS_KEY, bytes)).urgent();
        let after = voids.0.last().map_or(Timestamp::ZERO, |void| void.until);
        self.with_ftl(0, async move |ftl| {
            Ok(ftl.write(&batch, ftl.horizon().max(after).next().into()).await?)
        })
        .await
    }

    /// The voids that the image lists, and a new one if a commit is torn.
    async fn find_voids(&self) -> Result<Voids> {
        let mut voids = match self.with_ftl(0, read_voids).await {
            // Without the list, a commit that has been undone cannot be told from one that has not.
            Err(Error::Corrupt) => {
                let why =
                    "damage in partition 0 hides whether a crash has torn a transaction; see `semel check`";
                tracing::warn!("{why}");
                self.hub.refusal.get_or_init(|| Error::ReadOnly(why.into()));
                return Ok(Voids::default());
            }
            other => other?,
        };
        if voids.open().is_some() || self.hub.planted == Some(PlantedFault::KeepTornCommit) {
            return Ok(voids);
        }
        // No watermark passes what is settled.
        let watermarks = self.with_each_ftl(async |ftl| Ok(ftl.watermark())).await?;
        let undone = voids.0.last().map_or(Timestamp::ZERO, |void| void.until);
        let known = watermarks.iter().copied().fold(undone, Timestamp::max);
        let markers = self.with_each_ftl(async move |ftl| Markers::read(&ftl, known).await).await?;
        if let Some(from) = first_torn(&markers) {
            voids.0.retain(|void| watermarks.iter().any(|&watermark| watermark <= void.until));
            voids.0.push(Void { from, until: self.horizon().await?.next(), is_undone: false });
        }
        Ok(voids)
    }

    async fn close_void(&self, voids: &Voids, void: Void) -> Result<Voids> {
        self.save_voids(voids).await?;
        self.with_each_ftl(async move |ftl| undo(ftl, void).await).await?;
        let mut closed = voids.clone();
        closed.0.pop();
        closed.0.push(Void { is_undone: true, ..void });
        self.save_voids(&closed).await?;
        tracing::info!("a crash tore a transaction over several partitions, which has been undone");
        Ok(closed)
    }

    /// Whether a crash had left a commit in only some of its partitions when the store was opened.
    pub fn has_found_torn_commit(&self) -> bool {
        self.has_found_torn_commit.get()
    }

    /// Runs before the store is used. One that cannot be written shows the state from before a torn commit.
    pub(super) async fn recover(&self) -> Result<()> {
        let hub = &self.hub;
        let mut voids = self.find_voids().await?;
        if let Some(void) = voids.open() {
            self.has_found_torn_commit.set(true);
            let unmended = |why: &str| {
                Error::ReadOnly(format!("a transaction that a crash tore cannot be undone: {why}"))
            };
            match self.close_void(&voids, void).await {
                Ok(closed) => voids = closed,
                Err(Error::ReadOnly(why)) => {
                    tracing::info!("a crash tore a transaction, so the store is shown as it was before that");
                    _ = hub.refusal.set(Error::ReadOnly(why));
                }
                Err(error @ (Error::Full | Error::Corrupt)) => {
                    let why = match error {
                        Error::Full => {
                            "a partition has no room; stop, and make the image larger with `semel grow`"
                                .into()
                        }
                        other => other.to_string(),
                    };
                    tracing::error!("{}", unmended(&why));
                    _ = hub.refusal.set(unmended(&why));
                }
                Err(error) => return Err(error),
            }
        }
        let horizon = self.horizon().await?;
        let eras = self.with_ftl(0, async |ftl| Ok(read_eras(&ftl).await)).await?;
        let tables = self.with_ftl(0, async |ftl| Ok(ftl.history(DATABASES_KEY, usize::MAX).await?)).await;
        let tables = tables.map(|mut tables| {
            voids.filter(&mut tables);
            tables
        });
        hub.timeline.restore(&self.handle, horizon, eras, tables);
        hub.order.advance(hub.ticks());
        // This lets the watermarks move.
        hub.voids.get_or_init(|| voids);
        self.with_each_ftl(async |_| Ok(())).await.map(drop)
    }
}
