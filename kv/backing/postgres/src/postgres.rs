//! The calls of a store to PostgreSQL.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use semel_backing::{
    Call, Column, Database, DatabaseError, Fetched, Login, QueryRows, Rejection, Rejections, Standing, Step,
    StoreId, Table,
};

use crate::connection::Connection;
use crate::errors::Result;
use crate::pool::{Pool, Purpose};
use crate::target::Target;
use crate::worker::Worker;
use crate::{catalog, ledger, queries, reads, writes};

/// A statement on rows is planned once, and always goes by the primary key, however small the table was then.
const BY_KEY: &str = "SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off; SET jit = off";

const WATCHING: Purpose = Purpose { connections: 1, limit: Duration::from_secs(2), settings: "" };
const READING: Purpose = Purpose { connections: 4, limit: Duration::from_secs(5), settings: BY_KEY };
const WRITING: Purpose = Purpose { connections: 1, limit: Duration::from_secs(60), settings: BY_KEY };
const QUERYING: Purpose = Purpose {
    connections: 4,
    limit: Duration::from_secs(30),
    settings: "SET default_transaction_read_only = on",
};

/// A PostgreSQL server. Connections are made when they are needed, and again when they are lost.
pub struct Postgres {
    target: Arc<Target>,
    worker: Worker,
    watching: Arc<Pool>,
    reading: Arc<Pool>,
    writing: Arc<Pool>,
    querying: Arc<Pool>,
}

impl Postgres {
    /// Checks the URL and reads any CA's file, but does not connect.
    pub fn new(login: &Login) -> Result<Self, DatabaseError> {
        let target = Arc::new(Target::new(login)?);
        Ok(Self {
            worker: Worker::start()?,
            watching: Pool::new(&target, WATCHING),
            reading: Pool::new(&target, READING),
            writing: Pool::new(&target, WRITING),
            querying: Pool::new(&target, QUERYING),
            target,
        })
    }

    /// The tables that the user may read, named as a config would name them.
    pub fn table_names(&self) -> Call<Vec<String>> {
        self.call(&self.reading, |connection| Box::pin(catalog::table_names(connection)))
    }

    fn call<T: Send + 'static>(
        &self,
        pool: &Arc<Pool>,
        work: impl for<'a> FnOnce(&'a mut Connection) -> BoxFuture<'a, Result<T>> + Send + 'static,
    ) -> Call<T> {
        let pool = pool.clone();
        self.worker.run(async move { pool.run(work).await })
    }
}

impl Database for Postgres {
    fn address(&self) -> String {
        self.target.address()
    }

    fn ping(&self) -> Call<()> {
        self.call(&self.watching, |connection| {
            Box::pin(async { connection.query("SELECT", &[]).await.map(drop) })
        })
    }

    fn describe(&self, name: &str) -> Call<Option<Table>> {
        let name = name.to_owned();
        self.call(&self.reading, |connection| {
            Box::pin(async move { catalog::describe(connection, &name).await })
        })
    }

    fn check_query(&self, sql: &str) -> Call<()> {
        let sql = sql.to_owned();
        self.call(&self.querying, |connection| {
            Box::pin(async move { queries::prepare(connection, &sql).await.map(drop) })
        })
    }

    fn prepare(&self) -> Call<()> {
        self.call(&self.reading, |connection| Box::pin(ledger::create(connection)))
    }

    fn fetch(&self, store: &StoreId, table: &Arc<Table>, keys: Vec<Vec<String>>) -> Call<Vec<Fetched>> {
        let store = store.0.clone();
        let table = table.clone();
        self.call(&self.reading, |connection| {
            Box::pin(async move { reads::fetch(connection, &store, &table, &keys).await })
        })
    }

    fn normalize(&self, column: &Column, text: String) -> Call<String> {
        let column = column.clone();
        self.call(&self.reading, |connection| {
            Box::pin(async move { reads::normalize(connection, &column, &text).await })
        })
    }

    fn query(&self, store: &StoreId, applied: u64, sql: &str, arguments: Vec<String>) -> Call<QueryRows> {
        let store = store.0.clone();
        let sql = sql.to_owned();
        self.call(&self.querying, move |connection| {
            Box::pin(async move { queries::run(connection, &store, applied, &sql, &arguments).await })
        })
    }

    fn standing(&self, store: &StoreId) -> Call<Standing> {
        let store = store.0.clone();
        self.call(&self.writing, |connection| {
            Box::pin(async move { ledger::standing(connection, &store).await })
        })
    }

    fn advance(&self, store: &StoreId, step: Step) -> Call<()> {
        let store = store.0.clone();
        self.call(&self.writing, |connection| {
            Box::pin(async move { writes::advance(connection, &store, step).await })
        })
    }

    fn rejected(&self, store: &StoreId, which: Rejections) -> Call<Vec<Rejection>> {
        let store = store.0.clone();
        self.call(&self.reading, move |connection| {
            Box::pin(async move { ledger::rejected(connection, &store, which).await })
        })
    }

    fn count_rejected(&self, store: &StoreId) -> Call<u64> {
        let store = store.0.clone();
        self.call(&self.reading, |connection| {
            Box::pin(async move { ledger::count_rejected(connection, &store).await })
        })
    }

    fn drop_rejected(&self, store: &StoreId, id: u64) -> Call<bool> {
        let store = store.0.clone();
        self.call(&self.reading, move |connection| {
            Box::pin(async move { ledger::drop_rejected(connection, &store, id).await })
        })
    }
}
