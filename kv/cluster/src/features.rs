//! What a node or a client can turn on for itself, and the protocols that each of those does not work with.

use crate::error::ClusterError;
use crate::map::{Protocols, Reads, Replication};

#[derive(Clone, Copy)]
pub(crate) struct Features {
    pub(crate) lease_cache: bool,
    pub(crate) hot_cache: bool,
    pub(crate) validator: bool,
    pub(crate) backing: bool,
}

impl Features {
    /// Names the first that does not go with `protocols`.
    pub(crate) fn check(self, protocols: Protocols) -> Result<(), ClusterError> {
        let is_hermes = protocols.replication == Replication::Hermes;
        let made_with = if is_hermes {
            "--replication hermes"
        } else if protocols.reads == Reads::Any {
            "--reads any"
        } else if protocols.ownership {
            "--ownership"
        } else {
            return Ok(());
        };
        let option = if self.backing {
            "--backing"
        } else if self.validator {
            "a sharded validator"
        } else if self.hot_cache && is_hermes {
            "--hot-cache"
        } else if self.lease_cache && is_hermes {
            "--lease-cache"
        } else {
            return Ok(());
        };
        Err(ClusterError::DoesNotCombine { option, made_with })
    }
}
