//! Dumping and loading through a server.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, bail};
use bytes::Bytes;
use indicatif::ProgressBar;
use semel_collections::transfer::Piece;
use semel_kv::{Entry, Timestamp, Value};
use semel_redis::client::{Client, Frame};
use semel_store::limits::VALUE_BYTES;
use semel_store::{Database, KeyName};

use super::batches::{READS_AT_ONCE, by_database};
use super::lines::Writer;

use crate::flags::read_password;
use crate::tls::ClientTlsArgs;

/// The most hash fields that surely fit in a `MULTI`, which counts 32 bytes for each argument.
const MULTI_FIELDS: usize = 500_000;
const FIELDS_PER_HSET: usize = 100_000;

#[derive(clap::Args)]
#[command(mut_group("ClientTlsArgs", |flags| flags.requires("server")))]
pub(crate) struct RemoteArgs {
    /// A running server or cluster node, in place of an image
    #[arg(long, value_name = "ADDR")]
    pub(crate) server: Option<String>,
    /// A file whose first line is the server's password
    #[arg(long, value_name = "FILE", requires = "server")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    tls: ClientTlsArgs,
}

impl RemoteArgs {
    pub(crate) fn connect(&self) -> anyhow::Result<Client> {
        let password = self.password_file.as_deref().map(read_password).transpose()?;
        let address = self.server.as_deref().unwrap_or_default();
        Ok(Client::connect_with(address, password.as_deref(), self.tls.load()?.as_ref())?)
    }
}

/// A reply that is a list of strings.
pub(super) fn texts(reply: Frame) -> anyhow::Result<Vec<Bytes>> {
    reply.into_items()?.into_iter().map(|item| Ok(item.into_bytes()?)).collect()
}

/// Whether the server has collections and databases. One of release 0.1 has only strings and flat hashes, in database 0.
pub(super) fn is_current(client: &mut Client) -> anyhow::Result<bool> {
    let described = client.call(&["COMMAND", "INFO", "SEMEL.EXPORT"])?.into_items()?;
    Ok(described.iter().any(|command| !command.is_nil()))
}

/// A reply to `SEMEL.EXPORT`.
struct Exported {
    json: Bytes,
    next: u64,
}

impl Exported {
    fn request(client: &mut Client, key: &[u8], cursor: u64) -> anyhow::Result<()> {
        Ok(client.send::<&[u8]>(&[b"SEMEL.EXPORT", key, cursor.to_string().as_bytes()])?)
    }

    /// `None` for a key that is not kept as a collection.
    fn receive(client: &mut Client, key: &[u8]) -> anyhow::Result<Option<Self>> {
        let reply =
            client.receive()?.accepted().with_context(|| format!("at the key {}", key.escape_ascii()))?;
        if reply.is_nil() {
            return Ok(None);
        }
        let [next, json] = &texts(reply)?[..] else { bail!("a malformed reply to SEMEL.EXPORT") };
        Ok(Some(Self { json: json.clone(), next: std::str::from_utf8(next)?.parse()? }))
    }
}

fn dump_collection(client: &mut Client, key: &[u8], writer: &mut Writer<impl Write>) -> anyhow::Result<()> {
    let mut cursor = 0;
    loop {
        Exported::request(client, key, cursor)?;
        let piece = Exported::receive(client, key)?.context("a key changed within its snapshot")?;
        writer.write_piece(&piece.json, cursor > 0)?;
        if piece.next == 0 {
            return Ok(());
        }
        cursor = piece.next;
    }
}

/// A key that holds no string.
#[derive(Clone, Copy)]
struct Other<'a> {
    key: &'a Bytes,
    expires_at_ms: Option<i64>,
}

/// Dumps the collections among `others`, and returns the rest, which are flat hashes.
fn dump_collections<'a>(
    client: &mut Client,
    others: &[Other<'a>],
    writer: &mut Writer<impl Write>,
) -> anyhow::Result<Vec<Other<'a>>> {
    let mut hashes = Vec::new();
    let mut large = Vec::new();
    for batch in others.chunks(READS_AT_ONCE) {
        for other in batch {
            Exported::request(client, other.key, 0)?;
        }
        for &other in batch {
            match Exported::receive(client, other.key)? {
                None => hashes.push(other),
                Some(Exported { json, next: 0 }) => writer.write_piece(&json, false)?,
                // Its lines must be next to each other, and other replies are on their way.
                Some(_) => large.push(other.key),
            }
        }
    }
    for key in large {
        dump_collection(client, key, writer)?;
    }
    Ok(hashes)
}

