//! Running any command that can be part of a transaction, scripts included.

use bytes::Bytes;
use semel_runtime::yield_now;
use semel_store::Result;

use super::context::{Context, contain};
use super::multi::{Call, Multi};
use super::{queries, scripts};
use crate::commands::{Action, Args, Command, Control};
use crate::resp::Reply;

/// EXEC lets other clients run after reading this many bytes. A command counts as `COMMAND_WORK` more.
const WORK_PER_TURN: usize = 1 << 20;
const COMMAND_WORK: usize = 1000;

/// Whether a command changes the connection or the server, so that inside MULTI it must wait for the commit.
pub(super) fn needs_session(command: &Command) -> bool {
    match command.action {
        Action::Control(Control::Select | Control::Publish | Control::Script) => false,
        Action::Control(control) => !queries::is_query(control),
        _ => false,
    }
}

/// Runs a command that is a whole transaction.
pub(super) async fn run_whole(
    context: &mut Context<'_>,
    command: &'static Command,
    args: Args<'_>,
) -> Result<Reply> {
    match command.action {
        Action::Read(handler) | Action::Write(handler) => context.run(command, handler, args).await,
        _ => Box::pin(run_step(context, command, args)).await,
    }
}

/// Runs a command in a transaction that goes on.
pub(super) async fn run_step(
    context: &mut Context<'_>,
    command: &'static Command,
    args: Args<'_>,
) -> Result<Reply> {
    match command.action {
        Action::Script { .. } => {
            let database = context.txn.database();
            let reads_before = context.effects.footprint.read_count;
            context.in_script = true;
            let outcome = Box::pin(scripts::evaluate(context, command, args)).await;
            context.in_script = false;
            context.txn.select(database);
            // As in Redis, a script that reads anything is taken to read the keys that it declares.
            let footprint = &mut context.effects.footprint;
            if footprint.read_count > reads_before {
                footprint
                    .reads
                    .extend(command.keys_in(args).into_iter().map(|key| Bytes::copy_from_slice(key)));
            }
            outcome
        }
        Action::Control(Control::Script) => scripts::manage(context.shared, args),
        _ => context.step(command, args).await,
    }
}

/// Runs and counts one of the commands of a MULTI.
async fn run_queued(context: &mut Context<'_>, command: &'static Command, args: Args<'_>) -> Result<Reply> {
    let started = context.shared.store.handle().now();
    context.show_monitors(command, args);
    let reply = contain(run_step(context, command, args).await)?;
    context.count(command, args, started, &reply);
    Ok(reply)
}

impl Multi {
    /// Runs the commands. Each that needs the session gets a nil, for that to replace after the commit.
    pub(super) async fn run(&self, context: &mut Context<'_>) -> Result<Vec<Reply>> {
        let mut replies = Vec::with_capacity(self.calls.len());
        let mut reply_bytes = 0;
        let mut work = 0;
        for Call { command, args } in &self.calls {
            let reply =
                if needs_session(command) { Reply::Nil } else { run_queued(context, command, args).await? };
            let txn = &mut *context.txn;
            work += COMMAND_WORK + txn.bytes_read().saturating_sub(reply_bytes);
            reply_bytes += reply.size();
            txn.set_bytes_read(reply_bytes)?;
            replies.push(reply.detached());
            if work > WORK_PER_TURN {
                work = 0;
                yield_now().await;
            }
        }
        Ok(replies)
    }
}
