//! The short way for a GET or a SET without options that stands alone: no transaction, and GETs side by side.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use semel_collections::{is_in_nodes, read_latest_string};
use semel_ftl::{Ticket, Timestamp, Write};
use semel_runtime::Instant;
use semel_store::value::{self, Value};
use semel_store::{Databases, Found, Lookups, Receipt, Result, Store, limits, read_latest, read_latest_all};
use smallvec::SmallVec;

use super::answer::Answer;
use super::session::Session;
use crate::commands::{Args, is};
use crate::resp::{Reply, Request};

fn answer_get(found: Result<Found>) -> Answer {
    let ticket = found.as_ref().map_or(Ticket::default(), |found| found.ticket);
    Answer::new(found.and_then(Found::into_string), ticket)
}

/// Whether a read shows a write or an expiry from after `start`.
fn is_later(found: &Result<Found>, start: Timestamp) -> bool {
    let Ok(found) = found else { return false };
    let expired_since = found.value.is_none() && found.expires > Some(start);
    found.written > start || expired_since
}

impl Session {
    /// The words of a command that may take this way, which publishes no events and no invalidations.
    #[inline]
    fn plain<'a>(&self, request: &'a Request) -> Option<Args<'a>> {
        self.alone(request)
            .filter(|_| !self.shared.settings.borrow().events.is_on() && !self.shared.tracking.is_on())
    }

    /// The key of a GET that stands alone.
    pub(super) fn plain_get<'a>(&self, request: &'a Request) -> Option<&'a Bytes> {
        let [name, key] = self.plain(request)? else { return None };
        is(name, "get").then_some(key)
    }

    /// The key and the value of a SET without options that stands alone.
    pub(super) fn plain_set<'a>(&self, request: &'a Request) -> Option<(&'a Bytes, &'a Bytes)> {
        let [name, key, bytes] = self.plain(request)? else { return None };
        is(name, "set").then_some((key, bytes))
    }

    /// The write of such a SET, unless it breaks a limit or another client must hear of it.
    #[inline]
    fn write_of(&self, databases: &Databases, key: &Bytes, bytes: &Bytes) -> Option<Write> {
        let database = self.client.database.get();
        // Across partitions, only transactions end in the order in which they took effect.
        let must_keep_order = !self.shared.monitors.is_empty() && self.shared.store.partitions().is_some();
        if must_keep_order || self.shared.waiters.has_any(database, key) {
            return None;
        }
        limits::check_value(bytes.len()).ok()?;
        let stored_key = databases.keyspace(database).stored_key(key).ok()?;
        Some(Write::put(stored_key, value::encode(&Value::String(bytes.clone()))))
    }

    /// Starts the first of some SETs and those after it, if the store takes them together. Also says how many those are.
    pub(super) fn start_sets<'a, 's>(
        &self,
        store: &'s dyn Store,
        sets: impl Iterator<Item = (&'a Bytes, &'a Bytes)>,
    ) -> Option<(usize, LocalBoxFuture<'s, Vec<Result<Receipt>>>)> {
        let databases = store.databases(Timestamp::LATEST);
        let writes: Vec<_> = sets.map_while(|(key, bytes)| self.write_of(&databases, key, bytes)).collect();
        Some((writes.len(), store.write_each(writes, &databases)?))
    }

    /// Counts a GET whose answer came from here.
    pub(super) fn count_get(&self, args: Args<'_>, took: Duration, reply: &Reply) {
        let mut lookups = Lookups::default();
        lookups.count(!matches!(reply, Reply::Nil));
        self.shared.statistics.note_lookups(lookups);
        self.count("get", args, took, reply);
        self.show_monitors(args);
    }

    /// Runs a plain GET or SET that takes no wait. `None` leaves the request undone. `clock` is when the last command
    /// ended, which saves reading the clock twice for each.
    pub(super) fn execute_now(&self, request: &Request, clock: &mut Instant) -> Option<Answer> {
        let store = &self.shared.store;
        if !store.is_sole_writer() {
            return None;
        }
        let args = self.plain(request)?;
        let database = self.client.database.get();
        let mut lap = || {
            let now = store.handle().now();
            now - std::mem::replace(clock, now)
        };
        match args {
            [name, key] if is(name, "get") => {
                let databases = store.databases(Timestamp::LATEST);
                let stored_key = databases.keyspace(database).stored_key(key).ok()?;
                let mut found = store.read_latest_now(&stored_key).filter(|found| !is_in_nodes(found))?;
                // Another thread may have swapped the databases, and then written to that keyspace.
                if store.databases(Timestamp::LATEST).ticket != databases.ticket {
                    return None;
                }
                found.ticket = found.ticket.max(databases.ticket);
                let answer = answer_get(Ok(found));
                self.count_get(args, lap(), &answer.reply);
                Some(answer)
            }
            [name, key, bytes] if is(name, "set") => {
                let write = self.write_of(&store.databases(Timestamp::LATEST), key, bytes)?;
                let receipt = store.write_now(&write)?;
                self.count("set", args, lap(), &Reply::OK);
                self.show_monitors(args);
                Some(Answer::new(Reply::OK, receipt.ticket))
            }
            _ => None,
        }
    }

    /// Runs the first of some GETs, and as many more beside it as would have had the same answer in turn.
    pub(super) async fn get_all<'a>(&self, keys: impl Iterator<Item = &'a Bytes>) -> Vec<Answer> {
        let store = &self.shared.store;
        let database = self.client.database.get();
        let mut distinct = SmallVec::<[&Bytes; 16]>::new();
        for key in keys {
            if distinct.contains(&key) {
                break;
            }
            distinct.push(key);
        }
        let mut found = if let [only] = distinct[..] {
            vec![read_latest(&**store, database, only).await]
        } else {
            let start = store.now();
            let mut found = read_latest_all(&**store, database, &distinct).await;
            if store.databases(start) != store.databases(Timestamp::LATEST) {
                found.truncate(1);
            }
            // One that saw a write or an expiry meanwhile must not be followed by an answer from before.
            if let Some(last) = found.iter().position(|found| is_later(found, start)) {
                found.truncate(last + 1);
            }
            found
        };
        // A string in nodes is read again, as a transaction. That is later still, so it is the last.
        let long = found.iter().position(|found| found.as_ref().is_ok_and(is_in_nodes));
        found.truncate(long.unwrap_or(found.len()));
        let mut answers: Vec<_> = found.into_iter().map(answer_get).collect();
        if let Some(index) = long {
            let (outcome, receipt) = Box::pin(read_latest_string(store, database, distinct[index])).await;
            answers.push(Answer::new(outcome, receipt.ticket));
        }
        answers
    }
}
