//! The dump format: a header, a line for each key, and a line that ends it. `docs/format.md` describes it.

use std::io::{BufRead, BufReader, Read, Write};

use anyhow::{Context, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use semel_kv::{Entry, Value};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
/// The longest that a value of 16 MiB can get, with every byte escaped.
const LINE_BYTES: u64 = 256 << 20;

/// Bytes: a string if they are UTF-8.
#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "a string, or an object with `base64`")]
enum Text {
    Plain(String),
    Binary { base64: String },
}

impl From<&Bytes> for Text {
    fn from(bytes: &Bytes) -> Self {
        std::str::from_utf8(bytes).map_or_else(
            |_| Self::Binary { base64: BASE64_STANDARD.encode(bytes) },
            |text| Self::Plain(text.into()),
        )
    }
}

impl Text {
    fn into_bytes(self) -> anyhow::Result<Bytes> {
        match self {
            Self::Plain(text) => Ok(text.into()),
            Self::Binary { base64 } => Ok(BASE64_STANDARD.decode(base64).context("bad base64")?.into()),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Header {
    semel_dump: u32,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hash: Option<Vec<(Text, Text)>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at_ms: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    end: Option<End>,
}

#[derive(Serialize, Deserialize)]
struct End {
    keys: u64,
    /// The snapshot's time in nanoseconds, as a string because JSON's numbers are too short for it.
    time: Option<String>,
}

pub(super) struct Writer<W> {
    out: W,
    pub(super) keys: u64,
}

impl<W: Write> Writer<W> {
    pub(super) fn new(out: W) -> anyhow::Result<Self> {
        let mut writer = Self { out, keys: 0 };
        writer.line(&Header { semel_dump: VERSION }).map(|()| writer)
    }

    fn line(&mut self, line: &impl Serialize) -> anyhow::Result<()> {
        serde_json::to_writer(&mut self.out, line).map_err(std::io::Error::from)?;
        Ok(self.out.write_all(b"\n")?)
    }

    pub(super) fn write(&mut self, entry: &Entry) -> anyhow::Result<()> {
        let mut line =
            Line { key: Some((&entry.key).into()), expires_at_ms: entry.expires_at_ms, ..Line::default() };
        match &entry.value {
            Value::String(bytes) => line.value = Some(bytes.into()),
            Value::Hash(fields) => {
                line.hash = Some(fields.iter().map(|(field, value)| (field.into(), value.into())).collect())
            }
            _ => bail!("a value is of a type that dumps do not hold"),
        }
        self.keys += 1;
        self.line(&line)
    }

    pub(super) fn finish(mut self, time: String) -> anyhow::Result<()> {
        self.line(&Line { end: Some(End { keys: self.keys, time: Some(time) }), ..Line::default() })?;
        Ok(self.out.flush()?)
    }
}

fn parse<T: serde::de::DeserializeOwned>(line: &[u8]) -> anyhow::Result<T> {
    serde_json::from_slice(line).map_err(|error| match error.is_eof() {
        true => anyhow!("the line is cut short"),
        false => anyhow!(
            "{} (column {})",
            error.to_string().split(" at line ").next().unwrap_or_default(),
            error.column()
        ),
    })
}

/// Hands `visit` every entry of a dump, and checks that the dump is whole.
pub(super) fn read(
    source: impl Read,
    mut visit: impl FnMut(Entry) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (mut source, mut bytes) = (BufReader::new(semel_nvme_emu::text::decode(source)?), Vec::new());
    let (mut number, mut keys, mut ended) = (0, None, false);
    let take = |line: &[u8], keys: &mut Option<u64>, ended: &mut bool| {
        ensure!(!*ended, "there is more after the end of the dump");
        let Some(count) = keys else {
            let version = parse::<Header>(line).context("not the start of a Semel dump")?.semel_dump;
            ensure!(
                version == VERSION,
                "the dump has format version {version}, and this build reads {VERSION}; upgrade Semel"
            );
            *keys = Some(0);
            return Ok(None);
        };
        let value = match parse(line)? {
            Line { end: Some(end), key: None, .. } => {
                ensure!(end.keys == *count, "the dump should have {} keys, and has {count}", end.keys);
                *ended = true;
                return Ok(None);
            }
            Line { key: Some(key), value: Some(value), hash: None, end: None, expires_at_ms } => {
                (key, Value::String(value.into_bytes()?), expires_at_ms)
            }
            Line { key: Some(key), value: None, hash: Some(fields), end: None, expires_at_ms } => {
                let fields =
                    fields.into_iter().map(|(field, value)| Ok((field.into_bytes()?, value.into_bytes()?)));
                (key, Value::Hash(fields.collect::<anyhow::Result<_>>()?), expires_at_ms)
            }
            _ => bail!("a line needs `key`, and either `value` or `hash`"),
        };
        *count += 1;
        Ok(Some(Entry::new(value.0.into_bytes()?, value.1, value.2)?))
    };
    while source.by_ref().take(LINE_BYTES).read_until(b'\n', &mut bytes)? > 0 {
        // JSON has no bare CR, so one is a line's end.
        for line in bytes.trim_ascii_end().split(|&byte| byte == b'\r') {
            number += 1;
            if !line.trim_ascii().is_empty() && line != b"\x1a" {
                take(line, &mut keys, &mut ended)
                    .with_context(|| format!("line {number}"))?
                    .map_or(Ok(()), &mut visit)?;
            }
        }
        bytes.clear();
    }
    ensure!(ended, "line {}: the dump is cut short: its last line is missing", number + 1);
    Ok(())
}
