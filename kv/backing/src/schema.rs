//! What is known of a table. The manifest keeps it, so that a server can start while the database is away.

use serde::{Deserialize, Serialize};

use crate::bound::Bound;
use crate::column_type::ColumnType;
use crate::record::Action;

/// What a column holds in a new row that does not name it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnDefault {
    /// NULL.
    Null,
    /// A value.
    Constant(String),
    /// Something that the database works out, such as the time.
    Computed,
    /// The same, and it can never be written.
    Generated,
}

/// A column of a table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// Its name, unquoted.
    pub name: String,
    /// Its type, or that which its domain rests on.
    pub column_type: ColumnType,
    /// That type in SQL, as the catalog quotes it. It has no length, since a cast to one would cut text short.
    pub sql_type: String,
    /// Its own type in SQL, with any length.
    pub declared_type: String,
    /// What its simplest CHECK constraints ask.
    pub bounds: Vec<Bound>,
    /// Whether it is `NOT NULL`.
    pub is_required: bool,
    /// Its default.
    pub default: ColumnDefault,
    /// What the user has no privilege for, in this column.
    pub forbidden: Vec<Action>,
}

/// A table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    /// Its name with its schema, as the catalog quotes them.
    pub name: String,
    /// The columns of its primary key, in the order of that.
    pub key: Vec<Column>,
    /// The others, which are a hash's fields.
    pub fields: Vec<Column>,
    /// Whether triggers or generated columns may make a row differ from what was written.
    pub alters_writes: bool,
    /// Whether a foreign key changes its rows when those of another table change.
    pub has_cascades: bool,
    /// Whether a foreign key refers to it.
    pub is_referenced: bool,
    /// What the user has no privilege for.
    pub forbidden: Vec<Action>,
}

impl Table {
    /// A column of the primary key whose equal values can be spelled in several ways, such as 1 and 1.0. One row would then
    /// have several keys, so the table cannot be mapped.
    pub fn ambiguous_key_column(&self) -> Option<&Column> {
        self.key.iter().find(|column| match column.column_type {
            ColumnType::Numeric { digits } => digits.is_none(),
            ColumnType::Float | ColumnType::Json => true,
            ColumnType::Other => {
                let unqualified = column.sql_type.rsplit('.').next();
                matches!(unqualified, Some("citext" | "interval" | "bpchar"))
            }
            _ => false,
        })
    }

    /// What an operator should know before caching it.
    pub fn caveat(&self) -> Option<String> {
        let name = &self.name;
        self.has_cascades.then(|| {
            format!("a foreign key cascades into {name}, and cached rows do not show that; delete such rows through Semel")
        })
    }
}
