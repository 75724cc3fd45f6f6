//! `SEMEL.QUERY`, `SEMEL.SYNC` and `SEMEL.BACKING`, and telling clients of rows that have changed by themselves.

use std::rc::Rc;

use bytes::Bytes;
use semel_backing::Backing;
use semel_store::{Database, Error, KeyName, Result};

use super::events::Class;
use super::outbox::publish;
use super::shared::Shared;
use crate::commands::{Args, integer, is, syntax_error};
use crate::resp::Reply;

fn backing(shared: &Shared) -> Result<&Rc<Backing>> {
    shared.backing.as_ref().ok_or_else(|| Error::invalid("this server was started without --backing"))
}

pub(super) async fn query(shared: &Shared, args: Args<'_>) -> Result<Reply> {
    let rows = backing(shared)?.query(&args[1], &args[2..]).await?;
    let cell = |cell: &Option<String>| cell.as_ref().map_or(Reply::Nil, Reply::bulk);
    Ok(Reply::array(rows.iter().map(|row| Reply::array(row.iter().map(cell)))))
}

pub(super) async fn sync(shared: &Shared) -> Result<Reply> {
    backing(shared)?.sync().await.map(|()| Reply::OK)
}

fn number(word: &Bytes) -> Result<u64> {
    u64::try_from(integer(word)?)
        .map_err(|_| Error::invalid("a rejected transaction's number cannot be negative"))
}

/// What `semel backing` asks for. Reports come as JSON.
pub(super) async fn administer(shared: &Shared, args: Args<'_>) -> Result<Reply> {
    let backing = backing(shared)?;
    match &args[1..] {
        [word] if is(word, "verify") => Ok(Reply::bulk(backing.verify().await?.to_json())),
        [word] if is(word, "resume") => Ok(backing.resume().await?.into()),
        [word] if is(word, "reject") => Ok(backing.reject_first().await?.into()),
        [word, after] if is(word, "rejected") => {
            Ok(Reply::array(backing.list_rejected(number(after)?).await?.into_iter().map(Reply::bulk)))
        }
        [word, id] if is(word, "retry") => backing.retry_rejected(number(id)?).await.map(|()| Reply::OK),
        [word, id] if is(word, "drop") => backing.drop_rejected(number(id)?).await.map(|()| Reply::OK),
        _ => Err(syntax_error()),
    }
}

/// Has such changes published as keyspace events, and sent as invalidations.
pub(super) fn announce_changes(shared: &Rc<Shared>, backing: &Backing) {
    let shared = Rc::downgrade(shared);
    backing.on_change(move |event, key| {
        let Some(shared) = shared.upgrade() else { return };
        let class = if event == "del" { Class::Generic } else { Class::Hash };
        let name = KeyName { database: Database::default(), key };
        let messages = shared.settings.borrow().events.messages(class, event, &name);
        if !messages.is_empty() {
            publish(&shared, messages);
        }
        shared.tracking.invalidate(&shared.courier(), &[&name.key], None);
    });
}
