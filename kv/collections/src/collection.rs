//! A collection under a user's key. One that has nodes is always in the registry, under that key.

use bytes::Bytes;
use semel_ftl::{Timestamp, Write};
use semel_store::value::{self, Kind, Value};
use semel_store::{Error, Item, Result, Transaction};
use semel_txn::KeyHash;

use crate::registry::{self, Registration};
use crate::tree::{NodeNumber, TreeId, Trees};

/// The tree that every collection has, whose entries are its elements.
pub(crate) const ELEMENTS: TreeId = TreeId(0);

fn tree_count(kind: Kind) -> usize {
    match kind {
        Kind::SortedSet | Kind::Stream => 2,
        _ => 1,
    }
}

/// The trees of a value, if it is a collection. They are for reading.
pub(crate) fn trees_of(value: &Value) -> Result<Option<Trees>> {
    let Value::Collection(header) = value else { return Ok(None) };
    Trees::decode(KeyHash(0), tree_count(value::kind(header)), value::header_body(header)).map(Some)
}

/// Where the nodes go of a collection that gets its first under this stored key.
fn home(txn: &Transaction, key: &[u8]) -> KeyHash {
    txn.store().placement().of(key)
}

#[derive(Debug, Clone)]
pub(crate) struct Collection {
    /// The stored key.
    key: Bytes,
    kind: Kind,
    pub(crate) expires: Option<Timestamp>,
    pub(crate) trees: Trees,
    /// Whether the key had a value when it was read.
    pub(crate) exists: bool,
    registered: Option<Registration>,
}

impl Collection {
    /// An empty one, which replaces whatever the key holds when it is saved.
    pub(crate) fn new(txn: &Transaction, key: &Bytes, kind: Kind) -> Result<Self> {
        let key = txn.stored_key(key)?;
        let trees = Trees::new(home(txn, &key), tree_count(kind));
        Ok(Self { key, kind, expires: None, trees, exists: false, registered: None })
    }

    /// The collection that `item` is the header of. Another type gives `WrongType`.
    pub(crate) fn from_item(txn: &Transaction, key: &Bytes, kind: Kind, item: &Item) -> Result<Self> {
        let header = match &item.value {
            Value::Collection(header) if value::kind(header) == kind => header,
            _ => return Err(Error::WrongType),
        };
        let key = txn.stored_key(key)?;
        let trees = Trees::decode(home(txn, &key), tree_count(kind), value::header_body(header))?;
        let mut collection = Self { key, kind, expires: item.expires, trees, exists: true, registered: None };
        collection.registered = collection.registration();
        Ok(collection)
    }

    /// What a key holds, or an empty one if it is absent.
    pub(crate) async fn open(txn: &mut Transaction, key: &Bytes, kind: Kind) -> Result<Self> {
        match txn.get(key).await? {
            Some(item) => Self::from_item(txn, key, kind, &item),
            None => Self::new(txn, key, kind),
        }
    }

    fn registration(&self) -> Option<Registration> {
        let id = self.trees.id()?;
        Some(Registration { id, number_limit: self.trees.number_limit(), owner: self.key.clone() })
    }

    pub(crate) fn len(&self) -> u64 {
        self.trees.len(ELEMENTS)
    }

    /// Writes the header, or deletes the key if there are no elements and the type has no empty form.
    pub(crate) async fn save(mut self, txn: &mut Transaction) -> Result<()> {
        // Even a collection that is deleted now may have been given free-list pages.
        if let Some(registration) = self.registration()
            && self.registered.as_ref() != Some(&registration)
        {
            Box::pin(registry::register(txn, &registration)).await?;
        }
        let may_be_empty = matches!(self.kind, Kind::Stream | Kind::String);
        if self.len() == 0 && !may_be_empty {
            return txn.write_all([Write::delete(self.key)]);
        }
        self.trees.shed_free_pages();
        let header = value::encode(&value::collection(self.kind, self.trees.encode()));
        let write = Write::put(self.key, header).expiring(self.expires);
        if self.trees.has_grown { txn.write_all([write]) } else { txn.write_node(write) }
    }
}

/// Moves a value of any type to the key `to`. A collection's nodes stay where they are.
pub async fn rename(txn: &mut Transaction, item: &Item, from: &Bytes, to: &Bytes) -> Result<()> {
    if from == to {
        return Ok(());
    }
    adopt(txn, item, to).await?;
    txn.delete(from)
}

/// Gives the key `to` a value of any type. The same transaction must delete or overwrite the key that had it.
pub async fn adopt(txn: &mut Transaction, item: &Item, to: &Bytes) -> Result<()> {
    let owner = txn.stored_key(to)?;
    let trees = trees_of(&item.value)?;
    if let Some(trees) = trees
        && let Some(id) = trees.id()
    {
        registry::register(txn, &Registration { id, number_limit: trees.number_limit(), owner }).await?;
    }
    txn.put(to, &item.value, item.expires)
}

/// Writes a copy of a value of any type to the key `to`.
pub async fn copy(txn: &mut Transaction, item: &Item, to: &Bytes) -> Result<()> {
    let Value::Collection(header) = &item.value else { return txn.put(to, &item.value, item.expires) };
    let mut copy = Collection::from_item(txn, to, value::kind(header), item)?;
    copy.trees = copy.trees.duplicate(txn, home(txn, &copy.key)).await?;
    copy.registered = None;
    copy.save(txn).await
}

/// The number of nodes that a value has beside its own record.
pub fn node_count(value: &Value) -> Result<u32> {
    Ok(trees_of(value)?.map_or(0, |trees| trees.nodes_in_use()))
}

/// The stored keys that the nodes of a value may have, unless there are more than `most`.
pub fn node_keys(value: &Value, most: u32) -> Result<Vec<Bytes>> {
    let Some(trees) = trees_of(value)? else { return Ok(Vec::new()) };
    let numbers = trees.numbers_used();
    match trees.id() {
        Some(id) if numbers.len() <= most as usize => {
            Ok(numbers.map(|number| id.node_key(NodeNumber(number))).collect())
        }
        _ => Ok(Vec::new()),
    }
}
