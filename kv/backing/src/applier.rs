//! The applier: it takes the journal to the database in batches, and then trims it.
//!
//! Each SQL transaction moves the store's progress row by compare-and-swap. So a record is applied once however many
//! appliers there are, and after any failure the row says what has happened. Only durable records are shipped.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join;
use semel_ftl::Timestamp;
use semel_runtime::Instant;

use crate::backing::Backing;
use crate::database::{DatabaseError, Standing, Step, StoreId, Work};
use crate::journal::{BatchLimit, Trouble};
use crate::record::{Change, Place, Position, Queued, RowId};
use crate::taints;

const BATCH: BatchLimit = BatchLimit { changes: 20_000, bytes: 8 << 20 };
/// How long writes gather for a batch, unless someone waits for them.
const GATHERING: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(200);
/// An idle applier reads the progress row this often, to see that the database is still the same.
const RECHECK: Duration = Duration::from_secs(1);
/// A round ends after this many rejections, so that their rows are read again soon.
const REJECTIONS_PER_ROUND: u64 = 64;

const RESTORED: &str = "the database lacks writes that it had taken, as after a restore, so Semel has stopped writing to \
                        it; put the right database back, or accept the loss with `semel backing resume`";
const AHEAD: &str = "the database has writes that this store does not know of, so Semel has stopped writing to it; the \
                     image is an old copy, and should be replaced by a new one";

/// Why a round ended early.
enum Failure {
    Database(DatabaseError),
    /// The same, over the one record at this place.
    Record(Place, DatabaseError),
    Store(semel_store::Error),
    Mismatch(&'static str),
}

impl From<DatabaseError> for Failure {
    fn from(error: DatabaseError) -> Self {
        Self::Database(error)
    }
}

impl From<semel_store::Error> for Failure {
    fn from(error: semel_store::Error) -> Self {
        Self::Store(error)
    }
}

type Outcome<T> = Result<T, Failure>;

/// The rows that the database may hold otherwise than the cache.
fn to_read_back<'a>(changes: impl Iterator<Item = &'a Change>) -> Vec<RowId> {
    changes.filter(|change| change.needs_read_back).map(|change| change.row.clone()).collect()
}

/// The first records from `start` to `end`, with about `size` changes, once they are durable. `None` if one has been trimmed.
async fn read_batch(
    backing: &Backing,
    start: &Position,
    end: &Position,
    size: usize,
) -> semel_store::Result<Option<Vec<Queued>>> {
    let ticket = backing.inner.ticket();
    let batch = backing.journal.read(start, end, BatchLimit { changes: size, ..BATCH }).await?;
    backing.inner.durable(ticket).await?;
    Ok(batch)
}

/// A batch that was read while the database took the one before.
struct NextBatch {
    start: Position,
    records: Vec<Queued>,
}

struct Applier<'a> {
    backing: &'a Backing,
    store_id: &'a StoreId,
    /// The progress row.
    standing: Standing,
    read_at: Instant,
    next: Option<NextBatch>,
}

impl<'a> Applier<'a> {
    /// Finds out where the database stands, and finishes what an earlier applier has left.
    async fn recover(backing: &'a Backing) -> Outcome<Self> {
        let store_id = &backing.mapping().await?.store_id;
        let journal = &backing.journal;
        // Each of these three can only have passed the one before, so they are read in this order.
        journal.load_progress().await?;
        let tail = journal.progress().tail.clone();
        let standing = backing.call(backing.database.standing(store_id)).await?;
        let end = journal.end().await?;
        if !standing.position.has_reached(&tail) {
            return Err(Failure::Mismatch(RESTORED));
        }
        if !end.has_reached(&standing.position) {
            return Err(Failure::Mismatch(AHEAD));
        }
        // An old copy of the image may have made as many records, but not the same ones.
        for (&lane, &stamp) in &standing.stamps {
            let number = standing.position.lanes.get(usize::from(lane)).copied().unwrap_or(0);
            if !journal.may_have_stamp(Place { lane, number }, Timestamp(stamp)).await? {
                return Err(Failure::Mismatch(AHEAD));
            }
        }
        let untrimmed = journal.changes_left(&tail, &standing.position).await?;
        let mut applier = Self { backing, store_id, standing, read_at: backing.handle().now(), next: None };
        applier.settle(to_read_back(untrimmed.iter())).await?;
        backing.count_rejected().await?;
        Ok(applier)
    }

