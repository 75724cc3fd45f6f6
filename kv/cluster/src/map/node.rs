//! One node's entry in the map: its name, where it is and what it can do.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// The latest version of the peer protocol that this build speaks.
pub(crate) const PROTOCOL_VERSION: u32 = 2;

/// One life of a node's image, or of a validator's process. An image that is wiped gets a new one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub(crate) u64);

impl NodeId {
    /// An id of 53 random bits, which every reader of JSON keeps exact.
    pub(crate) fn new(random: u64) -> Self {
        Self(random >> 11)
    }
}

/// Where a node is reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addresses {
    /// By other nodes and Rust clients.
    pub peer: SocketAddr,
    /// By Redis clients.
    pub listen: SocketAddr,
}

/// What a node says of itself beside its addresses. One of protocol version 1 says nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Profile {
    /// The latest version of the peer protocol that it speaks.
    pub(crate) protocol: u32,
    /// The nodes of one zone may fail together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) zone: Option<String>,
}

/// All that the map says of a node.
#[derive(Debug, Clone)]
pub(crate) struct Listing {
    pub(crate) addresses: Addresses,
    pub(crate) profile: Profile,
}
