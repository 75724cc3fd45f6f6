//! `semel backing init` and `semel backing check`. Neither changes the database.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use futures_executor::block_on;
use semel_backing::{Config, Database, Login, Pattern, SetupError, Table};
use semel_postgres::Postgres;

use crate::misuse::Misuse;
use crate::output;

/// Print a config for the tables of a database
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  semel backing init postgresql://app@127.0.0.1/shop --password-file secret --policy back > shop.toml"
)]
pub(super) struct InitArgs {
    /// The database, such as postgresql://app@127.0.0.1:5432/shop
    url: String,
    /// A file whose first line is the database's password
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Use TLS, and trust these CAs in place of the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Map only these tables [default: all that have a primary key]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    table: Vec<String>,
    /// When a write is acknowledged
    #[arg(long, default_value = "through", value_parser = ["back", "through", "around"])]
    policy: String,
}

/// Check a config against its database, and show how its keys are mapped
#[derive(clap::Args)]
#[command(after_help = "Example:\n  semel backing check shop.toml")]
pub(super) struct CheckArgs {
    /// The config
    file: PathBuf,
}

fn quoted(text: &str) -> toml::Value {
    text.into()
}

fn without_password(url: &str) -> anyhow::Result<String> {
    ensure!(!url.contains("password"), Misuse("give the database's password with --password-file".into()));
    let Some((login, rest)) = url.split_once('@').filter(|_| url.contains("://")) else {
        return Ok(url.into());
    };
    let scheme_and_user: Vec<_> = login.splitn(3, ':').take(2).collect();
    Ok(format!("{}@{rest}", scheme_and_user.join(":")))
}

fn database_section(args: &InitArgs, login: &Login) -> anyhow::Result<String> {
    let url = without_password(&login.url)?;
    if url != login.url && args.password_file.is_none() {
        output::note(
            "the password is left out of the config; put it in a file, and name that as `password-file`",
        );
    }
    let mut text = format!("[database]\nurl = {}\n", quoted(&url));
    for (key, path) in [("password-file", &args.password_file), ("ca-file", &args.ca_file)] {
        if let Some(path) = path {
            text += &format!("{key} = {}\n", quoted(&std::path::absolute(path)?.to_string_lossy()));
        }
    }
    Ok(text)
}

/// A `[[table]]`, or why there can be none.
fn table_section(name: &str, table: &Table, policy: &str) -> Result<String, &'static str> {
    if table.key.is_empty() {
        return Err("it has no primary key");
    }
    if table.ambiguous_key_column().is_some() {
        return Err("equal values of its primary key have several spellings");
    }
    let mut key = name.trim_start().replace(['{', '}'], "_");
    for column in &table.key {
        key += &format!(":{{{}}}", column.name);
    }
    let names_key = |pattern: Pattern| pattern.columns().eq(table.key.iter().map(|column| &column.name));
    if !Pattern::try_from(key.clone()).is_ok_and(names_key) {
        return Err("a column of its primary key has a brace in its name");
    }
    Ok(format!("\n[[table]]\nname = {}\nkey = {}\npolicy = {}\n", quoted(name), quoted(&key), quoted(policy)))
}

pub(super) fn init(args: &InitArgs) -> anyhow::Result<()> {
    let login = Login::new(&args.url, args.password_file.as_deref(), args.ca_file.clone())?;
    let database = Postgres::new(&login)?;
    let header = database_section(args, &login)?;
    let names = if args.table.is_empty() { block_on(database.table_names())? } else { args.table.clone() };
    let mut sections = String::new();
    for name in &names {
        let table =
            block_on(database.describe(name))?.context(SetupError::NoTable { table: name.clone() })?;
        match table_section(name, &table, &args.policy) {
            Ok(section) => sections += &section,
            Err(why) if args.table.is_empty() => output::note(&format!("{name} is left out, because {why}")),
            Err(why) => bail!("{name} cannot be mapped, because {why}"),
        }
    }
    ensure!(
        !sections.is_empty(),
        "{} has no table with a primary key that this user may read",
        database.address()
    );
    output::print(&(header + &sections))
}

pub(super) fn check(args: &CheckArgs) -> anyhow::Result<()> {
    let config = Config::read(&args.file)?;
    let database = Postgres::new(&config.login)?;
    let tables = block_on(semel_backing::check(&config, &database))?;
    let mut rows = Vec::new();
    for (mapped, table) in config.tables.iter().zip(&tables) {
        let policy = format!("{:?}", mapped.policy).to_lowercase();
        rows.push(vec![table.name.clone(), mapped.key.to_string(), policy, table.fields.len().to_string()]);
    }
    let mut text = output::table(&["table", "key", "policy", "fields"], &rows);
    for name in config.query_names() {
        text += &format!("query {}\n", output::one_line(name));
    }
    for caveat in tables.iter().filter_map(Table::caveat) {
        output::note(&caveat);
    }
    output::print(&format!("{text}the config fits {}\n", database.address()))
}
