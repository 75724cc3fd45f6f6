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

    /// Starts anew each retired shard that the plan has a place for, and retires each new one that it has none for.
    pub(crate) fn fit_shards_to_plan(&mut self) {
        let owners = self.routes().owners(Timestamp::LATEST);
        for id in self.shard_ids() {
            let is_surplus = self.is_surplus(id);
            let shard = self.shard_mut(id);
            if !is_surplus && shard.is_retired() {
                shard.revive();
            } else if is_surplus && shard.is_new() && !owners.contains(&id) {
                shard.retire();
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
