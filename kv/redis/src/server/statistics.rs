//! The counts that INFO shows and `CONFIG RESETSTAT` clears.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use hashbrown::HashMap;
use semel_store::{Lookups, bump};

use crate::resp::Reply;

/// Scripts can make up any number of error codes. Further ones are counted only in the total.
const MAX_ERROR_CODES: usize = 128;

/// What one command has done.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Calls {
    pub(super) count: u64,
    pub(super) time: Duration,
    /// Those that were turned away before they ran, and are not in `count`.
    pub(super) rejected: u64,
    pub(super) failed: u64,
}

impl Calls {
    pub(super) fn one(time: Duration, reply: &Reply) -> Self {
        Self { count: 1, time, rejected: 0, failed: matches!(reply, Reply::Error(_)).into() }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.count += other.count;
        self.time += other.time;
        self.rejected += other.rejected;
        self.failed += other.failed;
    }
}

/// The word that an error starts with.
pub(super) fn error_code(reply: &Reply) -> Option<&str> {
    let Reply::Error(message) = reply else { return None };
    let code = message.split(' ').next().unwrap_or_default();
    let can_be_shown =
        code.len() <= 32 && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    Some(if can_be_shown && !code.is_empty() { code } else { "ERR" })
}

#[derive(Default)]
pub(super) struct Statistics {
    pub(super) connections: Cell<u64>,
    pub(super) rejected_connections: Cell<u64>,
    pub(super) commands: Cell<u64>,
    pub(super) commands_per_sec: Cell<u64>,
    pub(super) input_bytes: Cell<u64>,
    pub(super) output_bytes: Cell<u64>,
    pub(super) lookups: Cell<Lookups>,
    pub(super) error_replies: Cell<u64>,
    pub(super) errors: RefCell<BTreeMap<String, u64>>,
    /// By the full names of the commands.
    pub(super) calls: RefCell<HashMap<&'static str, Calls>>,
}

pub(super) fn add(counter: &Cell<u64>, amount: usize) {
    counter.set(counter.get() + amount as u64);
}

impl Statistics {
    pub(super) fn note_calls(&self, name: &'static str, calls: Calls) {
        self.commands.set(self.commands.get() + calls.count);
        self.calls.borrow_mut().entry(name).or_default().add(calls);
    }

    pub(super) fn note_errors(&self, code: &str, count: u64) {
        self.error_replies.set(self.error_replies.get() + count);
        let mut errors = self.errors.borrow_mut();
        if errors.len() < MAX_ERROR_CODES || errors.contains_key(code) {
            *errors.entry(code.into()).or_default() += count;
        }
    }

    /// Counts a reply if it is an error.
    pub(super) fn note_reply(&self, reply: &Reply) {
        if let Some(code) = error_code(reply) {
            self.note_errors(code, 1);
        }
    }

    pub(super) fn note_lookups(&self, Lookups { hits, misses }: Lookups) {
        let before = self.lookups.get();
        self.lookups.set(Lookups { hits: before.hits + hits, misses: before.misses + misses });
    }

    pub(super) fn note_rejected_connection(&self) {
        bump(&self.rejected_connections);
    }

    /// Moves the counts of `other` to this one.
    pub(super) fn take_from(&self, other: &Self) {
        for (name, calls) in other.calls.take() {
            self.note_calls(name, calls);
        }
        for (code, count) in other.errors.take() {
            self.note_errors(&code, count);
        }
        self.note_lookups(other.lookups.get());
        add(&self.input_bytes, other.input_bytes.get() as usize);
        add(&self.output_bytes, other.output_bytes.get() as usize);
        other.reset();
    }

    pub(super) fn reset(&self) {
        for counter in [
            &self.connections,
            &self.rejected_connections,
            &self.commands,
            &self.commands_per_sec,
            &self.input_bytes,
            &self.output_bytes,
            &self.error_replies,
        ] {
            counter.set(0);
        }
        self.lookups.take();
        self.errors.take();
        self.calls.take();
    }
}
