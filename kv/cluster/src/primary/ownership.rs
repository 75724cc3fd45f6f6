//! Which keys a primary may answer for. It checks that in the same step as it reads or votes; a route is only a hint.
//!
//! A *handover* is the transaction that ends a move. While one is open nobody knows whose its keys are, so reads of
//! them wait, and transactions on them are sent away to try again.

use std::rc::Rc;

use semel_ftl::Timestamp;
use semel_replication::{Record, Routes};
use semel_store::keys::placement;
use semel_txn::{Proposal, Refusal};

use super::Primary;
use crate::PlantedBug;
use crate::holding::Holding;
use crate::protocol::Response;
use crate::timing::SERVER_WAIT;

impl Primary {
    pub(super) fn holding(&self) -> Rc<Holding> {
        self.ownership.borrow().holding.clone()
    }

    /// Acts on the outcome of a record that writes the holding.
    pub(super) fn settle_holding(&self, record: &Record, committed: bool) {
        let Some(holding) = Holding::written_by(record) else { return };
        let mut ownership = self.ownership.borrow_mut();
        let is_handover = ownership.open.remove(&record.id).is_some();
        if !committed {
            return;
        }
        if is_handover {
            // The new owner starts above all that the old one read or wrote.
            self.validator.borrow_mut().note_scan(record.id.time);
            self.router.learn_routes(&holding.routes);
            self.end_import();
        }
        if record.id.time > ownership.written {
            ownership.holding = Rc::new(holding);
            ownership.written = record.id.time;
        }
    }

    pub(super) fn moved(&self) -> Response {
        Response::Moved(self.router.routes())
    }

    /// Since when the shard had a key at `at`, or else the answer to give.
    pub(super) fn check_owner(&self, key: &[u8], at: Timestamp) -> Result<Timestamp, Response> {
        let ownership = self.ownership.borrow();
        let holding = &ownership.holding;
        let hash = placement(key);
        if ownership.is_changing_hands(hash) {
            return Err(Response::Busy);
        }
        if self.router.has_bug(PlantedBug::StaleRoute) && holding.since.is_some() {
            return Ok(Timestamp::ZERO);
        }
        holding.owned_since(self.shard, hash, at).ok_or_else(|| self.moved())
    }

    /// Waits a while for a handover of the key to end.
    pub(super) async fn await_owner(&self, key: &[u8]) {
        if !self.ownership.borrow().is_settled() {
            let hash = placement(key);
            Box::pin(self.wait(SERVER_WAIT, || !self.ownership.borrow().is_changing_hands(hash))).await;
        }
    }

    /// Waits a while for every handover to end.
    pub(super) async fn await_handovers(&self) {
        if !self.ownership.borrow().is_settled() {
            Box::pin(self.wait(SERVER_WAIT, || self.ownership.borrow().is_settled())).await;
        }
    }

    /// Checks that a sender who knows the shard's moves up to the one at `known` is right about its keys at `at`.
    pub(super) fn check_routes(&self, known: Timestamp, at: Timestamp) -> Result<Rc<Routes>, Response> {
        let ownership = self.ownership.borrow();
        let holding = &ownership.holding;
        if !ownership.is_settled() {
            return Err(Response::Busy);
        }
        if !holding.reaches_back_to(at) || holding.routes.last_move_of(self.shard, at) != known {
            return Err(self.moved());
        }
        Ok(holding.routes.clone())
    }

    /// Checks that the keys that a transaction read are the shard's at `at`, and were read since they have been.
    pub(super) fn check_reads(&self, proposal: &Proposal, at: Timestamp) -> Result<(), Response> {
        let mut stale = Vec::new();
        for (index, read) in proposal.reads.iter().enumerate() {
            if read.fresh_until < self.check_owner(&read.key, at)? {
                stale.push(index);
            }
        }
        if stale.is_empty() { Ok(()) } else { Err(Response::Refused(Refusal::Stale(stale))) }
    }

    /// Checks that a transaction may be prepared here now. The error is the vote against it.
    pub(super) fn check_keys(&self, proposal: &Proposal) -> Result<(), Response> {
        let as_vote = |answer| if let Response::Busy = answer { self.moved() } else { answer };
        for write in &proposal.writes {
            self.check_owner(&write.key, Timestamp::LATEST).map_err(as_vote)?;
        }
        self.check_reads(proposal, Timestamp::LATEST).map_err(as_vote)?;
        let has_no_keys = || self.holding().width(self.shard) == 0;
        let spoils_scan =
            proposal.scanned_at.is_some() && (!self.ownership.borrow().is_settled() || has_no_keys());
        if spoils_scan || !self.export_admits(&proposal.writes) {
            return Err(self.moved());
        }
        Ok(())
    }
}