fn read_hash(client: &mut Client, key: &[u8]) -> anyhow::Result<Value> {
    let items = texts(client.call::<&[u8]>(&[b"HGETALL", key])?)?;
    let fields = items.chunks_exact(2).map(|pair| (pair[0].clone(), pair[1].clone()));
    Ok(Value::Hash(fields.collect()))
}

/// Asks for the string values and the expiry times of `keys`, without waiting for the replies.
fn request_strings(client: &mut Client, keys: &[Bytes]) -> anyhow::Result<()> {
    let mut mget: Vec<&[u8]> = vec![b"MGET"];
    mget.extend(keys.iter().map(|key| &key[..]));
    client.send(&mget)?;
    for key in keys {
        client.send::<&[u8]>(&[b"PEXPIRETIME", key])?;
    }
    Ok(())
}

fn receive_expiry(client: &mut Client) -> anyhow::Result<Option<i64>> {
    let text = client.receive()?.into_bytes()?;
    let expires_at_ms = std::str::from_utf8(&text)?.parse::<i64>().ok();
    Ok(expires_at_ms.filter(|&millis| millis >= 0))
}

/// Dumps the strings among `keys`, and returns the rest.
fn dump_strings<'a>(
    client: &mut Client,
    keys: &'a [Bytes],
    writer: &mut Writer<impl Write>,
) -> anyhow::Result<Vec<Other<'a>>> {
    for batch in keys.chunks(READS_AT_ONCE) {
        request_strings(client, batch)?;
    }
    let mut others = Vec::new();
    for batch in keys.chunks(READS_AT_ONCE) {
        let reply = client.receive()?;
        let values =
            reply.into_items().with_context(|| format!("at or after the key {}", batch[0].escape_ascii()))?;
        for (key, value) in batch.iter().zip(values) {
            let expires_at_ms = receive_expiry(client)?;
            match value {
                // The key is in the snapshot, so it holds something else than a string.
                _ if value.is_nil() => others.push(Other { key, expires_at_ms }),
                value => writer.write(&Entry::new(
                    key.clone(),
                    Value::String(value.into_bytes()?),
                    expires_at_ms,
                )?)?,
            }
        }
    }
    Ok(others)
}

/// Some keys, and the next cursor. A server that is not current has one database.
fn scan(client: &mut Client, cursor: &[u8], is_current: bool) -> anyhow::Result<(Vec<KeyName>, Bytes)> {
    let command: &[&[u8]] =
        if is_current { &[b"SEMEL.SCAN", cursor] } else { &[b"SCAN", cursor, b"COUNT", b"500"] };
    let mut page = client.call(command)?.into_items()?;
    let items = texts(page.pop().context("an empty reply to SCAN")?)?;
    let next = page.pop().context("no cursor in the reply to SCAN")?.into_bytes()?;
    if !is_current {
        let name = |key| KeyName { database: Database::default(), key };
        return Ok((items.into_iter().map(name).collect(), next));
    }
    let mut names = Vec::new();
    for pair in items.chunks_exact(2) {
        let number: i64 = std::str::from_utf8(&pair[0])?.parse()?;
        names.push(KeyName { database: number.try_into()?, key: pair[1].clone() });
    }
    Ok((names, next))
}

/// Switches a connection that has `selected` to `wanted`.
pub(super) fn select(client: &mut Client, selected: &mut Database, wanted: Database) -> anyhow::Result<()> {
    if *selected != wanted {
        client.call(&["SELECT", &wanted.to_string()])?.accepted()?;
        *selected = wanted;
    }
    Ok(())
}

