//! `semel serve`: flags and the config file, which has a key for each flag.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use semel_cluster::{Conditions, with_conditions};
use semel_kv::server::Server;
use semel_kv::{Options, Tls};
use semel_nvme_emu::text::{self, parse_duration, parse_size};
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};

use crate::cluster::access::{EtcdArgs, Reachable};
use crate::flags::{Timing, parse_address, read_password};
use crate::misuse::Misuse;
use crate::tls::TlsFiles;
use crate::{output, signals};

/// Serve an image to Redis clients
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  semel serve --create ssd.img\n  semel serve data.img --listen 0.0.0.0:6379 --password-file secret --retain 10m"
)]
pub(crate) struct Args {
    /// The image
    image: PathBuf,
    /// A TOML file with any of these options, such as `cache = "1GiB"`; flags win over it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
}

#[derive(clap::Args, Deserialize, Default)]
#[serde(default, rename_all = "kebab-case")]
struct Settings {
    /// Format the image with the defaults if it is missing
    #[arg(long)]
    create: bool,
    /// Where to listen; port 0 takes any free one [default: 127.0.0.1:6379]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    #[serde(deserialize_with = "address")]
    listen: Option<SocketAddr>,
    /// How long old versions stay readable, space allowing [default: 60s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    #[serde(deserialize_with = "duration")]
    retain: Option<Duration>,
    /// Memory for cached values [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    #[serde(deserialize_with = "size")]
    cache: Option<u64>,
    /// How many threads serve the image, up to its partitions [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Whether an emulated SSD takes as long as its profile says [default: real]
    #[arg(long)]
    #[serde(deserialize_with = "timing")]
    timing: Option<Timing>,
    /// How long a partly filled page waits for more writes [default: 0]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    #[serde(deserialize_with = "duration", alias = "pack_delay")]
    pack_delay: Option<Duration>,
    /// Where a clean stop saves the index, for a quick restart [default: IMAGE.checkpoint, if the image is a file]
    #[arg(long, value_name = "FILE")]
    checkpoint: Option<PathBuf>,
    /// A file whose first line is the password that clients must give
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "password_file")]
    password_file: Option<PathBuf>,
    /// Listen beyond loopback even without a password or --tls-ca
    #[arg(long)]
    insecure: bool,
    /// Where to serve Prometheus metrics
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    #[serde(deserialize_with = "address")]
    metrics: Option<SocketAddr>,
    /// Require the password of a scrape, as any user's or as a bearer token
    #[arg(long)]
    #[serde(alias = "metrics_auth")]
    metrics_auth: bool,
    /// How long an open SEMEL.BEGIN may be idle [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    #[serde(deserialize_with = "duration", alias = "txn_timeout")]
    txn_timeout: Option<Duration>,
    /// How many connections to serve at once [default: 10000]
    #[arg(long, value_name = "N")]
    #[serde(alias = "max_clients")]
    max_clients: Option<usize>,
    /// Over how long each pass of the scrubber is spread, which looks for damage; 0 turns it off [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    #[serde(deserialize_with = "duration", alias = "scrub_interval")]
    scrub_interval: Option<Duration>,
    /// Stand in front of the PostgreSQL database that this TOML file describes; `semel backing init` writes one
    #[arg(long, value_name = "FILE")]
    backing: Option<PathBuf>,
    /// Speak only TLS to clients and peers, with this certificate, as PEM; SIGHUP reads it again
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    #[serde(alias = "tls_cert")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    #[serde(alias = "tls_key")]
    tls_key: Option<PathBuf>,
    /// Admit only clients and peers with a certificate from one of these CAs
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    #[serde(alias = "tls_ca")]
    tls_ca: Option<PathBuf>,
    /// Serve the metrics over HTTPS, with the same files
    #[arg(long, help_heading = "TLS")]
    #[serde(alias = "metrics_tls")]
    metrics_tls: bool,
    #[command(flatten)]
    #[serde(skip)]
    directory: EtcdArgs,
    /// Join the cluster in --etcd; the other nodes and Rust clients reach this one here
    #[arg(long, value_name = "ADDR", value_parser = parse_address, help_heading = "Cluster")]
    #[serde(deserialize_with = "address")]
    peer: Option<SocketAddr>,
    /// The rack or site that this node is in; a shard's replicas are kept in different ones
    #[arg(long, value_name = "NAME", value_parser = parse_zone, help_heading = "Cluster")]
    #[serde(deserialize_with = "zone")]
    zone: Option<String>,
    /// Memory for the hot keys of any shard, under Kairos's leases [default: 0]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Cluster")]
    #[serde(deserialize_with = "size", alias = "lease_cache")]
    lease_cache: Option<u64>,
    /// Memory for copies of the cluster's hottest keys, which answer GET with no message [default: 0]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Cluster")]
    #[serde(deserialize_with = "size", alias = "hot_cache")]
    hot_cache: Option<u64>,
    /// For experiments: hold each request to another node, and its answer, this long [default: 0]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, help_heading = "Cluster")]
    #[serde(deserialize_with = "duration", alias = "peer_delay")]
    peer_delay: Option<Duration>,
}

