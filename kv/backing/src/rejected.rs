//! Rejecting a transaction; what an operator does about that, and about a database that has gone back.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_ftl::Write;
use semel_store::value::Fields;
use semel_store::{Error, Result, Scope, Transaction, Want};
use serde_json::{Map, Value, json};

use crate::backing::Backing;
use crate::database::{DatabaseError, Rejection, Rejections, Standing, Step, StoreId, Work};
use crate::entry::{decode_fields, encode_fields};
use crate::journal::{BatchLimit, Trouble};
use crate::mapping::{Mapping, Row};
use crate::record::{Action, Change, Place, Queued};
use crate::shape::overlay;
use crate::taints;

/// How long an operator waits for the applier to find the transaction that stalls it.
const CULPRIT_WAIT: Duration = Duration::from_secs(10);

fn no_such_rejection(id: u64) -> Error {
    Error::invalid(format!("no rejected transaction has the number {id}"))
}

fn change_to_json(mapping: &Mapping, change: &Change) -> Value {
    let values: Map<_, _> =
        change.values.iter().map(|(column, value)| (column.clone(), json!(value))).collect();
    json!({
        "key": mapping.row_of_id(&change.row).map(|row| row.key()),
        "table": change.row.table,
        "primary_key": change.row.key,
        "action": change.action,
        "values": values,
    })
}

/// Makes a change again, on the row as it is now.
async fn redo(txn: &mut Transaction, key: Bytes, row: &Row, change: &Change) -> Result<()> {
    let current = txn.read_stored(key.clone(), Want::Value).await?.value;
    let mut fields: Fields = match (change.action, current) {
        (Action::Delete, _) => return txn.write_all([Write::delete(key)]),
        (Action::Update, None) => {
            return Err(Error::invalid(format!("the row {} no longer exists", row.key())));
        }
        (Action::Replace, _) | (_, None) => row.defaults(),
        (_, Some(hash)) => decode_fields(&hash)?,
    };
    for (column, value) in &change.values {
        match value {
            Some(value) => overlay(&mut fields, [(column.clone().into(), value.clone().into())]),
            None => fields.retain(|(name, _)| name != column),
        }
    }
    if change.action == Action::Replace {
        row.make_anew(txn)?;
    }
    let columns: Vec<Bytes> = change.values.iter().map(|(column, _)| column.clone().into()).collect();
    row.insist_on(txn, columns.iter())?;
    txn.write_all([Write::put(key, encode_fields(fields))])
}

impl Backing {
    /// Sets the next record aside, and returns the progress row after that.
    pub(crate) async fn reject(
        &self,
        store_id: &StoreId,
        from: &Standing,
        queued: &Queued,
        reason: String,
    ) -> Result<Standing, DatabaseError> {
        let changes = queued.record.changes.clone();
        let mut to = from.after(std::slice::from_ref(queued));
        to.rejections += 1;
        let id = to.rejections;
        taints::add(&mut to.taints, &changes, id);
        let made_ns = queued.record.stamp.0;
        let rejection = Rejection { id, place: queued.place, made_ns, reason: reason.clone(), changes };
        let step = Step { from: from.clone(), to: to.clone(), work: Work::Reject(rejection) };
        self.call(self.database.advance(store_id, step)).await?;
        tracing::warn!(
            "a transaction was rejected, and is kept as number {id} of `semel backing rejected`: {reason}"
        );
        Ok(to)
    }

    /// The record that has been seen to stall the applier by itself, and why.
    fn culprit(&self) -> Option<(Place, String)> {
        match &self.journal.progress().trouble {
            Some(Trouble::Stalled { why, culprit: Some(place) }) => Some((*place, why.clone())),
            _ => None,
        }
    }

    /// Rejects the transaction that stalls the applier, once that is the first that waits, and gives its number.
    pub async fn reject_first(&self) -> Result<u64> {
        let not_stalled =
            || Error::invalid("the applier is not stalled, so no transaction holds the others up");
        let store_id = &self.mapping().await?.store_id;
        self.journal.load_progress().await?;
        if !matches!(self.journal.progress().trouble, Some(Trouble::Stalled { .. })) {
            return Err(not_stalled());
        }
        let found = self.handle().timeout(CULPRIT_WAIT, self.changed.until_some(|| self.culprit())).await;
        let unknown =
            || Error::Unavailable("the applier has yet to find a transaction that stalls it".into());
        let (culprit, why) = found.ok_or_else(unknown)?;
        let from = self.call(self.database.standing(store_id)).await?;
        let end = self.journal.end().await?;
        let ticket = self.inner.ticket();
        let waiting = self.journal.read(&from.position, &end, BatchLimit { changes: 1, bytes: 1 }).await?;
        let first = waiting.as_deref().and_then(<[_]>::first);
        let first = first.filter(|first| first.place == culprit).ok_or_else(not_stalled)?;
        self.inner.durable(ticket).await?;
        Ok(self.reject(store_id, &from, first, format!("it was set aside while {why}")).await?.rejections)
    }

