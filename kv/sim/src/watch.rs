//! What a trial learns by watching the requests go by: when to strike, and what the cluster went through.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use semel_cluster::protocol::{MoveStep, Request, ToPrimary, ToReplica};
use semel_ftl::Timestamp;
use semel_runtime::Signal;
use semel_store::bump;

use crate::checker::RECEIPT_PREFIX;

#[derive(Default)]
pub(crate) struct Watch {
    /// The time of the last attempt to write each receipt. An attempt is made only after the one before has failed.
    attempts: RefCell<BTreeMap<Bytes, Timestamp>>,
    /// The requests at which a fault hurts most: handovers, transfers, and the starts of catch-ups without a wipe.
    delicate_steps: Cell<u64>,
    stepped: Signal,
    resuming: RefCell<BTreeSet<u64>>,
    /// Catch-ups without a wipe that reached their end.
    pub(crate) resumptions: Cell<u64>,
}

impl Watch {
    fn note_to_primary(&self, message: &ToPrimary) {
        match message {
            ToPrimary::Prepare(prepare) => {
                let keys = prepare.proposal.writes.iter().map(|write| &write.key);
                for key in keys.filter(|key| key.starts_with(RECEIPT_PREFIX.as_bytes())) {
                    self.attempts.borrow_mut().insert(key.clone(), prepare.id.time);
                }
            }
            ToPrimary::Receive(_, MoveStep::Accept { .. }) => self.note_delicate_step(),
            ToPrimary::Transfer(_) => self.note_delicate_step(),
            _ => {}
        }
    }

    pub(crate) fn note(&self, request: &Request) {
        match request {
            Request::Primary(_, message) => self.note_to_primary(message.bare()),
            Request::Replica { message: ToReplica::Resume(session), .. } => {
                self.resuming.borrow_mut().insert(*session);
                self.note_delicate_step();
            }
            Request::Replica { message: ToReplica::Copied(session, _), .. }
                if self.resuming.borrow_mut().remove(session) =>
            {
                bump(&self.resumptions);
            }
            _ => {}
        }
    }

    fn note_delicate_step(&self) {
        bump(&self.delicate_steps);
        self.stepped.notify();
    }

    pub(crate) async fn await_delicate_step(&self) {
        let before = self.delicate_steps.get();
        self.stepped.until(|| self.delicate_steps.get() > before).await;
    }

    /// When the transaction with this receipt committed, if it did.
    pub(crate) fn last_attempt(&self, receipt: &Bytes) -> Option<Timestamp> {
        self.attempts.borrow().get(receipt).copied()
    }
}
