//! Flags that name certificates.

use std::path::{Path, PathBuf};

use anyhow::bail;
use semel_kv::Tls;

use crate::misuse::Misuse;

/// The values of three flags such as `--tls-cert`, `--tls-key` and `--tls-ca`.
#[derive(Clone, Copy)]
pub(crate) struct TlsFiles<'a> {
    /// What the flags' names begin with, such as `--tls`.
    pub(crate) stem: &'static str,
    pub(crate) cert: Option<&'a Path>,
    pub(crate) key: Option<&'a Path>,
    pub(crate) ca: Option<&'a Path>,
}

impl TlsFiles<'_> {
    pub(crate) fn are_given(self) -> bool {
        self.cert.or(self.key).or(self.ca).is_some()
    }

    pub(crate) fn load(self) -> anyhow::Result<Tls> {
        let mut builder = Tls::builder();
        match (self.cert, self.key) {
            (Some(cert), Some(key)) => builder = builder.certificate(cert, key),
            (None, None) => {}
            _ => bail!(Misuse(format!("{0}-cert and {0}-key go together", self.stem))),
        }
        if let Some(ca) = self.ca {
            builder = builder.ca(ca);
        }
        Ok(builder.load()?)
    }

    pub(crate) fn load_if_given(self) -> anyhow::Result<Option<Tls>> {
        self.are_given().then(|| self.load()).transpose()
    }
}

// Of a command that connects to a server or to nodes.
#[derive(clap::Args)]
pub(crate) struct ClientTlsArgs {
    /// Connect with TLS, as --tls-ca and --tls-cert also do
    #[arg(long, help_heading = "TLS")]
    tls: bool,
    /// The CAs to trust, as PEM [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    tls_ca: Option<PathBuf>,
    /// The certificate to show, as PEM
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    tls_key: Option<PathBuf>,
}

impl ClientTlsArgs {
    pub(crate) fn load(&self) -> anyhow::Result<Option<Tls>> {
        let files = TlsFiles {
            stem: "--tls",
            cert: self.tls_cert.as_deref(),
            key: self.tls_key.as_deref(),
            ca: self.tls_ca.as_deref(),
        };
        if self.tls { files.load().map(Some) } else { files.load_if_given() }
    }
}
