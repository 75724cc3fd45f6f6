//! Comparing the cache with the database, which finds what other programs have written there.

use semel_store::value::Fields;
use semel_store::{Found, Result, logs};
use serde::Serialize;

use crate::backing::Backing;
use crate::entry::{Entry, State};
use crate::mapping::Row;
use crate::stored::{read_current, row_of_entry_key};

const STEP: usize = 256;
/// More differences than this are only counted.
const LISTED: usize = 100;

/// A cached row that is not as the database has it.
#[derive(Debug, Serialize)]
pub struct Difference {
    /// Its key.
    pub key: String,
    /// What differs.
    pub detail: String,
}

/// What a comparison found.
#[derive(Debug, Default, Serialize)]
pub struct Verified {
    /// The rows that were compared.
    pub rows: u64,
    /// Those that were left out, because they were being written or are due to be read again anyway.
    pub skipped: u64,
    /// How many differ.
    pub different: u64,
    /// The first of those.
    pub differences: Vec<Difference>,
}

impl Verified {
    /// It as an object.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!(self)
    }
}

fn describe(cached: Option<Fields>, stored: Option<Fields>) -> Option<String> {
    let (cached, stored) = match (cached, stored) {
        (None, None) => return None,
        (Some(_), None) => return Some("it is not in the database".into()),
        (None, Some(_)) => return Some("it is cached as absent".into()),
        (Some(cached), Some(stored)) => (cached, stored),
    };
    let one_sided =
        cached.iter().chain(&stored).filter(|field| !cached.contains(field) || !stored.contains(field));
    let mut columns: Vec<_> = one_sided.map(|(name, _)| String::from_utf8_lossy(name)).collect();
    columns.sort_unstable();
    columns.dedup();
    (!columns.is_empty()).then(|| format!("it differs in {}", columns.join(", ")))
}

impl Backing {
    /// Compares some rows of one table.
    async fn verify_rows(&self, rows: &[Row], verified: &mut Verified) -> Result<()> {
        let mut clean: Vec<Row> = Vec::new();
        let mut versions: Vec<Found> = Vec::new();
        for row in rows {
            let found = read_current(&*self.inner, &row.entry_key).await?;
            let entry = Entry::of(&found)?;
            let is_clean = entry.is_clean(&self.journal.progress().tail);
            if entry.is_whole() && is_clean && !self.is_stale(&entry, found.fresh_until) {
                clean.push(row.clone());
                versions.push(found);
            } else {
                verified.skipped += 1;
            }
        }
        for ((row, found), fetched) in clean.iter().zip(versions).zip(self.fetch(&clean).await?) {
            let entry = Entry::of(&found)?;
            let cached = (entry.state == State::Present).then(|| entry.fields()).transpose()?;
            let Some(detail) = describe(cached, fetched.fields) else {
                verified.rows += 1;
                continue;
            };
            if read_current(&*self.inner, &row.entry_key).await?.written != found.written {
                verified.skipped += 1;
                continue;
            }
            verified.rows += 1;
            verified.different += 1;
            if verified.differences.len() < LISTED {
                verified.differences.push(Difference { key: row.key(), detail });
            }
        }
        Ok(())
    }

    /// Waits for the applier, and compares the rows in this process's image with the database. In a cluster those are one
    /// shard's.
    pub async fn verify(&self) -> Result<Verified> {
        self.sync().await?;
        let mut verified = Verified::default();
        for log in 0..logs::count(&*self.inner) {
            self.verify_log(log, &mut verified).await?;
        }
        Ok(verified)
    }

    async fn verify_log(&self, log: usize, verified: &mut Verified) -> Result<()> {
        let mapping = self.mapping().await?;
        let mut cursor = 0;
        loop {
            let step = self.scan_log(log, cursor, STEP).await?;
            let ids = step
                .keys
                .iter()
                .filter(|listed| listed.present)
                .filter_map(|listed| row_of_entry_key(&listed.key));
            let mut rows: Vec<_> = ids.filter_map(|id| mapping.row_of_id(&id)).collect();
            rows.sort_unstable_by(|first, second| first.entry_key.cmp(&second.entry_key));
            for rows in rows.chunk_by(|first, second| first.id.table == second.id.table) {
                self.verify_rows(rows, verified).await?;
            }
            semel_runtime::yield_now().await;
            cursor = step.cursor;
            if cursor == 0 {
                return Ok(());
            }
        }
    }
}
