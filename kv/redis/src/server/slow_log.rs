//! SLOWLOG: the latest commands that took long. The wait for the device before a reply is not counted.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use semel_store::{Error, Result, bump};

use super::client::Client;
use super::monitors::without_secrets;
use crate::commands::{Args, syntax_error};
use crate::resp::{Reply, parse_integer};

const KEPT_ARGUMENTS: usize = 32;
const KEPT_BYTES: usize = 128;

/// A command that took long.
pub(super) struct Entry {
    wall_ns: u64,
    took: Duration,
    words: Vec<Bytes>,
    peer: SocketAddr,
    name: String,
}

#[derive(Default)]
pub(super) struct SlowLog {
    /// With their ids, newest first.
    entries: RefCell<VecDeque<(u64, Entry)>>,
    next_id: Cell<u64>,
}

fn shorten(argument: &Bytes) -> Bytes {
    let mut kept = argument[..argument.len().min(KEPT_BYTES)].to_vec();
    if argument.len() > KEPT_BYTES {
        kept.extend(format!("... ({} more bytes)", argument.len() - KEPT_BYTES).bytes());
    }
    kept.into()
}

impl Entry {
    pub(super) fn new(client: &Client, args: Args<'_>, took: Duration, wall_ns: u64) -> Self {
        let mut words: Vec<_> = without_secrets(args).take(KEPT_ARGUMENTS).map(shorten).collect();
        if args.len() > KEPT_ARGUMENTS {
            words[KEPT_ARGUMENTS - 1] =
                format!("... ({} more arguments)", args.len() - KEPT_ARGUMENTS + 1).into();
        }
        Self { wall_ns, took, words, peer: client.peer, name: client.labels.borrow().name.clone() }
    }

    fn show(&self, id: u64) -> Reply {
        Reply::Array(vec![
            id.into(),
            (self.wall_ns / 1_000_000_000).into(),
            (self.took.as_micros() as u64).into(),
            Reply::array(self.words.iter().cloned()),
            Reply::bulk(self.peer),
            Reply::bulk(&self.name),
        ])
    }
}

impl SlowLog {
    pub(super) fn add(&self, entry: Entry, capacity: usize) {
        let mut entries = self.entries.borrow_mut();
        entries.push_front((self.next_id.get(), entry));
        entries.truncate(capacity);
        bump(&self.next_id);
    }

    /// Empties it. The oldest comes first.
    pub(super) fn take(&self) -> Vec<Entry> {
        self.entries.take().into_iter().rev().map(|(_, entry)| entry).collect()
    }

    pub(super) fn command(&self, args: Args<'_>) -> Result<Reply> {
        let mut entries = self.entries.borrow_mut();
        let count = match (&args[1].to_ascii_lowercase()[..], &args[2..]) {
            (b"len", []) => return Ok(entries.len().into()),
            (b"reset", []) => {
                entries.clear();
                return Ok(Reply::OK);
            }
            (b"get", []) => 10,
            (b"get", [count]) => match parse_integer(count) {
                Some(-1) => usize::MAX,
                Some(count @ 0..) => count as usize,
                _ => return Err(Error::invalid("count should be greater than or equal to -1")),
            },
            _ => return Err(syntax_error()),
        };
        Ok(Reply::array(entries.iter().take(count).map(|(id, entry)| entry.show(*id))))
    }
}
