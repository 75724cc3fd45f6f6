//! Reading a table's schema from the catalog.

use std::sync::Arc;

use semel_backing::{Action, Column, ColumnDefault, ColumnType, DatabaseError, Digits, Table};
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use crate::checks::bounds;
use crate::connection::{Connection, cell};
use crate::errors::Result;
use crate::sql::text_of;

const TABLE: &str = "
    SELECT c.oid, format('%I.%I', n.nspname, c.relname),
        EXISTS (SELECT FROM pg_trigger WHERE NOT tgisinternal
            AND (tgrelid = c.oid OR tgrelid IN (SELECT relid FROM pg_partition_tree(c.oid)))),
        EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f'
            AND (confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd'))),
        EXISTS (SELECT FROM pg_constraint WHERE confrelid = c.oid),
        has_table_privilege(c.oid, 'SELECT'), has_any_column_privilege(c.oid, 'INSERT'),
        has_any_column_privilege(c.oid, 'UPDATE'), has_table_privilege(c.oid, 'DELETE')
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p') AND";

const BY_CONFIG_NAME: &str = "
    (c.relname::text = $1 AND pg_table_is_visible(c.oid) OR n.nspname || '.' || c.relname = $1)
    ORDER BY c.relname::text = $1 DESC";
const BY_QUOTED_NAME: &str = "c.oid = to_regclass($1)";

/// `chain` follows each column's domains down to the type that those rest on.
const COLUMNS: &str = r#"
    WITH RECURSIVE chain(attnum, base, modifier, is_required, has_default) AS (
        SELECT attnum, atttypid, atttypmod, attnotnull, false FROM pg_attribute
        WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
        UNION ALL
        SELECT attnum, typbasetype, greatest(modifier, typtypmod), is_required OR typnotnull,
            has_default OR typdefault IS NOT NULL
        FROM chain JOIN pg_type ON oid = base AND typtype = 'd')
    SELECT a.attname::text, base, modifier, format_type(base, -1), format_type(a.atttypid, a.atttypmod), is_required,
        a.attgenerated <> '' OR a.attidentity = 'a', a.attidentity <> '' OR has_default OR d.adbin IS NOT NULL,
        substring(pg_get_expr(d.adbin, $1) FROM '^(?:[0-9.]+|true|false|''(?:[^'']|'''')*''::[\w ".\[\]]+)$'),
        (SELECT array_position(conkey, a.attnum) FROM pg_constraint WHERE conrelid = $1 AND contype = 'p'),
        ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = base ORDER BY enumsortorder),
        quote_ident(a.attname),
        ARRAY(SELECT pg_get_expr(conbin, $1) FROM pg_constraint
            WHERE conrelid = $1 AND contype = 'c' AND NOT connoinherit AND conkey = ARRAY[a.attnum] ORDER BY conname),
        has_column_privilege($1, a.attnum, 'INSERT'), has_column_privilege($1, a.attnum, 'UPDATE')
    FROM chain JOIN pg_type t ON t.oid = base AND t.typtype <> 'd'
    JOIN pg_attribute a ON a.attrelid = $1 AND a.attnum = chain.attnum
    LEFT JOIN pg_attrdef d ON d.adrelid = $1 AND d.adnum = a.attnum
    ORDER BY a.attnum"#;

const TABLE_NAMES: &str = r"
    SELECT CASE WHEN pg_table_is_visible(c.oid) THEN c.relname::text ELSE n.nspname || '.' || c.relname END
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition AND has_table_privilege(c.oid, 'SELECT')
        AND n.nspname NOT LIKE 'pg\_%' AND n.nspname <> 'information_schema'
        AND c.relname NOT IN ('semel_progress', 'semel_rejected')
    ORDER BY 1";

/// A type's modifier counts this header too.
const HEADER_BYTES: i32 = 4;

/// A `numeric` with a scale that is negative, or above its precision, is left to the database.
fn numeric(modifier: Option<usize>) -> ColumnType {
    let Some(modifier) = modifier else { return ColumnType::Numeric { digits: None } };
    let fraction = modifier & 0xffff;
    let digits = (modifier >> 16).checked_sub(fraction).map(|whole| Digits { whole, fraction });
    digits.map_or(ColumnType::Other, |digits| ColumnType::Numeric { digits: Some(digits) })
}

fn column_type(oid: u32, modifier: i32, labels: Vec<String>) -> ColumnType {
    let length = usize::try_from(modifier - HEADER_BYTES).ok();
    let keeps_microseconds = matches!(modifier, -1 | 6);
    match Type::from_oid(oid) {
        Some(Type::INT2) => ColumnType::Integer { bits: 16 },
        Some(Type::INT4) => ColumnType::Integer { bits: 32 },
        Some(Type::INT8) => ColumnType::Integer { bits: 64 },
        Some(Type::BOOL) => ColumnType::Boolean,
        Some(Type::TEXT | Type::VARCHAR) => ColumnType::Text { limit: length },
        Some(Type::BPCHAR) => length.map_or(ColumnType::Other, |width| ColumnType::Char { width }),
        Some(Type::NUMERIC) => numeric(length),
        Some(Type::FLOAT4 | Type::FLOAT8) => ColumnType::Float,
        Some(Type::UUID) => ColumnType::Uuid,
        Some(Type::DATE) => ColumnType::Date,
        Some(Type::TIMESTAMP) if keeps_microseconds => ColumnType::Timestamp { has_zone: false },
        Some(Type::TIMESTAMPTZ) if keeps_microseconds => ColumnType::Timestamp { has_zone: true },
        Some(Type::JSON | Type::JSONB) => ColumnType::Json,
        _ if !labels.is_empty() => ColumnType::Enum { labels },
        _ => ColumnType::Other,
    }
}

async fn column_default(
    connection: &mut Connection,
    row: &Row,
    declared_type: &str,
) -> Result<ColumnDefault> {
    let is_generated: bool = cell(row, 6)?;
    let has_default: bool = cell(row, 7)?;
    if is_generated {
        return Ok(ColumnDefault::Generated);
    }
    let Some(literal) = cell::<Option<&str>>(row, 8)? else {
        return Ok(if has_default { ColumnDefault::Computed } else { ColumnDefault::Null });
    };
    let sql = format!("SELECT {}", text_of(&format!("({literal})::{declared_type}")));
    match connection.value(&sql, &[]).await {
        Ok(Some(Some(text))) => Ok(ColumnDefault::Constant(text)),
        Ok(_) | Err(DatabaseError::Refused(_)) => Ok(ColumnDefault::Computed),
        Err(error) => Err(error),
    }
}

/// The actions whose cells say that the user lacks their privileges.
fn forbidden(row: &Row, cells: impl IntoIterator<Item = (usize, Action)>) -> Result<Vec<Action>> {
    let mut forbidden = Vec::new();
    for (index, action) in cells {
        if !cell::<bool>(row, index)? {
            forbidden.push(action);
        }
    }
    Ok(forbidden)
}

async fn column(connection: &mut Connection, row: &Row) -> Result<Column> {
    let declared_type: String = cell(row, 4)?;
    let quoted_name = cell(row, 11)?;
    let checks: Vec<&str> = cell(row, 12)?;
    Ok(Column {
        forbidden: forbidden(row, [(13, Action::Insert), (14, Action::Update)])?,
        name: cell(row, 0)?,
        column_type: column_type(cell(row, 1)?, cell(row, 2)?, cell(row, 10)?),
        sql_type: cell(row, 3)?,
        is_required: cell(row, 5)?,
        default: column_default(connection, row, &declared_type).await?,
        bounds: checks.into_iter().flat_map(|check| bounds(check, quoted_name)).collect(),
        declared_type,
    })
}

async fn find(connection: &mut Connection, condition: &str, name: &str) -> Result<Option<Table>> {
    let found = connection.query(&format!("{TABLE} {condition}"), &[&name]).await?;
    let Some(found) = found.first() else { return Ok(None) };
    let name: String = cell(found, 1)?;
    if !cell::<bool>(found, 5)? {
        return Err(DatabaseError::Refused(format!("this user lacks the privilege SELECT on {name}")));
    }
    let mut key = Vec::new();
    let mut fields = Vec::new();
    for row in connection.query(COLUMNS, &[&cell::<u32>(found, 0)?]).await? {
        let column = column(connection, &row).await?;
        match cell::<Option<i32>>(&row, 9)? {
            Some(place) => key.push((place, column)),
            None => fields.push(column),
        }
    }
    key.sort_by_key(|(place, _)| *place);
    let has_triggers = cell(found, 2)?;
    let has_generated = fields.iter().any(|column| column.default == ColumnDefault::Generated);
    Ok(Some(Table {
        name,
        key: key.into_iter().map(|(_, column)| column).collect(),
        fields,
        alters_writes: has_triggers || has_generated,
        has_cascades: cell(found, 3)?,
        is_referenced: cell(found, 4)?,
        forbidden: forbidden(found, [(6, Action::Insert), (7, Action::Update), (8, Action::Delete)])?,
    }))
}

/// The table with a name from a config.
pub(crate) async fn describe(connection: &mut Connection, name: &str) -> Result<Option<Table>> {
    find(connection, BY_CONFIG_NAME, name).await
}

/// The table with a name from the journal. Its writes wait while it is missing or closed to this user.
pub(crate) async fn table_to_write(connection: &mut Connection, name: &str) -> Result<Arc<Table>> {
    if let Some(table) = connection.tables.get(name) {
        return Ok(table.clone());
    }
    let table = match find(connection, BY_QUOTED_NAME, name).await {
        Ok(Some(table)) => Arc::new(table),
        Ok(None) => return Err(DatabaseError::HeldUp(format!("the table {name} is missing"))),
        Err(DatabaseError::Refused(why)) => return Err(DatabaseError::HeldUp(why)),
        Err(error) => return Err(error),
    };
    connection.tables.insert(name.into(), table.clone());
    Ok(table)
}

pub(crate) async fn table_names(connection: &mut Connection) -> Result<Vec<String>> {
    connection.query(TABLE_NAMES, &[]).await?.iter().map(|row| cell(row, 0)).collect()
}
