//! The checks on who has which key: each has exactly one owner, its home names that, and nobody else stores it.

use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use semel_cluster::replica::Replica;
use semel_ftl::Timestamp;
use semel_replication::Routes;
use semel_replication::ownership::Standing;
use semel_store::keys::Placement;

use crate::checker::Violation;
use crate::world::World;

/// The past is looked at this many times.
const MOMENTS: u64 = 40;

/// Where a replica's copy of a key came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// A client wrote it at this time, here or on a former owner.
    Written(Timestamp),
    /// It may have come with a range, which does not say when it was written.
    Range,
    /// It stands for a key that another shard owns.
    Stub,
}

pub(crate) struct Owners {
    routes: Routes,
    placement: Placement,
}

impl Owners {
    pub(crate) fn of(world: &World) -> Self {
        Self { routes: world.network.etcd.map().routes(), placement: world.protocols.placement() }
    }

    fn standing(&self, replica: &Replica, key: &[u8], at: Timestamp) -> Standing {
        let tenure = self.routes.tenure(self.placement.of(key), at);
        let is_home = replica.identity().shard == Some(tenure.shard);
        replica.titles().standing(key, at, is_home.then_some(tenure.since))
    }

    /// What a replica's version of a key is at `at`. It must not have one of a key that is a stranger.
    pub(crate) fn origin(
        &self,
        replica: &Replica,
        key: &[u8],
        version: Timestamp,
        at: Timestamp,
    ) -> Result<Origin, Violation> {
        match self.standing(replica, key, at) {
            Standing::Own(tenancy) if version > tenancy.since => Ok(Origin::Written(version)),
            Standing::Own(tenancy) if self.routes.moves().is_empty() => {
                Ok(Origin::Written(tenancy.last_write(version, true)))
            }
            Standing::Own(_) => Ok(Origin::Range),
            Standing::Away(_) => Ok(Origin::Stub),
            Standing::Stranger => Err(Violation::MisplacedKey),
        }
    }

    fn check_key(&self, replicas: &[Rc<Replica>], key: &Bytes, at: Timestamp) -> Result<(), Violation> {
        let mut claimants = BTreeSet::new();
        let mut deniers = BTreeSet::new();
        for replica in replicas {
            let shard = replica.identity().shard;
            match self.standing(replica, key, at) {
                Standing::Own(_) => claimants.insert(shard),
                Standing::Away(owner) => claimants.insert(Some(owner)) | deniers.insert(shard),
                Standing::Stranger => deniers.insert(shard),
            };
        }
        if claimants.len() == 1 && claimants.is_disjoint(&deniers) {
            return Ok(());
        }
        Err(Violation::NotOneOwner { key: key.escape_ascii().to_string() })
    }

    /// Checks every key that has moved, now and as far back as all replicas remember.
    pub(crate) fn check(&self, world: &World) -> Result<(), Violation> {
        let replicas: Vec<_> = world.members().into_iter().map(|(_, replica)| replica).collect();
        let mut keys = BTreeSet::new();
        for replica in &replicas {
            keys.extend(replica.titles().keys().cloned());
        }
        let mut times = vec![Timestamp::LATEST];
        // A shard that has retired took its word on the past with it.
        if self.routes.moves().is_empty() {
            let first = replicas.iter().map(|replica| replica.ftl.watermark()).max().unwrap_or_default();
            let step = world.handle.wall_ns().saturating_sub(first.0) / MOMENTS;
            times.extend((0..MOMENTS).map(|moment| Timestamp(first.0 + moment * step)));
        }
        for at in times {
            for key in &keys {
                self.check_key(&replicas, key, at)?;
            }
        }
        Ok(())
    }
}
