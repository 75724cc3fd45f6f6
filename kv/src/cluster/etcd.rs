//! The map in etcd, through its v3 JSON gateway. Each call blocks a thread of its own.

use std::cell::Cell;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::map::{Directory, Map};
use crate::store::Pending;
use crate::{Error, Result};

const KEY: &str = "semel/map";
const TIMEOUT_SECONDS: u64 = 2;

pub(super) struct Etcd {
    urls: Vec<String>,
    /// The one to try first.
    current: Cell<usize>,
}

/// Runs `work` on another thread.
pub(super) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<T> {
    let (done, outcome) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().spawn(move || drop(done.send(work())))?;
    outcome.await.map_err(std::io::Error::other)
}

/// The gateway writes 64-bit numbers as strings.
fn number(value: &Value) -> Option<u64> {
    value.as_str().and_then(|text| text.parse().ok()).or(value.as_u64())
}

impl Etcd {
    pub(super) fn new(urls: &str) -> Result<Self> {
        let complete = |url: &str| match url.trim().trim_end_matches('/') {
            url if url.starts_with("http://") => Ok(url.to_owned()),
            url if url.is_empty() || url.contains("://") => {
                Err(Error::invalid(format!("{url:?} is not an etcd URL such as http://127.0.0.1:2379")))
            }
            url => Ok(format!("http://{url}")),
        };
        Ok(Self { urls: urls.split(',').map(complete).collect::<Result<_>>()?, current: Cell::new(0) })
    }

    async fn post(&self, path: &str, body: &Value, tries: usize) -> Result<Value> {
        let mut failure = String::new();
        for _ in 0..tries {
            let index = self.current.get();
            let request = minreq::post(format!("{}/v3/kv/{path}", self.urls[index]))
                .with_body(body.to_string())
                .with_timeout(TIMEOUT_SECONDS);
            let outcome = unblock(move || request.with_follow_redirects(false).send())
                .await?
                .map_err(|error| error.to_string());
            let parse =
                |response: minreq::Response| match serde_json::from_slice::<Value>(response.as_bytes()) {
                    Ok(answer) if answer["header"].is_object() => Ok(answer),
                    Ok(answer) if answer["message"].is_string() => Err(answer["message"].to_string()),
                    _ => {
                        Err(format!("status {} is not the answer of etcd's v3 gateway", response.status_code))
                    }
                };
            match outcome.and_then(parse) {
                Ok(answer) => return Ok(answer),
                Err(why) => failure = format!("cannot reach etcd at {}: {why}", self.urls[index]),
            }
            self.current.set((index + 1) % self.urls.len());
        }
        Err(Error::Io(failure))
    }
}

impl Directory for Etcd {
    fn load(&self) -> Pending<'_, Option<Map>> {
        Box::pin(async {
            let answer =
                self.post("range", &json!({ "key": BASE64_STANDARD.encode(KEY) }), self.urls.len()).await?;
            let stored = &answer["kvs"][0];
            let Some(value) = stored["value"].as_str() else { return Ok(None) };
            let map = BASE64_STANDARD
                .decode(value)
                .ok()
                .and_then(|bytes| serde_json::from_slice::<Map>(&bytes).ok())
                .zip(number(&stored["mod_revision"]));
            let (map, revision) = map.ok_or_else(|| {
                Error::Io(format!("etcd's key {KEY} does not hold a cluster map that this build reads"))
            })?;
            map.check().map(|()| Some(Map { revision, ..map }))
        })
    }

    fn swap<'a>(&'a self, map: &'a Map) -> Pending<'a, Option<u64>> {
        Box::pin(async {
            let (key, value) = (
                BASE64_STANDARD.encode(KEY),
                serde_json::to_vec(map).map_err(|error| Error::Io(error.to_string()))?,
            );
            let body = json!({
                "compare": [{ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": map.revision.to_string() }],
                "success": [{ "request_put": { "key": key, "value": BASE64_STANDARD.encode(value) } }],
            });
            let answer = self.post("txn", &body, 1).await?;
            Ok(number(&answer["header"]["revision"]).filter(|_| answer["succeeded"] == true))
        })
    }
}
