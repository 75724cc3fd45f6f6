//! One client's commands inside one attempt at a transaction.

use std::rc::Rc;

use bytes::Bytes;
use indexmap::IndexSet;
use semel_runtime::Instant;
use semel_store::{Error, Result, Transaction, Want};

use super::channels::Message;
use super::client::Client;
use super::effects::Effects;
use super::events::EventFilter;
use super::notifications::Ran;
use super::shared::Shared;
use super::statistics::Calls;
use super::{monitors, queries, rows};
use crate::commands::{self, Action, Args, Command, Control, Handler, Keys, is};
use crate::resp::Reply;

pub(super) struct Context<'a> {
    pub(super) shared: &'a Rc<Shared>,
    pub(super) client: &'a Rc<Client>,
    /// Its selected database is the one that commands use.
    pub(super) txn: &'a mut Transaction,
    pub(super) effects: &'a mut Effects,
    /// Whether the commands come from a script.
    pub(super) in_script: bool,
    /// Whether the transaction also holds earlier scripts of the client's pipeline.
    pub(super) follows_script: bool,
}

/// The message of a PUBLISH or an SPUBLISH.
pub(super) fn message_of(args: Args<'_>) -> Message {
    Message {
        channel: Bytes::copy_from_slice(&args[1]),
        payload: Bytes::copy_from_slice(&args[2]),
        is_for_shard_channel: is(&args[0], "spublish"),
    }
}

/// As in Redis, a command that is wrong fails alone, with its error for a reply. Any other error undoes the whole.
pub(super) fn contain(outcome: Result<Reply>) -> Result<Reply> {
    match outcome {
        Err(error @ (Error::Invalid(_) | Error::WrongType)) => Ok(error.into()),
        other => other,
    }
}

impl<'a> Context<'a> {
    /// Selects the client's database in `txn`.
    pub(super) fn new(
        shared: &'a Rc<Shared>,
        client: &'a Rc<Client>,
        txn: &'a mut Transaction,
        effects: &'a mut Effects,
    ) -> Self {
        txn.select(client.database.get());
        Self { shared, client, txn, effects, in_script: false, follows_script: false }
    }

    /// Runs a command on data. If it fails, the transaction must not commit.
    pub(super) async fn run(&mut self, command: &Command, handler: Handler, args: Args<'_>) -> Result<Reply> {
        self.effects.footprint.note(self.client, command, args);
        let filter = self.shared.settings.borrow().events;
        if filter.is_on() && command.keys != Keys::Whole {
            return Box::pin(self.run_and_notify(command, handler, args, filter)).await;
        }
        self.run_handler(command, handler, args).await
    }

    async fn run_handler(&mut self, command: &Command, handler: Handler, args: Args<'_>) -> Result<Reply> {
        let encodings = self.shared.settings.borrow().encodings;
        self.txn.take_lookups();
        // A command may write a key that it is not known to name, or one of another database.
        self.txn.protect_rows(self.shared.backing.is_some());
        let outcome = match &self.shared.backing {
            Some(backing) if rows::is_concerned(backing, self.txn, command, args) => {
                let call = rows::Call { command, handler, args, encodings: &encodings };
                Box::pin(rows::run(backing, self.txn, call)).await
            }
            _ => handler(self.txn, args, &encodings).await,
        };
        if command.keys == Keys::Whole && outcome.is_ok() {
            self.effects.flushes_rows |= rows::are_flushed_by(&args[0], self.txn.database());
        }
        if !command.writes() && command.keys != Keys::Whole {
            let lookups = self.txn.take_lookups();
            self.effects.lookups.hits += lookups.hits;
            self.effects.lookups.misses += lookups.misses;
        }
        outcome
    }

    async fn run_and_notify(
        &mut self,
        command: &Command,
        handler: Handler,
        args: Args<'_>,
        filter: EventFilter,
    ) -> Result<Reply> {
        let mut keys: Vec<_> = command.keys_in(args).into_iter().cloned().collect();
        // A row may be written blindly just when it cannot be read.
        if self.shared.backing.as_ref().is_some_and(|backing| backing.is_away()) {
            keys.retain(|key| !self.shared.is_row(self.txn.database(), key));
        }
        let mut absent = IndexSet::new();
        for (found, key) in self.txn.read_many(&keys, Want::Presence).await?.into_iter().zip(keys) {
            if found.value.is_none() {
                absent.insert(key);
            }
        }
        self.txn.start_journal();
        let outcome = self.run_handler(command, handler, args).await;
        let journal = self.txn.take_journal();
        let reply = outcome?;
        for message in
            (Ran { command, args, database: self.txn.database(), absent, journal }).messages(filter)
        {
            self.effects.publish(message)?;
        }
        Ok(reply)
    }

    /// Runs a command on data, and undoes its writes if it fails.
    pub(super) async fn run_atomically(
        &mut self,
        command: &Command,
        handler: Handler,
        args: Args<'_>,
    ) -> Result<Reply> {
        let Self { shared, client, in_script, follows_script, .. } = *self;
        let effects = &mut *self.effects;
        let step = async |txn: &mut Transaction| {
            Context { shared, client, txn, effects, in_script, follows_script }
                .run(command, handler, args)
                .await
        };
        self.txn.atomically(step).await
    }

    /// Runs a command that needs no session and is no script, without counting it.
    pub(super) async fn step(&mut self, command: &Command, args: Args<'_>) -> Result<Reply> {
        match command.action {
            Action::Read(handler) | Action::Write(handler) => {
                self.run_atomically(command, handler, args).await
            }
            Action::Control(Control::Select) => {
                self.txn.select(commands::database(&args[1])?);
                Ok(Reply::OK)
            }
            Action::Control(Control::Publish) => {
                let message = message_of(args);
                let audience = self.shared.channels.audience(&message);
                self.effects.publish(message)?;
                Ok(audience.into())
            }
            Action::Control(control) if queries::is_query(control) => {
                Box::pin(queries::answer(self.shared, control, args)).await
            }
            _ => Err(Error::invalid("This Redis command is not allowed from script")),
        }
    }

    /// Runs and counts one of the commands of a MULTI or a script, whose arity has been checked. A wrong command gets its
    /// error for a reply. After an `Err` the transaction must not commit.
    pub(super) async fn call(&mut self, command: &Command, args: Args<'_>) -> Result<Reply> {
        let started = self.shared.store.handle().now();
        let reply = contain(self.step(command, args).await)?;
        self.show_monitors(command, args);
        self.count(command, args, started, &reply);
        Ok(reply)
    }

    pub(super) fn count(&mut self, command: &Command, args: Args<'_>, started: Instant, reply: &Reply) {
        let took = self.shared.store.handle().now() - started;
        self.effects.note_calls(command.full_name(args), Calls::one(took, reply));
        self.effects.note_reply(reply);
        if !self.in_script {
            self.shared.log_if_slow(self.client, args, took);
        }
    }

    pub(super) fn show_monitors(&mut self, command: &Command, args: Args<'_>) {
        if self.shared.monitors.is_empty() || command.has_flag(args, "admin") {
            return;
        }
        let origin: &dyn std::fmt::Display = if self.in_script { &"lua" } else { &self.client.peer };
        let wall_ns = self.shared.store.handle().wall_ns();
        self.effects.show_monitors(monitors::line(wall_ns, self.txn.database(), origin, args));
    }
}
