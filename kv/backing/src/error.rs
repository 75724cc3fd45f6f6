//! Why a store cannot be put in front of a database.

use std::path::PathBuf;

use crate::database::DatabaseError;

/// What is wrong with a config, by itself or beside the database. No message holds a password.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum SetupError {
    #[error("backing config {}: {why}", path.display())]
    Config { path: PathBuf, why: String },
    #[error("password file {}: {why}", path.display())]
    PasswordFile { path: PathBuf, why: String },
    #[error("the database has no table {table:?}; names are case-sensitive, and may start with a schema")]
    NoTable { table: String },
    #[error("the table {table} is mapped twice, but a row can have only one key")]
    MappedTwice { table: String },
    #[error("the table {table} has no primary key")]
    NoPrimaryKey { table: String },
    #[error(
        "the table {table} cannot be mapped: its key's column {column} is {sql_type}, whose equal values have several spellings"
    )]
    AmbiguousKey { table: String, column: String, sql_type: String },
    #[error("the table {table} has no column {column:?}")]
    NoColumn { table: String, column: String },
    #[error("the key of {table} must name exactly the columns of its primary key: {columns}")]
    NotPrimaryKey { table: String, columns: String },
    #[error("the query {name:?}: {cause}")]
    Query { name: String, cause: DatabaseError },
    #[error(transparent)]
    Database(#[from] DatabaseError),
    #[error(transparent)]
    Store(#[from] semel_store::Error),
    #[error(
        "this image has writes that are not in its backing database yet; serve it with --backing until `semel backing drain` succeeds"
    )]
    Undrained,
    #[error(
        "--backing does not work in a cluster made with --replication hermes, --reads any or --ownership"
    )]
    OtherProtocols,
}

impl From<SetupError> for semel_store::Error {
    fn from(error: SetupError) -> Self {
        match error {
            SetupError::Store(error) => error,
            other => Self::Invalid(other.to_string()),
        }
    }
}
