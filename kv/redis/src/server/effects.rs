//! What a transaction does outside the store. An attempt may lose and run again, so none of it happens before the commit.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use semel_ftl::{Ticket, Timestamp};
use semel_store::value::Kind;
use semel_store::{Change, KeyName, Lookups, Receipt, Result, Scope, Transaction, limits};
use smallvec::SmallVec;

use super::channels::Message;
use super::events::Class;
use super::expiry_watch::Expiring;
use super::notices::Notice;
use super::outbox::publish;
use super::shared::Shared;
use super::statistics::{Calls, error_code};
use super::tracking::Footprint;
use crate::resp::Reply;

/// Monitors are shown no more than this of one transaction.
const MONITOR_BYTES: usize = 16 << 20;
const ERROR_CODES: usize = 128;

#[derive(Default)]
pub(super) struct Effects {
    messages: Vec<Message>,
    message_bytes: usize,
    changes: SmallVec<[Change; 1]>,
    /// Whether it has swapped databases, which changes every key of theirs.
    has_swapped: bool,
    has_writes: bool,
    /// Whether the rows of any backing database must be read again.
    pub(super) flushes_rows: bool,
    /// The commands that it ran inside MULTI or a script, and their errors by code.
    calls: Vec<(&'static str, Calls)>,
    errors: BTreeMap<String, u64>,
    monitor_lines: Vec<Bytes>,
    monitor_bytes: usize,
    pub(super) lookups: Lookups,
    pub(super) footprint: Footprint,
}

/// What is left to do after a commit.
#[derive(Default)]
pub(super) struct Released {
    /// The reply must wait for this.
    pub(super) ticket: Ticket,
    /// The keys that it changed and that clients are blocked on.
    pub(super) awaited: Vec<KeyName>,
    /// Its time, if it has written.
    pub(super) written_at: Option<Timestamp>,
    pub(super) flushes_rows: bool,
}

impl Effects {
    /// About the memory that they take.
    pub(super) fn held(&self) -> usize {
        self.message_bytes + self.monitor_bytes
    }

    pub(super) fn publish(&mut self, message: Message) -> Result<()> {
        limits::check_request(self.message_bytes + message.size(), 0)?;
        self.message_bytes += message.size();
        self.messages.push(message);
        Ok(())
    }

    /// Counts a command that ran among others.
    pub(super) fn note_calls(&mut self, name: &'static str, calls: Calls) {
        match self.calls.iter_mut().find(|(known, _)| std::ptr::eq(*known, name)) {
            Some((_, earlier)) => earlier.add(calls),
            None => self.calls.push((name, calls)),
        }
    }

    /// Counts the reply of such a command, if it is an error.
    pub(super) fn note_reply(&mut self, reply: &Reply) {
        if let Some(code) = error_code(reply).filter(|_| self.errors.len() < ERROR_CODES) {
            *self.errors.entry(code.into()).or_default() += 1;
        }
    }

    /// Takes back [`Effects::note_reply`].
    pub(super) fn forget_reply(&mut self, reply: &Reply) {
        if let Some(count) = error_code(reply).and_then(|code| self.errors.get_mut(code)) {
            *count = count.saturating_sub(1);
        }
    }

    pub(super) fn show_monitors(&mut self, line: Bytes) {
        if self.monitor_bytes < MONITOR_BYTES {
            self.monitor_bytes += size_of::<Bytes>() + line.len();
            self.monitor_lines.push(line);
        }
    }

    /// Notes what a transaction that is about to commit has written. What it tells clients must be true at its commit.
    pub(super) fn prepare(&mut self, txn: &mut Transaction) {
        if !self.messages.is_empty() || !self.footprint.reads.is_empty() {
            txn.require_current_reads();
        }
        self.changes = txn.changes().collect();
        self.has_writes = txn.has_writes();
        self.has_swapped = txn.has_swapped_databases();
    }

