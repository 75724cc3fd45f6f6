//! Taking a step: one SQL transaction that moves the progress row and writes a batch, or does neither.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::{join, join_all};
use semel_backing::{Action, Change, Column, DatabaseError, Step, Table, Work};
use tokio_postgres::Statement;

use crate::catalog::table_to_write;
use crate::connection::{Connection, Parameters};
use crate::errors::{Result, classify};
use crate::ledger::{self, ProgressRow};
use crate::plan::{self, Group};
use crate::sql::{given_rows, list, quote};

/// Statements that are sent before the first one's answer is read.
const PIPELINE: usize = 24;

type Tables = HashMap<String, Arc<Table>>;

/// The parts of the statements for one group. Its parameters are the key's columns and then those that it sets.
struct Phrases<'a> {
    table: &'a Table,
    columns: Vec<&'a Column>,
}

impl<'a> Phrases<'a> {
    fn new(table: &'a Table, change: &Change) -> Result<Self> {
        if change.row.key.len() != table.key.len() {
            return Err(DatabaseError::Refused(format!("the primary key of {} has changed", table.name)));
        }
        let mut columns: Vec<_> = table.key.iter().collect();
        for (name, _) in &change.values {
            let missing =
                || DatabaseError::Refused(format!("the table {} has no column {name:?}", table.name));
            columns.push(table.fields.iter().find(|column| column.name == *name).ok_or_else(missing)?);
        }
        Ok(Self { table, columns })
    }

    fn value(&self, index: usize) -> String {
        format!("v.c{index}::{}", self.columns[index].sql_type)
    }

    fn equation(&self, index: usize) -> String {
        format!("{} = {}", quote(&self.columns[index].name), self.value(index))
    }

    fn has_same_key(&self) -> String {
        let terms: Vec<_> =
            (0..self.table.key.len()).map(|index| format!("t.{}", self.equation(index))).collect();
        terms.join(" AND ")
    }

    fn given(&self) -> String {
        given_rows(self.columns.len())
    }

    fn insert(&self) -> String {
        let names = list(self.columns.iter().map(|column| quote(&column.name)));
        let values = list((0..self.columns.len()).map(|index| self.value(index)));
        format!(
            "INSERT INTO {} ({names}) OVERRIDING SYSTEM VALUE SELECT {values} FROM {}",
            self.table.name,
            self.given()
        )
    }

    /// `ON CONFLICT` would want every required column, even of a row that is there.
    fn insert_if_absent(&self) -> String {
        format!(
            "{} WHERE NOT EXISTS (SELECT FROM {} t WHERE {})",
            self.insert(),
            self.table.name,
            self.has_same_key()
        )
    }

    /// `None` if there is nothing to set.
    fn update(&self, resets_others: bool) -> Option<String> {
        let mut settings: Vec<_> =
            (self.table.key.len()..self.columns.len()).map(|index| self.equation(index)).collect();
        let others =
            self.table.fields.iter().filter(|column| resets_others && !self.columns.contains(column));
        settings.extend(others.map(|column| format!("{} = DEFAULT", quote(&column.name))));
        let table = &self.table.name;
        let has_settings = !settings.is_empty();
        has_settings.then(|| {
            format!(
                "UPDATE {table} t SET {} FROM {} WHERE {}",
                list(settings),
                self.given(),
                self.has_same_key()
            )
        })
    }

    fn delete(&self) -> String {
        format!("DELETE FROM {} t USING {} WHERE {}", self.table.name, self.given(), self.has_same_key())
    }

    fn statements(&self, action: Action) -> Vec<String> {
        match action {
            Action::Insert => vec![self.insert()],
            Action::Update => self.update(false).into_iter().collect(),
            Action::Upsert => self.update(false).into_iter().chain([self.insert_if_absent()]).collect(),
            Action::Replace => self.update(true).into_iter().chain([self.insert_if_absent()]).collect(),
            Action::Delete => vec![self.delete()],
        }
    }
}

/// A statement with the rows that it writes.
struct Write<'a> {
    statement: Statement,
    group: &'a Group,
}

