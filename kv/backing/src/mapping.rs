//! The config beside the database's schema: which row a key stands for.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use semel_store::{Error, Result, limits};
use semel_txn::KeyHash;
use smallvec::SmallVec;

use crate::column_type::{ColumnType, Verdict};
use crate::config::{Config, TableConfig};
use crate::database::{Database, StoreId};
use crate::error::SetupError;
use crate::record::RowId;
use crate::schema::{Column, Table};
use crate::sequences::Sequence;
use crate::stored;

const RECENT_ROWS: usize = 512;

type Key = SmallVec<[u8; 32]>;

fn check_key_columns(config: &TableConfig, table: &Table) -> Result<(), SetupError> {
    let name = table.name.clone();
    if table.key.is_empty() {
        return Err(SetupError::NoPrimaryKey { table: name });
    }
    if let Some(Column { name: column, declared_type, .. }) = table.ambiguous_key_column() {
        return Err(SetupError::AmbiguousKey {
            table: name,
            column: column.clone(),
            sql_type: declared_type.clone(),
        });
    }
    let is_missing =
        |wanted: &&str| table.key.iter().chain(&table.fields).all(|column| column.name != *wanted);
    if let Some(column) = config.key.columns().find(is_missing) {
        return Err(SetupError::NoColumn { table: name, column: column.into() });
    }
    let names_all = table.key.iter().all(|column| config.key.columns().any(|named| named == column.name));
    if !names_all || config.key.columns().count() != table.key.len() {
        let columns: Vec<_> = table.key.iter().map(|column| format!("{{{}}}", column.name)).collect();
        return Err(SetupError::NotPrimaryKey { table: name, columns: columns.join(", ") });
    }
    Ok(())
}

/// Checks a config against its database, and changes nothing. Gives the schema of each of its tables.
pub async fn check(config: &Config, database: &dyn Database) -> Result<Vec<Table>, SetupError> {
    let mut tables: Vec<Table> = Vec::new();
    for wanted in &config.tables {
        let table = database.describe(&wanted.name).await?;
        let table = table.ok_or_else(|| SetupError::NoTable { table: wanted.name.clone() })?;
        check_key_columns(wanted, &table)?;
        if tables.iter().any(|other| other.name == table.name) {
            return Err(SetupError::MappedTwice { table: table.name });
        }
        tables.push(table);
    }
    for (name, query) in &config.queries {
        let checked = database.check_query(&query.sql).await;
        checked.map_err(|cause| SetupError::Query { name: name.clone(), cause })?;
    }
    Ok(tables)
}

/// A table that keys stand for.
pub(crate) struct MappedTable {
    pub(crate) config: TableConfig,
    pub(crate) schema: Arc<Table>,
    /// For each column of the primary key, its place in the pattern.
    places: Vec<usize>,
    pub(crate) sequence: RefCell<Sequence>,
}

impl MappedTable {
    /// The key of the row with these values in its primary key.
    pub(crate) fn key_of(&self, values: &[String]) -> String {
        let value_of = |name: &str| {
            let mut columns = self.schema.key.iter().zip(values);
            columns.find(|(column, _)| column.name == name).map_or("", |(_, value)| value.as_str())
        };
        self.config.key.join(value_of)
    }

    pub(crate) fn misspelled(&self, normal: &[String]) -> Error {
        Error::invalid(format!(
            "the key of that row of {} is spelled {}",
            self.schema.name,
            self.key_of(normal)
        ))
    }

    /// The row with a [number](Row::number), if the column can hold that.
    pub(crate) fn numbered_row(self: &Rc<Self>, number: i64) -> Option<Row> {
        self.row(&[number.to_string().as_bytes()]).ok()
    }

