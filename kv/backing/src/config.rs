//! The config file: the database, the tables that keys stand for, and the queries.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use semel_nvme_emu::text::{parse_size, parse_toml, read_settings};
use serde::Deserialize;

use crate::error::SetupError;
use crate::pattern::Pattern;

const DEFAULT_BACKLOG_BYTES: u64 = 1 << 30;

/// When a write is acknowledged, and what becomes of the cached row.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    /// Once it is durable in the store.
    #[serde(alias = "write-back")]
    Back,
    /// Once it is in the database too.
    #[default]
    #[serde(alias = "write-through")]
    Through,
    /// The same, and the next read takes the row from the database again.
    #[serde(alias = "write-around")]
    Around,
}

/// A `[[table]]`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TableConfig {
    /// Its name as the catalog has it, with or without a schema and a dot before that.
    pub name: String,
    /// The keys of its rows.
    pub key: Pattern,
    /// How it is written.
    #[serde(default)]
    pub policy: Policy,
}

/// A `[query.NAME]`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct QueryConfig {
    pub(crate) sql: String,
    pub(crate) depends: Vec<String>,
}

/// How to reach a database. It may hold a password, so it is not `Debug`.
#[derive(Clone)]
pub struct Login {
    /// The connection's URL.
    pub url: String,
    /// It takes the place of any password in that.
    pub password: Option<String>,
    /// The CAs to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
}

impl Login {
    /// With the first line of `password_file` for a password.
    pub fn new(
        url: &str,
        password_file: Option<&Path>,
        ca_file: Option<PathBuf>,
    ) -> Result<Self, SetupError> {
        Ok(Self { url: url.trim().into(), password: password_file.map(read_password).transpose()?, ca_file })
    }
}

fn read_password(path: &Path) -> Result<String, SetupError> {
    let wrong = |why: String| SetupError::PasswordFile { path: path.into(), why };
    let text = read_settings(path).map_err(|error| wrong(error.to_string()))?;
    let password = text.lines().next().filter(|line| !line.is_empty());
    password.map(String::from).ok_or_else(|| wrong("its first line is empty".into()))
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a size such as \"1GiB\"")]
enum Size {
    Bytes(u64),
    Text(String),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a [database] section")]
struct DatabaseSection {
    url: String,
    #[serde(alias = "password_file")]
    password_file: Option<PathBuf>,
    #[serde(alias = "ca_file")]
    ca_file: Option<PathBuf>,
    #[serde(alias = "max_backlog")]
    max_backlog: Option<Size>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    database: DatabaseSection,
    #[serde(default)]
    table: Vec<TableConfig>,
    #[serde(default)]
    query: BTreeMap<String, QueryConfig>,
}

impl File {
    fn check(&self) -> Result<(), String> {
        if self.table.is_empty() {
            return Err("it has no [[table]]; `semel backing init` writes one for each".into());
        }
        for (index, table) in self.table.iter().enumerate() {
            let has_same_keys = |other: &&TableConfig| other.key.fixed_text() == table.key.fixed_text();
            if let Some(other) = self.table[..index].iter().find(has_same_keys) {
                return Err(format!("the tables {:?} and {:?} have the same keys", other.name, table.name));
            }
        }
        for (name, query) in &self.query {
            if query.depends.is_empty() {
                return Err(format!("the query {name:?} must list the tables that it reads in `depends`"));
            }
            let is_unknown = |wanted: &&String| self.table.iter().all(|table| table.name != **wanted);
            if let Some(unknown) = query.depends.iter().find(is_unknown) {
                return Err(format!("the query {name:?} depends on {unknown:?}, which no [[table]] names"));
            }
        }
        Ok(())
    }

    fn max_backlog_bytes(&self) -> Result<u64, String> {
        let bytes = match &self.database.max_backlog {
            None => DEFAULT_BACKLOG_BYTES,
            Some(Size::Bytes(bytes)) => *bytes,
            Some(Size::Text(text)) => parse_size(text).map_err(|error| format!("max-backlog: {error}"))?,
        };
        if bytes == 0 { Err("max-backlog must be more than 0".into()) } else { Ok(bytes) }
    }
}

/// The parser quotes a value that stands in the wrong place, and a connection string may hold a password.
fn without_connection_string(message: String) -> String {
    let may_be_secret = message.contains("://") || message.contains("password=");
    match message.split_once(':') {
        Some((line, _)) if may_be_secret => format!("{line}: a URL belongs in `url`, under [database]"),
        _ => message,
    }
}

/// A config file that has been read, and is sound in itself.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The database.
    pub login: Login,
    /// The tables. Of two patterns that match a key, the one with more fixed text counts, and so that comes first.
    pub tables: Vec<TableConfig>,
    pub(crate) queries: BTreeMap<String, QueryConfig>,
    pub(crate) max_backlog_bytes: u64,
}

impl Config {
    /// Reads a config, and the password that it names. A relative path in it starts at its own folder.
    pub fn read(path: &Path) -> Result<Self, SetupError> {
        let wrong = |why: String| SetupError::Config { path: path.into(), why };
        let text = read_settings(path).map_err(|error| wrong(error.to_string()))?;
        let hint = if text.contains('\u{a0}') {
            "; the file has a no-break space, which is not a space"
        } else {
            ""
        };
        let file: File =
            parse_toml(&text).map_err(|message| wrong(without_connection_string(message) + hint))?;
        file.check().map_err(wrong)?;
        let max_backlog_bytes = file.max_backlog_bytes().map_err(wrong)?;

        let beside_config = |name: PathBuf| path.with_file_name("").join(name);
        let password_file = file.database.password_file.map(beside_config);
        let ca_file = file.database.ca_file.map(beside_config);
        let login = Login::new(&file.database.url, password_file.as_deref(), ca_file)?;
        let mut tables = file.table;
        tables.sort_by_cached_key(|table| std::cmp::Reverse(table.key.fixed_text().concat().len()));
        Ok(Self { login, tables, queries: file.query, max_backlog_bytes })
    }

    /// The names of its queries.
    pub fn query_names(&self) -> impl Iterator<Item = &str> {
        self.queries.keys().map(String::as_str)
    }
}
