//! A follower's side of an update.
//!
//! While a replica has little to do, it also tells the other followers when it has a write on flash. One that has heard
//! that from all validates the key half a round trip before the coordinator's word can come.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use semel_replication::hermes::{Reaction, Stamp};
use semel_store::{Error, Result};

use super::messages::{Answer, Batch, Invalidation, ViewId};
use super::table::Slot;
use super::{Hermes, record};
use crate::map::NodeId;

/// A replica whose invalidations come further apart than this has little to do.
const QUIET: Duration = Duration::from_millis(5);

impl Hermes {
    /// Acts on an invalidation. An acknowledgement must wait for the flush that follows.
    pub(super) async fn take_invalidation(&self, view: ViewId, invalidation: Invalidation) -> Answer {
        self.try_take(view, invalidation).await.unwrap_or(Answer::Ignored)
    }

    async fn try_take(&self, view: ViewId, invalidation: Invalidation) -> Result<Answer> {
        let Invalidation { key, update, sent_in, is_valid } = invalidation;
        let slot = self.load(&key).await?;
        let stamp = update.stamp;
        loop {
            if self.is_stopped.get() || view != self.view().id || sent_in < self.floor.get() {
                return Ok(Answer::Ignored);
            }
            let reaction = slot.key.borrow().reaction_to(stamp);
            match reaction {
                Reaction::Hold => return Ok(Answer::Ignored),
                Reaction::Refuse => return Ok(Answer::Refused(slot.update().unwrap_or_default())),
                Reaction::Acknowledge => break,
                Reaction::Store => {}
            }
            // The coordinator has taken it, so it may use the last of the room.
            let batch = semel_ftl::Batch::from(record::encode(&key, &update)).urgent();
            if self.replica.ftl.is_ready(&batch) {
                self.store(&slot, &batch)?;
                slot.key.borrow_mut().invalidate(update);
                break;
            }
            let room = self.check_storage(self.replica.ftl.ready(&batch).await);
            if room == Err(Error::Full) {
                self.replica.is_damaged.set(true);
            }
            room?;
            semel_runtime::yield_now().await;
        }
        if is_valid {
            self.validate(&slot, stamp);
        }
        Ok(Answer::Acknowledged)
    }

    /// Notes that `holder` has a write on flash, and validates that if every replica of the view has.
    fn note_holder(&self, slot: &Slot, stamp: Stamp, holder: NodeId) {
        if !slot.key.borrow().is_at(stamp) || slot.is_valid() {
            return;
        }
        let view = self.view();
        let (said_in, mut holders) = slot.holders.take();
        if said_in != view.id {
            holders.clear();
        }
        holders.push(holder);
        if view.nodes.iter().all(|node| holders.contains(node)) {
            return self.validate(slot, stamp);
        }
        slot.holders.replace((view.id, holders));
    }

    /// Tells the followers that this replica has a write on flash, if it has little to do. An RMW is left to its
    /// coordinator, which must be the first to know that it has committed.
    pub(super) fn acknowledge_early(&self, slot: &Slot, stamp: Stamp, coordinator: Option<NodeId>) {
        let now = self.router.handle.now();
        let is_quiet = now - self.last_invalidated_at.replace(now) > QUIET;
        if !is_quiet || stamp.is_rmw() || !slot.key.borrow().is_at(stamp) {
            return;
        }
        let own = self.replica.identity().node;
        let links = self.links();
        for &node in self.view().nodes.iter().filter(|&&node| Some(node) != coordinator) {
            if let Some(link) = links.get(node) {
                link.acknowledge(&slot.name, stamp);
            }
        }
        self.note_holder(slot, stamp, own);
    }

    /// Takes a batch, and answers its invalidations once they are on flash.
    pub(super) async fn take_batch(&self, batch: Batch) -> Result<Option<Vec<Answer>>> {
        // That every replica has an update is true in any view.
        for (key, stamp) in &batch.validations {
            if let Some(slot) = self.table.get(key) {
                self.validate(&slot, *stamp);
            }
        }
        // The sender's next write of a key may come with the validation of its last. Those who wait here get a chance.
        if !batch.validations.is_empty() && !batch.invalidations.is_empty() {
            semel_runtime::yield_now().await;
        }
        if batch.view != self.view().id {
            if batch.view > self.view().id {
                self.renew_soon();
            }
            return Ok(None);
        }
        for (key, stamp) in batch.acknowledgements {
            if let Some(slot) = self.table.get(&key) {
                self.note_holder(&slot, stamp, batch.from);
            }
        }
        if let Some(floor) = batch.floor {
            self.floor.set(self.floor.get().max(floor));
            self.is_joining.set(false);
            self.save_mark().await?;
        }
        if batch.invalidations.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let lone: Option<(Bytes, Stamp)> = match &batch.invalidations[..] {
            [only] => Some((only.key.clone(), only.update.stamp)),
            _ => None,
        };
        let taken = batch
            .invalidations
            .into_iter()
            .map(|invalidation| self.take_invalidation(batch.view, invalidation));
        let answers = join_all(taken).await;
        self.flush().await?;
        match lone.and_then(|(key, stamp)| Some((self.table.get(&key)?, stamp))) {
            Some((slot, stamp)) if matches!(answers[0], Answer::Acknowledged) => {
                self.acknowledge_early(&slot, stamp, Some(batch.from));
            }
            _ => self.last_invalidated_at.set(self.router.handle.now()),
        }
        Ok(Some(answers))
    }
}
