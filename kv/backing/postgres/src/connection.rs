//! A connection, and what it has learnt of the schema.

use std::collections::HashMap;
use std::sync::Arc;

use semel_backing::Table;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, Statement};

use crate::errors::{Result, classify};

/// Writes can name any set of columns, so the prepared statements are dropped when there are this many.
const MAX_STATEMENTS: usize = 512;

pub(crate) type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

pub(crate) struct Connection {
    pub(crate) client: Client,
    /// By their SQL.
    statements: HashMap<String, Statement>,
    /// By their quoted names.
    pub(crate) tables: HashMap<String, Arc<Table>>,
}

impl Connection {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, statements: HashMap::new(), tables: HashMap::new() }
    }

    pub(crate) async fn prepare(&mut self, sql: &str) -> Result<Statement, tokio_postgres::Error> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(sql).await?;
        if self.statements.len() >= MAX_STATEMENTS {
            self.statements.clear();
        }
        self.statements.insert(sql.into(), statement.clone());
        Ok(statement)
    }

    pub(crate) async fn query(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        let statement = self.prepare(sql).await.map_err(classify)?;
        self.client.query(&statement, parameters).await.map_err(classify)
    }

    /// The first column of a statement's first row.
    pub(crate) async fn value<T>(&mut self, sql: &str, parameters: Parameters<'_>) -> Result<Option<T>>
    where
        T: for<'a> tokio_postgres::types::FromSql<'a>,
    {
        self.query(sql, parameters).await?.first().map(|row| cell(row, 0)).transpose()
    }

    /// After an error, since the schema may have changed.
    pub(crate) fn forget_schema(&mut self) {
        self.statements.clear();
        self.tables.clear();
    }
}

pub(crate) fn cell<'a, T: tokio_postgres::types::FromSql<'a>>(row: &'a Row, index: usize) -> Result<T> {
    row.try_get(index).map_err(classify)
}