/// Reads a config value with the parser of its flag.
fn like_flag<'de, D: Deserializer<'de>, T, E: std::fmt::Display>(
    from: D,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<Option<T>, D::Error> {
    let value = toml::Value::deserialize(from)?;
    let text = match value {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    parse(&text).map(Some).map_err(serde::de::Error::custom)
}

fn address<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SocketAddr>, D::Error> {
    like_flag(from, parse_address)
}

fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    like_flag(from, parse_duration)
}

fn size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    like_flag(from, parse_size)
}

fn parse_zone(text: &str) -> Result<String, String> {
    let name = text.trim();
    let is_allowed = |letter: char| letter.is_alphanumeric() || "-_./:".contains(letter);
    if !(1..=64).contains(&name.len()) || !name.chars().all(is_allowed) {
        return Err(format!(
            "{text:?} is not a zone: up to 64 letters, digits and -_./:, such as eu-west-1a"
        ));
    }
    Ok(name.to_owned())
}

fn zone<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    like_flag(from, parse_zone)
}

fn timing<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Timing>, D::Error> {
    like_flag(from, |text| {
        clap::ValueEnum::from_str(text.trim(), true).map_err(|_| format!("{text:?} is not real or off"))
    })
}

/// A key of the config file: the name of a flag, with hyphens or with underscores.
///
/// Several structs read the one file, so none of them can tell that a key is unknown.
#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(try_from = "String")]
struct KnownKey(String);

fn flag_names() -> Vec<String> {
    let flags = <Settings as clap::Args>::augment_args(clap::Command::new("serve"));
    flags.get_arguments().filter_map(clap::Arg::get_long).map(String::from).collect()
}

impl TryFrom<String> for KnownKey {
    type Error = String;

    fn try_from(key: String) -> Result<Self, String> {
        let names = flag_names();
        if names.iter().any(|name| key == *name || key == name.replace('-', "_")) {
            return Ok(Self(key));
        }
        Err(format!("unknown field `{key}`, expected one of `{}`", names.join("`, `")))
    }
}

fn parse_config(text: &str) -> Result<Settings, String> {
    text::parse_toml::<BTreeMap<KnownKey, IgnoredAny>>(text)?;
    Ok(Settings { directory: text::parse_toml(text)?, ..text::parse_toml(text)? })
}

/// Whether `text` is a config.
#[cfg(feature = "fuzzing")]
pub(crate) fn check_config(text: &str) -> Result<(), String> {
    parse_config(text).map(drop)
}

fn read_config(path: &Path) -> anyhow::Result<Settings> {
    let text = text::read_settings(path)?;
    if text.trim().is_empty() {
        tracing::warn!("the config {} is empty, so it sets nothing", path.display());
    }
    let hint =
        if text.contains('\u{a0}') { "; the file has a no-break space, which is not a space" } else { "" };
    let mut settings = parse_config(&text).map_err(|message| anyhow!("{message}{hint}"))?;
    // A relative path starts at the config's own folder.
    let folder = path.with_file_name("");
    let from_config = |file| folder.join(file);
    settings.password_file = settings.password_file.map(from_config);
    settings.checkpoint = settings.checkpoint.map(from_config);
    settings.backing = settings.backing.map(from_config);
    settings.tls_cert = settings.tls_cert.map(from_config);
    settings.tls_key = settings.tls_key.map(from_config);
    settings.tls_ca = settings.tls_ca.map(from_config);
    settings.directory = settings.directory.within(&folder);
    Ok(settings)
}

impl Settings {
    /// Takes from `file` whatever the flags leave open.
    fn or(self, file: Self) -> Self {
        Self {
            create: self.create || file.create,
            listen: self.listen.or(file.listen),
            retain: self.retain.or(file.retain),
            cache: self.cache.or(file.cache),
            threads: self.threads.or(file.threads),
            timing: self.timing.or(file.timing),
            pack_delay: self.pack_delay.or(file.pack_delay),
            checkpoint: self.checkpoint.or(file.checkpoint),
            password_file: self.password_file.or(file.password_file),
            insecure: self.insecure || file.insecure,
            metrics: self.metrics.or(file.metrics),
            metrics_auth: self.metrics_auth || file.metrics_auth,
            txn_timeout: self.txn_timeout.or(file.txn_timeout),
            max_clients: self.max_clients.or(file.max_clients),
            scrub_interval: self.scrub_interval.or(file.scrub_interval),
            backing: self.backing.or(file.backing),
            tls_cert: self.tls_cert.or(file.tls_cert),
            tls_key: self.tls_key.or(file.tls_key),
            tls_ca: self.tls_ca.or(file.tls_ca),
            metrics_tls: self.metrics_tls || file.metrics_tls,
            directory: self.directory.or(file.directory),
            peer: self.peer.or(file.peer),
            zone: self.zone.or(file.zone),
            lease_cache: self.lease_cache.or(file.lease_cache),
            hot_cache: self.hot_cache.or(file.hot_cache),
            peer_delay: self.peer_delay.or(file.peer_delay),
        }
    }

