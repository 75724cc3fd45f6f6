//! Two shards of three for a scripted history, and the moves that scripts share.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_cluster::map::Map;
use semel_cluster::protocol::{Prepare, Response, ToPrimary};
use semel_cluster::router::Router;
use semel_ftl::Version;
use semel_replication::{ShardId, Status};
use semel_runtime::Runtime;
use semel_store::value::{self, Value};
use semel_store::{Error, Result, Store};
use semel_txn::Proposal;

use crate::network::Costs;
use crate::world::{Flash, Host, World, client_address};
use crate::{Behaviour, Plant, Policy};

pub(crate) const SHARDS: [ShardId; 2] = [ShardId(0), ShardId(1)];

pub(crate) fn require(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::invalid(otherwise)) }
}

pub(crate) fn text(text: &'static str) -> Value {
    Value::String(text.into())
}

pub(crate) struct Stage {
    pub(crate) world: World,
    /// A coordinator that does only what the script says.
    pub(crate) router: Rc<Router>,
}

impl Stage {
    /// Starts the cluster, on `flash` or else in memory, and plays `script` on it.
    pub(crate) fn run(flash: Option<&Flash>, script: impl AsyncFnOnce(&Self) -> Result<()>) -> Result<()> {
        Self::run_retaining(flash, Duration::ZERO, script)
    }

    /// The same with nodes that keep history for `retain`.
    pub(crate) fn run_retaining(
        flash: Option<&Flash>,
        retain: Duration,
        script: impl AsyncFnOnce(&Self) -> Result<()>,
    ) -> Result<()> {
        Self::run_on(&Map::new(1, SHARDS.len(), 3)?, flash, retain, None, script)
    }

    /// The same for a cluster that begins with `map`.
    pub(crate) fn run_on(
        map: &Map,
        flash: Option<&Flash>,
        retain: Duration,
        plant: Option<Plant>,
        script: impl AsyncFnOnce(&Self) -> Result<()>,
    ) -> Result<()> {
        let runtime = Runtime::simulated();
        runtime.block_on(async {
            let costs = Costs { one_way_us: 300.0, ..Costs::default() };
            let mut world = World::with_map(&runtime.handle(), map, 0, flash, costs, 1, plant).await?;
            world.retain = retain;
            world.start_and_settle().await?;
            script(&Self { router: world.boot(client_address(9), Duration::ZERO), world }).await
        })
    }

    pub(crate) fn key_on(&self, shard: ShardId) -> Bytes {
        let mut keys = (0u32..).map(|number| Bytes::from(number.to_string()));
        keys.find(|key| self.router.shard_of(key) == shard).unwrap_or_default()
    }

    pub(crate) fn hosts_of(&self, shard: ShardId) -> Vec<&Rc<Host>> {
        self.world.hosts.iter().filter(|host| host.shard() == Some(shard)).collect()
    }

    pub(crate) fn primary_of(&self, shard: ShardId) -> Option<&Rc<Host>> {
        self.hosts_of(shard).into_iter().find(|host| host.is_primary())
    }

    fn part_shards(&self) {
        let mut cut = self.world.network.cut.borrow_mut();
        for ours in self.hosts_of(SHARDS[0]) {
            for theirs in self.hosts_of(SHARDS[1]) {
                cut.insert((ours.address, theirs.address));
                cut.insert((theirs.address, ours.address));
            }
        }
    }

    pub(crate) async fn fail_over(&self, shard: ShardId) {
        if let Some(primary) = self.primary_of(shard) {
            self.world.crash_node(primary, true);
        }
        self.world.handle.sleep(Duration::from_millis(1200)).await;
    }

    pub(crate) async fn prepare(&self, shard: ShardId, id: Version) -> Result<Response> {
        let proposal = Proposal::new(Vec::new(), vec![value::put(&self.key_on(shard), &text("new"), None)?]);
        let others = SHARDS.into_iter().filter(|&other| other != shard).collect();
        Ok(self
            .router
            .ask(shard, &ToPrimary::Prepare(Prepare { id, others, proposal, witnessed: None }))
            .await?)
    }

    /// Parts the shards, and prepares one transaction on both.
    pub(crate) async fn prepare_apart(&self) -> Result<Version> {
        let id = self.router.wall().into();
        self.part_shards();
        for shard in SHARDS {
            require(
                matches!(self.prepare(shard, id).await?, Response::Status(Status::Prepared)),
                "no vote in favour",
            )?;
        }
        Ok(id)
    }

    pub(crate) fn client(&self, index: usize) -> Rc<dyn Store> {
        let behaviour = Behaviour { cache: Some((Policy::Naive, 1 << 20)), ..Behaviour::default() };
        self.world.start_client(index, &behaviour, Duration::ZERO)
    }
}
