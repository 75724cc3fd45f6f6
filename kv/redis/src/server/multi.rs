//! What MULTI and WATCH gather.

use std::collections::BTreeMap;

use bytes::Bytes;
use semel_ftl::Timestamp;
use semel_store::keys::Keyspace;
use semel_store::{Error, KeyName, Result, Scope, Transaction, Want, limits};

use super::client::Queued;
use crate::commands::{Action, Args, Command, Control, detach, is};

/// A queued command with its arguments.
pub(super) struct Call {
    pub(super) command: &'static Command,
    pub(super) args: Vec<Bytes>,
}

/// The commands queued since MULTI.
#[derive(Default)]
pub(super) struct Multi {
    pub(super) calls: Vec<Call>,
    /// Whether a command was refused, so that EXEC must be.
    pub(super) spoiled: bool,
    keys: usize,
    bytes: usize,
    arguments: usize,
}

impl Multi {
    pub(super) fn queue(&mut self, command: &'static Command, args: Args<'_>) -> Result<()> {
        if command.name.starts_with("semel.") || matches!(command.name, "shutdown" | "save") {
            return Err(Error::invalid("Command not allowed inside a transaction"));
        }
        self.keys += command.keys_in(args).len().max(1);
        self.bytes += args[1..].iter().map(Bytes::len).sum::<usize>();
        self.arguments += args.len();
        limits::check_request(self.bytes.max(self.arguments * size_of::<Bytes>()), self.keys)?;
        if !self.spoiled {
            self.calls.push(Call { command, args: detach(args) });
        }
        Ok(())
    }

    pub(super) fn queued(&self) -> Queued {
        Queued { commands: self.calls.len(), bytes: self.held() }
    }

    pub(super) fn spoil(&mut self) {
        self.spoiled = true;
        self.calls = Vec::new();
    }

    pub(super) fn held(&self) -> usize {
        if self.spoiled { 0 } else { self.bytes + self.arguments * size_of::<Bytes>() }
    }

    /// The keys of the commands, and the watched ones.
    pub(super) fn scope(&self, watch: &Watch, keyspace: Keyspace) -> Result<Scope> {
        let watched = watch.keys.values().map(|seen| seen.stored_key.clone()).collect();
        let mut scope = Scope { keys: Some(watched), writes: false };
        for call in &self.calls {
            call.command.add_to_scope(&call.args, keyspace, &mut scope)?;
        }
        Ok(scope)
    }

    pub(super) fn subscribes(&self) -> bool {
        self.calls.iter().any(|call| matches!(call.command.action, Action::Control(Control::Subscribe)))
    }

    /// Whether it may read after a `CLIENT TRACKING`, which takes effect only after the commit.
    pub(super) fn reads_untracked(&self) -> bool {
        let sets_tracking = |call: &Call| call.command.full_name(&call.args) == "client|tracking";
        let mut later = self.calls.iter().skip_while(|call| !sets_tracking(call));
        later.any(|call| matches!(call.command.action, Action::Read(_) | Action::Script { .. }))
    }

    /// Whether it has a `CLIENT CACHING YES`.
    pub(super) fn opts_into_caching(&self) -> bool {
        let opts_in = |Call { command, args }: &Call| {
            command.full_name(args) == "client|caching" && args.get(2).is_some_and(|word| is(word, "yes"))
        };
        self.calls.iter().any(opts_in)
    }
}

/// What WATCH saw of a key.
pub(super) struct Seen {
    /// Which SWAPDB changes.
    pub(super) stored_key: Bytes,
    pub(super) swap_count: u32,
    pub(super) at: Timestamp,
    pub(super) present: bool,
    /// Of a row, whose time of writing is lost when it is evicted.
    pub(super) tag: u64,
}

/// The watched keys.
#[derive(Default)]
pub(super) struct Watch {
    pub(super) keys: BTreeMap<KeyName, Seen>,
    pub(super) bytes: usize,
}

impl Watch {
    pub(super) fn held(&self) -> usize {
        self.bytes + 128 * self.keys.len()
    }

    /// Reads the keys in `txn`, so that it also fails if they change before its commit.
    pub(super) async fn is_unchanged(&self, txn: &mut Transaction) -> Result<bool> {
        let mut watched = Vec::with_capacity(self.keys.len());
        for (name, seen) in &self.keys {
            watched.push((seen.stored_key.clone(), seen));
            match txn.databases().swap_count(name.database).wrapping_sub(seen.swap_count) {
                0 => {}
                // As in Redis, a swap spares a key that is absent on both sides.
                1 if !seen.present => {
                    watched.push((txn.databases().keyspace(name.database).stored_key(&name.key)?, seen));
                }
                _ => return Ok(false),
            }
        }
        let stored_keys: Vec<_> = watched.iter().map(|(stored_key, _)| stored_key.clone()).collect();
        let found = txn.read_many_stored(&stored_keys, Want::Presence).await?;
        for ((_, seen), found) in watched.into_iter().zip(found) {
            if found.written > seen.at || found.value.is_some() != seen.present || found.tag != seen.tag {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
