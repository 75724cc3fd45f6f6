//! A spare's side of being recruited.
//!
//! It gives up its name in the map before it wipes its image or drops any record, and does so only if that name is no
//! member's. So no shard can ever count on what goes.

use std::rc::Rc;
use std::time::Duration;

use semel_ftl::Timestamp;
use semel_replication::{Epoch, ShardId};
use semel_store::{Error, Result};

use super::Node;
use super::backoff::Enlistments;
use crate::hermes::Hermes;
use crate::map::{Map, NodeId, Replication};
use crate::protocol::Response;
use crate::replica::Replica;

/// A former member that has failed this often to catch up on what it missed is wiped.
const RESUMPTIONS: u32 = 3;

impl Node {
    /// Answers a primary that is looking for a spare, and whose shard has been there since epoch `born`.
    pub(super) fn offer(
        &self,
        replica: &Replica,
        shard: ShardId,
        born: Epoch,
        live_bytes: u64,
    ) -> Result<Response> {
        self.check_room(replica, shard, live_bytes)?;
        if !self.is_available() {
            return Ok(Response::Busy);
        }
        let identity = replica.identity();
        let stable = replica.table().stable();
        let was_member = identity.shard == Some(shard) && identity.epoch > born && stable > Timestamp::ZERO;
        let is_sound = !replica.is_damaged.get() && replica.ftl.stats().read_only.is_none();
        let keeps_history = self.router.protocols.replication == Replication::Primary;
        let may_resume = was_member && is_sound && keeps_history && self.resumptions.get() < RESUMPTIONS;
        Ok(if may_resume { Response::Time(stable) } else { Response::Done })
    }

    /// Refuses a shard that plainly cannot fit. FTLs differ in their overhead, so a close call is tried.
    fn check_room(&self, replica: &Replica, shard: ShardId, live_bytes: u64) -> Result<()> {
        let capacity_bytes = replica.ftl.stats().capacity_bytes;
        // The DRAM baseline has no capacity.
        if capacity_bytes == 0 || live_bytes / 10 * 9 <= capacity_bytes {
            return Ok(());
        }
        let enlistments = self.enlistments.get();
        if !enlistments.has_warned {
            tracing::error!(
                "this spare is too small for shard {}, which takes {live_bytes} bytes where it holds {capacity_bytes}; give it a larger image",
                shard.0
            );
            self.enlistments.set(Enlistments { has_warned: true, ..enlistments });
        }
        Err(Error::Full)
    }

    fn is_available(&self) -> bool {
        let is_taken = self.session.get().is_some() && self.health().has_primary;
        let is_busy = self.is_leaving.get() || self.is_campaigning.get() || self.is_hung.get();
        !is_taken && !is_busy && self.enlistments.get().allows_another(self.router.handle.now())
    }

    /// Takes a new name in the map, if the old one is no member's and `is_wanted`. The replica is then out of use.
    async fn rename(&self, old: &Rc<Replica>, is_wanted: impl Fn(&Map) -> bool) -> Option<NodeId> {
        let old_id = old.identity().node;
        let new_id = NodeId::new(self.router.random());
        let rename = |map: &mut Map| {
            let is_free = map.shard_of(old_id).is_none() && !map.is_leaving(old_id) && is_wanted(map);
            map.unlist(old_id);
            map.register(new_id, &self.listing);
            is_free
        };
        self.replica.take();
        if self.router.update(rename).await != Ok(true) {
            self.replica.replace(Some(old.clone()));
            return None;
        }
        self.depose();
        self.session.set(None);
        Some(new_id)
    }

    /// Starts a new life under the name `id`.
    async fn wipe(&self, old: Rc<Replica>, id: NodeId) -> Result<Rc<Replica>> {
        let router = &self.router;
        let count = self.enlistments.get().count + 1;
        self.enlistments.set(Enlistments { count, last_at: router.handle.now(), has_warned: false });
        self.resumptions.set(0);
        self.stop_hermes();
        // What cannot be made durable is about to go anyway.
        old.ftl.close().await.ok();
        while Rc::strong_count(&old) > 1 {
            router.handle.sleep(Duration::from_millis(5)).await;
        }
        drop(old);
        let replica = Replica::create(&router.handle, &*self.disk, router.map().cluster, id)
            .await
            .inspect_err(|error| tracing::error!("cannot wipe the image: {error}"))?;
        replica.save_map(|| router.map()).await?;
        if router.protocols.replication == Replication::Hermes {
            self.hermes.replace(Some(Hermes::start_blank(router, replica.clone())));
        }
        Ok(replica)
    }

    fn begin_catch_up(&self, replica: Rc<Replica>, session: u64) -> Response {
        let id = replica.identity().node;
        self.replica.replace(Some(replica));
        self.session.set(Some(session));
        self.heard_at.set(self.router.handle.now());
        Response::Recruited(id)
    }

    /// Wipes the image for a catch-up.
    pub(super) async fn enlist(
        &self,
        old: Rc<Replica>,
        shard: ShardId,
        epoch: Epoch,
        session: u64,
    ) -> Result<Response> {
        if !self.is_available() {
            return Ok(Response::Elsewhere);
        }
        let Some(id) = self.rename(&old, |map| map.shard(shard).epoch == epoch).await else {
            return Ok(Response::Elsewhere);
        };
        tracing::info!("wiping the image to catch up with shard {}", shard.0);
        let replica = self.wipe(old, id).await?;
        if let Some(hermes) = self.hermes() {
            hermes.begin_joining();
        }
        replica.fence(shard, epoch).await?;
        Ok(self.begin_catch_up(replica, session))
    }

    /// Begins a catch-up with what it has.
    pub(super) async fn resume(
        &self,
        replica: Rc<Replica>,
        shard: ShardId,
        epoch: Epoch,
        session: u64,
    ) -> Result<Response> {
        let identity = replica.identity();
        if !self.is_available() || identity.shard != Some(shard) || identity.epoch > epoch {
            return Ok(Response::Elsewhere);
        }
        let Some(id) = self.rename(&replica, |map| map.shard(shard).epoch == epoch).await else {
            return Ok(Response::Elsewhere);
        };
        tracing::info!("catching up on what this replica of shard {} has missed", shard.0);
        self.resumptions.set(self.resumptions.get() + 1);
        let prepare = async {
            replica.rename(id).await?;
            replica.save_map(|| self.router.map()).await?;
            replica.fence(shard, epoch).await
        };
        let prepared = prepare.await;
        let response = self.begin_catch_up(replica, session);
        prepared.map(|_| response)
    }

    pub(super) fn give_up_resuming(&self) {
        self.resumptions.set(RESUMPTIONS);
        self.session.set(None);
    }

    /// Joins a shard that a reshard has added. A former member whose own shard is short of one stays for that.
    pub(super) async fn join_new_shard(&self) {
        let Some(replica) = self.replica() else { return };
        let identity = replica.identity();
        let Some(former) = identity.shard else { return self.list_again(identity.node).await };
        let is_wanted = |map: &Map| {
            let state = map.shard(former);
            let is_missed =
                identity.epoch > state.born && !state.is_retired() && state.members.len() < map.replicas;
            !is_missed && map.vacancy_for(identity.node).is_some()
        };
        if !self.is_available() || !is_wanted(&self.router.map()) {
            return;
        }
        let Some(id) = self.rename(&replica, is_wanted).await else { return };
        tracing::info!("wiping the image to join a new shard");
        if let Ok(blank) = self.wipe(replica, id).await {
            self.replica.replace(Some(blank));
            self.list_again(id).await;
        }
    }
}
