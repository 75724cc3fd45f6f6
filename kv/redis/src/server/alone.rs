//! A command as a transaction of its own.

use semel_ftl::Timestamp;
use semel_store::{ALONE, Error, KeyName, Result, Scope, Transaction, back_off, logs};
use semel_txn::Proposal;

use super::answer::Answer;
use super::context::Context;
use super::effects::Effects;
use super::session::{Blocked, Session};
use super::{batches, blocking, calls, commit, rows};
use crate::commands::{self, Args, Block, Command};
use crate::resp::Reply;

/// A flush that has lost this often to a cluster's other writers deletes only the keys that it has seen.
const VALIDATED_FLUSHES: u32 = 16;

/// A blocking command has earlier waiters served at most this often before it takes what it finds.
const PASSES_BEFORE_A_POP: u32 = 4;

/// What a blocking command's first look comes to.
enum Look {
    Found(Reply),
    Waits(Block),
}

impl Session {
    fn scope_of(&self, command: &Command, args: Args<'_>) -> Result<Scope> {
        let store = &self.shared.store;
        let mut scope = Scope { writes: command.writes(), ..Scope::empty() };
        // Only a cluster needs to know the keys beforehand.
        if !store.is_sole_writer() {
            let keyspace = store.databases(Timestamp::LATEST).keyspace(self.client.database.get());
            command.add_to_scope(args, keyspace, &mut scope)?;
        }
        Ok(scope)
    }

    /// Runs a command until it commits.
    pub(super) async fn run_alone(&self, command: &'static Command, args: Args<'_>) -> Answer {
        let scope = match self.scope_of(command, args) {
            Ok(scope) => scope,
            Err(error) => return Answer::at_once(error),
        };
        let attempt = async |txn: &mut Transaction, effects: &mut Effects| {
            calls::run_whole(&mut Context::new(&self.shared, &self.client, txn, effects), command, args).await
        };
        let (outcome, ticket) = commit::run(&self.shared, &scope, attempt).await;
        Answer::new(outcome, ticket)
    }

    pub(super) async fn change_collection(&self, command: &'static Command, args: Args<'_>) -> Answer {
        let hot_keys = &self.shared.hot_keys;
        let key = &args[1];
        if hot_keys.is_hot(key) {
            return batches::enqueue(&self.shared, &self.client, command, args.to_vec()).await;
        }
        hot_keys.note_write(key, None);
        let answer = self.run_alone(command, args).await;
        hot_keys.note_write(key, Some(answer.ticket));
        answer
    }

    /// Runs a blocking command. If it finds nothing, the session is left blocked.
    pub(super) async fn run_or_block(&mut self, command: &'static Command, args: Args<'_>) -> Answer {
        let shared = self.shared.clone();
        let scope = match self.scope_of(command, args) {
            Ok(scope) => scope,
            Err(error) => return Answer::at_once(error),
        };
        let database = self.client.database.get();
        let names = || command.keys_in(args).into_iter().map(|key| KeyName { database, key: key.clone() });
        let commits = || logs::write_mark(&*shared.store);
        let awaited =
            || names().filter(|name| command.writes() && shared.waiters.has_any(database, &name.key));
        let mut passes = 0;
        let (block, commits_before) = loop {
            // Whatever it could take belongs to those who came earlier.
            let commits_before = commits();
            blocking::serve(&shared, awaited().collect()).await;
            passes += 1;
            // With partitions a write can land while that pass waits for another thread.
            let may_give_way = shared.store.partitions().is_some() && passes < PASSES_BEFORE_A_POP;
            let look = async |txn: &mut Transaction, effects: &mut Effects| {
                let mut context = Context::new(&shared, &self.client, txn, effects);
                let reply = calls::run_whole(&mut context, command, args).await?;
                if matches!(reply, Reply::Nil | Reply::NilArray) {
                    return Ok(commands::block(txn, command, args)
                        .await?
                        .map_or(Look::Found(reply), Look::Waits));
                }
                if may_give_way && commits() != commits_before && awaited().next().is_some() {
                    return Err(Error::Unavailable("others came earlier".into()));
                }
                Ok(Look::Found(reply))
            };
            match commit::run(&shared, &scope, look).await {
                (Ok(Look::Waits(block)), _) => break (block, commits_before),
                (Ok(Look::Found(reply)), ticket) => return Answer::new(reply, ticket),
                (Err(Error::Unavailable(_)), _) if may_give_way => {}
                (Err(error), ticket) => return Answer::new(error, ticket),
            }
        };
        self.block(command, block);
        // A write between the look and now found no waiter to serve.
        if !shared.store.is_sole_writer() || commits() != commits_before {
            blocking::serve(&shared, names().collect()).await;
        }
        Answer::at_once(Reply::NONE)
    }

    fn block(&mut self, command: &'static Command, block: Block) {
        let timeout = block.timeout;
        let waiter = self.shared.waiters.add(&self.client, command, block);
        let timer = timeout.map(|timeout| {
            let shared = self.shared.clone();
            let waiter = waiter.clone();
            self.shared.store.handle().spawn(async move {
                shared.store.handle().sleep(timeout).await;
                // That nothing was there may rest on another client's pop.
                shared.waiters.give_up(&waiter, Answer::new(Reply::NilArray, shared.store.ticket())).await;
            })
        });
        self.blocked = Some(Blocked { waiter, _timer: timer });
    }

    /// FLUSHDB or FLUSHALL, in as many transactions as it takes, while a single node's other writers wait.
    pub(super) async fn flush(&self, args: Args<'_>) -> Result<Reply> {
        let outcome = self.flush_in_turn(args).await;
        // Those who read for a group must hear that their stream is gone.
        blocking::serve(&self.shared, self.shared.waiters.keys()).await;
        let flushes_rows = outcome.is_ok() && rows::are_flushed_by(&args[0], self.client.database.get());
        if let Some(backing) = self.shared.backing.as_ref().filter(|_| flushes_rows) {
            backing.flush().await?;
        }
        outcome
    }

    async fn flush_in_turn(&self, args: Args<'_>) -> Result<Reply> {
        let store = &self.shared.store;
        let everything = Scope { keys: None, writes: true };
        let _turn = store.take_turn(&everything, ALONE, &Proposal::default()).await?;
        let mut cursor = 0;
        let mut losses = 0;
        loop {
            // Nothing holds off a cluster's other writers, so a flush that takes one step validates its scan.
            let may_validate = !store.is_sole_writer() && cursor == 0 && losses < VALIDATED_FLUSHES;
            match self.flush_some(args, cursor, may_validate).await {
                Ok(0) => return Ok(Reply::OK),
                Ok(next) => cursor = next,
                Err(Error::Conflict | Error::TooOld) => {
                    losses += 1;
                    back_off(&**store, ALONE).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn flush_some(&self, args: Args<'_>, cursor: u64, may_validate: bool) -> Result<u64> {
        logs::barrier(&*self.shared.store).await?;
        let mut txn = Transaction::begin(self.shared.store.clone()).await?;
        txn.select(self.client.database.get());
        let next = commands::flush_some(&mut txn, args, cursor).await?;
        if !may_validate || next != 0 {
            txn.forget_scans();
        }
        let mut effects = Effects::default();
        effects.footprint.changes_everything = true;
        effects.prepare(&mut txn);
        effects.release(&self.shared, txn.commit(true).await?);
        Ok(next)
    }
}
