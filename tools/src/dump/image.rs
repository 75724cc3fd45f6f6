//! Dumping an image that is not in use.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, bail};
use bytes::Bytes;
use indicatif::ProgressBar;
use semel_collections::transfer;
use semel_kv::{Entry, Error, Timestamp, Value};
use semel_store::Transaction;

use super::batches::{BATCH_BYTES, READS_AT_ONCE, by_database, stored_bytes};
use super::lines::Writer;
use super::opened::{Opened, for_reading, read_entries};

struct Dumper<'a, W> {
    snapshot: Transaction,
    writer: Writer<W>,
    salvage: bool,
    bar: &'a ProgressBar,
    /// How many keys to read at once. Small values are read many at a time, and large ones alone.
    window: usize,
}

impl<W: Write> Dumper<'_, W> {
    async fn dump_all(mut self) -> anyhow::Result<()> {
        let mut cursor = 0;
        loop {
            let listed = self.snapshot.scan_all_databases(cursor, 1024).await;
            let (names, next) = listed.context("cannot list the keys; --salvage saves what is left")?;
            for (database, keys) in by_database(names) {
                self.snapshot.select(database);
                self.writer.database = database;
                self.dump_keys(&keys).await?;
            }
            self.bar.set_position(self.writer.keys);
            if next == 0 {
                return self.writer.finish(Some(self.snapshot.time().to_string()));
            }
            cursor = next;
        }
    }

    async fn dump_keys(&mut self, mut keys: &[Bytes]) -> anyhow::Result<()> {
        while !keys.is_empty() {
            let (batch, rest) = keys.split_at(self.window.min(keys.len()));
            match read_entries(&mut self.snapshot, batch).await {
                Ok(entries) => self.write_entries(&entries).await?,
                // Reading one at a time finds the damaged key. And hashes of tiny fields take more than their
                // limit, so together they may be too much for one reply.
                Err(Error::Corrupt | Error::Limit(_)) if batch.len() > 1 => {
                    self.window = 1;
                    continue;
                }
                Err(Error::Corrupt) => self.leave_out(&batch[0], 0)?,
                Err(error) => return Err(error.into()),
            }
            keys = rest;
        }
        Ok(())
    }

    async fn write_entries(&mut self, entries: &[Entry]) -> anyhow::Result<()> {
        let mut bytes = 0;
        for entry in entries {
            match entry.value {
                Value::Collection(_) => self.write_collection(&entry.key).await?,
                _ => self.writer.write(entry)?,
            }
            bytes += stored_bytes(entry);
        }
        self.window = if bytes > BATCH_BYTES { 1 } else { (2 * self.window).min(READS_AT_ONCE) };
        Ok(())
    }

    async fn write_collection(&mut self, key: &Bytes) -> anyhow::Result<()> {
        let mut cursor = 0;
        loop {
            self.snapshot.forget_bytes_read();
            let (piece, next) = match transfer::export(&mut self.snapshot, key, cursor).await {
                Err(Error::Corrupt) => return self.leave_out(key, cursor),
                exported => exported?.context("a key changed within its snapshot")?,
            };
            self.writer.write_piece(&serde_json::to_vec(&piece)?, cursor > 0)?;
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }

    /// `saved` counts the elements of it that are in the dump.
    fn leave_out(&self, damaged_key: &[u8], saved: u64) -> anyhow::Result<()> {
        let key = match self.writer.database.number() {
            0 => damaged_key.escape_ascii().to_string(),
            number => format!("{} of database {number}", damaged_key.escape_ascii()),
        };
        if !self.salvage {
            bail!("the key {key} is damaged; --salvage saves the others");
        }
        self.bar.suspend(|| match saved {
            0 => eprintln!("left out the damaged key {key}"),
            _ => eprintln!("left out the rest of the damaged key {key}, after its first {saved} elements"),
        });
        Ok(())
    }
}

pub(super) fn dump(
    path: &Path,
    at: Option<Timestamp>,
    salvage: bool,
    out: impl Write,
    bar: &ProgressBar,
) -> anyhow::Result<()> {
    let opened = Opened::new(path, &for_reading(salvage))?;
    opened.runtime.block_on(async {
        let snapshot = Transaction::snapshot(opened.store.clone(), at).await?;
        Dumper { snapshot, writer: Writer::new(out)?, salvage, bar, window: 1 }.dump_all().await
    })
}
