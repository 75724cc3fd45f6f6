//! Running the commands that have queued for one collection.

use std::rc::Rc;

use bytes::Bytes;
use semel_ftl::{Ticket, Timestamp};
use semel_store::{Error, KeyName, Result, Scope, Transaction};
use tokio::sync::oneshot;

use super::answer::Answer;
use super::client::Client;
use super::commit;
use super::context::{Context, contain};
use super::effects::Effects;
use super::hot_keys::Waiting;
use super::shared::Shared;
use crate::commands::{self, Command};
use crate::resp::Reply;

/// Queues a command whose only key is its first argument.
pub(super) fn enqueue(
    shared: &Rc<Shared>,
    client: &Rc<Client>,
    command: &'static Command,
    args: Vec<Bytes>,
) -> impl Future<Output = Answer> + use<> {
    let (answer, answered) = oneshot::channel();
    let name = KeyName { database: client.database.get(), key: args[1].clone() };
    if shared.hot_keys.push(name.clone(), Waiting { client: client.clone(), command, args, answer }) {
        // The task starts after the connections that are ready now, so it finds their commands too.
        shared.store.handle().spawn(work_on(shared.clone(), name)).detach();
    }
    async {
        answered.await.unwrap_or_else(|_| Answer::at_once(Error::InDoubt("the server is stopping".into())))
    }
}

async fn work_on(shared: Rc<Shared>, name: KeyName) {
    let hot_keys = &shared.hot_keys;
    // A pop must not take what the push before it has brought for a blocked client.
    while let Some(batch) = hot_keys.next_batch(&name, shared.waiters.has_any(name.database, &name.key)) {
        hot_keys.note_write(&name.key, None);
        let (replies, mut ticket) = run(&shared, &name, &batch).await;
        let may_concern_only_one = matches!(replies, Err(Error::Limit(_) | Error::Full | Error::Corrupt));
        if batch.len() > 1 && may_concern_only_one {
            // The others must not fail with it.
            for waiting in batch {
                let alone = vec![waiting];
                let (reply, own_ticket) = run(&shared, &name, &alone).await;
                answer(alone, reply, own_ticket);
                ticket = own_ticket;
            }
        } else {
            answer(batch, replies, ticket);
        }
        hot_keys.note_write(&name.key, Some(ticket));
    }
}

async fn run(shared: &Rc<Shared>, name: &KeyName, batch: &[Waiting]) -> (Result<Vec<Reply>>, Ticket) {
    let keyspace = shared.store.databases(Timestamp::LATEST).keyspace(name.database);
    let scope = Scope { keys: Some(keyspace.stored_key(&name.key).into_iter().collect()), writes: true };
    let run_all = async |txn: &mut Transaction, effects: &mut Effects| {
        if batch.len() > 1 {
            txn.select(name.database);
            let calls = batch.iter().map(|waiting| (waiting.command, &waiting.args[..]));
            commands::prefetch(txn, &name.key, calls).await?;
        }
        let mut replies = Vec::with_capacity(batch.len());
        for Waiting { client, command, args, .. } in batch {
            replies.push(contain(Context::new(shared, client, txn, effects).step(command, args).await)?);
        }
        Ok(replies)
    };
    commit::run(shared, &scope, run_all).await
}

fn answer(batch: Vec<Waiting>, replies: Result<Vec<Reply>>, ticket: Ticket) {
    let replies = replies.unwrap_or_else(|error| vec![error.into(); batch.len()]);
    for (waiting, reply) in batch.into_iter().zip(replies) {
        // A connection that has gone needs no answer.
        let _ = waiting.answer.send(Answer::new(reply, ticket));
    }
}
