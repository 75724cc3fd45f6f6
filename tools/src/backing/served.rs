//! The commands of `semel backing` that act on a running server.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use semel_redis::client::Client;
use serde_json::{Map, Value, json};

use crate::flags::read_password;
use crate::output;
use crate::tls::ClientTlsArgs;

#[derive(clap::Args)]
pub(super) struct ServerArgs {
    /// The server, or any node of a cluster
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:6379")]
    server: String,
    /// A file whose first line is the server's password
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    tls: ClientTlsArgs,
}

#[derive(clap::Args)]
pub(super) struct ReportArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerArgs,
}

/// List the transactions that the database has refused, or retry or drop one
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  semel backing rejected\n  semel backing rejected --retry 3")]
pub(super) struct RejectedArgs {
    /// Write this one's values again, as a new transaction
    #[arg(long, value_name = "NUMBER", conflicts_with_all = ["drop", "json"])]
    retry: Option<u64>,
    /// Forget this one
    #[arg(long, value_name = "NUMBER", conflicts_with = "json")]
    drop: Option<u64>,
    /// While the state is `stalled`, reject the first transaction that waits, so that the others can go on
    #[arg(long, conflicts_with_all = ["retry", "drop", "json"])]
    add_first: bool,
    #[command(flatten)]
    report: ReportArgs,
}

impl ServerArgs {
    fn connect_to(&self, address: &str) -> anyhow::Result<Client> {
        let password = self.password_file.as_deref().map(read_password).transpose()?;
        Ok(Client::connect_with(address, password.as_deref(), self.tls.load()?.as_ref())?)
    }

    fn connect(&self) -> anyhow::Result<Client> {
        self.connect_to(&self.server)
    }

    /// The servers that hold the cached rows between them: each shard's primary, or else this one.
    fn holders(&self) -> anyhow::Result<Vec<String>> {
        let Ok(map) = self.connect()?.call(&["SEMEL.MAP"])?.into_bytes() else {
            return Ok(vec![self.server.clone()]);
        };
        let map: Value = serde_json::from_slice(&map)?;
        let has_members =
            |shard: &&Value| shard["members"].as_array().is_some_and(|members| !members.is_empty());
        let address_of = |shard: &Value| {
            let listen = map["nodes"][plain(&shard["primary"])]["listen"].as_str();
            listen.map(String::from).context("a shard has no primary just now")
        };
        map["shards"].as_array().into_iter().flatten().filter(has_members).map(address_of).collect()
    }
}

/// A string without its quotes, or any other value as JSON.
fn plain(value: &Value) -> String {
    output::one_line(&value.as_str().map_or_else(|| value.to_string(), String::from))
}

fn read_status(client: &mut Client) -> anyhow::Result<Map<String, Value>> {
    let info = client.call(&["INFO", "backing"])?.accepted()?.text();
    let mut status = Map::new();
    for (name, text) in info.lines().filter_map(|line| line.strip_prefix("backing_")?.split_once(':')) {
        let number = text.parse().ok().filter(|_| name != "store_id");
        status.insert(name.into(), number.map_or_else(|| text.into(), Value::Number));
    }
    ensure!(!status.is_empty(), "that server was started without --backing");
    Ok(status)
}

pub(super) fn status(args: &ReportArgs) -> anyhow::Result<()> {
    let status = read_status(&mut args.server.connect()?)?;
    if args.json {
        return output::print_json(&status);
    }
    let shown = status.iter().filter(|(_, value)| **value != "");
    output::print(&shown.map(|(name, value)| format!("{name:<18} {}\n", plain(value))).collect::<String>())
}

pub(super) fn drain(args: &ServerArgs) -> anyhow::Result<()> {
    let mut client = args.connect()?;
    client.call(&["SEMEL.SYNC"])?.accepted()?;
    let rejected = read_status(&mut client)?.get("rejected").and_then(Value::as_u64).unwrap_or(0);
    ensure!(
        rejected == 0,
        "drained, but {rejected} rejected transactions are kept; see `semel backing rejected`"
    );
    output::print("drained: the database has every write acknowledged so far\n")
}

pub(super) fn verify(args: &ReportArgs) -> anyhow::Result<()> {
    let mut reports = Vec::new();
    for holder in args.server.holders()? {
        let reply = args.server.connect_to(&holder)?.call(&["SEMEL.BACKING", "VERIFY"])?;
        reports.push(serde_json::from_slice::<Value>(&reply.into_bytes()?)?);
    }
    let total = |name: &str| reports.iter().filter_map(|report| report[name].as_u64()).sum::<u64>();
    let [rows, skipped, different] = ["rows", "skipped", "different"].map(total);
    let differences: Vec<_> =
        reports.iter().filter_map(|report| report["differences"].as_array()).flatten().collect();
    if args.json {
        output::print_json(
            &json!({ "rows": rows, "skipped": skipped, "different": different, "differences": differences }),
        )?;
    } else {
        for difference in differences {
            output::print(&format!("{}: {}\n", plain(&difference["key"]), plain(&difference["detail"])))?;
        }
        output::print(&format!(
            "{rows} rows compared, {different} differ, {skipped} left out as dirty or stale\n"
        ))?;
    }
    ensure!(
        different == 0,
        "{different} cached rows differ from the database; `EXPIRE key 0` has a row read again"
    );
    Ok(())
}

fn list_rejected(client: &mut Client) -> anyhow::Result<Vec<Value>> {
    let mut all: Vec<Value> = Vec::new();
    loop {
        let after = all.last().map_or("0".into(), |last| plain(&last["id"]));
        let page = client.call(&["SEMEL.BACKING", "REJECTED", &after])?.into_items()?;
        if page.is_empty() {
            return Ok(all);
        }
        for item in page {
            all.push(serde_json::from_slice(&item.into_bytes()?)?);
        }
    }
}

fn describe(rejection: &Value) -> String {
    let mut text = format!("{}: {}\n", rejection["id"], plain(&rejection["reason"]));
    for change in rejection["changes"].as_array().into_iter().flatten() {
        let row = match &change["key"] {
            Value::Null => format!("{} {}", plain(&change["table"]), plain(&change["primary_key"])),
            key => plain(key),
        };
        text += &format!("  {} {row} {}\n", plain(&change["action"]), plain(&change["values"]));
    }
    text
}

pub(super) fn rejected(args: &RejectedArgs) -> anyhow::Result<()> {
    let mut client = args.report.server.connect()?;
    if args.add_first {
        let id = client.call(&["SEMEL.BACKING", "REJECT"])?.accepted()?.text();
        return output::print(&format!(
            "the first transaction that waited is now the rejected transaction {id}\n"
        ));
    }
    for (id, word, outcome) in [(args.retry, "RETRY", "applied"), (args.drop, "DROP", "dropped")] {
        if let Some(id) = id {
            client.call(&["SEMEL.BACKING", word, &id.to_string()])?.accepted()?;
            return output::print(&format!("{outcome} the rejected transaction {id}\n"));
        }
    }
    let all = list_rejected(&mut client)?;
    if args.report.json {
        return output::print_json(&all);
    }
    let text: String = all.iter().map(describe).collect();
    output::print(&format!("{text}{} rejected transactions are kept\n", all.len()))
}

pub(super) fn resume(args: &ServerArgs) -> anyhow::Result<()> {
    let lost = args.connect()?.call(&["SEMEL.BACKING", "RESUME"])?.accepted()?.text();
    output::print(&format!("going on without the {lost} transactions that the database has lost\n"))
}
