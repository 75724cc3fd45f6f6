//! Reading a row, from the cache or else from the database.
//!
//! A fill reads the entry, then the database, and commits only if the entry has not been written since. An entry goes
//! only when it is clean. So if a fill commits, the database had every write of that row, and no later one.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join_all;
use semel_ftl::Timestamp;
use semel_store::value::Fields;
use semel_store::{Error, Found, Result, Transaction, Want};
use semel_txn::Proposal;

use crate::backing::Backing;
use crate::entry::{Entry, State};
use crate::mapping::Row;
use crate::sequences::READ_AHEAD_LIFE;
use crate::shape::{self, Basis};
use crate::stored::{commit_own, read_current, unchanged};

/// How many of an entry's later versions a read looks through for the fill that followed its time.
const MAX_LATER_VERSIONS: usize = 256;
/// How often a read of the latest row starts again because writes have overtaken its fill.
const MAX_ATTEMPTS: usize = 8;
const PREFETCH_WINDOW: usize = 256;

/// Why a row is filled.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    Miss,
    ReadAhead,
}

/// The row as the database has it, with the blind writes that may not have reached that.
fn merge(row: &Row, loaded: Option<Fields>, blind: Fields) -> Result<Fields> {
    let mut fields = loaded.unwrap_or_else(|| shape::defaults(&row.table.schema));
    shape::overlay(&mut fields, blind);
    // Held against itself, it only takes the table's order.
    Ok(shape::shape(row, Basis::Row(&fields), &fields)?.fields)
}

impl Backing {
    /// Whether a whole entry is due to be read again. A dirty one never is.
    pub(crate) fn is_stale(&self, entry: &Entry, at: Timestamp) -> bool {
        let is_due =
            entry.stale_at.is_some_and(|stale_at| stale_at <= at) || entry.loaded_at < self.flushed_at.get();
        is_due && entry.is_clean(&self.journal.progress().tail)
    }

    /// A row as it was at `at`.
    pub(crate) async fn read_row(self: &Rc<Self>, row: &Row, at: Timestamp) -> Result<Found> {
        let found = self.inner.read(&row.entry_key, at, Want::Value).await?;
        self.complete(row, found, at).await
    }

    pub(crate) async fn read_latest_row(self: &Rc<Self>, row: &Row) -> Result<Found> {
        for _ in 0..MAX_ATTEMPTS {
            let found = read_current(&*self.inner, &row.entry_key).await?;
            let at = found.fresh_until;
            match self.complete(row, found, at).await {
                Err(Error::TooOld) => {}
                outcome => return outcome,
            }
        }
        Err(Error::Unavailable("the row keeps changing while it is being loaded".into()))
    }

    /// Fills the rows among some stored keys side by side, ahead of a transaction. One that waited for each in turn would
    /// be slow, and its snapshot would grow old. A node of a cluster would pay a message for every key, so it does nothing.
    pub async fn prefetch(self: &Rc<Self>, keys: &[Bytes]) {
        if !self.inner.is_sole_writer() || self.is_away() {
            return;
        }
        let mut missing = Vec::new();
        for key in keys {
            if let Ok(Some(row)) = self.row(key).await
                && let Ok(found) = self.inner.read(&row.entry_key, self.inner.now(), Want::Presence).await
                && found.value.is_none()
            {
                missing.push(row);
            }
        }
        for rows in missing.chunks(PREFETCH_WINDOW) {
            // The transaction's own read will report a fill that fails.
            if join_all(rows.iter().map(|row| self.fill_once(row, Cause::Miss)))
                .await
                .iter()
                .any(Result::is_err)
            {
                return;
            }
        }
    }

    /// Starts to fill the rows after a new one, if its table's rows are being made in the order of their numbers. A node of a
    /// cluster sees too few of them.
    pub(crate) fn read_ahead(self: &Rc<Self>, made: &Row) {
        let Some(number) = made.number().filter(|_| self.inner.is_sole_writer()) else { return };
        let Some(numbers) = made.table.sequence.borrow_mut().extend(number, self.inner.now()) else { return };
        let rows: Vec<_> = numbers.filter_map(|number| made.table.numbered_row(number)).collect();
        let backing = self.clone();
        // Whoever needs a row whose fill fails will try again.
        let fill_all =
            async move { join_all(rows.iter().map(|row| backing.fill_once(row, Cause::ReadAhead))).await };
        self.handle().spawn(fill_all).detach();
    }

    /// The versions of a row that the cache has had.
    pub(crate) async fn row_history(&self, row: &Row, limit: usize) -> Result<Vec<Found>> {
        let mut versions = Vec::new();
        for found in self.inner.history(&row.entry_key, limit).await? {
            let entry = Entry::of(&found)?;
            if entry.is_whole() {
                versions.push(Found { written: found.written, ..entry.show(found) });
            }
        }
        Ok(versions)
    }

