//! What a Hermes replica does by itself: renewing its lease, replaying, forgetting deletes and saving its low mark.
//!
//! Which keys are valid is known only in memory. The *low mark* is a local version up to which every record was valid and
//! no delete, so after a restart only later ones are taken for invalid and replayed.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use semel_ftl::{Timestamp, Write};
use semel_replication::ShardId;
use semel_replication::hermes::{Generation, State};
use semel_store::keys::KeyClass;
use semel_store::{Error, Result};
use serde::{Deserialize, Serialize};

use super::Hermes;
use super::links::{Links, Origin};
use super::messages::{Membership, Renewal};
use super::table::Slot;
use crate::protocol::{Request, Response, ToPrimary};
use crate::replica::Replica;
use crate::router::Router;
use crate::timing::{HEARTBEAT, LEASE, MESSAGE_LOSS, POLL, allowance};

const MARK_KEY: &[u8] = b"\xff\x00hermes";
/// Keys replayed, and deletes forgotten, in one go.
const REPLAYS: usize = 4096;
const FORGOTTEN: usize = 2000;

#[derive(Default, Serialize, Deserialize)]
struct Mark {
    low: Timestamp,
    floor: Generation,
    is_joining: bool,
}

impl Hermes {
    /// Starts on an image that has just been wiped.
    pub(crate) fn start_blank(router: &Rc<Router>, replica: Rc<Replica>) -> Rc<Self> {
        Self::new(router, replica).run()
    }

    /// Starts on an image, of whose later records it cannot know which were valid.
    pub(crate) async fn recover(router: &Rc<Router>, replica: Rc<Replica>) -> Result<Rc<Self>> {
        let hermes = Self::new(router, replica);
        let ftl = &hermes.replica.ftl;
        let mark: Mark = match ftl.get(MARK_KEY, Timestamp::LATEST).await? {
            Some(bytes) => postcard::from_bytes(&bytes).map_err(|_| Error::Corrupt)?,
            None => Mark::default(),
        };
        // It was no member, and takes no part until it has been wiped.
        if mark.is_joining {
            hermes.stop();
            return Ok(Rc::new(hermes));
        }
        hermes.floor.set(mark.floor);
        let mut cursor = 0;
        loop {
            let page = ftl.scan(cursor, 4096, Timestamp::LATEST).await?;
            for listed in page.keys {
                if listed.present
                    && listed.version.time > mark.low
                    && KeyClass::of(&listed.key) == KeyClass::User
                {
                    hermes.doubt(&listed.key).await?;
                }
            }
            cursor = page.cursor;
            if cursor == 0 {
                return Ok(hermes.run());
            }
        }
    }

    /// Takes a key for invalid. A damaged one cannot be read at all, and has the replica replaced.
    async fn doubt(&self, name: &Bytes) -> Result<()> {
        let slot = match self.load(name).await {
            Err(Error::Corrupt) => return Ok(()),
            slot => slot?,
        };
        if let Some(update) = slot.update() {
            slot.key.borrow_mut().invalidate(update);
            self.has_stored.set(true);
        }
        Ok(())
    }

    fn run(self) -> Rc<Self> {
        let hermes = Rc::new(self);
        let handle = &hermes.router.handle;
        hermes.tasks.replace(vec![
            handle.spawn(hermes.clone().keep_leased()),
            handle.spawn(hermes.clone().keep_replaying()),
            handle.spawn(hermes.clone().keep_forgetting()),
            handle.spawn(hermes.clone().keep_expiring()),
        ]);
        hermes
    }

    pub(super) fn renew_soon(&self) {
        self.wants_renewal.set(true);
        self.renewal_wanted.notify();
    }

    fn oldest_open(&self) -> Generation {
        let mut oldest = self.generation.get();
        self.table.for_each(|slot| {
            if let Some(update) = slot.key.borrow().update().filter(|_| !slot.is_valid()) {
                // An RMW of a forgotten key is stamped with the floor, which must stay below every open write.
                let written_in = if update.stamp.is_rmw() { oldest } else { update.stamp.generation() };
                oldest = oldest.min(written_in).min(slot.changed_in.get());
            }
        });
        oldest
    }

    fn adopt(&self, shard: ShardId, Membership { view, generation, floor, .. }: &Membership) {
        self.generation.set(self.generation.get().max(*generation));
        self.floor.set(self.floor.get().max(*floor));
        if view.id > self.view().id {
            let origin = Origin { shard, node: self.replica.identity().node, view: view.id };
            self.links.replace(Rc::new(Links::new(&self.router, origin, &view.nodes)));
            self.view.replace(view.clone());
            // The primary waits to hear that every replica has it.
            self.renew_soon();
        }
    }

