//! What a collection's header holds, and the numbering of its nodes.
//!
//! Numbers are used again, so they stay below the most nodes that the collection has had at once. That lets the reaper
//! find every node of a collection whose header is gone, by trying each number.

use bytes::{Buf, BufMut, Bytes};
use semel_ftl::{Timestamp, Write};
use semel_store::keys::NODE_PREFIX;
use semel_store::{Error, Result, Transaction};
use semel_txn::KeyHash;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::node::{LeafSize, Node};

/// The header lists this many free numbers. More go into a chain of pages, each stored under a free number itself.
const FREE_IN_HEADER: usize = 32;
const ID_BYTES: usize = 20;

/// Which of a collection's trees.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TreeId(pub(crate) usize);

/// A node's name within its collection.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NodeNumber(pub(crate) u32);

/// Names a collection's nodes. No two collections ever have the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct CollectionId([u8; ID_BYTES]);

impl CollectionId {
    /// `home` decides which shard has the nodes. `born` and `serial` tell apart the collections of one home: those
    /// meet in one bucket of the registry, so no two transactions that make one have the same snapshot.
    pub(crate) fn new(home: KeyHash, born: Timestamp, serial: u32) -> Self {
        let mut id = [0; ID_BYTES];
        let mut rest = &mut id[..];
        rest.put_u64(home.0);
        rest.put_u64(born.0);
        rest.put_u32(serial);
        Self(id)
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self> {
        bytes.try_into().map(Self).map_err(|_| Error::Corrupt)
    }

    pub(crate) fn home(&self) -> KeyHash {
        KeyHash((&self.0[..]).get_u64())
    }

    pub(crate) fn born(&self) -> Timestamp {
        Timestamp((&self.0[8..]).get_u64())
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The stored key of one of its nodes.
    pub(crate) fn node_key(&self, number: NodeNumber) -> Bytes {
        [NODE_PREFIX, &self.0, &number.0.to_be_bytes()].concat().into()
    }

    /// The reverse of `node_key`.
    pub(crate) fn of_node_key(key: &[u8]) -> Option<(Self, NodeNumber)> {
        let (&id, number) = key.strip_prefix(NODE_PREFIX)?.split_first_chunk()?;
        Some((Self(id), NodeNumber(u32::from_be_bytes(number.try_into().ok()?))))
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct FreeList {
    pub(super) numbers: Vec<NodeNumber>,
    /// The page with more.
    pub(super) next_page: Option<NodeNumber>,
}

/// The nodes that a collection has outside its header.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Nodes {
    pub(super) id: CollectionId,
    /// The lowest number that has never been used. Number 0 never is.
    pub(super) next: u32,
    /// The nodes of the trees, overflow nodes included.
    pub(super) in_use: u32,
    pub(super) free: FreeList,
}

#[derive(Serialize, Deserialize)]
struct Stored<'a> {
    nodes: Option<Nodes>,
    #[serde(borrow)]
    roots: Vec<&'a [u8]>,
    state: &'a [u8],
}

/// One collection's trees.
#[derive(Debug, Clone)]
pub(crate) struct Trees {
    /// Where its nodes go, if it comes to have any.
    home: KeyHash,
    pub(super) nodes: Option<Nodes>,
    pub(super) roots: SmallVec<[Node; 2]>,
    /// Whatever else its type keeps.
    pub(crate) state: Bytes,
    /// Whether anything has been added since it was read.
    pub(crate) has_grown: bool,
    /// It guides later splits, and is not stored.
    pub(crate) leaf_size: LeafSize,
}

pub(super) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Error::Corrupt)
}

fn encode(value: &impl Serialize, capacity: usize) -> Bytes {
    postcard::to_extend(value, Vec::with_capacity(capacity)).expect("a vector takes any length").into()
}

impl Trees {
    pub(crate) fn new(home: KeyHash, trees: usize) -> Self {
        let roots = smallvec::smallvec![Node::empty_leaf(); trees];
        Self { home, nodes: None, roots, state: Bytes::new(), has_grown: true, leaf_size: LeafSize::SMALL }
    }

    /// Empty trees whose nodes will have a given id.
    pub(crate) fn with_id(id: CollectionId, trees: usize) -> Self {
        let nodes = Nodes { id, next: 1, in_use: 0, free: FreeList::default() };
        Self { nodes: Some(nodes), ..Self::new(KeyHash(0), trees) }
    }

    pub(crate) fn decode(home: KeyHash, trees: usize, bytes: &Bytes) -> Result<Self> {
        let stored: Stored<'_> = decode(bytes)?;
        if stored.roots.len() != trees {
            return Err(Error::Corrupt);
        }
        let roots =
            stored.roots.iter().map(|root| Node::parse(bytes.slice_ref(root))).collect::<Result<_>>()?;
        Ok(Self {
            home,
            nodes: stored.nodes,
            roots,
            state: bytes.slice_ref(stored.state),
            has_grown: false,
            leaf_size: LeafSize::SMALL,
        })
    }

