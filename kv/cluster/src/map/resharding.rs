//! The number of shards that the cluster is asked to have, and the moves that have been made towards it.

use semel_ftl::Timestamp;
use semel_replication::{Routes, ShardId};

use super::plan::{DEFAULT_BYTES_PER_SEC, Plan, Resharding};
use super::{LATEST_MAP_VERSION, Map, Shard};

impl Map {
    pub(crate) fn plan(&self) -> Option<Plan> {
        self.resharding.as_ref().map(|resharding| resharding.plan)
    }

    /// How many shards the cluster has, or will have once its keys have moved.
    pub fn shard_count(&self) -> usize {
        self.plan().map_or(self.shards.len(), |plan| plan.shards)
    }

    /// How many it began with.
    pub(super) fn first_shards(&self) -> usize {
        self.resharding.as_ref().map_or(self.shards.len(), |resharding| resharding.routes.first_shards())
    }

    /// The routes that have been published.
    pub fn routes(&self) -> Routes {
        match &self.resharding {
            Some(resharding) => resharding.routes.clone(),
            None => Routes::new(self.shards.len()),
        }
    }

    /// Whether the published routes have every move of `routes`.
    pub(crate) fn has_published(&self, routes: &Routes) -> bool {
        self.resharding
            .as_ref()
            .map_or(routes.moves().is_empty(), |resharding| resharding.routes.knows(routes))
    }

    /// Adds moves. If their plan was lost with etcd before any node had saved it, the shape from before it stands.
    pub(crate) fn publish(&mut self, routes: &Routes) {
        if self.has_published(routes) {
            return;
        }
        let former = Plan { serial: 0, shards: self.shards.len(), bytes_per_sec: DEFAULT_BYTES_PER_SEC };
        let routes = self.routes().with(routes.moves());
        self.resharding = Some(Resharding { plan: self.plan().unwrap_or(former), routes });
        self.version = LATEST_MAP_VERSION;
    }

    /// Whether the plan has no place for a shard.
    pub(crate) fn is_surplus(&self, id: ShardId) -> bool {
        usize::from(id.0) >= self.shard_count()
    }

    /// Asks for `shards` shards. Those that the cluster lacks become new ones, for spares to join.
    pub(crate) fn set_plan(&mut self, shards: usize, bytes_per_sec: u64) {
        let serial = self.plan().map_or(1, |plan| plan.serial + 1);
        let routes = self.routes();
        self.resharding = Some(Resharding { plan: Plan { serial, shards, bytes_per_sec }, routes });
        self.version = LATEST_MAP_VERSION;
        self.shards.resize(self.shards.len().max(shards), Shard::EMPTY);
        self.fit_shards_to_plan();
    }

    /// Whether a shard is new and has no keys to give away, and the plan has no place for it.
    pub(super) fn is_unwanted(&self, id: ShardId) -> bool {
        self.is_surplus(id)
            && self.shard(id).is_new()
            && !self.routes().owners(Timestamp::LATEST).contains(&id)
    }

    /// Starts anew each retired shard that the plan has a place for, and empties each unwanted one.
    ///
    /// It does not retire those. This map may be an old one from a restored etcd, in which a shard only looks new, so
    /// no change may outrank a shard's first election.
    pub(crate) fn fit_shards_to_plan(&mut self) {
        for id in self.shard_ids() {
            if !self.is_surplus(id) && self.shard(id).is_retired() {
                self.shard_mut(id).revive();
            } else if self.is_unwanted(id) && !self.shard(id).members.is_empty() {
                self.shard_mut(id).set_members(Vec::new());
            }
        }
    }

    pub(super) fn merge_resharding(&mut self, other: &Self) {
        let Some(theirs) = &other.resharding else { return };
        let own = self.resharding.get_or_insert_with(|| theirs.clone());
        own.plan = own.plan.max(theirs.plan);
        self.version = LATEST_MAP_VERSION;
        self.publish(&theirs.routes);
    }
}

#[cfg(test)]
mod tests {
    use semel_replication::Epoch;

    use super::super::NodeId;
    use super::*;

    #[test]
    fn a_plan_written_on_a_restored_map_does_not_outrank_a_shard_s_first_election() {
        let added = ShardId(1);
        let member = NodeId(7);
        let mut restored = Map::new(1, 1, 1).unwrap();
        restored.set_plan(2, DEFAULT_BYTES_PER_SEC);
        restored.shard_mut(added).add_member(member);
        let mut current = restored.clone();
        let elected = current.shard_mut(added);
        elected.epoch = Epoch(1);
        elected.primary = Some(member);
        elected.set_members(vec![member]);

        restored.set_plan(1, DEFAULT_BYTES_PER_SEC);
        assert!(restored.is_gone(added) && restored.is_behind(&current));
        restored.merge(&current);
        restored.fit_shards_to_plan();
        assert_eq!(restored.shard(added), current.shard(added));
    }
}
