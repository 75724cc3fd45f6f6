//! The commands that begin and end transactions: WATCH, EXEC, `SEMEL.BEGIN` and `SEMEL.COMMIT`.

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_store::{Error, KeyName, Result, Scope, Transaction, Want, limits};

use super::answer::Answer;
use super::calls::needs_session;
use super::commit;
use super::context::Context;
use super::effects::{Effects, Settled, transact};
use super::interactive::Interactive;
use super::multi::Seen;
use super::session::Session;
use crate::commands::{Action, Args, Command, detach, is, syntax_error, timestamp};
use crate::resp::Reply;

impl Session {
    pub(super) async fn add_watch(&mut self, args: Args<'_>) -> Result<Answer> {
        if self.multi.is_some() {
            return Err(Error::invalid("WATCH inside MULTI is not allowed"));
        }
        if self.interactive.is_some() {
            return Err(Error::invalid("WATCH inside SEMEL.BEGIN is not allowed"));
        }
        let database = self.client.database.get();
        let name_of = |key: &Bytes| KeyName { database, key: key.clone() };
        let mut keys = detach(&args[1..]);
        keys.retain(|key| !self.watch.keys.contains_key(&name_of(key)));
        let bytes = self.watch.bytes + keys.iter().map(Bytes::len).sum::<usize>();
        limits::check_request(bytes, self.watch.keys.len() + keys.len())?;
        let store = &self.shared.store;
        let keyspace = store.databases(Timestamp::LATEST).keyspace(database);
        let stored_keys = keys.iter().map(|key| keyspace.stored_key(key)).collect::<Result<_>>()?;
        let look = async |txn: &mut Transaction| {
            txn.select(database);
            Ok((txn.read_many(&keys, Want::Presence).await?, *txn.databases()))
        };
        let (outcome, receipt) =
            semel_store::run(store, &Scope { keys: Some(stored_keys), writes: false }, look).await;
        let (found, databases) = outcome?;
        for (key, found) in keys.iter().zip(found) {
            let seen = Seen {
                stored_key: databases.keyspace(database).stored_key(key)?,
                swap_count: databases.swap_count(database),
                at: receipt.time,
                present: found.value.is_some(),
                tag: found.tag,
            };
            self.watch.keys.insert(name_of(key), seen);
        }
        self.watch.bytes = bytes;
        Ok(Answer::at_once(Reply::OK))
    }

    pub(super) async fn exec(&mut self) -> Result<Answer> {
        let multi = self.multi.take().ok_or_else(|| Error::invalid("EXEC without MULTI"))?;
        let watch = std::mem::take(&mut self.watch);
        if multi.spoiled {
            let message = "EXECABORT Transaction discarded because of previous errors.";
            return Ok(Answer::at_once(Reply::Error(message.into())));
        }
        let keyspace = self.shared.store.databases(Timestamp::LATEST).keyspace(self.client.database.get());
        let scope = multi.scope(&watch, keyspace)?;
        if let Some((backing, keys)) = self.shared.backing.as_ref().zip(scope.keys.as_deref()) {
            Box::pin(backing.prefetch(keys)).await;
        }
        if multi.opts_into_caching() {
            // The reads need it now. If it is wrong, it gets its error in its turn.
            let _ = self.choose_caching(b"yes");
        }
        let attempt = async |txn: &mut Transaction, effects: &mut Effects| {
            if !watch.is_unchanged(txn).await? {
                return Ok(None);
            }
            // No message may fall between what it reads and its subscription.
            if multi.subscribes() {
                txn.require_current_reads();
            }
            let replies = multi.run(&mut Context::new(&self.shared, &self.client, txn, effects)).await?;
            Ok(Some((replies, txn.database())))
        };
        let Settled { outcome, released } = transact(&self.shared, &scope, attempt).await;
        let Some((mut replies, database)) = outcome? else {
            return Ok(Answer::new(Reply::NilArray, released.ticket));
        };
        self.client.database.set(database);
        for (call, reply) in multi.calls.iter().zip(&mut replies) {
            if let Action::Control(control) = call.command.action
                && needs_session(call.command)
            {
                let started = self.shared.store.handle().now();
                *reply = self.run_keyless(call.command, control, &call.args).await.into();
                self.count(
                    call.command.full_name(&call.args),
                    &call.args,
                    self.shared.store.handle().now() - started,
                    reply,
                );
            }
        }
        if multi.reads_untracked()
            && let Some(tracker) = &mut *self.client.tracker.borrow_mut()
        {
            self.shared.courier().deliver(&self.client, tracker, Reply::Nil);
        }
        let ticket = released.ticket;
        let outcome = commit::finish(&self.shared, released).await;
        Ok(Answer::new(outcome.map(|()| Reply::Array(replies)), ticket))
    }

    pub(super) async fn begin(&mut self, args: Args<'_>) -> Result<Answer> {
        if self.interactive.is_some() {
            return Err(Error::invalid("SEMEL.BEGIN calls can not be nested"));
        }
        let store = self.shared.store.clone();
        let txn = match &args[1..] {
            [] => Transaction::begin(store).await?,
            [mode] if is(mode, "readonly") => Transaction::snapshot(store, None).await?,
            [mode, word, time] if is(mode, "readonly") && is(word, "at") => {
                Transaction::snapshot(store, Some(timestamp(time)?)).await?
            }
            _ => return Err(syntax_error()),
        };
        self.interactive = Some(Interactive::new(txn, self.shared.settings.borrow().transaction_timeout));
        Ok(Answer::at_once(Reply::OK))
    }

    /// Runs a command inside `SEMEL.BEGIN`.
    pub(super) async fn run_within(&mut self, command: &'static Command, args: Args<'_>) -> Answer {
        let Some(open) = &mut self.interactive else { return Answer::at_once(syntax_error()) };
        let outcome = open.run(&self.shared, &self.client, command, args).await;
        Answer::new(outcome, open.txn.ticket)
    }

    pub(super) async fn commit(&mut self) -> Result<Answer> {
        let mut open =
            self.interactive.take().ok_or_else(|| Error::invalid("SEMEL.COMMIT without SEMEL.BEGIN"))?;
        let mut effects = std::mem::take(&mut open.effects);
        effects.prepare(&mut open.txn);
        let receipt = open.txn.commit_and_fix_time().await?;
        drop(open);
        let released = effects.release(&self.shared, receipt);
        let ticket = released.ticket;
        let outcome = commit::finish(&self.shared, released).await;
        Ok(Answer::new(outcome.map(|()| Reply::bulk(receipt.time)), ticket))
    }
}