    pub(crate) fn encode(&self) -> Bytes {
        #[derive(Serialize)]
        struct Borrowed<'a> {
            nodes: &'a Option<Nodes>,
            roots: Vec<&'a Bytes>,
            state: &'a Bytes,
        }
        let roots: Vec<_> = self.roots.iter().map(Node::bytes).collect();
        let capacity = 64 + self.state.len() + roots.iter().map(|root| root.len()).sum::<usize>();
        encode(&Borrowed { nodes: &self.nodes, roots, state: &self.state }, capacity)
    }

    pub(crate) fn id(&self) -> Option<CollectionId> {
        self.nodes.as_ref().map(|nodes| nodes.id)
    }

    /// Every node's number is below this. It changes seldom, since the registry must follow it.
    pub(crate) fn number_limit(&self) -> u32 {
        let round_up = |next: u32| next.checked_next_power_of_two().unwrap_or(u32::MAX).max(8);
        self.nodes.as_ref().map_or(0, |nodes| round_up(nodes.next))
    }

    /// The numbers that its nodes have, or have had.
    pub(crate) fn numbers_used(&self) -> std::ops::Range<u32> {
        1..self.nodes.as_ref().map_or(1, |nodes| nodes.next)
    }

    pub(crate) fn nodes_in_use(&self) -> u32 {
        self.nodes.as_ref().map_or(0, |nodes| nodes.in_use)
    }

    pub(crate) fn len(&self, tree: TreeId) -> u64 {
        self.roots[tree.0].count()
    }

    fn key_of(&self, number: NodeNumber) -> Result<Bytes> {
        Ok(self.id().ok_or(Error::Corrupt)?.node_key(number))
    }

    pub(super) async fn load_bytes(&self, txn: &Transaction, number: NodeNumber) -> Result<Bytes> {
        txn.read_node(&self.key_of(number)?).await?.ok_or(Error::Corrupt)
    }

    /// The child of `parent` that has this number.
    pub(super) async fn load(&self, txn: &Transaction, parent: &Node, number: NodeNumber) -> Result<Node> {
        let node = Node::parse(self.load_bytes(txn, number).await?)?;
        if node.is_empty() || node.level().checked_add(1) != Some(parent.level()) {
            return Err(Error::Corrupt);
        }
        Ok(node)
    }

    pub(super) fn store(&self, txn: &mut Transaction, number: NodeNumber, bytes: Bytes) -> Result<()> {
        txn.write_node(Write::put(self.key_of(number)?, bytes))
    }

    /// Stores a new node, and returns its number.
    pub(super) async fn allocate(&mut self, txn: &mut Transaction, bytes: Bytes) -> Result<NodeNumber> {
        let home = self.home;
        let nodes = self.nodes.get_or_insert_with(|| {
            let id = CollectionId::new(home, txn.time(), txn.next_serial());
            Nodes { id, next: 1, in_use: 0, free: FreeList::default() }
        });
        let number = if let Some(number) = nodes.free.numbers.pop() {
            number
        } else if let Some(page) = nodes.free.next_page {
            let stored = txn.read_node(&nodes.id.node_key(page)).await?.ok_or(Error::Corrupt)?;
            nodes.free = decode(&stored)?;
            page
        } else {
            let number = NodeNumber(nodes.next);
            let too_many = || Error::Limit(format!("a collection is over the limit of {} nodes", u32::MAX));
            nodes.next = nodes.next.checked_add(1).ok_or_else(too_many)?;
            number
        };
        nodes.in_use += 1;
        self.store(txn, number, bytes)?;
        Ok(number)
    }

    pub(super) fn release(&mut self, txn: &mut Transaction, number: NodeNumber) -> Result<()> {
        let key = self.key_of(number)?;
        let nodes = self.nodes.as_mut().ok_or(Error::Corrupt)?;
        nodes.in_use = nodes.in_use.checked_sub(1).ok_or(Error::Corrupt)?;
        if nodes.free.numbers.len() < FREE_IN_HEADER {
            nodes.free.numbers.push(number);
            return txn.write_node(Write::delete(key));
        }
        let page = encode(&nodes.free, 0);
        nodes.free = FreeList { numbers: Vec::new(), next_page: Some(number) };
        txn.write_node(Write::put(key, page))
    }

    /// Gives up the id of a collection that was large and now fits in its header, so that its free list is reaped.
    pub(crate) fn shed_free_pages(&mut self) {
        self.nodes.take_if(|nodes| nodes.in_use == 0 && nodes.free.next_page.is_some());
    }

    /// A copy of the trees with nodes of its own.
    pub(crate) async fn duplicate(&self, txn: &mut Transaction, home: KeyHash) -> Result<Self> {
        let mut copy = Self { home, has_grown: true, ..self.clone() };
        copy.nodes.take_if(|nodes| nodes.in_use == 0);
        let Some(nodes) = &mut copy.nodes else { return Ok(copy) };
        semel_store::limits::check_request(0, nodes.in_use as usize)?;
        let source = nodes.id;
        nodes.id = CollectionId::new(home, txn.time(), txn.next_serial());
        let end = nodes.next;
        for first in (1..end).step_by(64) {
            let numbers = (first..end.min(first.saturating_add(64))).map(NodeNumber);
            let keys: Vec<_> = numbers.clone().map(|number| source.node_key(number)).collect();
            let found = futures_util::future::try_join_all(keys.iter().map(|key| txn.read_node(key))).await?;
            for (number, bytes) in numbers.zip(found) {
                if let Some(bytes) = bytes {
                    copy.store(txn, number, bytes)?;
                }
            }
        }
        Ok(copy)
    }
}
