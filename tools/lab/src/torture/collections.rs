//! Transactions on collections, with the reaper at work beside them, in the place of a trial's plain writes.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{try_join, try_join_all};
use semel_collections::reaper::reap_all;
use semel_sim::collections::{Journal, Mismatch};
use semel_store::{Error, Store};

use super::harness::Harness;
use super::violation::{Result, Violation};

const TRANSACTIONS_PER_CLIENT: u32 = 300;
const LAPS: u32 = 100;

/// The FTL's error behind one of the store's, so that a cut or a fault can explain it.
pub(super) fn cause(error: Error) -> Violation {
    match error {
        Error::Corrupt => semel_ftl::Error::Corrupt.into(),
        Error::ReadOnly(why) => semel_ftl::Error::ReadOnly(why).into(),
        Error::InDoubt(why) | Error::Io(why) => semel_ftl::Error::InDoubt(why).into(),
        other => Violation::Collections(other.into()),
    }
}

/// One mount's store, and the journal that outlasts it.
pub(super) struct Round<'a> {
    harness: &'a Harness,
    journal: &'a Journal,
    store: Rc<dyn Store>,
}

impl<'a> Round<'a> {
    pub(super) fn new(harness: &'a Harness, journal: &'a Journal, store: Rc<dyn Store>) -> Self {
        Self { harness, journal, store }
    }

    /// Compares the collections with the model, and checks that no node is missing or orphaned.
    pub(super) async fn verify(&self) -> Result<()> {
        let may_be_damaged = self.harness.setup.profile.faults.bit_flip > 0.0;
        match self.journal.settle(&self.store).await {
            Ok(_) => Ok(()),
            Err(Mismatch::Failed(error)) => Err(cause(error)),
            Err(Mismatch::Unsound(findings)) if may_be_damaged && !findings.broken.is_empty() => {
                Err(cause(Error::Corrupt))
            }
            Err(mismatch) => Err(Violation::Collections(mismatch)),
        }
    }

    async fn client(&self, index: usize) -> Result<()> {
        for _ in 0..TRANSACTIONS_PER_CLIENT {
            let receipt = format!("receipt:{index}").into();
            let outcome = self.journal.transact(&self.store, self.harness.pick(0..u64::MAX), receipt).await;
            let mut coverage = self.harness.coverage.borrow_mut();
            coverage.writes = self.journal.commits();
            coverage.reads = self.journal.reads();
            match outcome {
                Ok(()) | Err(Error::TooOld) => {}
                Err(Error::Full) => coverage.full_writes += 1,
                Err(error) => return Err(cause(error)),
            }
        }
        Ok(())
    }

    /// A server's reaper pauses for longer than a round lasts.
    async fn reaper(&self) -> Result<()> {
        for _ in 0..LAPS {
            match reap_all(&self.store).await {
                Ok(_) | Err(Error::TooOld) => {}
                Err(error) => return Err(cause(error)),
            }
            self.harness.handle.sleep(Duration::from_millis(self.harness.pick(0..30))).await;
        }
        Ok(())
    }

    pub(super) async fn work(&self) -> Result<()> {
        let clients = try_join_all((0..self.harness.setup.clients).map(|index| self.client(index)));
        try_join(clients, self.reaper()).await.map(drop)
    }
}
