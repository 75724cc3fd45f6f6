//! The clients that run in the nodes' own processes, as a server's does.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use semel_cluster::client::Client;
use semel_cluster::node::Node;
use semel_store::Store;

use crate::Behaviour;
use crate::world::World;

/// The client in a node's process.
#[derive(Clone)]
pub(crate) struct Resident {
    pub(crate) node: Rc<Node>,
    pub(crate) client: Rc<Client>,
    pub(crate) store: Rc<dyn Store>,
}

impl Resident {
    pub(crate) fn new(node: Rc<Node>, behaviour: Behaviour) -> Self {
        let client = Client::new(node.router.clone(), behaviour, None);
        client.group_writes();
        client.set_node(node.clone());
        Self { node, store: client.clone().into_store(), client }
    }
}

/// What the residents have done, living and dead.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) local_reads: u64,
    pub(crate) hot_cache_hits: u64,
}

impl Tally {
    fn add(mut self, resident: &Resident) -> Self {
        self.local_reads += resident.client.reads_local.get();
        self.hot_cache_hits += resident.client.hot_cache_hits();
        self
    }
}

/// One resident for each running node.
pub(crate) struct Residents {
    world: Rc<World>,
    set_to_work: Box<dyn Fn(&Resident)>,
    living: RefCell<BTreeMap<SocketAddr, Resident>>,
    of_the_dead: Cell<Tally>,
}

impl Residents {
    pub(crate) fn new(world: &Rc<World>, set_to_work: impl Fn(&Resident) + 'static) -> Rc<Self> {
        Rc::new(Self {
            world: world.clone(),
            set_to_work: Box::new(set_to_work),
            living: RefCell::default(),
            of_the_dead: Cell::default(),
        })
    }

    /// Gives a client to each node that has started, and lets go of those that have died.
    fn update(&self) {
        let mut living = self.living.borrow_mut();
        for host in &self.world.hosts {
            let node = host.node();
            let known = living.get(&host.address).map(|resident| Rc::as_ptr(&resident.node));
            if known == node.as_ref().map(Rc::as_ptr) {
                continue;
            }
            if let Some(dead) = living.remove(&host.address) {
                self.of_the_dead.set(self.of_the_dead.get().add(&dead));
            }
            if let Some(node) = node {
                let resident = Resident::new(node, Behaviour::default());
                (self.set_to_work)(&resident);
                living.insert(host.address, resident);
            }
        }
    }

    pub(crate) async fn keep_up(self: Rc<Self>) {
        loop {
            self.update();
            self.world.handle.sleep(Duration::from_millis(20)).await;
        }
    }

    pub(crate) fn all(&self) -> Vec<Resident> {
        self.update();
        self.living.borrow().values().cloned().collect()
    }

    pub(crate) fn tally(&self) -> Tally {
        self.living.borrow().values().fold(self.of_the_dead.get(), Tally::add)
    }
}
