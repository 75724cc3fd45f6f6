//! The commits of a local store. Nothing is awaited between taking a timestamp, validating and applying.

use std::future::ready;

use futures_util::future::try_join_all;
use semel_ftl::{Batch, Ftl, Ticket, Timestamp, Write};
use semel_txn::{KeyHash, Proposal, Read, Refusal};

use super::Local;
use crate::timeline::table_in;
use crate::{Committer, Databases, Error, Found, Pending, Receipt, Result, Scope, Timekeeper, Turn, bump};

/// Reads again, at `at`, the reads that a validator is unsure of. They stay valid only if nothing changed.
pub async fn refresh(ftl: &Ftl, reads: &mut [Read], unsure: Vec<usize>, at: Timestamp) -> Result<()> {
    for some in unsure.chunks(64) {
        let probes = some.iter().map(|&index| ftl.probe(&reads[index].key, at));
        for (&index, lookup) in some.iter().zip(try_join_all(probes).await?) {
            let found = Found::new(lookup, at);
            let read = &mut reads[index];
            // What was read from a cluster's pipeline may have been lost with its primary.
            let is_undone = read.present && found.written < read.written;
            if found.written > read.fresh_until || found.value.is_some() != read.present || is_undone {
                return Err(Error::Conflict);
            }
            read.fresh_until = at;
        }
    }
    Ok(())
}

impl Local {
    async fn commit_now(&self, mut proposal: Proposal, has_turn: bool) -> Result<Receipt> {
        let mut batch: Batch = proposal.writes.iter().cloned().collect();
        if proposal.frees_space {
            batch = batch.urgent();
        }
        let has_expiry = proposal.writes.iter().any(|write| write.expires.is_some());
        let eras = if has_expiry { self.timeline.clock.unsaved() } else { None };
        if let Some(eras) = &eras {
            batch.push(eras.write.clone());
        }
        let has_writes = !proposal.writes.is_empty();
        self.advance_watermark();
        loop {
            if has_writes {
                self.ftl.ready(&batch).await?;
            }
            if has_writes && !has_turn && self.timeline.priority.blocks(&proposal.writes) {
                self.timeline.priority.until(|| !self.timeline.priority.blocks(&proposal.writes)).await;
                continue;
            }
            let time = self.timeline.next(&self.handle, 1);
            // The record must not replace that of an era which began during the wait.
            if eras.as_ref().is_some_and(|eras| eras.era != self.era(time)) {
                return Err(Error::Conflict);
            }
            // Its keys were spelled by the table of databases in its snapshot.
            if proposal.snapshot.is_some_and(|at| self.timeline.swaps.has_any_after(at)) {
                return Err(Error::Conflict);
            }
            let verdict = self.validator.borrow_mut().current().validate(&proposal, time);
            match verdict {
                Ok(()) if !has_writes => return Ok(Receipt { time, ticket: Ticket::default() }),
                Ok(()) => {
                    let ticket = self.ftl.apply(&batch, time.into())?;
                    self.validator.borrow_mut().current().commit(&proposal, time);
                    if let Some(stored) = table_in(&proposal.writes) {
                        let table = Databases::decode(stored, ticket)?;
                        self.timeline.swaps.begin().finish(table, time, self.ftl.watermark());
                    }
                    if let Some(eras) = &eras {
                        self.timeline.clock.mark_saved(eras);
                    }
                    return Ok(Receipt { time, ticket });
                }
                Err(Refusal::Unsure(unsure)) => {
                    Box::pin(refresh(&self.ftl, &mut proposal.reads, unsure, time)).await?
                }
                Err(_) => return Err(Error::Conflict),
            }
        }
    }
}

impl Committer for Local {
    fn is_sole_writer(&self) -> bool {
        true
    }

    fn take_turn<'a>(
        &'a self,
        scope: &'a Scope,
        attempt: u32,
        last: &'a Proposal,
    ) -> Pending<'a, Option<Turn>> {
        Box::pin(async move { Ok(self.timeline.take_turn(&self.handle, scope, attempt, last).await) })
    }

    fn confirm(&self, _reads: Proposal, _at: Timestamp) -> Pending<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    fn commit(&self, proposal: Proposal, has_turn: bool) -> Pending<'_, Receipt> {
        Box::pin(self.commit_now(proposal, has_turn))
    }

    fn write_now(&self, write: &Write) -> Option<Receipt> {
        let batch = Batch::from(write.clone());
        self.advance_watermark();
        if self.timeline.priority.blocks(batch.writes()) || !self.ftl.is_ready(&batch) {
            return None;
        }
        // Nothing was read, and the time is after every other, so there is nothing to validate.
        let time = self.timeline.next(&self.handle, 1);
        let ticket = self.ftl.apply(&batch, time.into()).ok()?;
        self.validator.borrow_mut().note_blind_write(KeyHash::of(&write.key), time);
        bump(&self.counters.commits);
        Some(Receipt { time, ticket })
    }
}
