//! Private parsers, for the targets in `tests/fuzz`. This is unstable, and may change in any release.

use std::path::Path;

use super::lines::{self, Writer};
use super::redis::{RedisUrl, read_rdb};
use crate::tls::TlsFiles;

/// Reads a dump, and writes it again.
pub fn rewrite_dump(dump: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut out = Vec::new();
    let mut writer = Writer::new(&mut out)?;
    lines::read(dump, |database, record| {
        writer.database = database;
        writer.write_record(&record)
    })?;
    writer.finish(None)?;
    Ok(out)
}

/// Reads an RDB file as `semel load` would have in 1970, and writes it as a dump.
pub fn rdb_to_dump(file: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut out = Vec::new();
    let mut writer = Writer::new(&mut out)?;
    read_rdb(file, 0, |database, record| {
        writer.database = database;
        writer.write_record(&record)
    })?;
    writer.finish(None)?;
    Ok(out)
}

/// The address that `--from-redis` names. It connects to nothing.
pub fn parse_redis_url(text: &str, ca: Option<&Path>) -> anyhow::Result<String> {
    let files = TlsFiles { stem: "--redis", cert: None, key: None, ca };
    Ok(RedisUrl::parse(text, None, files)?.address)
}
