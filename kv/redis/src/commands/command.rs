//! What a row of the command table says: the command's name, its arity, where its keys are and what runs it.

use bytes::Bytes;
use semel_store::keys::Keyspace;
use semel_store::{Pending, Result, Scope, Transaction};
use smallvec::SmallVec;

use super::{Args, Encodings, is};
use crate::resp::{Reply, parse_integer};

/// What a command's handler gives.
pub(super) type Outcome = Result<Reply>;

/// Which arguments are keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keys {
    None,
    First,
    FirstTwo,
    All,
    /// Every other one.
    Pairs,
    /// The one after a subcommand.
    Second,
    /// All after an operation's name.
    AllButFirst,
    /// All before a timeout.
    AllButLast,
    /// A number, and that many.
    Counted,
    /// The same after a timeout or a script.
    CountedAfterFirst,
    /// A destination, a number, and that many.
    FirstAndCounted,
    /// The first half of what follows `STREAMS`.
    Streams,
    /// The first, and any that follows `STORE` or `STOREDIST`.
    FirstAndStore,
    /// The same, and its patterns may lead to any other.
    Patterns,
    /// It names none, and concerns them all.
    Whole,
}

/// Commands that the connection runs itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Control {
    Auth,
    Backing,
    Begin,
    Client,
    Command,
    Commit,
    Config,
    Discard,
    Echo,
    Exec,
    Function,
    GetAt,
    Grow,
    Hello,
    History,
    Info,
    LastSave,
    Map,
    Monitor,
    Multi,
    Now,
    Ping,
    PubSub,
    Publish,
    Query,
    Quit,
    Reset,
    Role,
    Rollback,
    Save,
    Script,
    Scrub,
    Select,
    Shutdown,
    SlowLog,
    Subscribe,
    Sync,
    Time,
    Unsubscribe,
    Unwatch,
    Wait,
    Watch,
}

pub(crate) type Handler = for<'a> fn(&'a mut Transaction, Args<'a>, &'a Encodings) -> Pending<'a, Reply>;

#[derive(Clone, Copy)]
pub(crate) enum Action {
    Read(Handler),
    Write(Handler),
    /// Runs Lua.
    Script {
        may_write: bool,
    },
    Control(Control),
}

pub(crate) struct Command {
    pub(crate) name: &'static str,
    /// The number of arguments, the name included, or minus the least number.
    pub(crate) arity: i32,
    pub(crate) keys: Keys,
    pub(crate) action: Action,
    /// For `COMMAND`: Redis's flags, and after `@` its categories, less those that follow from the rest.
    pub(crate) traits: &'static str,
    pub(crate) subcommands: &'static [Subcommand],
}

pub(crate) struct Subcommand {
    /// Such as `client|id`.
    pub(crate) name: &'static str,
    pub(crate) arity: i32,
    pub(crate) traits: &'static str,
}

impl Subcommand {
    /// Its name without the command's.
    pub(crate) fn word(&self) -> &'static str {
        self.name.split_once('|').map_or(self.name, |(_, word)| word)
    }
}

/// Where a command's keys are, as `COMMAND` reports it.
#[derive(Default)]
pub(crate) struct KeyPlaces {
    pub(crate) first: usize,
    /// -1 stands for the last argument, and -2 for the one before.
    pub(crate) last: i64,
    pub(crate) step: usize,
}