impl Write<'_> {
    /// An array for each column.
    fn parameters(&self) -> Vec<Vec<Option<&str>>> {
        let mut arrays = vec![Vec::with_capacity(self.group.len()); self.statement.params().len()];
        for change in self.group {
            let key = change.row.key.iter().map(|value| Some(value.as_str()));
            let values = change.values.iter().map(|(_, value)| value.as_deref());
            for (array, value) in arrays.iter_mut().zip(key.chain(values)) {
                array.push(value);
            }
        }
        arrays
    }

    async fn run(&self, connection: &Connection) -> Result<()> {
        let count =
            connection.client.execute_raw(&self.statement, self.parameters()).await.map_err(classify)?;
        let Change { row, action, .. } = &self.group[0];
        // An update that finds no row would be lost without a word.
        if *action == Action::Update && count < self.group.len() as u64 {
            return Err(DatabaseError::Refused(format!(
                "a row of {} that it updates no longer exists",
                row.table
            )));
        }
        Ok(())
    }
}

async fn tables_of(connection: &mut Connection, changes: &[Change]) -> Result<Tables> {
    let mut tables = Tables::new();
    for change in changes {
        let name = &change.row.table;
        if !tables.contains_key(name) {
            tables.insert(name.clone(), table_to_write(connection, name).await?);
        }
    }
    Ok(tables)
}

async fn prepare<'a>(
    connection: &mut Connection,
    tables: &Tables,
    groups: &'a [Group],
) -> Result<Vec<Write<'a>>> {
    let mut writes = Vec::new();
    for group in groups {
        let first = &group[0];
        for sql in Phrases::new(&tables[&first.row.table], first)?.statements(first.action) {
            writes.push(Write { statement: connection.prepare(&sql).await.map_err(classify)?, group });
        }
    }
    Ok(writes)
}

/// Each future sends its statement when it is first polled, so they run in this order. The first error is the cause.
async fn run_all(connection: &Connection, writes: &[Write<'_>]) -> Result<()> {
    let runs: Vec<_> = writes.iter().map(|write| write.run(connection)).collect();
    join_all(runs).await.into_iter().collect()
}

/// All of a step but its end.
async fn begin(connection: &mut Connection, store: &str, Step { from, to, work }: Step) -> Result<()> {
    let mut tables = Tables::new();
    if let Work::ApplyInOrder(changes) | Work::ApplyMerged(changes) = &work {
        tables = tables_of(connection, changes).await?;
    }
    let has_dependents = |name: &str| tables[name].is_referenced || tables[name].alters_writes;
    let (groups, rejection) = match work {
        Work::ApplyInOrder(changes) => (changes.into_iter().map(|change| vec![change]).collect(), None),
        Work::ApplyMerged(changes) => (plan::merge(changes, has_dependents), None),
        Work::Reject(rejection) => (Vec::new(), Some(rejection)),
        Work::None => (Vec::new(), None),
    };
    let writes = prepare(connection, &tables, &groups).await?;
    let swap = connection.prepare(ledger::MOVE).await.map_err(classify)?;

    let [from, to] = [&from, &to].map(ProgressRow::from);
    let parameters: Parameters<'_> = &[
        &store,
        &from.lanes,
        &from.rejections,
        &from.taints,
        &to.applied,
        &to.lanes,
        &to.bytes,
        &to.rejections,
        &to.taints,
        &to.stamps,
    ];
    let client = &connection.client;
    let opening =
        join(client.batch_execute("BEGIN; SET CONSTRAINTS ALL DEFERRED"), client.execute(&swap, parameters));
    let mut windows = writes.chunks(PIPELINE);
    let ((begun, swapped), written) =
        join(opening, run_all(connection, windows.next().unwrap_or_default())).await;
    // Whatever goes wrong with the progress row is no fault of the batch.
    let swapped = begun.and(swapped).map_err(|error| match classify(error) {
        DatabaseError::Refused(why) => DatabaseError::HeldUp(why),
        other => other,
    })?;
    if swapped != 1 {
        return Err(DatabaseError::Overtaken);
    }
    written?;
    for window in windows {
        run_all(connection, window).await?;
    }
    match rejection {
        Some(rejection) => ledger::keep_rejected(connection, store, &rejection).await,
        None => Ok(()),
    }
}

pub(crate) async fn advance(connection: &mut Connection, store: &str, step: Step) -> Result<()> {
    let outcome = begin(connection, store, step).await;
    let ending = if outcome.is_ok() { "COMMIT" } else { "ROLLBACK" };
    connection.client.batch_execute(ending).await.map_err(classify).and(outcome)
}
