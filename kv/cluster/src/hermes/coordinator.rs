//! The coordinator's side of an update: a write, an RMW, or the replay of either.
//!
//! It sends an update only while that is its latest of the key. So once every replica has a later one, only messages
//! that are already on their way can carry it, and the floor stops those.

use std::pin::pin;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::{Either, join, join_all, select};
use semel_ftl::Batch;
use semel_replication::hermes::{Stamp, Update, VirtualId};
use semel_runtime::Instant;
use semel_store::{Error, Result, bump};

use super::links::Link;
use super::messages::{Answer, Change, Invalidation};
use super::table::Slot;
use super::{Hermes, record, unavailable};
use crate::PlantedBug;
use crate::timing::{DEADLINE, HEARTBEAT, allowance};

/// How a round of invalidations ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Round {
    /// Every replica of one view has acknowledged.
    Acknowledged,
    /// The key has a higher timestamp, or someone else has finished the update.
    Overtaken,
    Abandoned,
}

/// Leaves a key to be replayed if its coordinator stops, however that happens.
struct Coordinating<'a>(&'a Slot, Stamp);

impl Drop for Coordinating<'_> {
    fn drop(&mut self) {
        self.0.key.borrow_mut().stop_coordinating(self.1);
    }
}

fn in_doubt() -> Error {
    Error::InDoubt("a replica has not acknowledged it, and has not been dropped".into())
}

fn is_under_way(slot: &Slot, stamp: Stamp) -> bool {
    slot.key.borrow().is_at(stamp) && !slot.is_valid()
}

impl Hermes {
    /// Sends an update to one replica until that acknowledges it. False once it is no longer under way.
    async fn invalidate_at(&self, link: &Rc<Link>, slot: &Slot, update: &Update) -> bool {
        while is_under_way(slot, update.stamp) {
            let sent_in = self.generation.get();
            let key = slot.name.clone();
            match link
                .invalidate(Invalidation {
                    key: key.clone(),
                    update: update.clone(),
                    sent_in,
                    is_valid: false,
                })
                .await
            {
                Ok(Answer::Acknowledged) => return true,
                Ok(Answer::Refused(higher)) => {
                    let invalidation = Invalidation { key, update: higher, sent_in, is_valid: false };
                    self.take_invalidation(link.view(), invalidation).await;
                }
                Ok(Answer::Ignored) | Err(_) => {}
            }
            if is_under_way(slot, update.stamp) {
                self.router.handle.sleep(HEARTBEAT / 10).await;
            }
        }
        false
    }

    /// Gathers every acknowledgement of the present view, this replica's own among them.
    async fn gather(&self, slot: &Slot, update: &Update) -> Round {
        let links = self.links();
        let skipped = usize::from(
            self.router.has_bug(PlantedBug::SkipInvalidation) && self.router.random().is_multiple_of(8),
        );
        let others = join_all(links.iter().skip(skipped).map(|link| self.invalidate_at(link, slot, update)));
        let own = async {
            let flushed = self.flush().await;
            if flushed.is_ok() {
                self.acknowledge_early(slot, update.stamp, None);
            }
            flushed
        };
        match join(own, others).await {
            (Err(_), _) => Round::Abandoned,
            (Ok(()), answers) if answers.contains(&false) => Round::Overtaken,
            (Ok(()), _) => Round::Acknowledged,
        }
    }