    async fn advance(&mut self, to: Standing, work: Work) -> Result<(), DatabaseError> {
        let step = Step { from: self.standing.clone(), to: to.clone(), work };
        self.backing.call(self.backing.database.advance(self.store_id, step)).await?;
        self.standing = to;
        Ok(())
    }

    async fn apply(&mut self, records: &[Queued]) -> Result<(), DatabaseError> {
        let changes = || records.iter().flat_map(|queued| queued.record.changes.iter().cloned()).collect();
        let to = self.standing.after(records);
        if let [only] = records {
            match self.advance(to.clone(), Work::ApplyInOrder(changes())).await {
                // A row is written where it was first touched, which may be before the parent that it came to refer to.
                Err(DatabaseError::Refused(_)) if only.record.changes.len() > 1 => {
                    self.advance(to, Work::ApplyMerged(changes())).await?;
                }
                outcome => outcome?,
            }
        } else {
            self.advance(to, Work::ApplyMerged(changes())).await?;
        }
        let mut counts = self.backing.counts.borrow_mut();
        counts.applied += records.len() as u64;
        counts.batches += 1;
        Ok(())
    }

    async fn reject(&mut self, queued: &Queued, reason: String) -> Result<(), DatabaseError> {
        self.standing = self.backing.reject(self.store_id, &self.standing, queued, reason).await?;
        Ok(())
    }

    /// Applies or rejects the first of `batch` and those after it. Merging may break a constraint that the original order
    /// kept, so a part that is refused is halved, down to single transactions.
    async fn deal_with(&mut self, batch: &[Queued]) -> Result<(), DatabaseError> {
        let last_rejection = self.standing.rejections + REJECTIONS_PER_ROUND;
        let mut parts: Vec<Range<usize>> = Vec::from([Range { start: 0, end: batch.len() }]);
        while self.standing.rejections < last_rejection
            && let Some(part) = parts.pop()
        {
            let records = &batch[part.clone()];
            let source_of = |queued: &Queued| taints::source(&self.standing.taints, &queued.record.changes);
            let refusal = match records.iter().find_map(source_of) {
                Some(source) => {
                    format!("it changes a value that came from the rejected transaction {source}")
                }
                None => match self.apply(records).await {
                    Ok(()) => continue,
                    Err(DatabaseError::Refused(why)) => why,
                    Err(error) => return Err(error),
                },
            };
            if let [only] = records {
                self.reject(only, refusal).await?;
                continue;
            }
            let middle = part.start + part.len() / 2;
            parts.push(middle..part.end);
            parts.push(part.start..middle);
        }
        Ok(())
    }

    /// Brings the cache into line with the database, and only then lets its rows count as clean.
    async fn settle(&mut self, read_back: Vec<RowId>) -> Outcome<()> {
        let backing = self.backing;
        let position = self.standing.position.clone();
        let taints = backing.doubt_tainted_rows(&self.standing.taints, &position).await?;
        if taints != self.standing.taints {
            self.advance(Standing { taints, ..self.standing.clone() }, Work::None).await?;
        }
        backing.read_back(read_back, &position).await?;
        let rejections = self.standing.rejections;
        if rejections != backing.journal.progress().rejections {
            backing.count_rejected().await?;
        }
        backing.journal.trim(&position).await?;
        let update = backing.journal.update_progress(|progress| {
            progress.tail.clone_from(&position);
            progress.rejections = rejections;
        });
        update.await?;
        backing.tell_news();
        Ok(backing.journal.find_oldest().await?)
    }

    async fn take_batch(&mut self, end: &Position, size: usize) -> Outcome<Vec<Queued>> {
        let backing = self.backing;
        let start = &self.standing.position;
        if let Some(next) = self.next.take().filter(|next| next.start == *start) {
            return Ok(next.records);
        }
        if let Some(batch) = read_batch(backing, start, end, size).await? {
            return Ok(batch);
        }
        // Another applier has trimmed it, or else the database has gone back.
        let has_moved = backing.call(backing.database.standing(self.store_id)).await? != self.standing;
        Err(if has_moved { DatabaseError::Overtaken.into() } else { Failure::Mismatch(RESTORED) })
    }

