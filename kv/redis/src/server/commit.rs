//! A transaction from its start to the service of the clients that it unblocks.

use std::rc::Rc;

use semel_ftl::Ticket;
use semel_store::{Error, Result, Scope, Transaction};

use super::blocking;
use super::effects::{Effects, Released, Settled, transact};
use super::shared::Shared;

/// Serves the clients that a commit may have unblocked. As in Redis, they are served before the writer's next command.
/// Then waits for a backing database if a table's policy says so, and fails if that rejects the commit.
pub(super) async fn finish(shared: &Rc<Shared>, released: Released) -> Result<()> {
    if !released.awaited.is_empty() {
        Box::pin(blocking::serve(shared, released.awaited)).await;
    }
    let Some(backing) = &shared.backing else { return Ok(()) };
    if let Some(time) = released.written_at {
        Box::pin(backing.await_policy(time)).await?;
    }
    if released.flushes_rows {
        let in_doubt =
            |error| Error::InDoubt(format!("it has committed, but the rows were not flushed: {error}"));
        Box::pin(backing.flush()).await.map_err(in_doubt)?;
    }
    Ok(())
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
