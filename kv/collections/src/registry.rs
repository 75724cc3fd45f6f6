//! The durable list of the collections that have nodes, with the key that each belongs to.
//!
//! A collection can go without its transaction knowing: a plain SET reads nothing, and expiry has no transaction. So a
//! collection is listed by the transaction that gives it its first node, and stays listed until its last node is deleted.
//! It is *garbage* once its owner's header no longer names it, and that is never undone.
//!
//! The list is divided into buckets, each a tree of its own, so that few transactions meet in one.

use std::ops::RangeInclusive;

use bytes::{Buf, Bytes};
use semel_ftl::{Timestamp, Write};
use semel_store::value::{self, Kind, Value};
use semel_store::{Error, Result, Transaction};
use semel_txn::KeyHash;

use crate::tree::{CollectionId, NodeNumber, Order, TreeId, Trees};

pub(crate) const BUCKETS: RangeInclusive<u8> = 0..=u8::MAX;
const LIST: TreeId = TreeId(0);

/// What the registry knows of one collection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Registration {
    pub(crate) id: CollectionId,
    /// Its nodes' numbers are below this.
    pub(crate) number_limit: u32,
    /// The stored key of its header.
    pub(crate) owner: Bytes,
}

pub(crate) struct Bucket {
    index: u8,
    pub(crate) trees: Trees,
}

impl Bucket {
    /// No collection of a user's is born at time zero.
    pub(crate) fn id(index: u8) -> CollectionId {
        CollectionId::new(KeyHash::of(&[index]), Timestamp::ZERO, 0)
    }

    pub(crate) fn header_key(index: u8) -> Bytes {
        Self::id(index).node_key(NodeNumber(0))
    }

    pub(crate) async fn open(txn: &mut Transaction, index: u8) -> Result<Self> {
        let trees = match txn.get_stored(Self::header_key(index)).await?.map(|item| item.value) {
            None => Trees::with_id(Self::id(index), 1),
            Some(Value::Collection(header)) => Trees::decode(KeyHash(0), 1, value::header_body(&header))?,
            Some(_) => return Err(Error::Corrupt),
        };
        Ok(Self { index, trees })
    }

    async fn open_for(txn: &mut Transaction, id: CollectionId) -> Result<Self> {
        // By its home, so that a transaction which runs again meets the same bucket.
        Self::open(txn, id.home().0 as u8).await
    }

    fn save(&self, txn: &mut Transaction) -> Result<()> {
        let header = value::encode(&value::collection(Kind::Tree, self.trees.encode()));
        txn.write_node(Write::put(Self::header_key(self.index), header))
    }

    /// Some registrations, in the order of their ids, from after `after`. None are left if there are none.
    pub(crate) async fn list(
        &self,
        txn: &Transaction,
        after: Option<CollectionId>,
    ) -> Result<Vec<Registration>> {
        let first = match after {
            Some(id) => self.trees.rank_after(txn, LIST, id.as_bytes()).await?,
            None => 0,
        };
        let mut registrations = Vec::new();
        for mut pair in self.trees.read(txn, LIST, &(first..self.trees.len(LIST)), Order::Ascending).await? {
            let number_limit = pair.value.try_get_u32_le().map_err(|_| Error::Corrupt)?;
            registrations.push(Registration {
                id: CollectionId::from_bytes(&pair.key)?,
                number_limit,
                owner: pair.value,
            });
        }
        Ok(registrations)
    }
}

/// Whether a stored key is a header or a node of the registry.
pub fn is_registry_key(key: &[u8]) -> bool {
    CollectionId::of_node_key(key).is_some_and(|(id, _)| id.born() == Timestamp::ZERO)
}

/// Lists a collection, or brings its entry up to date.
pub(crate) async fn register(txn: &mut Transaction, registration: &Registration) -> Result<()> {
    let mut bucket = Bucket::open_for(txn, registration.id).await?;
    let value = [&registration.number_limit.to_le_bytes()[..], &registration.owner].concat();
    bucket.trees.put(txn, LIST, registration.id.as_bytes(), &value).await?;
    bucket.save(txn)
}

/// The entry of a collection, if it is listed.
pub(crate) async fn find(txn: &mut Transaction, id: CollectionId) -> Result<Option<Registration>> {
    let bucket = Bucket::open_for(txn, id).await?;
    let Some(mut value) = bucket.trees.get(txn, LIST, id.as_bytes()).await? else { return Ok(None) };
    let number_limit = value.try_get_u32_le().map_err(|_| Error::Corrupt)?;
    Ok(Some(Registration { id, number_limit, owner: value }))
}

pub(crate) async fn unregister(txn: &mut Transaction, id: CollectionId) -> Result<()> {
    let mut bucket = Bucket::open_for(txn, id).await?;
    if bucket.trees.remove(txn, LIST, id.as_bytes()).await? {
        bucket.save(txn)?;
    }
    Ok(())
}
