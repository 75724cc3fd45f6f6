//! Every command: its name, its arity, where its keys are and what runs it.

use std::sync::LazyLock;

use bytes::Bytes;
use hashbrown::HashMap;

use super::{Args, expiry, hashes, is, keys, quote, strings, wrong_arity};
use crate::resp::Reply;
use crate::store::{Pending, Transaction};
use crate::{Error, Result};

/// Which arguments are keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keys {
    None,
    First,
    FirstTwo,
    All,
    /// Every other one.
    Pairs,
    /// It names none, and concerns them all.
    Whole,
}

/// Commands that the connection runs itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Control {
    Auth,
    Begin,
    Client,
    Command,
    Commit,
    Config,
    Discard,
    Echo,
    Exec,
    GetAt,
    Hello,
    History,
    Info,
    Multi,
    Now,
    Ping,
    Quit,
    Reset,
    Rollback,
    Select,
    Shutdown,
    Time,
    Unwatch,
    Watch,
}

type Handler = for<'a> fn(&'a mut Transaction, Args<'a>) -> Pending<'a, Reply>;

#[derive(Clone, Copy)]
pub(crate) enum Action {
    Read(Handler),
    Write(Handler),
    Control(Control),
}

pub(crate) struct Command {
    pub(crate) name: &'static str,
    /// The number of arguments, the name included, or minus the least number.
    pub(crate) arity: i32,
    pub(crate) keys: Keys,
    pub(crate) action: Action,
}

macro_rules! commands {
    (@action Control $control:ident) => { Action::Control(Control::$control) };
    (@action $kind:ident $module:ident :: $handler:ident) => { Action::$kind(|txn, args| Box::pin($module::$handler(txn, args))) };
    ($($name:literal $arity:literal $keys:ident $kind:ident $($path:ident)::+;)*) => {
        &[$(Command { name: $name, arity: $arity, keys: Keys::$keys, action: commands!(@action $kind $($path)::+) }),*]
    };
}

pub(crate) static COMMANDS: &[Command] = commands! {
    "get" 2 First Read strings::get;
    "set" -3 First Write strings::set;
    "setnx" 3 First Write strings::set_if_absent;
    "setex" 4 First Write strings::set_expiring;
    "psetex" 4 First Write strings::set_expiring;
    "getset" 3 First Write strings::get_set;
    "getdel" 2 First Write strings::get_delete;
    "getex" -2 First Write strings::get_expiring;
    "mget" -2 All Read strings::get_many;
    "mset" -3 Pairs Write strings::set_many;
    "msetnx" -3 Pairs Write strings::set_many;
    "append" 3 First Write strings::append;
    "strlen" 2 First Read strings::length;
    "getrange" 4 First Read strings::get_range;
    "setrange" 4 First Write strings::set_range;
    "incr" 2 First Write strings::increment;
    "decr" 2 First Write strings::increment;
    "incrby" 3 First Write strings::increment;
    "decrby" 3 First Write strings::increment;
    "incrbyfloat" 3 First Write strings::increment_float;

    "del" -2 All Write keys::delete;
    "unlink" -2 All Write keys::delete;
    "exists" -2 All Read keys::exists;
    "type" 2 First Read keys::type_of;
    "rename" 3 FirstTwo Write keys::rename;
    "renamenx" 3 FirstTwo Write keys::rename;
    "copy" -3 FirstTwo Write keys::copy;
    "keys" 2 Whole Read keys::list;
    "scan" -2 Whole Read keys::scan;
    "randomkey" 1 Whole Read keys::random;
    "dbsize" 1 Whole Read keys::count;
    "flushdb" -1 Whole Write keys::flush;
    "flushall" -1 Whole Write keys::flush;

    "expire" -3 First Write expiry::expire;
    "pexpire" -3 First Write expiry::expire;
    "expireat" -3 First Write expiry::expire;
    "pexpireat" -3 First Write expiry::expire;
    "ttl" 2 First Read expiry::remaining;
    "pttl" 2 First Read expiry::remaining;
    "expiretime" 2 First Read expiry::remaining;
    "pexpiretime" 2 First Read expiry::remaining;
    "persist" 2 First Write expiry::persist;

    "hset" -4 First Write hashes::set;
    "hmset" -4 First Write hashes::set;
    "hsetnx" 4 First Write hashes::set_if_absent;
    "hget" 3 First Read hashes::get;
    "hmget" -3 First Read hashes::get_many;
    "hgetall" 2 First Read hashes::get_all;
    "hdel" -3 First Write hashes::delete;
    "hexists" 3 First Read hashes::exists;
    "hlen" 2 First Read hashes::length;
    "hkeys" 2 First Read hashes::fields;
    "hvals" 2 First Read hashes::values;
    "hstrlen" 3 First Read hashes::value_length;
    "hincrby" 4 First Write hashes::increment;
    "hincrbyfloat" 4 First Write hashes::increment_float;
    "hscan" -3 First Read hashes::scan;

    "multi" 1 None Control Multi;
    "exec" 1 None Control Exec;
    "discard" 1 None Control Discard;
    "watch" -2 All Control Watch;
    "unwatch" 1 None Control Unwatch;

    "ping" -1 None Control Ping;
    "echo" 2 None Control Echo;
    "quit" -1 None Control Quit;
    "reset" 1 None Control Reset;
    "hello" -1 None Control Hello;
    "auth" -2 None Control Auth;
    "select" 2 None Control Select;
    "time" 1 None Control Time;
    "info" -1 None Control Info;
    "shutdown" -1 None Control Shutdown;
    "client" -2 None Control Client;
    "command" -1 None Control Command;
    "config" -2 None Control Config;

    "semel.now" 1 None Control Now;
    "semel.getat" 3 First Control GetAt;
    "semel.history" -2 First Control History;
    "semel.begin" -1 None Control Begin;
    "semel.commit" 1 None Control Commit;
    "semel.rollback" 1 None Control Rollback;
};

