//! Private parsers, for the targets in `tests/fuzz`. This is unstable, and may change in any release.

use bytes::Bytes;
use semel_store::Result;
use semel_txn::KeyHash;

use super::header::Trees;
use super::node::Node;

/// Reads a node and each of its entries, and builds it again from those.
pub fn rewrite_node(bytes: Bytes) -> Result<Bytes> {
    let node = Node::parse(bytes)?;
    let mut entries = Vec::new();
    for index in 0..node.len() {
        let entry =
            if node.is_leaf() { node.leaf_entry(index)?.encode() } else { node.inner_entry(index)?.encode() };
        entries.push(entry);
    }
    let entries: Vec<&[u8]> = entries.iter().map(|entry| &entry[..]).collect();
    let again = Node::build(node.level(), &entries);
    assert_eq!(again.count(), node.count());
    Ok(again.bytes().clone())
}

/// Reads the header of a collection that has so many trees, and writes it again.
pub fn rewrite_header(trees: usize, bytes: &Bytes) -> Result<Bytes> {
    Ok(Trees::decode(KeyHash(0), trees, bytes)?.encode())
}
