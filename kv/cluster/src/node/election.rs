//! Failover. A member that misses its primary:
//!
//! 1. checks that the others miss it too, that enough of them can be reached, and that none knows a later map;
//! 2. claims the next epoch in the map;
//! 3. fences enough members to meet every quorum, and merges their tables;
//! 4. gives them the merged records, and waits out the old lease;
//! 5. makes those that took the records the shard's only members, and tells them so.
//!
//! A write that none of them had is thus left only on nodes that are no longer members, and one that has it is
//! wiped before it returns.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use semel_ftl::Timestamp;
use semel_replication::{Epoch, ShardId};
use semel_store::Result;

use super::Node;
use crate::PlantedBug;
use crate::holding::Holding;
use crate::map::{Map, NodeId, Shard};
use crate::primary::{Fault, Inheritance, Primary};
use crate::protocol::{Failure, Fenced, Health, Request, Response, ToReplica};
use crate::replica::Replica;
use crate::timing::{DEADLINE, HEARTBEAT, POLL, SUSPICION};

/// Members try one after another, this far apart.
const STAGGER: Duration = Duration::from_millis(150);
/// A message of an election is sent this often before its member is left out.
const TRIES: usize = 3;

/// How a campaign ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Campaign {
    Won,
    /// It was not called for, or stood no chance, and etcd was not written.
    Withdrawn,
    /// It claimed an epoch, but could not serve in it.
    Lost,
}

/// One member's answer to a state of its shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Consent {
    Given,
    /// It knows a later state.
    Refused,
    Silent,
}

/// How many members must be fenced to meet every quorum of them.
fn needed(map: &Map, shard: ShardId) -> usize {
    (map.shard(shard).members.len() + 1).saturating_sub(map.quorum()).max(1)
}

impl Node {
    pub(super) async fn watch_over_shard(self: Rc<Self>) {
        let handle = &self.router.handle;
        let mut lost_in_a_row = 0;
        while !self.is_leaving.get() {
            handle.timeout(HEARTBEAT / 2, self.chosen.until(|| self.is_successor.get())).await;
            let is_successor = self.is_successor.take();
            if let Some(primary) = self.acting_primary() {
                self.make_way_if_faulty(&primary).await;
                self.make_way_if_replaced(&primary).await;
                self.heard_at.set(handle.now());
                continue;
            }
            self.depose();
            let Some(replica) = self.replica() else { continue };
            let Some(shard) = self.router.map().shard_of(replica.identity().node) else { continue };
            if !is_successor && !self.is_turn_to_stand(&replica, shard) {
                continue;
            }
            if self.is_hung.get() || replica.ftl.stats().read_only.is_some() {
                continue;
            }
            self.is_campaigning.set(true);
            let outcome = self.campaign(replica, shard, is_successor).await;
            self.is_campaigning.set(false);
            let mut pause = Duration::from_millis(50 + self.router.random() % 200);
            match outcome {
                Ok(Campaign::Won) => {
                    lost_in_a_row = 0;
                    continue;
                }
                Ok(Campaign::Withdrawn) => {}
                // Each claim is a write to etcd.
                Ok(Campaign::Lost) => {
                    pause *= 1 << lost_in_a_row;
                    lost_in_a_row = (lost_in_a_row + 1).min(4);
                }
                // The router logs that itself.
                Err(_) if self.router.problem().is_some() => pause = POLL,
                Err(error) => tracing::warn!("cannot take over shard {}: {error}", shard.0),
            }
            self.depose();
            handle.sleep(pause).await;
        }
    }

    async fn make_way_if_faulty(&self, primary: &Primary) {
        let Some(fault) = primary.fault_to_make_way_for() else { return };
        // A successor must write its claim. If etcd takes no writes, a faulty primary is better than none.
        if let Err(error) = self.router.update(|_| true).await {
            tracing::error!("keeping shard {} though {fault}: {error}", primary.shard.0);
            return self.router.handle.sleep(POLL).await;
        }
        tracing::error!("giving up shard {}: {fault}", primary.shard.0);
        self.is_hung.set(fault == Fault::Hung);
        primary.hand_over().await;
        self.depose();
    }

    async fn make_way_if_replaced(&self, primary: &Primary) {
        // A successor must write its claim, so etcd must be taking writes.
        if !primary.is_deposed() && primary.is_replaced() && self.router.update(|_| true).await.is_ok() {
            tracing::info!("giving up shard {}: this node is being removed", primary.shard.0);
            primary.hand_over().await;
            self.depose();
        }
    }

