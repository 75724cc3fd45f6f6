//! rustls's errors in an operator's terms.

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, Error, InvalidMessage};

/// What messages call this side's files.
pub(super) struct Names {
    pub(super) certificate: Option<String>,
    /// Those whom it trusts.
    pub(super) trusted: String,
}

/// A fault of a certificate for which rustls has no variant of its own.
pub(super) fn webpki_error(error: &CertificateError) -> Option<&webpki::Error> {
    match error {
        CertificateError::Other(other) => other.0.downcast_ref(),
        _ => None,
    }
}

fn time_between(earlier: UnixTime, later: UnixTime) -> String {
    match later.as_secs().saturating_sub(earlier.as_secs()) {
        seconds @ 172_800.. => format!("{} days", seconds / 86_400),
        seconds @ 7200.. => format!("{} hours", seconds / 3600),
        seconds @ 120.. => format!("{} minutes", seconds / 60),
        seconds => format!("{seconds} s"),
    }
}

/// What is wrong with a certificate, to follow its name.
pub(super) fn flaw(error: &Error, trusted: &str) -> String {
    let Error::InvalidCertificate(error) = error else { return format!("cannot be used: {error}") };
    match (error, webpki_error(error)) {
        (CertificateError::ExpiredContext { time, not_after }, _) => {
            format!("expired {} ago", time_between(*not_after, *time))
        }
        (CertificateError::Expired, _) => "has expired".into(),
        (CertificateError::NotValidYetContext { time, not_before }, _) => {
            format!(
                "is not yet valid, for another {} by this machine's clock",
                time_between(*time, *not_before)
            )
        }
        (CertificateError::UnknownIssuer | CertificateError::BadSignature, _) => {
            format!("is not signed by {trusted}")
        }
        (CertificateError::NotValidForNameContext { expected, presented }, _) => {
            let names = if presented.is_empty() { "nothing".into() } else { presented.join(", ") };
            format!("is not valid for the name {}; its subjectAltName has {names}", expected.to_str())
        }
        (CertificateError::InvalidPurposeContext { required, .. }, _) => {
            format!("has an extendedKeyUsage that does not allow {required}")
        }
        (CertificateError::BadEncoding, _) => "is not well-formed X.509".into(),
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            "is not of X.509 version 3; issue it with an extension, such as a subjectAltName".into()
        }
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
            format!("is a CA's own (CA:TRUE), and not one issued by {trusted}")
        }
        _ => format!("cannot be used: {error}"),
    }
}

/// Why a connection failed. "It" is the other side.
pub(super) fn explain(error: &Error, names: &Names) -> String {
    use AlertDescription::{
        BadCertificate, CertificateExpired, CertificateRequired, CertificateUnknown, DecryptError, UnknownCA,
        UnsupportedCertificate,
    };
    match (error, &names.certificate) {
        (Error::InvalidCertificate(_), _) => format!("its TLS certificate {}", flaw(error, &names.trusted)),
        (Error::NoCertificatesPresented, _) => "it has no TLS certificate".into(),
        (Error::InvalidMessage(InvalidMessage::InvalidContentType), _) => "it does not speak TLS".into(),
        (Error::AlertReceived(CertificateRequired | BadCertificate), None) => {
            "it requires a TLS client certificate, and none was given".into()
        }
        (Error::AlertReceived(CertificateExpired), Some(own)) => {
            format!("it finds the TLS certificate {own} expired, or not yet valid")
        }
        (Error::AlertReceived(UnknownCA | DecryptError), Some(own)) => {
            format!("it does not trust the CA of the TLS certificate {own}")
        }
        (
            Error::AlertReceived(
                alert @ (BadCertificate | CertificateRequired | CertificateUnknown | UnsupportedCertificate),
            ),
            Some(own),
        ) => format!("it does not accept the TLS certificate {own} ({alert:?})"),
        _ => format!("TLS failed: {error}"),
    }
}