/// Reads every key in one read-only transaction.
pub(super) fn dump(
    client: &mut Client,
    at: Option<Timestamp>,
    out: impl Write,
    bar: &ProgressBar,
) -> anyhow::Result<()> {
    let is_current = is_current(client)?;
    let begun = match at {
        Some(at) => client.call::<&[u8]>(&[b"SEMEL.BEGIN", b"READONLY", b"AT", at.to_string().as_bytes()])?,
        None => client.call(&["SEMEL.BEGIN", "READONLY"])?,
    };
    begun.into_bytes()?;
    let mut writer = Writer::new(out)?;
    let mut cursor = Bytes::from("0");
    loop {
        let (names, next) = scan(client, &cursor, is_current)?;
        for (database, keys) in by_database(names) {
            select(client, &mut writer.database, database)?;
            let mut others = dump_strings(client, &keys, &mut writer)?;
            if is_current {
                others = dump_collections(client, &others, &mut writer)?;
            }
            for Other { key, expires_at_ms } in others {
                writer.write(&Entry::new(key.clone(), read_hash(client, key)?, expires_at_ms)?)?;
            }
        }
        bar.set_position(writer.keys);
        if next == "0" {
            break;
        }
        cursor = next;
    }
    let time = client.call(&["SEMEL.COMMIT"])?.into_bytes()?;
    writer.finish(Some(String::from_utf8(time.into())?))
}

/// Commands whose replies have not been read yet.
struct Pipeline<'a> {
    client: &'a mut Client,
    sent: usize,
}

impl Pipeline<'_> {
    fn send(&mut self, words: &[&[u8]]) -> anyhow::Result<()> {
        self.sent += 1;
        Ok(self.client.send(words)?)
    }

    fn send_entry(&mut self, Entry { key, value, expires_at_ms, .. }: &Entry) -> anyhow::Result<()> {
        match value {
            Value::String(bytes) => self.send(&[b"SET", key, bytes])?,
            Value::Hash(fields) => {
                self.send(&[b"DEL", key])?;
                for batch in fields.chunks(FIELDS_PER_HSET) {
                    let mut hset: Vec<&[u8]> = vec![b"HSET", key];
                    for (field, value) in batch {
                        hset.push(field);
                        hset.push(value);
                    }
                    self.send(&hset)?;
                }
            }
            _ => bail!("a value is of an unknown type"),
        }
        if let Some(millis) = expires_at_ms {
            self.send(&[b"PEXPIREAT", key, millis.to_string().as_bytes()])?;
        }
        Ok(())
    }

    /// Reads the replies, and fails at the first error.
    fn finish(self) -> anyhow::Result<()> {
        for _ in 0..self.sent {
            self.client.receive()?.into_bytes()?;
        }
        Ok(())
    }
}

fn hash_fields(entry: &Entry) -> usize {
    match &entry.value {
        Value::Hash(fields) => fields.len(),
        _ => 0,
    }
}

/// Writes entries in one transaction.
pub(super) fn load_entries(client: &mut Client, entries: &[Entry]) -> anyhow::Result<()> {
    if entries.is_empty() {
        return Ok(());
    }
    let fits_multi = entries.iter().map(hash_fields).sum::<usize>() <= MULTI_FIELDS;
    let mut pipeline = Pipeline { client, sent: 0 };
    pipeline.send(&[if fits_multi { b"MULTI" } else { b"SEMEL.BEGIN" }])?;
    for entry in entries {
        pipeline.send_entry(entry)?;
    }
    pipeline.finish()?;
    if fits_multi {
        texts(client.call(&["EXEC"])?)?;
    } else {
        client.call(&["SEMEL.COMMIT"])?.into_bytes()?;
    }
    Ok(())
}

/// Writes pieces, each in a transaction of its own.
pub(super) fn load_pieces(client: &mut Client, pieces: &[Piece]) -> anyhow::Result<()> {
    let mut pipeline = Pipeline { client, sent: 0 };
    for piece in pieces {
        let json = serde_json::to_vec(piece)?;
        let mut import: Vec<&[u8]> = vec![b"SEMEL.IMPORT"];
        import.extend(json.chunks(VALUE_BYTES));
        pipeline.send(&import)?;
    }
    pipeline.finish()
}