    /// Counts its commands, whether or not it has committed.
    pub(super) fn account(&mut self, shared: &Shared) {
        shared.statistics.note_lookups(std::mem::take(&mut self.lookups));
        for (name, calls) in self.calls.drain(..) {
            shared.statistics.note_calls(name, calls);
        }
        while let Some((code, count)) = self.errors.pop_first() {
            shared.statistics.note_errors(&code, count);
        }
        for line in self.monitor_lines.drain(..) {
            shared.show_monitors(line);
        }
        self.monitor_bytes = 0;
    }

    /// Tells the watch of the keys' new expiry times. Returns the events of those that had expired unnoticed.
    fn watch_expiries(&self, shared: &Shared, receipt: Receipt) -> Vec<Message> {
        let mut events = Vec::new();
        let filter = shared.settings.borrow().events;
        let databases = shared.store.databases(receipt.time);
        for Change { name, expires, .. } in &self.changes {
            let Ok(key) = databases.keyspace(name.database).stored_key(&name.key) else { continue };
            let replaced = shared.expiry_watch.forget(&key);
            // In a cluster another node may have replaced it in time.
            if replaced.is_some_and(|old| old.expires <= receipt.time) && shared.store.is_sole_writer() {
                events.extend(filter.messages(Class::Expired, "expired", name));
            }
            // A row never expires. It is only read again.
            if let Some(expires) = expires.filter(|_| !shared.store.is_row(&key)) {
                shared.expiry_watch.watch(&key, Expiring { written: receipt.time, expires });
            }
        }
        events
    }

    /// Lets them happen, now that the transaction has committed.
    pub(super) fn release(mut self, shared: &Rc<Shared>, receipt: Receipt) -> Released {
        let written_at = self.has_writes.then_some(receipt.time);
        let mut released = Released {
            ticket: receipt.ticket,
            awaited: Vec::new(),
            written_at,
            flushes_rows: self.flushes_rows,
        };
        if shared.expiry_watch.is_on() {
            let expired = self.watch_expiries(shared, receipt);
            self.messages.splice(..0, expired);
        }
        if shared.tracking.is_on() {
            self.footprint.changes_everything |= self.has_swapped;
            shared.tracking.note_commit(&shared.courier(), &self.footprint, &self.changes);
            shared.limit_tracked_keys();
        }
        if !self.messages.is_empty() {
            released.ticket = released.ticket.max(publish(shared, self.messages));
        }
        if self.has_swapped {
            released.awaited = shared.waiters.keys();
            return released;
        }
        let is_cluster = !shared.store.is_sole_writer();
        for Change { name, kind, .. } in self.changes {
            if is_cluster && matches!(kind, Some(Kind::List | Kind::SortedSet | Kind::Stream)) {
                Notice::Changed(name.clone()).broadcast(&*shared.store);
            }
            if shared.waiters.has_any(name.database, &name.key) {
                released.awaited.push(name);
            }
        }
        released
    }
}

/// An attempt's outcome, after its effects.
pub(super) struct Settled<T> {
    pub(super) outcome: Result<T>,
    pub(super) released: Released,
}

/// Runs `body` as a transaction until it commits, and releases the effects of that attempt.
pub(super) async fn transact<T>(
    shared: &Rc<Shared>,
    scope: &Scope,
    mut body: impl AsyncFnMut(&mut Transaction, &mut Effects) -> Result<T>,
) -> Settled<T> {
    let mut effects = Effects::default();
    let attempt = async |txn: &mut Transaction| {
        effects = Effects::default();
        let value = body(txn, &mut effects).await?;
        effects.prepare(txn);
        Ok(value)
    };
    let (outcome, receipt) = semel_store::run(&shared.store, scope, attempt).await;
    effects.account(shared);
    let released = match outcome {
        Ok(_) => effects.release(shared, receipt),
        Err(_) => Released { ticket: receipt.ticket, ..Released::default() },
    };
    Settled { outcome, released }
}
