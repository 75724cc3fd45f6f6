//! Transactions that the store retries by itself, as it does every Redis command.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use semel_txn::{KeyHash, Proposal};

use crate::{Error, Receipt, Result, Scope, Store, Transaction, Turn};

/// A transaction whose snapshot falls behind the watermark is run again this often.
const MAX_TOO_OLD: u32 = 8;

/// Pauses before the next attempt at a transaction, for longer the more often it has lost.
pub async fn back_off(store: &dyn Store, attempt: u32) {
    if attempt < 2 {
        return;
    }
    // The clock is the source of jitter, so that a simulation repeats.
    let seed = store.now().0 ^ store.counters().conflicts.get();
    let jitter = KeyHash::of(&seed.to_le_bytes()).0;
    let longest_us = 50 << attempt.min(8);
    store.handle().sleep(Duration::from_micros(jitter % longest_us)).await;
}

async fn attempt_once<T>(
    txn: &mut Transaction,
    scope: &Scope,
    turn: Result<Option<Turn>>,
    body: &mut impl AsyncFnMut(&mut Transaction) -> Result<T>,
) -> Result<(T, Receipt)> {
    let mut turn = turn?;
    let value = match body(txn).await {
        Err(error @ (Error::Invalid(_) | Error::WrongType | Error::Limit(_))) => {
            // A stale value may be what the command tripped over.
            txn.confirm().await?;
            return Err(error);
        }
        outcome => outcome?,
    };
    let has_turn = turn.is_some();
    let mut turn_to_end = turn.take_if(|_| txn.store().is_pipelined() && txn.store().lie_together(scope));
    let mut commit = pin!(txn.commit(has_turn));
    // Its first step sends the commit. In a pipeline, the next transaction on these keys can go ahead from then on.
    let step = |context: &mut Context<'_>| {
        let progress = commit.as_mut().poll(context);
        turn_to_end.take();
        progress
    };
    Ok((value, poll_fn(step).await?))
}

/// Runs `body` as a linearizable transaction, again and again until it commits. Its outcome must not be
/// shown before the receipt is durable, and that goes for an error that depends on what it read.
pub async fn run<T>(
    store: &Rc<dyn Store>,
    scope: &Scope,
    mut body: impl AsyncFnMut(&mut Transaction) -> Result<T>,
) -> (Result<T>, Receipt) {
    let mut last_reads = Proposal::default();
    let mut too_old = 0;
    let mut attempt = 0;
    loop {
        let is_unhindered = attempt == 0 && store.is_sole_writer() && !store.is_clock_stopped();
        let turn = if is_unhindered { Ok(None) } else { store.take_turn(scope, attempt, &last_reads).await };
        let begin = if attempt > 0 { Transaction::holding } else { Transaction::new };
        let mut txn = begin(store.clone());
        if !store.is_sole_writer() {
            txn.catch_up_before_reading(scope.clone());
        }
        match attempt_once(&mut txn, scope, turn, &mut body).await {
            Ok((value, receipt)) => return (Ok(value), receipt),
            Err(Error::Conflict) if attempt < u32::MAX => last_reads = txn.reads(),
            Err(Error::TooOld) if too_old < MAX_TOO_OLD => too_old += 1,
            Err(error) => return (Err(error), Receipt { time: txn.time(), ticket: txn.ticket }),
        }
        attempt = attempt.saturating_add(1);
    }
}