    /// The row at `at`, given its entry then.
    async fn complete(self: &Rc<Self>, row: &Row, found: Found, at: Timestamp) -> Result<Found> {
        self.recency.mark(&row.entry_key, true);
        let entry = Entry::of(&found)?;
        if entry.is_whole() && !self.is_stale(&entry, at) {
            return Ok(entry.show(found));
        }
        match Box::pin(self.fill_for(row, at)).await {
            // It is due to be read again, but it has every write that was made through the store.
            Err(_) if entry.is_whole() && !entry.is_read_ahead() => Ok(entry.show(found)),
            outcome => outcome,
        }
    }

    /// Has a row filled, and finds the fill that directly follows `at`. The row was then as that found it.
    async fn fill_for(self: &Rc<Self>, row: &Row, at: Timestamp) -> Result<Found> {
        let mut version = self.fill_once(row, Cause::Miss).await?;
        for _ in 0..MAX_LATER_VERSIONS {
            if version.written <= at {
                break;
            }
            let entry = Entry::of(&version)?;
            if entry.filled_over.is_some_and(|earlier| earlier <= at) {
                return Ok(Found { fresh_until: version.written, ..entry.show(version) });
            }
            version = self.inner.read(&row.entry_key, version.written.previous(), Want::Value).await?;
        }
        Err(Error::TooOld)
    }

    /// Fills a row, or joins the fill that is under way. Gives the entry as that left it.
    async fn fill_once(self: &Rc<Self>, row: &Row, cause: Cause) -> Result<Found> {
        let start = || {
            let backing = self.clone();
            let row = row.clone();
            let fill = async move {
                let outcome = backing.fill(&row, cause).await;
                // The waiters hold the task, and this may be the last hold on it.
                let _own_task = backing.fills.borrow_mut().remove(&row.entry_key);
                outcome
            };
            self.handle().spawn(fill).shared()
        };
        let fill = self.fills.borrow_mut().entry(row.entry_key.clone()).or_insert_with(start).clone();
        fill.await
    }

    async fn fill(self: &Rc<Self>, row: &Row, cause: Cause) -> Result<Found> {
        loop {
            // The entry's versions from here on must stay, or a write and an eviction could pass unseen.
            let mut hold = Transaction::new(self.inner.clone());
            hold.hold();
            let found = read_current(&*self.inner, &row.entry_key).await?;
            let old = Entry::of(&found)?;
            if old.is_whole() && !self.is_stale(&old, found.fresh_until) {
                return Ok(found);
            }
            self.check_readable()?;
            if old.state == State::Doubtful {
                self.await_applied(|tail| old.is_clean(tail)).await?;
            }
            let mut new = self.load_entry(row, &found, old).await?;
            if cause == Cause::ReadAhead && new.state == State::Absent {
                // Another program may yet make it.
                new.stale_at = Some(found.fresh_until + READ_AHEAD_LIFE);
            }
            match self.install(row, &found, &new).await {
                Err(Error::Conflict | Error::TooOld) => {}
                Err(Error::InDoubt(why)) => return Err(Error::Unavailable(why)),
                outcome => return outcome,
            }
        }
    }

    /// The entry that should follow `old`, which was read as `found`.
    async fn load_entry(self: &Rc<Self>, row: &Row, found: &Found, old: Entry) -> Result<Entry> {
        let has_blind_writes = old.state == State::Partial && !old.is_clean(&self.journal.progress().tail);
        let fetched = self.fetch_with_others(row).await?;
        if fetched.key != row.id.key {
            return Err(row.table.misspelled(&fetched.key));
        }
        self.counts.borrow_mut().fills += 1;
        let mut new =
            Entry { filled_over: Some(found.written), loaded_at: found.fresh_until, ..Entry::default() };
        if has_blind_writes {
            new.set_row(Some(merge(row, fetched.fields, old.fields()?)?));
            new.last_write = old.last_write;
            new.stale_at = Some(Timestamp::ZERO);
        } else {
            new.set_row(fetched.fields);
        }
        Ok(new)
    }

    /// Puts `new` in place of what was found, unless that has changed.
    async fn install(&self, row: &Row, found: &Found, new: &Entry) -> Result<Found> {
        let key = &row.entry_key;
        // Short of space, the watermark passes any hold. Then this fails.
        self.inner.read(key, found.fresh_until, Want::Presence).await?;
        let write = new.to_write(key);
        let value = write.value.clone();
        let proposal = Proposal::new(vec![unchanged(key, found)], vec![write]);
        let time = match self.with_room(async || commit_own(&*self.inner, proposal.clone()).await).await {
            Ok(receipt) => receipt.time,
            // The row cannot be cached, but it can still be read.
            Err(Error::Full | Error::ReadOnly(_)) => {
                let current = read_current(&*self.inner, key).await?;
                if current.written > found.fresh_until {
                    return Err(Error::Conflict);
                }
                current.fresh_until
            }
            Err(error) => return Err(error),
        };
        // The database has the row durably, so no reply need wait for the fill itself.
        Ok(Found { value, written: time, fresh_until: time, ticket: found.ticket, ..Found::default() })
    }
}
