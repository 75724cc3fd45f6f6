//! Where a Redis is, and how to log in. No message repeats the URL, since it may hold a password.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use percent_encoding::percent_decode_str;
use semel_kv::Tls;
use semel_redis::client::{self, Client};
use url::Url;

use crate::flags::read_password;
use crate::misuse::Misuse;
use crate::tls::TlsFiles;

const DEFAULT_PORT: u16 = 6379;
/// A Redis that is preparing a snapshot sends a newline every second.
const SILENCE_LIMIT: Duration = Duration::from_secs(120);
const FORM: &str = "it takes redis://[[USER]:PASSWORD@]HOST[:PORT] or rediss://, with any / ? # or % in a password written as %2F %3F %23 or %25";

pub(in crate::dump) struct RedisUrl {
    pub(in crate::dump) address: String,
    /// The arguments of AUTH: none, a password, or a user and a password.
    credentials: Vec<Vec<u8>>,
    tls: Option<Tls>,
}

fn misuse(why: &str) -> Misuse {
    Misuse(format!("--from-redis: {why}"))
}

fn load_tls(url: &Url, files: TlsFiles<'_>) -> anyhow::Result<Option<Tls>> {
    match url.scheme() {
        "rediss" | "valkeys" => files.load().map(Some),
        "redis" | "valkey" if files.are_given() => bail!(misuse("for TLS, begin the URL with rediss://")),
        "redis" | "valkey" => Ok(None),
        _ => bail!(misuse(FORM)),
    }
}

fn check_parts(url: &Url) -> Result<(), Misuse> {
    let database = url.path().trim_start_matches('/');
    if url.query().is_some()
        || url.fragment().is_some()
        || !database.bytes().all(|byte| byte.is_ascii_digit())
    {
        return Err(misuse(FORM));
    }
    if !database.is_empty() {
        return Err(misuse("all databases are copied, so leave the number off the end of the URL"));
    }
    Ok(())
}

impl RedisUrl {
    /// As for `redis-cli`, a lone word before the `@` is the password, unless a file gives that.
    pub(in crate::dump) fn parse(
        text: &str,
        password_file: Option<&Path>,
        tls_files: TlsFiles<'_>,
    ) -> anyhow::Result<Self> {
        let text = text.trim();
        let whole = if text.contains("://") { text.to_owned() } else { format!("redis://{text}") };
        let url = Url::parse(&whole).map_err(|_| misuse(FORM))?;
        let tls = load_tls(&url, tls_files)?;
        check_parts(&url)?;
        let host = url.host_str().filter(|host| !host.is_empty()).ok_or_else(|| misuse(FORM))?;
        let words = [url.username(), url.password().unwrap_or_default()].into_iter();
        let mut credentials: Vec<Vec<u8>> =
            words.filter(|word| !word.is_empty()).map(|word| percent_decode_str(word).collect()).collect();
        if let Some(path) = password_file {
            if url.password().is_some() {
                bail!(misuse("give the password in the URL or in --redis-password-file, not in both"));
            }
            credentials.push(read_password(path)?.into());
        }
        Ok(Self { address: format!("{host}:{}", url.port().unwrap_or(DEFAULT_PORT)), credentials, tls })
    }

    pub(super) fn connect(&self) -> anyhow::Result<Client> {
        let mut client = Client::connect_with(&self.address, None, self.tls.as_ref())?;
        client.socket().set_read_timeout(Some(SILENCE_LIMIT))?;
        // Any reply will do. A port with TLS gives none, and is found out before it is sent the password.
        match client.call(&["PING"]) {
            Err(error) if error.is_hang_up() && self.tls.is_none() => {
                bail!("it hung up at once; if it speaks TLS, begin the URL with rediss://")
            }
            reply => drop(reply?),
        }
        if !self.credentials.is_empty() {
            let auth = [&[b"AUTH".to_vec()], &self.credentials[..]].concat();
            client.call(&auth)?.accepted().context("cannot log in")?;
        }
        // Any other refusal of a PING says nothing of what else the user may do.
        if let Err(client::Error::NoPassword) = client.call(&["PING"])?.accepted() {
            bail!("it wants a password; put that in the URL, or pass --redis-password-file");
        }
        Ok(client)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NO_FILES: TlsFiles<'_> = TlsFiles { stem: "--redis-tls", cert: None, key: None, ca: None };

    #[test]
    fn a_url_gives_its_address_and_credentials() -> anyhow::Result<()> {
        for (text, address, credentials) in [
            ("redis://cache", "cache:6379", ""),
            ("cache:7000", "cache:7000", ""),
            ("redis://:p%2Fw@[::1]:7000/", "[::1]:7000", "p/w"),
            ("redis://secret@cache", "cache:6379", "secret"),
            ("REDIS://ada:p@ss:w@cache", "cache:6379", "ada p@ss:w"),
        ] {
            let url = RedisUrl::parse(text, None, NO_FILES)?;
            assert_eq!(url.address, address);
            assert_eq!(url.credentials.join(&b' '), credentials.as_bytes());
        }
        Ok(())
    }

    #[test]
    fn a_wrong_url_is_explained_without_its_password() {
        for (text, cause) in [
            ("redis://:secret@cache/3", "all databases"),
            ("redis://ada:secret/x@cache", "%2F"),
            ("redis://ada:1#secret@cache", "%23"),
            ("http://:secret@cache", "it takes redis://"),
            ("", "it takes redis://"),
        ] {
            let message = RedisUrl::parse(text, None, NO_FILES)
                .err()
                .map(|error| error.to_string())
                .unwrap_or_default();
            assert!(message.contains(cause) && !message.contains("secret"), "{text}: {message}");
        }
    }
}
