//! The commits of a local store. Nothing is awaited between taking a timestamp, validating and applying.

use std::future::ready;

use futures_util::future::try_join_all;
use semel_ftl::{Batch, Ftl, Ticket, Timestamp, Write};
use semel_runtime::yield_now;
use semel_txn::{KeyHash, Proposal, Read, Refusal};

use super::Local;
use crate::{Committer, Error, Found, Pending, Receipt, Result, Scope, Timekeeper, Turn, bump};

/// From this attempt on, writes to the keys that a transaction reads wait for it.
const FAVOURED: u32 = 3;
/// From this attempt on, a transaction runs with every other writer held off.
pub const ALONE: u32 = 7;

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
        let eras = if has_expiry { self.clock.unsaved() } else { None };
        if let Some(eras) = &eras {
            batch.push(eras.write.clone());
        }
        let has_writes = !proposal.writes.is_empty();
        self.advance_watermark();
        loop {
            if has_writes {
                self.ftl.ready(&batch).await?;
            }
            if has_writes && !has_turn && self.priority.blocks(&proposal.writes) {
                self.priority.wait(&proposal.writes).await;
                continue;
            }
            let time = self.clock.next(self.wall());
            // The record must not replace that of an era which began during the wait.
            if eras.as_ref().is_some_and(|eras| eras.era != self.era(time)) {
                return Err(Error::Conflict);
            }
            // Its keys were spelled by the table of databases in its snapshot.
            if proposal.snapshot.is_some_and(|at| self.swaps.has_any_after(at)) {
                return Err(Error::Conflict);
            }
            let verdict = self.validator.borrow_mut().current().validate(&proposal, time);
            match verdict {
                Ok(()) if !has_writes => return Ok(Receipt { time, ticket: Ticket::default() }),
                Ok(()) => {
                    let ticket = self.ftl.apply(&batch, time.into())?;
                    self.validator.borrow_mut().current().commit(&proposal, time);
                    self.swaps.note_commit(&self.ftl, &proposal.writes, time, ticket)?;
                    if let Some(eras) = &eras {
                        self.clock.mark_saved(eras);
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
        Box::pin(async move {
            yield_now().await;
            // A time to live must not be counted from a clock that is behind.
            if scope.writes {
                self.priority.clock_runs().await;
            }
            if attempt < FAVOURED {
                return Ok(None);
            }
            let claim = self.priority.claim(last, attempt >= ALONE).await;
            // With every writer held off, only expiry can spoil it. So the clock stands still while it runs.
            if attempt > ALONE {
                claim.stop_clock(self.handle.wall_ns());
            }
            Ok(Some(Box::new(claim) as Turn))
        })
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
        if self.priority.blocks(batch.writes()) || !self.ftl.is_ready(&batch) {
            return None;
        }
        // Nothing was read, and the time is after every other, so there is nothing to validate.
        let time = self.clock.next(self.wall());
        let ticket = self.ftl.apply(&batch, time.into()).ok()?;
        self.validator.borrow_mut().note_blind_write(KeyHash::of(&write.key), time);
        bump(&self.counters.commits);
        Some(Receipt { time, ticket })
    }
}
