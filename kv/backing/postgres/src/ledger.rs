//! The tables that Semel keeps in the database: each store's progress, and its rejected transactions.
//! `docs/format.md` describes them.

use semel_backing::{DatabaseError, Place, Position, Rejection, Rejections, Standing};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_postgres::Row;

use crate::connection::{Connection, cell};
use crate::errors::{Result, classify};

const VERSION: i32 = 1;

/// Several nodes may start at once, and `IF NOT EXISTS` alone would let them collide.
const CREATE: &str = "
    SELECT pg_advisory_xact_lock(hashtext('semel_progress'));
    CREATE TABLE IF NOT EXISTS semel_progress (
        store text PRIMARY KEY, version integer NOT NULL, applied bigint NOT NULL, lanes bigint[] NOT NULL,
        bytes bigint NOT NULL, rejections bigint NOT NULL, taints text NOT NULL, stamps text NOT NULL,
        updated_at timestamptz NOT NULL);
    CREATE TABLE IF NOT EXISTS semel_rejected (
        store text, id bigint, lane integer NOT NULL, number bigint NOT NULL, made_ns bigint NOT NULL,
        reason text NOT NULL, changes json NOT NULL, PRIMARY KEY (store, id))";

pub(crate) const MOVE: &str = "
    UPDATE semel_progress SET applied = $5, lanes = $6, bytes = $7, rejections = $8, taints = $9, stamps = $10,
        updated_at = now()
    WHERE store = $1 AND lanes = $2 AND rejections = $3 AND taints = $4";

const REJECTED: &str =
    "SELECT id, lane, number, made_ns, reason, changes::text FROM semel_rejected WHERE store = $1";

/// In ASCII, which a database of any encoding can hold.
fn to_json(value: &impl Serialize) -> String {
    let mut ascii = String::new();
    for unit in serde_json::to_string(value).expect("plain data can be encoded").encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => ascii.push(byte.into()),
            _ => ascii += &format!("\\u{unit:04x}"),
        }
    }
    ascii
}

fn from_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    let altered =
        |error| DatabaseError::HeldUp(format!("a row of Semel's own tables has been altered: {error}"));
    serde_json::from_str(text).map_err(altered)
}

/// A [`Standing`] as its columns.
pub(crate) struct ProgressRow {
    pub(crate) applied: i64,
    pub(crate) lanes: Vec<i64>,
    pub(crate) bytes: i64,
    pub(crate) rejections: i64,
    pub(crate) taints: String,
    pub(crate) stamps: String,
}

impl From<&Standing> for ProgressRow {
    fn from(Standing { position, stamps, rejections, taints }: &Standing) -> Self {
        Self {
            applied: position.count() as i64,
            lanes: position.lanes.iter().map(|&count| count as i64).collect(),
            bytes: position.bytes as i64,
            rejections: *rejections as i64,
            taints: to_json(taints),
            stamps: to_json(stamps),
        }
    }
}

/// A user who may not make tables can still use those that another has made.
pub(crate) async fn create(connection: &mut Connection) -> Result<()> {
    let sql =
        "SELECT to_regclass('semel_progress') IS NOT NULL AND to_regclass('semel_rejected') IS NOT NULL";
    if connection.value(sql, &[]).await? == Some(true) {
        return Ok(());
    }
    connection.client.batch_execute(CREATE).await.map_err(|error| match classify(error) {
        DatabaseError::HeldUp(why) => DatabaseError::HeldUp(format!("semel_progress cannot be made: {why}")),
        other => other,
    })
}

pub(crate) async fn applied(connection: &mut Connection, store: &str) -> Result<u64> {
    let applied: Option<i64> =
        connection.value("SELECT applied FROM semel_progress WHERE store = $1", &[&store]).await?;
    Ok(applied.unwrap_or(0) as u64)
}

fn read_standing(row: &Row) -> Result<Standing> {
    let version: i32 = cell(row, 0)?;
    if version != VERSION {
        return Err(DatabaseError::HeldUp(format!(
            "semel_progress has version {version}, which takes a newer Semel"
        )));
    }
    let lanes = cell::<Vec<i64>>(row, 1)?.into_iter().map(|count| count as u64).collect();
    Ok(Standing {
        position: Position { lanes, bytes: cell::<i64>(row, 2)? as u64 },
        rejections: cell::<i64>(row, 3)? as u64,
        taints: from_json(cell(row, 4)?)?,
        stamps: from_json(cell(row, 5)?)?,
    })
}

pub(crate) async fn standing(connection: &mut Connection, store: &str) -> Result<Standing> {
    create(connection).await?;
    let select =
        "SELECT version, lanes, bytes, rejections, taints, stamps FROM semel_progress WHERE store = $1";
    let insert =
        "INSERT INTO semel_progress VALUES ($1, $2, 0, $3, 0, 0, $4, $5, now()) ON CONFLICT DO NOTHING";
    loop {
        if let Some(row) = connection.query(select, &[&store]).await?.first() {
            return read_standing(row);
        }
        let start = ProgressRow::from(&Standing::default());
        connection.query(insert, &[&store, &VERSION, &start.lanes, &start.taints, &start.stamps]).await?;
    }
}

pub(crate) async fn keep_rejected(
    connection: &mut Connection,
    store: &str,
    rejection: &Rejection,
) -> Result<()> {
    let Rejection { id, place, made_ns, reason, changes } = rejection;
    let sql = "INSERT INTO semel_rejected VALUES ($1, $2, $3, $4, $5, $6, $7::text::json)";
    let [id, number, made_ns] = [*id, place.number, *made_ns].map(|value| value as i64);
    let lane = i32::from(place.lane);
    connection.query(sql, &[&store, &id, &lane, &number, &made_ns, reason, &to_json(changes)]).await.map(drop)
}

fn read_rejection(row: &Row) -> Result<Rejection> {
    Ok(Rejection {
        id: cell::<i64>(row, 0)? as u64,
        place: Place { lane: cell::<i32>(row, 1)? as u8, number: cell::<i64>(row, 2)? as u64 },
        made_ns: cell::<i64>(row, 3)? as u64,
        reason: cell(row, 4)?,
        changes: from_json(cell(row, 5)?)?,
    })
}

pub(crate) async fn rejected(
    connection: &mut Connection,
    store: &str,
    which: Rejections,
) -> Result<Vec<Rejection>> {
    let rows = match which {
        Rejections::After(id) => {
            let sql = format!("{REJECTED} AND id > $2 ORDER BY id LIMIT 64");
            connection.query(&sql, &[&store, &(id as i64)]).await?
        }
        Rejections::At(Place { lane, number }) => {
            let sql = format!("{REJECTED} AND lane = $2 AND number = $3");
            connection.query(&sql, &[&store, &i32::from(lane), &(number as i64)]).await?
        }
    };
    rows.iter().map(read_rejection).collect()
}

pub(crate) async fn count_rejected(connection: &mut Connection, store: &str) -> Result<u64> {
    let count: Option<i64> =
        connection.value("SELECT count(*) FROM semel_rejected WHERE store = $1", &[&store]).await?;
    Ok(count.unwrap_or(0) as u64)
}

pub(crate) async fn drop_rejected(connection: &mut Connection, store: &str, id: u64) -> Result<bool> {
    let sql = "DELETE FROM semel_rejected WHERE store = $1 AND id = $2 RETURNING id";
    Ok(!connection.query(sql, &[&store, &(id as i64)]).await?.is_empty())
}
