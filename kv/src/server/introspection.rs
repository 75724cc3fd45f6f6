//! What clients ask about the server itself: COMMAND and CONFIG GET.

use super::Shared;
use crate::commands::{self, Action, Args, COMMANDS, Command, is, quote, wrong_arity};
use crate::resp::Reply;
use crate::{Error, Result, limits};

fn describe(command: &Command) -> Reply {
    let (first, last, step) = command.key_places();
    let flags = match command.action {
        Action::Read(_) => vec![Reply::Status("readonly")],
        Action::Write(_) => vec![Reply::Status("write")],
        Action::Control(_) => Vec::new(),
    };
    let head = [
        command.name.into(),
        i64::from(command.arity).into(),
        Reply::Array(flags),
        first.into(),
        last.into(),
        step.into(),
    ];
    // Categories, tips, key specifications and subcommands.
    Reply::array(head.into_iter().chain(std::iter::repeat_n(Reply::Array(Vec::new()), 4)))
}

pub(super) fn command(args: Args<'_>) -> Result<Reply> {
    let (subcommand, names) = (
        args.get(1).map_or("info".into(), |word| quote(word).to_lowercase()),
        args.get(2..).unwrap_or_default(),
    );
    limits::check_request(0, names.len())?;
    match (subcommand.as_str(), names) {
        ("count", []) => Ok(COMMANDS.len().into()),
        ("list", []) => Ok(Reply::array(COMMANDS.iter().map(|command| command.name))),
        ("info", []) => Ok(Reply::array(COMMANDS.iter().map(describe))),
        ("info", _) => Ok(Reply::array(names.iter().map(|name| Command::named(name).map(describe)))),
        ("docs", _) => {
            let chosen = COMMANDS
                .iter()
                .filter(|command| names.is_empty() || names.iter().any(|name| is(name, command.name)));
            Ok(Reply::map(chosen.map(|command| {
                (
                    command.name,
                    Reply::map([
                        ("summary", "See Semel's docs/redis.md"),
                        ("since", "1.0.0"),
                        ("group", "generic"),
                    ]),
                )
            })))
        }
        ("getkeys", [_, ..]) => match commands::find(names).map(|command| command.keys_in(names)) {
            Ok(keys) if keys.len() > 0 => Ok(Reply::array(keys.cloned())),
            Ok(_) => Err(Error::invalid("The command has no key arguments")),
            Err(_) => Err(Error::invalid("Invalid command specified")),
        },
        _ => Err(wrong_arity(&format!("command|{subcommand}"))),
    }
}

pub(super) fn config(shared: &Shared, args: Args<'_>) -> Result<Reply> {
    if args.len() < 3 {
        return Err(wrong_arity("config|get"));
    }
    let config = &shared.config;
    let settings = [
        ("appendonly", "yes".into()),
        ("appendfsync", "always".into()),
        ("save", String::new()),
        ("databases", "1".into()),
        ("maxmemory", "0".into()),
        ("maxmemory-policy", "noeviction".into()),
        ("timeout", "0".into()),
        ("bind", shared.address.ip().to_string()),
        ("port", shared.address.port().to_string()),
        ("maxclients", config.max_clients.to_string()),
        ("proto-max-bulk-len", limits::VALUE_BYTES.to_string()),
        ("cache", config.options.mount.cache_bytes.to_string()),
        ("retain", format!("{}ms", config.options.retain.as_millis())),
        ("txn-timeout", format!("{}ms", config.transaction_timeout.as_millis())),
    ];
    let wanted = |name: &str| {
        args[2..].iter().any(|pattern| commands::matches(&pattern.to_ascii_lowercase(), name.as_bytes()))
    };
    Ok(Reply::map(
        settings.into_iter().filter(|(name, _)| wanted(name)).map(|(name, value)| (name, Reply::bulk(value))),
    ))
}
