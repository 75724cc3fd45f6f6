//! A node's side of replication: what it does with the messages of a primary, or of a node that would be one.
//!
//! It takes records and grants leases only in the epoch that it was last fenced in.

use std::rc::Rc;

use semel_ftl::Timestamp;
use semel_replication::{Epoch, ShardId};
use semel_store::Result;
use semel_store::limits::{MAX_SKEW, in_the_future};

use super::Node;
use crate::map::{NodeId, Shard};
use crate::protocol::{Heartbeat, Response, ToReplica};
use crate::replica::Replica;
use crate::timing::LEASE;

impl Node {
    pub(super) async fn follow(
        &self,
        to: NodeId,
        shard: ShardId,
        epoch: Epoch,
        message: ToReplica,
    ) -> Result<Response> {
        let Some(replica) = self.replica() else { return Ok(Response::Busy) };
        let identity = replica.identity();
        if let ToReplica::Recruit(session) | ToReplica::Resume(session) = message
            && self.is_copying(session)
        {
            // The message is a repeat, to the name that the node had before.
            return Ok(Response::Recruited(identity.node));
        }
        if usize::from(shard.0) >= self.router.map().shards.len() {
            self.router.refresh_soon();
            return Ok(Response::Busy);
        }
        if identity.node != to {
            return Ok(Response::Elsewhere);
        }
        match message {
            ToReplica::CheckRoom { live_bytes, born } => self.offer(&replica, shard, born, live_bytes),
            ToReplica::Resume(session) => self.resume(replica, shard, epoch, session).await,
            ToReplica::Recruit(session) => self.enlist(replica, shard, epoch, session).await,
            _ if identity.shard.is_some_and(|own| own != shard) => Ok(Response::Elsewhere),
            ToReplica::Configure(state) => self.configure(&replica, shard, state).await,
            ToReplica::Fence(after) if epoch >= identity.epoch => {
                self.depose();
                self.heard_at.set(self.router.handle.now());
                let share = replica.fence(shard, epoch).await?;
                Ok(Response::Fenced(share.page(after)))
            }
            _ if epoch != identity.epoch => Ok(Response::Elsewhere),
            message => self.follow_in_epoch(replica, epoch, message).await,
        }
    }

    async fn follow_in_epoch(
        &self,
        replica: Rc<Replica>,
        epoch: Epoch,
        message: ToReplica,
    ) -> Result<Response> {
        match message {
            ToReplica::Heartbeat(heartbeat) => return self.take_heartbeat(replica, heartbeat).await,
            ToReplica::Fetch { key, at } => return Ok(Response::Version(replica.version_at(key, at).await?)),
            ToReplica::Append(records) => {
                if !replica.append(epoch, &records).await? {
                    return Ok(Response::Elsewhere);
                }
            }
            ToReplica::Copy(session, versions) if self.is_copying(session) => {
                replica.copy(versions, || self.is_copying(session)).await?;
            }
            ToReplica::Copied(session, at) if self.is_copying(session) || self.is_copying(!session) => {
                // Only a replica that was wiped has no stable time, and a repeat finds it with one.
                let keeps_history = replica.table().stable() > Timestamp::ZERO;
                // From here on a late copy could undo a delete. The session stays known, for a repeat of this.
                self.session.set(Some(!session));
                replica.finish_copy(at, keeps_history).await?;
            }
            ToReplica::Discard(session, ids) if self.is_copying(session) => replica.discard(&ids).await?,
            ToReplica::Diverged(session) if self.is_copying(session) => self.give_up_resuming(),
            ToReplica::TakeOver => {
                self.is_successor.set(true);
                self.chosen.notify();
            }
            _ => return Ok(Response::Elsewhere),
        }
        Ok(Response::Done)
    }

    fn is_copying(&self, session: u64) -> bool {
        self.session.get() == Some(session)
    }

    /// Promises never to go along with an older state of the shard than `state`, unless it knows a newer one.
    pub(super) async fn configure(
        &self,
        replica: &Replica,
        shard: ShardId,
        state: Shard,
    ) -> Result<Response> {
        if !self.router.learn(shard, state) {
            return Ok(Response::Elsewhere);
        }
        let is_saved =
            replica.saved_map().is_some_and(|saved| saved.shard(shard) == self.router.map().shard(shard));
        if !is_saved {
            replica.save_map(|| self.router.map()).await?;
        }
        Ok(Response::Done)
    }

    async fn take_heartbeat(&self, replica: Rc<Replica>, heartbeat: Heartbeat) -> Result<Response> {
        // A primary whose clock is far ahead would bar its successor for that long.
        if heartbeat.lease > self.router.wall() + LEASE + 2 * MAX_SKEW {
            return Ok(Response::Declined(in_the_future()));
        }
        let own_time = self.router.clock.uncorrected();
        if heartbeat.hears_you {
            self.heard_at.set(self.router.handle.now());
        }
        replica.advance(heartbeat.watermark, heartbeat.stable);
        replica.grant(heartbeat.lease).await?;
        self.router.handle.spawn(async move { replica.forget(&heartbeat.forget).await }).detach();
        Ok(Response::Time(own_time))
    }
}
