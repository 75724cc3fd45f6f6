//! The URLs that name etcd's members. No error repeats a password.

use std::net::Ipv6Addr;

use ureq::http::Uri;

const CLIENT_PORT: u16 = 2379;

/// Why a list of URLs cannot be used.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum UrlError {
    #[error("an etcd URL holds a user or a password; give those with --etcd-user and --etcd-password-file")]
    Credentials,
    #[error("{url:?} begins with neither http:// nor https://")]
    Scheme { url: String },
    #[error("{url:?} is plain HTTP, yet certificates were given for etcd; begin it with https://")]
    Plain { url: String },
    #[error("an IPv6 address in an etcd URL goes in brackets, as in http://[{address}]:2379")]
    Unbracketed { address: Ipv6Addr },
    #[error("{url:?} is not an etcd URL such as http://127.0.0.1:2379")]
    Malformed { url: String },
}

/// The text, unless it may hold a password.
pub(crate) fn redacted(urls: &str) -> &str {
    if urls.contains('@') { "(hidden)" } else { urls }
}

/// Completes each URL of a list that commas part: `host` becomes `http://host:2379`, or with `has_certificates`
/// `https://host:2379`.
pub(crate) fn parse_list(urls: &str, has_certificates: bool) -> Result<Vec<String>, UrlError> {
    // A password may hold a comma, so this looks at the whole list.
    if urls.contains('@') {
        return Err(UrlError::Credentials);
    }
    urls.split(',').map(|url| parse(url.trim(), has_certificates)).collect()
}

fn parse(url: &str, has_certificates: bool) -> Result<String, UrlError> {
    let malformed = || UrlError::Malformed { url: url.into() };
    let default_scheme = if has_certificates { "https" } else { "http" };
    let (scheme, rest) = url.split_once("://").unwrap_or((default_scheme, url));
    let scheme = scheme.to_ascii_lowercase();
    match scheme.as_str() {
        "http" if has_certificates => return Err(UrlError::Plain { url: url.into() }),
        "http" | "https" => {}
        _ => return Err(UrlError::Scheme { url: url.into() }),
    }
    if let Ok(address) = rest.trim_end_matches('/').parse() {
        return Err(UrlError::Unbracketed { address });
    }
    let uri: Uri = format!("http://{rest}").parse().map_err(|_| malformed())?;
    let authority = uri.authority().ok_or_else(malformed)?;
    let host = authority.host();
    if host.is_empty() || uri.query().is_some() {
        return Err(malformed());
    }
    let port = match authority.port_u16() {
        Some(port) => port,
        None if authority.as_str() == host => CLIENT_PORT,
        None => return Err(malformed()),
    };
    let path = uri.path().trim_end_matches('/');
    Ok(format!("{scheme}://{host}:{port}{path}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_completed_with_http_and_the_client_port() {
        let urls = parse_list("localhost, HTTP://127.0.0.1/,[::1],http://[::1]:9/etcd/", false).unwrap();
        let expected =
            ["http://localhost:2379", "http://127.0.0.1:2379", "http://[::1]:2379", "http://[::1]:9/etcd"];
        assert_eq!(urls, expected);
        assert_eq!(parse_list("a,HTTPS://b:9", true).unwrap(), ["https://a:2379", "https://b:9"]);
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause() {
        for url in ["", "localhost,", "http://", "localhost:", "localhost:port", "localhost:65536", "a b"] {
            assert!(matches!(parse_list(url, false), Err(UrlError::Malformed { .. })), "{url}");
        }
        assert!(matches!(parse_list("unix://localhost", false), Err(UrlError::Scheme { .. })));
        assert!(matches!(parse_list("https://a,http://b", true), Err(UrlError::Plain { .. })));
        assert!(matches!(parse_list("http://::1", false), Err(UrlError::Unbracketed { .. })));
        assert_eq!(parse_list("https://root:open,sesame@localhost", false), Err(UrlError::Credentials));
    }
}
