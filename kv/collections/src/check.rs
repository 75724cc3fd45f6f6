//! Checking that a store's nodes are exactly those that its collections and its registry account for.

use bitvec::vec::BitVec;
use bytes::Bytes;
use futures_util::future::join_all;
use hashbrown::HashMap;
use semel_store::keys::KeyClass;
use semel_store::{Error, Result, Transaction, Want};

use crate::collection::trees_of;
use crate::registry::{BUCKETS, Bucket, Registration};
use crate::tree::{CollectionId, NodeNumber};

/// What a check found.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Findings {
    /// The collections that were walked.
    pub collections: u64,
    /// The nodes that are stored.
    pub nodes: u64,
    /// Those of them that belong to deleted collections, and that the reaper will delete.
    pub garbage_nodes: u64,
    /// Those that nothing leads to, and that would stay for ever.
    pub orphan_nodes: u64,
    /// The stored keys of collections that lead to a missing or wrong node, or that the registry lacks.
    pub broken: Vec<Bytes>,
}

impl Findings {
    /// Whether all is well.
    pub fn is_clean(&self) -> bool {
        self.orphan_nodes == 0 && self.broken.is_empty()
    }
}

/// Which nodes of one id may be stored.
enum Expected {
    Live(BitVec),
    /// Its damage has been reported already.
    Broken,
    Garbage {
        number_limit: u32,
    },
}

struct Checker<'a> {
    txn: &'a mut Transaction,
    registered: HashMap<CollectionId, Registration>,
    expected: HashMap<CollectionId, Expected>,
    findings: Findings,
}

impl Checker<'_> {
    async fn read_bucket(&mut self, index: u8) -> Result<BitVec> {
        let bucket = Bucket::open(self.txn, index).await?;
        self.txn.forget_bytes_read();
        let mut stored = bucket.trees.verify(self.txn).await?;
        // A bucket's header is its node 0.
        stored.set(0, true);
        let mut after = None;
        loop {
            let batch = bucket.list(self.txn, after).await?;
            let Some(last) = batch.last() else { return Ok(stored) };
            after = Some(last.id);
            for registration in batch {
                self.expected
                    .insert(registration.id, Expected::Garbage { number_limit: registration.number_limit });
                self.registered.insert(registration.id, registration);
            }
        }
    }

    /// Notes the outcome of walking the nodes of `id`.
    fn expect(&mut self, key: &Bytes, id: Option<CollectionId>, stored: Result<BitVec>) -> Result<()> {
        let expected = match stored {
            Ok(stored) => Expected::Live(stored),
            Err(Error::Corrupt) => {
                self.findings.broken.push(key.clone());
                Expected::Broken
            }
            Err(error) => return Err(error),
        };
        if let Some(id) = id {
            self.expected.insert(id, expected);
        }
        Ok(())
    }

    async fn check_keys(&mut self, keys: &[Bytes]) -> Result<()> {
        let store = self.txn.store().clone();
        let reads = keys.iter().map(|key| store.read(key, self.txn.time(), Want::Value));
        for (key, found) in keys.iter().zip(join_all(reads).await) {
            let item = match found {
                // The FTL's own check names keys that fail their checksum.
                Err(Error::Corrupt) => continue,
                found => found?.into_item(),
            };
            let trees = item.and_then(|item| item.map_or(Ok(None), |item| trees_of(&item.value)));
            let trees = match trees {
                Ok(None) => continue,
                Ok(Some(trees)) => trees,
                Err(error) => {
                    self.expect(key, None, Err(error))?;
                    continue;
                }
            };
            self.findings.collections += 1;
            let is_listed = trees.id().is_none_or(|id| {
                let wanted = Registration { id, number_limit: trees.number_limit(), owner: key.clone() };
                self.registered.get(&id) == Some(&wanted)
            });
            let stored = if is_listed { trees.verify(self.txn).await } else { Err(Error::Corrupt) };
            self.expect(key, trees.id(), stored)?;
        }
        Ok(())
    }

    fn check_node(&mut self, key: &[u8]) {
        self.findings.nodes += 1;
        let Some((id, NodeNumber(number))) = CollectionId::of_node_key(key) else {
            self.findings.orphan_nodes += 1;
            return;
        };
        match self.expected.get(&id) {
            Some(Expected::Live(stored)) if stored.get(number as usize).is_some_and(|bit| *bit) => {}
            Some(Expected::Broken) => {}
            Some(Expected::Garbage { number_limit }) if (1..*number_limit).contains(&number) => {
                self.findings.garbage_nodes += 1;
            }
            _ => self.findings.orphan_nodes += 1,
        }
    }

    /// Scans the store once, and checks its keys of one class.
    async fn check_class(&mut self, class: KeyClass) -> Result<()> {
        let store = self.txn.store().clone();
        let mut cursor = 0;
        loop {
            let mut listing = store.scan(cursor, 1024, self.txn.time()).await?;
            listing.keys.retain(|key| KeyClass::of(key) == class);
            if class == KeyClass::Node {
                for key in &listing.keys {
                    self.check_node(key);
                }
            } else {
                for window in listing.keys.chunks(16) {
                    self.check_keys(window).await?;
                }
            }
            cursor = listing.cursor;
            if cursor == 0 {
                return Ok(());
            }
        }
    }
}

/// Checks every collection in a snapshot of a single image. A cluster does not list its nodes.
pub async fn check(snapshot: &mut Transaction) -> Result<Findings> {
    let mut checker = Checker {
        txn: snapshot,
        registered: HashMap::new(),
        expected: HashMap::new(),
        findings: Findings::default(),
    };
    for index in BUCKETS {
        let stored = checker.read_bucket(index).await;
        checker.expect(&Bucket::header_key(index), Some(Bucket::id(index)), stored)?;
    }
    checker.check_class(KeyClass::User).await?;
    checker.check_class(KeyClass::Node).await?;
    Ok(checker.findings)
}
