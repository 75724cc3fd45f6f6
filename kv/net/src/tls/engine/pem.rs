//! Reading and checking the files.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use semel_nvme_emu::text::read_settings;
use semel_store::Error;

use super::trust::check_dates;
use super::wording::flaw;
use crate::tls::files::IdentityFiles;

/// Why a file cannot be used. It never quotes the file, which may hold a key.
#[derive(Debug, thiserror::Error)]
#[error("the TLS {role} {} {flaw}", path.display())]
pub(super) struct FileError {
    role: &'static str,
    path: PathBuf,
    flaw: String,
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        Self::Invalid(error.to_string())
    }
}

/// A file, and what it is meant to hold.
#[derive(Clone, Copy)]
pub(super) struct PemFile<'a> {
    role: &'static str,
    path: &'a Path,
}

impl<'a> PemFile<'a> {
    pub(super) fn certificate(path: &'a Path) -> Self {
        Self { role: "certificate", path }
    }

    pub(super) fn error(self, flaw: impl Into<String>) -> FileError {
        FileError { role: self.role, path: self.path.into(), flaw: flaw.into() }
    }

    fn malformed(self, error: &pem::Error) -> FileError {
        self.error(match error {
            pem::Error::MissingSectionEnd { .. } => "is cut off: it has a BEGIN line without its END line",
            pem::Error::IllegalSectionStart { .. } => {
                "is malformed: a BEGIN line must stand alone, and end in -----"
            }
            _ => "is malformed: what is between BEGIN and END is not base64",
        })
    }

    /// Its text, without the indentation that it may have had where it was pasted from.
    fn text(self) -> Result<String, FileError> {
        let text = read_settings(self.path).map_err(|error| match error.kind() {
            io::ErrorKind::Other => {
                self.error(format!("is not PEM text, and DER or PKCS #12 will not do ({error})"))
            }
            _ => self.error(format!("cannot be read: {error}")),
        })?;
        Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
    }

    /// At least one.
    fn certificates(self) -> Result<Vec<CertificateDer<'static>>, FileError> {
        let text = self.text()?;
        let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
        let certificates = certificates.map_err(|error| self.malformed(&error))?;
        if certificates.is_empty() {
            return Err(self.error("holds no certificate: it has no line -----BEGIN CERTIFICATE-----"));
        }
        Ok(certificates)
    }
}

/// A certificate with its key.
pub(super) struct Identity {
    pub(super) path: PathBuf,
    pub(super) certified: Arc<CertifiedKey>,
    pub(super) key_pem: String,
}

pub(super) fn read_identity(files: &IdentityFiles, provider: &CryptoProvider) -> Result<Identity, FileError> {
    let file = PemFile::certificate(&files.certificate);
    let chain = file.certificates()?;
    let usable = ParsedCertificate::try_from(&chain[0]).and_then(|_| check_dates(&chain[0], UnixTime::now()));
    usable.map_err(|error| file.error(flaw(&error, "its CA")))?;

    let key_file = PemFile { role: "key", path: &files.key };
    let key_pem = key_file.text()?;
    if key_pem.contains("BEGIN ENCRYPTED") || key_pem.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(key_file.error("has a passphrase; remove that with `openssl pkey`"));
    }
    let key = PrivateKeyDer::from_pem_slice(key_pem.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => {
            key_file.error("holds no private key: it has no line -----BEGIN PRIVATE KEY-----")
        }
        _ => key_file.malformed(&error),
    })?;
    let certified =
        CertifiedKey::from_der(chain, key, provider).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => key_file
                .error(format!("does not match the first certificate in {}", files.certificate.display())),
            _ => key_file
                .error("is damaged, or is not RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519"),
        })?;
    Ok(Identity { path: files.certificate.clone(), certified: Arc::new(certified), key_pem })
}

/// The CAs that are valid now, of which there is at least one. A bundle may well hold others.
pub(super) fn read_cas(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let file = PemFile { role: "CA", path };
    let mut valid = Vec::new();
    let mut lapse = None;
    for certificate in file.certificates()? {
        RootCertStore::empty()
            .add(certificate.clone())
            .map_err(|error| file.error(flaw(&error, "itself")))?;
        match check_dates(&certificate, UnixTime::now()) {
            Ok(()) => valid.push(certificate),
            Err(error) => lapse = Some(error),
        }
    }
    match lapse {
        Some(error) if valid.is_empty() => Err(file.error(flaw(&error, "itself"))),
        _ => Ok(valid),
    }
}
