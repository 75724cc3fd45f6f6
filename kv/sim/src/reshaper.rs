//! An operator who keeps changing the number of shards and removing nodes, and may be killed at any moment.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use semel_cluster::reshape::{Reshard, remove, reshard};
use semel_cluster::router::Router;
use semel_runtime::Handle;

use crate::checker::Violation;
use crate::world::{World, reshaper_address};

const MOST_SHARDS: usize = 4;
/// With no faults, the last reshard must end within this.
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) struct Reshaper {
    world: Rc<World>,
    process: RefCell<Option<Handle>>,
}

/// Starts again every node that has been removed, which gives it a new image.
fn bring_back_removed(world: &World) {
    let map = world.network.etcd.map();
    for host in &world.hosts {
        if host.node().and_then(|node| node.id()).is_some_and(|id| map.is_removed(id)) {
            world.crash_node(host, false);
            world.start_node(host);
        }
    }
}

async fn change_shape(world: &World, router: &Router) {
    if world.network.chance(0.25) {
        if remove(router, world.choose(&world.hosts).address).await.is_ok() {
            bring_back_removed(world);
        }
        return;
    }
    let most = (world.hosts.len() / router.map().replicas).min(MOST_SHARDS);
    let wanted =
        Reshard::to(world.pick(1..most as u64 + 1) as usize).rate(*world.choose(&[16 << 10, 1 << 20]));
    // One that is refused changes nothing.
    reshard(router, wanted, |_| {}).await.ok();
}

impl Reshaper {
    pub(crate) fn new(world: &Rc<World>) -> Self {
        Self { world: world.clone(), process: RefCell::default() }
    }

    fn boot(&self) -> Rc<Router> {
        self.stop();
        let router = self.world.boot(reshaper_address(), Duration::ZERO);
        self.process.replace(Some(router.handle.clone()));
        router
    }

    /// Starts the operator, in the place of any that is at work.
    pub(crate) fn restart(&self) {
        let router = self.boot();
        let world = self.world.clone();
        let handle = router.handle.clone();
        let work = async move {
            loop {
                // Sometimes it changes its mind halfway.
                let patience = Duration::from_millis(world.pick(500..8000));
                router.handle.timeout(patience, change_shape(&world, &router)).await;
                router.handle.sleep(Duration::from_millis(world.pick(50..400))).await;
            }
        };
        handle.spawn(work).detach();
    }

    pub(crate) fn stop(&self) {
        if let Some(process) = self.process.take() {
            process.kill();
        }
    }

    /// Waits until the last reshard has ended, and every emptied shard has retired.
    pub(crate) async fn finish(&self) -> Result<(), Violation> {
        let world = &self.world;
        let wait = async {
            loop {
                bring_back_removed(world);
                let router = self.boot();
                let shards = router.map().shard_count();
                let once_more = reshard(&router, Reshard::to(shards), |_| {});
                let has_ended = world.handle.timeout(Duration::from_secs(5), once_more).await == Some(Ok(()));
                if has_ended && router.map().live_shards().count() == shards {
                    return;
                }
                world.handle.sleep(Duration::from_millis(500)).await;
            }
        };
        let outcome = world.handle.timeout(PATIENCE, wait).await;
        self.stop();
        tracing::debug!("the last map: {}", world.network.etcd.map().encode().escape_ascii());
        outcome.ok_or(Violation::ReshardStuck)
    }
}

impl Drop for Reshaper {
    fn drop(&mut self) {
        self.stop();
    }
}
