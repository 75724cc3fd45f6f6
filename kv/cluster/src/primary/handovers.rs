//! A shard's holding as its primary has it, with the handovers that may yet change it.

use std::collections::BTreeMap;
use std::rc::Rc;

use semel_ftl::{Timestamp, Version};
use semel_replication::{Record, Spans};
use semel_txn::KeyHash;

use crate::holding::Holding;

pub(super) struct Ownership {
    pub(super) holding: Rc<Holding>,
    /// When that was written.
    pub(super) written: Timestamp,
    /// The open handovers. There are several only after a failover, when an earlier one's decision was lost.
    pub(super) open: BTreeMap<Version, Spans>,
    /// One whose time this shard has chosen as its source, and that it has not prepared yet.
    pub(super) proposed: Option<Spans>,
}

impl Ownership {
    pub(super) fn new(holding: Holding, written: Timestamp) -> Self {
        Self { holding: Rc::new(holding), written, open: BTreeMap::new(), proposed: None }
    }

    /// Takes note of a record that has passed, and is not decided yet.
    pub(super) fn note_passed(&mut self, record: &Record) {
        let Some(holding) = Holding::written_by(record) else { return };
        if let Some(handover) = holding.routes.moves().iter().rfind(|step| step.at == record.id.time) {
            self.open.insert(record.id, handover.spans.clone());
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        self.open.is_empty() && self.proposed.is_none()
    }

    pub(super) fn is_changing_hands(&self, hash: KeyHash) -> bool {
        self.open.values().chain(&self.proposed).any(|spans| spans.contains(hash))
    }
}
