//! CRAQ (Terrace and Freedman, 2009), as a baseline: chain replication in which every node serves reads.
//!
//! The head gives each write its version. Each node has the write on flash before it passes it on, and the tail commits
//! it. The acknowledgement goes back up as the answer to each hop's request. Until then the key is dirty at that node,
//! and a read of it asks the tail which version is committed. Nothing here handles a failure or a lost message.
//!
//! | Module | Job |
//! |---|---|
//! | here | A node of the chain |
//! | `outbox` | Gathering the writes that wait for one link into batches |

mod outbox;

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use bytes::Bytes;
use futures_util::FutureExt;
use semel_cluster::replica::Disk;
use semel_ftl::{Batch, Ftl, Timestamp, Write};
use semel_runtime::Handle;
use semel_store::{Error, Pending, Result};

use crate::network::SimulatedNetwork;
use crate::world::World;
use outbox::Outbox;

/// A write that the head has ordered.
#[derive(Clone)]
struct Update {
    write: Write,
    version: Timestamp,
}

/// A key is dirty while its newest version is not known to be committed.
#[derive(Clone, Copy, Default)]
struct Versions {
    newest: Timestamp,
    clean: Timestamp,
}

pub(super) struct Node {
    pub(super) address: SocketAddr,
    handle: Handle,
    network: Rc<SimulatedNetwork>,
    ftl: Ftl,
    /// Every node, from the head to the tail.
    chain: RefCell<Vec<Weak<Node>>>,
    position: usize,
    keys: RefCell<hashbrown::HashMap<Bytes, Versions>>,
    /// At the head, the last version that it has given out.
    last_version: Cell<u64>,
    to_head: Rc<Outbox<Write>>,
    to_successor: Rc<Outbox<Update>>,
}

fn broken_chain() -> Error {
    Error::InDoubt("the chain is broken".into())
}

impl Node {
    fn node_at(&self, position: usize) -> Result<Rc<Self>> {
        self.chain.borrow()[position].upgrade().ok_or_else(broken_chain)
    }

    fn tail_position(&self) -> usize {
        self.chain.borrow().len() - 1
    }

    fn versions(&self, key: &Bytes) -> Versions {
        self.keys.borrow().get(key).copied().unwrap_or_default()
    }

    /// Has another node `serve` a request of so many keys, at the costs of any request.
    async fn call<T>(
        &self,
        position: usize,
        kind: &'static str,
        keys: usize,
        serve: impl AsyncFnOnce(Rc<Self>) -> Result<T>,
    ) -> Result<T> {
        let other = self.node_at(position)?;
        let to = other.address;
        let leaves_at = self.network.depart(self.address, kind);
        self.network.arrive(self.address, to, leaves_at, keys).await.ok_or_else(broken_chain)?;
        let answer = serve(other).await;
        self.network.answer(to, self.address).await.ok_or_else(broken_chain)?;
        answer
    }

    pub(super) async fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        let Versions { newest, mut clean } = self.versions(key);
        let tail = self.tail_position();
        if newest > clean && self.position != tail {
            clean = self.call(tail, "version query", 1, async |tail| Ok(tail.versions(key).clean)).await?;
        }
        Ok(self.ftl.lookup(key, clean).await?.value)
    }

    pub(super) async fn put(self: &Rc<Self>, key: Bytes, value: Bytes) -> Result<()> {
        let writes = vec![Write::put(key, value)];
        if self.position == 0 {
            return self.clone().order(writes).await;
        }
        let node = self.clone();
        let forward = async move |writes: Vec<Write>| {
            node.call(0, "forward", writes.len(), async |head| head.order(writes).await).await
        };
        self.to_head.send(&self.handle, writes, forward).await
    }

    /// At the head, gives writes their versions and starts them down the chain.
    async fn order(self: Rc<Self>, writes: Vec<Write>) -> Result<()> {
        let mut updates = Vec::new();
        for write in writes {
            self.last_version.set(self.last_version.get() + 1);
            updates.push(Update { write, version: Timestamp(self.last_version.get()) });
        }
        self.propagate(updates).await
    }

    /// Puts updates on flash, as dirty versions.
    async fn store(&self, updates: &[Update]) -> Result<()> {
        for Update { write, version } in updates {
            let batch = Batch::from(write.clone());
            self.ftl.ready(&batch).await?;
            self.ftl.apply(&batch, (*version).into())?;
            let mut keys = self.keys.borrow_mut();
            let versions = keys.entry(write.key.clone()).or_default();
            versions.newest = versions.newest.max(*version);
        }
        Ok(self.ftl.durable(self.ftl.ticket()).await?)
    }

    async fn pass_on(self: &Rc<Self>, updates: Vec<Update>) -> Result<()> {
        let node = self.clone();
        let send = async move |updates: Vec<Update>| {
            let keys = updates.len();
            node.call(node.position + 1, "propagate", keys, async |next| next.propagate(updates).await).await
        };
        self.to_successor.send(&self.handle, updates, send).await
    }

    /// Stores updates, and returns once the tail has committed them.
    fn propagate(self: Rc<Self>, updates: Vec<Update>) -> Pending<'static, ()> {
        let propagate = async move {
            self.store(&updates).await?;
            if self.position != self.tail_position() {
                self.pass_on(updates.clone()).await?;
            }
            let mut keys = self.keys.borrow_mut();
            for Update { write, version } in updates {
                let versions = keys.entry(write.key).or_default();
                versions.clean = versions.clean.max(version);
            }
            Ok(())
        };
        propagate.boxed_local()
    }
}

/// Makes a chain of the world's hosts, in their order.
pub(super) async fn start(world: &World) -> Result<Vec<Rc<Node>>> {
    let mut nodes = Vec::new();
    for (position, host) in world.hosts.iter().enumerate() {
        world.network.machine(host.address).is_server.set(true);
        nodes.push(Rc::new(Node {
            address: host.address,
            handle: world.handle.clone(),
            network: world.network.clone(),
            ftl: host.attach(&world.handle, world.read_cache_bytes).mount(false).await?,
            chain: RefCell::default(),
            position,
            keys: RefCell::default(),
            last_version: Cell::new(0),
            to_head: Rc::default(),
            to_successor: Rc::default(),
        }));
    }
    for node in &nodes {
        node.chain.replace(nodes.iter().map(Rc::downgrade).collect());
    }
    Ok(nodes)
}
