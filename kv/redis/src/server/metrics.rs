//! The figures of INFO as Prometheus metrics, over HTTP.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::BytesMut;
use semel_net::{Listener, Stream, is_same_secret};

use super::info::{Figure, sections};
use super::shared::Shared;

const MAX_REQUEST_BYTES: usize = 16 << 10;
/// Only the latest few scrapes are served, so idle connections cannot pile up.
const MAX_SCRAPES: usize = 64;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(5);

fn page(shared: &Shared) -> String {
    let mut page = String::new();
    for (name, figure) in sections(shared).into_iter().flat_map(|section| section.figures) {
        match figure {
            Figure::Text(_) => {}
            Figure::Gauge(value) => page += &format!("# TYPE semel_{name} gauge\nsemel_{name} {value}\n"),
            Figure::Counter(count) => {
                let name = name.trim_start_matches("total_");
                page += &format!("# TYPE semel_{name}_total counter\nsemel_{name}_total {count}\n");
            }
        }
    }
    page
}

async fn read_request(stream: &Stream) -> std::io::Result<BytesMut> {
    let mut request = BytesMut::new();
    loop {
        let has_blank_line = request.windows(2).any(|pair| pair == b"\n\r" || pair == b"\n\n");
        if has_blank_line || request.len() >= MAX_REQUEST_BYTES || stream.read(&mut request).await? == 0 {
            return Ok(request);
        }
    }
}

/// The password in a request's `Authorization`: a bearer token, or that of any user.
fn given_password(request: &[u8]) -> Option<Vec<u8>> {
    let mut headers = str::from_utf8(request).ok()?.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = headers.find(|(name, _)| name.eq_ignore_ascii_case("authorization"))?;
    let (scheme, credentials) = value.trim().split_once(' ')?;
    let credentials = credentials.trim_start();
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(credentials.into());
    }
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    let pair = BASE64_STANDARD.decode(credentials).ok()?;
    let colon = pair.iter().position(|&byte| byte == b':')?;
    Some(pair[colon + 1..].into())
}

fn is_authorized(shared: &Shared, request: &[u8]) -> bool {
    if !shared.config.metrics_auth {
        return true;
    }
    // Taking the password away with `CONFIG SET` does not open the metrics.
    let Some(password) = &shared.settings.borrow().password else { return false };
    given_password(request).is_some_and(|given| is_same_secret(&given, password.as_bytes()))
}

async fn answer_scrape(shared: &Shared, stream: &Stream) -> std::io::Result<()> {
    let request = read_request(stream).await?;
    let (status, headers, body) = if !is_authorized(shared, &request) {
        let challenge = "WWW-Authenticate: Basic realm=\"semel\"\r\n";
        ("401 Unauthorized", challenge, "the metrics require the server's password\n".into())
    } else if request.starts_with(b"GET /metrics") || request.starts_with(b"GET / ") {
        shared.refresh_figures().await;
        ("200 OK", "", page(shared))
    } else {
        ("404 Not Found", "", "the metrics are at /metrics\n".into())
    };
    let response = format!(
        "HTTP/1.1 {status}\r\n{headers}Content-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\n\
         Connection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes()).await?;
    stream.linger(shared.store.handle()).await;
    Ok(())
}

pub(super) async fn serve(shared: Rc<Shared>, listener: Listener) {
    let scheme = if listener.has_tls() { "https" } else { "http" };
    tracing::info!("metrics on {scheme}://{}/metrics", listener.address);
    let handle = shared.store.handle().clone();
    let mut scrapes = VecDeque::new();
    loop {
        let (stream, _) = listener.accept().await;
        let shared = shared.clone();
        scrapes.truncate(MAX_SCRAPES - 1);
        scrapes.push_front(handle.spawn(async move {
            // A scrape that fails or times out is the scraper's to repeat.
            let _ = shared.store.handle().timeout(SCRAPE_TIMEOUT, answer_scrape(&shared, &stream)).await;
        }));
    }
}
