//! A hash. A small one is a flat value that keeps its fields in the order they were added, as Redis's does. A larger one
//! is a tree in the order of the fields' hashes. A flat one of any size can be read, and becomes a tree when it is written.

use std::ops::Range;

use bytes::Bytes;
use hashbrown::DefaultHashBuilder;
use indexmap::IndexMap;
use semel_ftl::Write;
use semel_store::value::{self, Kind, Value};
use semel_store::{Item, Result, Transaction};

use super::members::{self, ScanStep, member_key, strip_hash};
use crate::collection::{Collection, ELEMENTS};
use crate::sequence::Sequence;
use crate::tree::{Order, Pair};

const FLAT_FIELDS: usize = 128;
const FLAT_BYTES: usize = 16 << 10;

type FlatFields = IndexMap<Bytes, Bytes, DefaultHashBuilder>;

/// Fields and their values.
#[derive(Debug, Clone)]
pub struct Hash {
    key: Bytes,
    /// While this is there, the collection is empty and only holds the expiry time.
    flat: Option<FlatFields>,
    pub(crate) collection: Collection,
    has_grown: bool,
}

impl Hash {
    /// The hash under `key`.
    pub async fn open(txn: &mut Transaction, key: &Bytes) -> Result<Self> {
        match txn.get(key).await? {
            Some(item) => Self::from_item(txn, key, item),
            None => Self::replacing(txn, key),
        }
    }

    pub(crate) fn from_item(txn: &Transaction, key: &Bytes, item: Item) -> Result<Self> {
        let mut hash = Self::replacing(txn, key)?;
        if let Value::Hash(fields) = item.value {
            hash.flat = Some(fields.into_iter().collect());
            hash.collection.expires = item.expires;
        } else {
            hash.flat = None;
            hash.collection = Collection::from_item(txn, key, Kind::Hash, &item)?;
        }
        Ok(hash)
    }

    /// An empty hash that will replace whatever `key` holds.
    pub fn replacing(txn: &Transaction, key: &Bytes) -> Result<Self> {
        let collection = Collection::new(txn, key, Kind::Hash)?;
        Ok(Self { key: key.clone(), flat: Some(FlatFields::default()), collection, has_grown: false })
    }

    /// Whether it is one flat value.
    pub fn is_flat(&self) -> bool {
        self.flat.is_some()
    }

    /// Writes it back.
    pub async fn save(mut self, txn: &mut Transaction) -> Result<()> {
        let Some(flat) = self.flat.take() else { return self.collection.save(txn).await };
        let bytes: usize = flat.iter().map(|(field, value)| field.len() + value.len()).sum();
        if flat.is_empty() {
            return txn.delete(&self.key);
        }
        let is_large = flat.len() > FLAT_FIELDS || bytes > FLAT_BYTES;
        if is_large && !txn.store().is_row(&txn.stored_key(&self.key)?) {
            Box::pin(self.fill_tree(txn, flat)).await?;
            return self.collection.save(txn).await;
        }
        let stored = value::encode(&Value::Hash(flat.into_iter().collect()));
        let write = Write::put(txn.stored_key(&self.key)?, stored).expiring(self.collection.expires);
        if self.has_grown { txn.write_all([write]) } else { txn.write_node(write) }
    }

    async fn fill_tree(&mut self, txn: &mut Transaction, flat: FlatFields) -> Result<()> {
        let mut entries: Vec<_> =
            flat.into_iter().map(|(field, value)| (member_key(&field), value)).collect();
        // In order, they fill each leaf before the next.
        entries.sort_unstable();
        for (key, value) in entries {
            self.collection.trees.put(txn, ELEMENTS, &key, &value).await?;
        }
        Ok(())
    }

    /// Says that these fields are about to be used.
    pub async fn prefetch<'a>(
        &self,
        txn: &Transaction,
        fields: impl ExactSizeIterator<Item = &'a Bytes>,
    ) -> Result<()> {
        self.collection.trees.prefetch(txn, ELEMENTS, fields.map(|field| member_key(field))).await
    }

    /// A field's value.
    pub async fn get(&self, txn: &Transaction, field: &[u8]) -> Result<Option<Bytes>> {
        match &self.flat {
            Some(flat) => Ok(flat.get(field).cloned()),
            None => self.collection.trees.get(txn, ELEMENTS, &member_key(field)).await,
        }
    }

    /// Whether it has a field.
    pub async fn contains(&self, txn: &Transaction, field: &[u8]) -> Result<bool> {
        match &self.flat {
            Some(flat) => Ok(flat.contains_key(field)),
            None => Ok(self.collection.trees.seek(txn, ELEMENTS, &member_key(field)).await?.found),
        }
    }

    /// Sets a field, and says whether it is new.
    pub async fn insert(&mut self, txn: &mut Transaction, field: &Bytes, value: &Bytes) -> Result<bool> {
        self.has_grown = true;
        match &mut self.flat {
            Some(flat) => Ok(flat.insert(field.clone(), value.clone()).is_none()),
            None => self.collection.trees.put(txn, ELEMENTS, &member_key(field), value).await,
        }
    }

    /// Removes some fields, and says how many were there.
    pub async fn remove(&mut self, txn: &mut Transaction, fields: &[Bytes]) -> Result<u64> {
        if let Some(flat) = &mut self.flat {
            let before = flat.len();
            let doomed: hashbrown::HashSet<_> = fields.iter().collect();
            flat.retain(|field, _| !doomed.contains(field));
            return Ok((before - flat.len()) as u64);
        }
        let mut removed = 0;
        for field in fields {
            removed += u64::from(self.collection.trees.remove(txn, ELEMENTS, &member_key(field)).await?);
        }
        Ok(removed)
    }

    /// About `count` fields from `cursor` on, or all of a flat hash.
    pub async fn scan(&self, txn: &mut Transaction, cursor: u64, count: u64) -> Result<ScanStep<Pair>> {
        if self.is_flat() {
            return Ok(ScanStep {
                elements: self.collect(txn, 0..self.len(), Order::Ascending).await?,
                cursor: 0,
            });
        }
        members::scan(&self.collection.trees, txn, ELEMENTS, cursor, count).await
    }
}

impl Sequence for Hash {
    type Element = Pair;

    fn len(&self) -> u64 {
        self.flat.as_ref().map_or_else(|| self.collection.len(), |flat| flat.len() as u64)
    }

    async fn read(&self, txn: &Transaction, ranks: &Range<u64>, order: Order) -> Result<Vec<Pair>> {
        let Some(flat) = &self.flat else {
            let pairs = self.collection.trees.read(txn, ELEMENTS, ranks, order).await?;
            return pairs.into_iter().map(strip_hash).collect();
        };
        let ranks = order.first(ranks, 4 * FLAT_FIELDS as u64);
        let fields = flat[ranks.start as usize..ranks.end as usize].iter();
        let mut pairs: Vec<_> =
            fields.map(|(key, value)| Pair { key: key.clone(), value: value.clone() }).collect();
        if order == Order::Descending {
            pairs.reverse();
        }
        Ok(pairs)
    }

    fn size_of(pair: &Pair) -> usize {
        size_of::<Pair>() + pair.key.len() + pair.value.len()
    }
}