/// The arguments that the number at `place` counts.
fn counted(args: Args<'_>, place: usize) -> Args<'_> {
    let count =
        args.get(place).and_then(|count| parse_integer(count)).and_then(|count| usize::try_from(count).ok());
    count.and_then(|count| args[place + 1..].get(..count)).unwrap_or_default()
}

fn stream_keys(args: Args<'_>) -> Args<'_> {
    let mut rest = &args[1..];
    while let Some((word, after)) = rest.split_first() {
        if is(word, "streams") {
            return &after[..after.len() / 2];
        }
        // A group or a consumer may have any name.
        rest = if is(word, "group") { after.get(2..).unwrap_or_default() } else { after };
    }
    &[]
}

/// The destination among the options of a sort or a search. The last one counts.
fn store_key(mut options: Args<'_>) -> Option<&Bytes> {
    let mut key = None;
    while let [word, value, rest @ ..] = options {
        let is_store = is(word, "store") || is(word, "storedist");
        if is_store {
            key = Some(value);
        }
        // A key or a pattern may be spelled like an option.
        let takes_name = is_store || is(word, "by") || is(word, "get");
        options = if takes_name { rest } else { &options[1..] };
    }
    key
}

impl Command {
    pub(crate) fn writes(&self) -> bool {
        matches!(self.action, Action::Write(_) | Action::Script { may_write: true })
    }

    /// Its name, with that of the subcommand that `args` call.
    pub(crate) fn full_name(&self, args: Args<'_>) -> &'static str {
        self.subcommand(args).map_or(self.name, |subcommand| subcommand.name)
    }

    /// Whether it has one of Redis's flags, or else the subcommand that `args` call.
    pub(crate) fn has_flag(&self, args: Args<'_>, flag: &str) -> bool {
        let traits = self.subcommand(args).map_or(self.traits, |subcommand| subcommand.traits);
        traits.split(' ').any(|word| word == flag)
    }

    /// Whether it may wait for something to read.
    pub(crate) fn may_block(&self) -> bool {
        self.traits.ends_with("@blocking")
    }

    /// Whether it may touch keys that it does not name, or those of another database.
    fn may_touch_any_key(&self, args: Args<'_>) -> bool {
        let changes_database = self.name == "move" || (self.name == "copy" && args.len() > 4);
        changes_database
            || matches!(self.keys, Keys::Whole | Keys::Patterns)
            || matches!(self.action, Action::Script { .. } | Action::Control(Control::Select))
    }

    /// Whether it writes one collection, which its first argument names.
    pub(crate) fn changes_one_collection(&self) -> bool {
        let category = self.traits.rsplit('@').next();
        let is_of_collection =
            matches!(category, Some("list" | "set" | "sortedset" | "hash" | "stream" | "geo"));
        self.writes() && self.keys == Keys::First && is_of_collection
    }

    pub(crate) fn key_places(&self) -> KeyPlaces {
        match self.keys {
            Keys::None | Keys::Whole | Keys::Counted | Keys::CountedAfterFirst | Keys::Streams => {
                KeyPlaces { first: 0, last: 0, step: 0 }
            }
            Keys::First | Keys::FirstAndCounted | Keys::FirstAndStore | Keys::Patterns => {
                KeyPlaces { first: 1, last: 1, step: 1 }
            }
            Keys::Second => KeyPlaces { first: 2, last: 2, step: 1 },
            Keys::AllButFirst => KeyPlaces { first: 2, last: -1, step: 1 },
            Keys::FirstTwo => KeyPlaces { first: 1, last: 2, step: 1 },
            Keys::All => KeyPlaces { first: 1, last: -1, step: 1 },
            Keys::AllButLast => KeyPlaces { first: 1, last: -2, step: 1 },
            Keys::Pairs => KeyPlaces { first: 1, last: -1, step: 2 },
        }
    }

    /// The keys among `args`, as far as those are well formed.
    pub(crate) fn keys_in<'a>(&self, args: Args<'a>) -> SmallVec<[&'a Bytes; 4]> {
        let mut keys = SmallVec::new();
        let KeyPlaces { first, last, step } = self.key_places();
        if first > 0 {
            let last = if last < 0 { args.len() as i64 + last } else { last };
            let end = args.len().min((last + 1) as usize);
            keys.extend(args.get(first..end).unwrap_or_default().iter().step_by(step));
        }
        match self.keys {
            Keys::Counted => keys.extend(counted(args, 1)),
            Keys::FirstAndCounted | Keys::CountedAfterFirst => keys.extend(counted(args, 2)),
            Keys::Streams => keys.extend(stream_keys(args)),
            Keys::FirstAndStore | Keys::Patterns => {
                let required = self.arity.unsigned_abs() as usize;
                keys.extend(store_key(args.get(required..).unwrap_or_default()));
            }
            _ => {}
        }
        keys
    }

    /// Adds what this command touches to a transaction's scope.
    pub(crate) fn add_to_scope(&self, args: Args<'_>, keyspace: Keyspace, scope: &mut Scope) -> Result<()> {
        scope.writes |= self.writes();
        if self.may_touch_any_key(args) {
            scope.keys = None;
        }
        if let Some(keys) = &mut scope.keys {
            for key in self.keys_in(args) {
                keys.push(keyspace.stored_key(key)?);
            }
        }
        Ok(())
    }
}

/// Rows of the command table: name, arity, keys, what runs it, Redis's flags and categories, and any subcommands.
/// A `TunedRead` or `TunedWrite` handler also takes the [`Encodings`].
macro_rules! commands {
    (@action Control $control:ident) => { $crate::commands::Action::Control($crate::commands::Control::$control) };
    (@action Script Write) => { $crate::commands::Action::Script { may_write: true } };
    (@action Script Read) => { $crate::commands::Action::Script { may_write: false } };
    (@action TunedRead $handler:ident) => { $crate::commands::Action::Read(|txn, args, tuning| Box::pin($handler(txn, args, tuning))) };
    (@action TunedWrite $handler:ident) => { $crate::commands::Action::Write(|txn, args, tuning| Box::pin($handler(txn, args, tuning))) };
    (@action $kind:ident $handler:ident) => { $crate::commands::Action::$kind(|txn, args, _| Box::pin($handler(txn, args))) };
    (@subcommands) => { &[] };
    (@subcommands $subcommands:ident) => { $subcommands };
    ($($name:literal $arity:literal $keys:ident $kind:ident $handler:ident, $traits:literal $(, $subcommands:ident)?;)*) => {
        &[$($crate::commands::Command {
            name: $name,
            arity: $arity,
            keys: $crate::commands::Keys::$keys,
            action: commands!(@action $kind $handler),
            traits: $traits,
            subcommands: commands!(@subcommands $($subcommands)?),
        }),*]
    };
}
pub(super) use commands;
