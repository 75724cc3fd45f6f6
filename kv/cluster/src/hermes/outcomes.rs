//! The outcomes of forwarded writes, so that one which comes twice runs once.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use semel_runtime::{Instant, Signal};
use semel_store::{Error, Result};

use super::messages::Pass;
use crate::timing::MEMORY;

#[derive(Default)]
struct Outcome {
    result: OnceCell<Result<()>>,
    known: Signal,
}

pub(super) struct Outcomes {
    incarnation: u64,
    by_name: RefCell<BTreeMap<(Pass, u64), Rc<Outcome>>>,
}

impl Outcomes {
    pub(super) fn new(incarnation: u64) -> Self {
        Self { incarnation, by_name: RefCell::default() }
    }

    pub(super) fn pass(&self, now: Instant) -> Pass {
        Pass { issued_ns: now.as_nanos(), incarnation: self.incarnation }
    }

    /// The outcome of `write`, which is run unless it has been. With a pass that is too old, or of an earlier process,
    /// nobody can tell.
    pub(super) async fn once(
        &self,
        pass: Pass,
        name: u64,
        now: Instant,
        write: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let is_current =
            |pass: Pass| pass.issued_ns.saturating_add(MEMORY.as_nanos() as u64) > now.as_nanos();
        if pass.incarnation != self.incarnation || !is_current(pass) {
            return Err(Error::InDoubt("the replica that it was sent to has restarted".into()));
        }
        let (outcome, is_first) = {
            let mut by_name = self.by_name.borrow_mut();
            while by_name.first_key_value().is_some_and(|(&(oldest, _), _)| !is_current(oldest)) {
                by_name.pop_first();
            }
            let is_first = !by_name.contains_key(&(pass, name));
            (by_name.entry((pass, name)).or_default().clone(), is_first)
        };
        if is_first {
            let result = write.await;
            outcome.result.get_or_init(|| result);
            outcome.known.notify();
        }
        outcome.known.until_some(|| outcome.result.get().cloned()).await
    }
}
