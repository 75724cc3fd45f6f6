//! Reading rows by their keys, and asking what a column makes of some text.

use bytes::Bytes;
use semel_backing::{Column, ColumnType, DatabaseError, Fetched, Table};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use crate::connection::{Connection, cell};
use crate::errors::Result;
use crate::sql::{given_rows, list, quote, text_of};

/// A key's value has no padding.
fn key_text(column: &Column, expression: &str) -> String {
    match column.column_type {
        ColumnType::Char { .. } => format!("({expression})::text"),
        _ => format!("concat({expression})"),
    }
}

/// It gives the progress, whether there is a row, the key and then the fields.
fn fetch_sql(table: &Table) -> String {
    let mut matches = Vec::new();
    let mut shown = Vec::new();
    let mut taken = vec!["true AS is_there".to_owned()];
    for (index, column) in table.key.iter().enumerate() {
        let stored = format!("t.{}", quote(&column.name));
        let given = format!("v.c{index}::{}", column.declared_type);
        matches.push(format!("{stored} = {given}"));
        taken.push(format!("{} AS k{index}", key_text(column, &stored)));
        shown.push(format!("coalesce(r.k{index}, {})", key_text(column, &given)));
    }
    for (index, column) in table.fields.iter().enumerate() {
        taken.push(format!("{} AS f{index}", text_of(&format!("t.{}", quote(&column.name)))));
        shown.push(format!("r.f{index}"));
    }
    format!(
        "SELECT (SELECT applied FROM semel_progress WHERE store = ${store}), r.is_there IS NOT NULL, {shown} FROM {given} \
         LEFT JOIN LATERAL (SELECT {taken} FROM {table} t WHERE {matches} LIMIT 1) r ON true ORDER BY v.place",
        store = table.key.len() + 1,
        shown = list(shown),
        given = given_rows(table.key.len()),
        taken = list(taken),
        table = table.name,
        matches = matches.join(" AND "),
    )
}

fn fetched(table: &Table, row: &Row) -> Result<Fetched> {
    const FIRST_KEY: usize = 2;
    let first_field = FIRST_KEY + table.key.len();
    let mut fields = Vec::new();
    for (index, column) in (first_field..).zip(&table.fields) {
        if let Some(text) = cell::<Option<String>>(row, index)? {
            fields.push((Bytes::from(column.name.clone()), Bytes::from(text)));
        }
    }
    Ok(Fetched {
        key: (FIRST_KEY..first_field).map(|index| cell(row, index)).collect::<Result<_>>()?,
        fields: cell::<bool>(row, 1)?.then_some(fields),
        applied: cell::<Option<i64>>(row, 0)?.unwrap_or(0) as u64,
    })
}

pub(crate) async fn fetch(
    connection: &mut Connection,
    store: &str,
    table: &Table,
    keys: &[Vec<String>],
) -> Result<Vec<Fetched>> {
    let column = |index: usize| keys.iter().map(|key| key[index].as_str()).collect();
    let columns: Vec<Vec<&str>> = (0..table.key.len()).map(column).collect();
    let mut parameters: Vec<_> = columns.iter().map(|column| column as &(dyn ToSql + Sync)).collect();
    parameters.push(&store);
    let rows = connection.query(&fetch_sql(table), &parameters).await?;
    rows.iter().map(|row| fetched(table, row)).collect()
}

pub(crate) async fn normalize(connection: &mut Connection, column: &Column, text: &str) -> Result<String> {
    let declared = &column.declared_type;
    let sql = match column.column_type {
        ColumnType::Json => format!("SELECT concat($1::text::{declared})"),
        // A cast would cut a value that is too long short. This refuses it, as an INSERT does.
        _ => format!(
            "SELECT concat(v) FROM json_to_record(json_build_object('v', $1::text)) AS r(v {declared})"
        ),
    };
    let normal = connection.value(&sql, &[&text]).await?;
    normal.ok_or_else(|| DatabaseError::HeldUp("it gave no value back".into()))
}
