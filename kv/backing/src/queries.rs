//! The config's SQL queries. One sees every acknowledged write to the tables that it depends on.

use std::rc::Rc;

use bytes::Bytes;
use semel_store::{Error, Result};

use crate::backing::Backing;
use crate::database::QueryRows;
use crate::journal::TableHash;
use crate::query_cache::{Basis, Question};

fn text(argument: &Bytes) -> Result<String> {
    let text =
        str::from_utf8(argument).map_err(|_| Error::invalid("a query's name and arguments must be UTF-8"))?;
    Ok(text.into())
}

impl Backing {
    /// The rows of the query `name`, from its cache unless one of its tables has been written since.
    pub async fn query(&self, name: &Bytes, arguments: &[Bytes]) -> Result<Rc<QueryRows>> {
        let question =
            Question { name: text(name)?, arguments: arguments.iter().map(text).collect::<Result<_>>()? };
        let Some(query) = self.config.queries.get(&question.name) else {
            return Err(Error::invalid(format!("the backing config has no query {:.128?}", question.name)));
        };
        let tables =
            self.mapping().await?.tables.iter().filter(|table| query.depends.contains(&table.config.name));
        let tables: Vec<_> = tables.map(|table| TableHash::of(&table.schema.name)).collect();
        let basis =
            Basis { last_writes: self.journal.end_for(&tables).await?, flushed_at: self.flushed_at.get() };
        if let Some(rows) = self.query_cache.borrow_mut().get(&question, &basis) {
            self.counts.borrow_mut().query_hits += 1;
            return Ok(rows);
        }

        self.check_readable()?;
        self.await_applied(|tail| tail.has_reached(&basis.last_writes)).await?;
        let store_id = &self.mapping().await?.store_id;
        let applied = self.journal.progress().tail.count();
        let call = self.database.query(store_id, applied, &query.sql, question.arguments.clone());
        let rows = Rc::new(self.call(call).await?);
        self.counts.borrow_mut().query_misses += 1;
        self.query_cache.borrow_mut().insert(question, basis, rows.clone());
        Ok(rows)
    }
}
