//! A transaction from its start to the service of the clients that it unblocks.

use std::rc::Rc;

use semel_ftl::Ticket;
use semel_store::{Result, Scope, Transaction};

use super::blocking;
use super::effects::{Effects, Released, Settled, transact};
use super::shared::Shared;

/// Serves the clients that a commit may have unblocked. As in Redis, they are served before the writer's next command.
/// Then waits for a backing database if a table's policy says so, and fails if that rejects the commit.
pub(super) async fn finish(
    shared: &Rc<Shared>,
    Released { awaited, written_at, .. }: Released,
) -> Result<()> {
    if !awaited.is_empty() {
        Box::pin(blocking::serve(shared, awaited)).await;
    }
    match shared.config.backing.as_ref().zip(written_at) {
        Some((backing, time)) => Box::pin(backing.await_policy(time)).await,
        None => Ok(()),
    }
}

/// Runs `body` as a transaction until it commits. Its outcome must not be shown before the ticket is durable.
pub(super) async fn run<T>(
    shared: &Rc<Shared>,
    scope: &Scope,
    body: impl AsyncFnMut(&mut Transaction, &mut Effects) -> Result<T>,
) -> (Result<T>, Ticket) {
    let Settled { outcome, released } = transact(shared, scope, body).await;
    let ticket = released.ticket;
    (finish(shared, released).await.and(outcome), ticket)
}