    /// Has every replica take the key's latest update, and then validates it. A new view starts the count again.
    async fn coordinate(&self, slot: &Slot, update: &Update, deadline: Instant) -> Round {
        let handle = &self.router.handle;
        let _coordinating = Coordinating(slot, update.stamp);
        let round = loop {
            let view = self.view().id;
            let is_over = || self.is_stopped.get() || self.view().id != view;
            let gathered = pin!(self.gather(slot, update));
            let interrupted = pin!(self.membership_changed.until(is_over));
            match handle.timeout(deadline - handle.now(), select(gathered, interrupted)).await {
                Some(Either::Left((round, _))) => break round,
                Some(Either::Right(_)) if !self.is_stopped.get() => {}
                _ => return Round::Abandoned,
            }
        };
        if round != Round::Acknowledged {
            return round;
        }
        // An update that has been overtaken needs no validation: the one that overtook it gets one.
        if slot.key.borrow().is_at(update.stamp) {
            self.validate(slot, update.stamp);
            for link in self.links().iter() {
                link.validate(&slot.name, update.stamp);
            }
        }
        round
    }

    /// Waits for the key to be valid, and begins an update of it. `None` if a later write has made it needless.
    async fn begin(&self, slot: &Slot, change: &Change, deadline: Instant) -> Result<Option<Update>> {
        bump(&slot.writes_come);
        let place = slot.writes_come.get();
        // A write that began after this one came, and has committed, may as well have overwritten it.
        let is_covered = || change.expected.is_none() && slot.writes_covered.get() >= place;
        loop {
            if !self.wait(slot, deadline, || slot.is_valid() || is_covered()).await || !self.is_leased() {
                return Err(unavailable());
            }
            if is_covered() {
                return Ok(None);
            }
            let before = slot.update().unwrap_or_default();
            let id = VirtualId(self.router.random());
            let stamp = match change.expected {
                None => slot.key.borrow().stamp_for_write(self.generation.get(), id),
                Some(tag) if tag == before.tag() => slot.key.borrow().stamp_for_rmw(self.floor.get(), id),
                Some(_) => return Err(Error::Conflict),
            };
            let update = Update { stamp, contents: change.contents.clone() };
            let mut batch = Batch::from(record::encode(&slot.name, &update));
            if update.contents.value.is_none() {
                batch = batch.urgent();
            }
            if self.replica.ftl.is_ready(&batch) {
                self.store(slot, &batch)?;
                slot.key.borrow_mut().begin_write(update.clone());
                return Ok(Some(update));
            }
            self.check_storage(self.replica.ftl.ready(&batch).await)?;
            semel_runtime::yield_now().await;
        }
    }

    /// Commits a write or an RMW. Only `InDoubt` leaves open whether it took effect, and an RMW that lost gives `Conflict`.
    pub(crate) async fn write(&self, change: &Change, deadline: Instant) -> Result<()> {
        let slot = self.load(&change.key).await?;
        let Some(update) = self.begin(&slot, change, deadline).await? else { return Ok(()) };
        let writes_come = slot.writes_come.get();
        let validations = slot.validations.get();
        let deadline = deadline + allowance(update.contents.value.as_ref().map_or(0, Bytes::len));
        match self.coordinate(&slot, &update, deadline).await {
            Round::Acknowledged => {}
            Round::Abandoned => return Err(in_doubt()),
            Round::Overtaken => {
                // Once the winner is valid, every replica has it. A write is then overwritten, and an RMW that this
                // replica has not acknowledged can never commit, as long as this replica is still one that must.
                let is_known = self.wait(&slot, deadline, || slot.validations.get() > validations).await;
                if !is_known || (update.stamp.is_rmw() && !self.is_leased()) {
                    return Err(in_doubt());
                }
                if update.stamp.is_rmw() {
                    return Err(Error::Conflict);
                }
            }
        }
        if change.expected.is_none() {
            slot.writes_covered.set(slot.writes_covered.get().max(writes_come));
            slot.changed.notify();
        }
        Ok(())
    }

    /// Finishes the update of a key that is still invalid.
    pub(super) async fn replay(&self, name: Bytes) {
        let Some(slot) = self.table.get(&name) else { return };
        let Some(update) = slot.key.borrow_mut().begin_replay() else { return };
        if self.coordinate(&slot, &update, self.router.handle.now() + DEADLINE).await == Round::Acknowledged {
            bump(&self.replays);
        }
    }
}
