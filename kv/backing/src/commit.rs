//! Committing a transaction that writes rows: each write becomes an entry, and all of them one record of the journal.
//!
//! Every write of a row is validated against the entry that it replaces. So a row's records form one chain, and each says
//! what changed since the one before.

use std::rc::Rc;

use bytes::Bytes;
use hashbrown::{HashMap, HashSet};
use semel_ftl::{Timestamp, Write};
use semel_store::value::Fields;
use semel_store::{Error, Found, Receipt, Result, Want};
use semel_txn::{Proposal, Read};

use crate::backing::{Awaited, Backing};
use crate::config::Policy;
use crate::entry::{Entry, State, decode_fields, encode_fields};
use crate::intent::Intent;
use crate::mapping::Row;
use crate::record::{Action, Change, Record, RowId, Values};
use crate::shape::{Basis, Shaped, overlay, shape};
use crate::stored::{read_current, row_of_blind_key, unchanged};

/// What a transaction leaves under a row's key.
enum Written {
    Hash(Fields, Intent),
    /// Some fields, without having read the others.
    Blind(Fields),
    Deleted,
}

/// The write of one row, but for its place in the journal.
struct RowWrite {
    row: Row,
    entry: Entry,
    /// None if the database has nothing to do.
    change: Option<Change>,
}

/// What the database must do, and the entry's state and fields afterwards.
struct Outcome {
    action: Option<Action>,
    state: State,
    shaped: Shaped,
}

fn whole(row: &Row, action: Action, fields: &Fields) -> Result<Outcome> {
    Ok(Outcome { action: Some(action), state: State::Present, shaped: shape(row, Basis::Nothing, fields)? })
}

fn update(row: &Row, old: &Fields, fields: &Fields, intent: &Intent) -> Result<Outcome> {
    match shape(row, Basis::Row(old), fields) {
        Ok(mut shaped) => {
            intent.add_named(row, &mut shaped);
            let action = (!shaped.values.is_empty()).then_some(Action::Update);
            Ok(Outcome { action, state: State::Present, shaped })
        }
        // The transaction may have deleted the row and made it anew, leaving some columns to the database.
        Err(error) => whole(row, Action::Replace, fields).map_err(|_| error),
    }
}

fn outcome(row: &Row, old: &Entry, written: Written) -> Result<Outcome> {
    match (written, old.state) {
        (_, State::Doubtful) => {
            Err(Error::Unavailable("the row must be read again after a rejected write".into()))
        }
        (Written::Deleted, state) => {
            let action = (state != State::Absent).then_some(Action::Delete);
            Ok(Outcome { action, state: State::Absent, shaped: Shaped::default() })
        }
        (Written::Hash(fields, intent), State::Present) if !intent.is_anew => {
            update(row, &old.fields()?, &fields, &intent)
        }
        (Written::Hash(fields, _), State::Absent) => whole(row, Action::Insert, &fields),
        (Written::Hash(fields, _), _) => whole(row, Action::Replace, &fields),
        // It has been cached meanwhile, so the command can do better.
        (Written::Blind(_), State::Present | State::Absent) => Err(Error::Conflict),
        (Written::Blind(fields), _) => {
            let mut shaped = shape(row, Basis::Row(&Fields::new()), &fields)?;
            let mut known = old.fields()?;
            overlay(&mut known, shaped.fields);
            shaped.fields = known;
            Ok(Outcome { action: Some(Action::Upsert), state: State::Partial, shaped })
        }
    }
}