    /// Whether the primary has been silent for long enough. A member that has a fault, or is being removed, stands last.
    fn is_turn_to_stand(&self, replica: &Replica, shard: ShardId) -> bool {
        let map = self.router.map();
        let state = map.shard(shard);
        let silence = self.router.handle.now() - self.heard_at.get();
        // A new shard gives its last replicas time to join.
        if state.is_new() && state.members.len() < map.replicas && silence < DEADLINE {
            return false;
        }
        let own = replica.identity().node;
        let mut place = state.backups().position(|backup| backup == own).unwrap_or(state.members.len() - 1);
        let is_faulty =
            replica.is_damaged.get() || replica.has_just_made_way() || self.router.clock.is_corrected();
        if is_faulty || map.is_leaving(own) {
            place += state.members.len();
        }
        silence >= SUSPICION + STAGGER * place as u32
    }

    async fn probe(&self, node: NodeId) -> Option<Health> {
        match self.router.call_node(node, Request::Probe, 2 * HEARTBEAT).await {
            Ok(Response::Health(health)) if health.node == node => Some(health),
            _ => None,
        }
    }

    async fn ask_consent(&self, to: NodeId, shard: ShardId, state: &Shard) -> Consent {
        let message = ToReplica::Configure(state.clone());
        let request = Request::Replica { to, shard, epoch: state.epoch, message };
        match self.router.call_node(to, request, SUSPICION).await {
            // A node of protocol version 1 saves no map.
            Ok(Response::Done) | Err(Failure::Unsupported) => Consent::Given,
            Ok(Response::Elsewhere) => Consent::Refused,
            _ => Consent::Silent,
        }
    }

    /// The other members that answer, if taking over is called for and stands a chance.
    async fn pre_vote(
        &self,
        map: &Map,
        shard: ShardId,
        own: NodeId,
        is_successor: bool,
    ) -> Option<Vec<NodeId>> {
        let state = map.shard(shard);
        let others = state.members.iter().copied().filter(|&member| member != own);
        let answers: Vec<_> =
            join_all(others.map(|node| self.probe(node))).await.into_iter().flatten().collect();
        if 1 + answers.len() < needed(map, shard) {
            return None;
        }
        if !is_successor && answers.iter().any(|health| health.has_primary) {
            return None;
        }
        let reached: Vec<_> = answers.iter().map(|health| health.node).collect();
        let consents = join_all(reached.iter().map(|&node| self.ask_consent(node, shard, state))).await;
        let consenting = 1 + consents.iter().filter(|&&consent| consent == Consent::Given).count();
        if consents.contains(&Consent::Refused) || consenting < needed(map, shard) {
            return None;
        }
        if consenting < map.quorum() {
            let spares = join_all(map.spares().map(|(spare, _)| self.probe(spare))).await;
            if consenting + spares.iter().flatten().count() < map.quorum() {
                return None;
            }
        }
        Some(reached)
    }

    async fn fetch_share(
        &self,
        to: NodeId,
        shard: ShardId,
        epoch: Epoch,
        message: ToReplica,
    ) -> Option<Fenced> {
        for _ in 0..TRIES {
            let request = Request::Replica { to, shard, epoch, message: message.clone() };
            if let Ok(Response::Fenced(fenced)) = self.router.call_node(to, request, SUSPICION).await {
                return Some(fenced);
            }
        }
        None
    }

    /// Fences another member, and fetches all of its share. It must first accept the claim: an etcd that has lost
    /// changes can give one epoch to two nodes, and a member accepts only one of them.
    async fn fence_member(&self, to: NodeId, shard: ShardId, claim: &Shard) -> Option<(NodeId, Fenced)> {
        let mut consent = Consent::Silent;
        for _ in 0..TRIES {
            if consent == Consent::Silent {
                consent = self.ask_consent(to, shard, claim).await;
            }
        }
        if consent != Consent::Given {
            return None;
        }
        let mut share = self.fetch_share(to, shard, claim.epoch, ToReplica::Fence(None)).await?;
        while share.has_more {
            let after = share.records.last()?.id;
            let next = self.fetch_share(to, shard, claim.epoch, ToReplica::Fence(Some(after))).await?;
            share.has_more = next.has_more;
            share.records.extend(next.records);
        }
        Some((to, share))
    }

