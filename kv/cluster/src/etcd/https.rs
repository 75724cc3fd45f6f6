//! ureq with the certificates of a [`Tls`].

use semel_net::tls::{Tls, credentials};
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

fn for_ureq(certificates: &[impl AsRef<[u8]>]) -> Vec<Certificate<'static>> {
    certificates.iter().map(|der| Certificate::from_der(der.as_ref()).to_owned()).collect()
}

/// With the certificates that are in force now.
pub(super) fn config(tls: &Tls) -> Result<TlsConfig, ureq::Error> {
    let credentials = credentials(tls);
    let mut config = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(credentials.provider())
        .root_certs(RootCerts::new_with_certs(&for_ureq(credentials.trusted())));
    if let Some((chain, key)) = credentials.identity() {
        let key = PrivateKey::from_pem(key.as_bytes())?;
        config = config.client_cert(Some(ClientCert::new_with_certs(&for_ureq(chain), key)));
    }
    Ok(config.build())
}

/// Puts an error of rustls in terms of the files, and leaves any other as it is.
pub(super) fn explain(error: ureq::Error, tls: &Tls) -> ureq::Error {
    let cause = match &error {
        ureq::Error::Rustls(cause) => Some(cause),
        ureq::Error::Io(error) => error.get_ref().and_then(|cause| cause.downcast_ref()),
        _ => None,
    };
    match cause {
        Some(cause) => ureq::Error::Io(credentials(tls).explain(cause).into()),
        None => error,
    }
}