fn check_privilege(row: &Row, action: Option<Action>, values: &Values) -> Result<()> {
    let table = &row.table.schema;
    let needed = match action {
        None => &[][..],
        Some(Action::Upsert | Action::Replace) => &[Action::Insert, Action::Update],
        Some(_) => action.as_slice(),
    };
    let lack = |action: &Action, object: &str| {
        let privilege = format!("{action:?}").to_uppercase();
        Err(Error::invalid(format!("the database's user lacks the privilege {privilege} on {object}")))
    };
    if let Some(action) = needed.iter().find(|action| table.forbidden.contains(action)) {
        return lack(action, &table.name);
    }
    for column in table.key.iter().chain(&table.fields).filter(|column| !column.forbidden.is_empty()) {
        let is_given = values.iter().any(|(name, _)| *name == column.name);
        let is_in_key = table.key.contains(column);
        // An insert names the key's columns, and a replacement sets all the others.
        let is_written = |statement: &&Action| match statement {
            Action::Insert => is_given || is_in_key,
            _ => is_given || (action == Some(Action::Replace) && !is_in_key),
        };
        if let Some(action) =
            needed.iter().filter(is_written).find(|action| column.forbidden.contains(action))
        {
            return lack(action, &format!("the column {} of {}", column.name, table.name));
        }
    }
    Ok(())
}

fn fields_of(row: &Row, hash: &Bytes) -> Result<Fields> {
    decode_fields(hash).map_err(|_| row.only_hashes())
}

impl Backing {
    /// Turns reads of rows into reads of their entries. A row is shown only from an entry, even if it is absent.
    pub(crate) async fn point_at_entries(&self, reads: &mut [Read]) -> Result<()> {
        for read in reads {
            if let Some(row) = self.row(&read.key).await? {
                *read = Read::new(row.entry_key, read.fresh_until, true);
            }
        }
        Ok(())
    }

    /// The row that a write concerns, if any, and what it leaves there.
    async fn classify(
        &self,
        write: &Write,
        intents: &mut HashMap<RowId, Intent>,
    ) -> Result<Option<(Row, Written)>> {
        if let Some((id, hash)) = row_of_blind_key(&write.key).zip(write.value.as_ref()) {
            let row = self.mapping().await?.row_of_id(&id).ok_or(Error::Corrupt)?;
            let fields = fields_of(&row, hash)?;
            return Ok(Some((row, Written::Blind(fields))));
        }
        let Some(row) = self.row(&write.key).await? else { return Ok(None) };
        let written = match &write.value {
            Some(hash) => Written::Hash(fields_of(&row, hash)?, intents.remove(&*row.id).unwrap_or_default()),
            None => Written::Deleted,
        };
        Ok(Some((row, written)))
    }

    /// The entry that a write replaces. `seen_at` is when the transaction read the row, if it did.
    async fn replaced(&self, row: &Row, seen_at: Option<Timestamp>, reads: &mut Vec<Read>) -> Result<Found> {
        if let Some(at) = seen_at {
            let found = self.inner.read(&row.entry_key, at, Want::Value).await?;
            // Only a full device shows a row without caching it.
            return if Entry::of(&found)?.is_whole() { Ok(found) } else { Err(Error::Full) };
        }
        let found = read_current(&*self.inner, &row.entry_key).await?;
        if found.value.is_none() && !row.is_surely_normal {
            return Err(Error::Unavailable(
                "only the database can tell whether that key is spelled right".into(),
            ));
        }
        reads.push(unchanged(&row.entry_key, &found));
        Ok(found)
    }

    fn row_write(
        &self,
        row: Row,
        old: Entry,
        written: Written,
        expires: Option<Timestamp>,
    ) -> Result<RowWrite> {
        let Outcome { action, state, shaped } = outcome(&row, &old, written)?;
        check_privilege(&row, action, &shaped.values)?;
        let is_uncertain =
            !shaped.unsure.is_empty() || shaped.lacks_computed || row.table.schema.alters_writes;
        let inherits_doubt = old.needs_read_back && !old.is_clean(&self.journal.progress().tail);
        let needs_read_back = inherits_doubt || (is_uncertain && action.is_some());
        let stale_at = match row.table.config.policy {
            Policy::Around => Some(Timestamp::ZERO),
            _ if old.stale_at == Some(Timestamp::ZERO) => old.stale_at,
            _ if old.is_read_ahead() => expires,
            _ => expires.or(old.stale_at),
        };
        let entry = Entry {
            state,
            filled_over: None,
            last_write: old.last_write,
            needs_read_back,
            loaded_at: old.loaded_at,
            stale_at,
            hash: if state == State::Absent { Bytes::new() } else { encode_fields(shaped.fields) },
        };
        let values = shaped.values;
        let change =
            action.map(|action| Change { row: RowId::clone(&row.id), action, values, needs_read_back });
        Ok(RowWrite { row, entry, change })
    }

