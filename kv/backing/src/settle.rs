//! Bringing cached rows into line with what the database has made of their writes.

use futures_util::future::try_join_all;
use hashbrown::HashSet;
use semel_ftl::Write;
use semel_store::{Error, Result};
use semel_txn::Proposal;

use crate::backing::Backing;
use crate::database::{Fetched, Taint};
use crate::entry::{Entry, State};
use crate::mapping::Row;
use crate::record::{Position, RowId};
use crate::stored::{commit_own, entry_key, read_current, unchanged};

/// Rows that one statement reads back, and entries that are revised side by side.
const FETCH_ROWS: usize = 1024;
const WINDOW: usize = 32;

/// An entry that must be read again once it is clean.
fn doubted(old: &Entry) -> Entry {
    Entry { state: State::Doubtful, last_write: old.last_write, ..Entry::default() }
}

impl Backing {
    /// Replaces a row's entry if `revise` gives another, and gives the entry as it was. That counts as a write, so it trips
    /// WATCH and is announced.
    async fn revise(
        &self,
        id: &RowId,
        position: &Position,
        revise: impl Fn(&Entry) -> Option<Entry>,
    ) -> Result<Entry> {
        let key = entry_key(id);
        let mut is_full = false;
        loop {
            let found = read_current(&*self.inner, &key).await?;
            let old = Entry::of(&found)?;
            let Some(new) = revise(&old) else { return Ok(old) };
            let new = Entry { filled_over: None, ..new };
            let drops = is_full && old.is_clean(position);
            let write = if drops { Write::delete(key.clone()) } else { new.to_write(&key) };
            let mut proposal = Proposal::new(vec![unchanged(&key, &found)], vec![write]);
            proposal.frees_space = new.hash.len() <= old.hash.len();
            match commit_own(&*self.inner, proposal).await {
                Ok(_) => {}
                Err(Error::Conflict | Error::TooOld) => continue,
                Err(Error::Full) if !is_full => {
                    is_full = true;
                    continue;
                }
                Err(error) => return Err(error),
            }
            self.counts.borrow_mut().corrections += 1;
            if let Some(row) = self.mapping().await?.row_of_id(id) {
                self.announce(if new.state == State::Absent { "del" } else { "hset" }, &row);
            }
            return Ok(old);
        }
    }

    /// Stops the tainted rows from being read or written until they are clean. Gives the taints of those that still have
    /// writes after `position`.
    pub(crate) async fn doubt_tainted_rows(
        &self,
        taints: &[Taint],
        position: &Position,
    ) -> Result<Vec<Taint>> {
        let doubt = |old: &Entry| {
            let is_trusted = !matches!(old.state, State::Doubtful | State::Uncached);
            is_trusted.then(|| doubted(old))
        };
        let mut lasting = Vec::new();
        for taint in taints {
            if !self.revise(&taint.row, position, doubt).await?.is_clean(position) {
                lasting.push(taint.clone());
            }
        }
        Ok(lasting)
    }

    /// Whether an entry's last write is one of those up to `position`. A later write will be read back in its turn.
    fn awaits_read_back(&self, entry: &Entry, position: &Position) -> bool {
        let is_theirs = entry.is_whole() && entry.last_write.is_some_and(|place| position.covers(place));
        // A deposed applier may come late, with a row that is no longer the latest.
        let is_settled = entry.is_clean(&self.journal.progress().tail);
        is_theirs && !is_settled
    }

    /// Has an entry hold what the database does. If that is unknown, the row will be read when it is next needed.
    async fn correct(&self, row: &Row, fetched: Option<Fetched>, position: &Position) -> Result<Entry> {
        let correct = |old: &Entry| {
            if !self.awaits_read_back(old, position) {
                return None;
            }
            let Some(fetched) = &fetched else { return Some(doubted(old)) };
            let mut new = old.clone();
            new.set_row(fetched.fields.clone());
            (new.hash != old.hash).then_some(new)
        };
        self.revise(&row.id, position, correct).await
    }

    /// Reads rows from a database that has reached `position`, and corrects their entries.
    pub(crate) async fn read_back(&self, ids: Vec<RowId>, position: &Position) -> Result<()> {
        let mapping = self.mapping().await?;
        let distinct: HashSet<_> = ids.into_iter().collect();
        let mut rows: Vec<_> = distinct.iter().filter_map(|id| mapping.row_of_id(id)).collect();
        rows.sort_unstable_by(|first, second| first.entry_key.cmp(&second.entry_key));
        let tables = rows.chunk_by(|first, second| first.id.table == second.id.table);
        for rows in tables.flat_map(|rows| rows.chunks(FETCH_ROWS)) {
            let mut fetched = match self.fetch(rows).await {
                Ok(fetched) => fetched.into_iter(),
                Err(error) if self.is_away() => return Err(error),
                // A table that is gone or closed must not hold up the writes of the others.
                Err(_) => Vec::new().into_iter(),
            };
            for window in rows.chunks(WINDOW) {
                try_join_all(window.iter().map(|row| self.correct(row, fetched.next(), position))).await?;
            }
        }
        Ok(())
    }
}
