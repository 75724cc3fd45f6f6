//! What one reading of the files gives. No session is ever resumed, so each connection is judged by what is in force.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};
use semel_store::{Error, Result};

use super::connection::Connection;
use super::pem::{Identity, PemFile, read_cas, read_identity};
use super::trust::Trust;
use super::wording::{Names, explain, flaw};
use crate::tls::files::Files;
use crate::tls::session::{Fault, Session};

/// A certificate to show, if any, and those to trust.
pub struct Credentials {
    identity: Option<Identity>,
    trust: Arc<Trust>,
    requires_client_certificates: bool,
    names: Arc<Names>,
    client: Arc<ClientConfig>,
    server: Option<Arc<ServerConfig>>,
}

fn names(files: &Files) -> Names {
    let certificate = files.identity.as_ref().map(|identity| identity.certificate.display().to_string());
    let trusted = match (&files.ca, &certificate) {
        (Some(ca), _) => format!("a CA in {}", ca.display()),
        (None, Some(own)) => format!("a CA of this system or in {own}"),
        (None, None) => "a CA of this system".into(),
    };
    Names { certificate, trusted }
}

fn trusted_certificates(files: &Files, identity: Option<&Identity>) -> Result<Vec<CertificateDer<'static>>> {
    if let Some(ca) = &files.ca {
        return Ok(read_cas(ca)?);
    }
    let mut certificates = rustls_native_certs::load_native_certs().certs;
    if let Some(identity) = identity {
        certificates.extend_from_slice(&identity.certified.cert);
    }
    Ok(certificates)
}

fn client_config(identity: Option<&Identity>, trust: &Arc<Trust>) -> Result<ClientConfig, rustls::Error> {
    let builder = ClientConfig::builder_with_provider(trust.provider.clone())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(trust.clone());
    let mut config = match identity {
        Some(identity) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.certified.clone())))
        }
        None => builder.with_no_client_auth(),
    };
    config.resumption = Resumption::disabled();
    Ok(config)
}

fn server_config(
    identity: &Identity,
    trust: &Arc<Trust>,
    files: &Files,
) -> Result<ServerConfig, rustls::Error> {
    let builder =
        ServerConfig::builder_with_provider(trust.provider.clone()).with_safe_default_protocol_versions()?;
    let builder = match files.ca {
        Some(_) => builder.with_client_cert_verifier(trust.clone()),
        None => builder.with_no_client_auth(),
    };
    let mut config = builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.certified.clone())));
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

impl Credentials {
    pub(in crate::tls) fn read(files: &Files) -> Result<Self> {
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but is small and needs only a C compiler"
        )]
        let provider = Arc::new(ring::default_provider());
        let identity = files.identity.as_ref().map(|files| read_identity(files, &provider)).transpose()?;
        let trust = Trust::new(trusted_certificates(files, identity.as_ref())?, provider)
            .map(Arc::new)
            .ok_or_else(|| Error::invalid("this system has no CA certificates for TLS; name a CA's file"))?;
        let unusable = |error| Error::invalid(format!("TLS cannot be set up: {error}"));
        let client = client_config(identity.as_ref(), &trust).map_err(unusable)?;
        let server = identity.as_ref().map(|identity| server_config(identity, &trust, files));
        Ok(Self {
            server: server.transpose().map_err(unusable)?.map(Arc::new),
            client: Arc::new(client),
            identity,
            trust,
            requires_client_certificates: files.ca.is_some(),
            names: Arc::new(names(files)),
        })
    }

    /// Judges this process's own certificate as a peer with the same trust would, on connections both ways.
    pub(in crate::tls) fn check_as_peer(&self, address: IpAddr) -> Result<()> {
        let Some(identity) = &self.identity else { return Ok(()) };
        let own = &identity.certified.cert[0];
        let intermediates = &identity.certified.cert[1..];
        let now = UnixTime::now();
        let mut verdict =
            self.trust.verify_server_cert(own, intermediates, &address.into(), &[], now).map(drop);
        if verdict.is_ok() && self.requires_client_certificates {
            verdict = self.trust.verify_client_cert(own, intermediates, now).map(drop);
        }
        verdict.map_err(|error| {
            let flaw = flaw(&error, &self.names.trusted);
            PemFile::certificate(&identity.path).error(format!("{flaw}, so peers would refuse it")).into()
        })
    }

    pub(in crate::tls) fn accept(&self) -> io::Result<Box<dyn Session>> {
        let config = self.server.clone().ok_or_else(|| Fault("there is no certificate to show".into()))?;
        let connection = ServerConnection::new(config).map_err(|error| self.explain(&error))?;
        Ok(Connection::boxed(connection, &self.names))
    }

    pub(in crate::tls) fn connect(&self, host: &str) -> io::Result<Box<dyn Session>> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| Fault(format!("{host:?} is not a name that a TLS certificate can have")))?;
        let connection =
            ClientConnection::new(self.client.clone(), name).map_err(|error| self.explain(&error))?;
        Ok(Connection::boxed(connection, &self.names))
    }
}

/// For a client of HTTP or of PostgreSQL, which drives rustls itself.
impl Credentials {
    /// The whole of a client's settings.
    pub fn client_config(&self) -> ClientConfig {
        ClientConfig::clone(&self.client)
    }

    /// The cryptography to use.
    pub fn provider(&self) -> Arc<CryptoProvider> {
        self.trust.provider.clone()
    }

    /// The certificates to trust.
    pub fn trusted(&self) -> &[CertificateDer<'static>] {
        &self.trust.certificates
    }

    /// The chain to show, and its key as PEM.
    pub fn identity(&self) -> Option<(&[CertificateDer<'static>], &str)> {
        self.identity.as_ref().map(|identity| (&identity.certified.cert[..], &identity.key_pem[..]))
    }

    /// Puts an error of rustls in terms of these files.
    pub fn explain(&self, error: &rustls::Error) -> Fault {
        Fault(explain(error, &self.names))
    }
}