    /// Deals with one batch, and says whether there was more than that. A batch has about `size` changes.
    ///
    /// That halves whenever one fails for any other reason than its rows. So a batch that takes too long gets through in
    /// parts, and a transaction that holds the others up comes to be the first that waits.
    async fn round(&mut self, size: &mut usize) -> Outcome<bool> {
        let backing = self.backing;
        let end = backing.journal.end().await?;
        if end == self.standing.position {
            return Ok(false);
        }
        let batch = self.take_batch(&end, *size).await?;
        if !batch.is_empty() {
            let start = self.standing.after(&batch).position;
            let (outcome, next) =
                join(self.deal_with(&batch), read_batch(backing, &start, &end, *size)).await;
            if let Err(error) = outcome {
                let changes: usize = batch.iter().map(|queued| queued.record.changes.len()).sum();
                *size = changes.min(*size).div_ceil(2);
                return Err(match &batch[..] {
                    [only] if error != DatabaseError::Overtaken => Failure::Record(only.place, error),
                    _ => error.into(),
                });
            }
            // A read that has failed is made again in its turn.
            let records = next.ok().flatten().filter(|records| !records.is_empty());
            self.next = records.map(|records| NextBatch { start, records });
            *size = (2 * *size).min(BATCH.changes);
            self.settle(to_read_back(batch.iter().flat_map(|queued| &queued.record.changes))).await?;
        }
        Ok(!self.standing.position.has_reached(&end))
    }

    /// Waits for the next batch. False if it is time to read the progress row again.
    async fn gather(&self) -> bool {
        let backing = self.backing;
        let handle = backing.handle();
        let has_records = || backing.journal.backlog().records > 0;
        // In a cluster, other nodes add records without a word.
        if backing.inner.is_sole_writer() {
            handle.timeout(RECHECK, backing.work.until(has_records)).await;
        }
        if !has_records() && handle.now() - self.read_at >= RECHECK {
            return false;
        }
        handle.timeout(GATHERING, backing.work.until(|| backing.is_hurried.get())).await;
        true
    }
}

/// Applies until it is time to look at the database anew.
async fn apply_for_a_while(backing: &Backing, batch_size: &mut usize) -> Outcome<()> {
    let mut applier = Applier::recover(backing).await?;
    while backing.is_applier() {
        backing.is_hurried.set(false);
        let has_more = applier.round(batch_size).await?;
        report(backing, None).await;
        if !has_more && !applier.gather().await {
            break;
        }
    }
    Ok(())
}

/// Tells all nodes what hinders the applier, or that nothing does.
async fn report(backing: &Backing, trouble: Option<Trouble>) {
    if backing.journal.progress().trouble == trouble {
        return;
    }
    match &trouble {
        Some(Trouble::Halted(why)) => tracing::error!("{why}"),
        Some(Trouble::Stalled { why, .. }) => tracing::warn!("writes stay buffered, because {why}"),
        None => tracing::info!("writes reach the database again"),
    }
    if let Err(error) =
        backing.journal.update_progress(|progress| progress.trouble.clone_from(&trouble)).await
    {
        tracing::debug!("the applier's state could not be stored: {error}");
    }
    backing.tell_news();
}

fn stalled(error: impl ToString, culprit: Option<Place>) -> Trouble {
    Trouble::Stalled { why: error.to_string(), culprit }
}

pub(crate) async fn keep_applying(backing: Rc<Backing>) {
    let handle = backing.handle();
    let mut batch_size = BATCH.changes;
    loop {
        backing.changed.until(|| !backing.is_away()).await;
        if !backing.is_applier() {
            handle.sleep(RETRY).await;
            continue;
        }
        let trouble = match apply_for_a_while(&backing, &mut batch_size).await {
            Ok(()) | Err(Failure::Database(DatabaseError::Overtaken)) => continue,
            // That has been reported. In a cluster it may be so for this node alone, and the others must know.
            Err(_) if backing.is_away() && backing.inner.is_sole_writer() => None,
            Err(Failure::Record(place, error)) => Some(stalled(error, Some(place))),
            Err(Failure::Database(error)) => Some(stalled(error, None)),
            Err(Failure::Store(error)) => Some(stalled(error, None)),
            Err(Failure::Mismatch(why)) => Some(Trouble::Halted(why.into())),
        };
        let is_halted = backing.check_not_halted().is_err();
        if trouble.is_some() && !is_halted {
            report(&backing, trouble).await;
        }
        handle.sleep(RETRY).await;
    }
}
