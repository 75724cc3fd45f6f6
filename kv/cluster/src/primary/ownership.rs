//! Which keys a primary may answer for. It checks that in the same step as it reads or votes; a route is only a hint.
//!
//! A *handover* is the transaction that ends a move. While one is open nobody knows whose its keys are, so reads of
//! them wait, and transactions on them are sent away to try again. The same goes for the keys of a transfer.

use std::rc::Rc;

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_replication::ownership::{Standing, Tenancy};
use semel_replication::{Record, Routes};
use semel_store::Error;
use semel_txn::{Proposal, Refusal};

use super::Primary;
use crate::PlantedBug;
use crate::holding::Holding;
use crate::protocol::{Redirect, Response, keys_of};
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

    /// What a key was to the shard at `at`, by the moves that have been decided.
    pub(super) fn standing_of(&self, key: &[u8], at: Timestamp) -> Standing {
        let home_since =
            self.ownership.borrow().holding.owned_since(self.shard, self.router.placement(key), at);
        self.replica.titles().standing(key, at, home_since)
    }

    pub(super) fn is_changing_hands(&self, key: &[u8]) -> bool {
        let ownership = self.ownership.borrow();
        let is_in_handover =
            !ownership.is_settled() && ownership.is_changing_hands(self.router.placement(key));
        is_in_handover || self.transfers.is_in_transit(key)
    }

    /// The answer about `keys`, of which some were not the shard's at `at`.
    pub(super) fn send_away<'a>(&self, keys: impl IntoIterator<Item = &'a Bytes>, at: Timestamp) -> Response {
        if !self.router.protocols.ownership {
            return self.moved();
        }
        // The titles of such a time are gone.
        if at < self.replica.ftl.watermark() {
            return Response::Declined(Error::TooOld);
        }
        let mut owners = Vec::new();
        for key in keys {
            match self.standing_of(key, at) {
                Standing::Own(_) => {}
                Standing::Away(owner) => owners.push((key.clone(), Some(owner))),
                Standing::Stranger => owners.push((key.clone(), None)),
            }
        }
        Response::Redirect(Redirect { routes: self.router.routes(), owners })
    }

    /// Since when the shard had a key at `at`. `None` if it did not have it, or the key is changing hands.
    pub(super) fn tenancy(&self, key: &[u8], at: Timestamp) -> Option<Tenancy> {
        if self.is_changing_hands(key) {
            return None;
        }
        if self.router.has_bug(PlantedBug::StaleRoute) && self.holding().since.is_some() {
            return Some(Tenancy::default());
        }
        match self.standing_of(key, at) {
            Standing::Own(tenancy) => Some(tenancy),
            Standing::Stranger if self.router.has_bug(PlantedBug::StaleOwner) => Some(Tenancy::default()),
            Standing::Away(_) | Standing::Stranger => None,
        }
    }

    /// The same, or else the answer to give.
    pub(super) fn check_owner(&self, key: &Bytes, at: Timestamp) -> Result<Tenancy, Response> {
        self.tenancy(key, at).ok_or_else(|| {
            if self.is_changing_hands(key) { Response::Busy } else { self.send_away([key], at) }
        })
    }

    /// Waits a while for a handover or a transfer of the key to end.
    pub(super) async fn await_owner(&self, key: &[u8]) {
        if self.is_changing_hands(key) {
            Box::pin(self.wait(SERVER_WAIT, || !self.is_changing_hands(key))).await;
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

    /// Checks that the keys that a transaction read are the shard's at `at`, and were read since they have been. A read from
    /// before a transfer holds up to that, if it is of the version that came.
    pub(super) fn check_reads(&self, proposal: &mut Proposal, at: Timestamp) -> Result<(), Response> {
        let mut stale = Vec::new();
        for (index, read) in proposal.reads.iter_mut().enumerate() {
            let Tenancy { since, arrival } = self.check_owner(&read.key, at)?;
            if read.fresh_until >= since {
                continue;
            }
            if read.present && arrival.is_some_and(|arrival| arrival.written == read.written) {
                read.fresh_until = since;
            } else {
                stale.push(index);
            }
        }
        if stale.is_empty() { Ok(()) } else { Err(Response::Refused(Refusal::Stale(stale))) }
    }

    /// Checks that a transaction may be prepared here now. The error is the vote against it.
    pub(super) fn check_keys(&self, proposal: &mut Proposal) -> Result<(), Response> {
        if keys_of(proposal).any(|key| self.tenancy(key, Timestamp::LATEST).is_none()) {
            return Err(self.send_away(keys_of(proposal), Timestamp::LATEST));
        }
        self.check_reads(proposal, Timestamp::LATEST)?;
        let has_no_keys = || self.holding().width(self.shard) == 0;
        let spoils_scan =
            proposal.scanned_at.is_some() && (!self.ownership.borrow().is_settled() || has_no_keys());
        if spoils_scan || !self.export_admits(&proposal.writes) {
            return Err(self.moved());
        }
        Ok(())
    }
}
