//! Serving blocked clients, in the order in which they came.
//!
//! Whoever changes a key makes a pass over its queue. Each waiter is served by a transaction of its own, which commits
//! only if the client is still connected when it has read.

use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;
use hashbrown::HashSet;
use semel_ftl::Timestamp;
use semel_runtime::yield_now;
use semel_store::{Error, KeyName, Result, Scope, Transaction};

use super::answer::Answer;
use super::context::Context;
use super::effects::{Effects, Settled, transact};
use super::shared::Shared;
use super::waiters::{Place, Queue};
use crate::commands::{Action, syntax_error};
use crate::resp::Reply;

/// What `TYPE` says of a key that is absent.
const ABSENT: &str = "none";
/// A pass lets other clients run after this many attempts.
const ATTEMPTS_PER_TURN: u32 = 256;

/// What came of running a waiter's command again.
enum Attempt {
    Answered(Reply),
    /// The key is of this other type.
    OtherType(&'static str),
    /// The stream has no entry for it.
    NothingNew,
}

/// What a pass has learnt of its key. If that changes meanwhile, another pass follows.
#[derive(Default)]
struct Known {
    type_name: Option<&'static str>,
    drained_groups: HashSet<Bytes>,
    /// The ids after which the stream has no entry, as readers spell them.
    drained_ids: HashSet<Bytes>,
}

impl Known {
    fn rules_out(&self, place: &Place) -> bool {
        let block = &place.waiter.block;
        match &block.group {
            Some(group) => self.drained_groups.contains(group),
            None if place.awaited_id().is_some_and(|id| self.drained_ids.contains(id)) => true,
            None => self.type_name.is_some_and(|type_name| type_name != block.type_name),
        }
    }

    fn note_nothing_new(&mut self, place: &Place) {
        match &place.waiter.block.group {
            Some(group) => self.drained_groups.extend([group.clone()]),
            None => self.drained_ids.extend(place.awaited_id().cloned()),
        }
    }
}

async fn attempt(
    shared: &Rc<Shared>,
    place: &Place,
    txn: &mut Transaction,
    effects: &mut Effects,
) -> Result<Attempt> {
    let waiter = &place.waiter;
    let retry = place.retry();
    let (Action::Read(handler) | Action::Write(handler)) = waiter.command.action else {
        return Err(syntax_error());
    };
    let mut context = Context::new(shared, &waiter.client, txn, effects);
    context.txn.select(waiter.database);
    let type_name = context.txn.get(&retry.key).await?.map_or(ABSENT, |item| item.value.type_name());
    let is_for_group = waiter.block.group.is_some();
    if type_name != waiter.block.type_name {
        let gone = || Reply::Error("UNBLOCKED the stream key no longer exists".into());
        return Ok(if is_for_group { Attempt::Answered(gone()) } else { Attempt::OtherType(type_name) });
    }
    let reply = match context.run(waiter.command, handler, &retry.args).await? {
        Reply::Nil | Reply::NilArray => return Ok(Attempt::NothingNew),
        Reply::Error(_) if is_for_group => {
            Reply::Error("NOGROUP the consumer group this client was blocked on no longer exists".into())
        }
        reply => reply,
    };
    if waiter.is_finished() || waiter.client.has_gone() {
        return Err(Error::invalid("the client has closed its connection"));
    }
    Ok(Attempt::Answered(reply))
}

/// Makes one pass over a queue, and adds the keys that its commands have changed to `more`.
async fn pass(shared: &Rc<Shared>, queue: &Queue, more: &mut VecDeque<KeyName>) {
    queue.passes_due.set(queue.passes_due.get() + 1);
    let _serving = queue.serving.lock().await;
    queue.passes_due.set(queue.passes_due.get() - 1);
    let mut known = Known::default();
    let mut previous = None;
    let mut attempts = 0;
    while let Some(next) = queue.after(previous.as_ref()) {
        let place = &*previous.insert(next);
        if known.rules_out(place) {
            continue;
        }
        attempts += 1;
        if attempts % ATTEMPTS_PER_TURN == 0 {
            yield_now().await;
        }
        let waiter = &place.waiter;
        let _claim = waiter.claim.lock().await;
        if waiter.is_finished() {
            continue;
        }
        let mut scope = Scope::empty();
        let keyspace = shared.store.databases(Timestamp::LATEST).keyspace(waiter.database);
        if waiter.command.add_to_scope(&place.retry().args, keyspace, &mut scope).is_err() {
            scope.keys = None;
        }
        let Settled { outcome, released } =
            transact(shared, &scope, async |txn, effects| attempt(shared, place, txn, effects).await).await;
        let reply = match outcome {
            Ok(Attempt::Answered(reply)) => reply,
            Ok(Attempt::OtherType(ABSENT)) if !queue.has_group_readers() => return,
            Ok(Attempt::OtherType(type_name)) => {
                known.type_name = Some(type_name);
                continue;
            }
            Ok(Attempt::NothingNew) => {
                known.note_nothing_new(place);
                continue;
            }
            // Nothing was taken. A cluster looks at every awaited key again before long.
            Err(Error::Unavailable(_)) if !shared.store.is_sole_writer() => return,
            Err(error) => error.into(),
        };
        shared.waiters.finish(waiter, Answer::new(reply, released.ticket));
        // Taking from a key gives nothing to its other waiters, and this pass goes on to those that are after it.
        more.extend(released.awaited.into_iter().filter(|name| name.key != place.retry().key));
    }
}

/// Serves the clients that are blocked on some keys, and those that they unblock in turn.
pub(super) async fn serve(shared: &Rc<Shared>, names: Vec<KeyName>) {
    if let Some(home) = &shared.home {
        return home.serve_blocked(names).await;
    }
    let mut due = VecDeque::from(names);
    while let Some(name) = due.pop_front() {
        if let Some(queue) = shared.waiters.queue(&name) {
            pass(shared, &queue, &mut due).await;
        }
    }
}

/// Has a key's queue served in the background, unless a pass that has not begun will do that.
pub(super) fn serve_soon(shared: &Rc<Shared>, name: KeyName) {
    if shared.waiters.queue(&name).is_some_and(|queue| queue.passes_due.get() == 0) {
        let owned = shared.clone();
        shared.store.handle().spawn(async move { serve(&owned, vec![name]).await }).detach();
    }
}
