//! The certificates that are in force, which any thread can have read again.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use semel_store::Result;

use super::Credentials;
use super::files::{Files, IdentityFiles};
use super::session::Session;

/// A certificate to show and the ones to trust, from PEM files. Clones share them, and so share a reload.
#[derive(Clone)]
pub struct Tls {
    files: Arc<Files>,
    state: Arc<Mutex<State>>,
}

struct State {
    credentials: Arc<Credentials>,
    /// Where peers reach this process. Every certificate must name them all.
    peer_addresses: BTreeSet<IpAddr>,
}

/// The files of a [`Tls`].
#[derive(Debug, Clone)]
#[must_use]
pub struct TlsBuilder(Files);

impl TlsBuilder {
    /// The certificate to show, followed by any intermediates, and its private key. They may be in one file. A server
    /// needs them, and so does a client of a server that has a CA.
    pub fn certificate(mut self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        self.0.identity = Some(IdentityFiles { certificate: certificate.into(), key: key.into() });
        self
    }

    /// The only CAs to trust. A server that has them admits only clients with a certificate from one.
    ///
    /// By default a server admits any client, and a client trusts the system's CAs and whatever is in its own
    /// certificate's file.
    pub fn ca(mut self, ca: impl Into<PathBuf>) -> Self {
        self.0.ca = Some(ca.into());
        self
    }

    /// Reads and checks the files. An error names the file and its fault. It always fails without the feature `tls`.
    pub fn load(self) -> Result<Tls> {
        let credentials = Credentials::read(&self.0).map(Arc::new)?;
        let state = State { credentials, peer_addresses: BTreeSet::new() };
        Ok(Tls { files: Arc::new(self.0), state: Arc::new(Mutex::new(state)) })
    }
}

impl Tls {
    /// With no certificate of its own, and trusting the system's CAs.
    pub fn builder() -> TlsBuilder {
        TlsBuilder(Files::default())
    }

    /// Reads the files again, for the connections that are made from now on. After an error the old ones stay in force.
    pub fn reload(&self) -> Result<()> {
        let credentials = Credentials::read(&self.files).map(Arc::new)?;
        let mut state = self.state();
        for &address in &state.peer_addresses {
            credentials.check_as_peer(address)?;
        }
        state.credentials = credentials;
        Ok(())
    }

    /// Whether a server with it admits only clients that have a certificate.
    pub fn requires_client_certificates(&self) -> bool {
        self.files.ca.is_some()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn has_certificate(&self) -> bool {
        self.files.identity.is_some()
    }

    pub(crate) fn serve_peers_at(&self, address: IpAddr) -> Result<()> {
        let address = address.to_canonical();
        let mut state = self.state();
        state.credentials.check_as_peer(address)?;
        state.peer_addresses.insert(address);
        Ok(())
    }

    pub(crate) fn accept(&self) -> io::Result<Box<dyn Session>> {
        credentials(self).accept()
    }

    pub(crate) fn connect(&self, host: &str) -> io::Result<Box<dyn Session>> {
        credentials(self).connect(host)
    }
}

/// What is in force now. It is no method, because those are all part of the stable interface.
pub fn credentials(tls: &Tls) -> Arc<Credentials> {
    tls.state().credentials.clone()
}

/// The names of its files.
impl std::fmt::Display for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Some(IdentityFiles { certificate, key }) = &self.files.identity {
            write!(f, "{}, {} and ", certificate.display(), key.display())?;
        }
        match &self.files.ca {
            Some(ca) => write!(f, "{}", ca.display()),
            None => f.write_str("the system's CAs"),
        }
    }
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tls").field("files", &self.files).finish_non_exhaustive()
    }
}
