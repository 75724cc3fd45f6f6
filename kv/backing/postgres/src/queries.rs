//! The config's queries. Their arguments and their results are text, whatever their types.

use std::error::Error;
use std::pin::pin;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use semel_backing::{DatabaseError, QueryRows};
use tokio_postgres::Statement;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use crate::connection::{Connection, cell};
use crate::errors::{Result, classify_for_query};
use crate::ledger;
use crate::sql::{list, text_of};

const MAX_RESULT_BYTES: usize = 64 << 20;

/// An argument that the server parses as whatever type it expects.
#[derive(Debug)]
pub(crate) struct Text<'a>(pub(crate) &'a str);

impl ToSql for Text<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        out.extend_from_slice(self.0.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

/// Prepares a query so that each of its columns comes as text.
pub(crate) async fn prepare(connection: &mut Connection, sql: &str) -> Result<Statement> {
    let sql = sql.trim().trim_end_matches(';');
    let count = connection.prepare(sql).await.map_err(classify_for_query)?.columns().len();
    let not_a_select =
        || DatabaseError::Refused("it must be a SELECT that has columns and writes nothing".into());
    let names = || (0..count).map(|index| format!("c{index}"));
    let wrapped =
        format!("SELECT {} FROM ({sql}\n) AS q({})", list(names().map(|name| text_of(&name))), list(names()));
    connection.prepare(&wrapped).await.map_err(|error| match classify_for_query(error) {
        DatabaseError::Refused(_) => not_a_select(),
        other => other,
    })
}

pub(crate) async fn run(
    connection: &mut Connection,
    store: &str,
    applied: u64,
    sql: &str,
    arguments: &[String],
) -> Result<QueryRows> {
    let statement = prepare(connection, sql).await?;
    let wanted = statement.params().len();
    if wanted != arguments.len() {
        return Err(DatabaseError::Refused(format!(
            "the query takes {wanted} arguments, not {}",
            arguments.len()
        )));
    }
    if ledger::applied(connection, store).await? < applied {
        return Err(DatabaseError::HeldUp("it lacks writes that it had taken".into()));
    }
    let arguments: Vec<_> = arguments.iter().map(|argument| Text(argument)).collect();
    let mut stream =
        pin!(connection.client.query_raw(&statement, arguments).await.map_err(classify_for_query)?);
    let mut rows = QueryRows::new();
    let mut bytes = 0;
    while let Some(row) = stream.try_next().await.map_err(classify_for_query)? {
        bytes += row.raw_size_bytes() + (1 + row.len()) * size_of::<String>();
        if bytes > MAX_RESULT_BYTES {
            return Err(DatabaseError::Refused("the result is over the limit of 64 MiB".into()));
        }
        rows.push((0..row.len()).map(|index| cell(&row, index)).collect::<Result<_>>()?);
    }
    Ok(rows)
}