    fn store_options(&self) -> Options {
        let mut options = Options::new().create(self.create).timing(self.timing != Some(Timing::Off));
        if let Some(retain) = self.retain {
            options = options.retain(retain);
        }
        if let Some(bytes) = self.cache {
            options = options.cache(bytes);
        }
        if let Some(threads) = self.threads {
            options = options.threads(threads.get());
        }
        if let Some(delay) = self.pack_delay {
            options = options.pack_delay(delay);
        }
        if let Some(path) = &self.checkpoint {
            options = options.checkpoint(path);
        }
        options
    }

    fn tls(&self) -> anyhow::Result<Option<Tls>> {
        let files = TlsFiles {
            stem: "--tls",
            cert: self.tls_cert.as_deref(),
            key: self.tls_key.as_deref(),
            ca: self.tls_ca.as_deref(),
        };
        if files.are_given() && files.cert.is_none() {
            bail!(Misuse("serving TLS takes both --tls-cert and --tls-key".into()));
        }
        files.load_if_given()
    }

    fn check_metrics(&self) -> Result<(), Misuse> {
        if self.metrics_auth && (self.metrics.is_none() || self.password_file.is_none()) {
            return Err(Misuse("--metrics-auth needs --metrics and --password-file".into()));
        }
        if self.metrics_tls && (self.metrics.is_none() || self.tls_cert.is_none()) {
            return Err(Misuse("--metrics-tls needs --metrics and --tls-cert".into()));
        }
        Ok(())
    }

    /// The server, and the certificates in it that can be read again.
    fn server(self, image: PathBuf) -> anyhow::Result<(Server, Vec<Tls>)> {
        self.check_metrics()?;
        let mut server = Server::new(image, self.store_options()).insecure(self.insecure);
        if let Some(address) = self.listen {
            server = server.listen(address);
        }
        if let Some(address) = self.metrics {
            server = server.metrics(address).metrics_auth(self.metrics_auth).metrics_tls(self.metrics_tls);
        }
        if let Some(timeout) = self.txn_timeout {
            server = server.transaction_timeout(timeout);
        }
        if let Some(count) = self.max_clients {
            server = server.max_clients(count);
        }
        if let Some(interval) = self.scrub_interval {
            server = server.scrub_interval(interval);
        }
        if let Some(path) = &self.backing {
            server = server.backing(path);
        }
        if let Some(path) = &self.password_file {
            server = server.password(read_password(path)?);
        }
        let mut certificates = Vec::new();
        if let Some(tls) = self.tls()? {
            server = server.tls(tls.clone());
            certificates.push(tls);
        }
        match (self.directory.is_given()?, self.peer) {
            (true, Some(peer)) => {
                let Reachable { cluster, certificates: for_etcd } = self.directory.load()?;
                certificates.extend(for_etcd);
                let mut cluster =
                    cluster.cache(self.lease_cache.unwrap_or(0)).hot_cache(self.hot_cache.unwrap_or(0));
                if let Some(zone) = self.zone {
                    cluster = cluster.zone(zone);
                }
                let one_way_delay = self.peer_delay.unwrap_or_default();
                let conditions = Conditions { one_way_delay, ..Conditions::default() };
                Ok((server.cluster(with_conditions(cluster, conditions), peer), certificates))
            }
            (false, None) if self.zone.is_some() => {
                bail!(Misuse("--zone is for a cluster node, with --etcd and --peer".into()))
            }
            (false, None) if self.hot_cache.is_some() => {
                bail!(Misuse("--hot-cache is for a cluster node, with --etcd and --peer".into()))
            }
            (false, None) if self.peer_delay.is_some() => {
                bail!(Misuse("--peer-delay is for a cluster node, with --etcd and --peer".into()))
            }
            (false, None) if self.lease_cache.is_none() => Ok((server, certificates)),
            (false, None) => {
                bail!(Misuse("--lease-cache is for a cluster node, with --etcd and --peer".into()))
            }
            _ => bail!(Misuse("a cluster node needs both --etcd and --peer".into())),
        }
    }
}

pub(crate) fn run(Args { image, config, mut settings }: Args) -> anyhow::Result<()> {
    if let Some(path) = config {
        let file = read_config(&path).with_context(|| format!("config {}", path.display()))?;
        settings = settings.or(file);
    }
    let (server, certificates) = settings.server(image)?;
    let stop = signals::stop_or_reload(certificates)?;
    Ok(server.run(&stop, output::announce_ready)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_is_read_from_the_config_in_both_spellings() {
        for name in flag_names() {
            for key in [name.replace('-', "_"), name] {
                // No setting takes a list, so only a key that nothing reads would pass.
                let message = parse_config(&format!("\n{key} = []")).err().unwrap_or_default();
                assert!(message.starts_with("line 2") && !message.contains("unknown"), "{key}: {message}");
            }
        }
        let message = parse_config("create = true\ntls-crt = 'a'").err().unwrap_or_default();
        assert!(message.starts_with("line 2: unknown field `tls-crt`"), "{message}");
    }
}
