//! A blocking client, for benchmarks and tests.

use semel_backing::{DatabaseError, Login, QueryRows};
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::SimpleQueryMessage;

use crate::connection::{Connection, cell};
use crate::errors::{Result, classify};
use crate::queries::Text;
use crate::target::Target;

/// One connection with the server's own settings, which runs on the calling thread.
pub struct Session {
    connection: Connection,
    runtime: Runtime,
}

impl Session {
    /// Logs in.
    pub fn connect(url: &str) -> Result<Self, DatabaseError> {
        let target = Target::new(&Login { url: url.into(), password: None, ca_file: None })?;
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| DatabaseError::HeldUp(error.to_string()))?;
        Ok(Self { connection: Connection::new(runtime.block_on(target.connect())?), runtime })
    }

    /// Runs some statements, and gives the rows of all of them.
    pub fn run(&mut self, sql: &str) -> Result<QueryRows, DatabaseError> {
        let mut rows = QueryRows::new();
        for message in self.runtime.block_on(self.connection.client.simple_query(sql)).map_err(classify)? {
            if let SimpleQueryMessage::Row(row) = message {
                rows.push((0..row.len()).map(|index| row.get(index).map(String::from)).collect());
            }
        }
        Ok(rows)
    }

    /// Runs one statement, which is prepared the first time. Any columns that it gives must be of a text type.
    pub fn run_prepared(&mut self, sql: &str, arguments: &[&str]) -> Result<QueryRows, DatabaseError> {
        let arguments: Vec<_> = arguments.iter().map(|argument| Text(argument)).collect();
        let parameters: Vec<_> = arguments.iter().map(|argument| argument as _).collect();
        let rows = self.runtime.block_on(self.connection.query(sql, &parameters))?;
        rows.iter().map(|row| (0..row.len()).map(|index| cell(row, index)).collect()).collect()
    }
}
