//! Validating reads at a primary, where the validator's table may have forgotten a key.

use semel_ftl::Timestamp;
use semel_store::{Error, Result, refresh};
use semel_txn::{KeyHash, Proposal, Refusal};

use super::Primary;
use crate::PlantedBug;
use crate::protocol::{Response, Verdict};

/// What came of looking again at reads that the validator was unsure of.
pub(super) enum Reread {
    /// They hold, and are marked so.
    Fresh,
    Stale(Refusal),
    /// A prepared write of one of the keys stayed undecided for too long.
    Undecided,
}

/// The time up to which reads must hold for a transaction at `at`. Reading bars writes up to its time, so where the
/// transaction writes too, it stops just short of that. A floor as late as `at` refuses such a one anyway.
fn must_hold_until(proposal: &Proposal, at: Timestamp) -> Timestamp {
    if proposal.writes.is_empty() { at } else { at.previous() }
}

impl Primary {
    pub(super) async fn reread(
        &self,
        proposal: &mut Proposal,
        unsure: Vec<usize>,
        at: Timestamp,
    ) -> Result<Reread> {
        let until = must_hold_until(proposal, at);
        if self.router.has_bug(PlantedBug::TrustPipeline) {
            for read in &mut proposal.reads {
                read.written = Timestamp::ZERO;
            }
        }
        for &index in &unsure {
            if !self.make_final(KeyHash::of(&proposal.reads[index].key), until).await {
                return Ok(Reread::Undecided);
            }
        }
        match refresh(&self.replica.ftl, &mut proposal.reads, unsure.clone(), at).await {
            Err(Error::Conflict | Error::TooOld) => return Ok(Reread::Stale(Refusal::Stale(unsure))),
            outcome => outcome?,
        }
        for index in unsure {
            proposal.reads[index].fresh_until = until;
        }
        Ok(Reread::Fresh)
    }

    /// The validator's verdict. Once a read is known to hold up to `at`, later writes are no concern of its.
    pub(super) fn judge(&self, proposal: &Proposal, at: Timestamp) -> Verdict {
        match self.validator.borrow().validate(proposal, at) {
            Err(Refusal::Unsure(mut unsure)) => {
                unsure.retain(|&index| proposal.reads[index].fresh_until < must_hold_until(proposal, at));
                if unsure.is_empty() { Ok(()) } else { Err(Refusal::Unsure(unsure)) }
            }
            verdict => verdict,
        }
    }

    /// Records a transaction that has passed: its reads count as made at `at`, and it holds the keys that it writes.
    pub(super) fn note_passed(&self, mut proposal: Proposal, at: Timestamp) {
        if self.router.has_bug(PlantedBug::ForgetReadsAtValidation) {
            proposal = Proposal::new(Vec::new(), proposal.writes);
        }
        self.validator.borrow_mut().prepare(&proposal, at);
    }

    /// Whether reads that write nothing must be read again to be validated. In a pipeline, the validator alone would pass
    /// a value that is not durable, and fail one that was right at `at` but has been built on since.
    fn needs_second_look(&self, proposal: &Proposal, at: Timestamp) -> bool {
        let is_pipelined = self.router.protocols.has_zeus();
        is_pipelined
            && (self.validator.borrow().has_read_pipelined(proposal) || self.judge(proposal, at).is_err())
    }

    /// Validates reads by reading them again, each once it is final.
    async fn validate_by_second_look(&self, mut proposal: Proposal, at: Timestamp) -> Result<Response> {
        // No write and no transfer can come before `at` from here on.
        self.note_passed(proposal.clone(), at);
        let all = (0..proposal.reads.len()).collect();
        Ok(match self.reread(&mut proposal, all, at).await? {
            Reread::Fresh => Response::Done,
            Reread::Stale(refusal) => Response::Refused(refusal),
            Reread::Undecided => Response::Busy,
        })
    }

    /// Validates reads, unless that would take a wait.
    pub(super) fn validate_now(&self, mut proposal: Proposal, at: Timestamp) -> Option<Verdict> {
        proposal.writes.clear();
        if self.is_ahead(at) || !self.may_serve(at) || self.check_reads(&mut proposal, at).is_err() {
            return None;
        }
        if self.needs_second_look(&proposal, at) {
            return None;
        }
        match self.judge(&proposal, at) {
            Ok(()) => {
                self.note_passed(proposal, at);
                Some(Ok(()))
            }
            Err(Refusal::Unsure(_)) => None,
            refusal => Some(refusal),
        }
    }

    pub(super) async fn validate(&self, mut proposal: Proposal, at: Timestamp) -> Result<Response> {
        proposal.writes.clear();
        loop {
            if !self.await_lease(at).await? {
                return Ok(Response::Busy);
            }
            if let Err(answer) = self.check_reads(&mut proposal, at) {
                return Ok(answer);
            }
            if self.needs_second_look(&proposal, at) {
                return self.validate_by_second_look(proposal, at).await;
            }
            let unsure = match self.judge(&proposal, at) {
                Ok(()) => {
                    self.note_passed(proposal, at);
                    return Ok(Response::Done);
                }
                Err(Refusal::Unsure(unsure)) => unsure,
                Err(refusal) => return Ok(Response::Refused(refusal)),
            };
            match self.reread(&mut proposal, unsure, at).await? {
                Reread::Fresh => {}
                Reread::Stale(refusal) => return Ok(Response::Refused(refusal)),
                Reread::Undecided => return Ok(Response::Busy),
            }
        }
    }
}
