//! CONFIG. A setting takes effect, or is only remembered, or keeps the one value that is true of this server.

mod table;
mod values;

use std::rc::Rc;

use bytes::Bytes;
use semel_store::{Error, Result};

use super::notices::Notice;
use super::shared::Shared;
use crate::commands::{Args, is, matches, quote, syntax_error};
use crate::resp::Reply;
use table::SETTINGS;

fn get(shared: &Shared, patterns: Args<'_>) -> Reply {
    let patterns: Vec<_> = patterns.iter().map(|pattern| pattern.to_ascii_lowercase()).collect();
    let mut settings = shared.settings.borrow().clone();
    let mut pairs = Vec::new();
    for setting in SETTINGS {
        for name in setting.names() {
            if patterns.iter().any(|pattern| matches(pattern, name.as_bytes())) {
                pairs.push((name, Reply::bulk(setting.show(shared, &mut settings))));
            }
        }
    }
    Reply::map(pairs)
}

/// Changes all of the settings, or none.
fn set(shared: &Shared, pairs: Args<'_>) -> Result<()> {
    if !pairs.len().is_multiple_of(2) {
        return Err(syntax_error());
    }
    let failure = |name: &Bytes, why: &str| {
        Error::invalid(format!("CONFIG SET failed (possibly related to argument '{}') - {why}", quote(name)))
    };
    let mut seen = Vec::new();
    let mut changes = Vec::new();
    for pair in pairs.chunks(2) {
        let name = &pair[0];
        let Some(setting) = SETTINGS.iter().find(|setting| setting.names().any(|known| is(name, known)))
        else {
            let name = quote(name);
            return Err(Error::invalid(format!(
                "Unknown option or number of arguments for CONFIG SET - '{name}'"
            )));
        };
        if seen.contains(&setting.name()) {
            return Err(failure(name, "duplicate parameter"));
        }
        seen.push(setting.name());
        changes.push((name, setting, &pair[1]));
    }
    let mut changed = shared.settings.borrow().clone();
    for (name, setting, value) in changes {
        let value = str::from_utf8(value).map_err(|_| failure(name, "argument must be UTF-8"))?;
        setting.change(shared, &mut changed, value).map_err(|why| failure(name, &why))?;
    }
    // An event is published by the node that ran the command, which may be any.
    if seen.contains(&"notify-keyspace-events") {
        Notice::EventsChosen(changed.events).broadcast(&*shared.store);
    }
    shared.apply(changed);
    Ok(())
}

pub(super) async fn config(shared: &Rc<Shared>, args: Args<'_>) -> Result<Reply> {
    match &args[1].to_ascii_lowercase()[..] {
        b"get" => return Ok(get(shared, &args[2..])),
        b"set" => set(shared, &args[2..])?,
        b"resetstat" => {
            shared.collect_reports().await;
            shared.statistics.reset();
            shared.key_counts.reset_expired(&shared.store).await;
        }
        _ => return Err(Error::invalid("The server is running without a config file that it may write")),
    }
    Ok(Reply::OK)
}
