//! The commands that ask about the server, and need neither keys nor a session.

use std::rc::Rc;

use bytes::Bytes;
use semel_store::{Result, limits};

use super::client::Topic;
use super::shared::Shared;
use super::{info, introspection};
use crate::commands::{Args, Command, Control, is, matches, syntax_error, wrong_arity};
use crate::resp::Reply;

pub(super) fn is_query(control: Control) -> bool {
    use Control::{Command, Echo, Info, LastSave, Ping, PubSub, Role, SlowLog, Time};
    matches!(control, Ping | Echo | Time | Info | Command | PubSub | SlowLog | LastSave | Role)
}

/// The reply to HELP, if that is the subcommand.
pub(super) fn help(args: Args<'_>) -> Option<Reply> {
    let command = Command::named(&args[0])?;
    command.subcommand(args).filter(|subcommand| subcommand.word() == "help")?;
    let title = format!(
        "{} <subcommand> [<argument> ...], where the subcommand is one of:",
        command.name.to_uppercase()
    );
    let words = command.subcommands.iter().map(|subcommand| subcommand.word().to_uppercase());
    Some(Reply::array([title].into_iter().chain(words).map(|line| Reply::Line(line.into()))))
}

fn pubsub(shared: &Shared, args: Args<'_>) -> Result<Reply> {
    let subcommand = args[1].to_ascii_lowercase();
    let (topic, question) = match subcommand.strip_prefix(b"shard") {
        Some(question) => (Topic::ShardChannel, question),
        None => (Topic::Channel, &subcommand[..]),
    };
    let channels = &shared.channels;
    match (question, &args[2..]) {
        (b"numpat", []) => Ok(channels.name_count(Topic::Pattern).into()),
        (b"channels", []) => Ok(Reply::array(channels.names(topic))),
        (b"channels", [pattern]) => {
            limits::check_key(pattern.len())?;
            Ok(Reply::array(channels.names(topic).into_iter().filter(|name| matches(pattern, name))))
        }
        (b"numsub", names) => {
            let with_count =
                |name: &Bytes| [name.clone().into(), channels.subscriber_count(topic, name).into()];
            Ok(Reply::Array(names.iter().flat_map(with_count).collect()))
        }
        _ => Err(syntax_error()),
    }
}

pub(super) async fn answer(shared: &Rc<Shared>, control: Control, args: Args<'_>) -> Result<Reply> {
    if let Some(help) = args.get(1).filter(|word| is(word, "help")).and_then(|_| help(args)) {
        return Ok(help);
    }
    let micros = || shared.store.handle().wall_ns() / 1000;
    match (control, &args[1..]) {
        (Control::Ping, []) => Ok(Reply::Status("PONG")),
        (Control::Ping | Control::Echo, [message]) => Ok(message.clone().into()),
        (Control::Ping, _) => Err(wrong_arity("ping")),
        (Control::Time, _) => {
            let micros = micros();
            Ok(Reply::array([micros / 1_000_000, micros % 1_000_000].map(Reply::bulk)))
        }
        // All that has been acknowledged is saved.
        (Control::LastSave, _) => Ok((micros() / 1_000_000).into()),
        (Control::Role, _) => {
            Ok(Reply::Array(vec!["master".into(), Reply::Integer(0), Reply::Array(Vec::new())]))
        }
        (Control::Info, _) => Ok(info::info(shared, args).await),
        (Control::Command, _) => introspection::command(args),
        (Control::PubSub, _) => pubsub(shared, args),
        (Control::SlowLog, _) => {
            shared.collect_reports().await;
            shared.slow_log.command(args)
        }
        _ => Err(syntax_error()),
    }
}
