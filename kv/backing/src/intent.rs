//! What a transaction meant by its write of a row, where the hash that it leaves does not show that.
//!
//! A column that is set to the value that the cache holds must reach the database all the same: that value may yet be
//! rejected, or another program may have changed it. Until the commit, an intent lies among the transaction's writes.

use bytes::Bytes;
use hashbrown::HashMap;
use semel_ftl::Write;
use semel_store::{Result, Transaction};
use serde::{Deserialize, Serialize};

use crate::mapping::Row;
use crate::record::RowId;
use crate::schema::ColumnDefault;
use crate::shape::{Shaped, find_column};
use crate::stored::{self, intent_key, row_of_intent_key};

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Intent {
    /// The places of the columns that were named, among the table's fields.
    named: Vec<usize>,
    /// Whether the row was deleted and then made anew.
    pub(crate) is_anew: bool,
}

impl Intent {
    /// Takes the intents out of a transaction's writes.
    pub(crate) fn take_all(writes: &mut Vec<Write>) -> Result<HashMap<RowId, Self>> {
        let mut intents = HashMap::new();
        for write in writes.extract_if(.., |write| row_of_intent_key(&write.key).is_some()) {
            if let Some((row, value)) = row_of_intent_key(&write.key).zip(write.value) {
                intents.insert(row, stored::decode_with_tail(&value)?.0);
            }
        }
        Ok(intents)
    }

    /// Has every named column written, whether or not it has changed.
    pub(crate) fn add_named(&self, row: &Row, shaped: &mut Shaped) {
        for column in self.named.iter().map(|&place| &row.table.schema.fields[place]) {
            if column.default == ColumnDefault::Generated
                || shaped.values.iter().any(|(name, _)| *name == column.name)
            {
                continue;
            }
            let value = shaped.fields.iter().find(|(name, _)| name == column.name.as_bytes());
            shaped.values.push((
                column.name.clone(),
                value.map(|(_, value)| String::from_utf8_lossy(value).into_owned()),
            ));
        }
    }
}

impl Row {
    fn change_intent(&self, txn: &mut Transaction, change: impl FnOnce(&mut Intent)) -> Result<()> {
        let key = intent_key(&self.id);
        let earlier = txn.written_value(&key).map(stored::decode_with_tail).transpose()?;
        let mut intent = earlier.map(|(intent, _)| intent).unwrap_or_default();
        change(&mut intent);
        txn.write_all([Write::put(key, stored::encode(&intent))])
    }

    /// Has the commit of `txn` write these columns even if they end as they began.
    pub fn insist_on<'a>(&self, txn: &mut Transaction, names: impl Iterator<Item = &'a Bytes>) -> Result<()> {
        self.change_intent(txn, |intent| {
            intent.named.extend(names.filter_map(|name| find_column(&self.table.schema, name, 0)));
            intent.named.sort_unstable();
            intent.named.dedup();
        })
    }

    /// Notes that `txn` makes it after having deleted it, so that the columns which it leaves out get their defaults.
    pub fn make_anew(&self, txn: &mut Transaction) -> Result<()> {
        self.change_intent(txn, |intent| intent.is_anew = true)
    }
}