    /// Takes the writes of rows out of a proposal whose reads are of entries.
    async fn take_row_writes(&self, proposal: &mut Proposal) -> Result<Vec<RowWrite>> {
        let seen: HashMap<_, _> =
            proposal.reads.iter().map(|read| (read.key.clone(), read.fresh_until)).collect();
        let mut intents = Intent::take_all(&mut proposal.writes)?;
        let mut written_rows = HashSet::new();
        let mut row_writes = Vec::new();
        for write in std::mem::take(&mut proposal.writes) {
            let Some((row, written)) = self.classify(&write, &mut intents).await? else {
                proposal.writes.push(write);
                continue;
            };
            // A blind write has a key of its own, so a transaction can have both. Its order is then unknown.
            if !written_rows.insert(row.entry_key.clone()) {
                return Err(Error::Unavailable("a row was written twice while the database was away".into()));
            }
            let seen_at = seen.get(&row.entry_key).copied();
            let mut old = Entry::of(&self.replaced(&row, seen_at, &mut proposal.reads).await?)?;
            if seen_at.is_none() && old.is_read_ahead() {
                old = Entry::default();
            }
            row_writes.push(self.row_write(row, old, written, write.expires)?);
        }
        Ok(row_writes)
    }

    pub(crate) async fn commit(self: &Rc<Self>, mut proposal: Proposal, has_turn: bool) -> Result<Receipt> {
        self.point_at_entries(&mut proposal.reads).await?;
        let mut changes = Vec::new();
        let mut changed = Vec::new();
        for RowWrite { row, entry, change } in self.take_row_writes(&mut proposal).await? {
            match change {
                Some(change) => {
                    changes.push(change);
                    changed.push((row, entry));
                }
                None => proposal.writes.push(entry.to_write(&row.entry_key)),
            }
        }
        if changes.is_empty() {
            return self.with_room(async || self.inner.commit(proposal.clone(), has_turn).await).await;
        }
        self.check_not_halted()?;
        self.await_room_in_backlog().await?;
        let mut record = Record { stamp: Timestamp::ZERO, changes };
        let receipt = self
            .with_room(async || self.append(&proposal, &mut changed, &mut record, has_turn).await)
            .await?;
        for (row, _) in changed.iter().filter(|(_, entry)| entry.state == State::Partial) {
            self.counts.borrow_mut().blind_writes += 1;
            self.announce("hset", row);
        }
        for ((row, _), change) in changed.iter().zip(&record.changes) {
            if change.action == Action::Insert {
                self.read_ahead(row);
            }
        }
        if self.journal.backlog().records == 1 {
            self.work.notify();
        }
        Ok(receipt)
    }

    /// Commits `rest` together with the entries of the changed rows and their record.
    async fn append(
        &self,
        rest: &Proposal,
        changed: &mut [(Row, Entry)],
        record: &mut Record,
        has_turn: bool,
    ) -> Result<Receipt> {
        let rejections = self.journal.progress().rejections;
        loop {
            let lane = self.journal.take_lane(has_turn).await;
            let place = lane.next_place();
            let mut proposal = rest.clone();
            for (row, entry) in changed.iter_mut() {
                entry.last_write = Some(place);
                proposal.writes.push(entry.to_write(&row.entry_key));
            }
            record.stamp = self.inner.now();
            let Some(receipt) = lane.commit(place, proposal, record, has_turn).await? else { continue };
            if changed.iter().any(|(row, _)| row.table.config.policy != Policy::Back) {
                self.awaited.borrow_mut().insert(receipt.time, Awaited { place, rejections });
            }
            return Ok(receipt);
        }
    }
}