    async fn fence_self(&self, replica: &Replica, shard: ShardId, claim: &Shard) -> Result<Option<Fenced>> {
        let consent = self.configure(replica, shard, claim.clone()).await?;
        if !matches!(consent, Response::Done) || replica.identity().epoch >= claim.epoch {
            return Ok(None);
        }
        replica.fence(shard, claim.epoch).await.map(Some)
    }

    async fn campaign(&self, replica: Rc<Replica>, shard: ShardId, is_successor: bool) -> Result<Campaign> {
        let own = replica.identity().node;
        let heard_at = self.heard_at.get();
        let seen = self.router.refresh().await?;
        if seen.shard_of(own) != Some(shard) {
            return Ok(Campaign::Withdrawn);
        }
        let Some(reached) = self.pre_vote(&seen, shard, own, is_successor).await else {
            return Ok(Campaign::Withdrawn);
        };
        // A node whose device hangs gets no further than this, and claims nothing.
        replica.save_map(|| self.router.map()).await?;
        if !is_successor && self.heard_at.get() != heard_at {
            return Ok(Campaign::Withdrawn);
        }
        let mut claim = seen.shard(shard).clone();
        claim.epoch = Epoch(claim.epoch.0 + 1);
        claim.primary = Some(own);
        let record_claim =
            |map: &mut Map| std::mem::replace(map.shard_mut(shard), claim.clone()) == *seen.shard(shard);
        if !self.router.update(record_claim).await? {
            return Ok(Campaign::Withdrawn);
        }
        let others = join_all(reached.into_iter().map(|member| self.fence_member(member, shard, &claim)));
        let (own_share, others) = join(self.fence_self(&replica, shard, &claim), others).await;
        let (backups, mut shares): (Vec<NodeId>, Vec<Fenced>) = others.into_iter().flatten().unzip();
        let Some(own_share) = own_share? else { return Ok(Campaign::Lost) };
        shares.push(own_share);
        if shares.len() < needed(&seen, shard) {
            return Ok(Campaign::Lost);
        }
        self.take_over(replica, shard, &claim, backups, shares).await
    }

    /// Steps 4 and 5.
    async fn take_over(
        &self,
        replica: Rc<Replica>,
        shard: ShardId,
        claim: &Shard,
        backups: Vec<NodeId>,
        shares: Vec<Fenced>,
    ) -> Result<Campaign> {
        let router = &self.router;
        let lease_left = shares.iter().map(|share| share.lease_left).max().unwrap_or_default();
        let lease_end = router.handle.now() + lease_left;
        let latest = |field: fn(&Fenced) -> Timestamp| shares.iter().map(field).max().unwrap_or_default();
        let floor = latest(|share| share.lease);
        let stable = latest(|share| share.stable);
        let forgotten = latest(|share| share.forgotten);
        let theirs: Vec<_> = shares.into_iter().flat_map(|share| share.records).collect();
        let is_current = replica.append(claim.epoch, &theirs).await?;
        let holding = Holding::read(&replica.ftl, &router.map(), shard).await?;
        if !is_current || replica.identity().epoch != claim.epoch {
            return Ok(Campaign::Lost);
        }
        replica.advance(Timestamp::ZERO, stable);
        let merged = replica.table().merged(&theirs);
        let mut inheritance =
            Inheritance { floor, forgotten, backups, merged, holding, hermes: self.hermes() };
        if router.has_bug(PlantedBug::SkipMerge) {
            inheritance.merged.clear();
            inheritance.floor = Timestamp::ZERO;
        }
        let primary = Primary::start(router, replica, shard, self.retain, inheritance);
        self.primary.replace(Some(primary.clone()));
        let Some(members) = primary.await_followers().await else {
            // The fault may be this node's, so the others try first.
            self.heard_at.set(router.handle.now());
            return Ok(Campaign::Lost);
        };
        // Clocks may run at slightly different rates.
        router.handle.sleep_until(lease_end + Duration::from_millis(10)).await;
        let install = |map: &mut Map| {
            let state = map.shard_mut(shard);
            let is_unchanged = !claim.is_behind(state);
            state.set_members(members.clone());
            is_unchanged
        };
        if !router.update(install).await? || !primary.announce_members().await {
            return Ok(Campaign::Lost);
        }
        tracing::info!(
            "primary of shard {} in epoch {}, with {} backups",
            shard.0,
            claim.epoch.0,
            members.len() - 1
        );
        primary.open();
        Ok(Campaign::Won)
    }
}
