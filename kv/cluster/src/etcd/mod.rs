//! The map in etcd, through its v3 JSON gateway. Each call blocks a thread of its own.
//!
//! etcd keeps every version of a key until someone compacts its history, and takes no writes once that has
//! filled its quota. So whoever writes the map also keeps its history to about [`HISTORY_BYTES`].

mod gateway;
#[cfg(feature = "tls")]
mod https;
mod settings;
#[cfg(test)]
mod tests;
pub(crate) mod url;

use std::cell::Cell;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use semel_net::tls::Tls;
use semel_net::unblock;
use semel_store::{Error, Pending, Result};
use serde_json::{Value, json};

use crate::map::{Directory, Map, MapError};
use gateway::{Gateway, GatewayError};
pub(crate) use settings::{Settings, User};

const HISTORY_BYTES: usize = 1 << 20;

/// Why no member gave an answer: each one's URL and failure.
struct Unanswered(Vec<(String, GatewayError)>);

impl Unanswered {
    fn is_forbidden(&self) -> bool {
        self.0.iter().any(|(_, error)| matches!(error, GatewayError::Forbidden { .. }))
    }
}

impl From<Unanswered> for Error {
    fn from(Unanswered(failures): Unanswered) -> Self {
        let failures: Vec<_> = failures.iter().map(|(url, error)| format!("at {url}: {error}")).collect();
        Self::Io(format!("cannot reach etcd {}", failures.join("; ")))
    }
}

pub(crate) struct Etcd {
    members: Vec<Arc<Gateway>>,
    key: String,
    /// The index of the member to try first.
    current: Cell<usize>,
    /// How often the map had been written when it was last loaded.
    writes: Cell<u64>,
}

/// The gateway writes 64-bit numbers as strings.
fn number(value: &Value) -> Option<u64> {
    value.as_str().and_then(|text| text.parse().ok()).or(value.as_u64())
}

impl Etcd {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let key = settings.key()?;
        let urls = url::parse_list(&settings.urls, settings.tls.is_some());
        let mut members = Vec::new();
        for url in urls.map_err(|error| Error::invalid(error.to_string()))? {
            let mut tls = settings.tls.clone();
            if tls.is_none() && url.starts_with("https:") {
                tls = Some(Tls::builder().load()?);
            }
            members.push(Arc::new(Gateway::new(url, &key, tls, settings.user.clone())));
        }
        Ok(Self { members, key, current: Cell::new(0), writes: Cell::new(0) })
    }

    /// `error`, with the key that it is about.
    pub(crate) fn at_key(&self, error: MapError) -> Error {
        Error::Io(format!("{error} (the key is {})", self.key))
    }

    /// Asks up to `tries` members in turn.
    async fn call(&self, path: &'static str, body: &Value, tries: usize) -> Result<Value, Unanswered> {
        let first = self.current.get();
        let mut failures = Vec::new();
        for step in 0..tries {
            let index = (first + step) % self.members.len();
            let member = self.members[index].clone();
            let body = body.to_string();
            let error = match unblock(move || member.call(path, &body)).await {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(error)) => error,
                Err(error) => GatewayError::Transport(error.into()),
            };
            // All members know the same permissions.
            let is_final = matches!(error, GatewayError::Forbidden { .. });
            failures.push((self.members[index].url.clone(), error));
            if is_final {
                break;
            }
            self.current.set((index + 1) % self.members.len());
        }
        Err(Unanswered(failures))
    }

    /// The names of etcd's alarms, such as `NOSPACE`, if the user may see them. While one is raised, etcd takes no
    /// writes.
    pub(crate) async fn alarms(&self) -> Result<Vec<String>> {
        let answer =
            match self.call("maintenance/alarm", &json!({ "action": "GET" }), self.members.len()).await {
                Err(failure) if failure.is_forbidden() => return Ok(Vec::new()),
                answer => answer?,
            };
        let alarms = answer["alarms"].as_array().into_iter().flatten();
        let mut names: Vec<_> =
            alarms.filter_map(|alarm| alarm["alarm"].as_str()).map(String::from).collect();
        names.sort();
        names.dedup();
        Ok(names)
    }

    /// Compacts the history after one write in so many. The interval is a power of two, so that writers whose
    /// maps differ a little in size agree on whose turn it is.
    async fn bound_history(&self, writes: u64, map_bytes: usize, revision: u64) {
        let interval = 1 << (HISTORY_BYTES / map_bytes).max(1).ilog2();
        if !writes.is_multiple_of(interval) {
            return;
        }
        match self.call("kv/compaction", &json!({ "revision": revision.to_string() }), 1).await {
            Ok(_) => {}
            Err(failure) if failure.is_forbidden() => {
                tracing::warn!(
                    "this user may not compact etcd's history; run etcd with --auto-compaction-retention"
                );
            }
            Err(failure) => tracing::debug!("etcd's history was not compacted: {}", Error::from(failure)),
        }
    }
}

impl Directory for Etcd {
    fn load(&self) -> Pending<'_, Option<Map>> {
        Box::pin(async {
            let request = json!({ "key": BASE64_STANDARD.encode(&self.key) });
            let answer = self.call("kv/range", &request, self.members.len()).await?;
            let stored = &answer["kvs"][0];
            let Some(revision) = number(&stored["mod_revision"]) else { return Ok(None) };
            self.writes.set(number(&stored["version"]).unwrap_or(0));
            let json = BASE64_STANDARD.decode(stored["value"].as_str().unwrap_or("")).unwrap_or_default();
            Map::decode(&json, revision).map(Some).map_err(|error| self.at_key(error))
        })
    }

    fn swap<'a>(&'a self, map: &'a Map) -> Pending<'a, Option<u64>> {
        Box::pin(async {
            let key = BASE64_STANDARD.encode(&self.key);
            let json = map.encode();
            let writes = self.writes.get() + 1;
            let request = json!({
                "compare": [{ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": map.revision.to_string() }],
                "success": [{ "request_put": { "key": key, "value": BASE64_STANDARD.encode(&json) } }],
            });
            let answer = self.call("kv/txn", &request, 1).await?;
            let revision = number(&answer["header"]["revision"]).filter(|_| answer["succeeded"] == true);
            if let Some(revision) = revision {
                self.bound_history(writes, json.len(), revision).await;
            }
            Ok(revision)
        })
    }
}
