//! Asking a transaction what it has done.

use bytes::Bytes;

use super::{Change, Journal, Lookups, Transaction};

impl Transaction {
    /// The last write of each user's key that it has written.
    pub fn changes(&self) -> impl Iterator<Item = Change> {
        self.writes.values().filter_map(|write| Change::of(write, &self.databases))
    }

    /// Whether it has written anything.
    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// The value that it has written under a stored key, if any. This is no read.
    pub fn written_value(&self, key: &[u8]) -> Option<&Bytes> {
        self.writes.get(key)?.value.as_ref()
    }

    /// Whether its last write of a stored key is a delete.
    pub fn has_deleted(&self, key: &[u8]) -> bool {
        self.writes.get(key).is_some_and(|write| write.value.is_none())
    }

    /// Has every write of a backing database's row fail from now on, or no longer.
    pub fn protect_rows(&mut self, protects: bool) {
        self.protects_rows = protects;
    }

    /// Begins to note each write of a user's key, in order.
    pub fn start_journal(&mut self) {
        self.journal = Some(Journal::default());
    }

    /// Adds an event to the journal, if one is being kept.
    pub fn note_event(&mut self, event: &'static str, key: &Bytes) {
        if let Some(journal) = &mut self.journal {
            journal.events.push((event, key.clone()));
        }
    }

    /// What has been noted since [`Transaction::start_journal`]. Nothing more is.
    pub fn take_journal(&mut self) -> Journal {
        self.journal.take().unwrap_or_default()
    }

    /// Its reads since this was last called.
    pub fn take_lookups(&mut self) -> Lookups {
        std::mem::take(&mut self.lookups)
    }
}