static BY_NAME: LazyLock<HashMap<&'static [u8], &'static Command>> =
    LazyLock::new(|| COMMANDS.iter().map(|command| (command.name.as_bytes(), command)).collect());

/// The command that `args` call, if they are of a number that it takes.
pub(crate) fn find(args: Args<'_>) -> Result<&'static Command> {
    let Some(command) = Command::named(&args[0]) else {
        let mut rest = String::new();
        for argument in &args[1..] {
            if let Some(room) = 128usize.checked_sub(rest.len()).filter(|&room| room > 0) {
                rest += &format!("'{}' ", quote(&argument[..argument.len().min(room)]));
            }
        }
        return Err(Error::invalid(format!(
            "unknown command '{}', with args beginning with: {rest}",
            quote(&args[0])
        )));
    };
    let subcommands = command.subcommands();
    let takes = |arity: i32| {
        args.len() == arity.unsigned_abs() as usize
            || (arity < 0 && args.len() > arity.unsigned_abs() as usize)
    };
    if let Some(word) = args.get(1).filter(|_| !subcommands.is_empty()) {
        match subcommands.iter().find(|(name, _)| is(word, name)) {
            Some(&(_, arity)) if takes(arity) => {}
            Some((name, _)) => return Err(wrong_arity(&format!("{}|{name}", command.name))),
            // Redis's words, which clients may match.
            None => {
                return Err(Error::invalid(format!(
                    "unknown subcommand '{}'. Try {} HELP.",
                    quote(word),
                    command.name.to_uppercase()
                )));
            }
        }
    }
    if takes(command.arity) { Ok(command) } else { Err(wrong_arity(command.name)) }
}

impl Command {
    pub(crate) fn named(name: &[u8]) -> Option<&'static Self> {
        let mut buffer = [0; 16];
        let lower = buffer.get_mut(..name.len())?;
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        BY_NAME.get(&*lower).copied()
    }

    /// Its subcommands, each with its arity.
    pub(crate) fn subcommands(&self) -> &'static [(&'static str, i32)] {
        match self.name {
            "client" => &[
                ("id", 2),
                ("getname", 2),
                ("setname", 3),
                ("setinfo", 4),
                ("info", 2),
                ("list", -2),
                ("help", 2),
            ],
            "command" => {
                &[("count", 2), ("list", -2), ("info", -2), ("docs", -2), ("getkeys", -3), ("help", 2)]
            }
            "config" => &[("get", -3), ("help", 2)],
            _ => &[],
        }
    }

    /// The first key's place, the last one's (-1 for the end), and the step between them.
    pub(crate) fn key_places(&self) -> (usize, i64, usize) {
        match self.keys {
            Keys::None | Keys::Whole => (0, 0, 0),
            Keys::First => (1, 1, 1),
            Keys::FirstTwo => (1, 2, 1),
            Keys::All => (1, -1, 1),
            Keys::Pairs => (1, -1, 2),
        }
    }

    pub(crate) fn keys_in<'a>(&self, args: Args<'a>) -> impl ExactSizeIterator<Item = &'a Bytes> + use<'a> {
        let (_, last, step) = self.key_places();
        args[1..].iter().step_by(step.max(1)).take(last as usize)
    }
}