    async fn renew(&self) -> Option<()> {
        let shard = self.shard()?;
        let primary = self.router.map().shard(shard).primary?;
        let renewal = Renewal {
            node: self.replica.identity().node,
            incarnation: self.incarnation,
            view: self.view().id,
            generation: self.generation.get(),
            oldest_open: self.oldest_open(),
            floor: self.floor.get(),
            is_damaged: self.replica.is_damaged.get(),
            unreachable: self.links().unreachable(),
        };
        let asked_at = self.router.handle.now();
        let request = Request::Primary(shard, ToPrimary::Renew(renewal));
        let Ok(Response::Membership(membership)) = self.router.call_node(primary, request, LEASE / 2).await
        else {
            return None;
        };
        self.adopt(shard, &membership);
        if !membership.lease.is_zero() {
            self.leased_until.set(self.leased_until.get().max(asked_at + membership.lease));
        }
        self.membership_changed.notify();
        Some(())
    }

    async fn keep_leased(self: Rc<Self>) {
        let handle = &self.router.handle;
        loop {
            let due = handle.now() + HEARTBEAT;
            self.wants_renewal.set(false);
            self.renew().await;
            handle.sleep(HEARTBEAT / 20).await;
            handle.timeout(due - handle.now(), self.renewal_wanted.until(|| self.wants_renewal.get())).await;
        }
    }

    fn is_overdue(&self, slot: &Slot) -> bool {
        let due = slot.changed_at.get() + MESSAGE_LOSS + allowance(slot.value_bytes());
        slot.state() == State::Invalid && self.router.handle.now() >= due
    }

    async fn keep_replaying(self: Rc<Self>) {
        let handle = &self.router.handle;
        // One that is stuck must not hold up the others.
        let mut under_way = FuturesUnordered::new();
        loop {
            let overdue =
                self.table.names(REPLAYS - under_way.len(), |slot| self.is_leased() && self.is_overdue(slot));
            under_way.extend(overdue.into_iter().map(|name| self.replay(name)));
            let next = handle.sleep(HEARTBEAT / 4);
            handle.timeout(HEARTBEAT / 4, async { while under_way.next().await.is_some() {} }).await;
            next.await;
        }
    }

    fn mark(&self) -> Write {
        let mut low = self.replica.ftl.horizon();
        self.table.for_each(|slot| {
            if slot.is_open() {
                low = low.min(slot.stored_at.get().previous());
            }
        });
        let mark = Mark { low, floor: self.floor.get(), is_joining: self.is_joining.get() };
        Write::put(MARK_KEY, postcard::to_stdvec(&mark).expect("a vector takes any length"))
    }

    /// Whether a delete can go: every update that it overtook was sent before the floor, and so is ignored.
    fn is_forgettable(&self, slot: &Slot) -> bool {
        let stamped_in = slot.key.borrow().update().map(|update| update.stamp.generation());
        let last_use = slot.changed_in.get().next().max(stamped_in.unwrap_or_default());
        slot.is_valid() && slot.is_delete() && last_use < self.floor.get()
    }

    /// Saves the low mark and the floor, and with them drops some of the deletes that can go. Returns how many.
    pub(super) async fn save_mark(&self) -> Result<usize> {
        let ftl = &self.replica.ftl;
        loop {
            // A replica that is joining may yet be sent an older record of the key.
            let names = self.table.names(FORGOTTEN, |slot| self.is_leased() && self.is_forgettable(slot));
            let deletes = names.iter().map(|name| Write::delete(name.clone()));
            let batch = deletes.chain([self.mark()]).collect::<semel_ftl::Batch>().urgent();
            if !ftl.is_ready(&batch) {
                self.check_storage(ftl.ready(&batch).await)?;
                semel_runtime::yield_now().await;
                continue;
            }
            self.check_storage(ftl.apply(&batch, self.replica.own_version()))?;
            for slot in names.iter().filter_map(|name| self.table.get(name)) {
                slot.key.borrow_mut().forget();
            }
            self.has_stored.set(!self.table.names(1, Slot::is_open).is_empty() || !names.is_empty());
            self.flush().await?;
            return Ok(names.len());
        }
    }

    async fn keep_forgetting(self: Rc<Self>) {
        loop {
            self.router.handle.sleep(POLL / 2).await;
            while self.has_stored.get() && self.save_mark().await == Ok(FORGOTTEN) {}
        }
    }
}