    /// The row of a key whose pattern has given `parts`.
    fn row(self: &Rc<Self>, parts: &[&[u8]]) -> Result<Row> {
        let mut key = Vec::with_capacity(parts.len());
        let mut is_misspelled = false;
        let mut is_surely_normal = true;
        for (column, &place) in self.schema.key.iter().zip(&self.places) {
            let part = parts[place];
            let value = match column.column_type.judge_in_key(part) {
                Verdict::Normal(value) => value,
                Verdict::Unsure => {
                    is_surely_normal = false;
                    String::from_utf8_lossy(part)
                }
                Verdict::IsNot(wanted) => {
                    let table = &self.schema.name;
                    let column = &column.name;
                    return Err(Error::invalid(format!(
                        "that key is a row of {table}, so its {column} must be {wanted}"
                    )));
                }
            };
            is_misspelled |= value.as_bytes() != part;
            key.push(value.into_owned());
        }
        if is_misspelled {
            return Err(self.misspelled(&key));
        }
        let mut row = Row::new(self.clone(), key);
        limits::check_key(row.entry_key.len())?;
        row.is_surely_normal = is_surely_normal;
        Ok(row)
    }
}

/// A row that a key stands for, whether or not it exists.
#[derive(Clone)]
pub struct Row {
    pub(crate) table: Rc<MappedTable>,
    pub(crate) id: Rc<RowId>,
    /// Where it is cached.
    pub(crate) entry_key: Bytes,
    /// Whether it is known without the database that its key is spelled the one right way.
    pub(crate) is_surely_normal: bool,
}

impl Row {
    fn new(table: Rc<MappedTable>, key: Vec<String>) -> Self {
        let id = RowId { table: table.schema.name.clone(), key };
        Self { table, entry_key: stored::entry_key(&id), id: id.into(), is_surely_normal: true }
    }

    /// Its primary key, if that is one integer.
    pub(crate) fn number(&self) -> Option<i64> {
        match &self.table.schema.key[..] {
            [Column { column_type: ColumnType::Integer { .. }, .. }] => self.id.key[0].parse().ok(),
            _ => None,
        }
    }

    /// The error for a write that is not one of a hash.
    pub fn only_hashes(&self) -> Error {
        let table = &self.id.table;
        Error::invalid(format!(
            "that key is a row of {table}, which only DEL and the commands on hashes can write"
        ))
    }

    /// The user's key.
    pub(crate) fn key(&self) -> String {
        self.table.key_of(&self.id.key)
    }
}

pub(crate) struct Mapping {
    pub(crate) store_id: StoreId,
    /// In the config's order.
    pub(crate) tables: Vec<Rc<MappedTable>>,
    /// By the hashes of their keys. A transaction asks for each of its rows several times.
    recent: RefCell<Vec<Option<(Key, Row)>>>,
}

impl Mapping {
    /// `schemas` has one for each table of the config.
    pub(crate) fn new(store_id: StoreId, config: &Config, schemas: Vec<Table>) -> Result<Self, SetupError> {
        let mut tables = Vec::new();
        for (config, schema) in config.tables.iter().zip(schemas) {
            check_key_columns(config, &schema)?;
            let place_of = |name: &str| config.key.columns().position(|named| named == name);
            let places = schema.key.iter().filter_map(|column| place_of(&column.name)).collect();
            tables.push(Rc::new(MappedTable {
                config: config.clone(),
                schema: schema.into(),
                places,
                sequence: RefCell::default(),
            }));
        }
        Ok(Self { store_id, tables, recent: vec![None; RECENT_ROWS].into() })
    }

    /// The row of a user's key, if that matches a pattern.
    pub(crate) fn row_of_key(&self, key: &[u8]) -> Result<Option<Row>> {
        let slot = &mut self.recent.borrow_mut()[KeyHash::of(key).0 as usize % RECENT_ROWS];
        if let Some((_, row)) = slot.as_ref().filter(|(known, _)| known[..] == *key) {
            return Ok(Some(row.clone()));
        }
        for table in &self.tables {
            if let Some(parts) = table.config.key.split(key) {
                let row = table.row(&parts)?;
                *slot = Some((key.into(), row.clone()));
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// The row with an id, if its table is still mapped.
    pub(crate) fn row_of_id(&self, id: &RowId) -> Option<Row> {
        let table = self.tables.iter().find(|table| table.schema.name == id.table)?;
        (table.schema.key.len() == id.key.len()).then(|| Row::new(table.clone(), id.key.clone()))
    }
}
