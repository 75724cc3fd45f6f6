//! Fetching rows from the database. The misses of one table that come together share a statement.

use std::rc::Rc;

use semel_store::{Error, Result};
use tokio::sync::oneshot;

use crate::backing::{Backing, Miss};
use crate::database::Fetched;
use crate::mapping::Row;

/// For each table, so many statements are under way at once, with so many keys each.
const FETCHERS: usize = 2;
const KEYS: usize = 512;

impl Backing {
    /// The rows with these keys in one table, from a database that has all that the journal has lost.
    pub(crate) async fn fetch(&self, rows: &[Row]) -> Result<Vec<Fetched>> {
        let Some(first) = rows.first() else { return Ok(Vec::new()) };
        let store_id = &self.mapping().await?.store_id;
        let trimmed = self.journal.progress().tail.count();
        let keys = rows.iter().map(|row| row.id.key.clone()).collect();
        let fetched = self.call(self.database.fetch(store_id, &first.table.schema, keys)).await?;
        if fetched.iter().any(|fetched| fetched.applied < trimmed) {
            return Err(Error::Unavailable("the database lacks writes that it had taken".into()));
        }
        Ok(fetched)
    }

    async fn fetch_alone(&self, row: &Row) -> Result<Fetched> {
        self.fetch(std::slice::from_ref(row)).await?.pop().ok_or(Error::Corrupt)
    }

    /// One row, from a statement that starts after this call.
    pub(crate) async fn fetch_with_others(self: &Rc<Self>, row: &Row) -> Result<Fetched> {
        let (answer, answered) = oneshot::channel();
        self.enqueue(Miss { row: row.clone(), answer });
        match answered.await.map_err(|_| Error::Closed)? {
            // The fault may lie with another's key.
            Err(Error::Invalid(_)) => self.fetch_alone(row).await,
            outcome => outcome,
        }
    }

    fn enqueue(self: &Rc<Self>, miss: Miss) {
        let table = miss.row.id.table.clone();
        let mut queues = self.misses.borrow_mut();
        let queue = queues.entry_ref(&table).or_default();
        if queue.waiting.is_empty() && queue.fetchers < FETCHERS {
            queue.fetchers += 1;
            // The task starts after those that are ready now, so it finds their misses too.
            self.handle().spawn(self.clone().fetch_misses(table)).detach();
        }
        queue.waiting.push_back(miss);
    }

    /// A fetcher that gets none has ended.
    fn take_misses(&self, table: &str) -> Vec<Miss> {
        let mut queues = self.misses.borrow_mut();
        let queue = queues.entry_ref(table).or_default();
        let count = queue.waiting.len().min(KEYS);
        queue.fetchers -= usize::from(count == 0);
        queue.waiting.drain(..count).collect()
    }

    async fn fetch_misses(self: Rc<Self>, table: String) {
        loop {
            let misses = self.take_misses(&table);
            if misses.is_empty() {
                return;
            }
            let (rows, answers): (Vec<_>, Vec<_>) =
                misses.into_iter().map(|miss| (miss.row, miss.answer)).unzip();
            let outcomes: Vec<_> = match self.fetch(&rows).await {
                Ok(fetched) => fetched.into_iter().map(Ok).collect(),
                Err(error) => rows.iter().map(|_| Err(error.clone())).collect(),
            };
            for (answer, outcome) in answers.into_iter().zip(outcomes) {
                // A fill that has been dropped needs no answer.
                let _ = answer.send(outcome);
            }
        }
    }
}
