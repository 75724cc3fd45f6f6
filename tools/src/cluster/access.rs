//! The flags that say how to reach a cluster.

use std::path::{Path, PathBuf};

use anyhow::bail;
use semel_kv::Tls;
use semel_kv::cluster::Cluster;
use semel_redis::client::Client;
use serde::Deserialize;

use crate::flags::read_password;
use crate::misuse::Misuse;
use crate::tls::{ClientTlsArgs, TlsFiles};

// Of `serve`, with its config file, and of every `cluster` command that takes `--etcd`.
#[derive(clap::Args, Deserialize, Default, PartialEq)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct EtcdArgs {
    /// The URL of the cluster's etcd, http or https; several may be parted by commas
    #[arg(long, value_name = "URL", help_heading = "etcd")]
    etcd: Option<String>,
    /// Keep the map under the key PREFIX/map, so that several clusters can share an etcd [default: semel]
    #[arg(long, help_heading = "etcd")]
    prefix: Option<String>,
    /// The CAs to trust for etcd, as PEM [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = "etcd")]
    #[serde(alias = "etcd_ca")]
    etcd_ca: Option<PathBuf>,
    /// The certificate to show to etcd, as PEM
    #[arg(long, value_name = "FILE", help_heading = "etcd")]
    #[serde(alias = "etcd_cert")]
    etcd_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", help_heading = "etcd")]
    #[serde(alias = "etcd_key")]
    etcd_key: Option<PathBuf>,
    /// Log in to etcd as this user
    #[arg(long, value_name = "NAME", help_heading = "etcd")]
    #[serde(alias = "etcd_user")]
    etcd_user: Option<String>,
    /// A file whose first line is that user's password
    #[arg(long, value_name = "FILE", help_heading = "etcd")]
    #[serde(alias = "etcd_password_file")]
    etcd_password_file: Option<PathBuf>,
}

/// A cluster, and the certificates in it that can be read again.
pub(crate) struct Reachable {
    pub(crate) cluster: Cluster,
    pub(crate) certificates: Vec<Tls>,
}

impl EtcdArgs {
    /// Whether there is an etcd. The other flags are wrong without one.
    pub(crate) fn is_given(&self) -> Result<bool, Misuse> {
        if self.etcd.is_none() && *self != Self::default() {
            return Err(Misuse("--prefix and the flags that begin with --etcd- need --etcd".into()));
        }
        Ok(self.etcd.is_some())
    }

    /// Takes from `file` whatever the flags leave open.
    pub(crate) fn or(self, file: Self) -> Self {
        Self {
            etcd: self.etcd.or(file.etcd),
            prefix: self.prefix.or(file.prefix),
            etcd_ca: self.etcd_ca.or(file.etcd_ca),
            etcd_cert: self.etcd_cert.or(file.etcd_cert),
            etcd_key: self.etcd_key.or(file.etcd_key),
            etcd_user: self.etcd_user.or(file.etcd_user),
            etcd_password_file: self.etcd_password_file.or(file.etcd_password_file),
        }
    }

    /// Starts each relative path at `folder`.
    pub(crate) fn within(self, folder: &Path) -> Self {
        let within = |file: Option<PathBuf>| file.map(|file| folder.join(file));
        Self {
            etcd_ca: within(self.etcd_ca),
            etcd_cert: within(self.etcd_cert),
            etcd_key: within(self.etcd_key),
            etcd_password_file: within(self.etcd_password_file),
            ..self
        }
    }

    pub(crate) fn load(&self) -> anyhow::Result<Reachable> {
        let mut cluster = Cluster::new(self.etcd.as_deref().unwrap_or_default());
        if let Some(prefix) = &self.prefix {
            cluster = cluster.prefix(prefix);
        }
        match (&self.etcd_user, &self.etcd_password_file) {
            // This is how etcdctl takes a password, and messages name the user.
            (Some(user), _) if user.contains(':') => {
                bail!(Misuse(
                    "--etcd-user takes only a name; put the password in --etcd-password-file".into()
                ))
            }
            (Some(user), Some(path)) => cluster = cluster.etcd_user(user, read_password(path)?),
            (None, None) => {}
            _ => bail!(Misuse("--etcd-user and --etcd-password-file go together".into())),
        }
        let files = TlsFiles {
            stem: "--etcd",
            cert: self.etcd_cert.as_deref(),
            key: self.etcd_key.as_deref(),
            ca: self.etcd_ca.as_deref(),
        };
        let tls = files.load_if_given()?;
        if let Some(tls) = &tls {
            cluster = cluster.etcd_tls(tls.clone());
        }
        Ok(Reachable { cluster, certificates: tls.into_iter().collect() })
    }
}

// Of every `cluster` command that takes `--etcd`.
#[derive(clap::Args)]
#[command(mut_arg("etcd", |flag| flag.required(true)))]
pub(super) struct Access {
    /// A file whose first line is the nodes' password
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    etcd: EtcdArgs,
    #[command(flatten)]
    tls: ClientTlsArgs,
}

impl Access {
    fn password(&self) -> anyhow::Result<Option<String>> {
        self.password_file.as_deref().map(read_password).transpose()
    }

    pub(super) fn load(&self) -> anyhow::Result<Reachable> {
        let Reachable { mut cluster, mut certificates } = self.etcd.load()?;
        if let Some(password) = self.password()? {
            cluster = cluster.password(password);
        }
        if let Some(tls) = self.tls.load()? {
            cluster = cluster.tls(tls.clone());
            certificates.push(tls);
        }
        Ok(Reachable { cluster, certificates })
    }

    pub(super) fn cluster(&self) -> anyhow::Result<Cluster> {
        Ok(self.load()?.cluster)
    }

    /// Connects as a Redis client to the node that listens at `node`.
    pub(super) fn connect(&self, node: &str) -> anyhow::Result<Client> {
        Ok(Client::connect_with(node, self.password()?.as_deref(), self.tls.load()?.as_ref())?)
    }
}