    /// Has every node report how many are kept.
    pub(crate) async fn count_rejected(&self) -> Result<()> {
        let count = self.call(self.database.count_rejected(&self.mapping().await?.store_id)).await?;
        self.journal.update_progress(|progress| progress.rejected = count).await
    }

    async fn rejected_after(&self, id: u64) -> Result<Vec<Rejection>> {
        let store_id = &self.mapping().await?.store_id;
        Ok(self.call(self.database.rejected(store_id, Rejections::After(id))).await?)
    }

    /// The first few rejected transactions after the number `after`, each as a JSON object.
    pub async fn list_rejected(&self, after: u64) -> Result<Vec<Value>> {
        let mapping = self.mapping().await?;
        let to_json = |rejection: Rejection| {
            let changes: Vec<_> =
                rejection.changes.iter().map(|change| change_to_json(mapping, change)).collect();
            json!({ "id": rejection.id, "time": rejection.made_ns.to_string(), "reason": rejection.reason, "changes": changes })
        };
        Ok(self.rejected_after(after).await?.into_iter().map(to_json).collect())
    }

    /// Forgets a rejected transaction.
    pub async fn drop_rejected(&self, id: u64) -> Result<()> {
        let was_there = self.call(self.database.drop_rejected(&self.mapping().await?.store_id, id)).await?;
        if !was_there {
            return Err(no_such_rejection(id));
        }
        self.count_rejected().await?;
        self.tell_news();
        Ok(())
    }

    /// Writes a rejected transaction's values again, as a new transaction. If that is rejected too, it takes the place of
    /// the old one under a new number.
    pub async fn retry_rejected(self: &Rc<Self>, id: u64) -> Result<()> {
        let mapping = self.mapping().await?;
        let later = self.rejected_after(id.saturating_sub(1)).await?;
        let rejection =
            later.into_iter().find(|rejection| rejection.id == id).ok_or_else(|| no_such_rejection(id))?;
        // Until then the cache may hold the rejected values, and writing them again would change nothing.
        self.await_applied(|_| self.journal.progress().rejections >= id).await?;
        let mut rows = Vec::new();
        for change in &rejection.changes {
            let unmapped = || Error::invalid(format!("the table {} is no longer mapped", change.row.table));
            rows.push(mapping.row_of_id(&change.row).ok_or_else(unmapped)?);
        }
        let redo_all = async |txn: &mut Transaction| {
            for (row, change) in rows.iter().zip(&rejection.changes) {
                redo(txn, self.stored_key(row)?, row, change).await?;
            }
            Ok(())
        };
        let rejections_before = self.journal.progress().rejections;
        let (outcome, receipt) =
            semel_store::run(&self.store(), &Scope { keys: None, writes: true }, redo_all).await;
        outcome?;
        self.awaited.borrow_mut().remove(&receipt.time);
        self.inner.durable(receipt.ticket).await?;
        for row in &rows {
            self.announce("hset", row);
        }
        // It is in the journal now, so it cannot be lost.
        self.drop_rejected(id).await?;
        self.sync().await.map_err(|error| Error::InDoubt(format!("it is buffered again, but {error}")))?;
        let is_of_these_rows = |change: &Change| rows.iter().any(|row| *row.id == change.row);
        let newer = self.rejected_after(rejections_before).await?;
        match newer.iter().find(|newer| newer.changes.iter().all(is_of_these_rows)) {
            Some(again) => Err(Error::invalid(format!(
                "it was rejected again, as number {}: {}",
                again.id, again.reason
            ))),
            None => Ok(()),
        }
    }

    /// Goes on with a database that has lost writes, and gives their number. The journal is applied to it as it is, and
    /// every clean row is read again.
    pub async fn resume(&self) -> Result<u64> {
        let store_id = &self.mapping().await?.store_id;
        self.journal.load_progress().await?;
        let progress = self.journal.progress().clone();
        let from = self.call(self.database.standing(store_id)).await?;
        if from.position.has_reached(&progress.tail) {
            return Err(Error::invalid("the database has lost no writes, so there is nothing to accept"));
        }
        let lost = progress.tail.count().saturating_sub(from.position.count());
        self.flush().await?;
        let to = Standing { position: progress.tail, rejections: progress.rejections, ..Standing::default() };
        self.call(self.database.advance(store_id, Step { from, to, work: Work::None })).await?;
        self.journal.update_progress(|progress| progress.trouble = None).await?;
        self.tell_news();
        tracing::warn!("going on without the {lost} transactions that the database has lost");
        Ok(lost)
    }
}
