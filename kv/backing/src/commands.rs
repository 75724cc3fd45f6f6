//! What a server does around each command that writes a row, so that the command fails by itself if the database would
//! refuse it, and the rest of its transaction sees the row as the database will have it.

use bytes::Bytes;
use semel_ftl::{Timestamp, Write};
use semel_store::value::Fields;
use semel_store::{Error, Result, Transaction};

use crate::backing::Backing;
use crate::database::DatabaseError;
use crate::entry::{decode_fields, encode_fields};
use crate::manifest::Manifest;
use crate::mapping::Row;
use crate::shape::{self, Basis, Shaped, find_column, overlay};
use crate::stored::blind_key;

impl Row {
    /// The fields that it starts with when it is made.
    pub fn defaults(&self) -> Fields {
        shape::defaults(&self.table.schema)
    }

    /// Fails if `txn` has written it blindly, since no read in that would show the write.
    pub fn check_not_blind(&self, txn: &Transaction) -> Result<()> {
        if txn.has_writes() && txn.written_value(&blind_key(&self.id)).is_some() {
            return Err(Error::Unavailable("the row is not cached, and the database was away".into()));
        }
        Ok(())
    }

    /// Sets some fields in `txn` without reading the others.
    pub fn write_blindly(&self, txn: &mut Transaction, newer: Fields) -> Result<()> {
        let key = blind_key(&self.id);
        let mut fields = txn.written_value(&key).map(decode_fields).transpose()?.unwrap_or_default();
        overlay(&mut fields, newer);
        let shaped = shape::shape(self, Basis::Row(&Fields::new()), &fields)?;
        txn.write_all([Write::put(key, encode_fields(shaped.fields))])
    }
}

impl Backing {
    /// Has the database normalize the values that only it can. While it is away they stay as they are.
    async fn normalize_unsure(&self, row: &Row, shaped: &mut Shaped) -> Result<()> {
        let table = &row.table.schema;
        for &place in &shaped.unsure {
            let (name, value) = &mut shaped.fields[place];
            let Some(column) = find_column(table, name, 0).filter(|_| !self.is_away()) else { continue };
            let column = &table.fields[column];
            let text = String::from_utf8_lossy(value).into_owned();
            match self.call(self.database.normalize(column, text)).await {
                Ok(normal) => *value = normal.into(),
                Err(DatabaseError::Refused(why)) => {
                    return Err(Error::invalid(format!(
                        "the column {} of {}: {why}",
                        column.name, table.name
                    )));
                }
                Err(_) => {}
            }
        }
        Ok(())
    }

    /// Writes a row in `txn` as the database would hold `written`, and gives its fields. `old` is the row before, if there
    /// was one, and a new one gets the defaults. From `expires` on it will be read from the database again.
    pub async fn write_row(
        &self,
        txn: &mut Transaction,
        key: &Bytes,
        row: &Row,
        old: Option<&Fields>,
        mut written: Fields,
        expires: Option<Timestamp>,
    ) -> Result<Fields> {
        if old.is_none() {
            let given = std::mem::replace(&mut written, row.defaults());
            overlay(&mut written, given);
        }
        let mut shaped = shape::shape(row, old.map_or(Basis::Nothing, Basis::Row), &written)?;
        if !shaped.unsure.is_empty() {
            Box::pin(self.normalize_unsure(row, &mut shaped)).await?;
        }
        let hash = encode_fields(shaped.fields.clone());
        txn.write_all([Write::put(txn.stored_key(key)?, hash).expiring(expires)])?;
        Ok(shaped.fields)
    }

    /// Has every row read from the database again once it is clean, and every query run again.
    pub async fn flush(&self) -> Result<()> {
        self.mapping().await?;
        let now = self.inner.now().next();
        let update = |manifest: &mut Manifest| manifest.flushed_at = manifest.flushed_at.max(now);
        self.flushed_at.set(Manifest::update(&*self.inner, update).await?.flushed_at);
        self.tell_news();
        Ok(())
    }
}
